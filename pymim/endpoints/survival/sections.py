"""The curves, medians and baselines in a result, and the report's words for a time to an event."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from pymim.endpoints.survival.curves import LOG_HR, RMST, log_log_band
from pymim.endpoints.survival.extrapolation import Extrapolated, extrapolated
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES
from pymim.endpoints.survival.model import ArmBaselines, SurvivalFamily, family_in
from pymim.endpoints.survival.observed import ObservedSurvival, observed_survival, weighted_medians
from pymim.endpoints.survival.stratified import StratifiedComparison, stratified_comparisons
from pymim.estimators.base import EndpointWords, Estimation
from pymim.estimators.registry import estimator_of
from pymim.estimators.weighted import WeightedEstimation
from pymim.models.cox import cox_words
from pymim.models.first_stage import FirstStage
from pymim.options import Settings
from pymim.report.blocks import (
    Block,
    Paragraph,
    number,
    ratios_text,
    rounded,
    text_table,
)
from pymim.report.effects import ci_title, interval_title, p_text, plan_p_text, table_ratios
from pymim.report.record import EndpointSections, Record
from pymim.report.table_rows import NOT_ESTIMABLE, Cell, TableRow, arm_row, cells_of, events_text
from pymim.support.arrays import Array
from pymim.support.display import in_words
from pymim.support.serialization import optional

if TYPE_CHECKING:
    from pymim.published.network.model import NetworkFirstStage


@dataclass(frozen=True)
class CurvePoint:
    arm: str
    subgroup: str | None
    time: float
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float


@dataclass(frozen=True)
class Median:
    """A value is None where the curve, or the edge of its band, does not reach one half."""

    arm: str
    subgroup: str | None
    estimate: float | None
    std_error: float | None
    conf_low: float | None
    conf_high: float | None


@dataclass(frozen=True)
class Baseline:
    """What a baseline hazard took from the data. Its parameters are relative to these."""

    name: str
    events: int
    knots: tuple[float, ...]
    unit: float


def curve_bands(estimation: Estimation) -> Array:
    """The estimate, standard error and pointwise bounds, (4, subgroups, arms, times)."""
    problem = estimation.problem
    return estimation.arms.bands(log_log_band, problem.spec.conf_level, problem.trial.cluster_df)


def _median(times: Array, curve: Array) -> float | None:
    """Where the curve last falls to a half. A band can also dip there at the very start, where
    survival is so near 1 that its log-log interval is almost unbounded."""
    if curve[-1] > 0.5:
        return None
    near = slice(at := int(np.flatnonzero(curve > 0.5)[-1]), at + 2)
    return float(np.interp(np.log(2), -np.log(np.maximum(curve[near], 1e-300)), times[near]))


def _median_figures(times: Array, bands: Array) -> tuple[float | None, ...]:
    curve, errors, low, high = bands
    estimate, error = _median(times, curve), None
    if estimate is not None:
        slope = np.interp(estimate, times, np.gradient(curve, times))
        error = float(np.interp(estimate, times, errors) / -slope)
    return estimate, error, _median(times, low), _median(times, high)


def baselines_of(first_stage: FirstStage) -> Iterator[Baseline]:
    trial = first_stage.trial
    if first_stage.spec.is_network:
        network = cast("NetworkFirstStage", first_stage).network
        families = cast(list[SurvivalFamily], network.families)
        for (study, arms), own in zip(network.studies.items(), families, strict=True):
            count = sum(arm.results[:, 1].sum() for arm in arms)
            yield Baseline(study, int(count), tuple(own.knots.tolist()), own.unit)
    for regression in first_stage.regressions:
        arm, events = trial.arm[regression.rows], regression.y[:, 1]
        parts = {regression.label: (regression.arms[0], events.sum())}
        if isinstance(regression.family, ArmBaselines):
            prefix = f"{regression.label}|" if regression.label else ""
            parts = {
                prefix + trial.arm_name(at): (at, events[arm == at].sum()) for at in regression.arms
            }
        for name, (at, count) in parts.items():
            family = family_in(regression, at)
            yield Baseline(name, int(count), tuple(family.knots.tolist()), family.unit)


def _ratio_text(row: StratifiedComparison) -> str:
    ratios = [x for x in (row.ratio, row.ratio_low, row.ratio_high) if x is not None]
    return ratios_text(ratios) if len(ratios) == 3 else "not finite"


def _time_text(record: Record, value: float | None) -> str:
    """To the place of the horizon's third digit."""
    return NOT_ESTIMABLE if value is None else rounded(value, record.settings.horizon)


