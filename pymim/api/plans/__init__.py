"""A plan of several analyses: reading it, running it, its table, and opening what was saved."""
