"""Target populations, and published tables and results."""
