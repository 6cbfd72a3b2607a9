"""Whether each number in a record agrees with a fresh run's, and with the rest of the record.

A number must agree to rounding unless `_noise` knows its Monte Carlo error. A new field gets one by
having `<name>_mcse` beside it, or by lying under `diagnostics`. Errors are always the fresh run's,
so that a record cannot widen its own tolerance.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from scipy import special

from pymim.bridge.checks import monte_carlo_multiple
from pymim.estimands.effects import critical_value
from pymim.estimators.checks.network import FITTED_DRAWS
from pymim.estimators.registry import ESTIMATORS
from pymim.reading.expressions.syntax import calls
from pymim.support.display import Document

Place = tuple[str | int, ...]  # the keys that lead to a value
Transform = Callable[[float], float]

STATUSES = IDENTICAL, WITHIN, DIFFERENT = ("identical", "within-monte-carlo-error", "different")
FIGURES = ("estimate", "std_error", "conf_low", "conf_high")
_RATIOS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
# Not results: `rerun` checks the first two itself, and warnings are prose about the numbers.
_SKIPPED = ("schema", "provenance", "warnings")
# Diagnostics have no standard errors, and tell of a run's quality by their order of magnitude.
_FACTOR = 4
_DIAGNOSTIC_TOLERANCES = {"acceptance": 0.25, "pareto_k": 1.0}
_DRAW_COUNTS = ("draws", "syntheses", "resamples", "simulation_draws")
_ARM_SECTIONS = (
    "means", "rates", "curves", "distribution", "medians", "common_arm", "visits", "extrapolation",
)  # fmt: skip
_FITTED = {"fitted": "estimate", "fitted_low": "conf_low", "fitted_high": "conf_high"}
_NOT_COMPUTABLE = (ArithmeticError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Number:
    name: str
    recorded: float | None
    now: float | None
    status: str
    path: str  # in the record, such as effects[0].estimate
    note: str | None = None


def leaves(value: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if place or key not in _SKIPPED:
                yield from leaves(item, (*place, key))
    else:
        yield place, value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _at(document: Any, place: Place) -> Any:
    for key in place:
        document = document[key]
    return document


def _path(place: Place) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place)[1:]


def _name(document: Document, place: Place) -> str:
    row = _at(document, place[:-1])
    if len(place) < 3 or not isinstance(place[-2], int) or not isinstance(row, dict):
        return _path(place)
    words = [row.get(key) for key in ("contrast", "name", "covariate", "outcome", "subgroup")]
    if place[0] in ("means", "curves", "medians"):
        words.insert(0, f"{place[0][:-1]} under {row.get('arm')}")
    elif place[0] not in ("effects", "indirect"):
        words.insert(0, place[0])
    return f"{', '.join(map(str, filter(None, words)))}: {place[-1]}"


def _to_rounding(a: float, b: float) -> bool:
    """Wide enough for an optimizer's last step."""
    if isinstance(a, int) and isinstance(b, int):
        return a == b
    return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-12)


def _z_of_p(p: float) -> float:
    return -float(special.ndtri(max(p, 1e-300) / 2)) if 0 <= p <= 1 else math.nan


_MODEL_ERRORS = {"weight": 0.03, "log_marginal_likelihood": 0.05, "elpd_loo": 0.3}


