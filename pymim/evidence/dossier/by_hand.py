"""What R cannot check, since it is given Python's reading: rows, published tables and the
figures around an effect. Each is worked out again here, with pandas, SciPy and statsmodels."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pymim.api.analysis import analyse_quietly
from pymim.api.prepare import read_problem
from pymim.api.result import Result
from pymim.api.scenarios import example_data
from pymim.bridge.checks import Check, exact
from pymim.estimators.bayesian import MimEstimation
from pymim.evidence.dossier.validation import SEED, Context, Validation, within, within_errors
from pymim.evidence.studies.cases import analyse_case, glm_case, rates_case
from pymim.reading.expressions.values import raw
from pymim.support.randomness import Stream, generator


def _plug_in_means(
    index: pd.DataFrame, target: pd.DataFrame, weights: Any = None, counts: bool = False
) -> list[float]:
    """Of y ~ trt * x + site, under control and treatment; for counts, per unit exposure."""
    import statsmodels.api as sm

    def design(rows: pd.DataFrame) -> np.ndarray:
        sites = [rows["site"] == site for site in "bc"]
        trt, x = rows["trt"], rows["x"]
        columns: list[Any] = [np.ones(len(rows)), trt, x, trt * x, *sites]
        return np.column_stack(columns).astype(float)

    fitted = index.dropna(subset=["y", "x"])
    family = sm.families.Poisson() if counts else sm.families.Binomial()
    years = fitted["years"].to_numpy() if counts else None
    fit = sm.GLM(fitted["y"].to_numpy(), design(fitted), family, exposure=years).fit(tol=1e-12)
    return [
        float(np.average(fit.predict(design(target.assign(trt=trt))), weights=weights))
        for trt in (0, 1)
    ]


def _rows(context: Context) -> Iterator[Check]:
    """Subsets, missing values, weights and subgroups."""
    case = rates_case(generator(SEED, Stream.DATA), size=400, target_size=300)
    counts, target = case.index, case.options["target"]
    counts["site"], target["site"] = np.resize(list("abc"), 400), np.resize(list("bcc"), 300)
    counts["age"], target["age"] = 60 + counts.index % 9, 60 + target.index % 7
    target["w"] = target.index % 5
    index = counts.assign(y=(counts["y"] > 0).astype(float))
    gapped = index.assign(
        y=index["y"].mask(index["x"] > 1),
        x=index["x"].mask(index.index % 17 == 0),
        age=index["age"].mask(index.index % 13 == 0),
    )

    def ours(rows: pd.DataFrame, offset: str = "", **options: Any) -> Result:
        formula = f"y ~ trt * x + site{offset}"
        return analyse_quietly(
            formula, rows, "trt", method="bootstrap", resamples=4, seed=SEED, **options
        )

    older, by_age = target[target["age"] >= 63], ours(index, target=target, by="age")
    in_subgroups = [
        _plug_in_means(index, target[target["age"] == int(str(mean.subgroup))])[int(mean.arm)]
        for mean in by_age.means
    ]
    cases = {
        "subsets of the trial and the target": (
            ours(gapped, subset="age >= 62", target=target, target_subset="age >= 63"),
            _plug_in_means(gapped[gapped["age"] >= 62], older),
        ),
        "missing codes, in a trial that is its own target": (
            ours(gapped.fillna(-99), na_values=-99),
            _plug_in_means(gapped, gapped.dropna(subset="x")),
        ),
        "weights": (
            ours(index, target=target, target_weights="w"),
            _plug_in_means(index, target, target["w"]),
        ),
        "the other reference arm": (
            ours(index, target=target, reference=1),
            _plug_in_means(index, target)[::-1],
        ),
        "rates per unit exposure": (
            ours(counts, " + offset(log(years))", target=target, family="poisson"),
            _plug_in_means(counts, target, counts=True),
        ),
        "subgroups": (by_age, in_subgroups),
    }
    for name, (result, expected) in cases.items():
        yield exact(name, [mean.plug_in for mean in result.means], expected, "iterative")


def _published(context: Context) -> Iterator[Check]:
    """Published baseline tables and results."""
    index, _ = example_data(SEED)
    summary = pd.DataFrame(
        [("x1", "B", 1.0, 0.4, 100), ("x1", "0", 1.4, 0.3, 300), ("x2", None, 0.6, 0.3, 400)],
        columns=["variable", "arm", "mean", "sd", "n"],
    )
    arms = pd.DataFrame({"arm": ["B", "0"], "n": [100, 300], "events": [40, 180]})
    problem = read_problem(
        "y ~ trt * (x1 + x2)", index, "trt",
        target_summary=summary, comparator_arms=arms, marginals={"x2": "lognormal"},
    )  # fmt: skip
    x1, x2 = (raw(problem.target.columns[name]) for name in ("x1", "x2"))
    squares = 99 * 0.4**2 + 299 * 0.3**2 + 100 * 0.3**2 + 300 * 0.1**2
    simulated = {
        "mean of x1, over both arms": (x1.mean(), 1.3),
        "sd of x1, over both arms": (x1.std(), math.sqrt(squares / 399)),
        "mean of the lognormal x2": (x2.mean(), 0.6),
        "median of the lognormal x2": (np.median(x2), 0.6 / math.sqrt(1.25)),
    }
    assert problem.comparison
    comparator = problem.comparison.comparator
    for name, pair in simulated.items():
        yield within(name, *pair, 1e-3, "The grid of quantiles.")
    ours, trials = np.corrcoef(x1, np.log(x2))[0, 1], index["x1"].corr(index["x2"])
    reason = "The trial's is of normal scores."
    yield within("correlation, against the trial's", ours, trials, 0.01, reason)
    yield exact(
        "published log odds ratio, and its variance",
        [comparator.estimate, (comparator.std_error or 0) ** 2],
        [math.log((40 / 60) / (180 / 120)), 1 / 40 + 1 / 60 + 1 / 180 + 1 / 120],
    )


def _reported(context: Context) -> Iterator[Check]:
    """Intervals, ratios, means and tests, as reported."""
    case = glm_case(generator(SEED, Stream.DATA), size=450, arms=3, target_size=300)
    options = {"seed": SEED, "conf_level": 0.8, "M": 200}
    mim = analyse_case(case, pooling="satterthwaite", **options)
    assert isinstance(mim.estimation, MimEstimation)
    assert mim.joint_test
    deltas, v_bar = mim.estimation.analyses.estimates, mim.estimation.analyses.within
    between = (1 + 1 / 200) * np.cov(deltas.T)
    estimates, covariance = deltas.mean(axis=0), between - v_bar
    df = 199 * (1 - np.diag(v_bar) / np.diag(between)) ** 2
    bounds = np.array(stats.t.interval(0.8, df, estimates, np.sqrt(np.diag(covariance))))
    statistic = estimates @ np.linalg.solve(covariance, estimates) / 2
    cells = pd.crosstab(case.index["trt"], case.index["y"]).to_numpy()[:2]
    raw_effect, risks = mim.unadjusted[0], mim.estimation.arms.values[:, 0, :, 0]
    table = mim.tidy()
    yield exact("80% intervals", table[["conf_low", "conf_high"]].T, bounds)
    yield exact(
        "odds ratios", table[["ratio", "ratio_low", "ratio_high"]].T, np.exp([estimates, *bounds])
    )
    statistics = abs(estimates) / np.sqrt(np.diag(covariance))
    yield exact("p-values", table["p_value"], 2 * stats.t.sf(statistics, df))
    yield exact("joint test", mim.joint_test.p_value, stats.f.sf(statistic, 2, df.min()))
    log_odds = special.logit([mean.estimate for mean in mim.means[:2]])
    yield exact("contrast of the arms' means", np.diff(log_odds), estimates[:1])
    yield exact(
        "intervals of the arms' means",
        [[mean.conf_low, mean.conf_high] for mean in mim.means],
        np.quantile(risks, [0.1, 0.9], axis=0).T,
    )
    yield exact(
        "unadjusted estimate and variance",
        [raw_effect.estimate, raw_effect.std_error**2],
        [np.log(cells).ravel() @ [1, -1, -1, 1], (1 / cells).sum()],
    )
    rules: list[tuple[str, Any, dict[str, int]]] = [
        ("bayes", "linear", {"M": 200}),
        ("bootstrap", "weibull", {"resamples": 200}),
    ]
    for method, rule, count in rules:
        result = analyse_case(case, method=method, seed=SEED, conf_level=0.8, **count)
        yield exact(
            f"80% intervals of {method}",
            result.tidy()[["conf_low", "conf_high"]].T,
            np.quantile(result.effect_draws, [0.1, 0.9], axis=0, method=rule),
        )


def _beside(context: Context) -> Iterator[Check]:
    """Overall and population effects, and the checks' figures.

    In a linear model, the figures beside the effects are those of least squares.
    """
    import statsmodels.formula.api as smf

    case = glm_case(generator(SEED, Stream.DATA), "gaussian", "identity", "md", size=200)
    index, formula = case.index, "y ~ trt * z + x"
    fit, richer = (smf.ols(text, index).fit() for text in (formula, "y ~ trt * (z + x + I(x**2))"))
    contrasts = fit.predict(index.assign(trt=1)) - fit.predict(index.assign(trt=0))
    moved = (
        richer.predict(index.assign(trt=1)) - richer.predict(index.assign(trt=0)) - contrasts
    ).mean()
    slopes = np.array([0, 1, 0, index["z"].mean(), 0])
    model, sandwich = (slopes @ np.asarray(v) @ slopes for v in (fit.cov_params(), fit.cov_HC2))
    whole, by_z = (
        analyse_quietly(formula, index, "trt", method="delta", by=by) for by in (None, "z")
    )
    bayes = analyse_quietly(formula, index, "trt", method="bayes", seed=SEED)
    assert by_z.overall
    assert by_z.interaction_test
    figures = {check.name: check.figure for check in whole.checks}
    added = [
        result.population.variance - result.variance
        for result in (whole, bayes)
        if result.population
    ]
    found = {
        "overall effect and variance": (
            [by_z.overall.estimate, by_z.overall.variance],
            [contrasts.mean(), model],
        ),
        "test of interaction": (by_z.interaction_test.p_value, fit.pvalues["trt:z"]),
        "variance added for the population": (added, [contrasts.var(ddof=0) / 200] * 2),
        "sandwich SE over the model's": (figures["variance"], math.sqrt(sandwich / model)),
        "move under the richer model": (figures["mean model"], abs(moved) / math.sqrt(sandwich)),
    }
    for name, pair in found.items():
        yield exact(name, *pair, "iterative")


def _resampling(context: Context) -> Iterator[Check]:
    """The bootstrap draws every row alike.

    One row of each arm has an outcome of 1, so the arm's mean shows whether it was drawn.
    """
    index = pd.DataFrame({"trt": np.arange(16) // 8, "y": np.tile(np.arange(8) == 0, 2) * 1.0})
    for name, rows in {"first": index, "last": index[::-1]}.items():
        result = analyse_quietly(
            "y ~ trt", rows, "trt", family="gaussian", method="bootstrap", resamples=4000, seed=SEED
        )
        shares = (result.estimation.arms.values[:, 0, :, 0] > 1e-9).mean(axis=0)
        chance = 1 - (15 / 16) ** 16
        for arm, share in enumerate(shares):
            label = f"share of resamples with the {name} row of arm {arm}"
            yield within_errors(label, share, chance, math.sqrt(chance * (1 - chance) / 4000), 4)


def _reweighting(context: Context) -> Iterator[Check]:
    """The Bayesian bootstrap of the target.

    A weighted mean of n values under Dirichlet weights has 1 / (n + 1) of their variance.
    """
    case = glm_case(generator(SEED, Stream.DATA), "gaussian", "identity", "md", target_size=50)
    fixed, uncertain = (
        analyse_case(case, method="bayes", M=4000, seed=SEED, target_uncertainty=flag)
        for flag in (False, True)
    )
    moved = (uncertain.effect_draws - fixed.effect_draws)[:, 0] / fixed.draws["trt:x"]
    ratio = np.mean(moved**2) / (case.options["target"]["x"].var(ddof=0) / 51)
    name = "variance of the target's mean, over its known value"
    yield within_errors(name, ratio, 1, math.sqrt(2 / 4000), 4)


VALIDATIONS = [
    Validation("arithmetic.reweighting", _reweighting),
    Validation("arithmetic.resampling", _resampling),
    Validation("analysis.rows", _rows),
    Validation("analysis.published", _published),
    Validation("analysis.reported", _reported),
    Validation("analysis.beside", _beside),
]
