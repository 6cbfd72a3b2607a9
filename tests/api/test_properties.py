"""Changes of presentation change the result only as they should."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymim
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES
from pymim.evidence.studies.cases import FORMULA, Case, analyse_case, glm_case, in_other_units
from pymim.evidence.studies.survival_scenarios import STRONG
from pymim.reading.expressions.syntax import deparse, parse

seeded = settings(derandomize=True, deadline=None, max_examples=12, database=None)
MODELS = [
    ("binomial", "logit", "log-or"),
    ("binomial", "probit", "rd"),
    ("gaussian", "identity", "md"),
    ("poisson", "log", "log-rr"),
]


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    return glm_case(rng, *draw(st.sampled_from(MODELS)), size=200, target_size=300)


def figures(case, index=None, formula=FORMULA, **options):
    """The Bayesian estimate and SE, and the plug-in estimate."""
    arguments = (formula, case.index if index is None else index, "trt")
    options = case.options | {"seed": 1} | options
    bayes = pymim.gcomp(*arguments, method="bayes", M=1000, **options)
    return (
        bayes.estimate,
        bayes.std_error,
        pymim.gcomp(*arguments, resamples=4, **options).effect.plug_in,
    )


@seeded
@given(cases(), st.integers(0, 1000))
def test_row_and_column_order(case, seed):
    index, target = (
        rows.sample(frac=1, random_state=seed).iloc[:, ::-1]
        for rows in (case.index, case.options["target"])
    )
    assert figures(case, index, target=target) == pytest.approx(figures(case), abs=1e-6)


@seeded
@given(cases(), st.sampled_from([1e-6, 0.01, 2.54, 1e7]))
def test_a_covariates_units(case, factor):
    index, target = (
        rows.assign(x=rows["x"] * factor) for rows in (case.index, case.options["target"])
    )
    assert figures(case, index, target=target) == pytest.approx(figures(case), abs=1e-6)


EVERY_MODEL = [
    *MODELS,
    ("binomial", "cloglog", "log-rr"),
    ("negative-binomial", "log", "log-rr"),
    ("gamma", "log", "md"),
    *((name,) for name in SURVIVAL_FAMILIES),
]


@pytest.mark.parametrize("model", EVERY_MODEL, ids="-".join)
@settings(seeded, max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([120, 400]),
    terms=st.sampled_from(["trt * x + z", "trt * (x + I(x^2))", "trt + x * z + I(x^2)"]),
    origin=st.one_of(st.floats(1, 6), st.floats(-400, 400)),  # in SDs; the first is the hardest
    unit=st.sampled_from([1e-3, 1, 8, 1e4]),
)
def test_a_covariates_origin(model, seed, size, terms, origin, unit):
    if model[1:]:
        case = glm_case(
            np.random.default_rng(seed), *model, size=size, target_size=50, modifier=0.6
        )
        case = replace(case, formula=f"y ~ {terms}")
    else:
        index, target = replace(STRONG, n=size, modifier=0.5).generate(seed)
        options = {"target": target[:50], "family": model[0], "scale": "rmst"}
        case = Case(index, [], options, f"Surv(time, event) ~ {terms}")
    near, far = (
        analyse_case(each, method="bayes", seed=1)
        for each in (case, in_other_units(case, origin * unit, unit))
    )
    allowed = 0.15 * near.std_error + 2 * np.hypot(near.mcse, far.mcse)
    assert far.estimate == pytest.approx(near.estimate, abs=allowed)


@seeded
@given(
    cases(),
    st.lists(
        st.text("abcXYZ é<'", min_size=1, max_size=6).map("arm{}.".format),
        min_size=2,
        max_size=2,
        unique_by=lambda x: x.lower().replace(" ", ""),
    ),
)
def test_relabelled_arms(case, labels):
    index = case.index.assign(trt=case.index["trt"].map(dict(enumerate(labels))))
    expected = figures(case)
    assert figures(case, index, reference=labels[0]) == pytest.approx(expected)
    assert figures(case, reference=1) == pytest.approx(np.multiply(expected, [-1, 1, -1]))


@seeded
@given(cases())
def test_whole_weights_are_repeated_rows(case):
    target = case.options["target"].assign(w=np.resize([0, 1, 3], 300))
    repeated = target.loc[target.index.repeat(target["w"])]
    assert figures(case, target=target, target_weights="w") == pytest.approx(
        figures(case, target=repeated)
    )


@seeded
@given(st.integers(0, 1000), st.sampled_from([1e-5, 1e5]), st.sampled_from([0, 1e4]))
def test_the_outcomes_units(seed, factor, shift):
    case = glm_case(
        np.random.default_rng(seed), "gaussian", "identity", "md", size=200, target_size=300
    )
    plain, scaled = (
        pymim.mim(FORMULA, case.index.assign(y=y), "trt", seed=1, M=200, **case.options)
        for y in (case.index["y"], factor * (case.index["y"] + shift))
    )
    assert (scaled.estimate / factor, scaled.conf_low / factor) == pytest.approx(
        (plain.estimate, plain.conf_low), abs=1e-4
    )


@settings(seeded, max_examples=300)
@given(
    st.lists(
        st.sampled_from(
            [
                *"+-*/:^(),~.!&|`'1",
                "trt",
                "x",
                "z",
                "I(",
                "log(",
                "c(",
                "poly(",
                "factor(",
                "ns(",
                "cut(",
                "==",
                "%in%",
                '"a"',
                "2",
            ]
        ),
        max_size=9,
    ).map(" ".join)
)
def test_any_formula_is_analysed_or_refused(text):
    index = glm_case(np.random.default_rng(1), size=60, target_size=2).index
    try:
        result = pymim.gcomp(f"y ~ trt + {text}", index, "trt", resamples=4, seed=1)
    except pymim.PymimError as error:
        message = str(error)
    else:
        message = result.estimand
        assert parse(deparse(parse(f"y ~ trt + {text}"))) == parse(f"y ~ trt + {text}")
    assert "\n" not in message
