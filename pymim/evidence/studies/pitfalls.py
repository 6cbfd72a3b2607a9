"""Ordinary designs on which a plausible analysis gives a confident wrong answer.

Each has the warning that should fire, if the default is not simply right, and the options that the
warning advises. Unless a design says otherwise, x is standard normal, z is Bernoulli(0.5), and the
target has 200 rows with a mean x of 0.3. The analysis sees x as an age of 65 + 8x years. Truths are
written here without pymim's model code.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymim.errors import EstimationError
from pymim.estimands.effects import Effect
from pymim.evidence.studies.cases import Case, Rng, analyse_case, replicate_seeds
from pymim.evidence.studies.replicate import Row
from pymim.models.cox import log_hazard_ratio, two_arm_cox
from pymim.support.arrays import Array

Hazard = Callable[[Array, pd.DataFrame, Any], Array]  # cumulative, at times, for rows, in an arm
_RATE = np.log(2) / 12
_TERMS = "trt + age + z"
_MIM, _MAIC = {"method": "mim", "M": 200}, {"method": "maic"}
CONTROL, OURS, THEIRS = range(3)


@dataclass(frozen=True, eq=False)
class DataSet:
    case: Case
    truth: Callable[[Effect], float]  # which may depend on the horizon that the analysis chose
    remedy: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Pitfall:
    generate: Callable[..., DataSet]
    warning: str | None
    options: dict[str, Any]


def _people(rng: Rng, size: int, mean: float = 0) -> pd.DataFrame:
    x = rng.normal(mean, 1, size)
    return pd.DataFrame({"x": x, "age": 65 + 8 * x, "z": rng.integers(2, size=size)})


def _randomized(rng: Rng, size: int) -> pd.DataFrame:
    return _people(rng, size).assign(trt=np.arange(size) % 2)


def _confounded(rng: Rng, strength: float) -> pd.DataFrame:
    rows = _people(rng, 400)
    return rows.assign(trt=1 * (rng.random(400) < special.expit(strength * rows["x"])))


def _unrandomized(rng: Rng, strength: float = 0.7, slope: float = 0.5) -> DataSet:
    rows = _confounded(rng, strength)
    rows["y"] = rng.normal(-0.3 * rows["trt"] + slope * rows["x"] + 0.3 * rows["z"])
    case = Case(rows.drop(columns="x"), [], {"target": _people(rng, 200, 0.3)}, f"y ~ {_TERMS}")
    return DataSet(case, lambda _: -0.3, {"balance_arms": True})


def _poor_overlap(rng: Rng) -> DataSet:
    rows = _confounded(rng, 3)
    rows["y"] = rng.normal(-0.3 * rows["trt"] + 1.2 * np.tanh(rows["x"]) + 0.3 * rows["z"])
    case = Case(rows.drop(columns="x"), [], {}, f"y ~ {_TERMS}")
    return DataSet(case, lambda _: -0.3, {"formula": "y ~ trt + ns(age, 5) + z"})


def _subgroup(rng: Rng) -> DataSet:
    def risks(rows: pd.DataFrame, trt: Any) -> Any:
        return special.expit(-0.3 + 0.5 * rows["x"] + trt * (0.8 * rows["z"] - 0.8))

    rows, target = _randomized(rng, 400), _people(rng, 200, 0.3)
    rows["y"] = 1 * (rng.random(400) < risks(rows, rows["trt"]))
    case = Case(rows.drop(columns="x"), [], {"target": target, "by": "z"}, f"y ~ {_TERMS}")
    # The last effect is that where z is 1, in whom the treatment does nothing.
    return DataSet(case, lambda _: 0.0, {"formula": f"y ~ {_TERMS} + trt * z"})


def _rare_events(rng: Rng) -> DataSet:
    def risks(rows: pd.DataFrame, trt: Any) -> Any:
        return special.expit(-3 + 0.5 * rows["x"] + 0.3 * rows["z"] - 0.6 * trt)

    rows = _people(rng, 480).assign(trt=1 * (np.arange(480) % 6 > 0))
    target = _people(rng, 200, 0.3)
    rows["y"] = 1 * (rng.random(480) < risks(rows, rows["trt"]))
    case = Case(rows.drop(columns="x"), [], {"target": target, "scale": "rd"}, f"y ~ {_TERMS}")
    truth = (risks(target, 1) - risks(target, 0)).mean()
    return DataSet(case, lambda _: truth, {"method": "bayes"})


def _frail_counts(rng: Rng) -> DataSet:
    rows = _randomized(rng, 200).assign(years=rng.uniform(0.5, 1.5, 200))
    rates = np.exp(-0.3 - 0.3 * rows["trt"] + 0.5 * rows["x"] + 0.3 * rows["z"])
    rows["y"] = rng.poisson(rows["years"] * rates * rng.gamma(2.5, 0.4, 200))
    options = {"target": _people(rng, 200, 0.3).assign(years=1), "family": "poisson"}
    case = Case(rows.drop(columns="x"), [], options, f"y ~ {_TERMS} + offset(log(years))")
    return DataSet(case, lambda _: -0.3, {"variance": "robust"})


def _hazard(
    baseline: Callable[[Array], Array],
    strength: float = 0.5,
    delay: float = 0,
    ratios: tuple[float, float] = (0.55, 0.7),
) -> Hazard:
    """`ratios` are our treatment's and theirs, against control, from the end of any delay."""

    def cumulative(times: Array, rows: pd.DataFrame, arm: Any) -> Array:
        early, ratio = baseline(np.minimum(times, delay)), np.array([1, *ratios])[arm]
        risk = np.exp(strength * rows["x"] + 0.3 * rows["z"]).to_numpy()
        return risk * (early + ratio * (baseline(times) - early))

    return cumulative


