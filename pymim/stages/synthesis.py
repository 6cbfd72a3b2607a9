"""Stage two: M synthetic data sets (the paper's Table 1).

They are never all in memory. Their sufficient statistics are kept, and a data set is drawn again
from its seed when someone asks for it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
import pandas as pd

from pymim import limits
from pymim.errors import InputError
from pymim.models.kernels.sums import count_events
from pymim.populations.trial import Trial
from pymim.reading.expressions.syntax import Name
from pymim.reading.expressions.values import take
from pymim.reading.table import as_series
from pymim.stages.analysis import Analyses, saturated_analyses
from pymim.stages.contrasts import Contrasts, CurveContrasts, contrasts_of
from pymim.stages.drawing import Batch, batches, event_counts, rows_given_events
from pymim.stages.planning import Plan, counts_suffice
from pymim.stages.prediction import BLOCK, Predictor
from pymim.stages.timed_analysis import timed_analyses
from pymim.support.arrays import Array
from pymim.support.display import Card, Displayed
from pymim.support.threads import one_blas_thread

_CellRows = tuple[Array, list[Array]]  # positions in the target, and each outcome there


@dataclass(frozen=True, eq=False, repr=False)
class Syntheses(Displayed, Sequence[pd.DataFrame]):
    """A sequence of M data frames: the target's covariates, the treatment and the outcomes.

    A binary outcome is 1 for the event. A time to an event is censored at the horizon, and has a
    second column that is 1 for an event. Active arms come first and the reference last.
    """

    predictor: Predictor
    plan: Plan
    sizes: Array  # rows an arm, for each subgroup
    means: Array  # (M, groups, arms, outcomes)
    covariances: Array  # between the outcomes of a row, (M, groups, arms, outcomes, outcomes)
    expected_means: Array  # what `means` would be without synthesis noise; or survival curves
    timed: Analyses | None = None  # Cox's model needs every row, so it is fitted as they are drawn
    _replayed: dict[tuple[int, int, int], list[_CellRows]] = field(default_factory=dict)

    @property
    def design(self) -> str:
        return self.plan.design

    def _card(self) -> Card:
        return Card(f"{len(self)} {self.design} syntheses of {self.sizes.sum()} rows an arm")

    def __len__(self) -> int:
        return len(self.means)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.dataset, range(len(self)))

    @overload
    def __getitem__(self, m: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, m: slice) -> list[pd.DataFrame]: ...
    def __getitem__(self, m: int | slice) -> Any:
        chosen = range(len(self))[m]
        return self.dataset(chosen) if isinstance(chosen, int) else list(map(self.dataset, chosen))

    def analysed(self, contrasts: Contrasts) -> Analyses:
        """By the built-in second stage."""
        if not isinstance(contrasts, CurveContrasts):
            return saturated_analyses(
                contrasts, self.design, self.sizes, self.means, self.covariances
            )
        if self.timed and self.timed.labels == contrasts.labels:
            return self.timed
        return timed_analyses(self.predictor, self.plan, contrasts)[1]

    def dataset(self, m: int) -> pd.DataFrame:
        """Synthesis number `m`, counted from zero."""
        predictor, m = self.predictor, range(len(self))[m]
        trial, by = predictor.first_stage.trial, predictor.first_stage.spec.by
        if (self.plan.size or 0) > limits.SYNTHESIS_ROWS:
            raise InputError(
                f"Each synthesis has {self.plan.size} rows an arm, too many to write out. Set a "
                f"smaller --synthesis-size."
            )
        arms = [*range(1, len(trial.arms)), 0]
        cells = [(group, arm) for arm in arms for group in range(len(self.sizes))]
        with one_blas_thread():
            parts = [self._cell(group, arm, m) for group, arm in cells]
        lengths = [len(rows) for rows, _ in parts]
        group_of, arm_of = np.repeat(np.array(cells), lengths, axis=0).T
        covariates = predictor.covariates(np.concatenate([rows for rows, _ in parts]), m)
        columns = {name: as_series(column) for name, column in covariates.items()}
        if by is not None and by not in columns:
            columns[by] = pd.Series(np.array([g.label for g in predictor.target.groups])[group_of])
        columns[trial.treatment] = as_series(take(trial.arm_values, arm_of))
        for at, outcome in enumerate(trial.outcomes):
            y = np.concatenate([outcomes[at] for _, outcomes in parts])
            if outcome.grid:
                time, event = _timed_names(trial, set(columns))
                columns[time] = pd.Series(np.minimum(y, outcome.grid.horizon))
                columns[event] = pd.Series((y < outcome.grid.horizon).astype(int))
                continue
            columns[outcome.name] = pd.Series(y.astype(int) if y.dtype == bool else y)
        return pd.DataFrame(columns)

    def _cell(self, group: int, arm: int, m: int) -> _CellRows:
        size = self.plan.size
        if size and counts_suffice(self.predictor):
            events = round(self.means[m, group, arm, 0] * size)
            rows, y = rows_given_events(self.predictor, group, arm, m, events, size)
            return rows, [y]
        block, at = divmod(m, BLOCK)
        if (block, group, arm) not in self._replayed:
            for key in [key for key in self._replayed if key[0] != block]:
                del self._replayed[key]
            self._replayed[block, group, arm] = _replay(
                self.predictor, self.plan, group, arm, block
            )
        return self._replayed[block, group, arm][at]


def _timed_names(trial: Trial, taken: set[str]) -> list[str]:
    """The trial's own, where Surv() was given plain columns."""
    given = [*(trial.formula.surv or ()), None]
    pairs = zip(given, ("time", "event"), strict=False)
    names = [node.name if isinstance(node, Name) else plain for node, plain in pairs]
    return [f".{name}" if name in taken else name for name in names]


