"""File formats, and what the cells of a table mean."""
