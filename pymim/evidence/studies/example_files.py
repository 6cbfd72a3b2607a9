"""A made-up trial and a made-up publication of another, for the tutorials."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from pymim.api.scenarios import example_data
from pymim.evidence.studies.digitizing import digitize
from pymim.report.formats import write_csv
from pymim.support.atomic import whole_folder


def _patients(rng: np.random.Generator, arm: str, size: int, age: float) -> pd.DataFrame:
    """The study drug does more for the young, and the rival's effect is the same at any age."""
    rows = pd.DataFrame(
        {
            "TRT01P": rng.permutation(np.repeat(["Placebo", arm], size // 2)),
            "AGE": np.round(rng.normal(age, 9, size)).astype(int),
            "SEX": rng.choice(["F", "M"], size),
            "BASE": np.round(rng.lognormal(3, 0.4, size), 1),
        }
    )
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
    }


def write_example(folder: Path, overwrite: bool = False) -> list[str]:
    """Gives the files' names."""
    tables = example_tables()
    names = (*tables, "plan.toml")
    with whole_folder(folder, names, overwrite) as staging:
        for name, table in tables.items():
            write_csv([table], staging / name)
        shutil.copyfile(Path(__file__).with_name("example_plan.toml"), staging / "plan.toml")
    return list(names)
