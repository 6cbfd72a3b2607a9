"""The hot loops, compiled by Numba. `elementary` and `loops` are imported only to compile them."""
