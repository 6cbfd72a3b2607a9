"""Each kernel against a plain NumPy or SciPy twin."""

import numpy as np
import pytest
from scipy import special, stats

from pymim.endpoints.mean.families import MEAN_FAMILIES
from pymim.models.cox import fit_cox
from pymim.models.kernels import event_times, sums, variates
from pymim.models.kernels.links import PLAIN, inverse_link
from pymim.models.kernels.logistic import logistic_risks, softplus_of_products
from pymim.models.regression import Family

TOLERANCES = {np.float32: 1e-6, np.float64: 1e-13}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize(
    ("link", "dtype"),
    [
        (link, dtype)
        for link in PLAIN
        for dtype in TOLERANCES
        if (link, dtype) != ("softplus", np.float32)
    ],
)
def test_inverse_links(link, dtype):
    edges = [np.nan, np.inf, -np.inf, 1e30, -1e30, 1000, -1000, 0]
    eta = np.concatenate([np.linspace(-8, 8, 5001), edges]).astype(dtype)
    with np.errstate(all="ignore"):
        plain = PLAIN[link](eta.astype(float))
    # In a normal tail, the rounding of eta squared is what limits the relative error.
    tolerance = TOLERANCES[dtype] * (10 if link == "probit" else 1)
    np.testing.assert_allclose(inverse_link(link, eta), plain, rtol=tolerance, atol=1e-36)


@pytest.mark.parametrize("link", ["log", "logit", "probit"])
def test_a_mean_that_underflows_is_zero_and_not_a_floor(link):
    assert not inverse_link(link, np.full(5000, -2000.0)).any()


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("inner", range(1, 10))
def test_product(rng, dtype, inner):
    left, right = rng.random((5, inner)).astype(dtype), rng.random((37, inner)).astype(dtype).T
    np.testing.assert_allclose(sums.product(left, right), left @ right, rtol=TOLERANCES[dtype])


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_logistic_sums(rng, dtype):
    eta = rng.normal(0, [0.001, 1, 300], (201, 3)).astype(dtype)
    plain, tolerance = np.logaddexp(0, eta.astype(float)).sum(axis=0), TOLERANCES[dtype]
    np.testing.assert_allclose(sums.softplus_sums(eta), plain, rtol=tolerance)
    eta, y, weights = np.ascontiguousarray(eta.T), rng.integers(2, size=201), rng.random((3, 201))
    risk = special.expit(eta.astype(float))
    twin = weights * (y - risk), weights * risk * (1 - risk)
    np.testing.assert_allclose(sums.logistic_terms(y, eta, weights), twin, atol=tolerance)


def test_the_walk(rng):
    log_weights, slack = rng.normal(size=500), rng.exponential(size=500)
    log_weights[[0, 7]] = -np.inf
    states = [0]
    for step in range(1, 500):
        accepted = log_weights[step] + slack[step] >= log_weights[states[-1]]
        states.append(step if accepted else states[-1])
    assert sums.accept_reject_walk(log_weights, slack).tolist() == states


def test_tallies(rng):
    picks = rng.integers(9, size=(4, 7))
    assert (sums.pick_counts(picks, 9) == [np.bincount(row, minlength=9) for row in picks]).all()
    assert (sums.count_events(picks > 3)[:, 0] == (picks > 3).sum(axis=1)).all()
    for wrong in (-1, 9):
        with pytest.raises(IndexError):
            sums.pick_counts(np.array([[wrong]]), 9)


def test_each_lane_is_numpys_sfc64(rng):
    states = (
        np.random.default_rng(1)
        .bit_generator.random_raw(3 * variates.LANES)
        .reshape(3, variates.LANES)
    )
    lanes = (
        variates.random_bits(rng, 2 * 200 * variates.LANES)
        .view(np.uint64)
        .reshape(200, variates.LANES)
    )
    twin = np.random.SFC64()
    for lane, state in zip(lanes.T, states.T, strict=True):
        twin.state = twin.state | {"state": {"state": np.append(state, np.uint64(1))}}
        assert (twin.random_raw(212)[12:] == lane).all()


def uniforms(shape):
    """Those that the `rng` fixture will give."""
    bits = variates.random_bits(np.random.default_rng(1), int(np.prod(shape)))
    return (bits.reshape(shape) + 0.5) / 2**32


def test_events(rng):
    risks = np.tile(np.linspace(0, 1, 1001, dtype=np.float32), (20, 1))
    assert (variates.draw_events(rng, risks) == (uniforms(risks.shape) < risks)).all()


def test_counts_are_quantiles(rng):
    means, sizes = np.tile(np.geomspace(1e-6, 39, 1001), (4, 1)), np.array([1, 2.5, 300, 1e5])
    twin = stats.nbinom.ppf(uniforms(means.shape), sizes[:, None], 1 / (1 + means / sizes[:, None]))
    assert (variates.draw_counts(rng, means, 1 / sizes) == twin).all()
    poisson = variates.draw_counts(np.random.default_rng(1), means, np.zeros(1))
    assert (poisson == stats.poisson.ppf(uniforms(means.shape), means)).all()


def test_gammas_are_marsaglia_and_tsangs(rng):
    shapes = np.array([1, 2.5, 150])
    radius, angle, last = uniforms((3, 3, 2000))
    normal = np.sqrt(-2 * np.log(radius)) * np.sin(np.pi * ((angle + 0.5) % 1 - 0.5))
    centre = shapes[:, None] - 1 / 3
    cube = (1 + normal / np.sqrt(9 * centre)) ** 3
    with np.errstate(invalid="ignore"):
        margin = normal**2 / 2 + centre * (1 - cube + np.log(cube)) - np.log(last)
    agrees = np.isclose(
        variates.unit_gammas(rng, shapes, 2000), cube * centre / shapes[:, None], 1e-4, 1e-6
    )
    clear = ~(np.abs(margin) < 1e-4)
    assert (agrees == (margin > 0))[clear].all()


