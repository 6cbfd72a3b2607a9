"""Which effects an analysis has: each arm against the reference, by subgroup and outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.index.responses import Outcome
from pymim.errors import EstimationError
from pymim.outcomes.measures import MEASURES, SUMMARIES, Measure
from pymim.outcomes.time_grid import TimeGrid
from pymim.populations.target import KnownArm, Target
from pymim.populations.trial import Trial
from pymim.support.arrays import Array

_CURVES_A_STEP = 1024


@dataclass(frozen=True)
class Label:
    contrast: str
    scale: str | None
    outcome: str | None = None
    subgroup: str | None = None
    time: float | None = None  # the horizon


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Effects are ordered by subgroup, then arm, then scale. Several outcomes have a scale each."""

    trial: Trial
    subgroups: tuple[str | None, ...]
    scales: tuple[Measure, ...]
    known: KnownArm | None = None  # which takes the reference's place, and is taken as exact here

    @property
    def active(self) -> range:
        """The trial's arms that are set against the reference."""
        return range(len(self.trial.arms) > 1, len(self.trial.arms))

    def paired(self, cells: Array, reference: Array | float | None = None) -> Array:
        """(draws, groups, arms, ...) with the reference first, and then the active arms. For a
        known arm, `reference` is given in place of its mean."""
        if self.known is None:
            return cells
        first = np.broadcast_to(
            self.known.mean if reference is None else reference, cells[:, :, :1].shape
        )
        return np.concatenate([first, cells[:, :, self.active.start :]], axis=2)

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """That of each scale."""
        return self.trial.outcomes * (len(self.scales) // len(self.trial.outcomes))

    @property
    def sources(self) -> list[int]:
        """Where each scale's mean stands, on the last axis of the arms' summaries."""
        several = len(self.trial.outcomes) > 1
        return [scale.summary or at * several for at, scale in enumerate(self.scales)]

    @property
    def labels(self) -> tuple[Label, ...]:
        arms, horizon = self.trial.arms, self.trial.horizon
        reference, others = self.known.label if self.known else arms[0], arms[self.active.start :]
        return tuple(
            Label(f"{arm} vs {reference}", scale.name, outcome.name, subgroup, horizon)
            for subgroup in self.subgroups
            for arm in others
            for outcome, scale in zip(self.outcomes, self.scales, strict=True)
        )

    def summaries(self, means: Array) -> Array:
        """What is reported of each arm."""
        return means

    @property
    def of_summaries(self) -> "Contrasts":
        """With a scale for each summary that is reported."""
        return replace(self, scales=self.scales[: len(self.trial.outcomes)])

    def _each(self, function: str, means: Array) -> Array:
        pairs = zip(self.scales, self.sources, strict=True)
        return np.stack([getattr(scale, function)(means[..., at]) for scale, at in pairs], axis=-1)

    def g(self, means: Array) -> Array:
        return self._each("g", means)

    def slopes(self, means: Array) -> Array:
        return self._each("slope", means)

    def inverse(self, values: Array) -> Array:
        return np.stack(
            [scale.inverse(values[..., at]) for at, scale in enumerate(self.scales)], axis=-1
        )

    def effects(self, means: Array, what: str = "posterior draws") -> Array:
        """(draws, effects) from means by cell: the paper's equation 1."""
        values = self.g(means)
        undefined = ~np.isfinite(values)
        if undefined.any():
            draw, group, arm, outcome = np.argwhere(undefined)[0]
            mean = means[draw, group, arm, self.sources[outcome]]
            subgroup = (
                "" if self.subgroups[group] is None else f" in subgroup {self.subgroups[group]!r}"
            )
            remedy = "--synthesis resampled, " if what == "syntheses" else ""
            raise EstimationError(
                f"The mean of {self.outcomes[outcome].name!r} under {self.trial.treatment} = "
                f"{self.trial.arms[arm]}{subgroup} is {mean:.3g} in "
                f"{undefined[:, group, arm, outcome].sum()} of {len(means)} {what}, where the "
                f"{self.scales[outcome].words} is undefined. Use {remedy}another --scale or a "
                "simpler model, and check the target's units."
            )
        values = self.g(self.paired(means)) if self.known else values
        return (values[:, :, 1:] - values[:, :, :1]).reshape(len(means), -1)

    def undefined(self, means: Array) -> Array:
        """Which draws have an effect with no value."""
        return np.asarray(~np.isfinite(self.g(means)).all(axis=(1, 2, 3)))

    def _paired_jacobian(self, means: Array) -> Array:
        steps = np.eye(means.size).reshape(-1, *means.shape[1:])
        moved = steps[..., self.sources] * self.slopes(means)
        return (moved[:, :, 1:] - moved[:, :, :1]).reshape(means.size, -1).T

    def jacobian(self, means: Array) -> Array:
        """(effects, cells): how the effects move with one draw of the means."""
        slopes = self._paired_jacobian(self.paired(means))
        if self.known is None:
            return slopes
        own = np.zeros((len(slopes), *means.shape[2:]))
        own[:, self.active.start :] = slopes.reshape(len(slopes), -1, means.shape[3])[:, 1:]
        return own.reshape(len(slopes), -1)

    def known_covariance(self, means: Array) -> Array:
        """(effects, effects): what the known arm's own error adds, at one draw of the means."""
        assert self.known
        slopes = self._paired_jacobian(self.paired(means))[:, : means.shape[3]]
        return slopes @ self.known.covariance @ slopes.T

    def variances(self, means: Array, variances_of_means: Array) -> Array:
        """(draws, effects), by the delta method, for arms that are independent."""
        values = self.paired(self.slopes(means) ** 2 * variances_of_means[..., self.sources], 0)
        return (values[:, :, 1:] + values[:, :, :1]).reshape(len(means), -1)

    def mean_covariance(self, means: Array, covariances: Array) -> Array:
        """(effects, effects), averaged over draws, from each cell's covariance between outcomes."""
        slopes = self.paired(self.slopes(means), 0)
        own = self.paired(covariances, 0)[..., self.sources, :][..., self.sources]
        cells = (slopes[..., None] * own * slopes[..., None, :]).mean(axis=0)
        groups, arms, outcomes, _ = cells.shape
        full = np.zeros((groups, arms - 1, outcomes) * 2)
        for group in range(groups):
            full[group, :, :, group] = cells[group, 0][None, :, None, :]  # the shared reference
            for arm in range(arms - 1):
                full[group, arm, :, group, arm] += cells[group, arm + 1]
        return full.reshape(groups * (arms - 1) * outcomes, -1)


class CurveContrasts(Contrasts):
    """For a time to an event, where a cell's means are its survival at the times of the grid."""

    @property
    def grid(self) -> TimeGrid:
        assert self.trial.grid
        return self.trial.grid

    def summaries(self, means: Array) -> Array:
        return means @ self.grid.summaries

    @property
    def of_summaries(self) -> Contrasts:
        shown = sorted(set(self.sources))
        return Contrasts(self.trial, self.subgroups, tuple(SUMMARIES[at] for at in shown))

    def _values(self, curves: Array) -> Array:
        if len(curves) > _CURVES_A_STEP:  # a hazard ratio needs ten times their memory
            parts = np.split(curves, range(_CURVES_A_STEP, len(curves), _CURVES_A_STEP))
            return np.concatenate(list(map(self._values, parts)))
        curves = self.paired(curves)
        summaries = self.summaries(curves)
        values = [
            self.grid.log_hazard_ratio(curves[:, :, :1], curves[:, :, 1:])
            if scale.is_fit
            else summaries[:, :, 1:, at] - summaries[:, :, :1, at]
            for scale, at in zip(self.scales, self.sources, strict=True)
        ]
        return np.stack(values, axis=-1).reshape(len(curves), -1)

    def undefined(self, means: Array) -> Array:
        return np.asarray(~np.isfinite(self._values(means)).all(axis=1))

    def effects(self, means: Array, what: str = "posterior draws") -> Array:
        return self.checked(self._values(means), what)

    def checked(self, effects: Array, what: str) -> Array:
        undefined = ~np.isfinite(effects)
        if undefined.any():
            label = self.labels[int(undefined.any(axis=0).argmax())]
            raise EstimationError(
                f"The {MEASURES[str(label.scale)].words} of {label.contrast} has no value in "
                f"{undefined.any(axis=1).sum()} of {len(effects)} {what}, where an arm has no "
                "events by the horizon, or the arms' events do not overlap. Use --scale rmst or a "
                "simpler model, and check --horizon and the target's units."
            )
        return effects

    def _paired_jacobian(self, means: Array) -> Array:
        groups, arms, _ = means.shape[1:]
        slopes = np.zeros((groups, arms - 1, len(self.scales), *means.shape[1:]))
        for group, other, at in np.ndindex(slopes.shape[:3]):
            own, summary = slopes[group, other, at, group], self.grid.summaries[:, self.sources[at]]
            own[0], own[other + 1] = (
                self.grid.log_hazard_ratio_slopes(*means[0, group, [0, other + 1]])
                if self.scales[at].is_fit
                else (-summary, summary)
            )
        return slopes.reshape(-1, means.size)


def contrasts_of(
    trial: Trial, target: Target, scales: Sequence[Measure] | None = None
) -> Contrasts:
    chosen = scales or [scale for outcome in trial.outcomes for scale in outcome.scales]
    sort = CurveContrasts if trial.grid else Contrasts
    return sort(
        trial, tuple(group.label for group in target.groups), tuple(chosen), target.known_arm
    )
