"""A continuous covariate as a table gives it, and values that honour what the table says.

A two-parameter shape is fitted first. Each stretch between published quantiles, thresholds and
bounds then gets its published share, and an exponential tilt restores the mean and sd.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymim.models.tilting import tilting_weights
from pymim.published.tables.bands import Cut
from pymim.support.arrays import Array

_QUANTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
_SCORES = np.linspace(-3.9, 3.9, 313)  # as far out as the simulated rows go
_CELLS = 150
_MISFIT = 0.05  # in standard deviations
_MISSED_SHARE = 0.01
_USUAL_SIZE = 200  # of a sample whose range is given without it

Knot = tuple[float, float]  # a value, and the share below it


@dataclass(frozen=True, eq=False)
class PublishedMeasure:
    statistics: dict[str, float]
    cuts: list[Cut]
    size: float | None
    trial: Array
    marginal: str = "normal"
    floor: float = -np.inf  # a bound that the trial suggests
    stretch: float = 1.0  # of a spread that is borrowed from the trial

    @property
    def knots(self) -> list[Knot]:
        """A threshold is a count, so it prevails over a rounded quantile."""
        counted = [(cut.below.high, cut.share) for cut in self.cuts if 0 < cut.share < 1]
        quantiles = [(self.statistics[x], p) for x, p in _QUANTILES.items() if x in self.statistics]
        kept = [(x, p) for x, p in quantiles if all((x - y) * (p - q) > 0 for y, q in counted)]
        return sorted(counted + kept)

    @property
    def centre(self) -> float:
        middle = min(self.knots, key=lambda knot: abs(knot[1] - 0.5), default=(0.0, 0.0))[0]
        return self.statistics.get("mean", middle)

    @property
    def is_positive(self) -> bool:
        return bool(self.trial.min() >= 0 and self.centre > 0)

    @property
    def with_trials_floor(self) -> "PublishedMeasure":
        return replace(self, floor=0.0 if self.is_positive else -np.inf)

    @property
    def has_spread(self) -> bool:
        given = set(self.statistics)
        places = len({x for x, _ in self.knots} | given & {"min", "max"})
        off_centre = any(abs(p - 0.5) > 0.1 for _, p in self.knots) or given & {"min", "max"}
        return bool(given & {"sd", "iqr"} or places > 1 or ("mean" in given and off_centre))

    @property
    def bounds(self) -> tuple[float, float]:
        lows = [cut.below.high for cut in self.cuts if cut.share == 0]
        highs = [cut.below.high - 1e-9 for cut in self.cuts if cut.share == 1]
        floor = self.floor if all(x >= self.floor for x, _ in self.knots) else -np.inf
        return (
            max([self.statistics.get("min", floor), *lows]),
            min([self.statistics.get("max", np.inf), *highs]),
        )

    def _moments(self) -> tuple[float, float]:
        """The mean and sd of the shape that comes nearest to the table."""
        given, own = self.statistics, float(self.trial.std(ddof=1)) * self.stretch
        if "sd" in given and "mean" in given:
            return given["mean"], given["sd"]
        if "mean" in given and not self.has_spread:
            return given["mean"], own
        from scipy.optimize import least_squares

        edge = 0.625 / ((self.size or _USUAL_SIZE) + 0.25)  # Blom's place for a sample's least
        points = [(x, p, 1.0) for x, p in self.knots]
        points += [(given[x], p, 0.2) for x, p in (("min", edge), ("max", 1 - edge)) if x in given]
        values, shares, weights = np.array(points).reshape(-1, 3).T
        fixed = given.get("sd", None if self.has_spread else own)
        start = self.centre
        unit = fixed or float(np.ptp(values) / 2 if len(values) else 0) or own
        while not can_have(self.marginal, start, unit) and unit > 1e-6 * own and not fixed:
            unit /= 2

        def moments(x: Array) -> tuple[float, float]:
            return given.get("mean", start + unit * x[0]), fixed or unit * np.exp(x[1])

        def misses(x: Array) -> Array:
            if not can_have(self.marginal, *moments(x)):
                return np.full(len(values) + 3, 1e6)
            at = MARGINALS[self.marginal](*moments(x), self.trial)(np.append(shares, [0.25, 0.75]))
            width = at[-1] - at[-2] - given["iqr"] if "iqr" in given else 0
            return np.append(np.append(weights * (at[:-2] - values), width) / unit, 1e-4 * x)

        return moments(least_squares(misses, np.zeros(2), method="lm", max_nfev=150).x)

    def values(self, rows: int) -> Array | None:
        """Evenly spaced quantiles; None if the shape cannot have such a mean and sd."""
        moments, (low, high) = self._moments(), self.bounds
        if not can_have(self.marginal, *moments):
            return None
        quantiles, uniforms = MARGINALS[self.marginal](*moments, self.trial), np.arange(rows) + 0.5
        uniforms /= rows
        least, most = quantiles(uniforms[[0, -1]])
        if not self.knots and low <= least and most <= high:
            return quantiles(uniforms)
        # The ramp parts tied values, so that a knot can fall among them.
        curve = quantiles(special.ndtr(_SCORES)) + 1e-7 * moments[1] * (_SCORES - _SCORES[0])
        # What cannot hold beside the rest is given up: the formula's cuts last, and before them
        # the mean and sd.
        knots = [(x, p) for x, p in self.knots if low <= x <= high]
        counted = [knot for knot in knots if knot[0] in {cut.below.high for cut in self.cuts}]
        exact = [x for x in counted if any(y.is_exact and y.below.high == x[0] for y in self.cuts)]
        attempts = [(knots, 2), (counted, 2), (exact, 2)] + (
            [(exact, 1), (exact, 0)] if exact else []
        )
        for kept, count in attempts:
            edges, masses, parts = _cells(curve, [(low, 0.0), *kept, (high, 1.0)])
            deviations = self._moment_deviations((edges[1:] + edges[:-1]) / 2)[:count]
            stretches = [(parts == at) - masses[parts == at].sum() for at in np.unique(parts)[1:]]
            tilted: Array | None = masses
            if deviations:
                tilted = tilting_weights(np.column_stack(deviations + stretches), masses)
            if tilted is not None:
                return np.interp(uniforms, np.append(0, np.cumsum(tilted)) / tilted.sum(), edges)
        return quantiles(uniforms)

    def _moment_deviations(self, values: Array) -> list[Array]:
        given = self.statistics
        deviations = [values - given["mean"]] if "mean" in given else []
        return deviations + (
            [deviations[0] ** 2 - given["sd"] ** 2] if deviations and "sd" in given else []
        )

    def deviations(self, values: Array) -> list[Array]:
        """Columns whose means are zero when the published figures hold."""
        deviations = self._moment_deviations(values) + [
            x.below.holds(values) - x.share for x in self.cuts
        ]
        if "mean" not in self.statistics:
            # Tied quantiles do not say what share lies at their value.
            taken = Counter([x for x, _ in self.knots] + list(self.bounds))
            taken.update(cut.below.high for cut in self.cuts)
            deviations += [(values <= x) - p for x, p in self.knots if taken[x] == 1]
        return deviations

    def beside(self, values: Array) -> list[tuple[str, float, float]]:
        """Each statistic, as published and in these values."""
        q1, median, q3 = np.quantile(values, list(_QUANTILES.values()))
        simulated = {"mean": values.mean(), "sd": values.std(ddof=1), "median": median, "q1": q1}
        simulated |= {"q3": q3, "iqr": q3 - q1, "min": values.min(), "max": values.max()}
        given = self.statistics
        return [(name, given[name], float(x)) for name, x in simulated.items() if name in given] + [
            (f"proportion {x.below}", x.share, float(x.below.holds(values).mean()))
            for x in self.cuts
        ]

    def misfit(self, values: Array) -> str | None:
        """The first statistic that these values miss, in words."""
        allowed = _MISFIT * self.statistics.get("sd", values.std())
        for statistic, published, simulated in self.beside(values):
            # A sample's extremes are bounds, which the population need not reach.
            beyond = {"min": published - simulated, "max": simulated - published}
            difference = beyond.get(statistic, abs(simulated - published))
            if difference > (_MISSED_SHARE if statistic.startswith("proportion") else allowed):
                return f"has {statistic} {simulated:.3g} against the published {published:.3g}"
        return None


def _cells(curve: Array, knots: list[Knot]) -> tuple[Array, Array, Array]:
    """The edges of narrow cells, their shares, and the stretch between knots that each is in."""
    edges, masses, parts = [], [], []
    reach = (curve[-1] - curve[0]) / 16
    for at, ((low, below), (high, up_to)) in enumerate(itertools.pairwise(knots)):
        first, last = np.interp([low, high], curve, _SCORES)
        if last - first > 0.05:
            scores = np.linspace(first, last, _CELLS + 1)
            own, shares = np.interp(scores, _SCORES, curve), np.diff(special.ndtr(scores))
        else:  # the shape has next to nothing here
            start = low if below > 0 else max(low, high - reach)
            own = np.linspace(start, high if up_to < 1 else min(high, start + reach), _CELLS + 1)
            shares = np.ones(_CELLS)
        own[0], own[-1] = low if below > 0 else own[0], high if up_to < 1 else own[-1]
        edges.append(np.clip(own, low, high)[bool(at) :])
        masses.append(shares / shares.sum() * (up_to - below))
        parts.append(np.full(_CELLS, at))
    return np.concatenate(edges), np.concatenate(masses), np.concatenate(parts)


Quantiles = Callable[[Array], Array]
_SKEWED = 0.5
_STANDARD_ERRORS = 4  # of a normal sample's skewness


def _normal(mean: float, sd: float, trial: Array) -> Quantiles:
    return lambda u: mean + sd * special.ndtri(u)


def _lognormal(mean: float, sd: float, trial: Array) -> Quantiles:
    variance = np.log1p((sd / mean) ** 2)
    return lambda u: mean * np.exp(np.sqrt(variance) * special.ndtri(u) - variance / 2)


def _gamma(mean: float, sd: float, trial: Array) -> Quantiles:
    return lambda u: special.gammaincinv((mean / sd) ** 2, u) * sd**2 / mean


def _beta(mean: float, sd: float, trial: Array) -> Quantiles:
    size = mean * (1 - mean) / sd**2 - 1
    return lambda u: special.betaincinv(mean * size, (1 - mean) * size, u)


def _trial(mean: float, sd: float, trial: Array) -> Quantiles:
    """The trial's own shape, shifted and stretched."""
    shape = np.sort(trial - trial.mean()) / trial.std()
    return lambda u: mean + sd * shape[(u * len(shape)).astype(int)]


