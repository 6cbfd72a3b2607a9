"""Inputs that give wrong answers in other tools. The right values come from statsmodels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from conftest import codes
from scipy import special

import pymim


def by_hand(columns, index, target, family=None, offset=None):
    """Plug-in means under control and treatment, from a design written out as a function."""

    def design(rows):
        return np.column_stack([np.ones(len(rows)), rows["trt"], *columns(rows)]).astype(float)

    fit = sm.GLM(
        index["y"].to_numpy(), design(index), family or sm.families.Binomial(), offset=offset
    ).fit(tol=1e-12)
    return np.array([fit.predict(design(target.assign(trt=trt))).mean() for trt in (0, 1)])


def log_or(means):
    return pytest.approx(np.diff(special.logit(means))[0], abs=1e-7)


@pytest.fixture
def sites(index, target):
    for rows in (index, target):
        rows["site"], rows["sex"] = (
            np.resize(["a", "B", "c"], len(rows)),
            np.resize(["F", "M"], len(rows)),
        )
    return index


def test_a_caret_is_a_power_even_on_integers(plug_in, index, target):
    for rows in (index, target):
        rows["k"] = (4 * rows["x1"]).astype(int)
    assert plug_in("y ~ trt + I(k^2)") == log_or(by_hand(lambda r: [r["k"] ** 2], index, target))


def test_the_baseline_is_that_of_an_english_locale(fit, sites):
    assert list(fit("y ~ trt + site").draws) == ["(Intercept)", "trt", "siteB", "sitec"]


def test_named_arms(fit, plug_in, index):
    named = index.assign(trt=index["trt"].map({0: "Placebo", 1: "Drug"}))
    assert fit(data=named).effect.contrast == "Drug vs Placebo"
    assert plug_in(data=named) == pytest.approx(plug_in())
    assert plug_in(data=named, reference="Drug") == pytest.approx(-plug_in())
    with pytest.raises(pymim.InputError, match="`reference`"):
        fit(data=index.assign(trt=index["trt"].map({0: "A", 1: "B"})))
    assert "reference-assumed" in codes(fit(data=index.assign(trt=index["trt"] + 1)))


@pytest.mark.parametrize("formula", ["y ~ trt + site", "y ~ trt + factor(site)"])
def test_a_level_that_the_trial_lacks(fit, sites, target, formula):
    target.loc[5, "site"] = "d"
    with pytest.raises(pymim.InputError, match="'site' has 'd' in row 6"):
        fit(formula)


def test_a_numeric_level_that_the_trial_lacks(fit, index, target):
    with pytest.raises(pymim.InputError, match=r"factor\(k\) is '3'"):
        fit("y ~ trt + factor(k)", index.assign(k=index.index % 3), target=target.assign(k=3))


def test_the_trials_encoding_is_replayed(plug_in, sites, target):
    lacking = target[target["site"] != "a"]
    expected = by_hand(
        lambda r: [r["site"] == "B", r["site"] == "c", r["x1"], r["x1"] ** 2, r["x2"]],
        sites,
        lacking,
    )
    assert plug_in("y ~ trt + site + poly(x1, 2) + scale(x2)", target=lacking) == log_or(expected)


def test_interacting_factors_beside_a_number(plug_in, sites, target):
    def columns(rows):
        cells = [(rows["site"] == site) & (rows["sex"] == sex) for site in "aBc" for sex in "FM"]
        return [rows["x1"], *cells[1:]]

    assert plug_in("y ~ site * sex + x1 + trt", target=target.iloc[:, ::-1]) == log_or(
        by_hand(columns, sites, target)
    )


@pytest.mark.parametrize(
    "pair", [("No", "Yes"), ("N", "Y"), (False, True), ("FALSE", "TRUE"), (1, 2)]
)
def test_outcome_labels(fit, plug_in, index, pair):
    coded = index.assign(y=index["y"].map(dict(enumerate(pair))))
    assert plug_in(data=coded) == plug_in()
    assert plug_in(data=coded, event=pair[0]) == pytest.approx(-plug_in())
    assert f"y = {str(pair[1]).replace('True', 'TRUE')}," in fit(data=coded).estimand


def test_an_unclear_event_is_asked_for(fit, index):
    with pytest.raises(pymim.InputError, match="`event`"):
        fit(data=index.assign(y=index["y"].map({0: "alive", 1: "dead"})))


def test_an_offset_that_the_target_lacks(fit, index, target):
    rng = np.random.default_rng(1)
    index["years"] = rng.uniform(1, 5, len(index))
    index["y"] = rng.poisson(index["years"] * np.exp(index["x1"] - index["trt"]))
    rates = by_hand(
        lambda r: [r["x1"]], index, target, sm.families.Poisson(), np.log(index["years"].to_numpy())
    )
    options = {
        "formula": "y ~ trt + x1 + offset(log(years))",
        "family": "poisson",
        "method": "bootstrap",
        "resamples": 4,
    }
    result = fit(**options)
    assert [mean.plug_in for mean in result.means] == pytest.approx(rates)
    assert "unit-exposure" in codes(result)
    assert [
        mean.plug_in for mean in fit(target=target.assign(years=2), **options).means
    ] == pytest.approx(2 * rates)


def test_awkward_column_names(plug_in, index, target):
    names = {"x1": "age.years", "x2": "BMI (kg/m2)", "trt": "class"}
    renamed = plug_in(
        "y ~ class * (age.years + `BMI (kg/m2)`)",
        index.rename(columns=names),
        treatment="class",
        target=target.rename(columns=names),
    )
    assert renamed == plug_in()


def test_zeros_in_a_sas_transport_file(fit, index, tmp_path):
    pyreadstat.write_xport(index, tmp_path / "trial.xpt", file_format_version=5)
    assert fit(data=tmp_path / "trial.xpt").effect.contrast == "1 vs 0"


@pytest.mark.parametrize(
    ("outcome", "column"),
    [(lambda d: d["x1"] > 1, "x1"), (lambda d: d["y"] * (1 - d["trt"]), "trt")],
    ids=["separation", "no events"],
)
def test_no_finite_fit(fit, index, outcome, column):
    data = index.assign(y=outcome(index))[::4]
    result = fit("y ~ trt + x1", data)
    assert np.isfinite([result.estimate, result.conf_low, result.conf_high]).all()
    assert f"'{column}' can predict" in next(
        w.message for w in result.warnings if w.code == "separation"
    )
    with pytest.raises(pymim.EstimationError, match=f"'{column}'"):
        fit("y ~ trt + x1", data, method="bootstrap")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("level", [0, 1])
def test_a_level_with_one_outcome_is_separation_under_every_link(fit, index, link, level):
    data = index.assign(g=index.index % 3 == 0)
    data["y"] = data["y"].mask(data["g"], level)
    with pytest.raises(pymim.EstimationError, match="'gTRUE' can predict"):
        fit("y ~ trt + g", data, target=None, link=link, method="bootstrap")


@pytest.mark.parametrize(
    ("values", "cause"), [(lambda d: 3, "is constant"), (lambda d: 2 * d["x1"], "from 'x1'")]
)
def test_a_constant_or_duplicated_column(fit, index, values, cause):
    with pytest.raises(pymim.InputError, match=f"'x3' .*{cause}"):
        fit("y ~ trt + x1 + x3", index.assign(x3=values(index)), target=None)


def test_a_risk_difference_from_a_logit_model(fit):
    mim, bayes = fit(scale="rd"), fit(scale="rd", method="bayes")
    assert mim.variance == pytest.approx(bayes.variance, abs=4 * mim.effect.variance_mcse)


@pytest.mark.r
def test_column_types_reach_r_intact(index):
    rows = index[::4].reset_index(drop=True)
    data = pd.DataFrame({
        "y": rows["y"].astype("boolean"), "class": rows["trt"].astype("uint8"),
        "big": (3_000_000_000 + 1e8 * rows["x1"]).astype("int64"),
        "BMI (kg/m2)": (100 * rows["x2"]).round().astype("Int64").mask(rows.index == 3),
        "site": pd.array(np.resize(['a"); stop("', "Bâle", "c`d"], len(rows)), dtype="string"),
    })  # fmt: skip
    comparison = pymim.compare(
        "y ~ class + big + `BMI (kg/m2)` + site",
        data,
        "class",
        method="bootstrap",
        resamples=100,
        seed=1,
    )
    assert comparison.failures == []
    assert comparison.r.to_dict()["data"]["index"]["dropped"] == 1


def test_non_responder_imputation_and_blank_flags(plug_in, index):
    gapped = index.assign(
        y=index["y"].mask(index["x1"] > 1.5), flag=index["y"].map({0: "", 1: "Y"})
    )
    expected = plug_in("y ~ trt + x1", gapped.fillna(0))
    assert plug_in("ifelse(is.na(y), 0, y) ~ trt + x1", gapped) == expected
    assert plug_in("I(y %in% 1) ~ trt + x1", gapped) == expected
    assert plug_in('I(flag == "Y") ~ trt + x1', gapped) == plug_in("y ~ trt + x1")


@pytest.mark.r
def test_r_fills_an_outcome_in_the_same_way(index):
    gapped = index.assign(y=index["y"].mask(index["x1"] > 1.5))[::4]
    comparison = pymim.compare(
        "I(y %in% 1) ~ trt + x1", gapped, "trt", method="bootstrap", resamples=100, seed=1
    )
    assert comparison.failures == []


def test_doubtful_trials_get_a_warning(fit, index):
    data = index.assign(
        dose=index["trt"] * np.resize([10, 20], 1000),
        USUBJID=index.index // 2,
        base=37 + index["x1"] / 3,
    )
    assert codes(fit("y ~ trt + dose", data, target=None)) == [
        "repeated-patients",
        "covariate-tied-to-arm",
        "repeated-rows",
    ]
    change = data.assign(y=data["base"] + index["x2"])[::10]
    assert codes(fit("y ~ trt + offset(base)", change, target=None, method="bayes")) == [
        "prior-conflict"
    ]