def _median_text(record: Record, *figures: float | None) -> str:
    """A median and the ends of its interval."""
    median, low, high = (_time_text(record, value) for value in figures)
    median = "Not reached" if figures[0] is None else median
    return median if figures[1] is None else f"{median} ({low} to {high})"


def _survival_text(row: ObservedSurvival) -> str:
    return NOT_ESTIMABLE if row.survival is None else f"{100 * row.survival:.1f}"


def _bounds_text(record: Record, row: Median) -> str:
    if row.conf_low is None:
        return ""
    low, high = _time_text(record, row.conf_low), _time_text(record, row.conf_high)
    return f"at least {low}" if row.conf_high is None else f"{low} to {high}"


def events_row(record: Record) -> Iterator[TableRow]:
    """Each arm's events in all of follow-up."""

    def text(arm: Any) -> str:
        if hasattr(arm, "events"):
            return events_text(arm.events, arm.n)
        return events_text(arm.mean * arm.exposure, arm.n) if arm.n else ""

    published = record.comparator.arms if record.comparator and not record.network else ()
    cells = cells_of("arms", record.arms, text) | cells_of("comparator.arms", published, text)
    return arm_row("Observed events, n/N (%)", cells)


def _shows_cox(record: Record) -> bool:
    """Whether any row is from a Cox model of observed patients."""
    return LOG_HR in record.settings.scale and bool(
        record.unadjusted or record.naive or record.weights
    )


def _cox_sentences(record: Record) -> Iterator[str]:
    if not _shows_cox(record):
        return
    ties = f"{record.settings.ties.capitalize()}'s method for ties"
    yield f"Hazard ratios of observed patients are from Cox models, with {ties}."
    if record.unadjusted:
        yield "The unadjusted hazard ratio between the trial's own arms is for all follow-up."
    if record.naive:
        yield "For the naive hazard ratio, follow-up was censored at the horizon."
    if record.comparator and record.comparator.anchor and record.comparator.has_patients:
        yield (
            "The published hazard ratio was recomputed with follow-up censored at the horizon, so "
            "it may differ from the one in the publication."
        )


