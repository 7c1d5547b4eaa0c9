"""The checked t-CDF: its values are those of closed forms, and bad arguments are named."""

import numpy as np
import pytest
from scipy import stats as sps

from pymc_skewt.stats import mvt_logcdf


def test_batches_broadcast_and_match_the_orthant_formula():
    r = np.array([-0.9, 0.0, 0.5])
    scale = np.eye(2) + r[:, None, None] * (1 - np.eye(2))
    result = mvt_logcdf(np.zeros((4, 1, 2)), scale, [0.5, 7.0, np.inf])
    expected = np.log(0.25 + np.arcsin(r) / (2 * np.pi))
    np.testing.assert_allclose(result, np.tile(expected, (4, 1)), atol=1e-9)


def test_numbers_will_do_for_one_variable():
    result = mvt_logcdf(-3, 4, 2.5)
    assert isinstance(result, float)
    assert result == pytest.approx(sps.t.logcdf(-1.5, 2.5), abs=1e-10)


@pytest.mark.parametrize(
    ("x", "scale", "nu"),
    [([np.nan, 0], np.eye(2), 3), ([0, 0], [[1, np.nan], [0, 1]], 3), ([0, 0], np.eye(2), np.nan)],
)
def test_nan_gives_nan(x, scale, nu):
    assert np.isnan(mvt_logcdf(x, scale, nu))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0, 0], np.eye(2), 3), r"shapes are \(3,\) and \(2, 2\)"),
        ((np.zeros((3, 2)), np.eye(2), [3, 4]), "do not broadcast"),
        (([0, 0], [[1, 0.5], [0, 1]], 3), "scale must be symmetric"),
        (([0, 0], [np.eye(2), [[1, 2], [2, 1]]], 3), "scale must be positive definite"),
        (([0, 0], np.diag([1, np.inf]), 3), "scale must be finite"),
        (([0, 0], np.eye(2), -1), "nu must be positive"),
        (([1j, 0], np.eye(2), 3), "x must be an array of real numbers"),
        (([0, 0], np.eye(2), 3, "quick"), "method"),
        ((np.zeros(33), np.eye(33), 3), "limit of 32"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mvt_logcdf(*arguments)
