"""Made-up trials and publications, for the tutorials and for checks of reconstruction."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from pymim.api.scenarios import example_data
from pymim.evidence.studies.dropout_trials import adam_files
from pymim.evidence.studies.networks import network_data
from pymim.models.kaplan_meier import RiskSets
from pymim.report.formats import write_csv
from pymim.support.arrays import Array
from pymim.support.atomic import whole_folder

RISK_TIMES = np.arange(0.0, 37, 6)
STYLES = ("corners", "traced", "sparse")
_WIDTH, _HEIGHT = 600, 400  # of the figure, in pixels
_JITTER = 0.7  # a click's standard deviation, in pixels
_SCANS = 2.0  # months apart
_CLICKS = {"traced": 150, "sparse": 30}


def simulated_arms(rng: np.random.Generator, size: int = 250) -> dict[str, Array]:
    """Weibull months with a control median of 12, dropout, and 18 to 36 months of follow-up."""
    shape, arms = rng.uniform(0.8, 1.5), {}
    for label, ratio in {"control": 1.0, "active": rng.uniform(0.5, 1)}.items():
        times = 12 * (rng.exponential(size=size) / np.log(2) / ratio) ** (1 / shape)
        ends = np.minimum(rng.uniform(18, 36, size), rng.exponential(100, size))
        arms[label] = np.column_stack([np.minimum(times, ends), times <= ends])
    return arms


def at_scans(arms: dict[str, Array]) -> dict[str, Array]:
    """As progression is recorded: at the next scan, or censored at the last one attended."""
    found = {}
    for label, y in arms.items():
        scans = np.where(y[:, 1], np.ceil(y[:, 0] / _SCANS), np.maximum(y[:, 0] // _SCANS, 1))
        found[label] = np.column_stack([scans * _SCANS, y[:, 1]])
    return found


def _clicks(y: Array, style: str) -> Array:
    """Both corners of each step, the lower one alone, or points at even times."""
    sets, end = RiskSets(y), y[:, 0].max()
    if style == "lower corners":
        times = np.unique([0, *sets.times, end])
        return np.column_stack([times, sets.survival_at(times)])
    if style in _CLICKS:
        times = np.linspace(0, end, _CLICKS[style])
        return np.column_stack([times, sets.survival_at(times)])
    times = np.concatenate([[0], np.repeat(sets.times, 2), [end]])
    return np.column_stack([times, np.repeat(np.append(1, sets.survival), 2)])


def digitize(
    arms: dict[str, Array], style: str, rng: np.random.Generator, counted: str = "before"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The curve, with each click astray and on a whole pixel, and the numbers at risk."""
    pixel, curves, numbers = np.array([RISK_TIMES[-1] / _WIDTH, 1 / _HEIGHT]), [], []
    for label, y in arms.items():
        times, survival = (np.round(rng.normal(_clicks(y, style) / pixel, _JITTER)) * pixel).T
        curves.append(pd.DataFrame({"arm": label, "time": times, "survival": survival}))
        sizes = (y[:, :1] >= RISK_TIMES if counted == "before" else y[:, :1] > RISK_TIMES).sum(
            axis=0
        )
        numbers.append(pd.DataFrame({"arm": label, "time": RISK_TIMES, "n_risk": sizes}))
    return pd.concat(curves, ignore_index=True), pd.concat(numbers, ignore_index=True)


def _patients(rng: np.random.Generator, arm: str, size: int, age: float) -> pd.DataFrame:
    """The study drug does more for the young, and the rival's effect is the same at any age."""
    columns = {
        "TRT01P": rng.permutation(np.repeat(["Placebo", arm], size // 2)),
        "AGE": np.round(rng.normal(age, 9, size)).astype(int),
        "SEX": rng.choice(["F", "M"], size),
        "BASE": np.round(rng.lognormal(3, 0.4, size), 1),
    }
    rows = pd.DataFrame(columns)
    older = (rows["AGE"] - 60) / 10
    risk = 0.3 * older + 0.2 * (rows["SEX"] == "M") + 0.02 * (rows["BASE"] - 22)
    benefit = (rows["TRT01P"] == arm) * (0.3 if arm == "Rival" else 0.55 - 0.25 * older)
    months = 14 * (rng.exponential(size=size) / np.exp(risk - benefit)) ** (1 / 1.2)
    ends = rng.uniform(20, 36, size)
    return rows.assign(
        RESP=(rng.random(size) < special.expit(1.4 * benefit - risk - 0.6)).astype(int),
        CHG=np.round(rng.normal(6 * (risk - benefit) - 0.3 * rows["BASE"], 6), 1),
        TIME=np.round(np.minimum(months, ends) + 0.01, 2),
        EVENT=(months < ends).astype(int),
        PPROTFL=np.where(rng.random(size) < 0.9, "Y", "N"),
    )


def _baseline_table(patients: pd.DataFrame) -> pd.DataFrame:
    columns = {"Characteristic": ["Age, mean (SD)", "Male, n (%)", "Score, median (IQR)"]}
    for arm, own in patients.groupby("TRT01P"):
        male, quartiles = own["SEX"] == "M", own["BASE"].quantile([0.5, 0.25, 0.75])
        columns[f"{arm} (N={len(own)})"] = [
            f"{own['AGE'].mean():.1f} ({own['AGE'].std():.1f})",
            f"{male.sum()} ({male.mean():.0%})",
            "{:.1f} ({:.1f}-{:.1f})".format(*quartiles),
        ]
    return pd.DataFrame(columns)


def _network_files() -> dict[str, pd.DataFrame]:
    labels = {"P": "Placebo", "A": "Ourmab", "B": "Standard", "C": "Rival"}
    names = ("trials.csv", "network.csv", "published-patients.csv")
    return {
        name: rows[rows["study"] != "Epsilon"].replace({"arm": labels}).round(3)
        for name, rows in zip(
            names, network_data(np.random.default_rng(1), "survival"), strict=True
        )
    }


def example_tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(1)
    ours, theirs = _patients(rng, "Active", 600, 60), _patients(rng, "Rival", 400, 55)
    ours.insert(0, "USUBJID", [f"101-{number + 1:03}" for number in range(len(ours))])
    arms = {str(arm): own[["TIME", "EVENT"]].to_numpy() for arm, own in theirs.groupby("TRT01P")}
    curve, at_risk = digitize(arms, "traced", rng)
    index, target = example_data()
    return {
        "adeff.csv": ours,
        "table1.csv": _baseline_table(theirs),
        "curve.csv": curve.round(4),
        "at-risk.csv": at_risk,
        "index.csv": index,
        "target.csv": target,
        **adam_files(np.random.default_rng(1)),
        **_network_files(),
    }


_PLANS = {
    "plan.toml": "example_plan.toml",
    "dropout-plan.toml": "example_dropout_plan.toml",
    "indirect-plan.toml": "example_indirect_plan.toml",
}


def write_example(folder: Path, overwrite: bool = False) -> list[str]:
    """Gives the files' names."""
    tables = example_tables()
    names = (*tables, *_PLANS)
    with whole_folder(folder, names, overwrite) as staging:
        for name, table in tables.items():
            write_csv([table], staging / name)
        for name, source in _PLANS.items():
            shutil.copyfile(Path(__file__).with_name(source), staging / name)
    return list(names)
