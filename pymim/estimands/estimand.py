"""The effects that an analysis estimates: each arm against the reference, in each subgroup.

Arm values have the shape (draws, subgroups, arms, values). Effects are ordered by subgroup, then
arm, then measure.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pymim.errors import EstimationError
from pymim.estimands.measures import Measure, Scale
from pymim.populations.trial import Trial
from pymim.support.arrays import Array

PUBLISHED = -1  # in place of an arm of the trial


@dataclass(frozen=True)
class Label:
    contrast: str
    scale: Scale | None
    outcome: str | None = None
    subgroup: str | None = None
    time: float | None = None


def _quadratic(slopes: Array, covariances: Array) -> Array:
    return np.einsum("...mk,...kl,...ml->...m", slopes, covariances, slopes)


@dataclass(frozen=True, eq=False)
class Estimand:
    """A function of the arms' values, with its gradient."""

    trial: Trial
    subgroups: tuple[str | None, ...] = (None,)
    chosen: tuple[tuple[int, int], ...] = ()  # pairs, in place of those with the reference

    @property
    def measures(self) -> tuple[Measure, ...]:
        return self.trial.endpoint.measures

    @property
    def reference_label(self) -> str:
        return self.trial.arms[0]

    @property
    def reference_arms(self) -> range:
        """The trial's arms that serve as the reference."""
        return range(1)

    @property
    def active_arms(self) -> range:
        """The trial's arms that are compared with the reference. A single-arm study has one."""
        return range(1, len(self.trial.arms)) or range(1)

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """Each a control, or PUBLISHED, and an arm that is compared with it."""
        control = next(iter(self.reference_arms), PUBLISHED)
        return self.chosen or tuple((control, arm) for arm in self.active_arms)

    @cached_property
    def _sides(self) -> Array:
        return np.transpose(self.pairs)

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        names, time = (*self.trial.arms, self.reference_label), self.trial.endpoint.time
        return tuple(
            Label(f"{names[arm]} vs {names[control]}", x.scale, x.outcome.name, subgroup, time)
            for subgroup in self.subgroups
            for control, arm in self.pairs
            for x in self.measures
        )

    def summarize(self, values: Array) -> Array:
        """Replace the last axis by the summaries that are reported for each arm."""
        return values @ np.transpose([x.weights for x in self.trial.endpoint.summaries])

    def _reference(self, values: Array) -> Array:
        return values[:, :, self._sides[0]]

    def _reference_covariance(self, covariances: Array) -> Array:
        return covariances[:, :, self._sides[0]]

    def contrast(self, values: Array) -> Array:
        """(draws, effects), not finite where an effect is undefined."""
        pair = self._reference(values), values[:, :, self._sides[1]]
        with np.errstate(all="ignore"):
            effects = np.stack([measure.contrast(*pair) for measure in self.measures], axis=-1)
        return effects.reshape(len(values), len(self.labels))

    def effects(self, values: Array, source: str = "posterior draws") -> Array:
        """(draws, effects). If any is undefined, raises an error that names `source`."""
        return self.checked(self.contrast(values), source)

    def checked(self, effects: Array, source: str) -> Array:
        if (undefined := ~np.isfinite(effects)).any():
            at = int(undefined.any(axis=0).argmax())
            label, scale = self.labels[at], self.measures[at % len(self.measures)].scale
            subgroup = "" if label.subgroup is None else f" in subgroup {label.subgroup!r}"
            raise EstimationError(
                f"The {scale.words} of {label.outcome!r} for {label.contrast}{subgroup} is "
                f"undefined in {undefined[:, at].sum()} of {len(effects)} {source}, "
                + self.trial.endpoint.explain_undefined(source == "syntheses")
            )
        return effects

    def gradients(self, values: Array) -> tuple[Array, Array]:
        """In the reference's values and the active arm's, each with a new axis for the measures."""
        pair = np.broadcast_arrays(self._reference(values), values[:, :, self._sides[1]])
        with np.errstate(all="ignore"):
            control, treated = zip(*(x.gradient(*pair) for x in self.measures), strict=True)
        return np.stack(control, axis=3), np.stack(treated, axis=3)

    def jacobians(self, values: Array) -> Array:
        """(draws, effects, cells): the effects' slopes in the values, flattened."""
        by_control, by_treated = self.gradients(values)
        slopes = np.zeros((*by_control.shape[:4], *values.shape[1:]))
        for group, other in np.ndindex(by_control.shape[1:3]):
            own, (control, arm) = slopes[:, group, other, :, group], self.pairs[other]
            own[:, :, arm] = by_treated[:, group, other]
            if control != PUBLISHED:
                own[:, :, control] = by_control[:, group, other]
        return slopes.reshape(len(values), -1, values[0].size)

    def jacobian(self, values: Array) -> Array:
        """(effects, cells), in one draw."""
        return self.jacobians(values)[0]

    def by_measure(self, measure: int, values: Array, covariance: Array) -> tuple[Array, Array]:
        """One measure's effects and their variances, from one draw of the values."""
        own = slice(measure, None, len(self.measures))
        slopes = self.jacobian(values)[own]
        return self.contrast(values)[0, own], (slopes @ covariance * slopes).sum(axis=1)

    def variances(self, values: Array, covariances: Array) -> Array:
        """(draws, effects) by the delta method, from each arm's own covariance of its values."""
        by_control, by_treated = self.gradients(values)
        variances = _quadratic(by_treated, covariances[:, :, self._sides[1]])
        variances += _quadratic(by_control, self._reference_covariance(covariances))
        return variances.reshape(len(values), -1)

    def mean_covariance(self, values: Array, covariances: Array) -> Array:
        """(effects, effects): as `variances`, with covariances, and averaged over the draws."""
        by_control, by_treated = self.gradients(values)
        of_control = by_control @ self._reference_covariance(covariances)
        of_treated = by_treated @ covariances[:, :, self._sides[1]]
        left = zip(self._sides, (of_control, of_treated), strict=True)
        right = zip(self._sides, (by_control, by_treated), strict=True)
        blocks = np.zeros((len(self.subgroups), *by_treated.shape[2:4] * 2))
        for (arms, weighted), (others, slopes) in itertools.product(left, right):
            if (is_shared := arms[:, None] == others).any():
                # Axes: draw d, subgroup g, pairs a and b, measures m and n, value k.
                products = np.einsum("dgamk,dgbnk->gambn", weighted, slopes)
                blocks += np.where(is_shared[:, None, :, None], products, 0)
        size = len(self.labels) // len(self.subgroups)
        return block_diag(*blocks.reshape(-1, size, size)) / len(values)

    def published_covariance(self, values: Array) -> Array:
        """(effects, effects): what a published reference arm's sampling error adds."""
        return np.zeros((len(self.labels),) * 2)


@dataclass(frozen=True, eq=False)
class PublishedArm:
    """An arm of another study, whose population is the target."""

    label: str
    values: Array
    covariance: Array
    patients: Array | None = None  # their outcomes, if they are known


@dataclass(frozen=True, eq=False, kw_only=True)
class AgainstPublishedArm(Estimand):
    """The estimand of an unanchored comparison. The published values are treated as exact, except
    in `published_covariance`."""

    published: PublishedArm

    @property
    def reference_label(self) -> str:
        return self.published.label

    @property
    def reference_arms(self) -> range:
        return range(0)

    def _reference(self, values: Array) -> Array:
        return np.broadcast_to(self.published.values, values[:, :, :1].shape)

    def _reference_covariance(self, covariances: Array) -> Array:
        return np.zeros(covariances[:, :, :1].shape)

    def published_covariance(self, values: Array) -> Array:
        slopes = self.gradients(values)[0].reshape(len(self.labels), -1)
        return slopes @ self.published.covariance @ slopes.T
