"""Plots show the result's own numbers."""

import math

import numpy as np
import pytest


@pytest.fixture
def result(fit):
    return fit(M=100)


def test_the_forest_plot_has_each_interval_and_estimate(result):
    drawn = [list(line.get_xdata()) for line in result.plot("forest").axes[0].lines]
    for effect in (result.effect, *result.unadjusted):
        assert [math.exp(effect.conf_low), math.exp(effect.conf_high)] in drawn
        assert [math.exp(effect.estimate)] in drawn


def test_the_overlap_plot_has_the_standardized_differences(result, index, target):
    bars = [bar.get_width() for bar in result.plot("overlap").axes[0].patches]
    columns = ["x1", "x2"]
    expected = (target[columns].mean() - index[columns].mean()) / index[columns].std()
    assert bars == pytest.approx(sorted(expected, reverse=True))


def test_the_posterior_plot_spans_the_draws_and_marks_the_interval(result):
    axis = result.plot("posterior").axes[0]
    marks = [line.get_xdata()[0] for line in axis.lines]
    assert marks == [result.estimate, result.conf_low, result.conf_high]
    assert axis.patches[0].get_x() == pytest.approx(result.effect_draws.min())


def test_the_trace_plot_has_each_parameters_chains(result):
    axes = result.plot("trace").axes
    assert [axis.get_title() for axis in axes] == list(result.draws)
    assert np.array_equal(axes[2].lines[1].get_ydata(), result.posterior.chains[1, :, 2])


@pytest.mark.parametrize("arm", [0, 1])
def test_the_predictive_plot_has_each_arms_observed_outcomes(fit, index, arm):
    own = index[index["trt"] == arm]
    *replicated, observed = fit(M=100).plot("ppc").axes[arm].lines
    assert np.mean(observed.get_ydata()) == pytest.approx(own["y"].mean())
    means = [np.mean(line.get_ydata()) for line in replicated]
    assert np.mean(means) == pytest.approx(own["y"].mean(), abs=4 * np.std(means) / 10)
    *_, observed = fit("x2 ~ trt + x1", M=100).plot("ppc").axes[arm].lines
    assert observed.get_xdata() == pytest.approx(own["x2"].quantile(observed.get_ydata()))


def test_the_residual_plot_shows_a_curve_in_the_arm_that_has_it(fit, index):
    curved = index.assign(y=index["x2"] + index["trt"] * (index["x1"] - 1) ** 2)
    axis = fit("y ~ trt * x1", curved, method="delta").plot("residuals").axes[0]
    control, treated = (bars.lines[0].get_ydata() for bars in axis.containers)
    assert np.ptp(control) < 0.2 < 0.6 < np.ptp(treated)


@pytest.mark.parametrize("method", ["delta", "bayes"])
def test_the_hazard_ratio_has_a_band_as_wide_as_the_interval(survival, method):
    result = survival(method=method, family="weibull")
    (band,) = result.plot("hazard-ratio").axes[0].collections
    heights = np.log(band.get_paths()[0].vertices[:, 1])
    assert np.ptp(heights) > 0.8 * (result.conf_high - result.conf_low)
