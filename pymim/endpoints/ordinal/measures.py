"""Effect measures for ordered categories. An arm's values are its shares in each."""

from dataclasses import dataclass

import numpy as np

from pymim.endpoints.mean.endpoint import half_log_odds_ratio
from pymim.estimands.measures import LOGIT, Measure, Scale
from pymim.support.arrays import Array

MEAN_SCORE = "mean score"
MANN_WHITNEY = Scale("mann-whitney", "Mann–Whitney probability", summary=MEAN_SCORE, null=0.5)
WIN_ODDS = Scale("log-win-odds", "win odds", LOGIT, summary=MEAN_SCORE, as_log_risk_ratio=None)
SCORE_DIFFERENCE = Scale("md", "difference in mean score", summary=MEAN_SCORE)
ODDS_RATIO = Scale(
    "log-or",
    "odds ratio",
    LOGIT,
    of_proportions=True,
    at_each_cut=True,
    as_log_risk_ratio=half_log_odds_ratio,
)
RISK_DIFFERENCE = Scale("rd", "risk difference", of_proportions=True, at_each_cut=True)
SCALES = [MANN_WHITNEY, WIN_ODDS, SCORE_DIFFERENCE, ODDS_RATIO, RISK_DIFFERENCE]


def multinomial_covariance(shares: Array) -> Array:
    """Of one patient's indicators."""
    return shares[..., None] * (np.eye(shares.shape[-1]) - shares[..., None, :])


def _below(shares: Array) -> Array:
    """For each category, the share that is below it, with half of its own."""
    return np.cumsum(shares, axis=-1) - shares / 2


def _above(shares: Array) -> Array:
    return _below(shares[..., ::-1])[..., ::-1]


class MannWhitney(Measure):
    """The chance that a treated patient is in a higher category than a control, plus half the
    chance of a tie."""

    def contrast(self, control: Array, treated: Array) -> Array:
        return (treated * _below(control)).sum(axis=-1)

    def gradient(self, control: Array, treated: Array) -> tuple[Array, Array]:
        return _above(treated), _below(control)

    @property
    def limit(self) -> float:
        return 0.5


class WinOdds(Measure):
    """The log odds of the Mann–Whitney probability."""

    def _wins_and_losses(self, control: Array, treated: Array) -> list[Array]:
        return [(treated * x(control)).sum(axis=-1, keepdims=True) for x in (_below, _above)]

    def contrast(self, control: Array, treated: Array) -> Array:
        wins, losses = self._wins_and_losses(control, treated)
        return np.log(wins / losses)[..., 0]

    def gradient(self, control: Array, treated: Array) -> tuple[Array, Array]:
        wins, losses = self._wins_and_losses(control, treated)
        by_control = _above(treated) / wins - _below(treated) / losses
        return by_control, _below(control) / wins - _above(control) / losses


@dataclass(frozen=True, eq=False)
class OddsRatio(Measure):
    """Of being above a cut. Each side is summed by itself, so that an empty one is exactly zero."""

    is_above: Array

    def margins(self, values: Array) -> list[Array]:
        return [values @ self.is_above, values @ ~self.is_above]

    def contrast(self, control: Array, treated: Array) -> Array:
        return np.log(np.divide(*self.margins(treated)) / np.divide(*self.margins(control)))

    def _slopes(self, values: Array) -> Array:
        above, below = (x[..., None] for x in self.margins(values))
        return np.where(self.is_above, 1 / above, -1 / below)

    def gradient(self, control: Array, treated: Array) -> tuple[Array, Array]:
        return -self._slopes(control), self._slopes(treated)
