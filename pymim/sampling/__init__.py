"""Posterior draws of the outcome model, and their diagnostics."""
