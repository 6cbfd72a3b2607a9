"""What stands beside the effects: the arms' marginal means, and the trial's unadjusted effects."""

from dataclasses import dataclass

import numpy as np

from pymim.data.index.trial import Trial
from pymim.model.regression import Regression
from pymim.stages.contrasts import Contrasts
from pymim.stages.effects import critical_value
from pymim.support.arrays import Array


@dataclass(frozen=True)
class ArmMean:
    arm: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    plug_in: float | None
    outcome: str
    subgroup: str | None


@dataclass(frozen=True)
class Unadjusted:
    contrast: str
    scale: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    outcome: str


def arm_means(
    contrasts: Contrasts, draws: Array, analysed: Array, plug_in: Array | None, conf_level: float
) -> list[ArmMean]:
    """`analysed` are the means that gave the effects. They are averaged on the effects' scale, so
    that the contrast of the estimates is the effect. `draws` are free of synthesis noise."""
    if not len(draws):
        return []
    centres, spreads = contrasts.g(analysed).mean(axis=0), draws.std(axis=0, ddof=1)
    tails = [(1 - conf_level) / 2, (1 + conf_level) / 2]
    low, high = np.quantile(draws, tails, axis=0, method="linear" if plug_in is None else "weibull")
    return [
        ArmMean(
            contrasts.trial.arms[at[1]],
            float(contrasts.scales[at[2]].inverse(centres[at])),
            float(spreads[at]),
            float(low[at]),
            float(high[at]),
            None if plug_in is None else float(plug_in[0][at]),
            contrasts.trial.outcomes[at[2]].name,
            contrasts.subgroups[at[0]],
        )
        for at in np.ndindex(centres.shape)
    ]


def unadjusted_effects(
    trial: Trial, regressions: tuple[Regression, ...], conf_level: float
) -> list[Unadjusted]:
    """The raw comparison of the trial's arms, where it exists. With an offset, of their rates."""
    arm, z, rows = trial.arm[trial.fitted], critical_value(conf_level, None), []
    offset = regressions[0].encoding.offset(trial.columns, len(trial.table), trial.table.locate)
    for outcome in trial.outcomes:
        compares_rates = outcome.family.has_log_link and outcome.scale.is_ratio
        if trial.formula.offsets and not compares_rates:
            continue
        moments = []
        for position in range(len(trial.arms)):
            y, exposure = outcome.y[arm == position], np.exp(offset[trial.fitted][arm == position])
            mean = y.sum() / exposure.sum()
            correction = 1 if outcome.family.is_binary else len(y) / max(len(y) - 1, 1)
            moments.append(
                (mean, correction * np.sum((y - mean * exposure) ** 2) / exposure.sum() ** 2)
            )
        means, variances = np.array(moments).T
        with np.errstate(invalid="ignore"):
            values, variances = outcome.scale.g(means), outcome.scale.slope(means) ** 2 * variances
            pairs = zip(
                (values[1:] - values[0]).tolist(),
                np.sqrt(variances[1:] + variances[0]).tolist(),
                strict=True,
            )
        for label, (estimate, error) in zip(trial.arms[1:], pairs, strict=True):
            if np.isfinite(estimate + error):
                bounds = (estimate - z * error, estimate + z * error)
                rows.append(
                    Unadjusted(
                        f"{label} vs {trial.arms[0]}",
                        outcome.scale.name,
                        estimate,
                        error,
                        *bounds,
                        outcome.name,
                    )
                )
    return rows
