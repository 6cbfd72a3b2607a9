"""Reading users' input: data files of every format, formulas and R expressions."""
