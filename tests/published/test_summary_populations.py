"""The populations that are built from printed tables."""

import numpy as np
import pandas as pd
import pytest
from printed_examples import HEADER, frame_of, published, read
from scipy import special

import pymim
from pymim.api import engine
from pymim.estimators.assumed_population import population_assumptions
from pymim.published.population.target import summary_target
from pymim.published.tables.summary import read_summary


def test_suffixed_columns_and_exact_weights():
    wide = pd.DataFrame(
        {
            "ARM": ["Total", "Drug"],
            "N": [300, None],
            "AGE_MEAN": [51, None],
            "AGE_MEDIAN": [49, None],
            "AGE_SD": [3.25, None],
            "SEX_MALE_COUNT": [147, None],
            "ECOG0_PROP": [0.35, None],
            "LINES_MEDIAN": [2, None],
        }
    )
    problem = read("AGE + SEX_MALE + ECOG0 + I(LINES > 2)", wide)
    published(problem)
    assert problem.target.exact_weights is None
    assert np.mean(problem.target.columns["LINES"] > 2) == 0.5
    summary = read_summary(wide, problem.trial, problem.spec)
    target = summary_target(summary, None, problem.trial, problem.spec, True)[0]
    x, weights = target.columns, target.exact_weights
    means = np.array([x["AGE"], x["AGE"] ** 2, x["SEX_MALE"], x["ECOG0"], x["LINES"] > 2])
    expected = [51, 51**2 + 3.25**2, 0.49, 0.35, 0.5]
    assert means @ weights / weights.sum() == pytest.approx(expected, rel=1e-9)
    assert np.abs(weights - 1).max() < 0.05


def test_a_mean_suffices_only_for_a_bare_term():
    def build(terms):
        problem = read(terms, "Age, mean (SD)|50 (9)")
        summary = read_summary(frame_of(HEADER + "Age, mean|50"), problem.trial, problem.spec)
        return summary_target(summary, None, problem.trial, problem.spec, True)[0]

    assert build("AGE").columns["AGE"].mean() == pytest.approx(50)
    with pytest.raises(pymim.InputError, match="no sd"):
        build("AGE + I(AGE^2)")


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ("I(ECOG >= 1)", "ECOG PS|\n0|120 (60)\n1–2|80 (40)"),
        ("I(ECOG == 0)", "ECOG PS 0|120 (60)"),
        ("I(ECOG >= 1)", "ECOG ≥1|80 (40)"),
        ("I(ECOG > 0)", "ECOG 1/2, n (%)|80 (40)"),
        ("I(ECOG %in% c(1, 2))", "ECOG|\n1 or 2|80 (40)"),
        ("factor(ECOG)", "ECOG|\n≥1|80 (40)\n2|20 (10)"),
    ],
)
def test_merged_and_partial_levels(terms, text):
    assert np.mean(read(terms, text).target.columns["ECOG"] == 0) == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("term", ["I(AGE >= 65)", "I(AGE > 64)", "cut(AGE, c(0, 64, 200))"])
@pytest.mark.parametrize("sd", [11, 2])  # no population with the second has 45% so old
def test_the_formulas_cut_is_matched_exactly(term, sd):
    text = f"Age, mean (SD)|59 ({sd})\nAge|\nBetween 18 and 65 years|110 (55)\n>=65 years|90 (45)"
    target = read(term, text).target
    age = target.columns["AGE"]
    assert np.mean(age >= 65 if "65" in term else age > 64) == pytest.approx(0.45, abs=2e-4)
    assert ("summary-misfit" in [x.code for x in target.notices]) == (sd == 2)


def test_the_mean_and_sd_come_first():
    target = read("AGE", "Age, mean (SD)|51 (3)\nAge, median|45").target
    assert [notice.code for notice in target.notices] == ["summary-misfit"]
    age = target.columns["AGE"]
    assert (age.mean(), age.std()) == pytest.approx((51, 3), rel=1e-3)


def test_default_shapes():
    columns = read("AGE + DUR", "Age, mean (SD)|50 (9)\nDur, mean (SD)|8 (6)").target.columns
    normal = 50 + 9 * special.ndtri((np.arange(8192) + 0.5) / 8192)
    assert np.array_equal(np.sort(columns["AGE"]), normal)
    assert np.median(columns["DUR"]) == pytest.approx(8 / 1.25, rel=1e-3)  # a lognormal's
    wide = read("AGE", "Age, mean (SD)|40 (16)")
    assert published(wide) == {"mean": 40, "sd": 16}
    assert wide.target.columns["AGE"].min() > 0
    bounded = read("AGE", "Age, mean (SD)|50 (9)\nRange|35-70").target.columns["AGE"]
    assert 35 <= bounded.min() < bounded.max() <= 70


def assumptions(problem):
    return population_assumptions(problem, engine.estimate(problem).effects)


def test_a_shape_that_matters_is_named_and_sized():
    text, options = "Dur, mean (SD)|8 (6)", {"outcome": "z", "method": "delta"}
    rows, notices = assumptions(read("I(DUR > 7)", text, **options))
    assert [notice.code for notice in notices] == ["summary-shape"]
    own, other = (
        engine.run(read("I(DUR > 7)", text, **options, **more)).effects[0].estimate
        for more in ({}, {"marginals": {"DUR": "gamma"}})
    )
    shifts = {row.assumption: row.shift for row in rows}
    assert shifts["DUR is gamma"] == pytest.approx(other - own, abs=0.003)
    rows, notices = assumptions(read("I(DUR > 7)", text + "\nDur > 7|90 (45)", **options))
    assert rows
    assert not notices


@pytest.mark.parametrize("outcome", ["RESP", "Surv(time, RESP)"])
def test_assumptions_by_subgroup(outcome):
    text = "Age, mean (SD)|50 (9)\nMale|120 (60)"
    rows, notices = assumptions(read("AGE + SEX", text, outcome, method="delta", by="SEX"))
    assert {row.subgroup for row in rows} == {"F", "M"}
    assert "the covariates are independent" in {row.assumption for row in rows}
    assert not notices
