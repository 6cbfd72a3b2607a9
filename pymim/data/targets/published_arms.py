"""The means of published arms, with their variances."""

import numpy as np

from pymim.data.index.responses import Outcome
from pymim.errors import InputError, Notice
from pymim.outcomes.kind import OutcomeKind
from pymim.populations.trial import Trial
from pymim.published.tables.entries import Statistics
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.values import take_rows
from pymim.support.arrays import Array

_RATE_FACTOR = 8  # by which the two trials' rates may differ


def arm_means(arms: dict[str, Statistics], trial: Trial, notices: list[Notice]) -> Array:
    """(2, arms): means and their variances. With an offset or Surv(), they are rates."""
    if trial.formula.offsets or trial.grid:
        means, variances = _rates(arms, trial, notices)
    else:
        means, variances = np.array([_arm_mean(arms[x], x, trial.outcomes[0]) for x in arms]).T
    _check_variances(list(arms), means, variances, notices)
    if trial.grid:
        notices.append(
            Notice(
                "published-constant-hazard",
                "Events and exposure stand in for the published curve, which assumes that its "
                "hazard is constant. If it is not, the comparison is biased, above all when the "
                "trials' follow-up differs. Give --comparator-curve with --comparator-at-risk, or "
                "--comparator-data.",
            )
        )
    return np.array([means, variances])


def _check_variances(
    labels: list[str], means: Array, variances: Array, notices: list[Notice]
) -> None:
    certain = [
        f"{label!r} has {'no events' if mean == 0 else 'the event in everyone'}"
        for label, mean, variance in zip(labels, means, variances, strict=True)
        if variance == 0
    ]
    cause = f"Of the published arms, {' and '.join(certain)}, so the standard error would be"
    remedy = (
        "Give --comparator-estimate and --comparator-std-error from an exact or score interval."
        if len(labels) > 1
        else "Add half an event, as a continuity correction."
    )
    if len(certain) == len(labels):
        raise InputError(f"{cause} 0, as if the effect were known exactly. {remedy}")
    if certain:
        notices.append(Notice("published-no-events", f"{cause} too small. {remedy}"))


def _has_dispersion(family: OutcomeKind) -> bool:
    """A survival family's parameters are those of our baseline, and not of the published events."""
    return bool(family.aux_names) and not family.is_censored


def _rates(pair: dict[str, Statistics], trial: Trial, notices: list[Notice]) -> Array:
    """Each arm's events per unit exposure, and their variances. Only in a ratio of rates do the
    units of exposure, and the lengths of the two trials, cancel."""
    outcome = trial.outcomes[0]
    family = outcome.family
    stated = "the published effect as --comparator-estimate and --comparator-std-error."
    counts = family.is_discrete and family.offset_is_exposure and not family.is_binary
    if not (trial.grid or (counts and outcome.scale.is_ratio)):
        raise InputError(
            f"With an offset, published arms give only a log rate ratio of counts. Give {stated}"
        )
    rates = []
    for label, statistics in pair.items():
        if "exposure" not in statistics or "sum" not in statistics:
            raise InputError(
                f"With an offset or Surv(), the published arm {label!r} needs its events and its "
                "total exposure, such as patient-years. Add 'events' and 'exposure', or give "
                f"{stated}"
            )
        if _has_dispersion(family) and not {"n", "sd"} <= set(statistics):
            raise InputError(
                f"Events and exposure do not tell how overdispersed the published arm {label!r} "
                f"is. Add its n and the sd of a patient's count, or give {stated}"
            )
        if "sd" not in statistics:
            statistics = {"n": 1.0} | statistics  # a Poisson total's variance needs no n
        mean, variance = _arm_mean(statistics, label, outcome)
        each = statistics["exposure"] / statistics["n"]
        rates.append((mean / each, variance / each**2))
    evaluator = Evaluator(take_rows(trial.columns, trial.fitted), {})
    offset = sum(map(evaluator.numbers, trial.formula.offsets), np.zeros(len(outcome.y)))
    exposures, events = outcome.y.T if trial.grid else (np.exp(offset), outcome.y)
    own, theirs = events.sum() / exposures.sum(), rates[-1][0]
    if not own / _RATE_FACTOR < theirs < own * _RATE_FACTOR:
        notices.append(
            Notice(
                "published-exposure",
                f"The published arm {label!r} has {theirs:.3g} events per unit exposure, against "
                f"{own:.3g} in the trial. 'exposure' must be each arm's total, and not its mean. "
                + (
                    "Other units of time do no harm."
                    if len(pair) > 1
                    else "It must be in the trial's units."
                ),
            )
        )
    return np.array(rates).T


def _arm_mean(statistics: Statistics, label: str, outcome: Outcome) -> tuple[float, float]:
    """The mean, and its variance."""
    size, family = statistics.get("n"), outcome.family
    mean = statistics.get("mean", statistics.get("proportion"))
    if size and "sum" in statistics and (mean is None or not family.is_signed):
        mean = statistics["sum"] / size  # counts are exact, where published means are rounded
    needs_sd = _has_dispersion(family)
    if not size or mean is None or (needs_sd and "sd" not in statistics):
        raise InputError(
            f"The published arm {label!r} needs its n, and "
            f"{'mean and sd' if needs_sd else 'events'}. Add them."
        )
    if mean < 0 and not family.is_signed:
        raise InputError(f"The published arm {label!r} has a negative mean. Check its numbers.")
    if family.is_binary:
        if not 0 <= mean <= 1:
            raise InputError(
                f"The published arm {label!r} has a risk of {mean:g}. Check its events and n."
            )
        return mean, mean * (1 - mean) / size
    return mean, (statistics["sd"] ** 2 if "sd" in statistics else mean) / size
