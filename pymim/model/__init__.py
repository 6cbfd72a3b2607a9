"""Declarations of the outcome model: formula, design, family, priors."""
