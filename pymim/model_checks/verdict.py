"""What a model check finds, and what the checks of one fit share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import Notice
from pymim.problem import Problem
from pymim.stages.contrasts import Contrasts
from pymim.stages.effects import critical_value
from pymim.stages.linearization import Linearization
from pymim.support.arrays import Array

# A standard error that is out by this factor costs a 95% interval four points of coverage.
SE_FACTOR = 1.15


@dataclass(frozen=True)
class ModelCheck:
    """`status` is "ok", "doubt" or "not-run". A doubt warns, unless the analysis allows for it."""

    name: str
    status: str
    figure: float | None
    finding: str  # the figure in words
    warning: Notice | None = None
    column: str | None = None  # of the trial, if the finding is about one

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("name", "status", "figure", "finding")}


def p_words(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def judged(
    name: str, figure: float, finding: str, warning: Notice | None, warns: bool = True
) -> ModelCheck:
    """There is a doubt if there is a `warning`."""
    status = "doubt" if warning else "ok"
    return ModelCheck(name, status, float(figure), finding, warning if warns else None)


def robust_option(problem: Problem, cluster: str | None = None) -> str:
    """The flags that allow for any variance, or for clusters, in this kind of analysis."""
    trial, flag = problem.trial, f"--cluster {cluster!r}" if cluster else "--variance robust"
    is_split = cluster and problem.spec.arm_models == "separate"
    if len(trial.outcomes) > 1 or is_split:
        flag = f"--method bootstrap {flag}" if cluster else "--method bootstrap"
    return f"--missing drop {flag}" if trial.incomplete else flag


def family_option(problem: Problem, names: str) -> str:
    """Naming a family would otherwise give the arms one baseline."""
    keeps = problem.spec.arm_models == "baselines"
    return f"--family {names}{' with --arm-models baselines' if keeps else ''}"


def which_effect(problem: Problem, contrasts: Contrasts, at: int) -> str:
    """Names an effect, where there are several."""
    label, outcomes = contrasts.labels[at], problem.trial.outcomes
    parts = [
        label.outcome if len(outcomes) > 1 else None,
        label.scale if outcomes[0].further_scales else None,
        label.contrast,
        label.subgroup,
    ]
    return f" for {', '.join(filter(None, parts))}" if len(contrasts.labels) > 1 else ""


@dataclass(frozen=True, eq=False)
class Fit:
    """The maximum-likelihood fit of a problem, at its effects."""

    problem: Problem
    contrasts: Contrasts
    linear: Linearization
    estimates: Array
    jacobian: Array  # (effects, cells)
    clusters: Array | None
    known_variances: Array  # what a published arm's own error adds, in an unanchored comparison
    sandwich_errors: Array

    def errors(self, covariance: Array) -> Array:
        """The effects' standard errors, from a covariance of the means."""
        own = np.einsum("ec,cd,ed->e", self.jacobian, covariance, self.jacobian)
        return np.sqrt(own + self.known_variances)

    def which(self, at: int) -> str:
        return which_effect(self.problem, self.contrasts, at)

    def quote(self, estimate: float, error: float, df: float | None = None) -> str:
        half = (
            critical_value(self.problem.spec.conf_level, df or self.problem.trial.cluster_df)
            * error
        )
        places = max(0, 1 - math.floor(math.log10(error))) if 1e-9 < error < 1e9 else 3
        figures = [f"{x:.{places}f}" for x in (estimate, error, estimate - half, estimate + half)]
        return "about {} (SE {}; {} to {})".format(*figures)