def _constant(times: Array) -> Array:
    return _RATE * times


def _by_arm(*baselines: Callable[[Array], Array]) -> Hazard:
    def cumulative(times: Array, rows: pd.DataFrame, arm: Any) -> Array:
        risk = np.exp(0.5 * rows["x"] + 0.3 * rows["z"]).to_numpy()
        return risk * np.choose(arm, [baseline(times) for baseline in baselines])

    return cumulative


def _weibull(shape: float) -> Callable[[Array], Array]:
    return lambda times: np.log(2) * (times / 12) ** shape


def _followed(
    rng: Rng, rows: pd.DataFrame, hazard: Hazard, arm: Any, censoring: tuple[float, float]
) -> pd.DataFrame:
    wanted, ends = rng.exponential(size=len(rows)), rng.uniform(*censoring, len(rows))
    low, high = np.zeros(len(rows)), ends
    for _ in range(40):
        middle = (low + high) / 2
        is_later = hazard(middle, rows, arm) < wanted
        low, high = np.where(is_later, middle, low), np.where(is_later, high, middle)
    return rows.assign(time=high, event=1 * (high < ends))


def _true_contrast(
    hazard: Hazard, target: pd.DataFrame, active: int, reference: int, effect: Effect
) -> float:
    assert effect.time
    times = effect.time * np.linspace(0, 1, 401) ** 2
    curves = np.array(
        [np.exp(-hazard(times[:, None], target, arm)).mean(axis=1) for arm in (reference, active)]
    )
    middles, falls = (curves[:, 1:] + curves[:, :-1]) / 2, -np.diff(curves)
    if effect.scale == "survival":
        return float(curves[1, -1] - curves[0, -1])
    if effect.scale == "rmst":
        return float((middles[1] - middles[0]) @ np.diff(times))
    odds = np.log(middles[1] / middles[0])
    return optimize.brentq(lambda b: falls[1].sum() - falls.sum(0) @ special.expit(b + odds), -3, 3)


