"""Indirect comparisons of our treatment with one from a published study."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy import special

from pymim.errors import EstimationError, InputError, Notice, listing, opt
from pymim.estimands.arms import ArmEstimates
from pymim.estimands.comparator import (
    CommonArmRow,
    Comparator,
    PublishedEffect,
    UnanchoredComparator,
)
from pymim.estimands.effects import (
    Effects,
    critical_value,
    unadjusted_effects,
    wald_effects,
    with_p_values,
    with_plug_in,
)
from pymim.estimands.estimand import AgainstPublishedArm, Estimand
from pymim.models.first_stage import FirstStage
from pymim.models.model_check import ModelCheck, judged, not_run, p_words
from pymim.populations.arms import find_level
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.arms import PublishedArms
from pymim.published.curves.digitized import UNNAMED_ARM
from pymim.published.tables.entries import tidy_entries, tidy_header
from pymim.published.tables.plausibility import size_notices
from pymim.published.tables.summary import Summary
from pymim.reading.cell_grid import open_grid
from pymim.reading.expressions.values import loose_label
from pymim.reading.files import Source
from pymim.specification import Specification
from pymim.support.arrays import Array

_Z = -float(special.ndtri(0.025))  # papers print 95% intervals, whatever level is asked for here


_LOPSIDED = 0.15  # of an interval's half width, beyond what rounding explains


_LARGEST_LOG_RATIO = 5  # a ratio of 150


_LARGEST_DIFFERENCE = 5  # in the outcome's sds


def stated_effect(first_stage: FirstStage, notices: list[Notice]) -> tuple[float, float]:
    spec, scale = first_stage.spec, first_stage.trial.endpoint.measures[0].scale
    if len(first_stage.trial.endpoint.scales) > 1:
        raise InputError(
            f"A published effect is on one scale, and not on several scales. Give one {opt.scale}, "
            "or give the results of each published arm."
        )
    if len(first_stage.trial.endpoint.measures) > 1:
        raise InputError(
            f"There is a {scale.words} for each cut, so one published effect is not enough. Give "
            f"the published counts as {opt.comparator_arms}, or make the outcome binary."
        )
    ratio = spec.comparator_ratio
    error = spec.comparator_std_error
    interval = spec.comparator_interval
    printed = spec.comparator_estimate if ratio is None else ratio
    is_doubled = ratio is not None and (spec.comparator_estimate is not None or error is not None)
    if printed is None or is_doubled or (error is None) == (not interval):
        raise InputError(
            f"Give {opt.comparator_ratio} with {opt.comparator_interval}; or "
            f"{opt.comparator_estimate} with {opt.comparator_std_error} or the interval, on the "
            "analysis's scale (a log ratio, not a ratio)."
        )
    if ratio is not None and not scale.is_ratio:
        raise InputError(
            f"{opt.comparator_ratio} cannot be set against a {scale.words}. Choose the {opt.scale} "
            f"that the paper used, or give {opt.comparator_estimate}."
        )
    if interval and (not interval[0] < printed < interval[1] or (ratio and interval[0] <= 0)):
        raise InputError(
            f"The interval {interval[0]:g} to {interval[1]:g} cannot be that of {printed:g}. Check "
            "it against the paper."
        )
    to_scale = float if ratio is None else math.log
    estimate = to_scale(printed)
    if error is None:
        low, high = map(to_scale, interval)
        error = (high - low) / (2 * _Z)
        rounding = 0.01 / interval[0] if ratio else 0
        distance = abs((low + high) / 2 - estimate)
        # A ratio typed as an estimate lies nearer the middle on the log scale.
        is_ratio = ratio is None and scale.is_ratio and low > 0
        is_ratio = is_ratio and 2 * abs(math.sqrt(low * high) - estimate) + 0.01 < distance
        if is_ratio or distance > _LOPSIDED * _Z * error + rounding:
            message = (
                f"{printed:g} is not in the middle of {interval[0]:g} to "
                f"{interval[1]:g}{' on the log scale' if ratio else ''}, so the standard error "
                "taken from them is unreliable. Check them against the paper, and give a ratio "
                f"as {opt.comparator_ratio}."
            )
            notices.append(Notice("published-interval", message))
    if ratio is None:
        notices += _check_stated_scale(estimate, error, first_stage)
    return estimate, error


def _check_stated_scale(
    estimate: float, std_error: float, first_stage: FirstStage
) -> Iterator[Notice]:
    """Refuse, or warn of, a published effect that seems to be on another scale."""
    (measure,) = first_stage.trial.endpoint.measures
    outcome, scale = measure.outcome, measure.scale
    given = (
        f"{opt.comparator_estimate} is {estimate:g} (SE {std_error:g}), and is read as a "
        f"{scale.words}"
    )
    cause = None
    if scale.is_ratio:
        own = [x.estimate for x in unadjusted_effects(first_stage, trusts_variance=False)]
        nearest = min(own, key=lambda effect: abs(effect - estimate), default=0.0)
        distance = abs(estimate - nearest)
        # A ratio exceeds its log by one or more, so that mistake makes a large difference.
        if estimate > 0 and distance > 0.5 and abs(math.log(estimate) - nearest) < distance:
            cause = (
                f"where the trial's own is about {nearest:.2f}. If {estimate:g} is the ratio "
                f"itself, give its log, {math.log(estimate):.3g}, and the SE of that log."
            )
        elif abs(estimate) > _LARGEST_LOG_RATIO:
            cause = "which is implausibly large. If it is a percentage, give the log of the ratio."
    elif scale.of_proportions:
        remedy = f"For percentage points, give {estimate / 100:g} and {std_error / 100:g}."
        if abs(estimate) > 1 or std_error > 1:
            raise InputError(f"{given}, which lies between -1 and 1, as does its SE. {remedy}")
        if std_error > 0.25:
            cause = f"with an SE that only a handful of patients would give. {remedy}"
    elif math.isfinite(measure.limit):
        if max(abs(estimate), std_error) > measure.limit:
            raise InputError(
                f"{given}, which cannot exceed {measure.limit:g}. Give it in the trial's units."
            )
    elif max(abs(estimate), std_error) > _LARGEST_DIFFERENCE * outcome.y.std():
        cause = (
            f"where {outcome.name!r} has an sd of only {outcome.y.std():.3g} in the trial. Give it "
            f"in the trial's units."
        )
    if cause:
        yield Notice("published-scale", f"{given}, {cause}")


_COMMON_ARM = "common arm"
_COMMON_ARM_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class IndirectComparison(ABC):
    comparator: Comparator
    arms: PublishedArms | None  # None if only an effect was published
    trial_arms: tuple[str, ...]

    @property
    def patients(self) -> dict[str, Array]:
        """Each published arm's times and events, with the comparator's first, if they are known."""
        return getattr(self.arms, "patients", {})

    @classmethod
    @abstractmethod
    def choose_arms(
        cls, labels: tuple[str, ...], trial: Trial, spec: Specification
    ) -> tuple[str, ...]:
        """Of the published arms: the comparator, followed by any anchor."""

    @classmethod
    @abstractmethod
    def from_arms(cls, arms: PublishedArms, first_stage: FirstStage) -> Self: ...

    @classmethod
    @abstractmethod
    def check_options(cls, trial: Trial, spec: Specification, target: Target) -> None: ...

    @abstractmethod
    def estimand(self, trial: Trial) -> Estimand:
        """What is estimated from our own trial."""

    @abstractmethod
    def effects(self, own: Effects, published_covariance: Array, conf_level: float) -> Effects:
        """The effects against the comparator, from the estimates of `estimand`."""

    @abstractmethod
    def naive(self, first_stage: FirstStage, trusts_variance: bool) -> Effects | None:
        """The comparison with no adjustment for the populations, if it exists."""

    def checks(
        self, first_stage: FirstStage, target: Target, ours: ArmEstimates
    ) -> tuple[list[CommonArmRow], list[ModelCheck]]:
        return [], []


@dataclass(frozen=True, eq=False)
class Anchored(IndirectComparison):
    """Our effect against the common control, less the published effect against it."""

    published: Array  # by each measure
    covariance: Array

    @classmethod
    def choose_arms(
        cls, labels: tuple[str, ...], trial: Trial, spec: Specification
    ) -> tuple[str, ...]:
        if len(labels) < 2:
            raise InputError(
                "The published results need two arms. Give each a row: arm, n, and events or mean "
                f"and sd. With no arm in common, use {opt.unanchored}."
            )
        if spec.anchor is None and loose_label(trial.arms[0]) not in map(loose_label, labels):
            raise InputError(
                f"Which published arm, of {listing(labels)}, is the trial's control arm "
                f"{trial.arms[0]!r}? Name it with {opt.anchor}."
            )
        anchor = find_level(spec.anchor or trial.arms[0], labels, "the published arms", "anchor")
        return _comparator_among(tuple(label for label in labels if label != anchor), spec), anchor

    @classmethod
    def from_arms(cls, arms: PublishedArms, first_stage: FirstStage) -> Self:
        (label, anchor), trial = (row.arm for row in arms.rows), first_stage.trial
        measures, (effects, covariance) = trial.endpoint.measures, arms.effects(first_stage)
        figures = zip(
            measures, effects.tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True
        )
        has_scales = len(trial.endpoint.scales) > 1
        first, *others = (
            PublishedEffect(x.outcome.name, estimate, error, str(x.scale) if has_scales else None)
            for x, estimate, error in figures
        )
        comparator = Comparator(
            label, anchor, first.estimate, first.std_error, measures[0].scale.words, arms.source,
            arms.rows,
        )  # fmt: skip
        if others:
            comparator = replace(
                comparator, estimate=None, std_error=None, by_outcome=(first, *others)
            )
        return cls(comparator, arms, trial.arms, effects, covariance)

    @classmethod
    def check_options(cls, trial: Trial, spec: Specification, target: Target) -> None:
        scale = trial.endpoint.measures[0].scale
        if scale.null:
            others = trial.endpoint.scales_for(type(trial.outcomes[0].family))
            raise InputError(
                f"An anchored comparison does not support the {scale.words}: two of them against "
                "a common arm do not give that between the two treatments. Choose a "
                f"{opt.scale} from {listing(x for x in others if not x.null)}."
            )
        if spec.anchor and loose_label(spec.anchor) in map(loose_label, trial.arms[1:]):
            raise InputError(
                f"The anchor must be the trial's reference arm, and {spec.anchor!r} is another of "
                f"its arms. Make it the reference with {opt.reference}."
            )

    def estimand(self, trial: Trial) -> Estimand:
        return Estimand(trial)

    def effects(self, own: Effects, published_covariance: Array, conf_level: float) -> Effects:
        """The trials are independent, so their variances add."""
        active, count = self.trial_arms[1:], len(self.trial_arms) - 1
        added = np.tile(self.covariance, (count, count))
        table = _add_published(own, np.tile(self.published, count), added, conf_level)
        arms = (arm for arm in active for _ in self.published)
        effects = tuple(
            replace(effect, contrast=f"{arm} vs {self.comparator.label}")
            for arm, effect in zip(arms, table.effects, strict=True)
        )
        return replace(table, effects=effects)

    def naive(self, first_stage: FirstStage, trusts_variance: bool) -> Effects | None:
        trial, level = first_stage.trial, first_stage.spec.conf_level
        raw = unadjusted_effects(first_stage, trusts_variance, as_estimand=True)
        labels, found = Estimand(trial).labels, {(x.contrast, x.outcome, x.scale): x for x in raw}
        if len(raw) < len(labels):
            return None
        ordered = (
            found[label.contrast, str(label.outcome), cast(Any, label.scale)] for label in labels
        )
        estimates, errors = np.array([(x.estimate, x.std_error) for x in ordered]).T
        own = wald_effects(labels, estimates, np.diag(errors**2), trial.cluster_df, level)
        return self.effects(with_plug_in(own, None), np.zeros((len(raw), len(raw))), level)

    def checks(
        self, first_stage: FirstStage, target: Target, ours: ArmEstimates
    ) -> tuple[list[CommonArmRow], list[ModelCheck]]:
        """Compare our prediction for the common arm with what the other trial observed."""
        further = self.arms.anchor_checks(first_stage) if self.arms else []
        if not (rows := self.arms.common_arm(first_stage, target, ours) if self.arms else []):
            reason = "its published outcomes were not given in a form that can be compared"
            return [], [not_run(_COMMON_ARM, reason), *further]
        row = min(rows, key=lambda row: row.p_value)
        measure = first_stage.trial.endpoint.sections_type.summary_words(
            row.measure, f"{row.time or 0:.3g}"
        )
        finding = (
            f"its {measure} is predicted to be {row.estimate:.3g} in the other trial, and was "
            f"{row.published:.3g} ({p_words(row.p_value)})"
        )
        warning = Notice(
            "anchor-mismatch",
            f"The trials disagree about the common arm: {finding}. They differ in something that "
            "has not been adjusted for, and the comparison is biased if that also modifies the "
            "effect. Check that the arm, the outcome and its units are the same, and add any other "
            f"published prognostic covariates to {opt.formula}.",
        )
        is_apart = row.p_value < _COMMON_ARM_LEVEL / len(rows)
        return rows, [
            judged(_COMMON_ARM, row.p_value, finding, warning if is_apart else None),
            *further,
        ]


class Unanchored(IndirectComparison):
    """Our arm against the published arm itself, with no arm in common."""

    @classmethod
    def choose_arms(
        cls, labels: tuple[str, ...], trial: Trial, spec: Specification
    ) -> tuple[str, ...]:
        if not labels:
            raise InputError(
                "The published results need an arm. Give it a row: arm, n, and events or mean and "
                "sd."
            )
        return (_comparator_among(labels, spec),)

    @classmethod
    def from_arms(cls, arms: PublishedArms, first_stage: FirstStage) -> Self:
        label, words = arms.rows[0].arm, first_stage.trial.endpoint.measures[0].scale.words
        comparator = UnanchoredComparator(label, None, None, None, words, arms.source, arms.rows)
        return cls(comparator, arms, first_stage.trial.arms)

    @classmethod
    def check_options(cls, trial: Trial, spec: Specification, target: Target) -> None:
        if states_effect(spec) or spec.anchor:
            raise InputError(
                "An unanchored comparison needs the published arm's own outcomes, and not its "
                f"effect against an anchor. Give {opt.comparator_arms}, {opt.comparator_data} or "
                f"{opt.comparator_curve}, without {opt.anchor}."
            )
        if trial.formula.offsets and target.has_offset:
            raise InputError(
                "An unanchored comparison of rates is per unit exposure. Remove the offset's "
                "column from the target."
            )

    def estimand(self, trial: Trial) -> Estimand:
        assert self.arms
        return AgainstPublishedArm(trial, published=self.arms.comparator_arm(trial))

    def effects(self, own: Effects, published_covariance: Array, conf_level: float) -> Effects:
        return _add_published(own, np.zeros(len(own.effects)), published_covariance, conf_level)

    def naive(self, first_stage: FirstStage, trusts_variance: bool) -> Effects | None:
        trial = first_stage.trial
        spec = first_stage.spec
        estimand = self.estimand(first_stage.trial)
        try:
            raw = trial.endpoint.observe(
                estimand, spec, np.ones(len(trial.fitted)), leverage_adjusted=False
            )
        except EstimationError:
            return None
        covariance = trial.covariance(raw.influence)
        own = wald_effects(
            estimand.labels, raw.effects, covariance, trial.cluster_df, spec.conf_level
        )
        return self.effects(with_plug_in(own, None), raw.published_covariance, spec.conf_level)


def _add_published(own: Effects, theirs: Array, added: Array, conf_level: float) -> Effects:
    """Subtract published effects, and add the covariance from the publication's sampling error."""
    effects = []
    for effect, published, more in zip(
        own.effects, theirs.tolist(), np.diag(added).tolist(), strict=True
    ):
        estimate, variance = effect.estimate - published, effect.variance + more
        df = None if effect.df is None else effect.df * (variance / effect.variance) ** 2
        half_width = critical_value(conf_level, df) * math.sqrt(variance)
        bound_mcse = math.hypot(effect.mcse, half_width * effect.variance_mcse / (2 * variance))
        effects.append(
            replace(
                effect, estimate=estimate, std_error=math.sqrt(variance), df=df,
                conf_low=estimate - half_width, conf_high=estimate + half_width,
                plug_in=None if effect.plug_in is None else effect.plug_in - published,
                conf_low_mcse=bound_mcse, conf_high_mcse=bound_mcse, between=None, within=None,
            )
        )  # fmt: skip
    covariance = None if own.covariance is None else own.covariance + added
    return with_p_values(Effects(tuple(effects), covariance), conf_level)


