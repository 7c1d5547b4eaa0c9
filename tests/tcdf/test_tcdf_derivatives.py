import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from tcdf_oracles import by_blocks, flat_gradient, numerical_gradient, random_limits, random_scale

from pymc_skewt.tcdf import logcdf

NUS = [0.7, 2.3, 13, 2000, np.inf]


def relative_error(x, scale, nu, method, step=1e-6, **reference):
    expected = numerical_gradient(
        lambda *point: logcdf(*point, method, **reference).value, x, scale, nu, step
    )
    found = flat_gradient(logcdf(x, scale, nu, method, derivatives=True))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected), found[-1], expected[-1]


@pytest.mark.parametrize(
    ("q", "method"),
    [*((q, "exact") for q in range(1, 6)), (2, "sequential"), (6, "sequential")],
)
@pytest.mark.parametrize("nu", NUS)
def test_derivatives_are_those_of_the_value(q, method, nu):
    rng = np.random.default_rng(q)
    nu += method == "sequential"
    for condition in [2, 30, 300] * 3:
        scale = random_scale(rng, q, condition)
        x = rng.normal(-0.3, 1.2, q) * np.sqrt(np.diag(scale))
        error, d_nu, expected = relative_error(x, scale, nu, method)
        assert error < 1e-5
        assert_allclose(d_nu, expected, rtol=1e-5, atol=1e-6 / nu)


@pytest.mark.slow
@pytest.mark.parametrize("nu", NUS)
def test_lattice_derivatives_match_differences_of_a_dense_lattice(nu, q=7):
    rng = np.random.default_rng(q)
    for condition, shift in [(3, 0.5), (30, -1.5), (1000, 0)]:
        scale = random_scale(rng, q, condition)
        x = rng.normal(shift, 1, q) * np.sqrt(np.diag(scale))
        error, d_nu, expected = relative_error(x, scale, nu, "exact", n_points=2**15)
        assert error < 2e-2
        assert_allclose(d_nu, expected, rtol=2e-2, atol=2e-3 / nu)


@pytest.mark.parametrize(
    ("sizes", "n_points", "tolerance"),
    [((2, 2), None, 1e-4), ((3, 2), None, 1e-4), ((3, 2), 128, 2e-2), ((3, 3), 1024, 2e-2)],
)
@pytest.mark.parametrize("nu", [2.3, 13, np.inf])
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e7])
def test_derivatives_hold_near_singularity(sizes, n_points, tolerance, nu, condition):
    rng = np.random.default_rng(sum(sizes))
    for _ in range(15):
        blocks = [random_scale(rng, size, condition) for size in sizes]
        scale = linalg.block_diag(*blocks)
        # Above a draw, so that the region is not empty however thin the distribution is.
        x = rng.multivariate_normal(np.zeros(len(scale)), scale)
        x += rng.exponential(0.7, len(x)) * np.sqrt(np.diag(scale))
        expected = by_blocks(logcdf, x, blocks, nu)[1]
        found = flat_gradient(logcdf(x, scale, nu, n_points=n_points, derivatives=True))
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)
        # This is the mean of a score of size 1 / nu, under weights as accurate as the value.
        value_error = 5e-3 if len(x) <= 5 else 2e-2
        assert_allclose(found[-1], expected[-1], rtol=2e-2, atol=value_error / nu)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sizes", [(3, 3), (4, 4), (5, 5)])
def test_the_default_lattice_holds_on_nearly_singular_matrices(sizes):
    rng = np.random.default_rng(sum(sizes))
    for _ in range(100):
        blocks = [random_scale(rng, size, 1e6) for size in sizes]
        scale = linalg.block_diag(*blocks)
        x, nu = random_limits(rng, scale), rng.choice([4.5, 10, 50, np.inf])
        value, gradient = by_blocks(logcdf, x, blocks, nu)
        found = logcdf(x, scale, nu, derivatives=True)
        assert abs(found.value - value) < 0.04
        assert np.linalg.norm(flat_gradient(found) - gradient) < 0.06 * np.linalg.norm(gradient)


def test_a_rough_gradient_on_a_small_fixed_lattice_is_reported():
    scale, x = 1 - 1e-8 + 1e-8 * np.eye(6), np.zeros(6)
    with pytest.warns(RuntimeWarning, match="unsure.*n_points"):
        logcdf(x, scale, 5.0, n_points=128, derivatives=True)
    # The six are all but one variable, so they share its derivative equally.
    expected = 2 * stats.t.pdf(0, 5) / 6
    assert_allclose(logcdf(x, scale, 5.0, derivatives=True).d_x, expected, rtol=1e-2)


