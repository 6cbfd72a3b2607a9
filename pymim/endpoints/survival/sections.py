"""The curves, medians and baselines in a result, and the report's words for a time to an event."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from pymim.endpoints.survival.curves import LOG_HR, RMST, log_log_band
from pymim.endpoints.survival.extrapolation import Extrapolated, extrapolated
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES
from pymim.endpoints.survival.model import ArmBaselines, SurvivalFamily, family_in
from pymim.endpoints.survival.observed import weighted_medians
from pymim.endpoints.survival.stratified import StratifiedComparison, stratified_comparisons
from pymim.estimators.base import EndpointWords, Estimation
from pymim.estimators.registry import estimator_of
from pymim.estimators.weighted import WeightedEstimation
from pymim.models.cox import cox_words
from pymim.models.first_stage import FirstStage
from pymim.options import Settings
from pymim.report.blocks import Block, Paragraph, number, rounded, text_table
from pymim.report.effects import arm_text, interval_title, p_statement, p_text, plan_p_text
from pymim.report.record import EndpointSections, Record
from pymim.support.arrays import Array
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
    if curve.min() > 0.5:
        return None
    near = slice(at := int((curve <= 0.5).argmax()) - 1, at + 2)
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
    if row.ratio is None:
        return "not finite"
    return f"{row.ratio:#.3g} ({row.ratio_low:#.3g} to {row.ratio_high:#.3g})"


def _shows_cox(record: Record) -> bool:
    """Whether any row is from a Cox model of observed patients."""
    return LOG_HR in record.settings.scale and bool(
        record.unadjusted or record.naive or record.weights
    )


@dataclass(frozen=True)
class SurvivalSections(EndpointSections):
    curves: tuple[CurvePoint, ...] = ()
    medians: tuple[Median, ...] = ()
    baselines: tuple[Baseline, ...] = ()
    stratified: tuple[StratifiedComparison, ...] = ()
    extrapolation: tuple[Extrapolated, ...] | None = optional()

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
        )

    @staticmethod
    def summary_words(name: str, time: float | None, digits: int = 6) -> str:
        return f"{'restricted mean to' if name == RMST else 'survival at'} {time:.{digits}g}"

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
        knots = [", ".join(number(knot, 3) for knot in x.knots) for x in self.baselines if x.knots]
        if knots:
            return f"{words} (knots at {', and at '.join(knots)}) in {form}"
        return f"{words} in {form}"

    def model_fact(self, settings: Settings) -> str:
        return f"{sum(x.events for x in self.baselines)} events; {self.model_words(settings)}"

    def arm_tables(self, record: Record, plain: bool) -> list[Block]:
        def shown(value: float | None) -> str:
            return number(value, 3) or "not reached"

        settings, rows = record.settings, self.medians
        columns = {
            f"By {settings.by}": [row.subgroup or "" for row in rows],
            "In the target": [arm_text(row.arm, settings) for row in rows],
            "Median survival": [shown(row.estimate) for row in rows],
            interval_title(settings): [
                f"{shown(row.conf_low)} to {shown(row.conf_high)}" for row in rows
            ],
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
        settings, figures = record.settings, ("estimate", "conf_low", "conf_high")
        means = ([rounded(getattr(row, x), 10 * row.std_error) for x in figures] for row in rows)
        columns = {
            f"By {settings.by}": [row.subgroup or "" for row in rows],
            "Extrapolated": [arm_text(row.arm, settings) for row in rows],
            "From": [row.source for row in rows],
            "Data end": [number(row.data_end, 3) for row in rows],
            f"Mean to {rows[0].time:g} (interval)": ["{} ({} to {})".format(*x) for x in means],
            "Beyond the data": [f"{row.share_beyond_data:.0%}" for row in rows],
            "Alive at the end": [f"{row.survival_at_end:.1%}" for row in rows],
        }
        return [text_table(columns), Paragraph(" ".join(self._extrapolation_sentences(record)))]

    def _extrapolation_sentences(self, record: Record) -> Iterator[str]:
        if not self.extrapolation:
            return
        family, last = record.settings.family[0], self.extrapolation[-1]
        how = "the last piece's hazard" if family == "piecewise" else f"the {family} family's form"
        yield (
            f"Beyond the data, the curves continue by {how}, with no waning of an effect and no "
            "general population's mortality."
        )
        if last.source == "relative-effect":
            yield (
                f"The curve of {last.arm} is our reference arm's, under the published hazard "
                "ratio, which is taken as constant."
            )
        elif last.source == "own-model":
            yield f"The curve of {last.arm} is from that family, fitted to its own patients alone."

    def _stratified_sentences(self, settings: Settings) -> list[str]:
        if not self.stratified:
            return []
        return [
            f"The log-rank test and the Cox model ({settings.ties.capitalize()}'s method for ties) "
            f"are stratified by {', '.join(settings.strata)}. They compare each pair of arms as "
            "observed, over all follow-up, and that hazard ratio is conditional on the strata."
        ]

    def notes(self, record: Record) -> list[str]:
        ties = f"{record.settings.ties.capitalize()}'s method for ties"
        text = f"Hazard ratios of observed patients are from Cox models, with {ties}."
        if record.unadjusted:
            text += " The trial's unadjusted one is for all follow-up."
        return ([text] if _shows_cox(record) else []) + self._stratified_sentences(record.settings)

    def plot_notes(self, record: Record) -> list[str]:
        text = f"Hazard ratios of observed patients: {cox_words(record.settings.ties)}."
        return [text] if _shows_cox(record) else []

    def footnotes(self, record: Record) -> list[str]:
        settings = record.settings
        notes = [f"Horizon {settings.horizon:g}; means are survival at it, or restricted to it."]
        if _shows_cox(record) and (record.weights or record.comparator):
            notes.append(f"Cox models use {settings.ties.capitalize()}'s method for ties.")
        for row in self.stratified:
            p = plan_p_text(row.p_value)
            notes.append(
                f"{row.contrast}, stratified by {', '.join(settings.strata)}: log-rank "
                f"{p_statement(p)}; Cox hazard ratio {_ratio_text(row)}."
            )
        return notes

    def methods(self, record: Record) -> Iterator[str]:
        settings, given = record.settings, "" if record.weights else ", given the model's terms"
        if record.comparator and record.comparator.source == "arms":
            yield "The published hazards were taken as constant over time."
        yield (
            f"Effects were taken up to a horizon of {settings.horizon:g}, and censoring was "
            f"assumed to be independent of the event{given}."
        )
        is_shared = len(record.data.index.arms) > 1 and settings.arm_models == "shared"
        if is_shared and record.estimator.has_outcome_model:
            yield (
                "The model takes the treatment's effect as constant over all follow-up, so events "
                "after the horizon also inform the estimate."
            )
        if _shows_cox(record):
            yield f"Cox models of observed data used {settings.ties.title()}'s method for ties."
        yield from self._stratified_sentences(settings)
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