def _two_arms(rng: Rng, hazard: Hazard, censoring: tuple[float, float]) -> DataSet:
    rows, target = _randomized(rng, 300), _people(rng, 200, 0.3)
    rows = _followed(rng, rows, hazard, rows["trt"].to_numpy(), censoring).drop(columns="x")
    case = Case(rows, [], {"target": target}, f"Surv(time, event) ~ {_TERMS}")
    return DataSet(case, partial(_true_contrast, hazard, target, OURS, CONTROL))


def _sicker_leave_our_arm(rng: Rng) -> DataSet:
    data = _two_arms(rng, _hazard(_constant, strength=1), (18, 36))
    rows = data.case.index
    leaving = rng.exponential(25, len(rows)) / np.exp(1.2 * (rows["age"] - 65) / 8 * rows["trt"])
    rows["event"], rows["time"] = (
        rows["event"] * (rows["time"] < leaving),
        np.minimum(rows["time"], leaving),
    )
    return replace(data, remedy=_MIM)


def _crossing(rng: Rng) -> DataSet:
    hazard = _by_arm(_constant, _weibull(0.7), _weibull(1.4))
    return replace(_unanchored(rng, hazard, (12, 48), (150, 3, 30)), remedy={"scale": "rmst"})


def _unanchored(
    rng: Rng,
    hazard: Hazard,
    ours: tuple[float, float],
    theirs: tuple[int, float, float],
    as_rate: bool = False,
) -> DataSet:
    """`ours` is the range of our censoring times; `theirs` has their number of patients first."""
    rows = _followed(rng, _people(rng, 200), hazard, OURS, ours).drop(columns="x").assign(trt=1)
    target = _people(rng, 200, 0.3)
    sample = target.iloc[rng.integers(200, size=theirs[0])]
    patients = _followed(rng, sample, hazard, THEIRS, theirs[1:])[["time", "event"]]
    published: dict[str, Any] = {"comparator_data": patients}
    remedy: dict[str, Any] = {"horizon": None}
    if as_rate:
        totals = {
            "arm": ["B"],
            "events": patients["event"].sum(),
            "exposure": patients["time"].sum(),
        }
        remedy = published | {"comparator_arms": None}
        published = {"comparator_arms": pd.DataFrame(totals)}
    options = {"target": target, "unanchored": True} | published
    case = Case(rows, [], options, "Surv(time, event) ~ age + z")
    return DataSet(case, partial(_true_contrast, hazard, target, OURS, THEIRS), remedy)


def _published_ratio(rng: Rng) -> DataSet:
    hazard, arms = _hazard(_constant, strength=1, ratios=(0.4, 0.4)), np.arange(600) % 2 * THEIRS
    rows, target = _randomized(rng, 600), _people(rng, 200, 0.3)
    rows = _followed(rng, rows, hazard, rows["trt"].to_numpy(), (48, 60)).drop(columns="x")
    theirs = _followed(rng, target.iloc[rng.integers(200, size=600)], hazard, arms, (9, 15))
    y = theirs[["time", "event"]].to_numpy()
    estimate, error = log_hazard_ratio(two_arm_cox(y[arms > 0], y[arms == 0], "efron"))
    options = {"target": target, "comparator_estimate": estimate, "comparator_std_error": error}

    def truth(effect: Effect) -> float:
        ours, other = (_true_contrast(hazard, target, x, CONTROL, effect) for x in (OURS, THEIRS))
        return ours - other

    case = Case(rows, [], options, f"Surv(time, event) ~ {_TERMS}")
    return DataSet(case, truth, {"horizon": 12})


