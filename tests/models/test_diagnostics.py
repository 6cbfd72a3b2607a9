"""R-hat, ESS and Pareto k, against other libraries and known answers."""

import arviz_stats.base
import numpy as np
import pytest
from scipy import stats

from pymim.evidence.dossier.agreement import awkward_chains
from pymim.models.sampling.diagnostics import convergence, pareto_k


@pytest.mark.parametrize("name", ["independent", "autocorrelated", "repeated draws"])
def test_diagnostics_agree_with_arviz(name):
    draws = awkward_chains()[name][:, :500]
    ours, theirs = convergence(draws[None]), arviz_stats.base.array_stats
    assert ours.rhat[0] == pytest.approx(theirs.rhat(draws))
    assert ours.ess_bulk[0] == pytest.approx(theirs.ess(draws))


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto.rvs(shape, size=200_000, random_state=1)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(1342))