@pytest.mark.parametrize("shape", [0.05, 0.7, 1, 3, 199, 5000])
def test_gammas_have_their_distribution(rng, shape):
    y = variates.unit_gammas(rng, np.full(50, float(shape)), 4000).ravel()
    assert stats.kstest(y, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize("mean", [0.3, 30, 500])
@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "gamma"])
def test_outcomes_have_their_moments_by_either_route(rng, name, mean):
    family = MEAN_FAMILIES[name]()
    mu, aux = np.full((100, 2000), float(mean)), np.full((100, len(family.aux_names)), 1.5)
    y, variance = family.draw(rng, mu, aux), family.variance(mu, aux)[0, 0]
    assert y.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / y.size))
    assert y.var() == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize(
    ("name", "link"),
    [(f.name, x) for f in MEAN_FAMILIES.values() for x in f.links],
)
def test_each_fast_likelihood_is_the_plain_one(rng, name, link):
    family = MEAN_FAMILIES[name](link)
    design, offset = rng.normal(size=(300, 3)), rng.normal(0, 0.3, 300)
    aux = np.full((1, len(family.aux_names)), 2.0)
    y = family.draw(rng, family.mean(offset[None].copy()), aux)[0].astype(float)
    points = rng.normal(0, 0.4, (150, 3 + aux.size))
    points[-1] *= 40  # where risks underflow
    with np.errstate(all="ignore"):
        fast = family.likelihood(design, y, offset)(points)
        plain = Family.likelihood(family, design, y, offset)(points)
    rounding = 1e-4 if link == "logit" else 1e-9
    np.testing.assert_allclose(fast - fast[0], plain - plain[0], atol=rounding, rtol=rounding / 100)


@pytest.mark.parametrize("columns", [1, 3, 5, 7])
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_fused_logistic_risks(rng, dtype, columns):
    design, offset, weights = rng.normal(size=(columns, 901)), rng.random(901), rng.random(901)
    design = np.vstack([design, design[:1], 0 * offset])  # as under one arm
    coefficients = rng.normal(size=(20, len(design)))
    plain = special.expit(coefficients @ design + offset)
    risks = logistic_risks(design, offset, coefficients, dtype)
    twin = [plain @ weights, plain**2 @ weights]
    np.testing.assert_allclose(risks.moments(weights), twin, rtol=3 * TOLERANCES[dtype])
    if dtype is np.float32:
        events, counts, expected = risks.draw(np.random.default_rng(2))
        assert (events == variates.draw_events(np.random.default_rng(2), plain.astype(dtype))).all()
        assert (counts == events.sum(axis=1)).all()
        np.testing.assert_allclose(expected, plain.sum(axis=1), rtol=3e-6)


def test_risks_that_may_underflow_are_not_fused():
    assert logistic_risks(np.ones((1, 5)), np.zeros(5), np.array([[-900.0]]), float) is None


@pytest.mark.parametrize("columns", [1, 4, 8])
def test_fused_logistic_likelihood(rng, columns):
    signed, points = rng.normal(size=(201, columns)), rng.normal(size=(700, columns))
    points[:5] *= 300
    plain = np.logaddexp(0, points @ signed.T).sum(axis=1)
    np.testing.assert_allclose(softplus_of_products(signed, points), plain, rtol=1e-6)


@pytest.mark.parametrize("shape", [None, (300,), (4, 300)])
def test_nodes_stand_for_the_rows(rng, shape):
    eta, weights = rng.normal(0, 3, (4, 300)), shape and rng.random(shape)
    eta[:, 0] = [-1e9, 1e9, 36, -36]
    shifts = rng.normal(size=4)
    factors = rng.normal(size=4)
    nodes = np.zeros((4, event_times.NODES))
    event_times.spread_over_nodes(eta, shifts, factors, weights, nodes)
    z = shifts[:, None] + factors[:, None] * eta
    plain = (special.expit(z) * (1 if weights is None else weights)).sum(axis=1)
    np.testing.assert_allclose(nodes @ special.expit(event_times.NODE_VALUES), plain, rtol=1e-8)


def test_cox_in_sorted_arms(rng):
    times = np.sort(np.minimum(rng.exponential([[[1]], [[2]]], (2, 3, 80)), 1.5))
    times[1, 2] = 1.5
    estimates, *influences = event_times.cox_fits(*times, 1.5)
    assert np.isnan(estimates[2])
    for at in range(2):
        y = times[:, at].ravel()
        twin = fit_cox(
            np.column_stack([y, y < 1.5]), np.repeat([[0.0], [1.0]], 80, axis=0), ties="breslow"
        )
        assert estimates[at] == pytest.approx(twin.coefficients[0], abs=1e-9)
        np.testing.assert_allclose(
            np.ravel([x[at] for x in influences]), twin.influence[:, 0], atol=1e-8
        )


def test_broken_lines(rng):
    x, corners, changes = rng.random((3, 50)), np.sort(rng.random((3, 4))), rng.normal(size=(3, 4))
    twin = x + (np.maximum(x[:, :, None] - corners[:, None], 0) * changes[:, None]).sum(axis=2)
    np.testing.assert_allclose(event_times.broken_lines(x, corners, changes), twin)
