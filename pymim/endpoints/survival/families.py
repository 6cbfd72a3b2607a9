"""The survival families.

In a proportional-hazards model, coefficients are log hazard ratios, and the intercept is a log
hazard per unit of time. In an accelerated-failure-time model, as in R's `survreg`, log time is eta
plus sigma times an error, so a positive coefficient means longer survival.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymim.endpoints.survival.gengamma import GeneralizedGamma
from pymim.endpoints.survival.knots import adaptive_knots, checked_knots, quantile_knots
from pymim.endpoints.survival.model import SurvivalFamily, log_event_rate
from pymim.errors import InputError, opt
from pymim.models.kernels.event_times import broken_lines
from pymim.models.kernels.links import inverse_link
from pymim.models.regression import Family, Likelihood, Tensor
from pymim.support.arrays import Array

_INVERSION_POINTS = 2048


def _combined(aux: Array, basis: Array) -> Array:
    """(..., times), from a basis (times, aux), or from one for each set of parameters."""
    return aux @ basis.T if basis.ndim == 2 else (basis @ aux[..., None])[..., 0]


def _summed(weights: Array, basis: Array) -> Array:
    """(fits, aux), from weights (fits, times) and such a basis."""
    return weights @ basis if basis.ndim == 2 else (weights[:, None] @ basis)[:, 0]


class ProportionalHazards(SurvivalFamily):
    has_proportional_hazards = True

    @abstractmethod
    def baseline(self, times: Array, aux: Array) -> tuple[Array, Array]:
        """The log hazard and the cumulative hazard where eta is zero, each (..., times)."""

    @abstractmethod
    def baseline_slopes(self, times: Array, aux: Array, events: Array, risks: Array) -> Array:
        """(fits, aux): the slope of the sum of events * log hazard - risks * cumulative hazard."""

    @abstractmethod
    def baseline_time(self, cumulative: Array, aux: Array) -> Array:
        """When the baseline's cumulative hazard reaches these, (draws, rows)."""

    @abstractmethod
    def pymc_baseline(self, times: Array, aux: Tensor) -> tuple[Tensor, Tensor]: ...

    def prior_units(self, y: Array) -> tuple[float, float]:
        return log_event_rate(y), 1.0

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        log_hazard, cumulative = self.baseline(y[..., 0], aux)
        return np.where(y[..., 1] == 1, eta + log_hazard, 0) - np.exp(eta) * cumulative

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        risks = weights * np.exp(eta)
        events = np.broadcast_to(weights * y[..., 1], risks.shape)
        by_eta = events - risks * self.baseline(y[..., 0], aux)[1]
        return by_eta, self.baseline_slopes(y[..., 0], aux, events, risks)

    def shift(self, times: Array, aux: Array) -> Array:
        return np.log(np.broadcast_to(self.baseline(times, aux)[1], (len(aux), len(times))))

    def eta_factor(self, aux: Array) -> Array:
        return np.ones((len(aux), 1))

    def standard_survival(self, z: Array, aux: Array) -> Array:
        hazards = inverse_link("log", z)
        return inverse_link("log", np.negative(hazards, out=hazards))

    def standard_density(self, z: Array, aux: Array) -> Array:
        return inverse_link("log", z - inverse_link("log", z.copy()))

    def cumulative_hazard(self, times: Array, eta: Array, aux: Array) -> Array:
        return np.exp(eta) * self.baseline(times, aux)[1]

    def time_at(self, cumulative_hazard: Array, eta: Array, aux: Array) -> Array:
        return self.baseline_time(cumulative_hazard * inverse_link("log", -eta), aux)

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pytensor.tensor as pt

        log_hazard, cumulative = self.pymc_baseline(y[:, 0], pt.stack(aux) if aux else None)
        return pt.switch(y[:, 1], eta + log_hazard, 0) - pt.exp(eta) * cumulative


