"""`SkewT`: PyMC's own checks, both tails, and the distributions that wrap it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc import testing
from scipy import integrate, optimize, special, stats

import pymc_skewt as st
from pymc_skewt.compat import PYMC_6

DOMAINS = {
    "nu": testing.Domain([0, 0.5, 1, 4.5, 100, np.inf]),
    "mu": testing.R,
    "sigma": testing.Rplusbig,
    "delta": testing.R,
}
VALUES = {"nu": 4.5, "mu": 1.0, "sigma": 0.7, "delta": -2.0}


def logpdf(value, nu, mu, sigma, delta):
    """Azzalini and Capitanio's form."""
    omega = np.hypot(sigma, delta)
    z = (value - mu) / omega
    stretch = 1 if np.isinf(nu) else np.sqrt((nu + 1) / (nu + z**2))
    return (
        np.log(2 / omega)
        + stats.t.logpdf(z, nu)
        + stats.t.logcdf(delta / sigma * z * stretch, nu + 1)
    )


def logcdf(value, nu, mu, sigma, delta):
    """Y is a radius times a fixed function of an angle, and the radius has a closed-form tail."""
    z, turn = (value - mu) / np.hypot(sigma, delta), np.arctan2(delta, sigma)

    def log_beyond(angle):
        square = (z / np.sin(angle)) ** 2
        return -square / 2 if np.isinf(nu) else -nu / 2 * np.log1p(square / nu)

    if z > 0:
        return np.log1p(-np.exp(logcdf(-value, nu, -mu, sigma, -delta)))
    end = np.pi / 2 - turn
    peak = log_beyond(min(end, np.pi / 2))
    cuts = [c for c in (abs(z) / 10, abs(z), np.pi / 2, 0.99 * end) if 0 < c < end]
    area = integrate.quad(
        lambda angle: np.exp(log_beyond(angle) - peak), 0, end, points=cuts, epsabs=0, epsrel=1e-12
    )
    return peak + np.log(area[0] / np.pi)


def icdf(q, **values):
    root = optimize.brentq(lambda u: logcdf(np.sinh(u), **values) - np.log(q), -14, 14, xtol=1e-14)
    return np.sinh(root)


def test_the_two_references_agree():
    for y in (-5.0, 0.3, 2.0):
        area = integrate.quad(lambda x: np.exp(logpdf(x, **VALUES)), -np.inf, y)[0]
        assert np.log(area) == pytest.approx(logcdf(y, **VALUES), abs=1e-8)


def test_pymcs_check_of_logp():
    testing.check_logp(st.SkewT, testing.R, DOMAINS, logpdf, decimal=9)


def test_pymcs_checks_of_both_tails():
    testing.check_logcdf(st.SkewT, testing.R, DOMAINS, logcdf, decimal=9)

    def logccdf(value, nu, mu, sigma, delta):
        return logcdf(-value, nu, -mu, sigma, -delta)

    if PYMC_6:  # PyMC 5 has no such check
        testing.check_logccdf(st.SkewT, testing.R, DOMAINS, logccdf, decimal=9)
    points = [-20.0, -0.5, 2.0, 300.0]
    found = pm.logccdf(st.SkewT.dist(**VALUES), points).eval()
    np.testing.assert_allclose(found, [logccdf(y, **VALUES) for y in points], atol=1e-9)


def test_pymcs_checks_of_icdf():
    domains = DOMAINS | {"nu": testing.Domain([0, 1, 4.5, 100, np.inf])}
    testing.check_icdf(st.SkewT, domains, icdf, n_samples=30)
    testing.check_selfconsistency_icdf(st.SkewT, DOMAINS, decimal=10)


class TestDraws(testing.BaseTestDistributionRandom):
    pymc_dist = st.SkewT
    pymc_dist_params = expected_rv_op_params = VALUES
    checks_to_run = ("check_pymc_params_match_rv_op", "check_rv_size")


@pytest.mark.parametrize("nu", [0.7, 4.5, np.inf])
def test_draws_follow_the_cdf(nu):
    values = VALUES | {"nu": nu}
    y = pm.draw(st.SkewT.dist(**values, size=20_000), random_seed=0)
    edges = np.quantile(y, np.linspace(0.05, 0.95, 19)).round(1)
    shares = np.diff([0, *(np.exp(logcdf(edge, **values)) for edge in edges), 1])
    counts = np.bincount(np.searchsorted(edges, y))
    assert stats.chisquare(counts, len(y) * shares).pvalue > 0.001


@pytest.mark.parametrize("nu", [0.5, 4.5, 300.0, np.inf])
@pytest.mark.parametrize("delta", [-30.0, 0.0, 0.4, 5.0])
def test_both_tails_keep_their_digits_and_icdf_inverts_them(nu, delta):
    values = {"nu": nu, "mu": 0.0, "sigma": 1.0, "delta": delta}
    far = np.array([1, 3, 8, 30] if nu > 100 else [1, 30, 1e4, 1e20]) * np.hypot(1, min(delta, 0))
    y, mirror = st.SkewT.dist(**values), st.SkewT.dist(**values | {"delta": -delta})
    expected = np.array([logcdf(-each, **values) for each in far])
    outputs = [pm.logcdf(y, -far), pm.logccdf(mirror, far), pm.logcdf(mirror, far)]
    lower, upper, rest, quantiles = pytensor.function(
        [], [*outputs, pm.icdf(y, np.exp(expected))]
    )()
    np.testing.assert_allclose([lower, upper], [expected, expected], rtol=1e-10)
    np.testing.assert_allclose(rest, np.log1p(-np.exp(expected)), rtol=1e-8)
    np.testing.assert_allclose(quantiles, -far, rtol=1e-8)


