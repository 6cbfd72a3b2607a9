"""Arms that were not randomized, subgroups, and options that have no effect."""

from dataclasses import replace

import docx
import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim
from pymim.evidence.studies.cases import analyse_case, survival_case
from pymim.evidence.studies.pitfalls import PITFALLS
from pymim.evidence.studies.wrong_models import curve_left_out


def data_set(name):
    return PITFALLS[name].generate(np.random.default_rng(1)).case


@pytest.mark.parametrize("method", ["maic", "dr"])
def test_balance_is_shown_and_reached_by_arm(method):
    case = data_set("Unrandomized arms, MAIC")
    pooled, apart = (analyse_case(case, method=method, balance_arms=x) for x in (False, True))
    assert (codes(pooled), codes(apart)) == (["arms-unbalanced"], [])
    goal = case.options["target"]["age"].mean()
    for result, is_balanced in ((pooled, False), (apart, True)):
        rows = case.index.assign(w=result.weights).groupby("trt")
        ages = [np.average(own["age"], weights=own["w"]) for _, own in rows]
        shown = pd.DataFrame(result.to_dict()["weights"]["balance_by_arm"]).query("name == 'age'")
        assert list(shown["weighted"]) == pytest.approx(ages)
        assert np.allclose(ages, goal) == is_balanced
        assert f"{ages[0]:.4g}" in result.summary()


def test_weighting_each_arm_is_two_separate_comparisons():
    case = data_set("Unrandomized arms, MAIC")
    together = analyse_case(case, method="maic", balance_arms=True)
    arms = pd.DataFrame({"arm": ["B"], "n": 100, "mean": 0, "sd": 1})
    options = {"method": "maic", "unanchored": True, "comparator_arms": arms}
    alone = [analyse_case(case, subset=f"trt == {arm}", **options).means[0] for arm in (0, 1)]
    assert together.estimate == pytest.approx(alone[1].estimate - alone[0].estimate)
    assert together.variance == pytest.approx(sum(x.std_error**2 for x in alone))


def test_the_arm_that_cannot_reach_the_target_is_named():
    case = data_set("Unrandomized arms, MAIC")
    with pytest.raises(pymim.EstimationError, match=r"give arm '0'.*'age'"):
        analyse_case(case, method="maic", balance_arms=True, subset="trt == 1 | age < 60")


def test_poor_overlap_is_judged_in_the_target():
    case = data_set("Poor overlap of the arms")
    options = {"method": "delta"}
    assert "arms-unbalanced" in codes(analyse_case(case, **options))
    middle = analyse_case(case, target_subset="age > 61 & age < 69", **options)
    assert "arms-unbalanced" not in codes(middle)
    assert "arms-unbalanced" not in codes(analyse_case(data_set("Unrandomized arms, MAIC")))


@pytest.mark.parametrize("options", [{"method": "delta"}, {"method": "maic", "balance": "z"}])
def test_a_confounder_is_found_inside_a_term_that_reads_the_treatment(options):
    case = replace(data_set("Poor overlap of the arms"), formula="y ~ trt + z + I(trt * age)")
    options = options | {"target": case.index}
    messages = [x.message for x in analyse_case(case, **options).warnings]
    assert any("above all" in text and "'age'" in text for text in messages)


def test_randomized_clusters_are_not_taken_for_confounding(fit, index):
    sites = index.assign(site=index.index // 50).assign(trt=lambda d: d["site"] % 2)
    rng, warned = np.random.default_rng(1), []
    for _ in range(10):
        data = sites.assign(x1=sites["x1"] + rng.normal(0, 0.5, 20)[sites["site"]])
        results = (fit(data=data, method="maic", cluster=x) for x in (None, "site"))
        warned.append(["arms-unbalanced" in codes(result) for result in results])
    ignored, allowed_for = np.sum(warned, axis=0)
    assert ignored >= 3
    assert allowed_for == 0


def test_censoring_that_depends_on_covariates_troubles_only_weighting():
    def warned(dropout, method):
        case = survival_case(np.random.default_rng(1), 1500, False, dropout, scale="rmst")
        return codes(analyse_case(case, method=method))

    assert warned(2, "maic") == ["censoring-informative"]
    assert warned(0, "maic") == warned(2, "delta") == []


@pytest.mark.parametrize(
    ("terms", "by", "options", "warns"),
    [
        ("trt + x1 + sex", "sex", {}, True),
        ("trt * x1 + sex", "sex", {}, True),
        ("trt + x1", "sex", {"arm_models": "separate"}, True),
        ("trt * sex + x1", "sex", {}, False),
        ("trt + sex", "sex", {"arm_models": "separate"}, False),
        ("trt * x1", "high", {}, False),
    ],
)
def test_subgroups_need_an_interaction(fit, index, terms, by, options, warns):
    data = index.assign(sex=np.resize(list("FMM"), len(index)), high=index["x1"] > 1)
    result = fit(f"y ~ {terms}", data, target=None, by=by, method="delta", **options)
    assert ("subgroup-not-modelled" in codes(result)) == warns


def test_every_output_says_that_subgroups_are_not_modelled(index, tmp_path):
    index.assign(sex=np.resize(list("FMM"), len(index))).to_csv(tmp_path / "index.csv")
    (tmp_path / "plan.toml").write_text(
        '[[analysis]]\nname = "A"\nindex = "index.csv"\ntreatment = "trt"\n'
        'formula = "y ~ trt + sex"\nby = "sex"\nmethod = "delta"'
    )
    results, out = pymim.run(tmp_path / "plan.toml", tmp_path / "out"), tmp_path / "out"
    files = ["results.csv", "results.rtf", "report.html", "01-a/report.html"]
    texts = [
        results.summary(),
        *((out / name).read_text(encoding="utf-8") for name in files),
        " ".join(x.text for x in docx.Document(out / "results.docx").paragraphs),
        pymim.rerun(out / "01-a").result.plot().axes[0].get_xlabel(),
    ]
    assert all("an assumption and not a finding" in " ".join(text.split()) for text in texts)
    assert "no interaction" in " ".join(
        results.plot().axes[0].get_yticklabels()[0].get_text().split()
    )
    assert set(pd.read_csv(out / "01-a" / "effects.csv")["warnings"]) == {"subgroup-not-modelled"}


def test_a_null_is_shown_as_a_ratio(survival):
    mistaken, meant = survival(null=1.3), survival(null=np.log(1.3))
    assert "p against a hazard ratio of 3.67" in mistaken.summary()
    assert "p against a hazard ratio of 1.3 " in meant.summary()
    assert (codes(mistaken), codes(meant)) == (["null-scale"], [])
    assert "0.2624" in mistaken.warnings[0].message


@pytest.mark.parametrize(("scale", "null"), [("survival", 10), ("rmst", -2), ("log-hr", 130)])
def test_an_impossible_null(survival, scale, null):
    with pytest.raises(pymim.InputError, match="not a possible"):
        survival(scale=scale, null=null, horizon=2)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"method": "maic", "family": "weibull"}, "family"),
        ({"family": "exponential", "arm_models": "baselines"}, "arm_models"),
        ({"family": "weibull", "knot_placement": "quantiles"}, "knot_placement"),
    ],
)
def test_options_with_no_effect(survival, options, name):
    idle, plain = survival(**options), survival(**options | {name: None})
    assert codes(idle) == ["unused-option", *codes(plain)]
    assert name in idle.warnings[0].message
    assert idle.estimate == pytest.approx(plain.estimate)


