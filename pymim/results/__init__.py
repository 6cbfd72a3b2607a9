"""What an analysis found, with its estimand and provenance."""
