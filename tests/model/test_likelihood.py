"""Scores and imputations of rows with observed, missing and censored cells."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import LIMITS, holey_rows, integrate_mixture, mixture, sides_of
from scipy import special, stats

from pymc_skewt.data.sources import Chunk
from pymc_skewt.density import Limits
from pymc_skewt.model import likelihood
from pymc_skewt.model.parameters import Parameters

NAN = np.nan
ROWS = np.array(
    [
        [0.3, 0.2, 0.1, -2.0],
        [NAN, 0.2, NAN, 1.0],
        [-1.0, 0.2, 0.1, 0.5],
        [0.3, 7.0, NAN, 0.5],
        [NAN, NAN, 2.0, NAN],
        [-4.0, 1.0, 0.0, NAN],
        [NAN, 1.5, -0.5, 3.0],
        [-1.0, 1.0, 2.0, 0.0],
    ]
)


def within_reach(q):
    return ROWS[[np.nansum(abs(sides_of(row, LIMITS))) + q <= 3 for row in ROWS]]


@pytest.mark.parametrize("q", [0, 1, 2])
@pytest.mark.parametrize("nu", [(4.5, np.inf), (2.0, 9.0)])
def test_likelihoods_and_imputations_match_quadrature(q, nu):
    parameters, rows = mixture(q, nu), within_reach(q)
    joint, means = map(
        np.array, zip(*(integrate_mixture(parameters, row, LIMITS) for row in rows), strict=True)
    )
    shares = joint / joint.sum(1, keepdims=True)
    arguments = parameters, None, rows, LIMITS
    assert_allclose(likelihood.log_joint(rows, parameters, None, LIMITS), np.log(joint), 0, 1e-7)
    assert_allclose(likelihood.log_densities(*arguments), np.log(joint.sum(1)), 0, 1e-7)
    assert_allclose(likelihood.probabilities(*arguments), shares, 0, 1e-7)
    assert_array_equal(likelihood.labels(*arguments), shares.argmax(1))
    assert_allclose(likelihood.imputed(*arguments), (shares[..., None] * means).sum(1), 0, 1e-7)


def test_many_censored_cells_match_simulation():
    parameters, rng, n = mixture(2, (6.0,), p=5), np.random.default_rng(0), 400_000
    noise = rng.multivariate_normal(np.zeros(5), parameters.scale[0], n)
    draws = abs(rng.normal(size=(n, 2))) @ parameters.delta[0].T + noise
    draws = parameters.mu + draws / np.sqrt(rng.gamma(3, 1 / 3, (n, 1)))
    low, high = np.quantile(draws, [0.3, 0.7], axis=0)
    row = np.array([[high[0], high[1], high[2], low[3], NAN]])
    limits = Limits(np.r_[high[:3], -np.inf, -np.inf], np.r_[[np.inf] * 3, low[3], np.inf])
    inside = draws[(draws[:, :3] <= high[:3]).all(1) & (draws[:, 3] >= low[3])]
    score = likelihood.log_densities(parameters, None, row, limits)
    assert_allclose(score, np.log(len(inside) / n), atol=4 / np.sqrt(len(inside)))
    errors = likelihood.imputed(parameters, None, row, limits)[0] - inside.mean(0)
    assert (abs(errors) < 4 * stats.sem(inside)).all()


def test_a_row_does_not_depend_on_its_company():
    parameters, rows = mixture(1), holey_rows(60)
    for function in likelihood.log_densities, likelihood.imputed:
        alone = [function(parameters, None, row[None], LIMITS)[0] for row in rows]
        assert_allclose(function(parameters, None, rows, LIMITS), alone, 1e-12, 1e-12)
        assert len(function(parameters, None, rows[:0], LIMITS)) == 0


@pytest.mark.parametrize("nu", [1.2, 2.0, 2.001, 3.0, 30.0])
@pytest.mark.parametrize("q", [0, 2])
def test_an_empty_row_is_imputed_by_the_mean(q, nu):
    parameters = mixture(q, (nu, nu))
    half_t = np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2)
    mean = parameters.weights @ (parameters.mu + half_t * parameters.delta.sum(-1))
    assert_allclose(likelihood.imputed(parameters, None, np.full((1, 4), NAN))[0], mean, 1e-9)


@pytest.mark.parametrize("nu", [1.05, 1.7, 2.5, 40.0])
@pytest.mark.parametrize("limit", [-1e6, -3.0, 2.0])
def test_a_censored_t_has_its_closed_form_mean(nu, limit):
    parameters = Parameters(
        np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)), np.zeros((1, 1, 1)), np.array([nu])
    )
    limits = Limits(np.array([limit]), np.array([np.inf]))
    hazard = np.exp(stats.t.logpdf(limit, nu) - stats.t.logcdf(limit, nu))
    found = likelihood.imputed(parameters, None, np.array([[limit - 1]]), limits)
    assert_allclose(found, -(nu + limit**2) / (nu - 1) * hazard, 1e-9)


@pytest.mark.parametrize("q", [0, 1])
def test_a_mean_that_does_not_exist_is_nan(q):
    rows = np.array([[NAN] * 4, [-2.0, NAN, NAN, NAN], [-2.0, NAN, NAN, 0.25]])
    found = likelihood.imputed(mixture(q, (1.0, 5.0)), None, rows, LIMITS)
    assert np.isnan(found[:2]).all()
    assert np.isfinite(found[2]).all()
    assert found[2, 3] == 0.25


def test_a_labelled_row_has_its_own_components_likelihood():
    parameters, rows = mixture(1), np.r_[within_reach(1), [[NAN] * 4]]
    known, weights = np.arange(len(rows)) % 3 - 1, np.arange(1.0, len(rows) + 1)
    joint = np.array([integrate_mixture(parameters, row, LIMITS, 50)[0] for row in rows[:-1]])
    joint *= (known[:-1, None] < 0) | (known[:-1, None] == [0, 1])
    entropy = special.entr(joint / joint.sum(1, keepdims=True)).sum(1)
    expected = weights[:-1] @ np.c_[np.log(joint.sum(1)), entropy, np.ones(len(joint))]
    found = likelihood.totals(parameters, None, Chunk(rows, weights, known), LIMITS)
    assert_allclose(found, expected, 1e-6)


def test_columns_of_zeros_cost_no_dimension():
    parameters = mixture(1)
    padded = replace(parameters, delta=np.concatenate([parameters.delta, np.zeros((2, 4, 31))], 2))
    assert_array_equal(*(likelihood.log_joint(ROWS, x, None, LIMITS) for x in (parameters, padded)))


def test_too_many_censored_cells_are_refused():
    limits = Limits(np.zeros(32), np.full(32, np.inf))
    with pytest.raises(ValueError, match="32 censored cells, which with q = 1 .* limit is 32"):
        likelihood.log_densities(mixture(1, p=32), None, np.zeros((1, 32)), limits)


@pytest.mark.parametrize("q", [0, 1, 2])
@pytest.mark.parametrize("size", [1e160, -1e200, 1e308])
def test_a_row_beyond_a_normal_tail_scores_minus_infinity(q, size):
    parameters = mixture(q, (np.inf, np.inf))
    parameters = replace(parameters, scale=parameters.scale * np.array([1e-4, 1e4])[:, None, None])
    rows = size * np.array([[1, -1, 1, 1], [1, 0, NAN, 0], [0, 0, 0, 1]])
    assert (likelihood.log_densities(parameters, None, rows) == -np.inf).all()
    assert_array_equal(likelihood.probabilities(parameters, None, rows), [[0, 1]] * 3)
    assert_array_equal(likelihood.labels(parameters, None, rows), 1)
    totals = likelihood.totals(parameters, None, Chunk(rows, None, np.array([0, 1, -1])))
    assert totals == (-np.inf, 0, 3)


def test_a_t_tail_is_a_power_to_the_end_of_the_doubles():
    parameters, sizes = mixture(1, (3.0,)), np.array([1e30, 1e160, 1e308])
    scores = likelihood.log_densities(parameters, None, sizes[:, None] * [1, -1, 0.5, 1])
    assert_allclose(np.diff(scores), -7 * np.diff(np.log(sizes)), 1e-12)
