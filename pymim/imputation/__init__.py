"""Models of missing outcomes, and fits of the outcome model to many completed trials at once."""
