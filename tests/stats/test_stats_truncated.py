"""Truncated t moments against closed forms, quadrature and rejection sampling."""

import numpy as np
import pytest
from scipy import special
from scipy import stats as sps

from pymc_skewt.stats import truncated_mvt_moments

INF = np.inf
# Quadrature stops here. With nu above 8, less than 1e-12 of a variance lies beyond.
FAR = 500.0


@pytest.mark.parametrize(("lower", "upper"), [(-INF, 0.3), (2, INF), (-1, 0.5), (20, 21)])
def test_the_normal_case_matches_scipy(lower, upper):
    result = truncated_mvt_moments(mu=1, scale=4, nu=INF, lower=1 + 2 * lower, upper=1 + 2 * upper)
    expected = sps.truncnorm(lower, upper, loc=1, scale=2)
    assert result.mean.item() == pytest.approx(expected.mean(), rel=1e-9)
    assert result.cov.item() == pytest.approx(expected.var(), rel=1e-5)


def test_a_far_tail_is_pareto():
    nu, limit = 5.0, 1e8
    result = truncated_mvt_moments(mu=0, scale=1, nu=nu, lower=limit)
    assert result.mean.item() == pytest.approx(sps.pareto.mean(nu, scale=limit), rel=1e-8)
    assert result.cov.item() == pytest.approx(sps.pareto.var(nu, scale=limit), rel=1e-6)


@pytest.mark.parametrize("q", [1, 3, 5])
def test_no_limits_give_the_t_itself(q):
    scale = np.eye(q) + 0.5
    result = truncated_mvt_moments(mu=np.arange(q), scale=scale, nu=6)
    np.testing.assert_allclose(result.mean, np.arange(q), atol=1e-12)
    np.testing.assert_allclose(result.cov, 1.5 * scale)
    assert result.log_probability == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("lower", "upper", "nu"),
    [([-1, 0], [2, 1.5], 2.3), ([0, 0], [INF, INF], 8.5), ([1, -INF], [3, INF], 9.0)],
)
def test_two_variables_match_quadrature(lower, upper, nu):
    mu, scale = [0.4, -0.3], [[1.5, -0.6], [-0.6, 0.8]]
    pdf = sps.multivariate_t(mu, scale, nu).pdf

    # Gauss-Legendre in t, where y = sinh(t) brings the far tails near.
    nodes, weights = special.roots_legendre(400)
    low, high = np.arcsinh(np.clip([lower, upper], -FAR, FAR))[..., None]
    t = low + (high - low) * (nodes + 1) / 2
    y = np.stack(np.meshgrid(*np.sinh(t), indexing="ij"), -1).reshape(-1, 2)
    mass = np.outer(*(np.cosh(t) * weights * (high - low) / 2)).ravel() * pdf(y)
    padded = np.column_stack([np.ones(len(y)), y])
    sums = padded.T * mass @ padded
    mean = sums[0, 1:] / sums[0, 0]
    result = truncated_mvt_moments(mu=mu, scale=scale, nu=nu, lower=lower, upper=upper)
    assert result.log_probability == pytest.approx(np.log(sums[0, 0]), abs=1e-7)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(
        result.cov, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean), atol=1e-6
    )


@pytest.mark.parametrize("q", [3, 4, 5])
def test_more_variables_match_rejection_sampling(q):
    mu, scale = np.linspace(0, 0.5, q), 0.6 * np.eye(q) + 0.4
    lower, upper = np.array([[0, -INF, -1, -0.5, -INF], [INF, 1, 2, INF, 1.5]])[:, :q]
    draws = sps.multivariate_t(mu, scale, 9).rvs(1_500_000, random_state=0)
    kept = draws[((draws > lower) & (draws < upper)).all(axis=1)]
    result = truncated_mvt_moments(mu=mu, scale=scale, nu=9, lower=lower, upper=upper)
    assert np.exp(result.log_probability) == pytest.approx(len(kept) / len(draws), abs=0.002)
    np.testing.assert_allclose(result.mean, kept.mean(axis=0), atol=0.007)
    np.testing.assert_allclose(result.cov, np.cov(kept.T), atol=0.01)


def test_cancellation_is_announced():
    with pytest.warns(RuntimeWarning, match="variances may be off"):
        truncated_mvt_moments(mu=0, scale=1, nu=5, lower=0, upper=5e-4)


def test_a_lattice_that_is_too_coarse_is_refused():
    box = {"lower": [-3, -3, *[-INF] * 4], "upper": [-2.9, -2.9, 0, 1, -1, 1]}
    with pytest.raises(ValueError, match="too narrow.*raise n_points"):
        truncated_mvt_moments(mu=np.zeros(6), scale=np.eye(6) + 1, nu=5, n_points=4096, **box)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nu": 2}, "nu must exceed 2"),
        ({"lower": 1, "upper": 1}, "lower must be below upper"),
        ({"lower": np.nan}, "lower must be below upper"),
        ({"upper": [1, 2, 3]}, r"upper must be a number or have shape \(2,\)"),
        ({"lower": 1, "upper": 1 + 1e-9}, "too narrow"),
        ({"mu": np.zeros(9), "scale": np.eye(9), "lower": -1, "upper": 1}, "At most 8"),
    ],
)
def test_what_cannot_be_computed_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        truncated_mvt_moments(**{"mu": [0, 0], "scale": np.eye(2), "nu": 5} | change)
