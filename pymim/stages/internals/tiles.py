"""Predicts and simulates for the target one tile at a time: a block of draws by a chunk of rows.

A tile fits in the processor's cache. A cell is one subgroup under one arm.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from pymim.models.fitted import FittedModel, RegressionModel, RowPredictions
from pymim.models.kernels.logistic import LogisticRisks
from pymim.models.regression import Prediction
from pymim.problem import Problem
from pymim.support.arrays import Array
from pymim.support.progress import Advance, progress_bar
from pymim.support.randomness import Stream, generator
from pymim.support.threads import run_side_by_side, usable_cores

# Both are part of what a seed means, since each block of draws has its own random stream.
BLOCK = 64
CHUNK = 2048
_BATCH = 2**16  # simulated outcomes
_LONG_JOB = 500_000_000  # predictions: about a second
_THREADED_JOB = 50_000_000
_ones = functools.lru_cache(8)(np.ones)


@dataclass(frozen=True, eq=False)
class Tile:
    model: FittedModel
    arm: int
    chunk: int
    rows: Array  # positions in the target
    draws: slice
    predictions: RowPredictions
    weights: Array | None  # (rows,), or (draws, rows) under the Bayesian bootstrap

    @cached_property
    def means(self) -> list[Array]:
        """Each outcome's conditional means, (draws, rows)."""
        return self.predictions.means(self.draws)

    @property
    def outcomes(self) -> Iterator[Prediction]:
        """For each outcome: its family, conditional means and auxiliary parameters."""
        aux = [own[self.draws] for own in self.model.aux(self.arm)]
        return zip(self.model.families(self.arm), self.means, aux, strict=True)

    def in_one_draw(self, at: int) -> list[Prediction]:
        return [(family, mu[at], aux[at]) for family, mu, aux in self.outcomes]

    @cached_property
    def risks(self) -> LogisticRisks | None:
        """A faster way than `means` to a logistic model's sums and events."""
        is_fixed = self.weights is None or self.weights.ndim == 1
        return self.predictions.risks[self.draws] if self.predictions.risks and is_fixed else None

    @property
    def weight(self) -> Array | int:
        """The total weight of its rows."""
        return len(self.rows) if self.weights is None else self.weights.sum(axis=-1)

    def total(self, values: Array) -> Array:
        """The weighted sum over rows, for each draw."""
        weights = _ones(values.shape[1], values.dtype) if self.weights is None else self.weights
        return values @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", values, weights)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model's predictions for a problem's target."""

    model: FittedModel
    problem: Problem
    most_draws: int | None = None  # for a pilot run on the first draws
    # The totals of random weights, by subgroup, block and chunk, which are slow to draw again.
    _totals: dict[tuple[int, int, int], Array] = field(default_factory=dict, init=False)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of draws, subgroups and arms."""
        draws = self.most_draws or len(self.model)
        return draws, len(self.problem.target.groups), len(self.problem.trial.arms)

    @property
    def blocks(self) -> range:
        return range(-(-self.shape[0] // BLOCK))

    @property
    def is_binary(self) -> bool:
        return [outcome.family.is_binary for outcome in self.problem.trial.outcomes] == [True]

    @property
    def is_categorical(self) -> bool:
        return [outcome.family.is_categorical for outcome in self.problem.trial.outcomes] == [True]

    def progress(self, description: str, extra_work: int = 0) -> AbstractContextManager[Advance]:
        size = self.shape[0] * len(self.problem.target) * self.shape[2]
        return progress_bar(description, size, show=size + extra_work > _LONG_JOB)

    def for_each_cell(self, work: Callable[[int, int], Iterator[int]], advance: Advance) -> None:
        """Run `work(subgroup, arm)`, with a thread for each cell if the job is large. Cells share
        no sum and no random stream, so the result does not depend on the number of threads."""
        is_large = self.shape[0] * len(self.problem.target) * self.shape[2] > _THREADED_JOB
        jobs = [work(group, arm) for group, arm in np.ndindex(self.shape[1:])]
        run_side_by_side(jobs, advance, usable_cores() if is_large else 1)

    def _weights(self, group: int, blocks: range) -> Iterator[tuple[int, Array, slice, Any]]:
        """Each tile's chunk, rows, draws and weights."""
        spec, target = self.problem.spec, self.problem.target
        members = target.groups[group].rows
        # Every arm has the same streams, so that all see one reweighted population.
        stream = functools.cache(partial(generator, spec.seed, Stream.TARGET_WEIGHTS, group))
        for chunk, start in enumerate(range(0, len(members), CHUNK)):
            rows = members[start : start + CHUNK]
            given = None if target.weights is None else target.weights[rows]
            for block in blocks:
                draws = slice(block * BLOCK, min((block + 1) * BLOCK, self.shape[0]))
                weights = given
                if spec.target_uncertainty:
                    random = stream(block).standard_gamma(target.people_per_row, (BLOCK, len(rows)))
                    weights = random[: draws.stop - draws.start] * (1 if given is None else given)
                    self._totals[group, block, chunk] = weights.sum(axis=1)
                yield chunk, rows, draws, weights

    def tiles(
        self, group: int, arm: int, dtype: type = np.float64, blocks: range | None = None
    ) -> Iterator[Tile]:
        blocks = blocks or self.blocks
        for chunk, rows, draws, weights in self._weights(group, blocks):
            if draws.start == blocks.start * BLOCK:
                predictions = self.model.predict(self.problem.target, rows, arm, dtype)
            yield Tile(self.model, arm, chunk, rows, draws, predictions, weights)

    def explained_variances(self, values: Array) -> Array:
        """The part of each effect's variance, in a synthesis with one row in each arm, that the
        covariates explain. It is from the target's first chunk, at the posterior mean."""
        model, problem = cast(RegressionModel, self.model), self.problem
        typical = replace(self, model=replace(model, draws=model.draws.mean(axis=0, keepdims=True)))
        slopes = problem.estimand.jacobian(values).reshape(-1, *values.shape[1:])
        explained = np.zeros(len(slopes))
        for group, arm in np.ndindex(values.shape[1:3]):
            tile = next(typical.tiles(group, arm))
            rows = problem.trial.endpoint.arm_values(tile.in_one_draw(0))
            explained += (slopes[:, group, arm] @ rows).var(axis=1)
        return explained

    def chunk_counts(self, tile: Tile, group: int, size: int, rng: np.random.Generator) -> Array:
        """(draws, chunks): how many of `size` sampled rows come from each chunk of the target."""
        rows, block = len(self.problem.target.groups[group].rows), tile.draws.start // BLOCK
        keys = [(group, block, chunk) for chunk in range(-(-rows // CHUNK))]
        if all(key in self._totals for key in keys):
            shares = np.column_stack([self._totals[key] for key in keys])
        else:
            shares = np.empty((tile.draws.stop - tile.draws.start, len(keys)))
            for chunk, own, _, weights in self._weights(group, range(block, block + 1)):
                shares[:, chunk] = len(own) if weights is None else weights.sum(axis=-1)
        return rng.multinomial(size, shares / shares.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Batch:
    """Simulated outcomes for some syntheses."""

    tile: Tile
    draws: slice
    y: list[Array]  # for each outcome, (syntheses, rows)
    picks: Array | None = None  # which of the tile's rows were sampled; None for each row once
    counts: Array | None = None  # how many were sampled; the rest of `y` is padding
    totals: tuple[Array, Array] | None = None  # events and expected events, if already counted


def simulate_every_row(tile: Tile, rng: np.random.Generator) -> Batch:
    if tile.risks:
        y, events, expected = tile.risks.draw(rng)
        return Batch(tile, tile.draws, [y], totals=(events, expected))
    return Batch(tile, tile.draws, tile.model.simulate(rng, tile.arm, tile.draws, tile.means))


def simulate_sampled_rows(tile: Tile, rng: np.random.Generator, counts: Array) -> Iterator[Batch]:
    """Sample `counts` of the tile's rows for each draw, with replacement, and their outcomes."""
    step = max(1, _BATCH // max(int(counts.max()), 1))
    for start in range(0, len(counts), step):
        part = slice(start, min(start + step, len(counts)))
        draws = slice(tile.draws.start + part.start, tile.draws.start + part.stop)
        weights = (
            tile.weights if tile.weights is None or tile.weights.ndim == 1 else tile.weights[part]
        )
        picks = _sample_rows(rng, weights, len(tile.rows), (len(counts[part]), counts[part].max()))
        positions = picks + np.arange(len(picks))[:, None] * len(tile.rows)
        means = [mu[part].ravel()[positions] for mu in tile.means]
        yield Batch(
            tile, draws, tile.model.simulate(rng, tile.arm, draws, means), picks, counts[part]
        )


def _sample_rows(
    rng: np.random.Generator, weights: Array | None, size: int, shape: tuple[int, int]
) -> Array:
    """(draws, picks) of positions under `size`, by weights (size,) or (draws, size)."""
    if weights is None:
        return rng.integers(size, size=shape)
    edges = np.broadcast_to(np.cumsum(weights, axis=-1), (shape[0], size))
    return np.array(
        [edge[:-1].searchsorted(rng.random(shape[1]) * edge[-1], "right") for edge in edges]
    )


def rows_given_counts(
    predictor: Predictor, cell: tuple[int, int], draw: int, counts: Array, size: int
) -> tuple[Array, list[Array]]:
    """Sample target rows and their categories, given the number in each category (Bayes' rule)."""
    block, at = divmod(draw, BLOCK)
    parts, weights = [], []
    for tile in predictor.tiles(*cell, blocks=range(block, block + 1)):
        given = np.broadcast_to(1.0 if tile.weights is None else tile.weights, tile.means[0].shape)
        parts.append(predictor.problem.trial.endpoint.arm_values(tile.in_one_draw(at)))
        weights.append(given[at].copy())
    chances, weight, categories = np.hstack(parts), np.concatenate(weights), np.arange(len(counts))
    if predictor.is_binary:  # which has a value only for the event
        chances, counts = np.vstack([chances, 1 - chances]), np.append(counts, size - counts)
        categories = np.array([True, False])
    rng = generator(predictor.problem.spec.seed, Stream.SYNTHESIS, 2, *cell, draw)
    picks = [
        _sample_rows(rng, weight * chance, len(weight), (1, count))[0]
        for chance, count in zip(chances, counts, strict=True)
    ]
    order, members = rng.permutation(size), predictor.problem.target.groups[cell[0]].rows
    return members[np.concatenate(picks)][order], [np.repeat(categories, counts)[order]]


def whole_block(batches: Iterable[Batch]) -> list[tuple[Array, list[Array]]]:
    """Join one block's batches. Gives each synthesis's target rows, and their outcomes."""
    pieces: dict[int, list[list[Array]]] = {}
    for batch in batches:
        for at, m in enumerate(range(batch.draws.start, batch.draws.stop)):
            used, rows = slice(None if batch.counts is None else batch.counts[at]), batch.tile.rows
            rows = rows if batch.picks is None else rows[batch.picks[at, used]]
            pieces.setdefault(m, []).append([rows, *(y[at, used] for y in batch.y)])
    joined = (map(np.concatenate, zip(*parts, strict=True)) for parts in pieces.values())
    return [(rows, outcomes) for rows, *outcomes in joined]
