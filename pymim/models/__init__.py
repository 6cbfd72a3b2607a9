"""Outcome models: design matrices, priors, fitting, posterior sampling and prediction."""
