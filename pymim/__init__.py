"""Multiple imputation marginalization: marginal treatment effects, cross-checked against R."""

import importlib
from typing import TYPE_CHECKING, Any

from pymim.errors import (
    EstimationError,
    InputError,
    MissingComponentError,
    NegativeVarianceError,
    PymimError,
    PymimWarning,
    RError,
)
from pymim.version import __version__

if TYPE_CHECKING:
    from pymim import paper
    from pymim.api import gcomp, mim
    from pymim.crosscheck.compare import Comparison, compare
    from pymim.dossier.run import validate
    from pymim.model.priors import cauchy, exponential, laplace, normal, student_t
    from pymim.records.rerun import rerun
    from pymim.result import Result
    from pymim.stages.analysis import Analyses
    from pymim.stages.effects import Effect, Effects
    from pymim.stages.synthesis import Syntheses
    from pymim.stepwise import OutcomeModel, analyze, fit_outcome_model, pool, synthesize
    from pymim.studies.run import simulate
    from pymim.studies.scenarios import Scenario, example_data

# Loaded on first use, so that the command line starts at once and pays only for what it runs.
_HOMES = {
    "api": ("mim", "gcomp"),
    "stepwise": ("fit_outcome_model", "synthesize", "analyze", "pool", "OutcomeModel"),
    "result": ("Result",),
    "stages.effects": ("Effect", "Effects"),
    "stages.synthesis": ("Syntheses",),
    "stages.analysis": ("Analyses",),
    "model.priors": ("normal", "student_t", "cauchy", "laplace", "exponential"),
    "crosscheck.compare": ("compare", "Comparison"),
    "studies.run": ("simulate",),
    "studies.scenarios": ("Scenario", "example_data"),
    "dossier.run": ("validate",),
    "records.rerun": ("rerun",),
}
__all__ = [
    "Analyses",
    "Comparison",
    "Effect",
    "Effects",
    "EstimationError",
    "InputError",
    "MissingComponentError",
    "NegativeVarianceError",
    "OutcomeModel",
    "PymimError",
    "PymimWarning",
    "RError",
    "Result",
    "Scenario",
    "Syntheses",
    "__version__",
    "analyze",
    "cauchy",
    "compare",
    "example_data",
    "exponential",
    "fit_outcome_model",
    "gcomp",
    "laplace",
    "mim",
    "normal",
    "paper",
    "pool",
    "rerun",
    "simulate",
    "student_t",
    "synthesize",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name == "paper":
        return importlib.import_module("pymim.paper")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"pymim.{module}"), name)
    raise AttributeError(f"module 'pymim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
