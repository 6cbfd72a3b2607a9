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
    from pymim.api.family_ranking import compare_families
    from pymim.api.keywords import AnalysisOptions
    from pymim.api.reconstruction import reconstruct
    from pymim.api.result import Result
    from pymim.api.stepwise import OutcomeModel, analyze, fit_outcome_model, pool, synthesize
    from pymim.api.table_reading import read_table
    from pymim.api.whole_analysis import gcomp, mim
    from pymim.crosscheck.checks import Check
    from pymim.crosscheck.compare import Comparison, compare
    from pymim.crosscheck.rerun import Rerun
    from pymim.evidence.dossier.validate import Dossier, validate
    from pymim.evidence.studies.scenarios import Scenario, example_data
    from pymim.evidence.studies.simulate import Study, simulate
    from pymim.model_checks.verdict import ModelCheck
    from pymim.models.priors import Prior, cauchy, exponential, laplace, normal, student_t
    from pymim.plans.plan_results import PlanResults
    from pymim.plans.running import run
    from pymim.plans.saved import PlanRerun, SavedAnalysis, load, rerun
    from pymim.stages.analysis import Analyses
    from pymim.stages.effects import Effect, Effects, JointTest
    from pymim.stages.means import ArmMean
    from pymim.stages.synthesis import Syntheses
    from pymim.stages.unadjusted import Unadjusted

# Loaded on first use, so that the command line starts at once and pays only for what it runs.
_HOMES = {
    "model_checks.verdict": ("ModelCheck",),
    "api.keywords": ("AnalysisOptions",),
    "stages.means": ("ArmMean",),
    "stages.unadjusted": ("Unadjusted",),
    "api.family_ranking": ("compare_families",),
    "crosscheck.checks": ("Check",),
    "api.whole_analysis": ("mim", "gcomp"),
    "api.stepwise": ("fit_outcome_model", "synthesize", "analyze", "pool", "OutcomeModel"),
    "api.reconstruction": ("reconstruct",),
    "api.table_reading": ("read_table",),
    "api.result": ("Result",),
    "stages.effects": ("JointTest", "Effect", "Effects"),
    "stages.synthesis": ("Syntheses",),
    "stages.analysis": ("Analyses",),
    "models.priors": ("Prior", "normal", "student_t", "cauchy", "laplace", "exponential"),
    "crosscheck.compare": ("compare", "Comparison"),
    "evidence.studies.simulate": (
        "Study",
        "simulate",
    ),
    "evidence.studies.scenarios": ("Scenario", "example_data"),
    "evidence.dossier.validate": (
        "Dossier",
        "validate",
    ),
    "crosscheck.rerun": ("Rerun",),
    "plans.plan_results": ("PlanResults",),
    "plans.running": ("run",),
    "plans.saved": ("PlanRerun", "SavedAnalysis", "load", "rerun"),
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
