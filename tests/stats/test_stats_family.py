"""The NumPy distributions against reference values, quadrature and simulation."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate
from scipy import stats as sps

from pymc_skewt import stats

CASES = json.loads((Path(__file__).parents[1] / "data" / "density.json").read_text())
FAMILIES = {
    "cfust": stats.cfust,
    "restricted": stats.restricted_mst,
    "unrestricted": stats.unrestricted_mst,
}
PLANE = {
    "mu": [0.5, -1.0],
    "scale": [[1.0, 0.3], [0.3, 0.6]],
    "delta": [[1.5, -0.4], [0.2, 0.9]],
    "nu": 7.5,
}


def plane_rule(n=160):
    """Points and weights that integrate over the plane: Gauss-Legendre under y = 3 tan(t)."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    axis = 3 * np.tan(nodes * np.pi / 2)
    weights = weights * 3 * np.pi / 2 / np.cos(nodes * np.pi / 2) ** 2
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), np.outer(weights, weights).ravel()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["family"])
def test_logpdf_matches_the_reference(case):
    dist = FAMILIES[case["family"]](**{name: case[name] for name in PLANE})
    tolerance = 1e-8 if dist.delta.shape[1] <= 3 else 5e-3
    np.testing.assert_allclose(dist.logpdf(case["y"]), case["logpdf"], rtol=0, atol=tolerance)


@pytest.mark.parametrize("nu", [0.8, 4.3, np.inf])
@pytest.mark.parametrize("delta", [[2.0], [2.0, -1.0], [1.0, 0.5, -3.0]])
def test_density_integrates_to_one_on_the_line(delta, nu):
    dist = stats.cfust(mu=1.0, scale=0.5, delta=delta, nu=nu)
    t, step = np.linspace(-40, 40, 4001, retstep=True)  # y = sinh(t) makes the tails exponential
    assert step * np.cosh(t) @ dist.pdf(np.sinh(t)[:, None]) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("nu", [7.5, np.inf])
@pytest.mark.parametrize(
    ("family", "delta"),
    [("cfust", PLANE["delta"]), ("restricted", [1.5, -1]), ("unrestricted", [1.5, -1])],
)
def test_mass_mean_and_covariance_match_quadrature_on_the_plane(family, delta, nu):
    dist = FAMILIES[family](**PLANE | {"delta": delta, "nu": nu})
    points, weights = plane_rule()
    mass = weights * dist.pdf(points)
    assert mass.sum() == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(dist.mean(), mass @ points, atol=1e-6)
    np.testing.assert_allclose(dist.cov(), np.cov(points.T, aweights=mass, bias=True), atol=1e-5)


@pytest.mark.parametrize("nu", [9.0, np.inf])
def test_draws_have_the_mean_and_covariance(nu):
    dist = stats.cfust(**PLANE | {"nu": nu})
    draws = dist.rvs(400_000, random_state=0)
    np.testing.assert_allclose(draws.mean(axis=0), dist.mean(), atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), dist.cov(), atol=0.03)


@pytest.mark.parametrize("nu", [1.5, np.inf])
def test_draws_pass_a_chi_squared_test_against_the_density(nu):
    dist = stats.cfust(**PLANE | {"nu": nu})
    edges = np.linspace(-1, 3, 6), np.linspace(-2, 1, 6)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    axes = [(e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2).ravel() for e in edges]
    density = dist.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), -1)).reshape(5, 8, 5, 8)
    cells = np.einsum("aibj,i,j->ab", density, weights, weights).ravel() * 0.4 * 0.3
    n = 200_000
    counts = np.histogram2d(*dist.rvs(n, random_state=1).T, bins=edges)[0].ravel()
    test = sps.chisquare([*counts, n - counts.sum()], n * np.array([*cells, 1 - cells.sum()]))
    assert test.pvalue > 0.01


def test_a_marginal_is_the_integral_over_the_other_variable():
    dist = stats.cfust(**PLANE)
    expected = integrate.quad(lambda u: dist.pdf([u, 0.3]), -np.inf, np.inf, epsabs=1e-11)[0]
    for indices in (1, [-1], [False, True]):
        assert dist.marginal(indices).pdf(0.3) == pytest.approx(expected, rel=1e-8)
    assert dist.marginal([1, 0]).logpdf([0.3, 2.0]) == pytest.approx(dist.logpdf([2.0, 0.3]))


