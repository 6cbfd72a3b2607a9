"""Multiple imputation marginalization: marginal treatment effects, cross-checked against R."""

import importlib
from typing import TYPE_CHECKING, Any

from pymim.errors import (
    EstimationError,
    InputError,
    MissingComponentError,
    NegativeVarianceError,
    Notice,
    PymimError,
    PymimWarning,
    RError,
)
from pymim.version import __version__

if TYPE_CHECKING:
    from pymim.api.analysis import gcomp, mim, r_interface
    from pymim.api.compare import compare
    from pymim.api.comparison import Comparison
    from pymim.api.families import compare_families
    from pymim.api.keywords import AnalysisOptions
    from pymim.api.plans.results import PlanResults
    from pymim.api.plans.running import run
    from pymim.api.published import read_table, reconstruct
    from pymim.api.rerun import Rerun
    from pymim.api.result import Result
    from pymim.api.saved import PlanRerun, SavedAnalysis, load, rerun
    from pymim.api.scenarios import Scenario, example_data
    from pymim.api.stepwise import analyze, fit_outcome_model, pool, synthesize
    from pymim.bridge.checks import Check
    from pymim.bridge.ledger import LedgerEntry
    from pymim.estimands.arms import ArmMean
    from pymim.estimands.effects import Effect, Effects, JointTest, Unadjusted
    from pymim.evidence.dossier.validate import Dossier, validate
    from pymim.evidence.studies.simulate import Study, simulate
    from pymim.models.model_check import ModelCheck
    from pymim.models.priors import Prior, cauchy, exponential, laplace, normal, student_t
    from pymim.stages.analyze import Analyses
    from pymim.stages.fit import OutcomeModel
    from pymim.stages.synthesize import Syntheses

# Loaded on first use, so that the command line starts at once and imports only what it runs.
_HOMES = {
    "api.analysis": ("mim", "gcomp", "r_interface"),
    "api.compare": ("compare",),
    "api.comparison": ("Comparison",),
    "api.families": ("compare_families",),
    "api.keywords": ("AnalysisOptions",),
    "api.plans.results": ("PlanResults",),
    "api.plans.running": ("run",),
    "api.published": ("read_table", "reconstruct"),
    "api.rerun": ("Rerun",),
    "api.result": ("Result",),
    "api.saved": ("PlanRerun", "SavedAnalysis", "load", "rerun"),
    "api.scenarios": ("Scenario", "example_data"),
    "api.stepwise": ("fit_outcome_model", "synthesize", "analyze", "pool"),
    "bridge.checks": ("Check",),
    "bridge.ledger": ("LedgerEntry",),
    "estimands.arms": ("ArmMean",),
    "estimands.effects": ("Effect", "Effects", "JointTest", "Unadjusted"),
    "evidence.dossier.validate": ("Dossier", "validate"),
    "evidence.studies.simulate": ("Study", "simulate"),
    "models.model_check": ("ModelCheck",),
    "models.priors": ("Prior", "normal", "student_t", "cauchy", "laplace", "exponential"),
    "stages.analyze": ("Analyses",),
    "stages.fit": ("OutcomeModel",),
    "stages.synthesize": ("Syntheses",),
}
__all__ = [
    "Analyses",
    "AnalysisOptions",
    "ArmMean",
    "Check",
    "Comparison",
    "Dossier",
    "Effect",
    "Effects",
    "EstimationError",
    "InputError",
    "JointTest",
    "LedgerEntry",
    "MissingComponentError",
    "ModelCheck",
    "NegativeVarianceError",
    "Notice",
    "OutcomeModel",
    "PlanRerun",
    "PlanResults",
    "Prior",
    "PymimError",
    "PymimWarning",
    "RError",
    "Rerun",
    "Result",
    "SavedAnalysis",
    "Scenario",
    "Study",
    "Syntheses",
    "Unadjusted",
    "__version__",
    "analyze",
    "cauchy",
    "compare",
    "compare_families",
    "example_data",
    "exponential",
    "fit_outcome_model",
    "gcomp",
    "laplace",
    "load",
    "mim",
    "normal",
    "paper",
    "pool",
    "r_interface",
    "read_table",
    "reconstruct",
    "rerun",
    "run",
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
