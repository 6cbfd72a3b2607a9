"""The innermost loops, compiled by Numba, each beside the function that checks its arguments."""
