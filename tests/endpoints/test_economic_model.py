"""Lifetime curves, draws of an indirect effect, several scales, and the generalized gamma."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymim
from pymim.endpoints.survival.gengamma import GeneralizedGamma
from pymim.evidence.studies.networks import lifetime_case
from pymim.models.sampling import laplace_gibbs
from pymim.specification import grid_of_times
from tests.conftest import codes

CASE = lifetime_case(np.random.default_rng(1))


def analyse(**options):
    options = CASE.options | {"seed": 1, "M": 400, "method": "bayes"} | options
    return pymim.mim(CASE.formula, CASE.index, "arm", **options)


def curves_of(result, arm):
    return result.curve_draws.query("arm == @arm").filter(regex=r"^t\d").to_numpy()


@pytest.mark.parametrize(
    ("text", "times"), [("0:1:0.1", np.arange(11) / 10), ("6:20:6", [6, 12, 18]), ("0,5", [0, 5])]
)
def test_grids(text, times):
    assert grid_of_times(text) == pytest.approx(times)


@pytest.mark.parametrize(
    "text", ["0:9", "9:0:1", "0:9:0", "-1:9:1", "0,9,1", "0:1e9:1", "0:inf:1", "a"]
)
def test_bad_grids(text):
    with pytest.raises(pymim.InputError, match="rising times"):
        grid_of_times(text)


@pytest.mark.parametrize("family", ["piecewise", "gompertz", "lognormal"])
def test_a_long_grid_agrees_with_the_curves_at_the_horizon(family):
    result = analyse(family=family, times="0,24,6000")
    reported = result.curves.query("time == 24").set_index("arm")["estimate"]
    for arm in "PA":
        assert curves_of(result, arm)[:, 1].mean() == pytest.approx(reported[arm], abs=1e-6)


def test_the_comparator_by_its_hazard_ratio():
    result = analyse(scale="log-hr", M=4000)
    published = result.record.comparator
    ratios = np.log(np.log(curves_of(result, "C")[:, 4]) / np.log(curves_of(result, "P")[:, 4]))
    assert ratios.mean() == pytest.approx(published.estimate, abs=0.01)
    assert ratios.std() == pytest.approx(published.std_error, rel=0.05)
    last = result.curve_draws.iloc[-1]
    assert (last["source"], last["data_end"], last["draw"]) == ("relative-effect", 24, 4000)
    assert "curves-unanchored" not in codes(result)


def test_the_comparator_by_its_own_model():
    result = analyse(comparator_extrapolation="own-model", family="exponential", M=2000)
    theirs = CASE.options["comparator_data"].query("arm == 'C'")
    rates = -np.log(curves_of(result, "C")[:, 1]) / 3
    events, exposure = theirs["event"].sum(), theirs["time"].sum()
    assert rates.mean() == pytest.approx(events / exposure, rel=0.01)
    assert rates.std() == pytest.approx(events**0.5 / exposure, rel=0.07)
    assert "curves-unanchored" in codes(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "delta"}, "mim or bayes"),
        ({"times": None, "comparator_extrapolation": "own-model"}, "needs `times`"),
        ({"comparator_data": None, "comparator_estimate": 1, "comparator_std_error": 1},
         "needs a published hazard ratio"),
        ({"unanchored": True, "comparator": "C", "comparator_extrapolation": "relative-effect"},
         "needs an arm in common"),
        ({"family": "gengamma", "sampler": "pymc"}, "cannot fit the gengamma"),
    ],
)  # fmt: skip
def test_refusals(options, message):
    with pytest.raises(pymim.InputError, match=message):
        analyse(**options)


@pytest.mark.parametrize("options", [{}, {"unanchored": True, "comparator": "C"}])
def test_several_scales_are_each_as_if_alone(options):
    options |= {"method": "delta", "times": None, "M": None}
    together = analyse(scale="log-hr,rmst", **options)
    for at, scale in enumerate(("log-hr", "rmst")):
        alone = analyse(scale=scale, **options)
        for table in ("indirect", "naive"):
            found, expected = getattr(together, table).effects[at], getattr(alone, table).effect
            assert found.estimate == pytest.approx(expected.estimate)
            assert found.std_error == pytest.approx(expected.std_error)
    assert together.indirect_draws.iloc[:, 1:].corr().iloc[0, 1] < -0.9
    assert len(together.plot("indirect-hazard-ratio").axes[0].collections[0].get_segments()) == 5


@pytest.mark.parametrize("method", ["mim", "maic"])
def test_draws_of_the_indirect_effect_have_its_spread(method):
    result = analyse(method=method, times=None, M=4000)
    draws, effect = result.indirect_draws["A vs C, rmst"], result.indirect.effect
    assert draws.mean() == pytest.approx(effect.estimate, abs=effect.std_error / 10)
    assert draws.std() == pytest.approx(effect.std_error, rel=0.05)


def test_the_built_population_is_exported(tmp_path, fit):
    table = pd.DataFrame({"variable": ["x1", "x2"], "mean": [1.2, 0.6], "sd": [0.4, 0.15]})
    fit(target=None, target_summary=table, method="delta").export("population", tmp_path / "p.csv")
    assert pd.read_csv(tmp_path / "p.csv").mean().tolist() == pytest.approx([1.2, 0.6], abs=0.001)


def in_scipy(eta, sigma, q):
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(eta) * (q * q) ** (sigma / q))


@pytest.mark.parametrize("q", [-1.5, -0.3, -0.0099, 0, 0.0099, 0.05, 1, 2.5])
def test_the_generalized_gamma_against_scipy(q):
    family, aux, times = GeneralizedGamma(), np.array([[np.log(0.7), q]]), np.array([2.0, 7, 15])
    eta = np.full((1, 3), 2.0)
    if abs(q) > 0.01:
        known = in_scipy(2, 0.7, q)
        expected = known.logsf(times), known.logpdf(times)
    elif q:  # where SciPy's scale underflows
        gamma, u = stats.gamma(q**-2), np.exp(q * (np.log(times) - 2) / 0.7) / q**2
        slopes = np.log(abs(q) * u / 0.7 / times)
        expected = gamma.logsf(u) if q > 0 else gamma.logcdf(u), gamma.logpdf(u) + slopes
    else:
        known = stats.lognorm(0.7, scale=np.exp(2))
        expected = known.logsf(times), known.logpdf(times)
    for event, values in enumerate(expected):
        y = np.column_stack([times, np.full(3, event)])
        assert family.log_likelihood(y, eta, aux)[0] == pytest.approx(values, abs=1e-6)
    assert family.time_at(-expected[0][None], eta, aux)[0] == pytest.approx(times, rel=1e-5)


def test_the_generalized_gammas_fit_against_a_plain_search():
    rows = CASE.index.assign(treated=1 * (CASE.index["arm"] == "A"))

    def deviance(x):
        known = in_scipy(x[0] + x[1] * rows["treated"], np.exp(x[2]), x[3])
        return -np.where(rows["event"], known.logpdf(rows["time"]), known.logsf(rows["time"])).sum()

    best = optimize.minimize(deviance, [3, 0, 0, 0.7], method="BFGS").x
    control, treated = (
        in_scipy(best[0] + x, np.exp(best[2]), best[3]).sf(24) for x in (0, best[1])
    )
    options = {"family": "gengamma", "method": "delta", "scale": "survival", "horizon": 24}
    found = pymim.mim("Surv(time, event) ~ treated", rows, "treated", **options)
    assert found.estimate == pytest.approx(treated - control, abs=1e-5)


def test_mean_survival_does_not_depend_on_the_steps_of_the_grid():
    coarse, fine = (analyse(times=x).to_dict()["extrapolation"] for x in ("60,360", "0:360:0.5"))
    assert [x["estimate"] for x in coarse] == pytest.approx([x["estimate"] for x in fine], rel=1e-3)


def test_curves_rerun_alike_after_the_draws_were_raised(tmp_path):
    result = analyse(M=200, target_mcse=0.03)
    assert result.curve_draws["draw"].max() == result.settings["syntheses"] > 200
    result.save(tmp_path)
    assert pymim.rerun(tmp_path / "record.json").status == "identical"


def comparator_with(events):
    """The comparator's follow-up ends just after this many events."""
    theirs = CASE.options["comparator_data"].query("arm == 'C'")
    end = theirs.query("event == 1")["time"].nsmallest(events).max() * 1.01
    theirs = theirs.assign(event=theirs["event"] * (theirs["time"] < end))
    theirs = theirs.assign(time=theirs["time"].clip(upper=end))
    return {"comparator_data": theirs, "unanchored": True, "horizon": end, "scale": "survival"}


def test_the_sampler_follows_a_skewed_posterior():
    """With three events, an exponential rate has a gamma posterior."""
    options = comparator_with(3)
    result = analyse(family="exponential", M=8000, **options)
    rates = -np.log(curves_of(result, "C")[:, 1]) / 3
    exact = stats.gamma(3, scale=1 / options["comparator_data"]["time"].sum())
    assert stats.kstest(rates, exact.cdf).statistic < 0.02
    assert "convergence" not in codes(result)


def test_poor_mixing_of_the_comparators_model_is_warned_of(monkeypatch):
    monkeypatch.setattr(laplace_gibbs._Chains, "_accepts", lambda *_: np.arange(8) < 4)
    result = analyse(comparator_extrapolation="own-model")
    assert any("mixed poorly in the own model of 'C'" in x.message for x in result.warnings)