def test_special_cases_match_scipy():
    y = np.array([[0.0, 1.0], [-7.0, 3.0]])
    symmetric = stats.cfust(**PLANE | {"delta": np.zeros((2, 2))})
    expected = sps.multivariate_t(PLANE["mu"], PLANE["scale"], PLANE["nu"]).logpdf(y)
    np.testing.assert_allclose(symmetric.logpdf(y), expected, rtol=1e-12)
    skew_normal = stats.restricted_mst(mu=1, scale=9, delta=4, nu=np.inf)
    expected = sps.skewnorm(4 / 3, loc=1, scale=5).logpdf(y.ravel())
    np.testing.assert_allclose(skew_normal.logpdf(y.ravel()), expected, rtol=1e-10)


def test_moments_tend_to_the_skew_normal_ones():
    near, limit = (stats.cfust(**PLANE | {"nu": nu}) for nu in (1e12, np.inf))
    np.testing.assert_allclose(near.mean(), limit.mean(), rtol=1e-10)
    np.testing.assert_allclose(near.cov(), limit.cov(), rtol=1e-10)


def test_moments_that_do_not_exist_are_not_numbers():
    assert np.isnan(stats.cfust(**PLANE | {"nu": 1}).mean()).all()
    assert np.isnan(stats.cfust(**PLANE | {"nu": 1}).cov()).all()
    np.testing.assert_array_equal(
        stats.cfust(**PLANE | {"nu": 2}).cov(), [[np.inf, np.nan], [np.nan, np.inf]]
    )


def test_nan_and_infinite_points_leave_the_others_alone():
    dist = stats.cfust(**PLANE)
    result = dist.logpdf([[np.nan, 0], [np.inf, 0], [np.inf, np.nan], [1, 0]])
    np.testing.assert_array_equal(result, [np.nan, -np.inf, np.nan, dist.logpdf([1, 0])])
    assert np.isnan(dist.logpdf(np.ma.array([1, 0], mask=[True, False])))


def test_shapes_and_seeds():
    dist = stats.cfust(**PLANE)
    assert dist.rvs().shape == (2,)
    assert dist.logpdf(dist.rvs()).shape == ()
    assert dist.logpdf(dist.rvs((3, 4))).shape == (3, 4)
    assert dist.logpdf(dist.rvs(0)).shape == (0,)
    for seed in (int, np.random.default_rng, np.random.RandomState):
        np.testing.assert_array_equal(dist.rvs(3, seed(5)), dist.rvs(3, seed(5)))


def test_later_changes_to_an_argument_do_not_reach_the_distribution():
    mu = np.zeros(2)
    dist = stats.cfust(**PLANE | {"mu": mu})
    mu += 1
    assert not dist.mu.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": np.zeros((2, 2))}, r"mu must have shape \(p,\)"),
        ({"mu": [0, np.nan]}, "mu must be finite"),
        ({"mu": ["0", "1"]}, "mu must be an array of real numbers"),
        ({"scale": [1, 1]}, r"scale must have shape \(2, 2\).*np.diag"),
        ({"scale": [[1, 0], [0.5, 1]]}, "scale must be symmetric.*Cholesky"),
        ({"scale": [[1e-20, 0], [5e-21, 1e-20]]}, "scale must be symmetric"),
        ({"scale": [[1, 2], [2, 1]]}, "scale must be positive definite.*-1"),
        ({"scale": [[1, 1], [1, 1]]}, "scale must be positive definite"),
        ({"delta": [1, 2]}, r"delta must have shape \(2, q\).*restricted_mst"),
        ({"delta": np.ones((2, 33))}, "restricted"),
        ({"nu": 0}, "nu must be one positive number"),
        ({"nu": np.nan}, "nu must be one positive number"),
        ({"nu": [3, 4]}, "nu must be one positive number"),
        ({"method": "fast"}, "method"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        stats.cfust(**PLANE | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda dist: dist.logpdf(np.zeros((2, 3))), r"y must have shape \(..., 2\)"),
        (lambda dist: dist.logpdf(1.0), "y must have shape"),
        (lambda dist: dist.rvs(2.5), "size must be a count"),
        (lambda dist: dist.rvs(-1), "size must be a count"),
        (lambda dist: dist.marginal([0, -2]), "indices must be one or more distinct"),
        (lambda dist: dist.marginal([2]), "indices"),
        (lambda dist: dist.marginal([]), "indices"),
        (lambda _: stats.restricted_mst(**PLANE), r"delta must have shape \(2,\)"),
        (lambda _: stats.unrestricted_mst(**PLANE), r"delta must have shape \(2,\)"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(stats.cfust(**PLANE))
