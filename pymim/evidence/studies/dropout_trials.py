"""Trials in which patients drop out, with each strategy's true effect.

Outcomes after dropout are generated visit by visit from the strategy's definition, without pymim's
imputation code. A truth is the mean of such outcomes in a very large trial.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.evidence.studies.cases import Case, Rng
from pymim.support.arrays import Array

WEEKS = np.array([4, 8, 12, 24])
VISITS = [f"Week {week}" for week in WEEKS]
HORIZON = 24.0
RESPONDER = "CHG <= -0.25 * BASE"
_PROGRESS = np.array([0.4, 0.7, 0.9, 1.0])  # the share of the final change, at each visit
_SPREADS = np.array([4.0, 5.0, 5.5, 6.0])
_COVARIANCE = np.outer(_SPREADS, _SPREADS) * (
    0.45 + 0.55 * 0.6 ** np.abs(np.subtract.outer(*[range(4)] * 2))
)
_LARGE = 1_000_000


def subjects(rng: Rng, size: int, mean_age: float = 65) -> pd.DataFrame:
    """Three patients in five have the active arm."""
    columns = {
        "USUBJID": [f"S-{number + 1:04}" for number in range(size)] if size < _LARGE else 0,
        "TRT01P": np.where(rng.permutation(size) < 0.6 * size, "Active", "Placebo"),
        "AGE": rng.normal(mean_age, 8, size).round(),
        "SEX": rng.choice(["F", "M"], size),
        "REGION": rng.choice(["Americas", "Asia", "Europe"], size, p=[0.35, 0.2, 0.45]),
        "BASE": rng.lognormal(3.2, 0.25, size).round(1),
    }
    return pd.DataFrame(columns)


def _means(patients: pd.DataFrame, is_active: Any, modifier: float) -> Array:
    age, base = patients["AGE"].to_numpy() - 65, patients["BASE"].to_numpy() - 25
    return np.outer(-4 - 0.3 * base + 0.05 * age + is_active * (-3 + modifier * age), _PROGRESS)


def _means_after(strategy: str, own: Array, reference: Array, start: Array) -> Array:
    is_after = np.arange(len(WEEKS)) >= start[:, None]
    gained = (own - reference)[np.arange(len(own)), start - 1, None]
    return {
        "mar": own,
        "jump-to-reference": np.where(is_after, reference, own),
        "copy-reference": reference,
        "copy-increments": np.where(is_after, reference + gained, own),
    }[strategy]


def follow(
    rng: Rng, patients: pd.DataFrame, is_active: Any, strategy: str = "mar", modifier: float = 0.0
) -> tuple[Array, Array]:
    """The changes at all visits, and each patient's first visit after dropping out. Those who do
    badly tend to leave, above all in the active arm, so the completers flatter it."""
    own, reference = _means(patients, is_active, modifier), _means(patients, 0, modifier)
    y, start = np.empty(own.shape), np.full(len(own), len(WEEKS))
    for visit in range(len(WEEKS)):
        if visit:
            worse = (y[:, visit - 1] - own[:, visit - 1]) / _SPREADS[visit - 1]
            leaves = rng.random(len(y)) < special.expit(-2.3 + (0.2 + 1.2 * is_active) * worse)
            start = np.where(leaves, np.minimum(start, visit), start)
        means = np.where(
            start[:, None] <= visit, _means_after(strategy, own, reference, start), own
        )
        slopes = np.linalg.solve(_COVARIANCE[:visit, :visit], _COVARIANCE[:visit, visit])
        spread = np.sqrt(_COVARIANCE[visit, visit] - slopes @ _COVARIANCE[:visit, visit])
        y[:, visit] = rng.normal(means[:, visit] + (y - means)[:, :visit] @ slopes, spread)
    return y, start


def visit_rows(rng: Rng, patients: pd.DataFrame, modifier: float = 0.0) -> pd.DataFrame:
    """A row for each visit that a patient attended. One in 25 of the earlier visits is missed."""
    y, start = follow(rng, patients, (patients["TRT01P"] == "Active").to_numpy(), "mar", modifier)
    visits = np.arange(len(WEEKS))
    is_gap = (rng.random(y.shape) < 0.04) & (visits < start[:, None] - 1)
    rows, at = np.nonzero((visits < start[:, None]) & ~is_gap)
    columns = {"AVISIT": np.array(VISITS)[at], "CHG": y[rows, at].round(2)}
    return patients.iloc[rows][["USUBJID"]].assign(**columns).reset_index(drop=True)


@functools.cache
def _true_measure(strategy: str, modifier: float, mean_age: float, is_binary: bool) -> float:
    """The arms share their random numbers, which makes the difference precise."""
    patients, means = subjects(np.random.default_rng(1), _LARGE, mean_age), []
    for is_active in (0, 1):
        y = follow(np.random.default_rng(2), patients, is_active, strategy, modifier)[0][:, -1]
        means.append(np.mean(y <= -0.25 * patients["BASE"] if is_binary else y))
    return float(means[1] - means[0])


def measures_case(rng: Rng, size: int = 300, is_external: bool = False, **options: Any) -> Case:
    """With an external target, age modifies the effect, and the target's patients are older."""
    patients, modifier = subjects(rng, size), 0.15 * is_external
    options = {"subjects": patients, "visit": "AVISIT", "missing_outcomes": "mar"} | options
    strategy = str(options["missing_outcomes"]).replace("omit", "mar")
    is_binary = "responder" in options
    index = visit_rows(rng, patients, modifier)
    if not is_external:
        truth = _true_measure(strategy, modifier, 65, is_binary)
        return Case(index, [truth], options, "CHG ~ TRT01P + BASE + AGE", "TRT01P")
    target = subjects(rng, 200, 70)
    truth = float((_means(target, 1, modifier) - _means(target, 0, modifier))[:, -1].mean())
    return Case(index, [truth], options | {"target": target}, "CHG ~ TRT01P * AGE + BASE", "TRT01P")