def test_the_ends_of_the_line():
    y, ends = st.SkewT.dist(**VALUES), np.array([-np.inf, np.inf, np.nan])
    np.testing.assert_equal(pm.logp(y, ends).eval(), [-np.inf, -np.inf, np.nan])
    np.testing.assert_equal(pm.logcdf(y, ends).eval(), [-np.inf, 0, np.nan])
    np.testing.assert_equal(pm.icdf(y, np.array([0, 1, np.nan])).eval(), ends)
    assert pm.icdf(st.SkewT.dist(nu=0.5, delta=1.0), 1e-200).eval() == -np.inf


@pytest.mark.parametrize(
    ("function", "reference", "at"),
    [
        (pm.logcdf, logcdf, -4.0),
        (pm.logcdf, logcdf, 1.5),
        (pm.icdf, icdf, 0.1),
        (pm.icdf, icdf, 0.8),
    ],
)
def test_first_and_second_derivatives(function, reference, at):
    t, direction = pt.scalar(), np.array([1.0, 0.5, 0.2, -0.6])

    def moved(t):
        return {name: VALUES[name] + t * step for name, step in zip(VALUES, direction, strict=True)}

    slope = pt.grad(function(st.SkewT.dist(**moved(t)), at + t / 20), t)
    found = pytensor.function([t], [slope, pt.grad(slope, t)])(0.0)
    f = np.array([reference(at + k / 2000, **moved(k / 100)) for k in range(-2, 3)])
    expected = f @ [1, -8, 0, 8, -1] / 0.12, f @ [-1, 16, -30, 16, -1] / 12e-4
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_compiled_back_ends_have_the_quantile_and_the_cdf(mode):
    q, y = pt.vector(shape=(2,)), st.SkewT.dist(**VALUES)
    function = pytensor.function([q], [pm.icdf(y, q), pm.logcdf(y, q)], mode=mode)
    expected = [[f(each, **VALUES) for each in (0.1, 0.8)] for f in (icdf, logcdf)]
    np.testing.assert_allclose(function([0.1, 0.8]), expected, rtol=1e-9)


def test_censored_truncated_and_mixed_variables():
    y, base = np.array([-2.0, -0.5, 1.0]), st.SkewT.dist(**VALUES)
    density, (low, high) = logpdf(y, **VALUES), (np.exp(logcdf(at, **VALUES)) for at in (-2, 1))
    censored = pm.logp(pm.Censored.dist(base, -2, 1), y).eval()
    np.testing.assert_allclose(censored, [np.log(low), density[1], np.log1p(-high)], rtol=1e-10)

    truncated = pm.Truncated.dist(base, -2, 1, size=3)
    np.testing.assert_allclose(
        pm.logp(truncated, y).eval(), density - np.log(high - low), rtol=1e-10
    )
    draws = pm.draw(pm.Truncated.dist(base, -2, 1, size=300), random_seed=0)
    shares = [(np.exp(logcdf(each, **VALUES)) - low) / (high - low) for each in draws]
    assert stats.kstest(shares, "uniform").pvalue > 0.001

    other = VALUES | {"delta": 3.0}
    expected = special.logsumexp([density, logpdf(y, **other)], axis=0, b=[[0.3], [0.7]])
    for components in ([base, st.SkewT.dist(**other)], st.SkewT.dist(**other | {"delta": [-2, 3]})):
        mixture = pm.Mixture.dist([0.3, 0.7], components)
        np.testing.assert_allclose(pm.logp(mixture, y).eval(), expected, rtol=1e-10)


def test_a_censored_regression_recovers_its_truth():
    rng, truth = np.random.default_rng(0), np.array([0.5, 1.5, np.log(0.6), 2.0, np.log(5)])
    x = rng.normal(size=1500)
    errors = (2 * abs(rng.normal(size=1500)) + rng.normal(0, 0.6, 1500)) / np.sqrt(
        rng.gamma(2.5, 0.4, 1500)
    )
    y = np.clip(0.5 + 1.5 * x + errors, 1, 6)
    assert np.mean(y == 1) > 0.2
    with pm.Model() as model:
        a, b, log_sigma, delta, log_nu = pm.Flat("theta", shape=5)
        latent = st.SkewT.dist(
            nu=pt.exp(log_nu), mu=a + b * x, sigma=pt.exp(log_sigma), delta=delta
        )
        pm.Censored("y", latent, lower=1, upper=6, observed=y)
    loss = model.compile_fn([-model.logp(), -model.dlogp()], point_fn=False)
    mode = optimize.minimize(loss, [0, 0, 0, 1, 2], jac=True, method="L-BFGS-B").x
    covariance = np.linalg.inv(-pm.find_hessian({"theta": mode}, model=model, negate_output=False))
    assert np.sqrt(np.diag(covariance))[:4].max() < 0.2  # the upper limit hides most of nu
    assert stats.chi2.sf((mode - truth) @ np.linalg.solve(covariance, mode - truth), 5) > 0.01


def test_defaults_support_point_and_bad_arguments():
    assert pm.logp(st.SkewT.dist(nu=3, delta=0), 0.7).eval() == pytest.approx(
        stats.t.logpdf(0.7, 3)
    )
    with pm.Model() as model:
        st.SkewT("x", nu=0.5, mu=[1, 2], delta=3, size=(3, 2))
    testing.assert_support_point_is_expected(
        model, np.tile([1, 2], (3, 1)) + 3 * np.sqrt(2 / np.pi)
    )
    assert "x ~ SkewT(" in model.str_repr()
    with pytest.raises(ValueError, match=r"delta has batch shape \(3,\)"):
        st.SkewT.dist(nu=3, delta=[1, 2, 3], size=2)
    with pytest.raises(TypeError, match="sigma must be a numeric"):
        st.SkewT.dist(nu=3, sigma=None, delta=1)