@pytest.mark.filterwarnings("ignore:.*is unsure")
def test_the_lattice_has_a_gradient_for_very_few_degrees_of_freedom():
    rng = np.random.default_rng(0)
    x, nu = rng.normal(size=(100, 6)), 10 ** rng.uniform(-3, -2, 100)
    found = logcdf(x, 1 + np.eye(6), nu, derivatives=True)
    assert all(np.isfinite(array).all() for array in found)
    assert_allclose(found.value, -np.log(7), atol=0.2)  # next to such tails, any limit is zero


def test_a_far_limit_keeps_its_part_in_the_gradient_of_the_scale():
    # Scaling the matrix by c^2 is dividing the limits by c, and the tail is a power.
    rng = np.random.default_rng(0)
    for _ in range(20):
        scale = random_scale(rng, 6, 1e4)
        d_scale = logcdf(rng.normal(-1, 0.5, 6) * 1e20, scale, 4.0, derivatives=True).d_scale
        assert_allclose(2 * np.sum(d_scale * scale), 4.0, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*is unsure")
@pytest.mark.parametrize("q", [4, 5])
def test_the_gradient_stays_within_its_bound_on_extreme_rows(q):
    # For a normal, -scale @ d_x is the mean over the region. Its Mahalanobis length is at most
    # sqrt(-2 log T), by Talagrand's inequality; a t's heavier tails make d_x smaller.
    rng = np.random.default_rng(q)
    for _ in range(600):
        scale = random_scale(rng, q, 10 ** rng.uniform(7, 12))
        x = rng.normal(size=(4, q)) * 10 ** rng.choice([0, 0, 1, 3, 20, 100.0], (4, q))
        result = logcdf(
            x * np.sqrt(np.diag(scale)), scale, 10 ** rng.uniform(1, 4), derivatives=True
        )
        length = np.linalg.norm(result.d_x @ np.linalg.cholesky(scale), axis=1)
        assert (length < 2 * np.sqrt(q - 2 * result.value)).all()
        assert np.isfinite(result.d_scale).all()


@pytest.mark.parametrize("q", [5, 6])
def test_rough_rows_have_the_same_bits_in_any_batch(q):
    rng = np.random.default_rng(q)
    scale = random_scale(rng, q, 1e4)
    x = rng.normal(0.5, 1.5, (40, q)) * np.sqrt(np.diag(scale))
    x[3, 1] = np.inf
    together = logcdf(x, scale, 6.5, derivatives=True)
    assert np.array_equal(together.value, logcdf(x, scale, 6.5).value)
    for row in range(len(x)):
        alone = logcdf(x[row], scale, 6.5, derivatives=True)
        assert all(np.array_equal(a, b[row]) for a, b in zip(alone, together, strict=True))


@pytest.mark.parametrize("q", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("nu", [1.5, 7, np.inf])
def test_derivatives_at_no_skewness(q, nu):
    result = logcdf(np.zeros(q), np.eye(q), nu, derivatives=True)
    peak = 1 / np.sqrt(2 * np.pi) if np.isinf(nu) else 1 / (np.sqrt(nu) * special.beta(nu / 2, 0.5))
    tolerance = 1e-10 if q <= 5 else 5e-3
    assert_allclose(result.d_x, 2 * peak, rtol=tolerance)
    assert_allclose(result.d_scale, (1 - np.eye(q)) / np.pi, atol=tolerance)
    assert abs(result.d_nu) < tolerance


@pytest.mark.parametrize("method", ["exact", "sequential"])
@pytest.mark.parametrize("q", [1, 2, 3, 5, 12])
def test_far_tails_have_the_asymptotic_gradient(q, method):
    scale, x = 0.3 + 0.7 * np.eye(q), np.full(q, -1e4)
    normal = logcdf(x, scale, np.inf, method, derivatives=True)
    assert_allclose(normal.value, -0.5 * x @ np.linalg.solve(scale, x), rtol=1e-5)
    assert_allclose(normal.d_x, -np.linalg.solve(scale, x), rtol=1e-5)
    student = logcdf(x, scale, 4.5, method, derivatives=True)
    assert_allclose(student.d_x @ x, -4.5, rtol=1e-5 if q <= 5 else 2e-2)
    assert np.isfinite(flat_gradient(student)).all()
