"""Stage two: simulate the target's outcomes under each treatment, once for each posterior draw.

Synthesis m holds a copy of the target for each treatment t* (the paper's Table 1). Its outcomes y*
are drawn from the outcome model p(y* | x*, t*, beta) at the m-th draw of beta, so together the M
syntheses are draws from the posterior predictive distribution.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd

from pymim import limits
from pymim.errors import InputError, opt
from pymim.models.fitted import FittedModel
from pymim.problem import Problem
from pymim.reading.expressions.values import take, take_rows
from pymim.reading.table import as_series
from pymim.stages.internals import tiles
from pymim.stages.internals.design import SynthesisDesign, choose_design
from pymim.support.arrays import Array
from pymim.support.display import Card, Displayed
from pymim.support.randomness import Stream, generator
from pymim.support.threads import one_blas_thread


def synthesize(model: FittedModel, problem: Problem) -> "Syntheses":
    """Define the M synthetic data sets. They are simulated from the seed whenever they are read."""
    predictor = tiles.Predictor(model, problem)
    return Syntheses(predictor, choose_design(predictor))


@dataclass(frozen=True, eq=False, repr=False)
class Syntheses(Displayed, Sequence[pd.DataFrame]):
    """A sequence of M data frames: the target's covariates, the treatment and the outcomes.

    A binary outcome is 1 for the event, and an ordinal one is an ordered categorical. A time to an
    event is censored at the horizon, and has a second column that is 1 for an event, or that names
    its cause. Active arms come first and the reference last.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", M=500, seed=1)
    >>> pymim.synthesize(model, target, synthesis="fixed")[0].shape
    (4000, 3)
    """

    predictor: tiles.Predictor
    chosen_design: SynthesisDesign
    _last_block: dict[int, Any] = field(default_factory=dict)  # so that iterating is quick

    def outcomes(self, group: int, arm: int, blocks: range | None = None) -> Iterator[tiles.Batch]:
        """Simulate y* for one subgroup under one treatment, a batch at a time."""
        predictor, size = self.predictor, self.chosen_design.size
        seed, blocks, counts = self.problem.spec.seed, blocks or predictor.blocks, {}
        streams = {block: generator(seed, Stream.SYNTHESIS, group, arm, block) for block in blocks}
        for tile in predictor.tiles(group, arm, self.dtype, blocks):
            block = tile.draws.start // tiles.BLOCK
            rng = streams[block]
            if size is None:  # the paper's design
                yield tiles.simulate_every_row(tile, rng)
                continue
            if tile.chunk == 0:
                counts[block] = predictor.chunk_counts(tile, group, size, rng)
            yield from tiles.simulate_sampled_rows(tile, rng, counts[block][:, tile.chunk])

    @cached_property
    def event_counts(self) -> Array | None:
        """A shortcut for resampled categories: an arm's counts are one binomial or multinomial
        draw."""
        size, arms = self.chosen_design.size, self.chosen_design.arms
        if not (self.predictor.is_categorical and size and arms):
            return None
        rng = generator(self.problem.spec.seed, Stream.SYNTHESIS, 1)
        chances = arms.values.clip(0, 1)
        if self.predictor.is_binary:
            return rng.binomial(size, chances)
        return rng.multinomial(size, chances / chances.sum(axis=-1, keepdims=True))

    @property
    def problem(self) -> Problem:
        return self.predictor.problem

    @property
    def dtype(self) -> type:
        """Single precision halves the time, and shifts a risk by under 1e-6."""
        return (
            np.float32
            if self.predictor.is_binary and self.chosen_design.size is None
            else np.float64
        )

    @property
    def design(self) -> str:
        return self.chosen_design.name

    @property
    def sizes(self) -> Array:
        """The rows in each arm, for each subgroup."""
        return np.array(
            [self.chosen_design.size or len(x.rows) for x in self.problem.target.groups]
        )

    def dataset(self, m: int) -> pd.DataFrame:
        """Synthesis number `m`, counted from zero."""
        trial, target, by = self.problem.trial, self.problem.target, self.problem.spec.by
        if (self.chosen_design.size or 0) > limits.SYNTHESIS_ROWS:
            raise InputError(
                f"Each synthesis has {self.chosen_design.size} rows in each arm, too many to write "
                f"out. Set a smaller {opt.synthesis_size}."
            )
        m, arms = range(len(self))[m], [*range(1, len(trial.arms)), 0]
        cells = [(group, arm) for arm in arms for group in range(len(target.groups))]
        with one_blas_thread():
            rows, outcomes = zip(*(self.cell(cell, m) for cell in cells), strict=True)
        group_of, arm_of = np.repeat(cells, list(map(len, rows)), axis=0).T
        covariates = take_rows(self.predictor.model.covariates(target, m), np.concatenate(rows))
        columns = {name: as_series(column) for name, column in covariates.items()}
        if by is not None and by not in columns:
            columns[by] = pd.Series(np.array([group.label for group in target.groups])[group_of])
        columns[trial.treatment] = as_series(take(trial.arm_values, arm_of))
        y = [np.concatenate(parts) for parts in zip(*outcomes, strict=True)]
        return pd.DataFrame(columns | trial.endpoint.synthetic_columns(y, set(columns)))

    def cell(self, cell: tuple[int, int], m: int) -> tuple[Array, list[Array]]:
        """Positions in the target, and each outcome there."""
        if self.event_counts is not None:
            counts, size = self.event_counts[m][cell], self.sizes[0]
            return tiles.rows_given_counts(self.predictor, cell, m, counts, size)
        block, at = divmod(m, tiles.BLOCK)
        if block not in self._last_block:
            self._last_block.clear()
        known = self._last_block.setdefault(block, {})
        if cell not in known:
            known[cell] = tiles.whole_block(self.outcomes(*cell, range(block, block + 1)))
        return known[cell][at]

    def __len__(self) -> int:
        return self.predictor.shape[0]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.dataset, range(len(self)))

    @overload
    def __getitem__(self, m: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, m: slice) -> list[pd.DataFrame]: ...
    def __getitem__(self, m: int | slice) -> Any:
        chosen = range(len(self))[m]
        return self.dataset(chosen) if isinstance(chosen, int) else list(map(self.dataset, chosen))

    def _card(self) -> Card:
        return Card(f"{len(self)} {self.design} syntheses of {self.sizes.sum()} rows in each arm")