class _Judge:
    """What another run of the fresh document's analysis could give."""

    def __init__(
        self, now: Document, count: int, same_version: bool, draws: int, kept: int
    ) -> None:
        self.now, settings = now, now["settings"]
        self.counts_may_move = not same_version or settings.get("target_mcse") is not None
        noisy = [effect for effect in now["effects"] if effect.get("mcse")]
        self.is_random = bool(noisy)
        # The worst effect's errors, in its own standard errors and as a share of its variance.
        self.shift = max((e["mcse"] / e["std_error"] for e in noisy), default=0.0)
        self.stretch = max(((e["variance_mcse"] or 0) / e["variance"] for e in noisy), default=0.0)
        self.within = max(((e["within"] or 0) / e["variance"] for e in noisy), default=0.0)
        self.draws: float = draws or (self.shift or 1) ** -2
        fewest = min(self.draws, kept or self.draws)
        self.arm_error = 1.5 * max(self.shift, fewest**-0.5)  # of an arm's figure, in its SEs
        self.z = critical_value(settings["conf_level"], None)
        self.multiple = math.sqrt(2) * monte_carlo_multiple(count, self.draws)  # two runs' errors

    def allows(self, place: Place, recorded: float) -> bool:
        value = _at(self.now, place)
        with contextlib.suppress(ArithmeticError, ValueError):  # such as a negative variance
            if _to_rounding(recorded, value):
                return True
            if not self.is_random:
                return False
            if (near := self._diagnostic_is_near(place, recorded, value)) is not None:
                return near
            scale, error = self._noise(place)
            return abs(scale(recorded) - scale(value)) <= self.multiple * (error or 0)
        return False

    def _diagnostic_is_near(self, place: Place, recorded: float, value: float) -> bool | None:
        """None for a number that is no diagnostic."""
        name = str(place[-1])

        def within_factor(slack: float) -> bool:
            low, high = sorted([abs(recorded) + slack, abs(value) + slack])
            # With few draws, the diagnostics are themselves rough.
            return high <= low * _FACTOR * max(1, (100 / self.draws) ** 0.5)

        if name in _DRAW_COUNTS:
            return self.counts_may_move and within_factor(0)
        if name.endswith("mcse") and place[0] != "settings":
            return recorded >= 0 and within_factor(0)
        if name == "rhat":
            return abs(recorded - value) <= 0.1 + 3 * abs(value - 1)
        if place[0] != "diagnostics" and not name.startswith("ess_"):
            return None
        if name == "negative_variance_draws" and 1 / self.stretch < self.multiple + 4:
            # A tail's count, which swings by powers of ten once a variance is that near zero.
            return 0 <= recorded <= self.now["diagnostics"]["simulation_draws"] / 2
        if name in _DIAGNOSTIC_TOLERANCES:
            return abs(recorded - value) <= _DIAGNOSTIC_TOLERANCES[name]
        return within_factor(20 if name.startswith("ess_") else 5 if type(value) is int else 0.05)

    def _noise(self, place: Place) -> tuple[Transform, float | None]:
        """A scale on which the number is about normal, and its Monte Carlo error there."""
        section, name, row = place[0], str(place[-1]), _at(self.now, place[:-1])
        if section == "covariance":
            i, j = (self.now["effects"][int(at)]["variance_mcse"] or 0 for at in place[1:])
            return float, math.sqrt(i * j)
        if not isinstance(row, dict):
            return float, None
        if section == "models" and name in _MODEL_ERRORS:
            return float, _MODEL_ERRORS[name]
        if section in ("tipping_points", "shift_tipping_points") and name == "value":
            return float, (row["between"][1] - row["between"][0]) / 4
        if section == "robustness" and name not in ("null", "null_ratio"):
            effect = (self.now["indirect"] or self.now["effects"])[int(place[1])]
            error = max(effect["conf_low_mcse"], effect["conf_high_mcse"])
            if name == "p_value":
                return self._effect_noise(effect, name)
            # From an E-value back to the log of its ratio.
            return (lambda e: math.log(e * e / (2 * e - 1))) if "e_value" in name else float, error
        if section == "non_inferiority" and name in ("bound", "p_value"):
            effect = (self.now["indirect"] or self.now["effects"])[int(place[1])]
            if name == "p_value":
                return special.ndtri, self._statistic_error(abs(special.ndtri(row[name])))
            error = max(effect["conf_low_mcse"], effect["conf_high_mcse"])
            return float if effect.get("ratio") is None else math.log, error
        if name == "interaction_p_value":
            return _z_of_p, self._statistic_error(_z_of_p(row[name]))
        if name + "_mcse" in row:
            return float, row[name + "_mcse"]
        if "mcse" in row:
            return self._effect_noise(row, name)
        if section in ("joint_test", "interaction_test"):
            z = math.sqrt(row["statistic"] * row["df"])
            error = self._statistic_error(z)
            return {
                "statistic": (math.sqrt, error / math.sqrt(row["df"])),
                "p_value": (_z_of_p, error),
                "df_residual": self._df_noise(),
            }.get(name, (float, None))
        # The rest carry no errors of their own: these are a normal sample's, widened.
        if section == "assumptions" and name == "shift_in_std_errors":
            return float, abs(row[name]) * self.stretch
        if section == "parameters" and self.now["settings"]["sampler"] != "given":
            error = 1.5 / math.sqrt(min(self.draws, row.get("ess_bulk") or self.draws))
            noises: dict[str, tuple[Transform, float | None]] = {
                "mean": (float, error * row["sd"]),
                "sd": (math.log, error),
            }
            return noises.get(name, (float, None))
        is_test = section == "checks" and row["name"] == "common arm"
        if is_test or (section, name) == ("common_arm", "p_value"):
            return _z_of_p, self.arm_error * (1 + _z_of_p(row[name]))
        if (section, name) == ("curves", "std_error"):
            # Draws close to 0 or 1 are skewed, so their SD varies more than a normal sample's.
            variation = row[name] / min(row["estimate"], 1 - row["estimate"])
            return math.log, self.arm_error * (1 + variation**2)
        if section in _ARM_SECTIONS and name in FIGURES:
            return self._arm_noise(row, name, self.arm_error)
        if name == "share_beyond_data":
            return float, self.arm_error * row["std_error"] / row["estimate"]
        if name == "survival_at_end":  # draws between 0 and 1 vary no more than a binary outcome
            return (lambda p: math.asin(math.sqrt(p))), self.arm_error / 2
        if self.now.get("network"):
            return self._network_noise(section, row, name)
        return float, None

    def _arm_noise(self, row: Document, name: str, error: float) -> tuple[Transform, float | None]:
        """`error` is that of the estimate, in its standard errors."""
        if row["std_error"] is None:  # the bound of a median that is not reached
            return float, error * row[name]
        if name == "estimate":
            return float, error * row["std_error"]
        if name == "std_error":
            return math.log, error
        tail = (1 - self.now["settings"]["conf_level"]) / 2
        spread = max(row["std_error"], abs(row[name] - row["estimate"]) / max(self.z, 1))
        return float, error * spread * math.sqrt(2 * math.pi * tail * math.exp(self.z**2))

    def _network_noise(
        self, section: str | int, row: Document, name: str
    ) -> tuple[Transform, float | None]:
        if section == "network" and name in _FITTED:
            arm = {figure: row[key] for key, figure in _FITTED.items()}
            arm["std_error"] = (arm["conf_high"] - arm["conf_low"]) / (2 * self.z)
            error = max(self.arm_error, 1.5 / math.sqrt(FITTED_DRAWS))
            return self._arm_noise(arm, _FITTED[name], error)
        if section == "checks" and row["name"] == "default priors":  # a posterior SD
            return math.log, self.arm_error
        if section == "checks" and row["name"] == "studies' baselines":  # on the model's scale
            return float, self.arm_error * max(1, row[name])
        return float, None

    def _effect_noise(self, row: Document, name: str) -> tuple[Transform, float | None]:
        errors = {
            "estimate": row["mcse"],
            "std_error": (row.get("variance_mcse") or 0) / (2 * (row.get("std_error") or 1)),
            "conf_low": row.get("conf_low_mcse"),
            "conf_high": row.get("conf_high_mcse"),
        }
        if name in _RATIOS:
            return math.log, errors[_RATIOS[name]]
        if name == "df":
            return self._df_noise()
        if name in ("between", "within"):
            return math.log, max(self.stretch, math.sqrt(2 / self.draws))
        if name == "p_value":
            return _z_of_p, self._statistic_error(_z_of_p(row[name]))
        return float, errors.get(name)

    def _statistic_error(self, z: float) -> float:
        """Doubled, since a test goes by a bound or an inverted covariance, which errs more."""
        return 2 * (self.shift + z * self.stretch / 2)

    def _df_noise(self) -> tuple[Transform, float | None]:
        """Degrees of freedom go with the squares of ratios of variances."""
        return math.log, 2 * self.stretch * (1 + self.within)


