import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from tcdf_oracles import flat_gradient, numerical_gradient, random_scale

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
    [(1, "exact"), (2, "exact"), (3, "exact"), (2, "sequential"), (6, "sequential")],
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


@pytest.mark.parametrize("q", [4, 5, 7])
@pytest.mark.parametrize("nu", NUS)
def test_lattice_derivatives_match_differences_of_a_dense_lattice(q, nu):
    rng = np.random.default_rng(q)
    for condition, shift in [(3, 0.5), (30, -1.5), (1000, 0)]:
        scale = random_scale(rng, q, condition)
        x = rng.normal(shift, 1, q) * np.sqrt(np.diag(scale))
        error, d_nu, expected = relative_error(x, scale, nu, "exact", n_points=2**15)
        assert error < 2e-2
        assert_allclose(d_nu, expected, rtol=2e-2, atol=2e-3 / nu)


@pytest.mark.parametrize("q", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("nu", [1.5, 7, np.inf])
def test_derivatives_at_no_skewness(q, nu):
    result = logcdf(np.zeros(q), np.eye(q), nu, derivatives=True)
    peak = 1 / np.sqrt(2 * np.pi) if np.isinf(nu) else 1 / (np.sqrt(nu) * special.beta(nu / 2, 0.5))
    tolerance = 1e-10 if q <= 3 else 5e-3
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
    assert_allclose(student.d_x @ x, -4.5, rtol=1e-5 if q <= 3 else 2e-2)
    assert np.isfinite(flat_gradient(student)).all()
