"""Which effects an analysis has: each arm against the reference, by subgroup and outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymim.data.index.trial import Trial
from pymim.data.targets.target import Target
from pymim.errors import EstimationError
from pymim.outcomes.measures import Measure
from pymim.support.arrays import Array


@dataclass(frozen=True)
class Label:
    contrast: str
    scale: str | None
    outcome: str | None = None
    subgroup: str | None = None


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Effects are ordered by subgroup, then arm, then outcome."""

    trial: Trial
    subgroups: tuple[str | None, ...]
    scales: tuple[Measure, ...]

    @property
    def labels(self) -> tuple[Label, ...]:
        reference, *others = self.trial.arms
        return tuple(
            Label(f"{arm} vs {reference}", scale.name, outcome.name, subgroup)
            for subgroup in self.subgroups
            for arm in others
            for outcome, scale in zip(self.trial.outcomes, self.scales, strict=True)
        )

    def g(self, means: Array) -> Array:
        return np.stack([scale.g(means[..., at]) for at, scale in enumerate(self.scales)], axis=-1)

    def inverse(self, values: Array) -> Array:
        return np.stack(
            [scale.inverse(values[..., at]) for at, scale in enumerate(self.scales)], axis=-1
        )

    def slopes(self, means: Array) -> Array:
        return np.stack(
            [scale.slope(means[..., at]) for at, scale in enumerate(self.scales)], axis=-1
        )

    def effects(self, means: Array, what: str = "posterior draws") -> Array:
        """(draws, effects) from means by cell: the paper's equation 1."""
        values = self.g(means)
        undefined = ~np.isfinite(values)
        if undefined.any():
            _, group, arm, outcome = where = np.argwhere(undefined)[0]
            subgroup = (
                "" if self.subgroups[group] is None else f" in subgroup {self.subgroups[group]!r}"
            )
            remedy = "--synthesis resampled, " if what == "syntheses" else ""
            raise EstimationError(
                f"The mean of {self.trial.outcomes[outcome].name!r} under {self.trial.treatment} = "
                f"{self.trial.arms[arm]}{subgroup} is {means[tuple(where)]:.3g} in "
                f"{undefined[:, group, arm, outcome].sum()} of {len(means)} {what}, where the "
                f"{self.scales[outcome].words} is undefined. Use {remedy}another --scale or a "
                "simpler model, and check the target's units."
            )
        return (values[:, :, 1:] - values[:, :, :1]).reshape(len(means), -1)

    def jacobian(self, means: Array) -> Array:
        """(effects, cells): how the effects move with one draw of the means."""
        moved = np.diag(self.slopes(means).ravel()).reshape(-1, *means.shape[1:])
        return (moved[:, :, 1:] - moved[:, :, :1]).reshape(means.size, -1).T

    def variances(self, means: Array, variances_of_means: Array) -> Array:
        """(draws, effects), by the delta method, for arms that are independent."""
        values = self.slopes(means) ** 2 * variances_of_means
        return (values[:, :, 1:] + values[:, :, :1]).reshape(len(means), -1)

    def mean_covariance(self, means: Array, covariances: Array) -> Array:
        """(effects, effects), averaged over draws, from each cell's covariance between outcomes."""
        slopes = self.slopes(means)
        cells = (slopes[..., None] * covariances * slopes[..., None, :]).mean(axis=0)
        groups, arms, outcomes, _ = cells.shape
        full = np.zeros((groups, arms - 1, outcomes) * 2)
        for group in range(groups):
            full[group, :, :, group] = cells[group, 0][None, :, None, :]  # the shared reference
            for arm in range(arms - 1):
                full[group, arm, :, group, arm] += cells[group, arm + 1]
        return full.reshape(groups * (arms - 1) * outcomes, -1)


def contrasts_of(
    trial: Trial, target: Target, scales: Sequence[Measure] | None = None
) -> Contrasts:
    chosen = scales or [outcome.scale for outcome in trial.outcomes]
    return Contrasts(trial, tuple(group.label for group in target.groups), tuple(chosen))
