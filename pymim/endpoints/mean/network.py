"""Published means, risks and counts in a network meta-regression."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from pymim.errors import InputError, Notice, opt
from pymim.models.glm import GlmFamily
from pymim.models.model_check import ModelCheck, judged, p_words
from pymim.models.network import OwnStudy, PublishedStudy, Study
from pymim.options import Inputs
from pymim.populations.trial import Trial
from pymim.published.arms import arm_mean, arm_rates
from pymim.published.network.arms import (
    ArmName,
    NetworkOutcomes,
    ObservedStudy,
    StudyArm,
    arm_averages,
)
from pymim.published.tables.entries import Statistics
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

_OVERDISPERSED, _LEVEL = 1.15, 0.01  # a ratio of variances, and a p-value


@dataclass(frozen=True)
class PublishedMean:
    size: float
    mean: float  # or rate
    variance: float  # of that
    exposure: float  # the arm's total; without an offset, its size
    as_read: Statistics


class PublishedMeansStudy(PublishedStudy):
    """Events are binomial, Poisson or negative binomial. Any other mean is normal."""

    @cached_property
    def _published(self) -> Array:
        return np.array([[x.size, x.mean, x.variance, x.exposure] for x in self.results]).T

    def _dispersions(self, mu: Array, means: Array, aux: Array) -> Array:
        """Of a total of negative binomial counts, by matching its variance."""
        return self._published[0] * aux * means**2 / arm_averages(self, mu**2)

    def likelihood(self, points: Array) -> Array:
        (eta, aux), (_, observed, variances, exposures) = self.split(points), self._published
        means = arm_averages(self, mu := self.family.mean(eta))
        if not self.family.is_discrete:
            return -((observed - means) ** 2 / variances).sum(axis=1) / 2
        events, expected = observed * exposures, means * exposures
        terms = special.xlogy(events, expected)
        if self.family.is_binary:
            return (terms + special.xlog1py(exposures - events, -means)).sum(axis=1)
        if not aux.size:
            return (terms - expected).sum(axis=1)
        sizes = self._dispersions(mu, means, aux)
        terms += special.gammaln(events + sizes) - special.gammaln(sizes) - events * np.log(sizes)
        return (terms - (events + sizes) * np.log1p(expected / sizes)).sum(axis=1)

    def row_slopes(self, eta: Array, aux: Array) -> tuple[Array, None]:
        family, (_, observed, variances, exposures) = cast(GlmFamily, self.family), self._published
        means = arm_averages(self, mu := family.mean(eta.copy()))
        by_row = np.repeat(np.arange(len(self.arms)), [len(rows) for rows in self.arms])
        if not (family.is_discrete and aux.size):  # any family but the negative binomial
            if family.is_discrete:
                variances = np.maximum(family.variance(means, aux), 1e-300) / exposures
            slopes = (observed - means) / variances
            return slopes[:, by_row] * self.weights * family.mean_slope(eta), None
        sizes = self._dispersions(mu, means, aux)
        events = observed * exposures
        expected = means * exposures
        by_log_mean = sizes * (events - expected) / (sizes + expected)
        by_log_size = special.digamma(events + sizes) - special.digamma(sizes)
        by_log_size = sizes * (by_log_size - np.log1p(expected / sizes)) - by_log_mean
        first = ((by_log_mean + 2 * by_log_size) / means)[:, by_row] * mu
        second = (2 * by_log_size / arm_averages(self, mu**2))[:, by_row] * mu**2
        return (first - second) * self.weights, None


class MeansInNetwork(NetworkOutcomes):
    published_study = PublishedMeansStudy

    def __init__(self, has_events: bool) -> None:
        self.has_events = has_events

    def published_results(
        self, statistics: dict[ArmName, Statistics], inputs: Inputs,
        trial: Trial, spec: Specification, notices: list[Notice],
    ) -> tuple[dict[ArmName, Any], dict[str, Table]]:  # fmt: skip
        (outcome,), found = trial.outcomes, {}
        is_count = outcome.family.is_discrete and not outcome.family.is_binary
        if inputs.comparator_data is not None:
            raise InputError(f"{opt.comparator_data} is for a Surv() outcome. Remove it.")
        if trial.formula.offsets and not is_count:
            raise InputError("With published arms, an offset is supported only for counts.")
        for (study, treatment), given in statistics.items():
            label = f"{treatment} of {study}"
            if is_count:  # whose dispersion is the model's
                given = given | {"sd": 1.0}
            if not trial.formula.offsets:
                mean, variance = arm_mean(given, label, outcome)
            else:
                rate = outcome.y.sum() / np.exp(trial.offset).sum()
                own = [] if given.get("sum") == 0 else notices
                ((mean, variance),) = arm_rates({label: given}, outcome, rate, own)
            if "n" not in given:
                raise InputError(f"The published arm {label!r} needs its n. Add it.")
            exposure = given["exposure" if trial.formula.offsets else "n"]
            variance = mean / exposure if is_count else variance
            found[study, treatment] = PublishedMean(given["n"], mean, variance, exposure, given)
        return found, {}

    def size_and_events(self, arm: StudyArm) -> tuple[float, float | None]:
        own = arm.results
        size, total = (
            (own.size, own.mean * own.exposure) if arm.rows is None else (len(own), own.sum())
        )
        return size, round(float(total), 6) if self.has_events else None

    def observed(
        self, trial: Trial, arms: Sequence[StudyArm], study: Study, points: Array
    ) -> ObservedStudy:
        family, eta = study.family, study.split(points)[0]
        is_rate = bool(trial.formula.offsets) and family.link == "log"
        measure = "rate" if is_rate else "risk" if family.is_binary else "mean"
        if not isinstance(study, OwnStudy):
            means, variances = zip(
                *((x.results.mean, x.results.variance) for x in arms), strict=True
            )
            fitted = arm_averages(study, family.mean(eta))
            return ObservedStudy(measure, means, np.sqrt(variances).tolist(), fitted)
        exposures = arm_averages(study, np.exp(study.offset)) if is_rate else 1
        errors = [study.y[rows].std() / np.sqrt(len(rows)) for rows in study.arms]
        found = (
            arm_averages(study, study.y),
            errors,
            arm_averages(study, family.mean(eta + study.offset)),
        )
        found_means, spreads, fitted = (np.divide(x, exposures) for x in found)
        return ObservedStudy(measure, found_means.tolist(), spreads.tolist(), fitted)

    def checks(
        self, studies: dict[str, list[StudyArm]], models: Sequence[Study], mode: Array
    ) -> Iterator[ModelCheck]:
        if models[0].family.name != "poisson":
            return
        ours = [x for x in models if isinstance(x, OwnStudy)]
        mu = np.exp(
            np.concatenate([x.split(mode[None, x.positions])[0][0] + x.offset for x in ours])
        )
        y = np.concatenate([study.y for study in ours])
        # Dean and Lawless's test.
        p = float(special.ndtr(-((y - mu) ** 2 - y).sum() / np.sqrt(2 * mu @ mu)))
        ratio = float(((y - mu) ** 2).sum() / mu.sum())
        finding = f"our counts vary {ratio:.2f} times as much as Poisson's ({p_words(p)})"
        warning = Notice(
            "variance-misfit",
            f"The intervals are too narrow: {finding}. Use {opt.family('negative-binomial')}.",
        )
        yield judged(
            "variance", ratio, finding, warning if ratio > _OVERDISPERSED and p < _LEVEL else None
        )