class Piecewise(ProportionalHazards):
    """Aux is each later piece's log hazard less the first's. A piece includes its end."""

    name = r_family = "piecewise"
    words = "piecewise-exponential"
    has_knots = stan_glm_fits = True
    aux_prior_scale = 2.5

    def place_knots(self, event_times: Array, given: Sequence[float] | None) -> None:
        self.knots = (
            quantile_knots(event_times) if given is None else checked_knots(given, event_times)
        )
        self.aux_names = tuple(f"piece{number + 2}" for number in range(len(self.knots)))

    def adaptive_knots(self, y: Array, horizon: float | None) -> Sequence[float] | None:
        return adaptive_knots(y, horizon)

    def level_weights(self, times: Array) -> Array:
        pieces = np.bincount(self.knots.searchsorted(times), minlength=len(self.knots) + 1)
        return pieces[1:] / len(times)

    @property
    def kinks(self) -> Array:
        return self.knots

    def _exposures(self, times: Array) -> Array:
        """(times, pieces)."""
        starts = np.append(0, self.knots)
        return np.clip(times[..., None] - starts, 0, np.diff(starts, append=np.inf))

    def _log_levels(self, aux: Array) -> Array:
        return np.concatenate([np.zeros((*aux.shape[:-1], 1)), aux], axis=-1)

    def baseline(self, times: Array, aux: Array) -> tuple[Array, Array]:
        levels, pieces = self._log_levels(aux), self.knots.searchsorted(times)
        own = levels[..., pieces] if times.ndim == 1 else np.take_along_axis(levels, pieces, 1)
        return own, _combined(np.exp(levels), self._exposures(times))

    def baseline_slopes(self, times: Array, aux: Array, events: Array, risks: Array) -> Array:
        ends_in = self.knots.searchsorted(times)[..., None] == np.arange(1, len(self.knots) + 1)
        at_risk = _summed(risks, self._exposures(times)[..., 1:])
        return _summed(events, ends_in.astype(float)) - np.exp(aux) * at_risk

    def baseline_time(self, cumulative: Array, aux: Array) -> Array:
        levels = np.exp(self._log_levels(aux))
        reached = levels @ self._exposures(self.knots).T
        return broken_lines(cumulative, reached, np.diff(1 / levels, axis=1))

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        """A product with the exposures, so that follow-up is never split into rows."""
        columns, transposed = design.shape[1], np.ascontiguousarray(design.T)
        exposures, pieces = self._exposures(y[:, 0]), self.knots.searchsorted(y[:, 0])
        events = np.append(y[:, 1] @ design, np.bincount(pieces, y[:, 1], len(self.knots) + 1)[1:])
        height = max(1, 2**16 // len(y))

        def likelihood(points: Array) -> Array:
            blocks = np.split(points[:, :columns], range(height, len(points), height))
            at_risk = np.concatenate(
                [inverse_link("log", x @ transposed) @ exposures for x in blocks]
            )
            levels = np.exp(self._log_levels(points[:, columns:]))
            return points @ events - (levels * at_risk).sum(axis=1)

        return likelihood

    def pymc_baseline(self, times: Array, aux: Tensor) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        if aux is None:
            return 0.0, times
        levels = pt.concatenate([pt.zeros(1), aux])
        return levels[self.knots.searchsorted(times)], pt.dot(
            self._exposures(times), pt.exp(levels)
        )


class Exponential(Piecewise):
    name = r_family = words = "exponential"
    has_knots = False

    def place_knots(self, event_times: Array, given: Sequence[float] | None) -> None:
        super().place_knots(event_times, ())


class Weibull(ProportionalHazards):
    """The baseline's cumulative hazard is unit * (time / unit) ** shape."""

    name = r_family = "weibull"
    words = "Weibull"
    aux_names = ("log_shape",)

    def baseline(self, times: Array, aux: Array) -> tuple[Array, Array]:
        logs = np.log(times / self.unit)
        power = np.exp(aux) * logs
        return aux + power - logs, self.unit * np.exp(power)

    def baseline_slopes(self, times: Array, aux: Array, events: Array, risks: Array) -> Array:
        power = np.exp(aux) * np.log(times / self.unit)
        terms = events * (1 + power) - risks * self.unit * np.exp(power) * power
        return terms.sum(axis=-1, keepdims=True)

    def baseline_time(self, cumulative: Array, aux: Array) -> Array:
        return self.unit * inverse_link("log", np.log(cumulative / self.unit) * np.exp(-aux))

    def pymc_baseline(self, times: Array, aux: Tensor) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        logs = np.log(times / self.unit)
        power = pt.exp(aux[0]) * logs
        return aux[0] + power - logs, self.unit * pt.exp(power)


def _exprel(x: Array) -> Array:
    """Three times as fast as SciPy's."""
    x = np.where(x == 0, 1e-300, x)
    return np.expm1(x) / x


class Gompertz(ProportionalHazards):
    """The log hazard rises by `growth` in each unit. If that is negative, some never have the
    event."""

    name = r_family = "gompertz"
    words = "Gompertz"
    aux_names = ("growth",)
    aux_prior_scale = 5.0

    def level_weights(self, times: Array) -> Array:
        return np.array([times.mean() / self.unit])

    def baseline(self, times: Array, aux: Array) -> tuple[Array, Array]:
        rise = aux * (times / self.unit)
        return rise, times * _exprel(rise)

    def baseline_slopes(self, times: Array, aux: Array, events: Array, risks: Array) -> Array:
        units = times / self.unit
        rise = aux * units
        is_small = np.abs(rise) < 1e-3
        exact = (np.exp(rise) - special.exprel(rise)) / np.where(is_small, 1, rise)
        slope = np.where(is_small, 1 / 2 + rise / 3 + rise**2 / 8, exact)
        return _summed(events - risks * times * slope, units[..., None])

    def baseline_time(self, cumulative: Array, aux: Array) -> Array:
        rate = np.where(aux == 0, 1e-100, aux) / self.unit
        return np.log1p(np.maximum(rate * cumulative, -1)) / rate

    def pymc_baseline(self, times: Array, aux: Tensor) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        rise = aux[0] * (times / self.unit)
        return rise, times * pt.expm1(rise) / rise


class Spline(ProportionalHazards):
    """Royston and Parmar's: log(cumulative hazard / time) is a natural cubic spline in log time.

    It is zero at the second knot, and aux holds its values at the others.
    """

    name = r_family = "spline"
    words = "Royston–Parmar spline"
    has_knots = True
    aux_prior_scale = 5.0

    def place_knots(self, event_times: Array, given: Sequence[float] | None) -> None:
        from scipy.interpolate import CubicSpline

        ordered = np.sort(event_times)
        thirds = ordered[np.array([1, 2]) * len(ordered) // 3]
        inner = thirds if given is None else checked_knots(given, event_times)
        self.knots = np.unique([ordered[0], *inner, ordered[-1]])
        if len(np.unique(ordered)) < 2 * len(self.knots) or len(self.knots) < 2:
            raise InputError(
                f"The events fall at only {len(np.unique(ordered))} times, too few for a spline. "
                f"Choose another {opt.family}."
            )
        others = np.delete(np.arange(len(self.knots)), 1)
        self.aux_names = tuple(f"knot{number + 1}" for number in others)
        values = np.eye(len(self.knots))[:, others]
        self._cardinal = CubicSpline(np.log(self.knots), values, bc_type="natural")

    def level_weights(self, times: Array) -> Array:
        return self._basis(times)[0].mean(axis=0)

    def _basis(self, times: Array) -> tuple[Array, Array]:
        """Values and slopes in log time, each (times, aux). They run straight beyond the knots."""
        logs = np.log(times)
        within = np.clip(logs, *np.log(self.knots[[0, -1]]))
        slopes = self._cardinal(within, 1)
        return self._cardinal(within) + (logs - within)[..., None] * slopes, slopes

    def baseline(self, times: Array, aux: Array) -> tuple[Array, Array]:
        values, slopes = self._basis(times)
        curve = _combined(aux, values)
        with np.errstate(divide="ignore"):
            return curve + np.log(np.maximum(1 + _combined(aux, slopes), 0)), times * np.exp(curve)

    def baseline_slopes(self, times: Array, aux: Array, events: Array, risks: Array) -> Array:
        values, slopes = self._basis(times)
        steepness = 1 + _combined(aux, slopes)
        pull = np.where(events > 0, events / np.where(steepness > 0, steepness, np.nan), 0)
        residuals = events - risks * times * np.exp(_combined(aux, values))
        return _summed(residuals, values) + _summed(pull, slopes)

    def shift(self, times: Array, aux: Array) -> Array:
        """The likelihood keeps the hazard positive only at events. Elsewhere, a dip is levelled."""
        logs = np.log(times) + aux @ self._basis(times)[0].T
        return np.minimum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]

    def baseline_time(self, cumulative: Array, aux: Array) -> Array:
        first, last = np.log(self.knots[[0, -1]])
        logs = np.concatenate(
            [[first - 60], np.linspace(first, last, _INVERSION_POINTS), [last + 60]]
        )
        # Only the part that rises towards the last knot has an inverse.
        shifts = self.shift(np.exp(logs[:-1]), aux)
        beyond = np.maximum(self.shift(np.exp(logs[-1:]), aux), shifts[:, -1:])
        pairs = zip(np.log(cumulative), np.hstack([shifts, beyond]), strict=True)
        return np.exp([np.interp(wanted, shift, logs) for wanted, shift in pairs])

    def pymc_baseline(self, times: Array, aux: Tensor) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        values, slopes = self._basis(times)
        curve, steepness = pt.dot(values, aux), 1 + pt.dot(slopes, aux)
        return curve + pt.log(pt.maximum(steepness, 1e-300)), times * pt.exp(curve)


_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class AcceleratedTime(SurvivalFamily):
    links = ("log",)
    aux_names = ("log_sigma",)
    has_proportional_hazards = False

    @abstractmethod
    def log_tail(self, z: Array) -> Array:
        """The log of the error's chance to exceed z."""

    @abstractmethod
    def log_error_density(self, z: Array) -> Array: ...

    @abstractmethod
    def error_slopes(self, z: Array) -> tuple[Array, Array]:
        """Those of `log_error_density` and of `log_tail`."""

    @abstractmethod
    def error_at(self, cumulative_hazard: Array) -> Array: ...

    @abstractmethod
    def pymc_error_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """`log_error_density` and `log_tail`."""

    def prior_units(self, y: Array) -> tuple[float, float]:
        return -log_event_rate(y), 1.0

    def _errors(self, times: Array, eta: Array, aux: Array) -> Array:
        return (np.log(times) - eta) * np.exp(-aux)

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        z, is_event = self._errors(y[..., 0], eta, aux), y[..., 1] == 1
        rows = self.log_error_density(z) - aux - np.log(y[..., 0])
        rows[..., ~is_event] = self.log_tail(np.ascontiguousarray(z[..., ~is_event]))
        return rows

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        z = self._errors(y[..., 0], eta, aux)
        by_z = weights * np.where(y[..., 1] == 1, *self.error_slopes(z))
        by_aux = -(by_z * z + weights * y[..., 1]).sum(axis=-1, keepdims=True)
        return -by_z * np.exp(-aux), by_aux

    def shift(self, times: Array, aux: Array) -> Array:
        return np.log(times) * np.exp(-aux)

    def eta_factor(self, aux: Array) -> Array:
        return -np.exp(-aux)

    def standard_density(self, z: Array, aux: Array) -> Array:
        return inverse_link("log", self.log_error_density(z))

    def cumulative_hazard(self, times: Array, eta: Array, aux: Array) -> Array:
        return -self.log_tail(self._errors(times, eta, aux))

    def time_at(self, cumulative_hazard: Array, eta: Array, aux: Array) -> Array:
        return inverse_link("log", eta + np.exp(aux) * self.error_at(cumulative_hazard))

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pytensor.tensor as pt

        density, tail = self.pymc_error_terms((np.log(y[:, 0]) - eta) * pt.exp(-aux[0]))
        return pt.switch(y[:, 1], density - aux[0], tail)


class LogNormal(AcceleratedTime):
    name = r_family = "lognormal"
    words = "log-normal"

    def log_tail(self, z: Array) -> Array:
        if z.size > 4096 and z.max() < 30:  # the kernel is five times as fast, short of underflow
            return np.log(inverse_link("probit", -z))
        return special.log_ndtr(-z)

    def log_error_density(self, z: Array) -> Array:
        return -0.5 * z * z - _LOG_ROOT_TWO_PI

    def error_slopes(self, z: Array) -> tuple[Array, Array]:
        return -z, -np.exp(self.log_error_density(z) - self.log_tail(z))

    def error_at(self, cumulative_hazard: Array) -> Array:
        return -special.ndtri(np.exp(-cumulative_hazard))

    def standard_survival(self, z: Array, aux: Array) -> Array:
        return inverse_link("probit", np.negative(z, out=z))

    def pymc_error_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        from pymim.models.sampling.pymc_normal import log_normal_cdf

        return -0.5 * z * z, log_normal_cdf(-z)


class LogLogistic(AcceleratedTime):
    name = r_family = "loglogistic"
    words = "log-logistic"

    def log_tail(self, z: Array) -> Array:
        return -inverse_link("softplus", z.copy())

    def log_error_density(self, z: Array) -> Array:
        return z + 2 * self.log_tail(z)

    def error_slopes(self, z: Array) -> tuple[Array, Array]:
        below = inverse_link("logit", z.copy())
        return 1 - 2 * below, -below

    def error_at(self, cumulative_hazard: Array) -> Array:
        return np.log(np.expm1(cumulative_hazard))

    def standard_survival(self, z: Array, aux: Array) -> Array:
        return inverse_link("logit", np.negative(z, out=z))

    def pymc_error_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        return z - 2 * pt.softplus(z), -pt.softplus(z)


SURVIVAL_FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Piecewise,
        Exponential,
        Weibull,
        Gompertz,
        LogNormal,
        LogLogistic,
        GeneralizedGamma,
        Spline,
    )
}
