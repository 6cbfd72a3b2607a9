"""Whole analyses as users run them: from files and summaries, saved and rerun, and on real data."""

import json
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pymim.api.analysis import analyse_quietly
from pymim.api.prepare import read_problem
from pymim.api.rerun import rerun_analysis
from pymim.api.scenarios import PAPER_SCENARIO, example_data
from pymim.bridge.checks import Check, exact
from pymim.errors import InputError
from pymim.evidence.dossier.validation import SEED, Context, Validation, holds, within

_NHEFS = (
    "wt82_71 ~ qsmk * smokeintensity + sex + race + factor(education) + factor(exercise) + "
    "factor(active) + age + I(age^2) + I(smokeintensity^2) + smokeyrs + I(smokeyrs^2) + wt71 + "
    "I(wt71^2)"
)


def _summary_target(context: Context) -> Iterator[Check]:
    """A target from a summary, and overlap."""
    index, target = example_data(SEED)
    moments = target.agg(["mean", "std"]).T.rename(columns={"std": "sd"})
    table = moments.rename_axis("variable").reset_index()
    rows, summary = (
        analyse_quietly(PAPER_SCENARIO.formula, index, "trt", seed=SEED, **source)
        for source in ({"target": target}, {"target_summary": table})
    )
    assert rows.problem.overlap
    shift = (target["x1"].mean() - index["x1"].mean()) / index["x1"].std()
    far = read_problem(PAPER_SCENARIO.formula, index, "trt", target=target + 1.5)
    name = "estimate from means and sds, against rows"
    yield within(name, summary.estimate, rows.estimate, 0.02, "A ninth of the standard error.")
    reported = rows.problem.overlap.covariates[0].standardized_difference
    yield exact("standardized difference of x1", reported, shift)
    codes = [notice.code for notice in far.notices]
    yield holds("warnings for a target three sds away", codes, ["extrapolation"])


def _published(context: Context) -> Iterator[Check]:
    from causaldata import nhefs_complete

    data = nhefs_complete.load_pandas().data
    results = {
        method: analyse_quietly(_NHEFS, data, "qsmk", method=method, seed=SEED)
        for method in ("bootstrap", "mim")
    }
    plug_in = results["bootstrap"].effect.plug_in or 0
    yield within("plug-in difference, kg", plug_in, 3.5174, 5e-5, "To the digits given.")
    for method, result in results.items():
        for bound, printed in {"conf_low": 2.6, "conf_high": 4.5}.items():
            tolerance = 0.05 + 3 * math.sqrt(2) * getattr(result.effect, f"{bound}_mcse")
            reason = "The book's rounding, and three Monte Carlo errors of two runs."
            yield within(f"{method}: {bound}", getattr(result, bound), printed, tolerance, reason)


def _spector(context: Context) -> Iterator[Check]:
    """Spector and Mazzeo's teaching trial, against statsmodels' average marginal effect."""
    from statsmodels.datasets import spector
    from statsmodels.discrete.discrete_model import Logit

    data = spector.load_pandas().data
    fit = Logit(data["GRADE"], data[["PSI", "GPA", "TUCE"]].assign(constant=1)).fit(disp=False)
    theirs = fit.get_margeff(dummy=True)
    ours = analyse_quietly("GRADE ~ PSI + GPA + TUCE", data, "PSI", method="delta", scale="rd")
    yield exact("risk difference", ours.estimate, theirs.margeff[0], "iterative")
    yield exact("its standard error", ours.std_error, theirs.margeff_se[0], "iterative")


def _reproducibility(context: Context) -> Iterator[Check]:
    """A saved analysis reruns, and a change is detected."""
    index, target = example_data(SEED)
    with tempfile.TemporaryDirectory() as scratch:
        first, moved = Path(scratch, "first"), Path(scratch, "moved")
        first.mkdir()
        index.to_csv(first / "index.csv", index=False)
        analyse_quietly(PAPER_SCENARIO.formula, first / "index.csv", "trt", target=target).save(
            first / "out"
        )
        record = first.rename(moved) / "out" / "record.json"
        yield holds(
            "a rerun, after the folder was moved", rerun_analysis(record).status, "identical"
        )
        stored = json.loads(record.read_text())
        stored["effects"][0]["estimate"] += 0.2
        record.with_name("altered.json").write_text(json.dumps(stored))
        status = rerun_analysis(record.with_name("altered.json")).status
        yield holds("a rerun of an altered record", status, "different")
        index.assign(x2=index["x2"] + 1e-6 * (index.index == 7)).to_csv(
            moved / "index.csv", index=False
        )
        changed = rerun_analysis(record)
    verdict = (changed.status, len(changed.changed_inputs))
    yield holds("a rerun with one cell changed", verdict, ("different", 1))


def _input_handling(context: Context) -> Iterator[Check]:
    """Files and labels are read rightly, or refused."""
    index, target = example_data(SEED)
    index["site"], target["site"] = np.resize(["a", "B", "c"], len(index)), "c"

    def outcome(rows: object, other: pd.DataFrame = target, **options: str) -> object:
        try:
            return analyse_quietly(
                "y ~ trt * x1 + site", rows, "trt", target=other, seed=SEED, M=100, **options
            ).estimate
        except InputError as error:
            return str(error)

    def refused(name: str, found: object, cause: str) -> Check:
        """A refusal for any other cause is a fault too."""
        return holds(name, cause if cause in str(found) else found, cause)

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "index.csv")
        index.to_csv(path, sep=";", decimal=",", encoding="utf-16")
        from_file = outcome(path)
    named = index.assign(
        trt=index["trt"].map({0: "Placebo", 1: "Drug"}), y=index["y"].map({0: "No", 1: "Yes"})
    )
    clean = outcome(index)
    yield exact("semicolons, decimal commas and UTF-16", from_file, clean)
    yield exact("arms Placebo and Drug, outcome No and Yes", outcome(named), clean)
    yield refused(
        "a word among numbers",
        outcome(index.assign(x1=["unknown", *map(str, index["x1"][1:])])),
        "'unknown' in row 1 of the index data among numbers",
    )
    unknown = outcome(index, target.assign(site="d"))
    yield refused("a target level that the trial lacks", unknown, "a level that the trial lacks")
    misspelt = outcome(index, target.assign(site="C"))
    yield refused("a target level in another case", misspelt, "the trial spells it 'c'")
    yield refused(
        "arms A and B, with no reference named",
        outcome(index.assign(trt=index["trt"].map({0: "A", 1: "B"}))),
        "Which arm of 'trt' is the control",
    )


VALIDATIONS = [
    Validation("analysis.target", _summary_target),
    Validation("analysis.input", _input_handling),
    Validation("analysis.rerun", _reproducibility),
    Validation(
        "published.nhefs",
        _published,
        "Quitting smoking and weight gain in NHEFS (Hernán and Robins, Causal Inference: What "
        "If, chapter 13; data from the causaldata package)",
        extra_package="causaldata",
    ),
    Validation("published.spector", _spector),
]
