"""Sizes past which input is refused at once. All lie well above real use."""

FORMULA_CHARACTERS = 20_000
FORMULA_DEPTH = 200
FORMULA_TERMS = 2_000
DESIGN_COLUMNS = 500
FACTOR_LEVELS = 200
BASIS_COLUMNS = 50
ARMS = 20
SUBGROUPS = 50
SYNTHESES = 1_000_000
# Rows an arm of one synthetic data set, when they have to be drawn one by one.
SYNTHESIS_ROWS = 2_000_000
# R holds all predictions at once: M x N* numbers, several times over.
R_PREDICTIONS = 100_000_000
