"""The CDF, affine maps and conditional distributions, against quadrature and simulation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import integrate, mixture
from scipy import stats as sps

from pymc_skewt import stats

INF, NAN = np.inf, np.nan


def example(p, q, nu):
    parameters = mixture(q, (nu,), p)
    arrays = parameters.mu[0], parameters.scale[0], parameters.delta[0], nu
    return stats.cfust(**dict(zip(("mu", "scale", "delta", "nu"), arrays, strict=True))), arrays


def assert_draws_have_moments(draws, mean, cov):
    centered = draws - mean
    products = centered[:, :, None] * centered[:, None]
    assert (abs(centered.mean(0)) < 4 * sps.sem(centered)).all()
    assert (abs(products.mean(0) - cov) < 4 * sps.sem(products)).all()


@pytest.mark.parametrize("nu", [1.0, 4.5, INF])
@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 2), (2, 0), (2, 1), (3, 0)])
def test_cdf_matches_quadrature(p, q, nu):
    dist, arrays = example(p, q, nu)
    points = np.array([[0.4, -0.3, 1.0], [-3.0, -2.0, 0.5]])[:, :p]
    expected = [integrate(*arrays, y, -np.ones(p), 80)[0] for y in points]
    assert_allclose(dist.logcdf(points), np.log(expected), 0, 1e-7)
    assert_allclose(dist.cdf(points), expected, 1e-7)


def test_cdf_of_a_skew_normal_matches_scipy_far_into_its_short_tail():
    dist, y = stats.restricted_mst(scale=1.0, delta=3.0, nu=INF), np.array([-8.0, -1.0, 0.0, 9.0])
    assert_allclose(dist.cdf(y), sps.skewnorm.cdf(y, 3, scale=np.sqrt(10)), 1e-7)


@pytest.mark.parametrize(("p", "q"), [(2, 2), (4, 1), (4, 3)])
def test_cdf_matches_simulation_in_more_dimensions(p, q):
    dist = example(p, q, 3.0)[0]
    draws = dist.rvs(200_000, random_state=0)
    points = np.quantile(draws, [0.4, 0.8], axis=0)
    below = (draws[:, None] <= points).all(-1)
    assert (abs(dist.cdf(points) - below.mean(0)) < 4 * sps.sem(below)).all()


def test_cdf_takes_infinite_and_missing_cells():
    dist = example(2, 1, 3.0)[0]
    points = [[INF, INF], [-INF, INF], [0, -INF], [NAN, 0], [NAN, -INF], [INF, 0.3], [1e300, 0.3]]
    one = dist.marginal(1).cdf(0.3)
    assert_allclose(dist.cdf(points), [1, 0, 0, NAN, NAN, one, one], 1e-12)
    assert dist.cdf(np.zeros((2, 0, 2))).shape == (2, 0)
    assert isinstance(dist.cdf([0, 0]), float)


def test_an_affine_map_changes_the_density_by_its_determinant():
    dist, rng = example(3, 2, 4.0)[0], np.random.default_rng(0)
    A, b, y = rng.normal(size=(3, 3)) * [[1e-9], [1], [1e6]], [0, 2, -1], dist.rvs(5, rng)
    expected = dist.logpdf(y) - np.linalg.slogdet(A)[1]
    assert_allclose(dist.affine(A, b).logpdf(y @ A.T + b), expected, 1e-9)


def test_a_combination_of_variables_has_the_distribution_of_its_draws():
    dist, weights = example(3, 2, 4.0)[0], np.array([1.0, -2.0, 0.5])
    assert sps.kstest(dist.rvs(20_000, 0) @ weights + 3, dist.affine(weights, 3).cdf).pvalue > 0.01


@pytest.mark.parametrize("nu", [1.0, 4.5, INF])
@pytest.mark.parametrize("q", [0, 1, 2, 3])
def test_conditional_moments_and_density_match_quadrature(q, nu):
    dist, arrays = example(4, q, nu)
    given, y = dist.conditional([3, 1], [-1.5, 0.7]), np.array([0.2, 0.7, -0.4, -1.5])
    mass, mean, cov = integrate(*arrays, y, [NAN, 0, NAN, 0])
    assert_allclose(given.mean(), mean[::2], 0, 1e-7)
    assert_allclose(given.cov(), cov[::2, ::2], 0, 1e-7)
    assert_allclose(given.pdf(y[::2]), integrate(*arrays, y, np.zeros(4))[0] / mass, 1e-7)
    if q < 2:
        assert_allclose(given.cdf(y[::2]), integrate(*arrays, y, [-1, 0, -1, 0])[0] / mass, 1e-7)


@pytest.mark.parametrize("nu", [0.3, 1.0, 1.001, 1.05, 6.0])
def test_a_conditional_at_the_centre_has_closed_form_moments(nu):
    """The first variable has no skew and no tie to the second, which stays a skew-t."""
    dist = stats.cfust(scale=np.eye(2), delta=[[0, 0], [2, -0.5]], nu=nu)
    shrink = np.sqrt(nu / (nu + 1))
    expected = stats.cfust(scale=shrink**2, delta=shrink * np.array([2, -0.5]), nu=nu + 1)
    given = dist.conditional(0, 0.0)
    assert_allclose(given.mean(), expected.mean(), 1e-9)
    assert_allclose(given.cov(), expected.cov(), 1e-7)


@pytest.mark.parametrize("nu", [9.0, INF])
@pytest.mark.parametrize("q", [0, 1, 2, 4])
@pytest.mark.parametrize("value", [0.5, -12.0], ids=["bulk", "short tail"])
def test_conditional_draws_have_the_conditional_moments(q, nu, value):
    _, (mu, scale, delta, _) = example(3, q, nu)
    delta[0] = abs(delta[0]) + 1
    given = stats.cfust(mu=mu, scale=scale, delta=delta, nu=nu).conditional(0, value)
    draws = given.rvs(1500 if q > 3 else 20_000, random_state=0)
    assert_draws_have_moments(draws, given.mean(), given.cov())


@pytest.mark.parametrize(("nu", "value"), [(0.5, -1e3), (3.0, -50.0), (INF, -40.0), (INF, 300.0)])
def test_conditional_draws_follow_the_conditional_cdf(nu, value):
    dist = stats.cfust(scale=np.diag([1e-3, 1e-6]), delta=[[3.0, 1.0], [1.0, -1.0]], nu=nu)
    given = dist.conditional([True, False], value)
    assert sps.kstest(given.rvs(5000, random_state=0)[:, 0], given.cdf).pvalue > 0.001


def test_a_covariance_that_rounding_has_spoilt_warns():
    dist = stats.restricted_mst(scale=np.diag([1.0, 1e-12]), delta=[1.0, 1.0], nu=INF)
    assert_allclose(dist.conditional(0, -100.0).cov(), 1e-4, 3e-3)  # U is nearly exponential
    with pytest.warns(RuntimeWarning, match="covariance is unreliable"):
        assert np.isnan(dist.conditional(0, -1e4).cov()).all()


def test_draws_take_any_size_and_seed():
    dist = stats.unrestricted_mst(scale=np.eye(3), delta=[1, 2, 3], nu=4)
    assert_array_equal(dist.mu, np.zeros(3))
    for law, p in (dist, 3), (pickle.loads(pickle.dumps(dist.conditional(1, 0.5))), 2):
        shapes = [law.rvs(size).shape for size in (None, (), 0, (2, 1))]
        assert shapes == [(p,), (p,), (0, p), (2, 1, p)]
        state = np.random.RandomState(0)
        first, second = law.rvs(2, state), law.rvs(2, state)
        assert_array_equal(first, law.rvs(2, np.random.RandomState(0)))
        assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.affine(np.ones((2, 2))), r"A must have shape \(r, 3\)"),
        (lambda d: d.affine([[1, 2, 3], [2, 4, 6]]), "linearly independent"),
        (lambda d: d.affine(np.zeros(3)), "linearly independent"),
        (lambda d: d.affine(np.eye(3), [1, 2]), r"b must have shape \(3,\)"),
        (lambda d: d.conditional([0, 1, 2], [0, 0, 0]), "leave out at least one"),
        (lambda d: d.conditional([0, 0], [0, 0]), "distinct integers"),
        (lambda d: d.conditional([0, 1], 0), r"values must have shape \(2,\)"),
        (lambda d: d.conditional(0, NAN), "values must be finite"),
        (lambda d: d.conditional(0, 1e200), "too far in a tail"),
        (lambda d: d.conditional(0, 0).logpdf([0, 0, 0]), r"y must have shape \(..., 2\)"),
        (lambda d: example(32, 1, 3)[0].cdf(np.zeros(32)), "33 dimensions; the limit is 32"),
        (lambda d: stats.cfust(scale=np.tri(3), delta=d.delta, nu=3), "must be symmetric"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(example(3, 1, INF)[0])