_DELTA: dict[str, Any] = {"method": "delta"}
_SURVIVAL = {"scale": "survival"}
_delayed = partial(_two_arms, hazard=_hazard(_constant, delay=4), censoring=(18, 36))
_short = partial(_unanchored, hazard=_hazard(_constant), ours=(12, 48), theirs=(150, 6, 36))
_plateau = partial(
    _unanchored, hazard=_hazard(lambda t: -np.expm1(-t / 6)), ours=(12, 60), theirs=(200, 12, 60)
)
_cured = partial(
    _two_arms,
    hazard=_by_arm(lambda t: 0.09 * t, lambda t: -0.9 * np.expm1(-t / 10)),
    censoring=(12, 60),
)
_as_rate = partial(
    _unanchored, hazard=_hazard(_weibull(1.4)), ours=(18, 36), theirs=(200, 6, 18), as_rate=True
)
PITFALLS = {
    "Unrandomized arms, MAIC": Pitfall(_unrandomized, "arms-unbalanced", _MAIC),
    "Unrandomized arms, doubly robust": Pitfall(
        _unrandomized,
        "arms-unbalanced",
        {"method": "dr", "formula": "y ~ trt + z", "balance": "age + z"},
    ),
    "Subgroups with no interaction": Pitfall(_subgroup, "subgroup-not-modelled", _DELTA),
    "Delayed effect, MIM": Pitfall(_delayed, None, {"scale": "rmst", "horizon": 12} | _MIM),
    "Delayed effect, delta": Pitfall(_delayed, None, {"scale": "rmst", "horizon": 12} | _DELTA),
    "Default horizon, unanchored": Pitfall(_short, None, _SURVIVAL | _DELTA),
    "Default horizon, MAIC": Pitfall(
        partial(_two_arms, hazard=_hazard(_constant), censoring=(6, 36)), None, _SURVIVAL | _MAIC
    ),
    "Late horizon, unanchored": Pitfall(
        _short, "few-at-risk", _SURVIVAL | _DELTA | {"horizon": 26}
    ),
    "Plateau, MIM": Pitfall(_plateau, None, _SURVIVAL | _MIM),
    "Plateau, delta": Pitfall(_plateau, None, _SURVIVAL | _DELTA),
    "Poor overlap of the arms": Pitfall(_poor_overlap, "arms-unbalanced", _DELTA),
    "Events and exposure for a curve": Pitfall(_as_rate, "published-constant-hazard", _DELTA),
    "Published hazard ratio, no horizon": Pitfall(_published_ratio, "published-horizon", _DELTA),
    "Overdispersed counts": Pitfall(_frail_counts, "variance-misfit", _DELTA),
    "Mild confounding by a strong covariate, MAIC": Pitfall(
        partial(_unrandomized, strength=0.3, slope=1.5), "arms-unbalanced", _MAIC
    ),
    "Rare events, MAIC": Pitfall(_rare_events, "few-events", _MAIC),
    "The sicker drop out of one arm, MAIC": Pitfall(
        _sicker_leave_our_arm, "censoring-informative", _MAIC | {"scale": "rmst", "horizon": 18}
    ),
    "Crossing hazards, unanchored MAIC": Pitfall(_crossing, "hazards-not-proportional", _MAIC),
    "A plateau in one arm": Pitfall(_cured, None, _SURVIVAL | _DELTA),
}


def _outcome(data: DataSet, options: dict[str, Any]) -> tuple[bool, set[str]]:
    """Whether the last effect's interval covers its truth, and the warnings' codes."""
    options = dict(options)
    case = Case(data.case.index, [], data.case.options, options.pop("formula", data.case.formula))
    try:
        result = analyse_case(case, **options)
    except EstimationError:
        return False, set()
    effect = (result.indirect or result).effects[-1]
    covers = effect.conf_low <= data.truth(effect) <= effect.conf_high
    return covers, {warning.code for warning in result.warnings}


def pitfall_replicate(task: tuple[str, int, int]) -> list[Row]:
    name, replicate, seed = task
    rng, own_seed = replicate_seeds(name.split(",")[0], replicate, seed)
    design = PITFALLS[name]
    data, options = design.generate(rng), design.options | {"seed": own_seed}
    covers, codes = _outcome(data, options)
    warned = design.warning in codes
    followed = _outcome(data, options | data.remedy)[0] if warned else covers
    figures = {"covers": covers, "warned": warned, "followed": followed}
    return [{"design": name, "replicate": replicate} | figures]