def _derivations(place: Place) -> Iterator[tuple[str, Callable[[Document], float]]]:
    """The ways in which a number may follow from others in its document."""
    section, name = place[0], str(place[-1])

    def own(document: Document, key: str) -> Any:
        return _at(document, place[:-1])[key]

    def bound(document: Document) -> float:
        df = _at(document, place[:-1]).get("df")
        half = critical_value(document["settings"]["conf_level"], df) * own(document, "std_error")
        return own(document, "estimate") + (half if name == "conf_high" else -half)

    def pooled(document: Document) -> float:
        count = document["settings"]["syntheses"]
        return (1 + 1 / count) * own(document, "between") - own(document, "within")

    if name in _RATIOS:
        yield _RATIOS[name], lambda d: math.exp(own(d, _RATIOS[name]))
    if name == "variance":
        yield "std_error", lambda d: own(d, "std_error") ** 2
        yield "between and within", pooled
    if name in ("conf_low", "conf_high") and section != "curves":  # near 1, it can hold by chance
        yield "estimate, std_error and df", bound
    if section == "covariance" and place[1] == place[-1]:
        yield "effect's variance", lambda d: d["effects"][place[1]]["variance"]
    elif section == "covariance":
        yield "transposed entry", lambda d: d["covariance"][place[-1]][place[1]]
    if section == "indirect" and name == "estimate":
        yield (
            "effect and comparator",
            lambda d: d["effects"][place[1]][name] - d["comparator"][name],
        )
    if section == "joint_test" and name == "df_residual":
        yield "effects' df", lambda d: min(effect["df"] for effect in d["effects"])
    if place[:-1] == ("diagnostics",) and name in ("rhat", "ess_bulk", "ess_tail"):
        worst = max if name == "rhat" else min
        yield "parameters", lambda d: worst(row[name] for row in d["parameters"])


