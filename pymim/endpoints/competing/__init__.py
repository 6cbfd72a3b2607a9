"""Competing risks, with a cause-specific hazard for each cause."""
