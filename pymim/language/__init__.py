"""The part of the R language that formulas, conditions and priors are written in."""