MARGINALS = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "beta": _beta,
    "trial": _trial,
}


def can_have(marginal: str, mean: float, sd: float) -> bool:
    conditions = {"beta": sd**2 < mean * (1 - mean), "lognormal": mean > 0, "gamma": mean > 0}
    return conditions.get(marginal, True)


def _prefers_lognormal(values: Array) -> bool:
    """To the gamma, by likelihood."""
    logs = np.log(values)
    difference = np.log(values.mean()) - logs.mean()
    # This shape is close to the maximum of the gamma's likelihood.
    shape = (3 - difference + np.sqrt((difference - 3) ** 2 + 24 * difference)) / (12 * difference)
    of_gamma = shape * (np.log(shape) - difference - 1) - special.gammaln(shape)
    return bool(-(np.log(2 * np.pi * logs.var()) + 1) / 2 > of_gamma)


def default_marginal(trial: Array, centre: float, sd: float | None) -> str:
    """Skewed where the trial's values clearly are. `centre` and `sd` are the target's."""
    skewness = float(np.mean((trial - trial.mean()) ** 3) / trial.std() ** 3)
    is_positive = trial.min() >= 0 and centre > 0
    variation = sd / centre if sd and is_positive else 0
    if abs(skewness) < max(_SKEWED, _STANDARD_ERRORS * np.sqrt(6 / len(trial))):
        return "gamma" if variation > 0.5 else "normal"
    if not is_positive or skewness < 0:
        return "gamma" if variation > 0.5 else "trial"
    own = trial.std() / trial.mean()
    # Far from zero, both families are nearly symmetric.
    if own < 0.25 and skewness > 6 * own and variation < 0.25:
        return "trial"
    # A wider lognormal keeps its variance in a tail that the simulated rows do not reach.
    if trial.min() > 0 and variation < 1.5 and _prefers_lognormal(trial):
        return "lognormal"
    return "gamma"
