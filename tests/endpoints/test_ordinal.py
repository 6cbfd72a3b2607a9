"""Ordered categories, against hand calculations and statsmodels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymim
from pymim.api.prepare import read_problem
from pymim.evidence.studies.ordinal_trials import LEVELS, NOT_PROPORTIONAL, ordinal_case
from tests.conftest import codes

CASE = ordinal_case(np.random.default_rng(1))
TRIAL = CASE.index.assign(score=CASE.index["grade"].map(LEVELS.index))
FORMULA = "score ~ trt + age + ecog"
AT_MOST = [f"<= {at}" for at in range(4)]
COUNTS = {"B": [50, 60, 40, 30, 20], "0": [30, 45, 45, 45, 35]}


def analyse(formula=FORMULA, index=TRIAL, **options):
    options = {"family": "ordinal", "method": "delta", "seed": 1} | options
    return pymim.mim(formula, index, "trt", **options)


def estimates(result):
    return [effect.estimate for effect in result.effects]


def messages(result):
    return [warning.message for warning in result.warnings]


def published(levels, values, column="count"):
    rows = [
        (arm, *pair) for arm, x in COUNTS.items() for pair in zip(levels, values(x), strict=True)
    ]
    return pd.DataFrame(rows, columns=["arm", "level", column]).assign(n=200)


def anchored(arms, **options):
    return analyse(target=CASE.options["target"], comparator_arms=arms, anchor="0", **options)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_shares_are_those_of_statsmodels(link):
    columns, target = ["trt", "age", "ecog"], CASE.options["target"]
    model = OrderedModel(TRIAL["score"], TRIAL[columns], distr=link).fit(method="newton", disp=0)
    theirs = [model.predict(target.assign(trt=trt)[columns]).mean() for trt in (0, 1)]
    ours = analyse(target=target, link=link).distribution["estimate"]
    assert list(ours) == pytest.approx(np.ravel(theirs), abs=1e-5)


def test_without_covariates_the_effects_are_the_observed_ones():
    scale = "mann-whitney,win-odds,md,rd"
    result = analyse("score ~ trt", arm_models="baselines", scale=scale)
    control, treated = (TRIAL.loc[TRIAL["trt"] == trt, "score"] for trt in (0, 1))
    wins = stats.mannwhitneyu(treated, control).statistic / len(treated) / len(control)
    at_cuts = [(treated >= at).mean() - (control >= at).mean() for at in range(1, 5)]
    expected = [wins, np.log(wins / (1 - wins)), treated.mean() - control.mean(), *at_cuts]
    assert estimates(result) == pytest.approx(expected, abs=1e-6)
    assert [row.estimate for row in result.unadjusted] == pytest.approx(expected)
    # The mean score is the sum of the chances of being above each cut.
    covariance = np.asarray(result.covariance)
    assert covariance[3:, 3:].sum() == pytest.approx(covariance[2, 2])


def test_two_categories_are_the_binary_model():
    data = TRIAL.assign(score=1 * (TRIAL["score"] > 1))
    ours, binary = analyse(index=data, scale="log-or"), analyse(index=data, family="binomial")
    assert ours.estimate == pytest.approx(binary.estimate, abs=1e-6)
    assert ours.effect.variance == pytest.approx(binary.effect.variance, rel=1e-5)


def test_the_probability_is_tested_against_a_half():
    result = analyse(scale="mann-whitney", margin=0.55)
    z = (result.estimate - 0.5) / result.effect.std_error
    assert result.to_dict()["effects"][0]["p_value"] == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert result.non_inferiority["non_inferior"].all()


@pytest.mark.parametrize("method", ["mim", "bayes", "bootstrap", "maic", "dr"])
def test_the_methods_agree(method):
    options = {"target": CASE.options["target"], "scale": "mann-whitney,log-or"}
    ours, delta = analyse(method=method, **options), analyse(**options)
    for found, expected in zip(ours.effects, delta.effects, strict=True):
        allowed = 2 if method in ("maic", "dr") else 0.2  # those do not assume proportional odds
        assert abs(found.estimate - expected.estimate) < allowed * found.std_error
        assert allowed == 2 or found.std_error == pytest.approx(expected.std_error, rel=0.12)


def test_the_stages_give_what_mim_does():
    model = pymim.fit_outcome_model(FORMULA, TRIAL, "trt", family="ordinal", M=200, seed=1)
    pooled = pymim.pool(pymim.analyze(pymim.synthesize(model)))
    assert pooled.effect == analyse(method="mim", M=200).effect


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("arm_models", ["shared", "baselines"])
def test_both_samplers_have_one_likelihood(link, arm_models):
    options = {"family": "ordinal", "link": link, "arm_models": arm_models}
    (regression,) = read_problem(FORMULA, TRIAL, "trt", **options).first_stage.regressions
    family, rng = regression.family, np.random.default_rng(1)
    eta, aux = rng.normal(size=len(TRIAL)), rng.normal(size=family.baseline_size)
    theirs = family.pymc_density(regression.y, pt.constant(eta), list(map(pt.constant, aux)))
    ours = family.log_likelihood(regression.y, eta, aux)
    assert theirs.eval(mode="FAST_COMPILE").sum() == pytest.approx(ours.sum(), rel=1e-6)


def test_text_needs_an_order():
    formula, expected = "grade ~ trt + age + ecog", analyse().estimate
    for unordered in (TRIAL, TRIAL.astype({"grade": "category"})):
        with pytest.raises(pymim.InputError, match="order of the categories"):
            analyse(formula, unordered)
    ordered = TRIAL.astype({"grade": pd.CategoricalDtype(LEVELS, ordered=True)})
    assert analyse(formula, ordered).estimate == pytest.approx(expected)
    assert analyse(formula, levels=",".join(LEVELS)).estimate == pytest.approx(expected)
    assert analyse(levels=range(5)).estimate == pytest.approx(expected)


def test_a_reversed_scale_names_its_cuts_truly():
    rising, falling = analyse(scale="rd"), analyse(scale="rd", levels=np.arange(5)[::-1])
    assert [x.outcome for x in falling.effects] == [f"score <= {at}" for at in (3, 2, 1, 0)]
    ticks = falling.plot("proportional-odds").axes[0].get_xticklabels()
    assert [x.get_text() for x in ticks] == [f"<= {at}" for at in (3, 2, 1, 0)]
    assert estimates(falling)[::-1] == pytest.approx([-x for x in estimates(rising)], abs=1e-6)


@pytest.fixture
def labelled(tmp_path):
    """Codes of 0 to 40, and a label for 100, which nobody has. Some grades are missing."""
    data = TRIAL.assign(score=10.0 * TRIAL["score"].mask(TRIAL["id"] % 9 == 0))
    labels = dict(zip([0, 10, 20, 30, 40, 100], [*LEVELS, "worse"], strict=True))
    pyreadstat.write_sav(data, tmp_path / "trial.sav", variable_value_labels={"score": labels})
    return tmp_path / "trial.sav"


def test_levels_by_label_or_code_keep_the_codes_as_scores(labelled):
    options = {"index": labelled, "scale": "md", "missing_outcomes": "non-responder"}
    filled = TRIAL.assign(score=(10 * TRIAL["score"]).mask(TRIAL["id"] % 9 == 0, 100))
    for levels in ([*LEVELS, "worse"], [0, 10, 20, 30, 40, 100]):
        result = analyse(levels=levels, better="lower", **options)
        assert result.estimate == pytest.approx(analyse(index=filled, scale="md").estimate)
        assert "levels-assumed" not in codes(result)
    assert "levels-assumed" in codes(analyse(better="lower", **options))
    assert "levels-assumed" not in codes(analyse(better="higher", **options))


@pytest.mark.parametrize(
    ("levels", "warns"),
    [
        ([0, 1, 2, 3, 99], True),
        ([-1, 0, 1, 2, 4], True),
        ([-2, -1, 0, 1, 2], False),
        (["none", "mild", "severe", "dead", "Missing data"], True),
        (sorted(LEVELS), True),
        (["0 pts", "1 pt", "10 pts", "2 pts", "3 pts"], True),
        ([f"grade {x}" for x in "abcde"], False),
        (list(LEVELS), False),
    ],
)
def test_doubtful_categories(levels, warns):
    data = TRIAL.assign(score=pd.Categorical.from_codes(TRIAL["score"], levels, ordered=True))
    assert ("levels-assumed" in codes(analyse(index=data))) == warns


@pytest.mark.parametrize("method", ["mim", "delta", "bootstrap"])
def test_empty_and_sparse_categories(method):
    is_moved = (TRIAL["score"] == 2) & (TRIAL["trt"] == 0)
    data = TRIAL.assign(score=TRIAL["score"].mask(is_moved, 1))
    result = analyse(index=data, levels=range(6), arm_models="baselines", method=method)
    shares = result.distribution.set_index(["arm", "level"])["estimate"]
    assert shares["0", "5"] == shares["1", "5"] == 0
    assert shares["0", "2"] < 0.02 < shares["1", "2"]
    assert shares.sum() == pytest.approx(2)


def test_odds_that_are_not_proportional_are_warned_of_until_the_remedy_is_followed():
    case = ordinal_case(np.random.default_rng(1), 3000, NOT_PROPORTIONAL, "log-or")
    shared = analyse(case.formula, case.index, **case.options)
    own = analyse(case.formula, case.index, arm_models="baselines", **case.options)
    assert "odds-not-proportional" in codes(shared)
    assert "odds-not-proportional" not in codes(own) + codes(analyse())
    assert estimates(own) == pytest.approx(case.truths, abs=0.2)
    assert estimates(shared) != pytest.approx(case.truths, abs=0.4)


def test_a_covariate_that_acts_at_only_one_cut_is_warned_of():
    data = TRIAL.assign(score=TRIAL["score"].mask((TRIAL["age"] > 66) & (TRIAL["score"] == 1), 0))
    for index, method, warns in (data, "delta", True), (data, "dr", False), (TRIAL, "delta", False):
        result = analyse(index=index, target=TRIAL, arm_models="baselines", method=method)
        assert ("odds-not-proportional" in codes(result)) == warns


@pytest.mark.parametrize(("kept", "warns"), [(2, True), (3, False)])
def test_a_cut_with_few_patients_in_an_arm(kept, warns):
    highest = TRIAL.index[(TRIAL["score"] == 4) & (TRIAL["trt"] == 0)]
    data = TRIAL.assign(score=TRIAL["score"].mask(TRIAL.index.isin(highest[kept:]), 3))
    result = analyse("score ~ trt", data, arm_models="baselines", scale="rd")
    assert any("arm '0' has 2 patients with score >= 4" in x for x in messages(result)) == warns
    assert ("few-events" in codes(result)) == warns


def test_other_visits_are_not_used_to_impute():
    last = TRIAL.assign(week=12, score=TRIAL["score"].mask(TRIAL["id"] % 4 == 0))
    options = {"missing_outcomes": "mar", "M": 20}
    alone = analyse(index=last, **options)
    both = pd.concat([TRIAL.assign(week=4), last])
    result = analyse(index=both, visit="week", at=12, id="id", **options)
    assert "visits-unused" in codes(result)
    assert "visits-unused" not in codes(alone)
    assert result.estimate == pytest.approx(alone.estimate)


def test_a_shift_needs_each_arms_cut_points():
    data = TRIAL.assign(score=TRIAL["score"].mask(TRIAL["id"] % 4 == 0))
    options = {"missing_outcomes": "mar", "shift": {"1": 30}, "scale": "rd", "M": 50}
    assert "odds-not-proportional" in codes(analyse("score ~ trt", data, **options))
    result = analyse("score ~ trt", data, arm_models="baselines", **options)
    treated, control = (data.loc[data["trt"] == trt, "score"] for trt in (1, 0))
    expected = (treated.fillna(4) == 4).mean() - (control.dropna() == 4).mean()
    assert estimates(result)[-1] == pytest.approx(expected, abs=0.01)
    assert "odds-not-proportional" not in codes(result)


@pytest.mark.parametrize(
    "arms",
    [
        published(range(5), list),
        published(range(5), lambda x: np.divide(x, 2), "percent"),
        published([f">= {at}" for at in range(1, 5)], lambda x: 200 - np.cumsum(x)[:-1]),
        published([f"< {at}" for at in range(1, 5)], lambda x: np.cumsum(x)[:-1]),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_published_counts(arms, sign):
    result = anchored(arms, scale="log-or", levels=list(range(5))[::sign])
    below = np.cumsum(list(COUNTS.values()), axis=1)[:, :-1]
    theirs = sign * np.subtract(*np.log((200 - below) / below))[::sign]
    variances = (1 / below + 1 / (200 - below)).sum(axis=0)[::sign]
    assert estimates(result.indirect) == pytest.approx(estimates(result) - theirs)
    added = np.diag(result.indirect.covariance) - np.diag(result.covariance)
    assert added == pytest.approx(variances)


def test_anchored_win_odds_are_only_approximate():
    arms = published(range(5), list)
    assert "not-transitive" in codes(anchored(arms, scale="win-odds"))
    assert "not-transitive" not in codes(anchored(arms, scale="md"))


def test_a_published_arm_with_nobody_above_a_cut():
    counts = published(range(5), lambda x: [*x[:3], x[3] + x[4], 0]).drop(columns="n")
    assert "published-no-events" in codes(anchored(counts, scale="rd"))
    with pytest.raises(pymim.InputError, match="no odds there"):
        anchored(counts, scale="log-or")
    advised = anchored(counts.assign(count=counts["count"] + 0.5), scale="log-or")
    assert "published-no-events" not in codes(advised)
    assert np.isfinite(estimates(advised.indirect)).all()


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        (published(AT_MOST, lambda x: np.cumsum(x)[:-1] / 200, "percent"), "over 1"),
        (published(range(5), lambda x: np.divide(x, 2) + 0.3, "percent"), "do not fit"),
        (published(AT_MOST, lambda x: [*np.cumsum(x)[:-2], None]), "no usable count"),
        (published(range(4), lambda x: x[:-1]), "does not say how many"),
        (published(range(1, 6), list), "not among the outcome's"),
    ],
)  # fmt: skip
def test_published_counts_that_cannot_be_right(arms, message):
    with pytest.raises(pymim.InputError, match=message):
        anchored(arms, scale="md")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("score ~ trt + offset(age)", {}, "offset"),
        ("score ~ trt + s(age)", {}, r"s\(\)"),
        ("weight ~ trt", {}, "from 2 to 50"),
        (FORMULA, {"levels": [0, 1, 2, 3]}, "not in `levels`"),
        (FORMULA, {"variance": "ye"}, "ye"),
        (FORMULA, {"missing": "impute"}, "impute"),
        (FORMULA, {"scale": "log-hr"}, "does not suit"),
        (FORMULA, {"comparator_arms": published(range(5), list), "anchor": "0"}, "Whitney"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pymim.InputError, match=message):
        analyse(formula, target=CASE.options["target"], **options)


def test_an_analysis_with_subgroups_is_saved_and_rerun(tmp_path):
    result = analyse(method="mim", M=100, subgroups="sex", scale="rd")
    result.save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"
    assert len(pd.read_csv(tmp_path / "distribution.csv")) == 10
    assert len(result.plot("distribution").axes[0].patches) == 10


@pytest.mark.r
def test_r_reads_the_labels_of_empty_categories(labelled):
    options = {"missing_outcomes": "non-responder", "better": "lower", "scale": "md,rd"}
    options |= {"levels": [0, 10, 20, 30, 40, 100], "method": "delta", "seed": 1}
    assert pymim.compare(FORMULA, labelled, "trt", **options).failures == []


@pytest.mark.r
def test_r_agrees_without_an_anchor_on_a_reversed_scale():
    arms = published(AT_MOST, lambda x: np.cumsum(x)[:-1])
    options = {"comparator_arms": arms[arms["arm"] == "B"], "unanchored": True, "scale": "rd"}
    options |= {"levels": [4, 3, 2, 1, 0], "method": "maic", "target": CASE.options["target"]}
    one_arm = TRIAL.query("trt == 1").drop(columns="trt")
    assert pymim.compare("score ~ age + ecog", one_arm, seed=1, **options).failures == []
