"""What a publication reports about its arms' outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pymim.errors import InputError, Notice, listing, opt
from pymim.estimands.arms import ArmEstimates
from pymim.estimands.comparator import CommonArmRow, PublishedEvents, PublishedMean
from pymim.estimands.effects import two_sided_p
from pymim.estimands.estimand import PublishedArm
from pymim.estimands.measures import IDENTITY, Link, Scale
from pymim.models.first_stage import FirstStage
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family, Outcome
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.tables.entries import Statistics
from pymim.reading.table import Table
from pymim.support.arrays import Array

_RATE_FACTOR = 8  # by which the two trials' rates may differ


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedArms(ABC):
    """The comparator arm, followed by the anchor if there is one. Endpoints subclass it."""

    source: str  # see `Comparator.source`
    rows: tuple[PublishedMean | PublishedEvents, ...]
    tables: dict[str, Table] = field(default_factory=dict)

    @abstractmethod
    def effects(self, first_stage: FirstStage) -> tuple[Array, Array]:
        """The comparator's effect against the anchor by each measure, and their covariance."""

    @abstractmethod
    def comparator_arm(self, trial: Trial) -> PublishedArm:
        """The comparator's own values, in the form of the trial's."""

    @abstractmethod
    def as_read(self) -> dict[str, Any]:
        """Each arm's `statistics` or `patients`, from which R works out the rest."""

    def common_arm(
        self, first_stage: FirstStage, target: Target, ours: ArmEstimates
    ) -> list[CommonArmRow]:
        """The anchor's published outcomes, beside our predictions for it."""
        return []

    def anchor_checks(self, first_stage: FirstStage) -> list[ModelCheck]:
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedMeans(PublishedArms):
    """Each arm's mean, risk or rate, with its variance."""

    means: Array
    variances: Array
    statistics: list[Statistics]

    @classmethod
    def read(
        cls,
        arms: dict[str, Statistics],
        pairs: Array,
        scales: Iterable[Scale],
        notices: list[Notice],
    ) -> Self:
        """`pairs` has each arm's mean and variance."""
        means, variances = pairs.T
        _check_variances(list(arms), means, variances, notices)
        with np.errstate(divide="ignore", invalid="ignore"):
            undefined = [x for x in scales if not np.isfinite(x.link.function(means)).all()]
        if undefined:
            raise InputError(
                f"The published arm means {listing(means)} have no {undefined[0].words}. Choose "
                f"another {opt.scale}, or give {opt.comparator_estimate} and "
                f"{opt.comparator_std_error}."
            )
        rows = tuple(
            PublishedMean(label, given.get("n"), given.get("exposure"), mean)
            for (label, given), mean in zip(arms.items(), means.tolist(), strict=True)
        )
        return cls(
            source="arms",
            rows=rows,
            means=means,
            variances=variances,
            statistics=list(arms.values()),
        )

    def as_read(self) -> dict[str, Any]:
        return {"statistics": self.statistics}

    def effects(self, first_stage: FirstStage) -> tuple[Array, Array]:
        links = [measure.scale.link for measure in first_stage.trial.endpoint.measures]
        slopes = np.array([link.slope(self.means) for link in links])
        effects = np.array([link.function(self.means) @ [1, -1] for link in links])
        return effects, slopes * self.variances @ slopes.T

    def comparator_arm(self, trial: Trial) -> PublishedArm:
        return PublishedArm(self.rows[0].arm, self.means, np.diag(self.variances))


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
        f"Give {opt.comparator_estimate} and {opt.comparator_std_error} from an exact or score "
        "interval."
        if len(labels) > 1
        else "Add half an event, as a continuity correction."
    )
    if len(certain) == len(labels):
        raise InputError(f"{cause} 0, as if the effect were known exactly. {remedy}")
    if certain:
        notices.append(Notice("published-no-events", f"{cause} too small. {remedy}"))


def arm_rates(
    arms: dict[str, Statistics], outcome: Outcome, own_rate: float, notices: list[Notice]
) -> Array:
    """(arms, 2): events per unit exposure, and their variances. `own_rate` is the trial's."""
    stated = f"the published effect as {opt.comparator_estimate} and {opt.comparator_std_error}."
    rates = []
    for label, statistics in arms.items():
        if "exposure" not in statistics or "sum" not in statistics:
            raise InputError(
                f"With an offset or Surv(), the published arm {label!r} needs its events and its "
                "total exposure, such as patient-years. Add 'events' and 'exposure', or give "
                f"{stated}"
            )
        if _has_dispersion(outcome.family) and not {"n", "sd"} <= set(statistics):
            raise InputError(
                f"Events and exposure do not tell how overdispersed the published arm {label!r} "
                f"is. Add its n and the sd of a patient's count, or give {stated}"
            )
        if "sd" not in statistics:
            statistics = {"n": 1.0} | statistics  # a Poisson total's variance needs no n
        mean, variance = arm_mean(statistics, label, outcome)
        each = statistics["exposure"] / statistics["n"]
        rates.append((mean / each, variance / each**2))
    theirs = rates[-1][0]
    if not own_rate / _RATE_FACTOR < theirs < own_rate * _RATE_FACTOR:
        units = (
            "Other units of time do no harm."
            if len(arms) > 1
            else "It must be in the trial's units."
        )
        message = (
            f"The published arm {label!r} has {theirs:.3g} events per unit exposure, against "
            f"{own_rate:.3g} in the trial. 'exposure' must be each arm's total, and not its "
            f"mean. {units}"
        )
        notices.append(Notice("published-exposure", message))
    return np.array(rates)


def _has_dispersion(family: Family) -> bool:
    return len(family.aux_names) > family.baseline_size


def arm_mean(statistics: Statistics, label: str, outcome: Outcome) -> tuple[float, float]:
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


def common_arm_row(
    measure: str,
    time: float | None,
    ours: tuple[float, float],
    theirs: tuple[float, float],
    link: Link,
) -> CommonArmRow:
    """From two estimates with their variances. The test is on the link's scale if possible."""
    values, variances = np.transpose([ours, theirs])
    with np.errstate(all="ignore"):
        link = link if np.isfinite(link.function(values)).all() else IDENTITY
        z = np.diff(link.function(values))[0] / np.sqrt(link.slope(values) ** 2 @ variances)
    (estimate, published), (error, published_error) = values.tolist(), np.sqrt(variances).tolist()
    p_value = two_sided_p(np.nan_to_num(z), None)
    return CommonArmRow(measure, time, estimate, error, published, published_error, p_value)
