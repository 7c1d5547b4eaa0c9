"""The Op's kernels on groups of rows with missing and censored cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import integrate, mixture

from pymc_skewt import tcdf
from pymc_skewt.ops import split_kernels

CODES = {
    0: [[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]],
    1: [[1, 2, 1, 1], [3, 0, 0, 1], [0, 0, 3, 0]],
    2: [[2, 1, 1, 3], [0, 3, 3, 1], [2, 0, 2, 0]],
}


def arguments(k, q, rows):
    parameters, y = (
        mixture(q, (4.5, 9.0, np.inf)),
        np.random.default_rng(1).normal(size=(3, rows, 4)),
    )
    return [y, parameters.scale, parameters.delta, parameters.nu, np.array(CODES[k], float)]


@pytest.mark.parametrize(("k", "q"), [(1, 0), (1, 2), (2, 0), (2, 1)])
def test_the_results_give_the_likelihood_of_quadrature(k, q):
    y, scale, delta, nu, codes = inputs = arguments(k, q, 1)
    log_t, x, conditional, dof = split_kernels.forward(*inputs)
    sides = np.array([np.nan, 0, -1, 1])[codes.astype(int)]
    cases = zip(scale, delta, nu, y[:, 0], sides, strict=True)
    expected = np.log([integrate(np.zeros(4), *case)[0] for case in cases])
    assert_allclose(log_t[:, 0] + tcdf.logcdf(x[:, 0], conditional, dof).value, expected, 0, 1e-7)


@pytest.mark.parametrize("rows", [1, 11])
@pytest.mark.parametrize("q", [0, 2])
@pytest.mark.parametrize("k", CODES)
def test_backward_is_the_derivative_of_forward(k, q, rows):
    inputs, rng = arguments(k, q, rows), np.random.default_rng(2)
    inputs[3][2] = 0.7
    cotangents = [rng.normal(size=result.shape) for result in split_kernels.forward(*inputs)]

    def total(at, step):
        results = split_kernels.forward(*inputs[:at], inputs[at] + step, *inputs[at + 1 :])
        return sum((a * b).sum() for a, b in zip(results, cotangents, strict=True))

    for at, slope in enumerate(split_kernels.backward(*inputs, *cotangents)):
        step = 1e-6 * rng.normal(size=slope.shape)
        assert_allclose((slope * step).sum(), (total(at, step) - total(at, -step)) / 2, 1e-6, 1e-13)


def test_short_calls_add_up_to_one_long_one(monkeypatch):
    inputs = arguments(1, 2, 50)
    results = split_kernels.forward(*inputs)
    expected = *results, *split_kernels.backward(*inputs, *results)
    monkeypatch.setattr(split_kernels, "PIECE_SECONDS", 5e-7)
    found = *split_kernels.forward(*inputs), *split_kernels.backward(*inputs, *results)
    for a, b in zip(found[:-1], expected[:-1], strict=True):
        assert_allclose(a, b, 1e-11, 1e-11)
    assert_allclose(found[-1][:2], expected[-1][:2], 1e-11)


def test_an_infinite_limit_leaves_the_marginal_and_its_gradient():
    def with_gradient(codes):
        inputs = arguments(1, 1, 3)
        inputs[0][..., 1], inputs[4] = np.inf, np.tile(codes, (3, 1))
        log_t, x, conditional, dof = split_kernels.forward(*inputs)
        value, d_x, d_scale, d_m = tcdf.logcdf(
            x, conditional[:, None], dof[:, None], derivatives=True
        )
        cotangents = np.ones_like(log_t), d_x, d_scale.sum(1), d_m.sum(1)
        return log_t + value, *split_kernels.backward(*inputs, *cotangents)

    for a, b in zip(with_gradient([1.0, 2, 1, 1]), with_gradient([1.0, 0, 1, 1]), strict=True):
        assert_allclose(a, b, 1e-10, 1e-12, equal_nan=False)


def test_invalid_parameters_give_nan_in_their_own_group_only():
    inputs = arguments(1, 1, 2)
    inputs[1][0, 1, 1], inputs[3][1] = -1.0, 0.0  # the first is in a censored column
    log_t, _, _, dof = split_kernels.forward(*inputs)
    assert_array_equal(np.isnan(log_t[:, 0]), [True, True, False])
    assert_array_equal(np.isnan(dof), [True, True, False])


@pytest.mark.parametrize("code", [1.0, 4.0, np.nan])
def test_unknown_codes_and_unequal_numbers_of_censored_cells_are_refused(code):
    inputs = arguments(1, 1, 2)
    inputs[4][1, 0] = code
    with pytest.raises(ValueError, match="same number of censored cells"):
        split_kernels.forward(*inputs)
