"""Published tables as people lay them out, and the mistakes that they make in typing them."""

import math

import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim
from pymim.reading.expressions.values import raw

HEAD = "variable,level,mean,sd,percent,count,n\n"
AGE = "age,,55,9,,,400\n"
SUMMARY = HEAD + AGE + "sex,M,,,40,,400\n"
ARMS = "arm,n,events\nB,200,98\n0,200,70\n"
RATES = "k ~ trt + age + sex + offset(log(years))"


@pytest.fixture(scope="module")
def trial():
    rng, size = np.random.default_rng(4), 600
    trt, ecog = np.arange(size) % 2, rng.choice(3, size, p=[0.5, 0.3, 0.2])
    age, male = rng.normal(57, 10, size), (rng.random(size) < 0.5).astype(int)
    years = rng.uniform(0.5, 1.5, size)
    return pd.DataFrame(
        {
            "trt": trt,
            "age": age,
            "sex": np.where(male, "M", "F"),
            "male": male,
            "height": rng.normal(165 + 12 * male, 7),
            "smoker": (rng.random(size) < 0.25).astype(int),
            "crp": rng.lognormal(1, 1, size),
            "ecog": ecog,
            "ecog1": (ecog == 1).astype(int),
            "ecog2": (ecog == 2).astype(int),
            "old": (age > 57).astype(int),
            "eldest": (age > 67).astype(int),
            "years": years,
            "y": (rng.random(size) < 0.3 + trt * (0.1 + 0.05 * ecog)).astype(int),
            "k": rng.poisson(years * 1.5),
            "score": rng.normal(trt, 2),
        }
    )


@pytest.fixture
def run(trial, tmp_path):
    def analyse(summary=SUMMARY, arms=None, formula="y ~ trt * (age + sex)", data=trial, **options):
        for role, text in {"target_summary": summary, "comparator_arms": arms}.items():
            if text:
                options[role] = tmp_path / f"{role}.csv"
                options[role].write_text(text)
        return pymim.gcomp(formula, data, "trt", method="delta", **options)

    return analyse


def warned(result):
    """The warnings about the target and the published effect."""
    kinds = ("published", "summary", "target", "percent")
    return {x.code: x.message for x in result.warnings if x.code.startswith(kinds)}


def stated(estimate, std_error, **options):
    return {"comparator_estimate": estimate, "comparator_std_error": std_error} | options


@pytest.mark.parametrize(
    "text",
    [
        HEAD + AGE + "sex,M,,,,160,\n,F,,,,240,\n",
        HEAD + AGE + "sex,,,,,,\n,M,,,,160,\n,F,,,,240,\n",
        HEAD + "age,,55,9,,,\nsex,M,,,,160,\n,F,,,,240,\n,,,,,,400\n",
        HEAD + AGE + "sex,M,,,40%,,\n",
        SUMMARY + "Total,,55,9,40,,800\n",
        "variable,level,mean,sd,proportion,n\nage,,55,9,,400\nsex,M,,,40 %,\n",
        "variable,level,statistic,value\nage,,mean,55\n,,sd,9\nsex,M,percent,40\n,,N,400\n",
        "variable,level,arm,mean,sd,count,n\nage,,,55,9,,400\nsex,M,B,,,70,200\n,,C,,,90,200\n",
        "arm,variable,level,mean,sd,count,n\nTotal,age,,55,9,,400\n"
        "B,sex,F,,,130,200\n,,M,,,70,200\nC,sex,F,,,110,200\n,,M,,,90,200\n",
    ],
)
def test_layouts_of_one_table_agree(run, text):
    result = run(text)
    assert result.estimate == pytest.approx(run().estimate)
    assert result.to_dict()["data"]["target"]["published_size"] == 400
    assert warned(result) == {}


def test_an_outcome_is_named_once_for_both_arms(run):
    text = "variable,statistic,value,trt\nage,mean,55,\n,sd,9,\ny,sum,98,B\n,sum,70,0\n"
    result = run(text + ",N,200,B\n,N,200,0\n", formula="y ~ trt * age")
    assert result.problem.comparison.comparator.estimate == pytest.approx(
        math.log(98 / 102 / (70 / 130))
    )


