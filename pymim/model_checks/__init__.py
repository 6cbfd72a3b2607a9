"""Checks of the outcome model that every fit gets. None of them draws a random number."""
