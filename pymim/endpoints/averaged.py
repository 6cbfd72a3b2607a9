"""Endpoints whose arm values are sample means, such as a risk or a vector of proportions."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymim.endpoints.base import Endpoint
from pymim.estimands.arms import ArmDraws
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import Measure
from pymim.models.first_stage import FirstStage
from pymim.models.kernels.sums import count_events
from pymim.models.regression import Family
from pymim.populations.trial import Trial
from pymim.stages.analyze import Analyses, regress_on_treatment
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import Predictor, Tile
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class AveragedEndpoint(Endpoint):
    """Each patient contributes a vector of numbers, and an arm's values are their average.

    A subclass gives those numbers, their expectations and their covariances. The stages, the
    weighting methods and the unadjusted comparison follow from these.
    """

    @abstractmethod
    def observed_values(self, y: Array) -> list[Array]:
        """One array like `y` for each of an outcome's values."""

    @abstractmethod
    def covariance(
        self, family: Family, values: Sequence[Array] | Array, aux: Array, i: int, j: int
    ) -> Array:
        """The covariance of a patient's values i and j, given their expectations."""

    def covariance_of_means(
        self, means: Array, covariances: Array, sizes: Array, design: str
    ) -> Array:
        """The second stage's covariance of a synthetic arm's means, from the sample's."""
        return covariances / (sizes - 1)

    def _observed(self, y: Iterable[Array]) -> list[Array]:
        return [values for own in y for values in self.observed_values(own)]

    @cached_property
    def _centres(self) -> Array:
        """Products are taken about the trial's means, so that a large constant costs no digits."""
        return np.array([x.mean() for x in self._observed(x.y for x in self.outcomes)])

    def _moments(
        self, predictor: Predictor, with_covariances: bool, dtype: type = np.float64
    ) -> tuple[Array, Array, Array]:
        """By draw and cell: the mean of the expected values, their covariance between rows, and
        the mean covariance within a row."""
        centres, totals = self._centres, np.zeros((*predictor.shape, 1))
        means = np.zeros((*predictor.shape, self.width))
        products, within = np.zeros((2, *means.shape, self.width if with_covariances else 0))

        def add(tile: Tile, cell: tuple[slice, int, int]) -> None:
            for outcome, (family, mu, aux) in enumerate(tile.outcomes):
                values, own = self.expected_values(family, mu, aux), self.positions(outcome)
                for at, each in enumerate(values, own.start):
                    means[(*cell, at)] += tile.total(each)
                if not with_covariances:
                    continue
                centred = list(map(np.subtract, values, centres[own]))
                for i, j in itertools.product(range(len(centred)), repeat=2):
                    entry = (*cell, own.start + i, own.start + j)
                    within[entry] += tile.total(self.covariance(family, values, aux, i, j))
                    products[entry] += tile.total(centred[i] * centred[j])

        def average(group: int, arm: int) -> Iterator[int]:
            for tile in predictor.tiles(group, arm, dtype):
                cell = (tile.draws, group, arm)
                totals[(*cell, 0)] += tile.weight
                if tile.risks:  # the same sums as `add`, from a logistic model's compiled loop
                    total, squares = tile.risks.moments(tile.weights)[..., None, None]
                    means[cell] += total[..., 0]
                    within[cell] += total - squares
                    products[cell] += squares - 2 * centres * total + centres**2 * tile.weight
                else:
                    add(tile, cell)
                yield len(tile.rows) * (tile.draws.stop - tile.draws.start)

        with predictor.progress("Averaging over the target") as advance, np.errstate(all="ignore"):
            predictor.for_each_cell(average, advance)
            means /= totals
            if with_covariances:
                products = products / totals[..., None] - _outer(means - centres)
        return means, products, within / totals[..., None]

    def standardize(self, predictor: Predictor) -> Iterator[Array]:
        yield self._moments(predictor, with_covariances=False)[0]

    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        # Single precision is enough for a pilot, unless a risk is so near 0 or 1 that it rounds.
        is_rough = predictor.is_binary and predictor.most_draws
        means, between, within = self._moments(
            predictor, True, np.float32 if is_rough else np.float64
        )
        if is_rough and not np.abs(means - 0.5).max() < 0.499:
            means, between, within = self._moments(predictor, True)
        estimand = predictor.problem.estimand
        arms = ArmDraws.of(estimand, [means])
        explained, residual = (estimand.variances(means, x).mean(axis=0) for x in (between, within))
        explained = np.maximum(explained, 0)
        return SynthesisNoise(arms, explained + residual, explained + residual, explained)

    def sample_moments(self, syntheses: Syntheses) -> tuple[Array, Array, Array]:
        """By synthesis and cell: the sample means, their covariance, and the expected means."""
        predictor, design, centres = syntheses.predictor, syntheses.chosen_design, self._centres
        sums, expected = np.zeros((2, *predictor.shape, self.width))
        products, sizes = np.zeros((*sums.shape, self.width)), syntheses.sizes[:, None, None]

        def accumulate(group: int, arm: int) -> Iterator[int]:
            for batch in syntheses.outcomes(group, arm):
                cell = (batch.draws, group, arm)
                if batch.totals:  # binary outcomes need only their events, uncentred
                    sums[(*cell, 0)] += batch.totals[0]
                    expected[(*cell, 0)] += batch.totals[1]
                elif predictor.is_binary:
                    sums[cell] += count_events(batch.y[0])
                else:
                    first, second = centred_sums(self._observed(batch.y), centres, batch.counts)
                    sums[cell] += first
                    products[cell] += second
                if design.size is None and not batch.totals:
                    means = (x for own in batch.tile.outcomes for x in self.expected_values(*own))
                    for at, each in enumerate(means):
                        expected[(*cell, at)] += batch.tile.total(each)
                yield len(batch.y[0]) * len(batch.tile.rows)

        if syntheses.event_counts is None:
            work = 4 * (design.size or 0) * math.prod(predictor.shape)
            with predictor.progress("Synthesizing", work) as advance:
                predictor.for_each_cell(accumulate, advance)
        else:
            sums = syntheses.event_counts
        means = sums / sizes
        expected = design.arms.values if design.size and design.arms else expected / sizes
        if predictor.is_binary:
            return means, (means * (1 - means))[..., None], expected
        # Whole counts stay whole, so that an arm with no events has a mean of exactly zero.
        is_whole = np.repeat([x.family.is_discrete for x in self.outcomes], self.positions(0).stop)
        totals = sums + centres * sizes
        covariances = products / sizes[..., None] - _outer(means)
        return np.where(is_whole, np.round(totals), totals) / sizes, covariances, expected

    def analyze(self, syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
        estimand, sizes = syntheses.problem.estimand, syntheses.sizes[:, None, None, None]
        means, covariances, expected = self.sample_moments(syntheses)
        of_means = self.covariance_of_means(means, covariances, sizes, syntheses.design)
        summaries, effect_draws = estimand.summarize(means), estimand.contrast(expected)
        arms = ArmDraws(expected, summaries, effect_draws, plug_in=None)
        return regress_on_treatment(estimand, means, of_means), arms

    def weighted_values(
        self, trial: Trial, weights: Array, leverage_adjusted: bool = False
    ) -> tuple[Array, Array]:
        """With an offset, the values are rates."""
        y = np.column_stack(self._observed(x.y for x in self.outcomes))
        exposure = np.exp(trial.offset)
        shares = weights * trial.members
        shares = shares / (shares @ exposure)[:, None]
        means = shares @ y
        influence = shares.T[..., None] * (y[:, None] - means * exposure[:, None, None])
        if leverage_adjusted and not trial.clusters:  # the HC3 correction
            influence /= np.maximum(1 - shares * exposure, 1e-8).T[..., None]
        return means[None, None], influence.reshape(len(y), -1)

    def raw_values(
        self, first_stage: FirstStage, measure: Measure, trusts_variance: bool
    ) -> tuple[Array, Array]:
        """The unweighted arms' values, and their covariance."""
        trial = first_stage.trial
        values, influence = self.weighted_values(trial, np.ones(len(trial.fitted)))
        if not (trial.clusters or measure.outcome.family.is_binary):
            sizes = trial.members.sum(axis=1)[trial.fitted_arm, None]
            influence *= np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return values, trial.covariance(influence)

    def unadjusted(
        self, first_stage: FirstStage, measure: int, trusts_variance: bool, as_estimand: bool
    ) -> tuple[Array, Array, None]:
        values, covariance = self.raw_values(first_stage, self.measures[measure], trusts_variance)
        return *Estimand(first_stage.trial).by_measure(measure, values, covariance), None

    def crude_residuals(self, trial: Trial) -> Array:
        y, exposure = self.outcomes[0].y, np.exp(trial.offset)
        return y - exposure * y.sum() / exposure.sum()


def _outer(values: Array) -> Array:
    return values[..., None] * values[..., None, :]


def centred_sums(values: list[Array], centres: Array, counts: Array | None) -> tuple[Array, Array]:
    """Sums and sums of products about the centres, over each synthesis's count of rows."""
    centred = np.empty((len(values[0]), len(centres), values[0].shape[1]))
    for at, own in enumerate(values):
        np.subtract(own, centres[at], out=centred[:, at])
    if counts is not None and counts.min() < centred.shape[2]:
        centred = np.where(np.arange(centred.shape[2]) >= counts[:, None, None], 0.0, centred)
    return centred @ np.ones(centred.shape[2]), centred @ centred.transpose(0, 2, 1)
