"""The frozen mixture, and the tails and quantiles of one variable."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import integrate, mixture
from scipy import stats as sps
from scipy.integrate import quad

from pymc_skewt import stats

INF, NAN = np.inf, np.nan
LEVELS = np.array([1e-100, 1e-12, 1e-6, 0.01, 0.4, 0.5])


def example(q, p=4, nu=(4.5, 9.0), names=None):
    """Return a mixture, and each component's (mu, scale, delta, nu)."""
    at = mixture(q, nu, p)
    arrays = list(zip(at.mu, at.scale, at.delta, at.nu, strict=True))
    parts = [stats.cfust(mu=a, scale=b, delta=c, nu=d) for a, b, c, d in arrays]
    return stats.Mixture(at.weights, parts, names), arrays


def by_quadrature(law, arrays, y, sides, n=60):
    """Return the mixture's likelihood of a row, and the mean and covariance of its cells."""
    masses, means, covs = map(
        np.array, zip(*(integrate(*own, y, sides, n) for own in arrays), strict=True)
    )
    shares = law.weights * masses / (law.weights @ masses)
    mean = shares @ means
    spread = covs + (means - mean)[:, :, None] * (means - mean)[:, None]
    return law.weights @ masses, mean, np.tensordot(shares, spread, 1)


@pytest.mark.parametrize("q", [1, 2])
def test_density_and_moments_match_quadrature(q):
    law, arrays = example(q)
    y = np.array([0.2, 0.7, -0.4, -1.5])
    assert_allclose(law.pdf(y), by_quadrature(law, arrays, y, np.zeros(4))[0], 1e-7)
    _, mean, cov = by_quadrature(law, arrays, y, np.full(4, NAN))
    assert_allclose(law.mean(), mean, 0, 1e-6)
    assert_allclose(law.cov(), cov, 0, 1e-5)
    below = by_quadrature(law, arrays, y, [NAN, -1, NAN, NAN])[0]
    assert_allclose([law.marginal(1).cdf(0.7), law.cdf([INF, 0.7, INF, INF])], below, 1e-7)


@pytest.mark.parametrize("q", [0, 1, 2])
def test_a_conditional_and_its_quantiles_match_quadrature(q):
    law, arrays = example(q)
    y = np.array([0.2, 0.7, -0.4, -1.5])
    given = law.conditional([3, 1], [-1.5, 0.7])
    mass, mean, cov = by_quadrature(law, arrays, y, [NAN, 0, NAN, 0])
    assert_allclose(given.mean(), mean[::2], 0, 1e-7)
    assert_allclose(given.cov(), cov[::2, ::2], 0, 1e-7)
    assert_allclose(given.pdf(y[::2]), law.pdf(y) / mass, 1e-7)

    y[2] = given.marginal(1).ppf(0.05)
    assert_allclose(by_quadrature(law, arrays, y, [NAN, 0, -1, 0])[0] / mass, 0.05, 1e-6)