def design_of(spec: Specification) -> type[IndirectComparison]:
    return Unanchored if spec.unanchored else Anchored


def states_effect(spec: Specification) -> bool:
    numbers = (spec.comparator_estimate, spec.comparator_std_error, spec.comparator_ratio)
    return bool(spec.comparator_interval) or any(x is not None for x in numbers)


def name_only_arm(arms: dict[Any, Any], spec: Specification) -> dict[str, Any]:
    """A file with one arm need not name it."""
    if len(arms) == 1 and set(arms) <= {None, UNNAMED_ARM}:
        return {spec.comparator or UNNAMED_ARM: next(iter(arms.values()))}
    return {label: arm for label, arm in arms.items() if label is not None}


def read_comparison(
    source: Source | None, patients: PublishedArms | None, summary: Summary | None,
    first_stage: FirstStage, target: Target, notices: list[Notice],
) -> IndirectComparison | None:  # fmt: skip
    """From a stated effect, from `patients`, or from the arms in `source` or in the summary."""
    trial, spec, design = first_stage.trial, first_stage.spec, design_of(first_stage.spec)
    statistics, tables = summary.arms if summary else {}, {}
    given = sum([states_effect(spec), source is not None, patients is not None])
    if not given and not any(set(each) - {"n", "exposure"} for each in statistics.values()):
        if any(map(spec.is_set, ("comparator", "anchor", "unanchored"))):
            raise InputError(
                f"An indirect comparison needs published results. Give {opt.comparator_arms}, "
                f"{opt.comparator_ratio} and {opt.comparator_interval}, or {opt.comparator_curve}."
            )
        return None
    if given > 1:
        raise InputError(
            f"Give the published results one way: as {opt.comparator_estimate} or "
            f"{opt.comparator_ratio}, as {opt.comparator_arms}, or as patients or a curve."
        )
    if len(trial.outcomes) > 1 or spec.by or (summary and spec.target_subset):
        raise InputError(
            f"A published effect is for one outcome and one population. Remove cbind(), {opt.by} "
            f"and any {opt.target_subset} of a summary, or the published outcomes."
        )
    if target.trial_rows is not None:
        raise InputError(
            "An indirect comparison needs the comparator trial's population. Give "
            f"{opt.target_summary} or {opt.target}."
        )
    design.check_options(trial, spec, target)
    if states_effect(spec):
        label, anchor = spec.comparator or UNNAMED_ARM, spec.anchor or trial.arms[0]
        words = trial.endpoint.measures[0].scale.words
        estimate, error = stated_effect(first_stage, notices)
        comparator = Comparator(label, anchor, estimate, error, words)
        return Anchored(comparator, None, trial.arms, np.array([estimate]), np.array([[error**2]]))
    if patients:
        return design.from_arms(patients, first_stage)
    if source is not None:
        grid = open_grid(source, "the comparator's arms", spec, ("arm", "trt", "n"))
        if (header := tidy_header(grid, needs_names=False)) is None:
            raise InputError(
                f"{grid.name} has no header that names its numbers. Give each arm a row: arm, n, "
                "and events or mean and sd."
            )
        tables["comparator_arms"], entries = grid.table, tidy_entries(grid, header, notices)
        statistics = name_only_arm(
            trial.endpoint.published_results(entries, {}, trial, notices), spec
        )
        notices += [*grid.table.notices, *size_notices(entries)]
    chosen = {x: statistics[x] for x in design.choose_arms(tuple(statistics), trial, spec)}
    arms = trial.endpoint.published_arms(chosen, first_stage, notices)
    return design.from_arms(replace(arms, tables=tables), first_stage)


def _comparator_among(labels: tuple[str, ...], spec: Specification) -> str:
    if spec.comparator is None and len(labels) > 1:
        raise InputError(
            f"Which of {listing(labels)} is the comparator? Name it with {opt.comparator}."
        )
    return find_level(spec.comparator or labels[0], labels, "the published arms", "comparator")
