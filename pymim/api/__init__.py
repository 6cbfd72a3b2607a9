"""The public functions, and the result that they give."""
