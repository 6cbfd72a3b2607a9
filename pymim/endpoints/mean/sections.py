"""The rates and observed means in a result, and the report's words for them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymim.estimands.arms import ArmMean
from pymim.estimands.measures import Scale
from pymim.estimators.base import EndpointWords
from pymim.populations.trial import Trial
from pymim.reading.expressions.syntax import calls
from pymim.report.blocks import Block, rounded
from pymim.report.effects import ci_title, means_table
from pymim.report.record import EndpointSections, Record
from pymim.report.table_rows import TableRow, arm_row, cells_of, estimate_text, events_text


@dataclass(frozen=True)
class ObservedMean:
    """An arm's outcomes in the rows that were fitted, without adjustment."""

    arm: str
    outcome: str
    n: int
    mean: float
    sd: float | None
    rate: float | None  # per unit of exposure, if the offset is one


def observed_means(trial: Trial) -> Iterator[ObservedMean]:
    for outcome in trial.outcomes:
        has_rate = trial.endpoint.has_exposure and outcome.family.offset_is_exposure
        for label, rows in zip(trial.arms, trial.members, strict=True):
            y = outcome.y[rows]
            sd = float(y.std(ddof=1)) if len(y) > 1 else None
            rate = float(y.sum() / np.exp(trial.offset[rows]).sum()) if has_rate else None
            yield ObservedMean(label, outcome.name, len(y), float(y.mean()), sd, rate)


def offset_sentence(at_own_offset: bool) -> str:
    if at_own_offset:
        return "Means are at each row's own offset."
    return "Means are per unit exposure."


def _mean_text(row: Any, error: float) -> str:
    """To the second digit of `error`. A published arm's SD is not kept."""
    if getattr(row, "exposure", None):
        return ""
    sd = getattr(row, "sd", None)
    text = rounded(row.mean, 10 * error) + ("" if sd is None else f" ({rounded(sd, 10 * error)})")
    return text.replace("-", "−")


def _rate_text(row: Any) -> str:
    rate = row.mean if getattr(row, "exposure", None) else getattr(row, "rate", None)
    return rounded(rate, rate)


def _count_text(row: Any) -> str:
    return f"{row.mean * row.exposure:.0f}" if row.exposure else ""


def _share_text(row: Any) -> str:
    return events_text(row.mean * row.n, row.n) if row.n else ""


@dataclass(frozen=True)
class MeanSections(EndpointSections):
    rates: tuple[ArmMean, ...] = ()  # the means per unit of exposure, where there is an offset
    observed: tuple[ObservedMean, ...] = ()

    def means_title(self, record: Record) -> str:
        # Without the target's exposures, the means are the rates.
        return "Rate per unit exposure" if self.rates == record.means else "Marginal mean"

    def mean_words(
        self, record: Record, measure: str | None, time: float | None, is_proportion: bool
    ) -> str:
        if self.rates == record.means:
            return "rate per unit exposure"
        return super().mean_words(record, measure, time, is_proportion)

    def measure_notes(self, record: Record, scale: Scale) -> list[str]:
        if not self.rates or scale.is_ratio:
            return []
        return [
            "Per unit exposure" if self.rates == record.means else "At each patient's own exposure"
        ]

    def arm_tables(self, record: Record, plain: bool) -> list[Block]:
        if not self.rates or self.rates == record.means:
            return []
        return [means_table(record, self.rates, "Rate per unit exposure", plain)]

    def observed_rows(self, record: Record) -> Iterator[TableRow]:
        published = record.comparator.arms if record.comparator else ()
        binary = {x.outcome for x in record.effects if x.scale and x.scale.of_proportions}
        if not (self.observed and binary):
            theirs = cells_of("comparator.arms", published, _count_text)
            yield from (replace(x, cells=x.cells | theirs) for x in super().observed_rows(record))
        for outcome in dict.fromkeys(row.outcome for row in self.observed):
            error = max(x.std_error for x in record.means if x.outcome == outcome)
            texts: dict[str, Callable[[Any], str]] = {
                "Observed mean (SD)": partial(_mean_text, error=error),
                "Observed rate per unit exposure": _rate_text,
            }
            if outcome in binary:
                texts = {"Observed events, n/N (%)": _share_text}
            for label, text in texts.items():
                cells = cells_of("observed", self.observed, text, outcome=outcome)
                cells |= cells_of("comparator.arms", published, text)
                yield from arm_row(record.with_outcome(label, outcome), cells)

    def adjusted_rows(self, record: Record, subgroup: str | None) -> Iterator[TableRow]:
        label = f"Adjusted rate per unit exposure ({ci_title(record.settings)})"
        text = partial(estimate_text, is_percent=False)
        for outcome in dict.fromkeys(x.outcome for x in self.rates if self.rates != record.means):
            cells = cells_of("rates", self.rates, text, outcome=outcome, subgroup=subgroup)
            yield from arm_row(record.with_outcome(label, outcome), cells)

    def methods(self, record: Record) -> list[str]:
        has_offset = calls(record.settings.formula, "offset")
        return [offset_sentence(self.rates != record.means)] if has_offset else []

    def method_words(self, record: Record) -> EndpointWords:
        qr = " with QR = TRUE" if record.settings.prior_scaling == "qr" else ""
        return EndpointWords(f"rstanarm's default priors{qr}", "HC2 sandwich")