def _risks(patients: pd.DataFrame, is_active: Any) -> tuple[Array, Array]:
    """The chances of a response, and of dropping out before it is assessed."""
    base = patients["BASE"].to_numpy() - 25
    return special.expit(-0.5 - 0.1 * base + 0.9 * is_active), special.expit(
        -1.2 + 0.15 * base * is_active
    )


def binary_case(rng: Rng, size: int = 400, **options: Any) -> Case:
    """The truth is the risk difference in the trial's own patients."""
    patients, strategy = subjects(rng, size), options["missing_outcomes"]
    risks, leaving = _risks(patients, (patients["TRT01P"] == "Active").to_numpy())
    patients["RESP"] = np.where(rng.random(size) < leaving, np.nan, rng.random(size) < risks)
    means = []
    for own, leaves in (_risks(patients, is_active) for is_active in (0, 1)):
        later = {"mar": own, "jump-to-reference": _risks(patients, 0)[0], "non-responder": 0}
        means.append(np.mean((1 - leaves) * own + leaves * later[strategy]))
    options = {"scale": "rd"} | options
    return Case(patients, [means[1] - means[0]], options, "RESP ~ TRT01P + BASE", "TRT01P")


def _hazards(patients: pd.DataFrame, is_active: Any) -> tuple[Array, Array]:
    """Of the event, and of dropping out, which the active arm's sickest patients tend to do."""
    base, age = patients["BASE"].to_numpy() - 25, patients["AGE"].to_numpy() - 65
    event = np.log(2) / 16 * np.exp(0.09 * base + 0.02 * age - 0.6 * is_active)
    return event, 0.015 * np.exp(0.15 * base * is_active)


