"""The compiled models and their sampler."""

import os
import signal
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba.core import event
from scipy import special, stats

from pymim.models.sampling import pymc_terms
from pymim.models.sampling.pymc_normal import log_normal_cdf, normal_quantile
from pymim.models.sampling.pymc_terms import LOG_DENSITY, CompiledModel, compile_model, run_nuts


def sample_by_hand(monkeypatch, evaluate, length, seed=1):
    """One variable of three numbers, with a density in plain Python."""
    model = CompiledModel(np.zeros(3), evaluate)
    monkeypatch.setattr(pymc_terms, "compile_model", lambda *_: model)
    with pm.Model():
        return run_nuts(["x"], length, 2, seed)


def standard_normal(point):
    return -0.5 * point @ point, -point, point.copy()


def test_a_seed_fixes_the_draws_and_each_has_its_own_density(monkeypatch):
    first, again, other = (
        sample_by_hand(monkeypatch, standard_normal, 50, seed)[0] for seed in (1, 1, 2)
    )
    assert np.array_equal(first["x"], again["x"])
    assert not np.isin(first["x"], other["x"]).any()
    assert not np.isin(first["x"][0], first["x"][1]).any()
    assert first[LOG_DENSITY] == pytest.approx(-0.5 * (first["x"] ** 2).sum(axis=2))


@pytest.fixture
def ctrl_c_interrupts():
    """A shell tells its background jobs to ignore Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_interrupts")
@pytest.mark.parametrize("at", [1, 10_000], ids=["warm-up", "sampling"])
def test_ctrl_c_stops_every_chain_and_gives_no_draws(monkeypatch, at):
    calls = []

    def interrupting(point):
        calls.append(None)
        if len(calls) == at:
            os.kill(os.getpid(), signal.SIGINT)
        return standard_normal(point)

    length = 500_000
    with pytest.raises(KeyboardInterrupt) as stopped:  # holds on to the sampler, as a notebook does
        sample_by_hand(monkeypatch, interrupting, length)
    made = len(calls)
    sample_by_hand(monkeypatch, standard_normal, 50)  # time enough for a stray chain to show
    assert len(calls) == made < length
    assert stopped.traceback


def test_a_run_that_diverges_is_repeated_with_shorter_steps(monkeypatch):
    def walled(point):
        value, *rest = standard_normal(point)
        return value if point[0] < 1.2 else -np.inf, *rest

    tried, sample = [], pymc_terms._sample
    monkeypatch.setattr(pymc_terms, "_sample", lambda *a: tried.append(a[2]) or sample(*a))
    assert sample_by_hand(monkeypatch, standard_normal, 50)[1] == 0
    assert sample_by_hand(monkeypatch, walled, 50)[1] > 0
    assert tried == [0.8, 0.8, 0.95]


def test_special_functions_and_their_slopes_are_exact_and_new_data_compile_nothing():
    def compiled_for(size, shift):
        with pm.Model() as model:
            x, p, a = (pm.Flat(name, shape=size) for name in "xpa")
            terms = [log_normal_cdf(x + shift), normal_quantile(p), pt.gammaln(a)]
            pm.Deterministic("terms", pt.stack(terms))
            pm.Potential("sum", sum(term.sum() for term in terms))
        return compile_model(model, ["terms"])

    compiled_for(5, 2.5)
    with event.install_recorder("numba:compile") as compilations:
        model = compiled_for(400, 0.125)
    assert not compilations.buffer

    x, a = np.linspace(-60, 9, 400), np.geomspace(1e-4, 1e6, 400)
    p = special.expit(np.linspace(-27, 27, 400))
    _, gradient, terms = model.evaluate(np.concatenate([x - 0.125, p, a]))
    z = special.ndtri(p)
    mills = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
    slopes = np.concatenate([mills, 1 / stats.norm.pdf(z), special.digamma(a)])
    assert terms[:2] == pytest.approx(np.array([special.log_ndtr(x), z]), rel=1e-12, abs=1e-12)
    assert gradient == pytest.approx(slopes, rel=1e-10)


DIGITS = """
from pymim.evidence.studies.cases import incomplete_case
from pymim.evidence.studies.cases import analyse_case
from pymim.support.randomness import Stream, generator
case = incomplete_case(generator(1, Stream.DATA), "impute", size=300)
print(analyse_case(case, method="bayes", M=400, seed=1).estimate)
"""


def test_a_cached_model_has_the_digits_of_a_fresh_one(tmp_path):
    """Or the first analysis on a machine would not rerun identically. Simpler models hide it."""
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", DIGITS], env=environment) for _ in range(2)
    )
    assert fresh == cached