def test_a_sweep_that_maic_does_not_balance(fit, target):
    options = {"method": "maic", "target": target[["x1"]], "unmeasured": {"x2": [0.5, 0.6]}}
    idle, used = fit(balance="x1", **options), fit(**options)
    assert "unused-option" in codes(idle)
    assert "tipping point" not in idle.summary()
    assert "unused-option" not in codes(used)
    assert "tipping point" in used.summary()


def test_a_repeated_flag(cli, files, tmp_path):
    (tmp_path / "arms.csv").write_text("arm,n,events\nB,200,120\nC,200,100\n0,200,150\n")
    arguments = ["fit", *files, "--method", "delta", "--comparator-arms", tmp_path / "arms.csv"]
    twice = cli(*arguments, "--comparator", "B", "--comparator", "C", "--json").json
    assert twice["comparator"]["label"] == "C"
    assert "Only the last, 'C'" in twice["warnings"][0]["message"]
    assert cli(*arguments, "--comparator", "C", "--json").json["warnings"] == twice["warnings"][1:]


def test_a_confounder_that_the_weights_leave_out():
    case, options = data_set("Unrandomized arms, MAIC"), {"method": "maic", "balance_arms": True}
    (warning,) = analyse_case(case, balance="z", **options).warnings
    assert (warning.code, "'age'" in warning.message) == ("arms-unbalanced", True)
    assert codes(analyse_case(case, balance="z + age", **options)) == []


def test_a_warnings_answer_includes_the_published_arms_error():
    case = curve_left_out(np.random.default_rng(1), method="delta", unanchored=True)
    arms = pd.DataFrame({"arm": ["B"], "n": 100, "mean": 0, "sd": 1})
    result = analyse_case(replace(case, formula="y ~ x"), subset="trt == 1", comparator_arms=arms)
    (message,) = (x.message for x in result.warnings if x.code == "mean-misfit")
    richer = replace(case, formula="y ~ x + I(x^2)")
    advised = analyse_case(richer, subset="trt == 1", comparator_arms=arms, variance="robust")
    assert f"(SE {advised.std_error:.2f};" in message


@pytest.mark.parametrize("options", [{"method": "delta", "variance": "robust"}, {"method": "maic"}])
def test_published_counts_beside_overdispersed_ones(options):
    case = data_set("Overdispersed counts")
    case = replace(case, index=pd.concat([case.index] * 2))
    arms = pd.DataFrame({"arm": ["B", "0"], "n": 200, "events": [180, 240], "exposure": 200})
    without, given = (
        analyse_case(case, comparator_arms=x, **options) for x in (arms, arms.assign(sd=1.4))
    )
    assert "published-overdispersion" in codes(without)
    assert "published-overdispersion" not in codes(given)


@pytest.mark.parametrize("method", ["mim", "delta", "maic"])
def test_two_events_in_an_arm_are_warned_of_by_every_method(fit, method):
    ages = np.random.default_rng(1).normal(65, 8, 400)
    rows = pd.DataFrame({"age": ages, "trt": np.arange(400) % 2, "y": 1 * (np.arange(400) < 80)})
    assert "few-events" not in codes(fit("y ~ trt + age", rows, target=rows, method=method))
    rows.loc[rows.query("trt == 0 and y == 1").index[2:], "y"] = 0
    assert "few-events" in codes(fit("y ~ trt + age", rows, target=rows, method=method))