def test_a_lone_level_y_does_not_make_the_blank_levels_n(run, trial):
    flagged = trial.assign(sex=np.where(trial["male"], "Y", "N"))
    assert run(SUMMARY.replace(",M,", ",Y,"), data=flagged).estimate == run().estimate


def test_dummies_give_what_their_factor_gives(run, trial):
    # Both dummies raise the risk steeply, so rows with both would move the effect.
    chance = np.random.default_rng(5).random(len(trial))
    data = trial.assign(y=chance < 0.15 + 0.1 * trial["trt"] + 0.5 * (trial["ecog"] > 0))
    shares = "variable,proportion\necog1,0.4\necog2,0.4"
    dummies = run(shares, formula="y ~ trt * (ecog1 + ecog2)", data=data)
    levels = "variable,level,proportion\necog,1,0.4\necog,2,0.4"
    factor = run(levels, formula="y ~ trt * factor(ecog)", data=data)
    assert dummies.estimate == pytest.approx(factor.estimate, abs=1e-3)
    assert warned(dummies) == {}


@pytest.mark.parametrize(
    ("shares", "expected"),
    [
        ({"ecog1": 0.4, "ecog2": 0.4}, [0.2, 0.4, 0.4, 0]),
        ({"ecog1": 0.505, "ecog2": 0.5}, [0, 0.5, 0.5, 0]),
        ({"old": 0.5, "eldest": 0.45}, [0.5, 0, 0.05, 0.45]),
    ],
)
def test_tied_columns_take_only_the_trials_combinations(run, shares, expected):
    text = "variable,proportion\n" + "".join(f"{name},{x}\n" for name, x in shares.items())
    result = run(text, formula=f"y ~ trt + {' + '.join(shares)}")
    first, second = (raw(x).astype(int) for x in result.problem.target.columns.values())
    counts = np.bincount(2 * first + second, minlength=4)
    assert counts / 8192 == pytest.approx(expected, abs=3e-3)
    assert counts[expected.index(0, 1)] == 0


def test_dummies_keep_their_ties_to_other_covariates(run, trial):
    data = trial.assign(age=trial["age"] + 12 * trial["ecog2"])
    text = f"variable,mean,sd\necog1,0.3,\necog2,0.2,\nage,59,{data['age'].std()}"
    built = run(text, formula="y ~ trt + ecog1 + ecog2 + age", data=data).problem.target.columns
    assert not (built["ecog1"] * built["ecog2"]).any()
    for name in ("ecog1", "ecog2"):
        expected = data["age"].corr(data[name])
        assert np.corrcoef(built["age"], built[name])[0, 1] == pytest.approx(expected, abs=0.07)


@pytest.mark.parametrize("flag", ["old", "young"])
def test_a_threshold_follows_its_measure(run, trial, flag):
    share = 0.7 if flag == "old" else 0.3
    text = f"variable,mean,sd\nage,62,9.5\n{flag},{share},"
    data = trial.assign(young=1 - trial["old"])
    built = run(text, formula=f"y ~ trt + age + {flag}", data=data).problem.target.columns
    old = built[flag] == (flag == "old")
    assert old.mean() == pytest.approx(0.7, abs=1e-3)
    assert built["age"][old].min() > built["age"][~old].max()


def test_combinations_that_cannot_hold(run, trial):
    with pytest.raises(pymim.InputError, match="'ecog1', 'ecog2' exclude"):
        run("variable,proportion\necog1,0.6\necog2,0.6", formula="y ~ trt + ecog1 + ecog2")
    nested = run("variable,proportion\nold,0.3\neldest,0.5", formula="y ~ trt + old + eldest")
    assert "exclude or imply" in warned(nested)["summary-combination"]
    flag = "variable,mean,sd\nage,57,10\nold,{},"
    found = warned(run(flag.format(0.8), formula="y ~ trt + age + old"))
    assert "'old' follows from 'age'" in found["summary-combination"]
    assert warned(run(flag.format(0.5), formula="y ~ trt + age + old")) == {}
    rare = trial.assign(asian=trial.index < 30, black=trial.index >= 570)
    races = "variable,proportion\nasian,{0}\nblack,{0}"
    options = {"formula": "y ~ trt + asian + black", "data": rare}
    assert "nobody in" in warned(run(races.format(0.4), **options))["summary-combination"]
    assert warned(run(races.format(0.05), **options)) == {}


