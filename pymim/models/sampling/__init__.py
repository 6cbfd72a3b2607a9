"""Posterior draws of the outcome model, and their diagnostics."""

import logging
import warnings

# PyMC 5 imports ArviZ, which announces its own next version: no concern of a pymim user.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
# PyTensor says that it will be slow without g++, which pymim's models do not use.
logging.getLogger("pytensor.configdefaults").addFilter(
    lambda record: not record.getMessage().startswith("g++ not")
)
