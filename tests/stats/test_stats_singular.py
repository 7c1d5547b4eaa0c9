"""A mixture with redundant variables, against the mixture of the free ones and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from partial_rows import mixture
from scipy import stats as sps

from pymc_skewt import stats

INF = np.inf
NAMES = ["total", "a", "one", "b", "c", "c in km"]
MATRIX = np.array([[1, 1, 0], [1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 1e-5]])
SHIFT = np.array([10, 0, 1, 0, 0, 0])


@pytest.fixture(scope="module")
def law():
    at = mixture(1, (6.0, 9.0), p=3)
    arrays = zip(at.mu, at.scale, at.delta, at.nu, strict=True)
    parts = [stats.cfust(mu=a, scale=b, delta=c, nu=d) for a, b, c, d in arrays]
    return stats.SingularMixture(stats.Mixture(at.weights, parts), [1, 3, 4], MATRIX, SHIFT, NAMES)


def test_draws_obey_the_formulas_and_have_the_moments(law):
    draws = law.rvs(50_000, random_state=0)
    assert_allclose(draws[:, 0], draws[:, 1] + draws[:, 3] + 10)
    assert_allclose(draws.mean(axis=0), law.mean(), atol=0.05)
    assert_allclose(np.cov(draws.T), law.cov(), atol=0.3)
    assert sps.kstest(draws[:5000, 0], law.marginal("total").cdf).pvalue > 0.001
    weights = np.array([1, -1, 5, 2, 0, 1e5])
    assert sps.kstest(draws[:5000] @ weights, law.affine(weights).cdf).pvalue > 0.001
    below = (draws[:, 0] < 10) & (draws[:, 1] < 0.5)
    assert_allclose(law.cdf([10, 0.5, INF, INF, INF, INF]), below.mean(), atol=0.01)


def test_the_density_is_that_of_the_free_variables_and_a_contradiction_warns(law):
    rows = law.rvs(5, random_state=0)
    assert_allclose(law.logpdf(rows), law.base.logpdf(rows[:, [1, 3, 4]]))
    rows[0, 5] += 1e-5
    with pytest.warns(UserWarning, match="differ from what the other variables imply"):
        law.logpdf(rows)
    with pytest.warns(UserWarning, match="differ from what the other variables imply"):
        law.conditional(["one", "a"], [2, 0])


@pytest.mark.filterwarnings("error")
def test_a_known_total_ties_its_parts(law):
    given = law.conditional(["c in km", "one", "total", "c"], [2e-5, 1, 11, 2])
    assert given.names == ("a", "b")
    assert_allclose(given.rvs(10, 0).sum(axis=1), 1)
    a = np.linspace(-40, 40, 4001)
    line = law.base.pdf(np.column_stack([a, 1 - a, np.full(len(a), 2)]))
    assert_allclose(given.marginal("a").pdf(a), line / np.trapezoid(line, a), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.marginal("one"), "constant"),
        (lambda d: d.conditional(["a", "total", "c"], [0, 0, 0]), "determine all the others"),
        (lambda d: d.cdf(np.zeros(6)), "determine one another"),
        (lambda d: stats.SingularMixture(d.base, [0, 1, 2], MATRIX, SHIFT), "as they are"),
    ],
)
def test_what_has_no_answer_is_refused(law, call, message):
    with pytest.raises(ValueError, match=message):
        call(law)


def normal_with_formulas(means, sds, free, matrix):
    normal = stats.restricted_mst(mu=means, scale=np.diag(sds) ** 2, delta=[0] * len(sds), nu=INF)
    return stats.SingularMixture(stats.Mixture([1], [normal]), free, matrix, [0] * len(matrix))


@pytest.mark.parametrize("error", [1e-16, 1e-8, 1e-5])
def test_a_variable_that_the_given_ones_determine_may_come_first(error):
    matrix = [[0.5 + error, 0.5 - error], [1, 0], [0, 1], [1, 1]]  # mean, a, b and total
    law = normal_with_formulas([10, 20], [2, 3], [1, 2], matrix)
    given = law.conditional(3, 43.0)  # the 13 above the mean are shared as the variances, 4 to 9
    assert_allclose(given.mean(), [21.5, 14, 29], atol=1e-3)
    assert_allclose(given.cov().diagonal(), [0, 36 / 13, 36 / 13], atol=1e-6)
    reordered = law.marginal([3, 0, 1, 2]).conditional(0, 43.0)
    assert_allclose(reordered.mean(), [21.5, 14, 29], atol=1e-3)


def test_two_totals_determine_the_part_in_which_they_differ():
    matrix = [*np.eye(3), [1, 1 + 1e-8, 1], [0, 1, 1 - 1e-8]]
    law = normal_with_formulas([5, 10, 20], [1, 2, 3], [0, 1, 2], matrix)
    assert_allclose(law.conditional([3, 4], [50, 43]).mean(), [7, 14, 29], rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_total_determines_a_small_part_beside_a_large_one():
    law = normal_with_formulas([1e5, 5, 20], [2e4, 1, 3], [0, 1, 2], [*np.eye(3), [1, 1, 0]])
    given = law.conditional([3, 0], [1e5 + 8, 1e5])
    assert_allclose(given.mean(), [8, 20])
    assert_allclose(given.cov(), [[0, 0], [0, 9]], atol=1e-9)
