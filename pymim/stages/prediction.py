"""Conditional means in the target under each arm and draw, a cache-sized tile at a time.

A cell is one subgroup under one arm. Results by cell are (draws, groups, arms, outcomes).
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymim.models.kernels.logistic import FoldedDesign, LogisticRisks, folded_design
from pymim.models.regression import Regression
from pymim.models.sampling.imputed import Imputed
from pymim.outcomes.kind import OutcomeKind
from pymim.populations.missing import filled
from pymim.populations.target import Target
from pymim.problem import FirstStage
from pymim.reading.expressions.values import Column, Columns, raw, take, take_rows, with_raw
from pymim.stages.row_arithmetic import linear_predictors, paired_linear_predictors, weighted_total
from pymim.support.arrays import Array
from pymim.support.progress import Advance, progress_bar
from pymim.support.randomness import Stream, generator
from pymim.support.threads import run_side_by_side, usable_cores

# Both are part of what a seed means, since each block of draws has its own random stream.
BLOCK = 64
CHUNK = 2048
_LONG_JOB = 500_000_000  # predictions: about a second
_THREADED_JOB = 50_000_000


@dataclass(frozen=True, eq=False)
class Tile:
    chunk: int
    block: int
    rows: Array  # positions in the target
    draws: slice
    families: list[OutcomeKind]  # as they were fitted
    predict: Callable[[slice], list[Array]]
    aux: list[Array]  # for each outcome, (draws, its own parameters)
    weights: Array | None  # (rows,), or (draws, rows) under the Bayesian bootstrap
    risks: LogisticRisks | None  # a faster way than `means` to their sums, and to events

    @functools.cached_property
    def means(self) -> list[Array]:
        """For each outcome, (draws, rows)."""
        return self.predict(self.draws)

    @property
    def weight(self) -> Array | int:
        """Of all its rows."""
        return len(self.rows) if self.weights is None else self.weights.sum(axis=-1)

    def total(self, values: Array) -> Array:
        """The weighted sum over rows."""
        return weighted_total(values, self.weights)


@dataclass(frozen=True, eq=False)
class RowsDesign:
    """Of some target rows under one arm."""

    whitened: Array  # (columns, rows)
    offset: Array

    @functools.cached_property
    def folded(self) -> FoldedDesign | None:
        return folded_design(self.whitened, self.offset)


@dataclass(frozen=True, eq=False)
class Predictor:
    first_stage: FirstStage
    target: Target
    draws: Array  # (draws, parameters)
    correlation: Array | None = None
    imputed: Imputed | None = None
    # A small target's designs by cell, which the plan and the syntheses share.
    _designs: dict[tuple[int, int], list[RowsDesign]] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        trial = self.first_stage.trial
        return len(self.draws), len(self.target.groups), len(trial.arms), len(trial.outcomes)

    @property
    def cells(self) -> list[tuple[int, int]]:
        return list(itertools.product(range(self.shape[1]), range(self.shape[2])))

    @property
    def blocks(self) -> range:
        return range(-(-len(self.draws) // BLOCK))

    @property
    def families(self) -> list[OutcomeKind]:
        return [outcome.family for outcome in self.first_stage.trial.outcomes]

    @property
    def size(self) -> int:
        return len(self.draws) * len(self.target) * self.shape[2]

    def with_settings(self, **changes: Any) -> "Predictor":
        return replace(self, first_stage=self.first_stage.with_settings(**changes))

    def head(self, count: int) -> "Predictor":
        first = replace(self, draws=self.draws[:count])
        object.__setattr__(first, "_designs", self._designs)
        return first

    def progress(self, description: str, extra_work: int = 0) -> AbstractContextManager[Advance]:
        return progress_bar(description, self.size, show=self.size + extra_work > _LONG_JOB)

    def for_each_cell(self, work: Callable[[int, int], Iterator[int]], advance: Advance) -> None:
        """A large job has a thread for each cell. Cells share no sum and no random stream, so the
        digits are the same with any number of threads."""
        jobs = [work(group, arm) for group, arm in self.cells]
        run_side_by_side(jobs, advance, usable_cores() if self.size > _THREADED_JOB else 1)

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
        self, group: int, arm: int, dtype: type = np.float64, blocks: range | None = None
    ) -> Iterator[Tile]:
        members = self.target.groups[group].rows
        blocks = blocks or self.blocks
        columns = filled(self.target.columns) if self.imputed else self.target.columns
        fitted, weights_of = list(self.fitted(arm)), self._weigher(group)
        families = [regression.family.in_arm(arm) for regression, *_ in fitted]
        for chunk, start in enumerate(range(0, len(members), CHUNK)):
            rows = members[start : start + CHUNK]
            designs = self._designs.get((group, arm)) or [
                RowsDesign(r.basis.T @ design.T, offset)
                for r, *_ in fitted
                for design, offset in [self.design(r, take_rows(columns, rows), rows, arm)]
            ]
            if len(self.target) <= CHUNK:
                self._designs[group, arm] = designs
            predictors = [
                self._linear_predictor(regression, whitened, design, columns, rows, arm, dtype)
                for (regression, whitened, _), design in zip(fitted, designs, strict=True)
            ]
            predict, risks = functools.partial(self._means, predictors), None
            if self._is_plainly_logistic and (folded := designs[0].folded):
                risks = folded.risks(fitted[0][1], dtype)
            for block in blocks:
                draws = slice(block * BLOCK, min((block + 1) * BLOCK, len(self.draws)))
                aux = [own[draws] for *_, own in fitted]
                weights = weights_of(rows, block, draws.stop - draws.start)
                yield Tile(
                    chunk,
                    block,
                    rows,
                    draws,
                    families,
                    predict,
                    aux,
                    weights,
                    risks and risks[draws],
                )

    @property
    def _is_plainly_logistic(self) -> bool:
        is_steady = not (self.imputed or self.first_stage.spec.target_uncertainty)
        return is_steady and [family.is_logistic for family in self.families] == [True]

    def _means(self, predictors: list[Callable[[slice], Array]], draws: slice) -> list[Array]:
        pairs = zip(self.families, predictors, strict=True)
        return [family.mean(eta(draws)) for family, eta in pairs]

    def _weigher(self, group: int) -> Callable[[Array, int, int], Array | None]:
        """Gives the weights of some rows, in a block with so many draws."""
        spec, given = self.first_stage.spec, self.target.weights
        # The same streams for each arm: both see one reweighted population.
        stream = functools.cache(
            functools.partial(generator, spec.seed, Stream.TARGET_WEIGHTS, group)
        )

        def weights_of(rows: Array, block: int, count: int) -> Array | None:
            if not spec.target_uncertainty:
                return None if given is None else given[rows]
            random = stream(block).standard_gamma(self.target.people_per_row, (BLOCK, len(rows)))
            return random[:count] if given is None else random[:count] * given[rows]

        return weights_of

    def fitted(self, arm: int) -> Iterator[tuple[Regression, Array, Array]]:
        """For each outcome: its regression, whitened coefficients and own parameters."""
        blocks = self.first_stage.by_regression(self.draws)
        for regression, parameters in zip(self.first_stage.regressions, blocks, strict=True):
            if arm in regression.arms:
                coefficients, aux = regression.split(parameters)
                yield regression, coefficients @ regression.whitening.T, aux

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
        design: RowsDesign,
        columns: Columns,
        rows: Array,
        arm: int,
        dtype: type,
    ) -> Callable[[slice], Array]:
        transposed: Array = design.whitened.astype(dtype, copy=False)
        offset = design.offset
        added = offset if offset.any() else None
        gaps = (
            np.flatnonzero(np.isin(rows, self.imputed.rows)) if self.imputed else np.empty(0, int)
        )

        def eta(draws: slice) -> Array:
            values = linear_predictors(whitened[draws], transposed, added)
            if len(gaps):
                designs = self._imputed_designs(regression, columns, rows[gaps], arm, draws)
                values[:, gaps] = paired_linear_predictors(whitened[draws], designs, offset[gaps])
            return values

        return eta

    def _imputed_designs(
        self, regression: Regression, columns: Columns, rows: Array, arm: int, draws: slice
    ) -> Array:
        """(draws, rows, whitened columns): incomplete rows as each draw completes them."""
        assert self.imputed
        count, at = draws.stop - draws.start, np.searchsorted(self.imputed.rows, rows)
        stacked = np.tile(rows, count)
        completed = take_rows(columns, stacked)
        for name in self.imputed.values.keys() & completed.keys():
            values = self.imputed.values[name][draws][:, at]
            completed[name] = with_raw(completed[name], values.ravel())
        design = self.design(regression, completed, stacked, arm)[0] @ regression.basis
        return design.reshape(count, len(rows), -1)
