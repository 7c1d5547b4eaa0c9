"""The E-step on rows with observed, missing and censored cells, and with labels."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import LIMITS, holey_rows, mixture, standardised
from scipy import stats

from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.units import Units
from pymc_skewt.density import Limits
from pymc_skewt.em import rows as rows_module
from pymc_skewt.em.estep import EStep
from pymc_skewt.model import likelihood


def table(q, n=90):
    """Rows whose t-CDFs are all by quadrature, with weights (some zero) and labels."""
    values, rng = holey_rows(n), np.random.default_rng(2)
    censored = ((values <= LIMITS.lower) | (values >= LIMITS.upper)).sum(1)
    values = np.r_[values[censored + q <= 3], np.full((1, 4), np.nan)]
    return Chunk(
        values, rng.integers(0, 4, len(values)) / 2, rng.choice([-1, -1, 0, 1], len(values))
    )


def sums_of(chunk, parameters, e_step=None, **options):
    rows = standardised(chunk.values, LIMITS, chunk.weights, chunk.labels, **options)
    return rows.sums(parameters, e_step or EStep())


def assert_sums_close(found, expected, tolerance):
    for name, a, b in zip(found._fields, found, expected, strict=True):
        if name == "context":  # these rows have none
            continue
        assert_allclose(a, b, 0, tolerance * np.abs(b).max(initial=1), err_msg=name)


@pytest.mark.parametrize("q", [0, 1, 2])
@pytest.mark.parametrize("nu", [(0.8, 6.0), (np.inf, 3.0)])
def test_sums_are_the_derivatives_of_the_log_likelihood(q, nu):
    parameters, chunk, rng = mixture(q, nu), table(q), np.random.default_rng(3)
    sums = sums_of(chunk, parameters)

    def score(**changes):
        return likelihood.totals(replace(parameters, **changes), None, chunk, LIMITS).log_likelihood

    assert_allclose(sums.log_likelihood, score(), 1e-13)
    slopes = sums.counts / parameters.weights, sums.d_mu, sums.d_scale, sums.d_delta
    for (name, value), slope in zip(
        vars(parameters).items(), (*slopes, sums.d_nu.sum(1)), strict=True
    ):
        for _ in range(2):
            step = 1e-5 * rng.normal(size=value.shape)
            step = step + step.mT if name == "scale" else step
            change = (score(**{name: value + step}) - score(**{name: value - step})) / 2
            assert_allclose((slope * step).sum(), change, 1e-6, 1e-11, err_msg=name)


def test_latent_moments_match_simulation():
    parameters, rng, n = mixture(2, (5.0,)), np.random.default_rng(0), 400_000
    w = rng.gamma(2.5, 0.4, n)
    u = abs(rng.normal(size=(n, 2))) / np.sqrt(w)[:, None]
    noise = rng.multivariate_normal(np.zeros(4), parameters.scale[0], n) / np.sqrt(w)[:, None]
    y = parameters.mu + u @ parameters.delta[0].T + noise
    inside = (y[:, 0] <= -1) & (y[:, 2] <= -0.5)
    design = np.c_[np.ones(n), u][inside]
    products = w[inside, None, None] * design[:, :, None] * design[:, None]
    sums = sums_of(Chunk(np.array([[-1, np.nan, -0.5, np.nan]])), parameters)
    assert (abs(sums.moments[0] - products.mean(0)) < 4 * stats.sem(products)).all()


def test_sums_do_not_depend_on_chunks_threads_or_keeping_the_rows(monkeypatch):
    parameters, chunk = mixture(1), table(1, 300)
    expected = sums_of(chunk, parameters, size=16)
    for a, b in zip(sums_of(chunk, parameters, size=16, n_jobs=2), expected, strict=True):
        assert_array_equal(a, b)
    assert_sums_close(sums_of(chunk, parameters, size=1000), expected, 1e-13)
    monkeypatch.setattr(rows_module, "_MOST_CELLS_KEPT", 0)
    assert_sums_close(sums_of(chunk, parameters, size=3), expected, 1e-13)


def test_limits_are_in_the_sources_units():
    parameters, values = mixture(1), table(1).values
    units = Units(np.array([1e3, -7.0, 0.1, 0.0]), np.array([0.3, 11.0, 1e-3, 5.0]))
    limits = Limits(*(limit * units.spread + units.shift for limit in LIMITS))
    moved = standardised(np.clip(values, *LIMITS) * units.spread + units.shift, limits, units=units)
    assert_sums_close(moved.sums(parameters, EStep()), sums_of(Chunk(values), parameters), 1e-10)


@pytest.mark.parametrize("q", [0, 1, 2])
def test_the_monte_carlo_e_step_is_near_the_exact_one(q):
    parameters, chunk = mixture(q, (7.0, np.inf)), table(q)
    found = sums_of(chunk, parameters, EStep("monte_carlo", draws=2000, seed=(1,)))
    exact = sums_of(chunk, parameters)
    assert_sums_close(found, exact, 0.05)
    assert not np.array_equal(found.d_mu, exact.d_mu)


@pytest.mark.parametrize("q", [0, 1, 2])
@pytest.mark.parametrize("e_step", [EStep("sequential"), EStep(rough_from=2)], ids=["kim", "rough"])
def test_sequential_e_steps_become_exact_as_the_cells_become_independent(q, e_step):
    start, chunk = mixture(q, (1e9, np.inf)), table(q)
    for tie in 1e-2, 1e-5:  # the derivatives' errors are of the first order in it
        scale = start.scale * np.where(np.eye(4), 1, tie)
        parameters = replace(start, scale=scale, delta=tie * start.delta)
        found, exact = sums_of(chunk, parameters, e_step), sums_of(chunk, parameters)
        assert_sums_close(found, exact, tie)
        assert not np.array_equal(found.d_mu, exact.d_mu)


@pytest.mark.parametrize("nu", [5.0, 80.0, np.inf])
@pytest.mark.parametrize("negligible", [EStep().negligible, 1e-3])
def test_skipped_pairs_are_negligible(nu, negligible):
    parameters = mixture(2, (nu,) * 5)
    parameters = replace(parameters, mu=4 * parameters.mu, scale=0.2 * parameters.scale)
    chunk = Chunk(table(2, 300).values)
    everything = sums_of(chunk, parameters, EStep(negligible=0))
    found = sums_of(chunk, parameters, EStep(negligible=negligible))
    lost = everything.log_likelihood - found.log_likelihood
    assert -1e-10 < lost < 1e-10 + negligible * len(chunk.values)
    assert lost > 0 or negligible < 1e-3
    assert_sums_close(found, everything, 1e-13 + 10 * negligible)


def test_a_sigma_that_is_not_positive_definite_has_no_finite_likelihood():
    parameters = mixture(1)
    parameters.scale[1, 0, 0] = -1.0
    sums = sums_of(Chunk(np.array([[-2.0, 0.0, 0.0, 0.0]])), parameters)
    assert not np.isfinite(sums.log_likelihood)
