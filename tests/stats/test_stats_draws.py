"""Draws of a row's unknown cells, against quadrature, closed forms and plain rejection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import integrate, mixture
from scipy import stats as sps

from pymc_skewt import density
from pymc_skewt.stats.draws import complete_rows, draw_labels
from pymc_skewt.stats.tilting import gaps_below

INF, NAN = np.inf, np.nan


def draws_of(mu, scale, delta, nu, y, sides, n=20_000):
    """Draw one row; `sides` is as in `partial_rows.integrate`."""
    sides = np.array(sides, float)
    kinds = [density.OBSERVED, density.BELOW, density.ABOVE]
    codes = np.select([sides == 0, sides < 0, sides > 0], kinds, density.MISSING)
    component = density.Components.of(*(np.array([a]) for a in (1.0, mu, scale, delta, nu)))
    labels = np.zeros((n, 1), int)
    rng = np.random.default_rng(0)
    return complete_rows(np.array([y], float), codes[None], component, labels, rng)[:, 0]


@pytest.mark.parametrize("nu", [9.0, INF])
@pytest.mark.parametrize(
    ("q", "sides"),
    [
        (0, [-1, 1, -1, NAN]),
        (1, [0, 1, -1, NAN]),
        (1, [NAN, NAN, NAN, NAN]),
        (2, [NAN, 0, 1, 0]),
        (3, [0, NAN, NAN, 0]),
    ],
)
def test_draws_have_the_moments_that_quadrature_gives(q, sides, nu):
    at = mixture(q, (nu,))
    component = at.mu[0], at.scale[0], at.delta[0], nu
    y = np.array([-1.0, 2.5, -0.5, 0.3])
    _, mean, cov = integrate(*component, y, sides, 40)
    draws = draws_of(*component, y, sides)

    unknown = np.array(sides) != 0
    assert (draws[:, ~unknown] == y[~unknown]).all()
    assert not ((draws - y) * sides < 0).any()
    centered = (draws - mean)[:, unknown]
    products = centered[:, :, None] * centered[:, None]
    assert (abs(centered.mean(0)) < 4 * sps.sem(centered)).all()
    assert (abs(products.mean(0) - cov[np.ix_(unknown, unknown)]) < 4 * sps.sem(products)).all()


@pytest.mark.parametrize(
    ("nu", "limit"),
    [(0.3, -5.0), (0.3, 1e9), (4, 1e3), (4, 1e60), (300, 50.0), (INF, 40), (INF, 1e4)],
)
def test_a_cell_censored_far_in_a_tail_follows_that_tail(nu, limit):
    draws = draws_of([0.0], [[1.0]], np.zeros((1, 0)), nu, [limit], [1])[:, 0]
    law = sps.norm if nu == INF else sps.t(nu)
    assert sps.kstest(law.logsf(limit) - law.logsf(draws), "expon").pvalue > 0.001


def test_a_cell_beyond_the_range_of_squares_gives_finite_draws():
    at = mixture(2, (3.0,))
    for sides in ([1, NAN, 0, -1], [0, NAN, 0, -1]):
        draws = draws_of(at.mu[0], at.scale[0], at.delta[0], 3.0, [1e200, 0, 1, 2], sides, 100)
        assert np.isfinite(draws).all()
        assert np.median(abs(draws[:, 1])) > 1e198  # a t's cells are large together


@pytest.mark.parametrize("dof", [0.5, 5.0, INF])
def test_many_correlated_limits_agree_with_plain_rejection(dof):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(8, 8)) * np.geomspace(1, 1e-5, 8)
    limits = root @ rng.normal(size=8) / 2 + 0.5
    gaps = gaps_below(limits[None], root[None], np.array([dof]), np.zeros(4000, int), rng)

    mixing = 1.0 if dof == INF else np.sqrt(rng.chisquare(dof, (200_000, 1)) / dof)
    plain = limits - rng.normal(size=(200_000, 8)) @ root.T / mixing
    plain = plain[(plain > 0).all(axis=1)]
    assert len(plain) > 2000
    assert sps.ks_2samp(gaps, plain, method="asymp").pvalue.min() > 0.001


@pytest.mark.parametrize("r", [3, 12, 32])
def test_improbable_regions_of_nearly_singular_scales_are_drawn(r):
    rng = np.random.default_rng(r)
    root = np.linalg.qr(rng.normal(size=(30, r, r)))[0] * np.geomspace(1, 1e-3, r)
    limits = 10 * rng.normal(size=(30, r))
    gaps = gaps_below(limits, root, np.tile([1.0, 30.0, 1e4], 10), np.arange(30), rng)
    assert (np.isfinite(gaps) & (gaps > 0)).all()


def test_each_draw_comes_from_its_own_row_and_component(monkeypatch):
    monkeypatch.setattr("pymc_skewt.stats.draws._ENTRIES_AT_ONCE", 100)
    # In component k, the second cell is the first plus 10 k, to within 0.01.
    scale = np.tile([[1, 1], [1, 1 + 1e-6]], (3, 1, 1))
    mu = np.array([[0, 0], [0, 10], [0, 20]])
    components = density.Components.of(np.ones(3), mu, scale, np.ones((3, 2, 1)), np.full(3, INF))
    y = np.array([[0.5, NAN], [1, 7], [NAN, 11], [2, NAN], [NAN, NAN]])
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=(7, 5))

    draws = complete_rows(*density.classify(y, None), components, labels, rng)
    expected = np.where(np.isnan(y).any(axis=1), 10 * labels, 6)
    assert_allclose(draws[..., 1] - draws[..., 0], expected, atol=0.01)
    assert_array_equal(np.where(np.isnan(y), NAN, draws), np.tile(y, (7, 1, 1)))


def test_labels_follow_their_probabilities():
    probabilities = np.array([[0.2, 0.0, 0.8], [0.0, 1.0, 0.0], [0.5, 0.5, 0.0]])
    labels = draw_labels(probabilities, 20_000, np.random.default_rng(0))
    shares = np.eye(3)[labels].mean(axis=0)
    assert_allclose(shares, probabilities, atol=0.012)
    assert_array_equal(shares == 0, probabilities == 0)
