"""The samplers: calibration of the fast ones, their agreement with NUTS, and the PyMC-only
models."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from pymim.api.prepare import read_first_stage
from pymim.bridge.checks import Check, within_error
from pymim.bridge.stage_checks import result_pairs
from pymim.endpoints.mean.families import MEAN_FAMILIES
from pymim.errors import InputError
from pymim.estimands.effects import critical_value
from pymim.estimators.bayesian import BayesianEstimation
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
    Evidence,
    Validation,
    holds,
    within,
    within_errors,
)
from pymim.evidence.studies import cases
from pymim.models.sampling.posterior import sample_posterior
from pymim.options import Inputs
from pymim.report.blocks import Paragraph, TextTable
from pymim.specification import specify
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator
from pymim.support.workers import run_tasks

_MODELS = (
    ("binomial", "logit"),
    ("binomial", "cloglog"),
    ("gaussian", "identity"),
    ("poisson", "log"),
    ("negative-binomial", "log"),
    ("gamma", "log"),
)
_ROWS, _PRIOR_SD, _AUX_MEAN = 40, 0.7, 3.0
_CALIBRATION_ALARMS = 0.002


def _rank_of_truth(sampler: str, family: str, link: str, rng: cases.Rng) -> Array:
    """Parameters from the prior, data from them, and the share of posterior draws below each."""
    index = cases.patients(rng, _ROWS).assign(trt=np.arange(_ROWS) % 2)
    design = index[["trt", "x"]].to_numpy()
    centred = rng.normal(0, _PRIOR_SD)
    slopes = rng.normal(0, _PRIOR_SD, 2)
    aux = rng.exponential(_AUX_MEAN)
    intercept = centred - design.mean(axis=0) @ slopes
    index["y"] = cases.draw_outcomes(rng, family, link, intercept + design @ slopes, aux)
    has_aux = bool(MEAN_FAMILIES[family].aux_names)
    prior = f"normal(0, {_PRIOR_SD})"
    priors = {"prior": prior, "prior_intercept": prior}
    priors |= {"prior_aux": f"exponential(1 / {_AUX_MEAN})"} if has_aux else {}
    model = {"family": family, "link": link, "sampler": sampler}
    spec = specify("y ~ trt + x", "trt", seed=int(rng.integers(2**31)), **model, **priors)
    draws = sample_posterior(read_first_stage(Inputs(index), spec)).draws
    truth = [intercept, *slopes, aux] if has_aux else [intercept, *slopes]
    return ((draws < truth).sum(axis=0) + 0.5) / (len(draws) + 1)


def _ranks(task: tuple[str, int, range]) -> tuple[int, list[Array]]:
    sampler, number, replicates = task
    found = []
    for replicate in replicates:
        # Refusing data by their values alone, such as all zeros, leaves the ranks uniform.
        with contextlib.suppress(InputError):
            rng = generator(SEED, Stream.DATA, number, replicate)
            found.append(_rank_of_truth(sampler, *_MODELS[number], rng))
    return number, found


def _calibration(sampler: str, quick: int, context: Context) -> Evidence:
    """Simulation-based calibration: if the sampler is right, the ranks of the truth are uniform."""
    count = context.replicates(quick=quick)
    tasks = [(sampler, number, range(count)) for number in reversed(range(len(_MODELS)))]
    by_model = dict(run_tasks(_ranks, tasks, context.jobs))
    ranks: dict[str, Array] = {}
    for number, (family, link) in enumerate(_MODELS):
        found = by_model[number]
        names = ("intercept", "trt", "x", "dispersion")
        ranks |= {
            f"{family}, {link}: {name}": column
            for name, column in zip(names, np.array(found).T, strict=False)
        }
    alarm = _CALIBRATION_ALARMS / (2 * len(ranks))
    comparisons, rows = [], []
    for name, values in ranks.items():
        size, reason = len(values), f"A false alarm has probability {alarm:.1g}."
        distance, most = stats.kstest(values, "uniform").statistic, stats.kstwo.isf(alarm, size)
        variance = np.mean(special.ndtri(values) ** 2)
        highest = stats.chi2.isf(alarm / 2, size) / size
        pair = [
            within(f"{name}, distance from uniform", distance, 0, most, reason),
            within(f"{name}, variance of normal scores", variance, 1, highest - 1, reason),
        ]
        comparisons += pair
        cells = [f"{c.python:.3f} ({c.r:g} ± {c.tolerance:.3f})" for c in pair]
        rows.append([name, str(size), *cells, "pass" if all(c.passed for c in pair) else "fail"])
    words = (
        f"Parameters are drawn from fixed priors, and {_ROWS} outcomes from them. The truth's rank "
        "among the posterior draws must be uniform; all tests together raise a false alarm in "
        f"{_CALIBRATION_ALARMS:.1%} of runs."
    )
    header = ["Parameter", "Data sets", "Kolmogorov distance", "Variance of normal scores"]
    return Evidence(comparisons, blocks=[Paragraph(words), TextTable([*header, "Result"], rows)])


def _hard_case(size: int, intercept: float, slopes: list[float], rng: cases.Rng) -> cases.Case:
    x = rng.standard_normal((size, len(slopes)))
    index = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(len(slopes))]).assign(
        trt=np.arange(size) % 2
    )
    index["y"] = cases.draw_outcomes(
        rng, "binomial", "logit", intercept + x @ slopes - 0.5 * index["trt"].to_numpy()
    )
    return cases.Case(index, [], {"method": "bayes"}, "y ~ .")


_HARD = {
    "rare-events": (
        "about ten events in 600 patients",
        partial(_hard_case, 600, -4.2, [0.7, 0.3, 0]),
    ),
    "separation": ("near separation", partial(_hard_case, 80, 0, [9, 1])),
    "wide": ("40 columns and 400 patients", partial(_hard_case, 400, -0.5, [0.25] * 38)),
}


def _against_nuts(name: str, context: Context) -> Evidence:
    case = _HARD[name][1](generator(SEED, Stream.DATA, list(_HARD).index(name)))
    nuts = cases.analyse_case(case, sampler="pymc", seed=SEED + 1)
    comparisons, data = [], {"pymc": nuts.diagnostics}
    for sampler in ("laplace-mh", "laplace-hmc"):
        fast = cases.analyse_case(case, sampler=sampler, seed=SEED)
        checks = within_error(
            result_pairs(fast.estimation, nuts.estimation), 1000, share=1 / len(_HARD)
        )
        worst = max(
            checks[:-4], key=lambda c: abs(float(c.python or 0) - float(c.r or 0)) / c.tolerance
        )
        words = f"the worst of {len(checks) - 4} posterior means and sds ({worst.name})"
        shown = [replace(worst, name=words), *checks[-4:]]
        comparisons += [replace(check, name=f"{sampler}: {check.name}") for check in shown]
        data[sampler] = fast.diagnostics
    return Evidence(comparisons, data=data)


def _recovers(name: str, estimate: float, std_error: float, truth: float) -> Check:
    return within_errors(name, estimate, truth, std_error, critical_value(0.9995, None))


def _joint(context: Context) -> Iterator[Check]:
    """The joint model recovers known effects and a known correlation."""
    case = cases.joint_case(generator(SEED, Stream.DATA), size=1000)
    result = cases.analyse_case(case, M=400, seed=SEED)
    correlation = result.draws["correlation(score, y)"]
    for e, truth in zip(result.effects, case.truths, strict=True):
        yield _recovers(f"effect on {e.outcome}", e.estimate, e.std_error, truth)
    yield _recovers("residual correlation", correlation.mean(), correlation.std(), 0.6)
    yield holds(
        "degrees of freedom of the joint test", result.joint_test and result.joint_test.df, 2
    )


def _imputation(context: Context) -> Iterator[Check]:
    """Imputation recovers what dropping rows loses."""
    # At this size, dropping rows biases the effect by about seven standard errors.
    case = cases.incomplete_case(generator(SEED, Stream.DATA), "impute", size=3500)
    imputed, dropped = (
        cases.analyse_case(case, missing=missing, method="bayes", M=400, seed=SEED)
        for missing in ("impute", "drop")
    )
    slope, intercept = imputed.draws["x"], imputed.draws["(Intercept)"] + imputed.draws["trt"]
    control = _recovers("effect", dropped.estimate, dropped.std_error, case.truths[0])
    yield _recovers("effect", imputed.estimate, imputed.std_error, case.truths[0])
    yield _recovers("slope of x", slope.mean(), slope.std(), 0.6)
    yield _recovers("treated arm's intercept", intercept.mean(), intercept.std(), 1.1)
    yield holds("effect recovered when rows are dropped", control.passed, False)


def _categories(context: Context) -> Iterator[Check]:
    """Missing categories are drawn, not guessed.

    A category that is missing completely at random must be imputed as often as it is seen.
    """
    case = cases.glm_case(generator(SEED, Stream.DATA), size=200, target_size=400)
    target = case.options["target"]
    lost = target.index % 4 == 0
    target["z"] = (target.index % 5 == 1).astype(float)
    target.loc[lost, "z"] = np.nan
    result = cases.analyse_case(case, missing="impute", method="bayes", M=400, seed=SEED)
    assert isinstance(result.estimation, BayesianEstimation)
    assert result.estimation.model.imputed
    shares = result.estimation.model.imputed.values["z"].mean(axis=1)
    yield _recovers("share imputed as 1", shares.mean(), shares.std(), 0.2)


VALIDATIONS = [
    Validation(
        "sampler.calibration",
        partial(_calibration, "laplace-mh", 150),
        "Simulation-based calibration of laplace-mh",
        uses_all_cores=True,
    ),
    Validation(
        "sampler.hmc-calibration",
        partial(_calibration, "laplace-hmc", 40),
        "Simulation-based calibration of laplace-hmc",
        uses_all_cores=True,
    ),
    *(
        Validation(
            f"sampler.{name}",
            partial(_against_nuts, name),
            f"laplace-mh and laplace-hmc against NUTS: {words}",
        )
        for name, (words, _) in _HARD.items()
    ),
    Validation("sampler.joint", _joint),
    Validation("sampler.imputation", _imputation),
    Validation("sampler.categories", _categories),
]
