"""Data-generating mechanisms with known truths: the paper's, and the user's own."""

import json
import math
import tomllib
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.errors import InputError
from pymim.reading.expressions.syntax import composed
from pymim.reading.files import file_content
from pymim.specification import as_whole, check_choice, whole_number
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed, generator

# The paper fixes the synthesis, so that is what "mim" means in a study.
METHODS: dict[str, dict[str, Any]] = {
    "mim": {"synthesis": "fixed"},
    "mim-fixed": {"synthesis": "fixed"},
    "mim-resampled": {"synthesis": "resampled"},
    "mim-auto": {"synthesis": "auto"},
    "bootstrap": {"method": "bootstrap"},
    "bayes": {"method": "bayes"},
}
_LISTS = ("means", "sds", "prognostic", "modifiers")
_SIZES = {"n": 20, "target_size": 2, "syntheses": 2, "resamples": 2}
_LARGEST = 1_000_000


@dataclass(frozen=True)
class Scenario:
    """A two-arm trial with normal covariates and a logistic outcome. The defaults are the paper's.

    logit risk = intercept + prognostic . x + treated * (treatment_effect + modifiers . x)

    `overlap` is the paper's kappa: the target's means are the trial's times 1.1 + (1 - kappa)^2,
    and its SDs the trial's times 0.75. With None, the trial is its own target. `missing` is the
    share of outcomes removed at random. The analysis has a treatment interaction for each modifier
    that is not 0.

    Examples
    --------
    >>> round(pymim.Scenario(overlap=1).truth, 2)
    -0.81
    """

    name: str = "custom"
    n: int = 1000
    overlap: float | None = 0.5
    target_size: int = 2000
    treated_share: float = 0.5
    means: tuple[float, ...] = (1.0, 0.5)
    sds: tuple[float, ...] = (0.5, 0.2)
    correlation: float = 0.15
    intercept: float = -0.5
    prognostic: tuple[float, ...] = (1.0, 0.4)
    treatment_effect: float = -1.5
    modifiers: tuple[float, ...] = (0.5, 0.2)
    missing: float = 0.0
    methods: tuple[str, ...] = ("mim-auto", "bootstrap")
    syntheses: int = 1000
    resamples: int = 1000

    def __post_init__(self) -> None:
        try:
            for name in _LISTS:
                object.__setattr__(
                    self, name, tuple(map(float, np.atleast_1d(getattr(self, name))))
                )
            object.__setattr__(
                self, "methods", tuple(dict.fromkeys(map(str, np.atleast_1d(self.methods))))
            )
            count = len(self.means)
            numbers = [self.intercept, self.treatment_effect, self.overlap or 0]
            numbers += [x for name in _LISTS for x in getattr(self, name)]
            rules = {
                "its name must be text": isinstance(self.name, str) and self.name,
                "means, sds, prognostic and modifiers must be of one length": count
                and all(len(getattr(self, x)) == count for x in _LISTS),
                "its numbers must be finite, and sds above zero": all(map(math.isfinite, numbers))
                and min(self.sds, default=0) > 0,
                "overlap must lie between 0 and 1": 0 <= (self.overlap or 0) <= 1,
                "treated_share must lie between 0.05 and 0.95": 0.05 <= self.treated_share <= 0.95,
                "missing must be at least 0 and under 1": 0 <= self.missing < 1,
                "correlation must be possible for every pair at once": -1 / max(count - 1, 1)
                < self.correlation
                < 1,
                "it needs a method": self.methods,
            }
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Scenario {self.name!r} has text where a number belongs. Correct it."
            ) from error
        for name, least in _SIZES.items():
            object.__setattr__(self, name, value := as_whole(getattr(self, name)))
            rules[f"{name} must be a whole number from {least} to {_LARGEST}"] = (
                type(value) is int and least <= value <= _LARGEST
            )
        for rule, holds in rules.items():
            if not holds:
                raise InputError(f"In scenario {self.name!r}, {rule}.")
        for method in self.methods:
            check_choice("method", method, tuple(METHODS))

    @property
    def formula(self) -> str:
        terms = [
            f"trt * x{k + 1}" if modifier else f"x{k + 1}"
            for k, modifier in enumerate(self.modifiers)
        ]
        return "y ~ " + " + ".join(terms if any(self.modifiers) else ["trt", *terms])

    def _population(self, target: bool) -> tuple[Array, Array]:
        """The covariates' means, and the Cholesky factor of their covariance."""
        means, sds = np.array(self.means), np.array(self.sds)
        if target and self.overlap is not None:
            means, sds = means * (1.1 + (1 - self.overlap) ** 2), 0.75 * sds
        correlation = np.where(np.eye(len(sds)), 1, self.correlation)
        return means, sds[:, None] * np.linalg.cholesky(correlation)

    @property
    def true_risks(self) -> tuple[float, float]:
        """Under control and treatment. The linear predictor is normal, so one dimension
        suffices."""
        means, root = self._population(target=True)
        z = np.linspace(-9, 9, 3601)
        weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()

        def risk(treated: int) -> float:
            slopes = np.add(self.prognostic, treated * np.array(self.modifiers))
            centre = self.intercept + treated * self.treatment_effect + slopes @ means
            return float(weights @ special.expit(centre + np.linalg.norm(slopes @ root) * z))

        return risk(0), risk(1)

    @property
    def truth(self) -> float:
        """The marginal log odds ratio in the target population."""
        return float(np.diff(special.logit(self.true_risks))[0])

    def truth_of(self, method: str) -> float:
        return self.truth

    @property
    def analysis(self) -> dict[str, Any]:
        return {"family": "binomial", "prior_scaling": "rstanarm"}  # as in the paper

    def analysis_seed(self, seed: int, replicate: int) -> int:
        return derived_seed(seed, Stream.REPLICATE, zlib.crc32(self.name.encode()), replicate)

    def generate(self, seed: int, replicate: int = 1) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The index study and the target. Only uniforms are drawn: NumPy may change its other
        streams."""
        rng = generator(seed, Stream.DATA, zlib.crc32(self.name.encode()), replicate)
        names = [f"x{k + 1}" for k in range(len(self.means))]

        def covariates(rows: int, target: bool) -> Array:
            means, root = self._population(target)
            return means + special.ndtri(rng.random((rows, len(means))) + 2.0**-55) @ root.T

        x = covariates(self.n, target=False)
        treated = (np.arange(self.n) < round(self.n * self.treated_share)).astype(int)
        effect = self.treatment_effect + x @ self.modifiers
        eta = self.intercept + x @ self.prognostic + treated * effect
        y = (rng.random(self.n) < special.expit(eta)).astype(int)
        index = pd.DataFrame(dict(zip(names, x.T, strict=True)) | {"trt": treated, "y": y})
        if self.missing:
            index["y"] = np.where(
                rng.random(self.n).argsort().argsort() < round(self.n * self.missing), np.nan, y
            )
        if self.overlap is None:
            return index, None
        return index, pd.DataFrame(covariates(self.target_size, target=True), columns=names)


def read_scenarios(path: Path) -> list[Scenario]:
    """From [[scenario]] tables. TOML has no null, so overlap = "none" makes the trial its own
    target."""
    content = file_content(path.expanduser())
    try:
        text = composed(content.decode("utf-8-sig"))
        is_json = text.lstrip()[:1] == "{" or path.suffix == ".json"
        found = json.loads(text) if is_json else tomllib.loads(text)
        listed = found.get("scenario", found) if isinstance(found, dict) else found
        tables = [dict(table) for table in (listed if isinstance(listed, list) else [listed])]
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path.name} is not a list of scenarios in TOML or JSON ({error}). Correct it."
        ) from error
    if (
        not tables
        or not all(tables)
        or (isinstance(found, dict) and "scenario" in found and len(found) > 1)
    ):
        raise InputError(
            f"{path.name} must hold [[scenario]] tables, each with its settings, and nothing else."
        )
    for name in (name for table in tables for name in table):
        check_choice("scenario setting", name, tuple(field.name for field in fields(Scenario)))
    for table in tables:
        if table.get("overlap") == "none":
            table["overlap"] = None
    return [Scenario(**table) for table in tables]


STUDIES: dict[str, tuple[Scenario, ...]] = {
    "main": tuple(
        Scenario(f"N={n}, kappa={overlap:g}", n, overlap, methods=("mim", "bootstrap"))
        for overlap in (0.5, 1.0)
        for n in (500, 1000, 2000)
    ),
    "appendix": tuple(
        Scenario(f"missing={share:.0%}", 750, None, missing=share, methods=("mim",))
        for share in (0.1, 0.2, 0.3, 0.4)
    ),
    "prognostic": tuple(
        Scenario(
            f"slope={slope:g}",
            500,
            None,
            means=(0,),
            sds=(1,),
            intercept=0,
            prognostic=(slope,),
            treatment_effect=-0.7,
            modifiers=(0,),
            methods=("mim-fixed", "mim-resampled", "mim-auto"),
        )
        for slope in (0.5, 1.5, 2.5, 4)
    ),
}
PAPER_SCENARIO = STUDIES["main"][1]


def example_data(seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A trial of 1000 patients (x1, x2, trt, y) and a target of 2000, from the paper's simulation.

    Parameters
    ----------
    seed : int
        Another seed gives other patients.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> trial.shape, target.shape
    ((1000, 4), (2000, 2))
    """
    index, target = PAPER_SCENARIO.generate(whole_number("seed", seed, 0, math.inf))
    assert target is not None
    return index, target
