"""Conditional means in the target under each arm and draw, a cache-sized tile at a time.

A cell is one subgroup under one arm. Results by cell are (draws, groups, arms, outcomes).
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from pymim.arrays import Array
from pymim.data.missing import filled
from pymim.data.target import Target
from pymim.language.values import Column, Columns, raw, take, take_rows, with_raw
from pymim.model.families import Family
from pymim.model.regression import Regression
from pymim.problem import FirstStage
from pymim.progress import Advance, progress_bar
from pymim.randomness import Stream, generator
from pymim.sampling.imputed import Imputed

# Both are part of what a seed means, since each block of draws has its own random stream.
BLOCK = 64
CHUNK = 1024
_LONG_JOB = 200_000_000  # predictions: about a second


@dataclass(frozen=True, eq=False)
class Tile:
    chunk: int
    block: int
    rows: Array  # positions in the target
    draws: slice
    means: list[Array]  # for each outcome, (draws, rows)
    aux: list[Array]  # for each outcome, (draws, 1), or empty
    weights: Array | None  # (rows,), or (draws, rows) under the Bayesian bootstrap

    def total(self, values: Array) -> Array:
        """The weighted sum over rows."""
        weights = np.ones(len(self.rows), values.dtype) if self.weights is None else self.weights
        return values @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", values, weights)


@dataclass(frozen=True, eq=False)
class Expectations:
    """Weighted averages over the target's rows, with no outcome drawn."""

    mean: Array
    spread: Array  # the variance of the conditional means between rows
    noise: Array  # the mean conditional variance
    chunk_weights: list[Array]  # for each group, (draws, chunks)