def event_rows(rng: Rng, patients: pd.DataFrame) -> pd.DataFrame:
    """In ADaM's coding: CNSR is 1 at the end of the study, and 2 for a dropout."""
    hazards = _hazards(patients, (patients["TRT01P"] == "Active").to_numpy())
    event, dropout = (rng.exponential(1 / hazard) for hazard in hazards)
    times = np.array([event, rng.uniform(20, 40, len(patients)), dropout])
    return patients[["USUBJID"]].assign(
        AVAL=times.min(axis=0).round(3) + 0.001, CNSR=times.argmin(axis=0)
    )


def _restricted_mean(patients: pd.DataFrame, is_active: int, jumps: bool) -> float:
    """Survival is by staying, or by dropping out at some time and then having the later hazard."""
    event, dropout = _hazards(patients, is_active)
    later, both = _hazards(patients, 0)[0] if jumps else event, event + dropout
    staying, after = (-np.expm1(-hazard * HORIZON) / hazard for hazard in (both, later))
    return float(np.mean(staying + dropout / (both - later) * (after - staying)))


def event_case(rng: Rng, size: int = 400, **options: Any) -> Case:
    """The truth is the difference in restricted means in the trial's own patients."""
    patients, jumps = subjects(rng, size), options["missing_outcomes"] == "jump-to-reference"
    truth = _restricted_mean(patients, 1, jumps) - _restricted_mean(patients, 0, jumps)
    options = {
        "subjects": patients,
        "dropout": "CNSR == 2",
        "scale": "rmst",
        "horizon": HORIZON,
    } | options
    # If the sickest drop out and then lose the benefit, the treatment's effect depends on BASE.
    formula = f"Surv(AVAL, CNSR == 0) ~ TRT01P {'*' if jumps else '+'} BASE + AGE"
    return Case(event_rows(rng, patients), [truth], options, formula, "TRT01P")


def null_case(rng: Rng, size: int = 240, effect: float = 0.0, **options: Any) -> Case:
    """Three doses of unequal sizes against placebo, each with the same effect."""
    patients = subjects(rng, size)
    arm = rng.permutation(
        np.repeat(["Placebo", "Low", "Middle", "High"], np.array([2, 1, 1, 2]) * size // 6)
    )
    change = _means(patients, 0, 0)[:, -1] + effect * (arm != "Placebo") + rng.normal(0, 6, size)
    index = patients.assign(TRT01P=arm, CHG=change)
    return Case(index, [effect] * 3, options, "CHG ~ TRT01P + BASE + AGE", "TRT01P")


def adam_files(rng: Rng, size: int = 400) -> dict[str, pd.DataFrame]:
    """A subject-level file, an efficacy file with baseline and carried-forward rows, a time to an
    event, and the intercurrent events of those who stopped for an adverse event."""
    adsl = subjects(rng, size)
    visits = visit_rows(rng, adsl).assign(DTYPE="")
    baseline = adsl[["USUBJID"]].assign(AVISIT="Baseline", CHG=np.nan, DTYPE="")
    last = visits.groupby("USUBJID").tail(1)
    stopped = last[last["AVISIT"] != VISITS[-1]]
    adqs = pd.concat([baseline, visits, stopped.assign(AVISIT=VISITS[-1], DTYPE="LOCF")])
    adqs = adqs.merge(adsl[["USUBJID", "BASE"]]).sort_values("USUBJID", kind="stable")
    adqs.insert(1, "PARAMCD", "SCORE")
    harmed = stopped[rng.random(len(stopped)) < 0.5]
    following = dict(itertools.pairwise(VISITS))
    events = harmed[["USUBJID"]].assign(AVISIT=harmed["AVISIT"].map(following), strategy="JR")
    adtte = event_rows(rng, adsl)
    adsl = adsl.drop(columns="BASE").assign(FASFL=np.where(rng.random(size) < 0.97, "Y", "N"))
    return {"adsl.csv": adsl, "adqs.csv": adqs, "adtte.csv": adtte, "events.csv": events}