def test_marginals_maps_and_conditionals_commute():
    law = example(2)[0]
    points = np.array([[0.3, -1.0], [2.0, 0.5]])
    at_once = law.conditional([1, 3], [0.7, -1.5])
    in_turn = law.conditional(1, 0.7).marginal([2, 1, 0]).conditional(0, -1.5)
    assert_allclose(in_turn.logpdf(points[:, ::-1]), at_once.logpdf(points), 1e-10)
    assert_allclose(in_turn.mean()[::-1], at_once.mean(), 1e-9)
    assert_allclose(in_turn.rvs(4000, 0).mean(0)[::-1], at_once.mean(), atol=0.1)

    mapped_last = at_once.affine([2.0, -1.0], 3.0)
    matrix = [[2, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    mapped_first = law.affine(matrix, [3, 0, 0]).conditional([1, 2], [0.7, -1.5])
    assert_allclose(mapped_last.ppf([0.01, 0.9]), mapped_first.ppf([0.01, 0.9]), 1e-9)
    assert sps.kstest(at_once.rvs(3000, 0) @ [2, -1] + 3, mapped_last.cdf).pvalue > 0.001


@pytest.mark.parametrize("nu", [0.7, 4.0, INF])
def test_symmetric_quantiles_are_those_of_students_t(nu):
    law = stats.restricted_mst(mu=3e-5, scale=4e-10, delta=0.0, nu=nu)
    peer = (sps.norm if nu == INF else sps.t(nu)).cdf
    assert_allclose(peer((law.ppf(LEVELS) - 3e-5) / 2e-5), LEVELS, 1e-9)
    assert_allclose(peer((3e-5 - law.isf(LEVELS)) / 2e-5), LEVELS, 1e-9)


def test_both_tails_of_a_skew_normal_match_scipy():
    law = stats.unrestricted_mst(scale=1.0, delta=3.0, nu=INF)
    peer = sps.skewnorm(3, scale=np.sqrt(10))
    assert_allclose(law.sf([-2.0, 5.0, 30.0]), peer.sf([-2.0, 5.0, 30.0]), 1e-7)
    assert_allclose(peer.cdf(law.ppf(LEVELS[1:])), LEVELS[1:], 1e-6)
    assert_allclose(peer.sf(law.isf(LEVELS[1:])), LEVELS[1:], 1e-6)


def test_quantiles_at_one_in_a_million_with_two_skewing_directions_match_quadrature():
    law, arrays = example(2, p=1)
    assert_allclose(by_quadrature(law, arrays, [law.ppf(1e-6)], [-1], 100)[0], 1e-6, 1e-5)
    assert_allclose(by_quadrature(law, arrays, [law.isf(1e-6)], [1], 100)[0], 1e-6, 1e-5)


def tail_by_convolution(delta, nu, y):
    """Return P(Y > y) at scale 1. The half-normal terms are added up on a grid."""
    step = 0.004
    edges = np.arange(0, 9 * max(abs(delta)), step)
    masses, start = np.ones(1), 0.0
    for size in delta:
        own = np.diff(sps.halfnorm.cdf(edges / abs(size)))
        masses = np.convolve(masses, own if size > 0 else own[::-1])
        start += step / 2 if size > 0 else step / 2 - edges[-1]
    sums = start + step * np.arange(len(masses))
    mixing = sps.chi(nu, scale=nu**-0.5)
    return quad(
        lambda s: mixing.pdf(s) * (masses @ sps.norm.cdf(sums - y * s)), 0, 30 / y, epsabs=0
    )[0]


@pytest.mark.parametrize(("q", "tolerance"), [(4, 1e-4), (8, 2e-3)])
def test_a_far_quantile_is_right_with_many_skewing_directions(q, tolerance):
    delta = np.linspace(-0.7, 1.2, q)
    y = stats.cfust(scale=1.0, delta=delta, nu=5).isf(1e-6)
    assert_allclose(tail_by_convolution(delta, 5, y), 1e-6, tolerance)


def test_quantiles_cross_the_gap_between_distant_components():
    parts = [stats.restricted_mst(mu=mu, scale=1e-4, delta=0, nu=INF) for mu in (0, 1e4, -50)]
    law = stats.Mixture([0.998, 0.001, 0.001], parts)
    assert_allclose(law.ppf([0.0005, 0.5, 0.9995]), [-50, 0, 1e4], atol=1e-8)


def test_levels_keep_their_shape_and_reach_both_ends():
    law = example(1, p=1)[0]
    assert_array_equal(law.ppf([[0, NAN, 1]]), [[-INF, NAN, INF]])
    assert_array_equal(law.isf([0, 1]), [INF, -INF])
    assert_array_equal(law.sf([-INF, NAN, INF]), [1, NAN, 0])
    assert isinstance(law.ppf(0.3), float)
    assert law.ppf([]).shape == (0,)
    assert stats.cfust(scale=1, delta=1, nu=0.3).ppf(1e-200) == -INF  # it is near -1e666


def test_moments_that_a_component_lacks_are_not_numbers():
    assert np.isnan(example(1, nu=(0.9, 5))[0].mean()).all()
    law = example(1, nu=(1.5, 5))[0]
    assert_array_equal(law.cov().diagonal(), INF)
    assert_allclose(stats.Mixture([0, 1], law.components).cov(), law.components[1].cov())


def test_a_component_that_the_values_rule_out_is_dropped():
    law = example(1, nu=(INF, 3))[0]
    given = law.conditional(0, 1e8)
    assert_array_equal(given.weights, [1])
    assert_allclose(given.mean(), law.components[1].conditional(0, 1e8).mean())


def test_named_variables_are_matched_by_name():
    law = pickle.loads(pickle.dumps(example(1, 3, names=["a", "b", "c"])[0]))
    frame = pd.DataFrame(law.rvs(4, 0), columns=["a", "b", "c"])
    assert_array_equal(law.logpdf(frame[["c", "a", "b"]]), law.logpdf(frame.to_numpy()))
    assert_array_equal(law.marginal(["c", 0]).mean(), law.mean()[[2, 0]])
    assert law.marginal("b").cdf(frame["b"]).shape == (4,)
    assert_allclose(law.affine(pd.Series({"c": 1, "b": 0, "a": 0})).mean(), law.mean()[2])
    given = law.conditional(["c", "a"], pd.Series({"a": 1.0, "c": 2.0}))
    assert given.names == ("b",)
    assert_allclose(given.mean(), law.conditional([0, 2], [1.0, 2.0]).mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.ppf(0.5), "ppf needs one variable"),
        (lambda d: d.sf([0, 0]), "sf needs one variable"),
        (lambda d: d.marginal(0).ppf(95), "level must be a probability"),
        (lambda d: d.marginal("z"), r"names out of \['a', 'b'\]"),
        (lambda d: d.logpdf(pd.DataFrame({"a": [0], "z": [0]})), "y is labelled"),
        (lambda d: d.conditional(0, 1e200), "too far in every component's tail"),
        (lambda d: d.affine([[1, 1], [2, 2]]), "linearly independent"),
        (lambda d: stats.Mixture([0.5, 0.6], d.components), "sum to 1"),
        (lambda d: stats.Mixture([1], [sps.norm()]), "components must be"),
        (lambda d: stats.Mixture([0.5, 0.5], [d, d.marginal(0)]), "equally many variables"),
        (lambda d: stats.Mixture(d.weights, d.components, ["a"]), "one name for each"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(example(1, 2, (INF, INF), ["a", "b"])[0])
