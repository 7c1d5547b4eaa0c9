import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tcdf_oracles import flat_gradient, random_scale

from pymc_skewt.tcdf import METHODS, logcdf

pytestmark = pytest.mark.filterwarnings("ignore:.*is unsure")  # as it is on some extreme rows
methods = st.sampled_from(METHODS)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def problems(draw, dimensions=(1, 6), extreme=False):
    q = draw(st.integers(*dimensions))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    scale = random_scale(rng, q, draw(powers_of_ten(0, 12 if extreme else 3)))
    limits = st.floats(-5, 5)
    if extreme:
        limits |= powers_of_ten(-30, 100) | powers_of_ten(-30, 100).map(lambda x: -x)
    x = np.array(draw(st.lists(limits, min_size=q, max_size=q))) * np.sqrt(np.diag(scale))
    nu = draw(powers_of_ten(-1, 12) if extreme else powers_of_ten(-0.2, 4) | st.just(np.inf))
    return x, scale, draw(st.sampled_from([nu, np.inf])) if extreme else nu


def slack(x, value):
    return (1e-8 if len(x) <= 5 else 1e-2) + 1e-11 * abs(value)


@settings(max_examples=600)
@given(problems((1, 9), extreme=True), methods)
def test_extreme_input_gives_a_probability_and_a_finite_gradient(problem, method):
    result = logcdf(*problem, method, derivatives=True)
    assert -np.inf < result.value <= 0
    assert np.isfinite(flat_gradient(result)).all()


@given(problems(), st.floats(0, 3), st.integers(0, 5))
def test_raising_a_limit_never_lowers_the_probability(problem, rise, index):
    x, scale, nu = problem
    before = logcdf(x, scale, nu).value
    x[index % len(x)] += rise
    assert logcdf(x, scale, nu).value >= before - slack(x, before)


@given(problems(), st.integers(0, 2**32))
def test_permuting_and_rescaling_change_nothing(problem, seed):
    x, scale, nu = problem
    rng = np.random.default_rng(seed)
    change = np.diag(10 ** rng.uniform(-8, 8, len(x)))[rng.permutation(len(x))]
    value = logcdf(x, scale, nu).value
    assert abs(logcdf(change @ x, change @ scale @ change.T, nu).value - value) <= slack(x, value)


@given(problems((2, 6)))
def test_a_receding_limit_meets_the_kernel_of_one_dimension_less(problem):
    x, scale, nu = problem
    x[-1] = 1e30
    value = logcdf(x[:-1], scale[:-1, :-1], nu).value
    assert abs(logcdf(x, scale, nu).value - value) <= slack(x, value)


@given(problems(), methods)
def test_large_nu_meets_the_normal(problem, method):
    x, scale, _ = problem
    value = logcdf(x, scale, np.inf, method).value
    assert abs(logcdf(x, scale, 1e22, method).value - value) <= slack(x, value)


@given(problems(), st.integers(0, 5))
def test_no_jump_where_a_limit_changes_sign(problem, index):
    x, scale, nu = problem
    rows = np.tile(x, (3, 1))
    rows[:, index % len(x)] = [-1e-14, 0, 1e-14]
    values = logcdf(rows, scale, nu).value
    assert np.ptp(values) <= slack(x, values[0])


@given(problems())
def test_no_jump_where_the_far_tail_is_rescaled(problem):
    x, scale, nu = problem
    sd = np.sqrt(np.diag(scale))
    x[0] = -5 * sd[0]
    values = logcdf(np.outer([1 - 1e-14, 1 + 1e-14], x * 2e39), scale, nu).value
    assert np.ptp(values) <= slack(x, values[0])


@pytest.mark.parametrize("nu", [2.5, np.inf])
def test_no_jump_as_a_thin_cone_passes_from_rule_to_rule(nu):
    for gap in np.geomspace(1e-1, 1e-14, 80):
        r = -0.5 + gap
        scale = np.where(np.eye(3) > 0, 1, r)
        # L'Huilier's formula for the solid angle, which does not cancel.
        side = 2 * np.arcsin(np.sqrt((1 + 2 * r) / (2 * (1 + r))))
        area = 4 * np.arctan(np.sqrt(np.tan(0.75 * side) * np.tan(0.25 * side) ** 3))
        error = abs(logcdf(np.zeros(3), scale, nu).value - np.log(area / (4 * np.pi)))
        assert error < 1e-8 + 1e-14 / gap


@given(problems((1, 8)), methods, st.sampled_from(["x", "scale", "nu", "indefinite", "negative"]))
def test_nan_or_invalid_input_gives_nan(problem, method, fault):
    x, scale, nu = problem
    x[-1] = np.nan if fault == "x" else x[-1]
    scale[-1, 0] = np.nan if fault == "scale" else scale[-1, 0]
    scale[-1, -1] *= -1 if fault == "indefinite" else 1
    nu = {"nu": np.nan, "negative": -1.0}.get(fault, nu)
    result = logcdf(x, scale, nu, method, derivatives=True)
    assert np.isnan(result.value)
    assert np.isnan(flat_gradient(result)).all()