def _replay(predictor: Predictor, plan: Plan, group: int, arm: int, block: int) -> list[_CellRows]:
    pieces: dict[int, list[list[Array]]] = {}
    for batch in batches(predictor, plan, group, arm, block):
        for at, m in enumerate(range(batch.draws.start, batch.draws.stop)):
            used = slice(None if batch.counts is None else batch.counts[at])
            rows = (
                batch.tile.rows if batch.picks is None else batch.tile.rows[batch.picks[at, used]]
            )
            pieces.setdefault(m, []).append([rows, *(y[at, used] for y in batch.y)])
    joined = (
        [np.concatenate(part) for part in zip(*parts, strict=True)] for parts in pieces.values()
    )
    return [(rows, outcomes) for rows, *outcomes in joined]


def _moments(batch: Batch, centres: Array) -> tuple[Array, Array]:
    """Sums (draws, outcomes) and sums of products, about the centres."""
    values = np.empty((len(batch.y[0]), len(centres), batch.y[0].shape[1]))
    for at, y in enumerate(batch.y):
        np.subtract(y, centres[at], out=values[:, at])
    if batch.counts is not None and batch.counts.min() < values.shape[2]:
        padding = np.arange(values.shape[2]) >= batch.counts[:, None]
        values = np.where(padding[:, None], 0.0, values)
    return values @ np.ones(values.shape[2]), values @ values.transpose(0, 2, 1)


def draw_syntheses(predictor: Predictor, plan: Plan) -> Syntheses:
    shape, binary = predictor.shape, counts_suffice(predictor)
    sizes = np.array([plan.size or len(group.rows) for group in predictor.target.groups])
    if sizes.min() < 2:
        raise InputError(
            "Fixed synthesis needs two target rows or more. Use --synthesis resampled."
        )
    contrasts = contrasts_of(predictor.first_stage.trial, predictor.target)
    if isinstance(contrasts, CurveContrasts):
        assert plan.expected
        means, analyses = timed_analyses(predictor, plan, contrasts)
        return Syntheses(predictor, plan, sizes, means, np.empty(0), plan.expected.mean, analyses)
    per_cell = sizes[:, None, None]
    centres = np.array([outcome.y.mean() for outcome in predictor.first_stage.trial.outcomes])
    sums, expected, products = np.zeros(shape), np.zeros(shape), np.zeros((*shape, shape[3]))
    if binary and plan.size and plan.expected:
        sums = event_counts(predictor, plan.size, plan.expected.mean)
    else:
        rows_drawn = 4 * (plan.size or 0) * shape[0] * len(predictor.cells)
        with predictor.progress("Synthesizing", rows_drawn) as advance:

            def synthesize(group: int, arm: int) -> Iterator[int]:
                for batch in batches(predictor, plan, group, arm):
                    at = (batch.draws, group, arm)
                    if batch.events is not None:
                        sums[(*at, 0)] += batch.events
                    elif binary:
                        sums[at] += count_events(batch.y[0])
                    else:
                        first, second = _moments(batch, centres)
                        sums[at] += first
                        products[at] += second
                    for outcome, total in enumerate(batch.expected or ()):
                        expected[(*at, outcome)] += total
                    yield len(batch.y[0]) * len(batch.tile.rows)

            predictor.for_each_cell(synthesize, advance)
    means = sums / per_cell
    if binary:
        covariances = (means * (1 - means))[..., None]
    else:
        covariances = products / per_cell[..., None] - means[..., None] * means[..., None, :]
        # Whole counts stay whole, so that an arm with no events has a mean of exactly zero.
        whole = np.array([family.is_discrete for family in predictor.families])
        totals = sums + centres * per_cell
        means = np.where(whole, np.round(totals), totals) / per_cell
    marginal = plan.expected.mean if plan.size and plan.expected else expected / per_cell
    return Syntheses(predictor, plan, sizes, means, covariances, marginal)