@dataclass(frozen=True)
class SurvivalSections(EndpointSections):
    curves: tuple[CurvePoint, ...] = ()
    medians: tuple[Median, ...] = ()
    baselines: tuple[Baseline, ...] = ()
    stratified: tuple[StratifiedComparison, ...] = ()
    extrapolation: tuple[Extrapolated, ...] | None = optional()
    observed: tuple[ObservedSurvival, ...] = ()

    @classmethod
    def of(cls, estimation: Estimation, times: Array) -> Self:
        problem, bands = estimation.problem, curve_bands(estimation)
        cells = list(np.ndindex(bands.shape[1:3]))
        labels = [
            (problem.trial.arms[arm], problem.estimand.subgroups[group]) for group, arm in cells
        ]
        curves = [bands[:, group, arm] for group, arm in cells]
        medians: Iterable[Any] = (_median_figures(times, curve) for curve in curves)
        if (
            isinstance(estimation, WeightedEstimation)
            and not estimator_of(problem.spec).has_outcome_model
        ):
            medians = weighted_medians(problem, estimation.weighting)
        return cls(
            tuple(
                CurvePoint(*label, *point)
                for label, curve in zip(labels, curves, strict=True)
                for point in np.vstack([times, curve]).T.tolist()
            ),
            tuple(Median(*label, *figures) for label, figures in zip(labels, medians, strict=True)),
            tuple(baselines_of(problem.first_stage)),
            tuple(stratified_comparisons(problem.first_stage)),
            tuple(extrapolated(estimation)) if problem.spec.times else None,
            () if problem.spec.is_network else tuple(observed_survival(problem)),
        )

    @staticmethod
    def summary_words(name: str, time: str) -> str:
        return f"{'restricted mean to' if name == RMST else 'survival at'} {time}"

    def means_title(self, record: Record) -> str:
        return "In the target"

    def model_words(self, settings: Settings) -> str:
        family = cast(type[SurvivalFamily], SURVIVAL_FAMILIES[settings.family[0]])
        is_proportional = family.has_proportional_hazards
        form = "proportional-hazards" if is_proportional else "accelerated-failure-time"
        words = f"{'an' if family.words[0] in 'aeiou' else 'a'} {family.words} baseline"
        form = f"{form} form"
        if settings.arm_models == "baselines":
            words, form = f"{words} for each arm", f"{form} for the covariates"
        if settings.is_network:
            return f"{words} for each study, in {form}"
        return f"{words} in {form}"

    @property
    def _knots(self) -> str:
        each = (", ".join(number(knot, 3) for knot in x.knots) for x in self.baselines if x.knots)
        return ", and at ".join(each)

    def model_fact(self, settings: Settings) -> str:
        knots = f"; knots at {self._knots}" if self._knots and not settings.is_network else ""
        return (
            f"{sum(x.events for x in self.baselines)} events; {self.model_words(settings)}{knots}"
        )

    def observed_rows(self, record: Record) -> Iterator[TableRow]:
        yield from events_row(record)
        cells = cells_of(
            "observed",
            self.observed,
            lambda x: _median_text(record, x.median, x.median_low, x.median_high),
        )
        yield from arm_row(self._median_title(record, "Kaplan–Meier"), cells)
        for name, time in dict.fromkeys((x.measure, x.time) for x in record.means):
            label = f"Kaplan–Meier {self.mean_words(record, name, time, False)}"
            if name == RMST:
                cells = cells_of("observed", self.observed, lambda x: _time_text(record, x.rmst))
            else:
                label, cells = f"{label}, %", cells_of("observed", self.observed, _survival_text)
            yield from arm_row(label, cells)

    @staticmethod
    def _median_title(record: Record, kind: str) -> str:
        unit = f", {record.labels.time_unit}" if record.labels.time_unit else ""
        return f"{kind} median{unit} ({ci_title(record.settings)})"

    def adjusted_rows(self, record: Record, subgroup: str | None) -> Iterator[TableRow]:
        cells = cells_of(
            "medians",
            self.medians,
            lambda x: _median_text(record, x.estimate, x.conf_low, x.conf_high),
            subgroup=subgroup,
        )
        return arm_row(self._median_title(record, "Adjusted"), cells)

    def test_rows(self, record: Record) -> Iterator[TableRow]:
        if self.stratified:
            yield TableRow("Hazard ratio from the stratified Cox model, with the log-rank test")
        for at, row in sorted(enumerate(self.stratified), key=lambda x: record.rank(x[1])):
            ratios = (row.ratio, row.ratio_low, row.ratio_high)
            effect = table_ratios(ratios) if all(ratios) else NOT_ESTIMABLE
            cells = (Cell(text, ("stratified", at)) for text in (effect, plan_p_text(row.p_value)))
            yield TableRow(row.contrast, {}, next(cells), next(cells), 2)

    def arm_tables(self, record: Record, plain: bool) -> list[Block]:
        rows = sorted(self.medians, key=record.rank)
        columns = {
            record.subgroup_title: [row.subgroup or "" for row in rows],
            "In the target": [record.arm_label(row.arm) for row in rows],
            "Median survival": [
                _median_text(record, row.estimate, None, None).lower() for row in rows
            ],
            interval_title(record.settings): [_bounds_text(record, row) for row in rows],
        }
        tests = {
            "Stratified": [row.contrast for row in self.stratified],
            "Log-rank chi-squared": [f"{row.statistic:.2f}" for row in self.stratified],
            "p": [p_text(row.p_value) for row in self.stratified],
            "Cox hazard ratio (interval)": list(map(_ratio_text, self.stratified)),
        }
        return [table for table in map(text_table, (columns, tests)) if table.rows]

    def further_blocks(self, record: Record) -> list[Block]:
        if not (rows := self.extrapolation):
            return []
        figures = ("estimate", "conf_low", "conf_high")
        means = ([rounded(getattr(row, x), 10 * row.std_error) for x in figures] for row in rows)
        columns = {
            record.subgroup_title: [row.subgroup or "" for row in rows],
            "Treatment": [record.arm_label(row.arm) for row in rows],
            "Source": [row.source for row in rows],
            "Data end at": [number(row.data_end, 3) for row in rows],
            f"Mean survival to {record.labels.time(rows[0].time)} (interval)": [
                "{} ({} to {})".format(*x) for x in means
            ],
            "Share extrapolated": [f"{row.share_beyond_data:.0%}" for row in rows],
            "Alive at the end": [f"{row.survival_at_end:.1%}" for row in rows],
        }
        return [text_table(columns), Paragraph(" ".join(self._extrapolation_sentences(record)))]

    def _extrapolation_sentences(self, record: Record) -> Iterator[str]:
        if not self.extrapolation:
            return
        family, last = record.settings.family[0], self.extrapolation[-1]
        how = f"the {cast(type[SurvivalFamily], SURVIVAL_FAMILIES[family]).words} model"
        if family == "piecewise":
            how = "the hazard of the last interval"
        yield (
            f"Beyond the data, the curves follow {how}. The treatments' effects are assumed not "
            "to wane, and the mortality of the general population is not added."
        )
        if last.source == "relative-effect":
            yield (
                f"The curve of {last.arm} is our reference arm's, under the published hazard "
                "ratio, which is taken as constant."
            )
        elif last.source == "own-model":
            yield f"The curve of {last.arm} is from the same family, fitted to that arm alone."

    def _stratified_sentences(self, record: Record) -> list[str]:
        if not self.stratified:
            return []
        settings, strata = record.settings, map(record.labels.column, record.settings.strata)
        return [
            f"The log-rank test and the Cox model ({settings.ties.capitalize()}'s method for ties) "
            f"are stratified by {in_words(strata)}. They compare each pair of arms as "
            "observed, over all follow-up, and that hazard ratio is conditional on the strata."
        ]

    def notes(self, record: Record) -> list[str]:
        return [*_cox_sentences(record), *self._stratified_sentences(record)]

    def plot_notes(self, record: Record) -> list[str]:
        text = f"Hazard ratios of observed patients: {cox_words(record.settings.ties)}."
        return [text] if _shows_cox(record) else []

    def methods(self, record: Record) -> Iterator[str]:
        settings, horizon = record.settings, record.labels.time(record.settings.horizon or 0)
        if settings.knots:
            yield f"The knots of the baseline were at {in_words(f'{x:g}' for x in settings.knots)}."
        elif settings.is_set("knot_placement") and self._knots:
            yield "The knots of the baseline were at quantiles of the event times."
        if record.comparator and record.comparator.source == "arms":
            yield "The published hazards were taken as constant over time."
        yield f"Adjusted effects were taken up to a horizon of {horizon}."
        yield "Survival is the percentage of patients who have not had the event."
        if any(row.estimate is None for row in self.medians) and record.estimator.has_outcome_model:
            yield "An adjusted median beyond the horizon is shown as not reached."
        yield from _cox_sentences(record)
        yield from self._stratified_sentences(record)

    def details(self, record: Record) -> Iterator[str]:
        settings, given = record.settings, "" if record.weights else ", given the model's terms"
        if self._knots and not (settings.knots or settings.is_network):
            yield f"The knots were at {self._knots}."
        yield f"Censoring was assumed to be independent of the event{given}."
        is_shared = len(record.data.index.arms) > 1 and settings.arm_models == "shared"
        if is_shared and record.estimator.has_outcome_model:
            yield (
                "The model takes the treatment's effect as constant over all follow-up, so events "
                "after the horizon also inform the estimate."
            )
        yield from self._extrapolation_sentences(record)

    def shifted_words(self, settings: Settings) -> str | None:
        return "log hazard"

    def method_words(self, record: Record) -> EndpointWords:
        second_stage = "regressed on treatment"
        if LOG_HR in record.settings.scale:
            second_stage += ", for the hazard ratio by Cox's model with a robust variance"
        weighted = "Times were compared by a weighted Cox model and weighted Kaplan–Meier curves."
        return EndpointWords(
            weighted_sandwich="sandwich", second_stage=second_stage, weighted_comparison=weighted
        )
