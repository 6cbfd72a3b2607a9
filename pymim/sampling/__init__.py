"""Posterior draws of the outcome model, and their diagnostics."""

import warnings

# PyMC 5 imports ArviZ, which announces its own next version: no concern of a pymim user.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
