"""Sizes that the loops and their callers must agree on."""

LANES = 32  # generators that run side by side; part of what a seed means
STRIP = 64  # rows whose counts are found together
THIN = 8  # terms in each sum of a matrix product, past which BLAS is as fast
# Survival depends on a row only through one number, which is spread over nodes of a grid.
NODES_A_UNIT, REACH = 8, 36
NODES = 2 * REACH * NODES_A_UNIT + 6
FUSED = (3, 6, THIN)  # terms for which the fused logistic kernels are compiled
