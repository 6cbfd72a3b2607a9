"""Surv() has R's meaning, and what is not supported is refused by name."""

import pytest
from conftest import codes

import pymim


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(time, 1 - CNSR)",
        "Surv(time, CNSR == 0)",
        "Surv(time, status)",
        "Surv(event = event, time = time)",
        "Surv(time, word == 'dead', type = 'right')",
        "Surv(time, flag)",
    ],
)
def test_ways_to_write_the_event(survival, timed, outcome):
    event = timed[0]["event"]
    data = timed[0].assign(
        CNSR=1 - event, status=event + 1, word=event.map({0: "alive", 1: "dead"}), flag=event == 1
    )
    result = survival(f"{outcome} ~ trt + x + z", data)
    assert result.estimate == survival().estimate
    assert "censoring-flag" not in codes(result)


def test_with_no_event_nobody_is_censored(survival, timed):
    everyone = survival(data=timed[0].assign(event=1))
    assert survival("Surv(time) ~ trt + x + z").estimate == everyone.estimate


def test_a_censoring_flag_is_noticed_by_its_name_or_its_pattern(survival, timed):
    data = timed[0].assign(CNSR=timed[0]["event"], cens=1 - timed[0]["event"])
    assert "censoring-flag" in codes(survival("Surv(time, CNSR) ~ trt", data))
    assert "censoring-flag" in codes(survival("Surv(time, cens) ~ trt", data))
    assert "censoring-flag" in codes(survival("Surv(time, CNSR == 1) ~ trt", data))
    assert "censoring-flag" not in codes(survival("Surv(time, cens == 1) ~ trt", data))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(x, time, event) ~ trt", {}, "Delayed entry"),
        ("Surv(x, time, type = 'interval2') ~ trt", {}, "Interval censoring"),
        ("Surv(time, event + z) ~ trt", {}, "competing risks"),
        ("Surv(time, 1 - event - z) ~ trt", {}, "CNSR == 0"),
        ("Surv(event, time) ~ trt", {}, "time first"),
        ("Surv(time, event) ~ trt + strata(z)", {}, "baseline of its own"),
        ("Surv(time, event) ~ trt + offset(x)", {}, "offset"),
        ("Surv(time, event) ~ trt + log(time)", {}, "both sides"),
        ("cbind(Surv(time, event), x) ~ trt", {}, "cbind"),
        ("Surv(time, event) ~ trt", {"family": "poisson"}, "not for Surv"),
        ("time ~ trt", {"family": "weibull"}, "time to an event"),
        ("time ~ trt", {"horizon": 2}, "for a Surv"),
        ("Surv(time, event) ~ trt", {"scale": "log-or"}, "does not suit"),
        ("Surv(time, event) ~ trt", {"event": 1}, "in the formula"),
        ("Surv(time, event) ~ trt", {"missing": "impute"}, "not support"),
        ("Surv(time, event) ~ trt", {"variance": "ye"}, "not support"),
        ("Surv(time, event) ~ trt", {"family": "weibull", "knots": 1}, "no knots"),
        ("Surv(time, event) ~ trt", {"knots": [2, 1]}, "rising"),
        ("Surv(time, event) ~ trt", {"knots": [1, 300]}, "No event falls"),
        ("Surv(time, event) ~ trt", {"horizon": 1e-9}, "before the first event"),
        ("Surv(time, event) ~ trt", {"scale": "rmst,log-hr", "by": "z"}, "several scales"),
    ],
)
def test_refusals(survival, formula, options, message):
    with pytest.raises(pymim.InputError, match=message):
        survival(formula, **options)


def test_the_horizon(survival, timed):
    longest = timed[0].groupby("trt")["time"].max().min()
    result = survival()
    assert result.effect.time == result.settings["horizon"] == longest
    assert f"horizon of {longest:g}" in result.estimand
    assert "beyond-follow-up" not in codes(result)
    assert "beyond-follow-up" in codes(survival(horizon=1.01 * longest))


def test_a_missing_time_or_event_leaves_the_fit(survival, timed):
    data = timed[0].assign(
        time=lambda d: d["time"].mask(d.index < 5), event=lambda d: d["event"].mask(d.index > 494)
    )
    assert survival(data=data).estimate == survival(data=timed[0][5:495]).estimate


def test_a_subgroup_with_short_follow_up(survival, timed):
    cut = (timed[0]["z"] == 1) & (timed[0]["time"] > 0.7)
    data = timed[0].assign(
        time=lambda d: d["time"].mask(cut, 0.7), event=lambda d: d["event"].mask(cut, 0)
    )
    assert "beyond-follow-up" in codes(survival(data=data, by="z"))
    assert "beyond-follow-up" not in codes(survival(by="z"))
