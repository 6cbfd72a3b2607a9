"""Sizes past which input is refused at once. All lie well above real use."""

FILE_BYTES = 4_000_000_000
UNPACKED_TEXT_BYTES = 2_000_000_000
UNPACKED_OTHER_BYTES = 1_000_000_000  # other formats are read whole, and grow in memory
PIPED_BYTES = 500_000_000  # they have to be held in memory
LINE_CHARACTERS = 10_000_000
TABLE_COLUMNS = 20_000
TABLE_ROWS = 50_000_000
PUBLISHED_CELLS = 1_000_000  # of a published table or a digitized curve
FORMULA_CHARACTERS = 20_000
FORMULA_DEPTH = 200
FORMULA_TERMS = 2_000
DESIGN_COLUMNS = 500
FACTOR_LEVELS = 200
CATEGORIES = 50  # of an ordinal outcome
CAUSES = 8  # of competing risks
BASIS_COLUMNS = 50
ARMS = 20
SUBGROUPS = 50
VISITS = 40
SHIFTS = 2_500  # combinations, in a tipping-point analysis
SYNTHESES = 1_000_000
# M, or the resamples, times the target's rows. A hundredth of it takes about 20 seconds.
PREDICTIONS = 100_000_000_000
# Rows an arm of one synthetic data set, when they have to be drawn one by one.
SYNTHESIS_ROWS = 2_000_000
# R holds all predictions at once: M x N* numbers, several times over.
R_PREDICTIONS = 100_000_000
# Counted by cbind(successes, failures), which gives each a row.
GROUPED_PATIENTS = 5_000_000
# Rows an arm of a synthesis of event times, which are sorted 64 syntheses at a time.
SURVIVAL_SYNTHESIS_ROWS = 100_000
# Draws whose whole survival curves are kept, for the bands and the arms' intervals.
KEPT_CURVES = 10_240
KNOTS = 100
# For an economic model: the times of its grid, and those times the draws and the curves.
GRID_TIMES = 10_000
CURVE_DRAWS = 100_000_000
# pymim takes more draws of its own accord only within these two: predictions, as above, and the
# posterior draws times the parameters and imputed values in each.
UNASKED_PREDICTIONS = 10_000_000_000
UNASKED_NUMBERS = 10_000_000
