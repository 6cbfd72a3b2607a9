"""The effects that an analysis estimates: each arm against the reference, in each subgroup.

Arm values have the shape (draws, subgroups, arms, values). Effects are ordered by subgroup, then
arm, then measure.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pymim.errors import EstimationError
from pymim.estimands.measures import Measure, Scale
from pymim.populations.trial import Trial
from pymim.support.arrays import Array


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

    @cached_property
    def labels(self) -> tuple[Label, ...]:
        arms, time = self.trial.arms[self.active_arms.start :], self.trial.endpoint.time
        return tuple(
            Label(f"{arm} vs {self.reference_label}", x.scale, x.outcome.name, subgroup, time)
            for subgroup in self.subgroups
            for arm in arms
            for x in self.measures
        )

    def summarize(self, values: Array) -> Array:
        """Replace the last axis by the summaries that are reported for each arm."""
        return values @ np.transpose([x.weights for x in self.trial.endpoint.summaries])

    def _reference(self, values: Array) -> Array:
        return values[:, :, :1]

    def _reference_covariance(self, covariances: Array) -> Array:
        return covariances[:, :, :1]

    def contrast(self, values: Array) -> Array:
        """(draws, effects), not finite where an effect is undefined."""
        pair = self._reference(values), values[:, :, self.active_arms.start :]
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
        pair = np.broadcast_arrays(self._reference(values), values[:, :, self.active_arms.start :])
        with np.errstate(all="ignore"):
            control, treated = zip(*(x.gradient(*pair) for x in self.measures), strict=True)
        return np.stack(control, axis=3), np.stack(treated, axis=3)

    def jacobians(self, values: Array) -> Array:
        """(draws, effects, cells): the effects' slopes in the values, flattened."""
        by_control, by_treated = self.gradients(values)
        slopes = np.zeros((*by_control.shape[:4], *values.shape[1:]))
        for group, other in np.ndindex(by_control.shape[1:3]):
            own = slopes[:, group, other, :, group]
            own[:, :, self.active_arms[other]] = by_treated[:, group, other]
            for arm in self.reference_arms:
                own[:, :, arm] = by_control[:, group, other]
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
        variances = _quadratic(by_treated, covariances[:, :, self.active_arms.start :])
        variances += _quadratic(by_control, self._reference_covariance(covariances))
        return variances.reshape(len(values), -1)

    def mean_covariance(self, values: Array, covariances: Array) -> Array:
        """(effects, effects): as `variances`, with covariances, and averaged over the draws."""
        by_control, by_treated = self.gradients(values)
        of_control = by_control @ self._reference_covariance(covariances)
        of_treated = by_treated @ covariances[:, :, self.active_arms.start :]
        # Axes: draw d, subgroup g, arms a and b, measures m and n, value k.
        blocks = np.einsum("dgamk,dgbnk->gambn", of_control, by_control)
        for arm in range(len(self.active_arms)):
            blocks[:, arm, :, arm] += np.einsum(
                "dgmk,dgnk->gmn", of_treated[:, :, arm], by_treated[:, :, arm]
            )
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
