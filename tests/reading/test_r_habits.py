"""Formulas and subsets as R users write them, against R's glm."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run_r

import pymim

# Formulas, with their subsets.
HABITS = [
    ("y ~ trt + sex:site", None),
    ("y ~ trt + interaction(sex, site)", None),
    ("y ~ trt + survival::strata(sex, site)", None),
    ('y ~ trt + ifelse(age < 55, "young", ifelse(age < 65, "mid", "old"))', None),
    (
        'y ~ trt + grepl("^B|c", site) + splines::ns(age, 2)',
        'as.character(k) != "2" | age > 20 * pi',
    ),
    ("y ~ trt + I(gaps %in% c(1, 2))", None),
    ("y ~ trt + age", "!gaps %in% 1"),
    ("y ~ trt + age", r'!grepl("\\<B\\>", site)'),
    ("y ~ trt + age", 'start >= "2020-02-25"'),
    ("y ~ trt + I(end - start)", 'start < as.Date("2020-06-01") + 30 & !is.na(end)'),
    (
        'y ~ trt + as.numeric(difftime(end, start, units = "weeks"))',
        "!is.na(end) & end - start > 10",
    ),
]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(1)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=400), "D")
    frame = pd.DataFrame(
        {
            "trt": np.arange(400) % 2,
            "age": rng.normal(60, 9, 400).round(1),
            "sex": rng.choice(["F", "M"], 400),
            "site": rng.choice(["a", "B", "c"], 400),
            "k": rng.integers(4, size=400),
            "gaps": rng.choice([1, 2, 3, np.nan], 400),
            "start": start,
            "end": start + pd.to_timedelta(rng.choice([*range(60), np.nan, np.nan], 400), "D"),
        }
    )
    return frame.assign(y=(rng.logistic(size=400) < frame["trt"] + frame["age"] / 20 - 3.5) * 1)


@pytest.fixture(scope="module")
def in_r(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("habits")
    rows.to_csv(folder / "d.csv", index=False)
    calls = ", ".join(
        f"effect({formula}, subset(d, {subset or 'TRUE'}))" for formula, subset in HABITS
    )
    code = f"""
    d <- transform(read.csv("d.csv"), start = as.Date(start), end = as.Date(end, optional = TRUE))
    effect <- function(formula, d) {{
      fit <- glm(formula, binomial, d, epsilon = 1e-9)  # any smaller, and glm misses aliasing
      risks <- function(arm) predict(fit, transform(d, trt = arm), type = "response")
      risk <- function(arm) mean(suppressWarnings(risks(arm)))
      qlogis(risk(1)) - qlogis(risk(0))
    }}
    cat("[", paste(format(c({calls}), digits = 12), collapse = ","), "]")
    """
    return dict(zip(HABITS, json.loads(run_r(code, folder)), strict=True))


@pytest.mark.r
@pytest.mark.xdist_group("habits")
@pytest.mark.parametrize(("formula", "subset"), HABITS)
def test_the_effect_is_rs(rows, in_r, formula, subset):
    ours = pymim.gcomp(formula, rows, "trt", method="delta", subset=subset)
    assert ours.estimate == pytest.approx(in_r[formula, subset], abs=1e-7)


@pytest.mark.r
def test_dates_and_tested_columns_reach_the_r_engine(rows):
    formula = 'y ~ trt + I(start > "2020-05-01") + I(end - start) + I(gaps %in% 1) + sex:site'
    comparison = pymim.compare(formula, rows, "trt", method="delta")
    assert comparison.failures == []
    assert "missing-as-false" in codes(comparison.python)


def test_a_target_may_have_gaps_in_a_tested_column(rows):
    formula, options = "y ~ trt * I(gaps %in% 1)", {"method": "delta"}
    filled = rows.fillna({"gaps": 3})
    expected = pymim.gcomp(formula, filled, "trt", filled[:200], **options).estimate
    for index, target in [(rows, rows), (filled, rows), (rows, filled)]:
        assert pymim.gcomp(formula, index, "trt", target[:200], **options).estimate == expected


@pytest.mark.parametrize(
    ("term", "values", "stored"),
    [
        ("x %in% TRUE", [True, False, False], "float"),
        ("x %in% c(TRUE)", [True, False, False], "boolean"),
        ("x %in% 10", [10, 20, 30], "float"),
        (
            'x %in% c(as.Date("2020-01-01"), as.Date("2020-01-09"))',
            pd.date_range("2020-01-01", periods=3),
            "datetime64[s]",
        ),
    ],
)
def test_gaps_in_the_target_alone_leave_its_other_rows_as_they_are(rows, term, values, stored):
    index = rows.assign(x=np.array(values)[rows["k"] % 3])
    target = index.assign(x=index["x"].astype(stored).mask(rows["k"] == 1))
    ours = pymim.gcomp(f"y ~ trt * I({term})", index, "trt", target, method="delta")
    whole = pymim.gcomp(f"y ~ trt * I({term})", index, "trt", index, method="delta")
    assert ours.estimate == pytest.approx(whole.estimate)
    assert not {"extrapolation", "target-coding"} & set(codes(ours))


def test_a_test_that_gaps_would_change_is_refused(rows):
    index = rows.assign(x=rows["k"] == 0)
    target = index.assign(x=index["x"].astype("boolean").mask(rows["k"] == 1))
    with pytest.raises(pymim.InputError, match="such as TRUE"):
        pymim.gcomp("y ~ trt * I(x %in% 1)", index, "trt", target, method="delta")


def test_a_branch_of_ifelse_is_not_a_list(rows):
    with pytest.raises(pymim.InputError, match="single value"):
        pymim.gcomp("y ~ trt + ifelse(age > 60, c(1, 2), 0)", rows, "trt", method="delta")


def test_group_sizes_that_count_twice_are_doubted(rows):
    groups = rows.groupby(["trt", "site", "sex"])["y"].agg(events="sum", n="size").reset_index()
    groups["w"] = np.where(groups["sex"] == "F", 2, 1)

    def warned(second, **options):
        formula = f"cbind(events, {second}) ~ trt * sex"
        fit = pymim.gcomp(formula, groups, "trt", method="delta", family="binomial", **options)
        return {"total-as-failures", "weights-twice"} & set(codes(fit))

    assert warned("n") == {"total-as-failures"}
    assert warned("n - events", target_weights="n") == {"weights-twice"}
    assert not warned("n - events", target_weights="w")
    assert not warned("n - events", target=groups, target_weights="n")


def test_rcs_is_the_restricted_cubic_spline_at_harrells_knots(rows):
    *inner, before_last, last = knots = np.quantile(rows["age"], [0.05, 0.35, 0.65, 0.95])

    def cube(knot):
        return np.maximum(rows["age"] - knot, 0) ** 3

    columns = {
        f"s{at}": cube(knot)
        - (cube(before_last) * (last - knot) - cube(last) * (before_last - knot))
        / (last - before_last)
        for at, knot in enumerate(inner)
    }
    by_hand = pymim.gcomp(
        "y ~ trt * (age + s0 + s1)", rows.assign(**columns), "trt", method="delta"
    )
    for term in ("rcs(age, 4)", f"rcs(age, c({', '.join(map(str, knots))}))"):
        ours = pymim.gcomp(f"y ~ trt * {term}", rows, "trt", method="delta")
        assert ours.estimate == pytest.approx(by_hand.estimate, abs=1e-7)
    with pytest.raises(pymim.InputError, match="tied values"):
        pymim.gcomp("y ~ trt + rcs(k, 3)", rows, "trt")


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("cbind(events, n - events)", None), ("cbind(events, rest)", "binomial")],
)
def test_grouped_rows_are_their_patients(rows, outcome, family, tmp_path):
    groups = rows.groupby(["trt", "site", "sex"])["y"].agg(events="sum", n="size").reset_index()
    groups["rest"] = groups["n"] - groups["events"]
    grouped = pymim.gcomp(
        f"{outcome} ~ trt * sex + site", groups, "trt", method="delta", family=family
    )
    plain = pymim.gcomp("y ~ trt * sex + site", rows, "trt", method="delta")
    assert (grouped.estimate, grouped.std_error) == pytest.approx((plain.estimate, plain.std_error))
    grouped.save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"


def test_the_totals_of_grouped_rows_are_not_taken_for_identifiers():
    groups = pd.DataFrame({"trt": [0, 1] * 8, "n": range(40, 56), "events": [2, 3, 30, 35] * 4})
    formula = "cbind(events, n - events) ~ trt"
    assert "repeated-rows" not in codes(pymim.gcomp(formula, groups, "trt", method="delta"))
    with_sites = pymim.gcomp(formula, groups.assign(site=range(16)), "trt", method="delta")
    assert "repeated-rows" in codes(with_sites)


def test_a_sum_in_a_condition_is_doubted_unless_it_is_wrapped(rows):
    def warned(formula):
        return "summed-condition" in codes(pymim.gcomp(formula, rows, "trt", method="delta"))

    assert warned("y ~ trt * (k + age > 65)")
    assert not warned("y ~ trt * I(k + age > 65) + (age > 60 + 5)")


def test_other_tools_spellings(rows):
    ours = pymim.gcomp("y ~ trt + age", rows, "trt", method="delta", link="probit", scale="rd")
    theirs = pymim.gcomp(
        "y ~ trt + age", data=rows, treatment="trt", method="delta",
        family='binomial(link = "probit")', scale="risk_difference",
    )  # fmt: skip
    assert theirs.tidy().equals(ours.tidy())
    with pytest.raises(pymim.InputError, match="no link 'inverse'"):
        pymim.gcomp("age ~ trt", rows, "trt", family="Gamma()")


@pytest.mark.r
@pytest.mark.parametrize("test", ["start %in% c({})", "end %in% as.Date(c({}))"])
def test_the_r_engine_refuses_a_list_of_dates_that_r_would_not_match(rows, test):
    days = ", ".join(f'"{day:%Y-%m-%d}"' for day in rows[test.split()[0]].dropna()[:40])
    with pytest.raises(pymim.InputError, match="R engine does not support"):
        pymim.gcomp(f"y ~ trt + I({test.format(days)})", rows, "trt", method="delta", engine="r")
