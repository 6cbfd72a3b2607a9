"""A made-up study whose files are as untidy as real ones, in several formats."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from pymim.report.formats import write_rds
from pymim.support.randomness import Stream, generator

MISSING_CODE = -99
_SAS_DAYS_TO_1970 = 3653


def _covariates(
    rng: np.random.Generator, size: int, age: float, regions: list[str]
) -> pd.DataFrame:
    older = rng.standard_normal(size)
    columns = {
        "AGE": np.round(age + 9 * older),
        "CRP": np.round(rng.lognormal(1.5 + 0.3 * older, 0.7), 2),
        "REGION": rng.choice(regions, size),
        "SEX": rng.choice(["F", "M"], size, p=[0.4, 0.6]),
        "DIABFL": rng.choice(["Y", ""], size, p=[0.3, 0.7]),
    }
    return pd.DataFrame(columns)


def study_tables(seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A trial of 500 that randomized two to one, and a registry of 300 with survey weights."""
    rng = generator(seed, Stream.DATA)
    trial = _covariates(rng, 500, 65, ["Asia", "Europe", "US"])
    is_active, size = rng.random(len(trial)) < 2 / 3, len(trial)
    risk = (
        0.03 * (trial["AGE"] - 65)
        + 0.4 * np.log(trial["CRP"] / 4.5)
        + 0.3 * (trial["DIABFL"] == "Y")
    )
    risk += 0.3 * (trial["REGION"] == "US") - is_active * (0.5 - 0.02 * (trial["AGE"] - 65))
    months, ends = 18 * rng.exponential(size=size) / np.exp(risk), rng.uniform(20, 36, size)
    years = np.round(rng.uniform(0.5, 2, size), 2)
    response = np.where(rng.random(size) < special.expit(-1.5 * risk - 0.5), "Yes", "No")
    trial = trial.assign(
        USUBJID=[f"102-{number + 1:03}" for number in range(size)],
        SITE=rng.integers(1, 41, size).astype(float),
        ARM=np.where(is_active, "Drug", "Usual"),
        RANDDT=pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 730, size), "D"),
        ECOG=np.where(rng.random(size) < 0.05, np.nan, rng.integers(0, 3, size)),
        RESP=np.where(rng.random(size) < 0.06, "", response),
        MONTHS=np.round(np.minimum(months, ends) + 0.01, 2),
        STATUS=1.0 + (months < ends),
        YEARS=years,
        FLARES=rng.poisson(years * np.exp(risk)).astype(float),
        CRP=trial["CRP"].mask(rng.random(size) < 0.04, MISSING_CODE),
    )
    registry = _covariates(rng, 300, 68, ["Europe", "US"])
    weights = np.round(rng.gamma(2, size=len(registry)), 2) * (rng.random(len(registry)) > 0.03)
    return trial, registry.assign(WEIGHT=weights)


def write_study(folder: Path, seed: int = 1) -> None:
    """Writes trial and registry as .csv (with decimal commas), .xpt and .rds, and what another
    trial published."""
    import pyreadstat

    for name, table in zip(("trial", "registry"), study_tables(seed), strict=True):
        table.to_csv(folder / f"{name}.csv", sep=";", decimal=",", index=False)
        dates = {str(x): table[x] for x in table.select_dtypes("datetime")}
        write_rds(
            table.assign(**{x: y.astype(str) for x, y in dates.items()}), folder / f"{name}.rds"
        )
        days = {x: (y - pd.Timestamp(0)).dt.days + _SAS_DAYS_TO_1970 for x, y in dates.items()}
        pyreadstat.write_xport(
            table.assign(**days), str(folder / f"{name}.xpt"), table_name=name.upper(),
            file_format_version=5, variable_format=dict.fromkeys(dates, "DATE9."),
        )  # fmt: skip
    published = {
        "baseline.csv": "Characteristic,Rival (N=100),Usual (N=300)\n"
        '"AGE, mean (SD)",62.0 (8.1),68.0 (9.2)\n'
        '"CRP, mean (SD)",6.1 (4.9),5.6 (4.4)\n'
        '"Male, n (%)",55 (55%),186 (62%)\n',
        "response.csv": "arm,n,events\nRival,100,48\nUsual,300,105\n",
        "deaths.csv": "arm,n,events,exposure\nRival,100,66,1650\nUsual,300,232,3900\n",
    }
    for name, text in published.items():
        (folder / name).write_text(text, encoding="utf-8")