EXPOSED = "arm,n,events,exposure\nB,200,300,100\n0,198,250,200\n"
SCORES = {"formula": "score ~ trt + age + sex"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arms": "arm,n,events\nB,200,49.0\n0,198,35.4"}, "line 3 .* not a whole number"),
        ({"arms": "arm,n,events\nB,200,49%\n0,198,35%"}, "49% where a count belongs"),
        ({"arms": "arm,n,events\nB,98,200\n0,70,200"}, "200, out of only 98"),
        ({"arms": "arm,n,events\nB,200,0\n0,198,0", "scale": "rd"}, "would be 0"),
        ({"arms": "arm,n,events\nB,200,#REF!\n0,198,9"}, "'#REF!' in line 2"),
        ({"summary": HEAD + AGE + "sex,M,,,,40.3,400"}, "not a whole number"),
        ({"summary": HEAD + AGE + "sex,M,,,0.4,,\nsex,F,,,0.6,,"}, "Fractions belong"),
        ({"summary": HEAD + ",M,,,,160,\n" + AGE}, "line 2 .* names no variable"),
        ({"summary": SUMMARY + "sex,m,,,50,,"}, "second, different|differ only in case"),
        ({"summary": SUMMARY.replace(",M,", ",Boy,")}, "'Boy' in line 3 of target_summary.csv"),
        (stated(13.6, 4.9, scale="rd"), "give 0.136 and 0.049"),
        (stated(0.136, 4.9, scale="rd"), "between -1 and 1"),
        ({"arms": ARMS, "formula": RATES, "family": "poisson"}, "total exposure"),
        ({"arms": EXPOSED, "formula": RATES, "family": "poisson", "scale": "md"}, "only a log"),
        ({"arms": EXPOSED, "formula": RATES, "family": "negative-binomial"}, "overdispersed"),
    ],
)
def test_what_cannot_be_right_is_refused(run, options, message):
    with pytest.raises(pymim.InputError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"summary": SUMMARY.replace(",40,", ",0.4,")}, "published-fraction", "write 40"),
        ({"arms": "arm,n,percent\nB,200,0.49\n0,200,0.35"}, "published-fraction", "write 35"),
        ({"summary": SUMMARY.replace(",9,", ",0.45,")}, "published-sd", "which gives 9"),
        ({"summary": SUMMARY.replace(",9,", ",81,")}, "published-sd", "square root, 9"),
        (SCORES | {"arms": "arm,n,mean,sd\nB,100,1,0.2\n0,100,0,2"}, "published-sd", "gives 2"),
        ({"summary": HEAD + AGE + "sex,M,,,40,190,400"}, "published-count", "47.5%"),
        ({"arms": "arm,n,events\nB,20.4,9\n0,20,7"}, "published-count", "20.4"),
        ({"arms": "arm,n,events\nB,21,9.5\n0,21,0.5"}, "published-count", "continuity"),
        (stated(1.76, 0.2), "published-scale", "give its log, 0.565"),
        (stated(-30, 8), "published-scale", "percentage"),
        (stated(0.8, 0.9, scale="rd"), "published-scale", "0.008"),
        (SCORES | stated(25, 4), "published-scale", "units"),
        ({"arms": "arm,n,events\nB,50,4\n0,50,0", "scale": "rd"}, "published-no-events", "'0'"),
        ({"arms": ARMS.replace("events", "events,x").replace("98", "98,1").replace("70", "70,")},
         "published-unread", "'x'"),
        ({"arms": EXPOSED, "formula": "k ~ trt + age + sex", "family": "poisson"},
         "published-unread", "offset"),
        ({"summary": "variable,mean,sd,low,high\nage,55,9,18,80", "formula": "y ~ trt * age"},
         "published-unread", "'low', 'high'"),
        ({"summary": "variable,statistic,value\nage,mean,55\nage,sd,9\nage,mode,54",
          "formula": "y ~ trt * age"}, "published-unread", "'mode'"),
        ({"arms": "arm,n,events,exposure\nB,200,300,0.5\n0,198,250,1", "formula": RATES,
          "family": "poisson"}, "published-exposure", "total"),
        ({"summary": SUMMARY.replace("55,9", "660,108")}, "target-coding", "12 times larger"),
    ],
)  # fmt: skip
def test_what_is_unlikely_is_named(run, options, code, words):
    found = warned(run(**options))
    assert words in found[code]
    assert set(found) - {"summary-misfit"} == {code}


