"""R expressions, as used in formulas and subsets: parsing and evaluation."""
