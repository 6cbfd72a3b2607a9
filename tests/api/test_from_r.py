"""Calling pymim from real R, through reticulate."""

import json

import numpy as np
import pytest
from conftest import run_r

import pymim

DATA = """
set.seed(1)
n <- 400
trial <- data.frame(arm = factor(sample(c("Usual", "Drug"), n, TRUE), c("Usual", "Drug")),
                    age = as.integer(rnorm(n, 65, 9)),
                    region = sample(c("EU", "NA", "Asia"), n, TRUE),
                    grade = ordered(sample(c("low", "high"), n, TRUE), c("low", "high")),
                    start = as.Date("2021-01-01") + sample(700, n, TRUE))
trial$response <- runif(n) < plogis(0.6 * (trial$arm == "Drug") - 0.03 * (trial$age - 65))
for (name in names(trial)[-1]) trial[sample(n, 25), name] <- NA
pymim <- reticulate::import("pymim")
"""


def from_r(code, folder):
    return json.loads(run_r(f"{DATA}\ncat(jsonlite::toJSON({{{code}}}, digits = NA))", folder))


@pytest.mark.r
def test_missing_values_factors_and_dates_arrive_as_they_are(tmp_path):
    code = """
        source(pymim$r_interface())
        formula <- response ~ arm + age + region + grade
        warned <- character()
        result <- withCallingHandlers(
          pymim_fit(formula, trial, "arm", subset = "start > '2021-03-01'",
                    scale = "rd", method = "delta", seed = 1),
          warning = function(w) warned <<- c(warned, conditionMessage(w)))
        rows <- na.omit(subset(trial, start > "2021-03-01", -response))
        fit <- glm(formula, binomial, trial[rownames(rows), ])
        risk <- function(own) mean(predict(fit, transform(rows, arm = own), "response"))
        list(ours = result$effects$estimate, theirs = risk("Drug") - risk("Usual"), warned = warned,
             classes = sapply(result[c("effects", "means", "indirect")], class),
             printed = capture.output(result)[1])
        """
    found = from_r(code, tmp_path)
    assert found["ours"] == pytest.approx(found["theirs"], rel=1e-6)
    assert found["classes"] == ["data.frame"] * 3
    assert any("[rows-dropped]" in text for text in found["warned"])
    assert "delta method" in found["printed"][0]


@pytest.mark.r
def test_rs_own_ways_of_giving_arguments(tmp_path):
    code = """
        source(pymim$r_interface())
        run <- function(...) pymim_fit(response ~ arm, data = trial, treatment = "arm", ...)
        refusal <- function(...) tryCatch(run(...), error = conditionMessage)
        list(link = run(family = binomial("probit"), method = "delta")$settings$link,
             values = refusal(subset = trial$arm == "Drug"), missing = refusal(null = NA))
        """
    found = from_r(code, tmp_path)
    assert found["link"] == ["probit"]
    assert "as text" in found["values"][0]
    assert "holds NA" in found["missing"][0]


@pytest.mark.r
def test_a_data_frame_that_reticulate_converts_is_refused_or_warned_of(tmp_path):
    code = """
        rows <- trial[c("arm", "age", "response")]
        rows$y <- as.numeric(rows$response)
        run <- function(formula, ...) pymim$mim(formula, rows, "arm", seed = 1, M = 100, ...)
        codes <- function(...) sapply(run(...)$warnings, function(warning) warning$code)
        list(refused = tryCatch(run("y ~ arm + age"), error = conditionMessage),
             advised = codes("y ~ arm + age", na_values = "-2147483648"),
             logical = codes("response ~ arm"), numeric = codes("y ~ arm"))
        """
    found = from_r(code, tmp_path)
    assert "R's missing integer" in found["refused"][0]
    assert "rows-dropped" in found["advised"]
    assert "converted-from-r" in found["logical"]
    assert "converted-from-r" not in found["numeric"]


def test_a_logical_column_is_not_warned_of_outside_r(fit, index):
    assert fit(data=index.assign(y=index["y"] == 1), method="delta").warnings == ()


def test_whole_numbers_may_be_floats(fit):
    assert fit(seed=7.0, M=np.float64(100)).estimate == fit(seed=7, M=100).estimate
    assert pymim.example_data(2.0)[0].equals(pymim.example_data(2)[0])
    assert type(pymim.Scenario(n=500.0).n) is int
    for wrong in (1.5, float("nan"), 2.0**60):
        with pytest.raises(pymim.InputError, match="whole number"):
            fit(seed=wrong)
