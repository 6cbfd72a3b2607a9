"""The standardized survival curves as they are reported: with pointwise bands, and medians."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.stages.contrasts import CurveContrasts
from pymim.stages.effects import critical_value
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Curves:
    """Each array is (groups, arms, times)."""

    contrasts: CurveContrasts
    estimate: Array
    std_error: Array
    conf_low: Array
    conf_high: Array

    def _labels(self, group: int, arm: int) -> dict[str, str | None]:
        return {"arm": self.contrasts.trial.arms[arm], "subgroup": self.contrasts.subgroups[group]}

    def points(self) -> list[dict[str, Any]]:
        times, names = self.contrasts.grid.times, ("estimate", "std_error", "conf_low", "conf_high")
        return [
            self._labels(*at[:2])
            | {"time": float(times[at[2]])}
            | {name: float(getattr(self, name)[at]) for name in names}
            for at in np.ndindex(self.estimate.shape)
        ]

    def medians(self) -> list[dict[str, Any]]:
        """Where each curve, and each edge of its band, reaches a half. None if not by the
        horizon."""
        times, rows = self.contrasts.grid.times, []
        for cell in np.ndindex(self.estimate.shape[:2]):
            estimate, low, high = (
                _median(times, curves[cell])
                for curves in (self.estimate, self.conf_low, self.conf_high)
            )
            error = None
            if estimate is not None:
                slope = np.interp(estimate, times, np.gradient(self.estimate[cell], times))
                error = float(np.interp(estimate, times, self.std_error[cell]) / -slope)
            figures = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
            rows.append({**self._labels(*cell), **figures})
        return rows


def _median(times: Array, curve: Array) -> float | None:
    if curve.min() > 0.5:
        return None
    near = slice(at := int((curve <= 0.5).argmax()) - 1, at + 2)
    return float(np.interp(np.log(2), -np.log(np.maximum(curve[near], 1e-300)), times[near]))


def curves_of_draws(contrasts: CurveContrasts, draws: Array, conf_level: float) -> Curves:
    """With percentile bands, which clusters widen as they do an interval."""
    centre, tail = draws.mean(axis=0), (1 - conf_level) / 2
    factor = critical_value(conf_level, contrasts.trial.cluster_df) / critical_value(
        conf_level, None
    )
    bounds = np.clip(
        centre + factor * (np.quantile(draws, [tail, 1 - tail], axis=0) - centre), 0, 1
    )
    return Curves(contrasts, centre, draws.std(axis=0, ddof=1), *bounds)


def curves_of_fit(
    contrasts: CurveContrasts,
    plug_in: Array,
    covariance: Array,
    df: float | None,
    conf_level: float,
) -> Curves:
    """With Wald's bands for the log of the cumulative hazard, which keep within 0 and 1."""
    centre = np.minimum(plug_in[0], 1)
    errors = np.sqrt(np.abs(np.diag(covariance))).reshape(centre.shape)
    band = log_log_band(centre, errors, critical_value(conf_level, df))
    return Curves(contrasts, centre, errors, *band)


def log_log_band(survival: Array, errors: Array, multiple: float) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        half = np.clip(np.nan_to_num(multiple * errors / (survival * -np.log(survival))), 0, 700)
        return survival ** np.exp(half), survival ** np.exp(-half)