@pytest.mark.parametrize(
    "options",
    [
        {"arms": ARMS},
        {"arms": "arm,n,percent,source\nB,200,49,Table 2\n0,198,35.4,Table 2"},
        {"arms": "arm,n,events,percent\nB,200,98,49\n0,198,70,35"},
        {"arms": "arm,n,events,proportion\nB,200,97.6,0.488\n0,200,70.2,0.351"},
        {"summary": SUMMARY.replace(",40,", ",0.4%,")},
        {"summary": SUMMARY.replace("55,9", "70,4") + "bmi,,30,0.1,,,\n"},
        stated(0.57, 0.2),
        stated(0.9, 0.2),
        stated(-0.6, 0.2),
        stated(0.136, 0.049, scale="rd"),
        SCORES | stated(1.76, 0.3),
        SCORES | {"arms": "arm,n,mean,sd\nB,100,1,1.5\n0,100,0,2.8"},
    ],
)
def test_correct_numbers_are_quiet(run, options):
    assert warned(run(**options)) == {}


def test_a_rare_level_may_be_under_one_percent(run, trial):
    rare = trial.assign(sex=np.where(trial.index < 16, "M", "F"))
    assert warned(run(SUMMARY.replace(",40,", ",0.5,"), data=rare)) == {}


def test_exposures_give_the_rate_ratio(run):
    for arms in (EXPOSED, "arm,events,patient_years\nB,300,100\n0,250,200"):
        result = run(arms=arms, formula=RATES, family="poisson")
        published = result.problem.comparison.comparator
        assert published.estimate == pytest.approx(math.log(3 / 1.25))
        assert published.std_error == pytest.approx(math.sqrt(1 / 300 + 1 / 250))
        assert warned(result) == {}
    assert "rate ratio is 2.40" in " ".join(str(result.summary()).split())
    spread = "arm,n,events,exposure,sd\nB,200,300,100,2\n0,198,250,200,1.5\n"
    published = run(
        arms=spread, formula=RATES, family="negative-binomial"
    ).problem.comparison.comparator
    assert published.std_error**2 == pytest.approx(200 * 4 / 300**2 + 198 * 2.25 / 250**2)


def test_the_published_effect_is_repeated_with_its_scale(run):
    def text(**options):
        return " ".join(str(run(**options).summary()).split())

    assert "as a log odds ratio, so the odds ratio is 5.81" in text(**stated(1.76, 0.2))
    assert "as a risk difference. As read, B has a mean of 0.49" in text(arms=ARMS, scale="rd")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.assign(smoker=1 - rows["smoker"]), "0 and 1 were swapped"),
        (lambda rows: rows.assign(male=1 - rows["male"]), "correlation of -"),
        (lambda rows: rows.assign(male=1 + rows["male"]), "1, 2, where the trial has 0, 1"),
        (lambda rows: rows.assign(crp=rows["crp"] / 10), "times smaller"),
        (lambda rows: rows.assign(height=rows["height"] / 2.54), "2.5 times smaller"),
        (lambda rows: rows, None),
        (lambda rows: rows.assign(crp=rows["crp"] * 1.8), None),
        (lambda rows: rows[rows["smoker"] == 1], None),
        (lambda rows: rows[rows["height"] > 175], None),
    ],
)
def test_units_and_codes_of_target_rows(run, trial, change, words):
    formula = "y ~ trt + smoker + male + crp + height"
    result = run(None, formula=formula, target=change(trial[:300]))
    assert ("target-coding" in codes(result)) == bool(words)
    assert (words or "") in warned(result).get("target-coding", "")


@pytest.mark.parametrize("term", ["log(crp)", "ns(sqrt(crp), 2)", "cut(crp, c(0, 3, Inf))"])
def test_a_term_with_no_value_in_a_built_population_blames_the_shape(run, term):
    options = {"summary": "variable,mean,sd\ncrp,4,4", "formula": f"y ~ trt * {term}"}
    with pytest.raises(pymim.InputError, match=r"`marginals`, such as crp=lognormal"):
        run(**options, marginals={"crp": "normal"})
    assert warned(run(**options)) == {}
    assert warned(run(**options, marginals={"crp": "gamma"})) == {}
