"""A trial, and a short way to read a printed table against it."""

import io

import numpy as np
import pandas as pd
import pytest

from pymim.api.prepare import read_problem

HEADER = "Characteristic|B (N=200)\n"


def _trial():
    rng, n = np.random.default_rng(3), 600
    frame = pd.DataFrame(
        {
            "trt": np.arange(n) % 2,
            "AGE": rng.normal(55, 9, n).round(),
            "SEX": rng.choice(["F", "M"], n),
            "DUR": rng.lognormal(1.8, 0.6, n),
            "CHG": rng.normal(0, 2, n),
            "REGION": rng.choice(["Asia", "Europe", "North America"], n),
            "ECOG": rng.integers(3, size=n),
            "SMOKER": rng.choice(["N", "Y"], n),
            "LINES": rng.integers(1, 5, n),
            "RESP": rng.integers(2, size=n),
            "time": rng.exponential(2, n),
        }
    )
    return frame.assign(
        SEX_MALE=(frame["SEX"] == "M") * 1,
        ECOG0=(frame["ECOG"] == 0) * 1,
        z=3 * frame["trt"] * (frame["DUR"] > 7) + rng.standard_normal(n),
    )


def frame_of(text):
    return pd.read_csv(io.StringIO(text), sep="|", dtype=str)


TRIAL = _trial()


def read(terms, text, outcome="RESP", **options):
    if isinstance(text, str):
        text = frame_of(text if "N=" in text or "|A|" in text else HEADER + text)
    formula = f"{outcome} ~ trt * ({terms})"
    return read_problem(formula, TRIAL, "trt", target_summary=text, **options)


def published(problem):
    fit = problem.target.summary_fit
    for row in fit:
        if row.statistic not in ("min", "max"):
            assert row.built == pytest.approx(row.published, rel=0.005, abs=0.002)
    assert not problem.target.notices
    return {row.statistic: row.published for row in fit}
