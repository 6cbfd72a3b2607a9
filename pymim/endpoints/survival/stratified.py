"""The stratified log-rank test and Cox model that protocols specify, for all follow-up."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError
from pymim.estimands.effects import critical_value, two_sided_p
from pymim.models.cox import stratified_cox
from pymim.models.first_stage import FirstStage
from pymim.models.kaplan_meier import RiskSets
from pymim.support.arrays import Array


@dataclass(frozen=True)
class StratifiedComparison:
    """One arm against the reference, without the other arms. `p_value` is the log-rank test's, and
    the rest are of the conditional log hazard ratio, or None if that is infinite."""

    contrast: str
    statistic: float  # chi-squared, on one degree of freedom
    p_value: float
    estimate: float | None = None
    std_error: float | None = None
    ratio: float | None = None
    ratio_low: float | None = None
    ratio_high: float | None = None


def log_rank(y: Array, is_active: Array) -> tuple[float, float]:
    """The active arm's observed less expected events, and their hypergeometric variance."""
    sets = RiskSets(y)
    share = sets.over_risk_sets(is_active) / sets.at_risk
    spread = share * (1 - share) * (sets.at_risk - sets.events) / np.maximum(sets.at_risk - 1, 1)
    return float(is_active @ y[:, 1] - sets.events @ share), float(sets.events @ spread)


def stratified_comparisons(first_stage: FirstStage) -> Iterator[StratifiedComparison]:
    trial, spec = first_stage.trial, first_stage.spec
    if trial.strata is None:
        return
    y, arm, strata = trial.outcomes[0].y, trial.fitted_arm, trial.strata[trial.fitted]
    for active, label in enumerate(trial.arms[1:], 1):
        members = (np.isin(arm, (0, active)) & (strata == x) for x in np.unique(strata))
        parts = [(y[own], 1.0 * (arm[own] == active)) for own in members if y[own, 1].any()]
        excess, variance = np.sum([(0, 0), *(log_rank(*part) for part in parts)], axis=0).tolist()
        if not variance:
            continue
        figures: tuple[float, ...] = ()
        with contextlib.suppress(EstimationError):
            estimate, error = stratified_cox(parts, spec.ties)
            half_width = critical_value(spec.conf_level, None) * error
            figures = (
                estimate,
                error,
                *(math.exp(estimate + x) for x in (0, -half_width, half_width)),
            )
        z, contrast = excess / math.sqrt(variance), f"{label} vs {trial.arms[0]}"
        yield StratifiedComparison(contrast, z**2, two_sided_p(z, None), *figures)
