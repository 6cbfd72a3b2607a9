"""The arms' distributions in a result, and the report's words for an ordinal outcome."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymim.endpoints.ordinal.measures import MANN_WHITNEY, SCORE_DIFFERENCE, WIN_ODDS
from pymim.endpoints.ordinal.reading import Categories
from pymim.estimands.measures import Scale
from pymim.estimators.base import EndpointWords, Estimation
from pymim.options import Settings
from pymim.report.blocks import Block, text_table
from pymim.report.effects import interval_title
from pymim.report.record import EndpointSections, Record
from pymim.report.table_rows import TableRow, cells_of, events_text
from pymim.support.arrays import Array


@dataclass(frozen=True)
class CategoryShare:
    """An arm's share of the target that is in one category."""

    arm: str
    subgroup: str | None
    level: str
    score: float
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float


@dataclass(frozen=True)
class CategoryCount:
    """The patients of an arm of our trial, or of a published one, who were in one category."""

    arm: str
    level: str
    count: float
    is_published: bool


def logit_band(shares: Array, errors: Array, multiple: float) -> tuple[Array, Array]:
    inside = shares.clip(0, 1)
    with np.errstate(all="ignore"):
        half = np.nan_to_num(multiple * errors / (inside * (1 - inside)), posinf=0)
    return special.expit(special.logit(inside) - half), special.expit(special.logit(inside) + half)


@dataclass(frozen=True)
class OrdinalSections(EndpointSections):
    distribution: tuple[CategoryShare, ...] = ()
    category_counts: tuple[CategoryCount, ...] = ()

    @classmethod
    def of(cls, estimation: Estimation, categories: Categories, counts: Array) -> Self:
        problem, levels, scores = estimation.problem, categories.levels, categories.scores.tolist()
        arms, groups = problem.trial.arms, problem.estimand.subgroups
        bands = estimation.arms.bands(logit_band, problem.spec.conf_level, problem.trial.cluster_df)
        shares = (
            CategoryShare(
                arms[arm], groups[group], levels[at], scores[at], *bands[:, group, arm, at].tolist()
            )
            for group, arm, at in np.ndindex(bands.shape[1:])
        )
        counted = [(label, own, False) for label, own in zip(arms, counts, strict=True)]
        if problem.comparison and (published := problem.comparison.arms):
            pairs = zip(published.rows, getattr(published, "counts", ()), strict=True)
            counted += [(row.arm, own, True) for row, own in pairs]
        observed = (
            CategoryCount(label, level, count, is_published)
            for label, own, is_published in counted
            for level, count in zip(levels, own.tolist(), strict=True)
        )
        return cls(tuple(shares), tuple(observed))

    @property
    def levels(self) -> list[str]:
        return list(dict.fromkeys(row.level for row in self.distribution))

    def means_title(self, record: Record) -> str:
        return "In the target"

    def model_words(self, settings: Settings) -> str:
        cuts = " and cut points for each arm" if settings.arm_models == "baselines" else ""
        return f"a cumulative {settings.link[0]} link{cuts}"

    def model_fact(self, settings: Settings) -> str:
        return f"{len(self.levels)} ordered categories; {self.model_words(settings)}"

    def arm_tables(self, record: Record, plain: bool) -> list[Block]:
        settings, size = record.settings, len(self.levels)
        arms = list(dict.fromkeys(row.arm for row in self.distribution))
        first = [row for row in self.distribution if row.arm == arms[0]]
        shares = {
            record.subgroup_title: [row.subgroup or "" for row in first],
            f"% of the target ({interval_title(settings)})": [row.level for row in first],
            "Score": [f"{row.score:g}" for row in first],
        }
        for arm in arms:
            shares[record.arm_label(arm)] = [
                f"{100 * x.estimate:.1f} ({100 * x.conf_low:.1f} to {100 * x.conf_high:.1f})"
                for x in self.distribution
                if x.arm == arm
            ]
        counts = {"Patients analysed": self.levels}
        for start in range(0, len(self.category_counts), size):
            own = self.category_counts[start : start + size]
            label = own[0].arm
            title = f"{label}, published" if own[0].is_published else record.arm_label(label)
            counts[title] = [f"{round(row.count, 1):g}" for row in own]
        return [text_table(shares), text_table(counts)]

    def _sentences(self, record: Record) -> Iterator[str]:
        settings, levels = record.settings, self.levels
        seen = {row.level for row in self.category_counts if row.count and not row.is_published}
        if empty := [level for level in levels if level not in seen]:
            yield (
                f"No patient of the trial was observed in {' or '.join(empty)}, so there is no "
                "effect at a cut just below that, and the data give it no share."
            )
        is_shared = settings.arm_models == "shared" and record.estimator.has_outcome_model
        if is_shared and any(getattr(x.scale, "at_each_cut", False) for x in record.effects):
            yield (
                "The model gives the treatment the same conditional effect at every cut, so "
                "similar effects at the cuts are an assumption and not a finding."
            )

    def measure_notes(self, record: Record, scale: Scale) -> list[str]:
        scores = {row.level: f"{row.score:g}" for row in self.distribution}
        if scale != SCORE_DIFFERENCE or all(level == score for level, score in scores.items()):
            return []
        (first, low), *_, (last, high) = scores.items()
        return [f"Scores run from {low}, for category {first}, to {high}, for category {last}"]

    def notes(self, record: Record) -> list[str]:
        return list(self._sentences(record))

    def observed_rows(self, record: Record) -> Iterator[TableRow]:
        counts = self.category_counts

        def text(row: CategoryCount) -> str:
            own = (x for x in counts if (x.arm, x.is_published) == (row.arm, row.is_published))
            return events_text(row.count, sum(x.count for x in own))

        yield TableRow("Observed categories")
        for level in self.levels:
            cells = cells_of("category_counts", counts, text, level=level)
            yield TableRow(f"{level}, n/N (%)", cells, indent=2)

    def methods(self, record: Record) -> Iterator[str]:
        scores = dict.fromkeys(f"{row.level} ({row.score:g})" for row in self.distribution)
        yield f"The categories, lowest first and with their scores, were {', '.join(scores)}."
        if any(x.scale in (MANN_WHITNEY, WIN_ODDS) for x in record.effects):
            yield "A win is a higher category, whether or not that is the better outcome."
        yield from self._sentences(record)

    def method_words(self, record: Record) -> EndpointWords:
        return EndpointWords(
            second_stage="the arms' distributions were compared without a model",
            weighted_comparison="The arms were compared by their weighted share in each category.",
        )

    def non_response_words(self, settings: Settings) -> str:
        return (
            f"being in the worst category, {self.levels[-1 if settings.better == 'lower' else 0]}"
        )

    def shifted_words(self, settings: Settings) -> str | None:
        return "log odds of being above each cut"