def _contradiction(stored: Document, now: Document, place: Place) -> str | None:
    """A rule binds the record only if the fresh run obeys it, since not every method does."""

    def follows(document: Document, derive: Callable[[Document], float]) -> bool:
        with contextlib.suppress(*_NOT_COMPUTABLE):
            return _to_rounding(_at(document, place), derive(document))
        return False

    for source, derive in _derivations(place):
        if follows(now, derive) and not follows(stored, derive):
            return f"does not follow from the record's {source}"
    return None


def _lacks_row(stored: Document, place: Place) -> bool:
    """Whether the record's list ends before `place`, as against its lacking a newer field."""
    node: Any = stored
    for key in place:
        if isinstance(node, list) and isinstance(key, int):
            if key >= len(node):
                return True
        elif not isinstance(node, dict) or key not in node:
            return node is None
        node = node[key]
    return False


def _was_corrected(stored: Document, place: Place) -> bool:
    """Whether the record is from before 0.3.0, and the number is one that was computed wrongly."""
    settings, section = stored["settings"], place[0]
    if "ties" in settings:
        return False
    is_unanchored = bool(settings.get("unanchored"))
    if section == "checks":
        return is_unanchored or _at(stored, place[:2])["name"] == "fitted curves"
    if section == "means" and place[-1] in ("conf_low", "conf_high"):  # the wrong df were used
        return is_unanchored and settings["method"] == "delta"
    if section == "medians" and settings["method"] == "dr":  # a band's dip at the start was used
        return place[-1] in ("conf_low", "conf_high")
    is_plug_in_of_curve = section == "means" and place[-1] == "plug_in" and settings.get("horizon")
    if section == "medians" or is_plug_in_of_curve:
        return not ESTIMATORS[settings["method"]].has_outcome_model
    has_offset = calls(settings["formula"], "offset")
    if section == "naive":
        return not is_unanchored and bool(has_offset or settings.get("horizon"))
    return section == "unadjusted" and has_offset


def compare_numbers(
    stored: Document, now: Document, same_version: bool, draws: int, kept: int
) -> tuple[list[Number], list[str]]:
    """Every number's verdict, and the sections that were not compared since they were corrected.
    The new run had `draws` behind its effects, and `kept` behind its figures for each arm."""
    before, after = dict(leaves(stored)), dict(leaves(now))
    places = [place for place, value in before.items() if _is_number(value)]
    judge = _Judge(now, len(places), same_version, draws, kept)
    # A number that the record lacks counts, unless a later version may have added it.
    for place, value in after.items():
        if _is_number(value) and not _is_number(before.get(place)) and place[0] != "settings":
            is_headline = place[0] in ("effects", "indirect", "means") and place[-1] in FIGURES
            emptied = place in before or _lacks_row(stored, place)
            if is_headline or (emptied and same_version) or before.get(place) is not None:
                places.append(place)
    numbers, corrected = [], []
    for place in places:
        recorded, value = (
            x if _is_number(x) else None for x in (before.get(place), after.get(place))
        )
        note = None
        is_same = recorded is not None and value is not None and _to_rounding(recorded, value)
        if not (is_same or same_version) and _was_corrected(stored, place):
            status, note = WITHIN, "was corrected in 0.3.0"
            corrected.append(str(place[0]))
        elif recorded is None:
            status, note = DIFFERENT, "is not in the record"
        elif value is None:
            # Another version, or a sampler that was not abandoned this time, reports other things.
            excused = place[0] == "diagnostics" and (not same_version or len(place) > 2)
            status, note = WITHIN if excused else DIFFERENT, "is not in the new result"
        elif note := _contradiction(stored, now, place):
            status = DIFFERENT
        elif recorded == value:
            status = IDENTICAL
        else:
            status = WITHIN if judge.allows(place, recorded) else DIFFERENT
        name = _name(stored if value is None else now, place)
        numbers.append(Number(name, recorded, value, status, _path(place), note))
    return numbers, list(dict.fromkeys(corrected))


def changed_labels(stored: Document, now: Document, is_identical: bool) -> list[str]:
    """Only for a record of this version, since another may word them otherwise."""
    before = dict(leaves(stored))
    return [
        f"{_path(place)} was {before[place]!r}, and is {label!r}."
        for place, label in leaves(now)
        # The settings are the rerun's input, and the diagnostics tell how `auto` was resolved.
        if place[0] not in ("settings", "diagnostics")
        and (is_identical or place[-1] != "finding")  # a check's finding quotes its numbers
        and before.get(place, label) != label
        and not (_is_number(label) or (label is None and _is_number(before[place])))
    ]