@dataclass(frozen=True, eq=False)
class Predictor:
    first_stage: FirstStage
    target: Target
    draws: Array  # (draws, parameters)
    correlation: Array | None = None
    imputed: Imputed | None = None

    @property
    def shape(self) -> tuple[int, int, int, int]:
        trial = self.first_stage.trial
        return len(self.draws), len(self.target.groups), len(trial.arms), len(trial.outcomes)

    @property
    def cells(self) -> list[tuple[int, int]]:
        return list(itertools.product(range(self.shape[1]), range(self.shape[2])))

    @property
    def families(self) -> list[Family]:
        return [outcome.family for outcome in self.first_stage.trial.outcomes]

    @property
    def size(self) -> int:
        return len(self.draws) * len(self.target) * self.shape[2]

    def head(self, count: int) -> "Predictor":
        return replace(self, draws=self.draws[:count])

    def progress(self, description: str, extra_work: int = 0) -> AbstractContextManager[Advance]:
        return progress_bar(description, self.size, show=self.size + extra_work > _LONG_JOB)

    def covariates(self, rows: Array, draw: int) -> dict[str, Column]:
        """Target rows, as completed in one draw."""
        columns = dict(self.target.columns)
        if self.imputed:
            for name in self.imputed.values.keys() & columns.keys():
                completed = raw(columns[name]).copy()
                completed[self.imputed.rows] = self.imputed.values[name][draw]
                columns[name] = with_raw(columns[name], completed)
        return take_rows(columns, rows)

    def tiles(
        self, group: int, arm: int, dtype: type = np.float64, only_block: int | None = None
    ) -> Iterator[Tile]:
        spec, members = self.first_stage.spec, self.target.groups[group].rows
        blocks = range(-(-len(self.draws) // BLOCK)) if only_block is None else [only_block]
        columns = filled(self.target.columns) if self.imputed else self.target.columns
        fitted = list(self._fitted(arm))
        # The same streams for each arm: both see one reweighted population.
        reweighting = {
            b: generator(spec.seed, Stream.TARGET_WEIGHTS, group, b)
            for b in blocks
            if spec.target_uncertainty
        }
        for chunk, start in enumerate(range(0, len(members), CHUNK)):
            rows = members[start : start + CHUNK]
            predictors = [
                self._linear_predictor(r, whitened, columns, rows, arm, dtype)
                for r, whitened, _ in fitted
            ]
            weights = given = None if self.target.weights is None else self.target.weights[rows]
            for block in blocks:
                draws = slice(block * BLOCK, min((block + 1) * BLOCK, len(self.draws)))
                if reweighting:
                    dirichlet = reweighting[block].standard_gamma(
                        self.target.people_per_row, (BLOCK, len(rows))
                    )
                    weights = dirichlet[: draws.stop - draws.start] * (
                        1 if given is None else given
                    )
                means = [
                    r.family.mean(eta(draws))
                    for eta, (r, _, _) in zip(predictors, fitted, strict=True)
                ]
                yield Tile(
                    chunk, block, rows, draws, means, [aux[draws] for *_, aux in fitted], weights
                )

    def _fitted(self, arm: int) -> Iterator[tuple[Regression, Array, Array]]:
        """For each outcome: its regression, whitened coefficients and dispersion."""
        start = 0
        for regression in self.first_stage.regressions:
            columns, width = len(regression.basis), len(regression.parameter_names)
            if arm in regression.arms:
                whitened = (
                    self.draws[:, start : start + columns] @ np.linalg.inv(regression.basis).T
                )
                yield regression, whitened, self.draws[:, start + columns : start + width]
            start += width

    def design(
        self, regression: Regression, columns: Columns, rows: Array, arm: int
    ) -> tuple[Array, Array]:
        """The design matrix and offset of `columns`, which hold these target rows, under an arm."""
        trial = self.first_stage.trial
        treated = {**columns, trial.treatment: take(trial.arm_values, np.full(len(rows), arm))}

        def locate(row: int) -> str:
            return self.target.table.locate(rows[row])

        encoding = regression.encoding
        offset = (
            encoding.offset(treated, len(rows), locate)
            if self.target.has_offset
            else np.zeros(len(rows))
        )
        return encoding.matrix(treated, len(rows), locate), offset

    def _linear_predictor(
        self,
        regression: Regression,
        whitened: Array,
        columns: Columns,
        rows: Array,
        arm: int,
        dtype: type,
    ) -> Callable[[slice], Array]:
        design, offset = self.design(regression, take_rows(columns, rows), rows, arm)
        transposed: Array = (regression.basis.T @ design.T).astype(dtype)
        has_offset = offset.any()
        imputed = self.imputed
        incomplete = np.flatnonzero(np.isin(rows, imputed.rows)) if imputed else np.empty(0, int)

        def eta(draws: slice) -> Array:
            values: Array = whitened[draws].astype(dtype) @ transposed
            if has_offset:
                values += offset
            if imputed and len(incomplete):
                stacked = np.tile(rows[incomplete], len(values))
                completed, at = (
                    take_rows(columns, stacked),
                    np.searchsorted(imputed.rows, rows[incomplete]),
                )
                for name in imputed.values.keys() & completed.keys():
                    completed[name] = with_raw(
                        completed[name], imputed.values[name][draws][:, at].ravel()
                    )
                patch = self.design(regression, completed, stacked, arm)[0] @ regression.basis
                patch = patch.reshape(len(values), len(incomplete), -1)
                values[:, incomplete] = (
                    np.einsum("drk,dk->dr", patch, whitened[draws]) + offset[incomplete]
                )
            return values

        return eta


def expectations(
    predictor: Predictor, variances: bool = False, dtype: type = np.float64
) -> Expectations:
    """The marginal means of each draw: Bayesian G-computation, where these are posterior draws."""
    mean, square, noise = np.zeros((3, *predictor.shape))
    # Squares are taken about the trial's mean, so that a large constant costs no digits.
    centres = np.array([outcome.y.mean() for outcome in predictor.first_stage.trial.outcomes])
    chunk_weights = [
        np.zeros((len(mean), -(-len(group.rows) // CHUNK))) for group in predictor.target.groups
    ]
    with (
        predictor.progress("Averaging over the target") as advance,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        for group, arm in predictor.cells:
            for tile in predictor.tiles(group, arm, dtype):
                weight = len(tile.rows) if tile.weights is None else tile.weights.sum(axis=-1)
                chunk_weights[group][tile.draws, tile.chunk] = weight
                for outcome, (family, mu) in enumerate(
                    zip(predictor.families, tile.means, strict=True)
                ):
                    at = (tile.draws, group, arm, outcome)
                    mean[at] += tile.total(mu)
                    if variances:
                        noise[at] += tile.total(family.variance(mu, tile.aux[outcome]))
                        mu -= centres[outcome]
                        square[at] += tile.total(np.square(mu, out=mu))
                advance(tile.means[0].size)
        totals = np.stack([weights.sum(axis=1) for weights in chunk_weights], axis=1)[
            :, :, None, None
        ]
        mean /= totals
        spread = np.maximum(square / totals - (mean - centres) ** 2, 0)
    return Expectations(mean, spread, noise / totals, chunk_weights)
