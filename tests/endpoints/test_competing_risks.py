"""Competing risks, against hand calculations and published values."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import pymim
from pymim.evidence.studies.competing_trials import ON_DEATH_ALONE, competing_case
from pymim.models.kernels import causes
from tests.conftest import codes, run_r

CASE = competing_case(np.random.default_rng(1))
TRIAL = CASE.index.assign(code=CASE.index["status"].map(["censored", "relapse", "death"].index))
FORMULA = "Surv(months, factor(status)) ~ trt + age + ecog"


def analyse(formula=FORMULA, index=TRIAL, **options):
    options = {"event": "relapse", "horizon": 18, "method": "delta", "seed": 1} | options
    return pymim.mim(formula, index, "trt", **options)


def with_labels(labels, status="factor(status)", **options):
    data = TRIAL.assign(status=np.array(labels)[TRIAL["code"]])
    return analyse(f"Surv(months, {status}) ~ trt + age + ecog", data, event=labels[1], **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernel_against_quadrature(dtype):
    times, rows = np.linspace(0, 2, 801)[1:], np.array([[[-0.5, 0.3], [0.2, -1.0], [-0.4, 0.1]]])
    shifts = np.log(times) * np.array([[[1.5], [2.0], [1.0]]])
    forms = np.array([causes.PROPORTIONAL, causes.LOG_LOGISTIC, causes.LOG_NORMAL])

    def density(time, a, b, c):
        hazard = time**1.5 * np.exp(a)
        others = special.ndtr(-np.log(time) - c) / (1 + time**2 * np.exp(b))
        return 1.5 * hazard / time * np.exp(-hazard) * others

    expected = [integrate.quad(density, 0, 2, tuple(row))[0] for row in rows[0].T]
    by_row = causes.incidences(forms, shifts, rows, None, dtype, by_row=True)
    summed = causes.incidences(forms, shifts, rows, np.array([2, 3]), dtype, by_row=False)
    assert by_row[0, 0, -1] == pytest.approx(expected, abs=2e-5)
    assert summed[..., 0] == pytest.approx(by_row @ [2, 3], abs=2e-5)


def test_constant_hazards_by_hand():
    options = {"family": "exponential", "scale": "rd,log-rr,time-lost"}
    result = analyse("Surv(months, factor(status)) ~ trt", **options)
    risks, lost = [], []
    for _, arm in TRIAL.groupby("trt"):
        own, total = (x.sum() / arm["months"].sum() for x in (arm["code"] == 1, arm["code"] > 0))
        risks.append(own / total * -np.expm1(-18 * total))
        lost.append((18 * own - risks[-1]) / total)
    expected = [risks[1] - risks[0], np.log(risks[1] / risks[0]), lost[1] - lost[0]]
    assert [x.estimate for x in result.effects] == pytest.approx(expected, rel=1e-4)


def test_without_censoring_aalen_johansen_gives_plain_shares():
    data = TRIAL[TRIAL["code"] > 0]
    formula = "Surv(months, factor(code, levels = c(0, 1, 2))) ~ trt"
    result = analyse(formula, data, event=1, horizon=12)
    shares = ((data["code"] == 1) & (data["months"] <= 12)).groupby(data["trt"])
    found = result.unadjusted[0]
    assert found.estimate == pytest.approx(shares.mean().diff().iloc[1])
    assert found.std_error**2 == pytest.approx((shares.var(ddof=0) / shares.size()).sum())
    assert "censoring-assumed" not in codes(result)


@pytest.mark.parametrize("method", ["mim", "bayes", "bootstrap", "maic", "dr"])
def test_the_methods_agree(method):
    options = {"target": CASE.options["target"], "scale": "rd,time-lost"}
    ours, delta = analyse(method=method, **options), analyse(**options)
    for found, expected in zip(ours.effects, delta.effects, strict=True):
        allowed = 1 if method in ("maic", "dr") else 0.2
        assert abs(found.estimate - expected.estimate) < allowed * found.std_error
        assert found.std_error == pytest.approx(expected.std_error, rel=0.25)
    assert ours.curves.groupby(["arm", "time"])["estimate"].sum().between(0, 1).all()


def test_a_treatment_that_prevents_only_death_raises_the_risk_of_relapse():
    case = competing_case(np.random.default_rng(1), 6000, ON_DEATH_ALONE)
    effect = analyse(case.formula, case.index, **case.options).effects[0]
    assert effect.conf_low > 0
    assert abs(effect.estimate - case.truths[0]) < 3 * effect.std_error


def test_the_stages_give_what_mim_does():
    options = {"event": "relapse", "horizon": 18, "M": 100, "seed": 1}
    syntheses = pymim.synthesize(pymim.fit_outcome_model(FORMULA, TRIAL, "trt", **options))
    assert pymim.pool(pymim.analyze(syntheses)).effect == analyse(method="mim", M=100).effect


@pytest.mark.parametrize(
    ("formula", "options", "sign"),
    [
        ("Surv(months, factor(status)) ~ trt", {}, 1),
        ("Surv(months, code == 1) ~ trt", {"event": None, "scale": "survival"}, -1),
    ],
)
def test_an_early_horizon_gets_a_knot_or_a_warning(formula, options, sign):
    is_early = (TRIAL["id"] % 40 == 0) | ((TRIAL["id"] % 20 == 0) & (TRIAL["trt"] == 1))
    data = TRIAL.assign(months=(TRIAL["months"] + 1).mask(is_early, 0.5))
    data.loc[is_early, ["status", "code"]] = "relapse", 1
    result, observed = analyse(formula, data, horizon=1, **options), is_early.groupby(data["trt"])
    assert sign * result.estimate == pytest.approx(observed.mean().diff().iloc[1], rel=0.03)
    assert "early-horizon" not in codes(result) + codes(analyse(formula, data, **options))
    smooth = options | {"horizon": 1, "family": "weibull"}
    assert "early-horizon" in codes(analyse(formula, data, **smooth))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(months, factor(status)) ~ trt", {}),
        ("Surv(months, code == 1) ~ trt", {"event": None, "scale": "survival"}),
    ],
)
def test_a_default_horizon_gets_the_knot_that_a_given_one_does(formula, options):
    is_cut = (TRIAL["trt"] == 0) & (TRIAL["months"] > 3)
    data = TRIAL.assign(months=TRIAL["months"].mask(is_cut, 3))
    data.loc[is_cut, ["status", "code"]] = "censored", 0
    default, given = (analyse(formula, data, horizon=x, **options) for x in (None, 3))
    assert default.effect == given.effect
    assert "early-horizon" not in codes(default)


def test_a_rare_cause_gets_a_constant_hazard():
    data = TRIAL.copy()
    data.loc[data.index[data["code"] == 2][:7], "status"] = "accident"
    result = analyse(
        "Surv(months, relevel(factor(status), 'censored')) ~ trt", data, family="weibull"
    )
    assert "rare-cause" in codes(result)
    assert "rare-cause" not in codes(analyse(family="weibull"))
    names = result.problem.first_stage.parameter_names
    assert "death|log_shape" in names
    assert "accident|log_shape" not in names


@pytest.mark.parametrize(
    "labels",
    [
        ("On waiting list", "Transplant", "Died"),
        ("Still ventilated", "Died", "Alive and extubated"),
        ("no event", "relapse", "death"),
    ],
)
def test_a_first_level_that_is_not_censoring_is_refused_and_not_guessed(labels):
    with pytest.raises(pymim.InputError, match=r"relevel\(factor\(status\), 'LEVEL'\)"):
        with_labels(labels)
    result = with_labels(labels, f"relevel(factor(status), '{labels[0]}')")
    assert result.estimate == pytest.approx(analyse().estimate)
    assert f"Censored: {labels[0]}" in result.summary()
    assert "censoring-assumed" not in codes(result)


@pytest.mark.parametrize("label", ["Withdrew consent", "Lost to follow-up", "Data cut-off"])
def test_a_competing_cause_that_looks_like_censoring(label):
    assert "censoring-assumed" in codes(with_labels(("Alive", "Relapse", label)))


def test_adam_files():
    data = TRIAL.assign(
        CNSR=1 * (TRIAL["code"] == 0), RELCNSR=TRIAL["code"].map({0: 1, 1: 0, 2: 2})
    )
    with pytest.raises(pymim.InputError, match="0 marks an event"):
        analyse("Surv(months, factor(RELCNSR)) ~ trt", data, event=1)
    for status, event in {
        "relevel(factor(ifelse(CNSR == 0, status, 'Censored')), 'Censored')": "relapse",
        "factor(ifelse(CNSR == 1, 0, code))": 1,
        "relevel(factor(RELCNSR), '1')": 0,
    }.items():
        result = analyse(f"Surv(months, {status}) ~ trt + age + ecog", data, event=event)
        assert result.estimate == pytest.approx(analyse().estimate)
        assert "censoring-assumed" not in codes(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": None}, "Which cause"),
        ({"event": "censored"}, "taken as censoring"),
        ({"scale": "log-hr"}, "does not suit"),
        ({"missing_outcomes": "mar", "dropout": "id < 20"}, "missing_outcomes|dropout"),
        ({"alternative": "Surv(months, factor(status)) ~ trt + age"}, "alternative"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pymim.InputError, match=message):
        analyse(**options)


def test_it_is_saved_and_rerun(tmp_path):
    result = analyse(method="mim", M=100, scale="rd,time-lost")
    result.save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"
    assert set(pd.read_csv(tmp_path / "curves.csv")["cause"]) == {"relapse", "death"}
    # The first line is the reference arm's observed incidence of the cause of interest.
    steps = result.plot("aalen-johansen").axes[0].lines[0].get_xydata()
    at_horizon = steps[steps[:, 0] <= 18, 1].max()
    assert at_horizon == pytest.approx(analyse(method="maic", target=TRIAL).means[0].estimate)
    assert pd.read_csv(tmp_path / "effects.csv")["outcome"].str.endswith("= relapse").all()


@pytest.mark.r
def test_the_melanoma_data(tmp_path):
    run_r("write.csv(MASS::Melanoma, 'melanoma.csv')", tmp_path)
    result = pymim.mim(
        "Surv(time, relevel(factor(status), '2')) ~ ulcer + age + sex + log(thickness)",
        tmp_path / "melanoma.csv", "ulcer", event=1, horizon=1826, family="weibull",
        scale="rd,time-lost", method="delta",
    )  # fmt: skip
    assert [x.estimate for x in result.effects] == pytest.approx([0.15656, 148.49], rel=1e-4)
    assert [x.std_error for x in result.effects] == pytest.approx([0.05053, 48.07], rel=1e-3)
    assert result.unadjusted[0].estimate == pytest.approx(0.389728 - 0.090787, abs=1e-6)


@pytest.mark.r
def test_rstanarm_agrees_on_a_factor_at_an_early_horizon():
    order = pd.CategoricalDtype(["censored", "relapse", "death"])
    data, options = TRIAL[:200].astype({"status": order}), {"event": "death", "horizon": 6}
    formula = "Surv(months, status) ~ trt + age"
    assert pymim.compare(formula, data, "trt", M=200, seed=1, **options).failures == []
