"""The error from six dimensions on: by default, when one is asked for, and when that fails."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg
from tcdf_oracles import by_blocks, flat_gradient, random_limits, random_scale

import pymc_skewt as st
from pymc_skewt.ops import MvtLogCDF
from pymc_skewt.tcdf import logcdf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Nearly singular matrices with one factor, whose values are integrals in two dimensions.
ONE_FACTOR = json.loads((Path(__file__).parents[1] / "data" / "tcdf_one_factor.json").read_text())
HALVES = 0.5 + 0.5 * np.eye(7)  # P(X <= 0) = 1/8


@pytest.mark.parametrize(("tol", "allowed"), [(None, 1e-3), (1e-4, 1e-4), (1e-5, 1e-5)])
def test_nearly_singular_cases_are_within_the_error(tol, allowed):
    for case in ONE_FACTOR:
        found = st.stats.mvt_logcdf(case["x"], case["scale"], case["nu"], tol=tol)
        assert abs(found - case["logcdf"]) < allowed, case


def test_no_gradient_is_far_off_without_a_warning():
    rng = np.random.default_rng(0)
    for _ in range(250):
        blocks = [random_scale(rng, 3, 1e3) for _ in range(2)]
        scale = linalg.block_diag(*blocks)
        x, nu = random_limits(rng, scale), rng.choice([2.3, 10, np.inf])
        expected = by_blocks(logcdf, x, blocks, nu)[1]
        found = flat_gradient(logcdf(x, scale, nu, derivatives=True))
        assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("x", "scale", "tol"),
    [
        (np.ones(6), np.eye(6), 1e-8),  # beyond the lattice
        (np.zeros(3), HALVES[:3, :3], 1e-14),  # beyond the edge integrals
        (np.zeros(2), [[1, 1e-13 - 1], [1e-13 - 1, 1]], 1e-6),  # beyond the matrix's own digits
        (np.full(2, -1e8), np.eye(2), 1e-3),  # beyond the result's
    ],
)
def test_an_error_that_is_not_reached_is_reported(x, scale, tol):
    with pytest.warns(RuntimeWarning, match="did not reach tol"):
        st.stats.mvt_logcdf(x, scale, np.inf, tol=tol)


@pytest.mark.parametrize("q", [1, 2, 3, 4, 5])
def test_up_to_five_dimensions_a_small_error_is_always_there(q):
    found = st.stats.mvt_logcdf(np.zeros(q), HALVES[:q, :q], 4.5, tol=1e-9)
    assert abs(found + np.log(q + 1)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_the_op_reaches_its_error_in_each_back_end(mode):
    x = pt.vector("x", shape=(7,), dtype="float64")
    value = st.mvt_logcdf(x, HALVES, 4.5, tol=2e-5)
    assert abs(st.stats.mvt_logcdf(np.zeros(7), HALVES, 4.5) + np.log(8)) > 1e-6
    expected = st.stats.mvt_logcdf(np.zeros(7), HALVES, 4.5, tol=2e-5)
    assert abs(expected + np.log(8)) < 2e-5
    for outputs in ([value], [value, pt.grad(value, x)]):
        found = pytensor.function([x], outputs, mode=mode)(np.zeros(7))[0]
        assert found == pytest.approx(expected, abs=1e-12)


def test_an_op_that_was_pickled_without_tol_still_works():
    op = MvtLogCDF()
    del vars(op)["tol"]
    assert pickle.loads(pickle.dumps(op)) == MvtLogCDF() != MvtLogCDF(tol=1e-4)


@pytest.mark.parametrize("function", [st.stats.mvt_logcdf, st.mvt_logcdf])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"tol": tol}, "tol must be") for tol in (0, -1e-3, np.nan, np.inf, "small", True)),
        ({"tol": 1e-4, "n_points": 512}, "not both"),
        ({"tol": 1e-4, "method": "sequential"}, "method='exact'"),
    ],
)
def test_a_bad_tol_is_refused(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(np.zeros(7), HALVES, 4.5, **options)
