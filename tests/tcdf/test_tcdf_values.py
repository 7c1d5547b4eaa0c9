import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats
from tcdf_oracles import by_conditioning, factor_logcdf, factor_scale, random_limits, random_scale

from pymc_skewt.tcdf import MAX_DIM, logcdf

DATA = Path(__file__).parents[1] / "data"


def tolerance(q):
    return 1e-8 if q <= 5 else 2e-2


def test_reference_table():
    errors = []
    for case in json.loads((DATA / "tcdf.json").read_text()):
        error = abs(logcdf(case["x"], case["scale"], float(case["nu"])).value - case["logcdf"])
        assert error <= tolerance(len(case["x"])), case
        errors += [error] * (len(case["x"]) >= 6)
    assert np.median(errors) < 5e-4


def test_sequential_reproduces_kims_tables():
    for row in csv.DictReader((DATA / "kim2020_tables.csv").read_text().splitlines()):
        q, r = int(row["q"]), float(row["r"])
        x, scale = np.full(q, float(row["c"])), r + (1 - r) * np.eye(q)
        value = logcdf(x, scale, float(row["nu"]), "sequential").value
        assert abs(np.exp(value) - float(row["sequential"])) <= 1e-5, row


@pytest.mark.parametrize("nu", [0.01, 0.1, 0.7, 1, 2, 3.3, 17, 80, 400, 1e4, 1e9, np.inf])
def test_one_dimension_matches_scipy(nu):
    x = np.r_[-np.geomspace(1e-3, 30, 60), 0, np.geomspace(1e-3, 30, 60)]
    tail = stats.t.cdf(-abs(x), nu)  # SciPy 1.13's logcdf rounds near 1
    expected = (
        special.log_ndtr(x) if np.isinf(nu) else np.where(x > 0, np.log1p(-tail), np.log(tail))
    )
    assert_allclose(logcdf(x[:, None], [[1.0]], nu).value, expected, rtol=1e-11)


def test_one_dimension_with_a_scale_and_nu_for_each_row():
    rng = np.random.default_rng(0)
    nu, sd = 10 ** rng.uniform(-4, 5, 3000), 10 ** rng.uniform(-3, 3, 3000)
    x = rng.normal(0, 4, 3000)
    found = logcdf((x * sd)[:, None], sd[:, None, None] ** 2, nu).value
    assert_allclose(found, stats.t.logcdf(x, nu), rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.parametrize("nu", [0.7, 4.5, 60, np.inf])
def test_fresh_cases_in_two_and_three_dimensions(q, nu):
    rng = np.random.default_rng(q)
    for noise_level, shift in itertools.product([1, 0.05], [1, 0, -1.5]):
        loadings, noise = rng.normal(size=(q, 1)), noise_level * rng.uniform(0.5, 1, q)
        x = rng.normal(size=q) * 0.5 + shift
        expected = factor_logcdf(x, loadings, noise, nu, step=0.004, reach=16)
        if nu < 5 or expected > -40:  # the oracle's grid holds all the mass
            assert abs(logcdf(x, factor_scale(loadings, noise), nu).value - expected) < 1e-8


@pytest.mark.parametrize("q", [4, 5, 10, 20, MAX_DIM])
@pytest.mark.parametrize("nu", [0.7, 8.25, np.inf])
def test_fresh_cases_in_more_dimensions(q, nu):
    rng = np.random.default_rng(q)
    for shift in [1.0, -1.0]:
        loadings, noise = rng.normal(size=(q, 1)) * 0.7, rng.uniform(0.5, 1, q)
        x, scale = rng.normal(size=q) * 0.7 + shift, factor_scale(loadings, noise)
        expected = factor_logcdf(x, loadings, noise, nu, step=0.05)
        assert abs(logcdf(x, scale, nu).value - expected) < tolerance(q)
        assert abs(logcdf(x, scale, nu, n_points=2**16).value - expected) < tolerance(q) / 50


@pytest.mark.parametrize("q", [4, 5])
@pytest.mark.parametrize("condition", [1e2, 1e6])
def test_four_and_five_dimensions_are_integrals_of_one_less(q, condition):
    rng = np.random.default_rng(q)
    for nu in [0.7, 4.5, 50, np.inf] * 3:
        scale = random_scale(rng, q, condition)
        x = random_limits(rng, scale)
        expected = by_conditioning(lambda *point: logcdf(*point).value, x, scale, nu)
        assert_allclose(logcdf(x, scale, nu).value, expected, rtol=1e-9, atol=1e-8)
        assert_allclose(logcdf(x, scale, nu, n_points=128).value, expected, rtol=1e-9, atol=1e-3)


@pytest.mark.parametrize("q", [4, 5])
def test_four_and_five_dimensions_are_smooth(q):
    rng = np.random.default_rng(q)
    x = np.linspace(rng.normal(1, 1, q), rng.normal(-1, 1, q), 3000)
    values = logcdf(x, random_scale(rng, q, 30), 6.0).value
    assert np.abs(np.diff(values, 5)).max() < 1e-8


def test_the_lattice_finds_the_mass_of_a_thin_slab_with_heavy_tails():
    rng = np.random.default_rng(1)
    for _ in range(600):
        scale = random_scale(rng, 5, 10 ** rng.uniform(3, 8))
        x, wider = rng.normal(size=5) * np.sqrt(np.diag(scale)), linalg.block_diag(scale, 1)
        found = logcdf(np.r_[x, 1e100], wider, 0.3).value  # the last limit never binds
        assert abs(found - logcdf(x, scale, 0.3).value) < 0.04


@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize("nu", [0.3, 5, np.inf])
def test_orthant_probabilities_have_closed_forms(condition, nu):
    rng = np.random.default_rng(0)
    for q in [2, 3] * 10:
        scale = random_scale(rng, q, condition)
        sd = np.sqrt(np.diag(scale))
        angles = np.arcsin((scale / np.outer(sd, sd))[np.triu_indices(q, 1)]).sum()
        expected = np.log(0.5**q + angles / (2 ** (q - 1) * np.pi))
        assert abs(logcdf(np.zeros(q), scale, nu).value - expected) < 1e-8


def test_independent_normals_multiply_where_distances_tie_or_vanish():
    x = np.array(list(itertools.product([-1e4, -2, -1e-30, 0, 1e-12, 2, 1e9], repeat=5)))
    for q in (2, 3, 4, 5):
        rows = np.unique(x[:, :q], axis=0)[:: 1 if q < 5 else 11]
        expected = special.log_ndtr(rows).sum(1)
        assert_allclose(logcdf(rows, np.eye(q), np.inf).value, expected, 1e-13, 1e-10)


@pytest.mark.parametrize("q", [3, 4, 5])
def test_a_foot_exactly_on_the_vertex(q):
    loadings, noise = np.array([[1.0], [0.5], [0.5], [-0.25], [1.0]])[:q], np.ones(q)
    scale = factor_scale(loadings, noise)
    for x in (scale[0], -scale[0], scale[1] - scale[2], -scale[0] - scale[1]):
        expected = factor_logcdf(x, loadings, noise, 4.0, step=0.05)
        assert abs(logcdf(x, scale, 4.0).value - expected) < 1e-10


@pytest.mark.parametrize("method", ["exact", "sequential"])
def test_infinite_limits(method):
    scale = random_scale(np.random.default_rng(1), 5, 20)
    x = np.array([0.3, np.inf, -0.4, np.inf, 0.1])
    kept = np.ix_([0, 2, 4], [0, 2, 4])
    full = logcdf(x, scale, 3.5, method, derivatives=True)
    marginal = logcdf(x[::2], scale[kept], 3.5, method, derivatives=True)
    assert full.value == marginal.value
    assert_allclose(full.d_x, np.insert(marginal.d_x, [1, 2], 0))
    assert_allclose(full.d_scale[kept], marginal.d_scale)
    assert not full.d_scale[1].any()
    assert logcdf(np.full(5, np.inf), scale, 3.5, method).value == 0
    assert logcdf(-x, scale, 3.5, method).value == -np.inf


def test_the_farthest_tail_is_a_power_or_a_square():
    assert_allclose(logcdf([-1e200], [[1.0]], 1).value, -np.log(np.pi * 1e200), rtol=1e-14)
    assert_allclose(logcdf([-1e100, -2e100], np.eye(2), np.inf).value, -2.5e200, rtol=1e-14)
    scale, x = random_scale(np.random.default_rng(2), 3, 10), np.array([-1.0, 2.0, -0.5])
    near, far = logcdf(np.array([1e8 * x, 1e90 * x]), scale, 2.5).value
    assert_allclose(far - near, -2.5 * np.log(1e82), rtol=1e-12)


@pytest.mark.parametrize("method", ["exact", "sequential"])
@pytest.mark.parametrize("q", [1, 2, 3, 5, 6])
def test_a_row_has_the_same_bits_in_any_batch(q, method):
    rng = np.random.default_rng(q)
    x, nu = rng.normal(size=(11, 1, q)), np.array([2.5, np.inf, 9])
    scale = np.array([random_scale(rng, q, 30) for _ in nu])
    batch = logcdf(x, scale, nu, method, derivatives=True)
    assert batch.d_scale.shape == (11, 3, q, q)
    for i, k in itertools.product(range(11), range(3)):
        single = logcdf(x[i, 0], scale[k], nu[k], method, derivatives=True)
        for many, one in zip(batch, single, strict=True):
            assert_array_equal(many[i, k], one)
    assert_allclose(logcdf(x, scale, nu, method).value, batch.value, rtol=1e-13)


def test_sequential_is_exact_where_its_truncated_mean_does_not_exist():
    scale = [[1.0, 0.6], [0.6, 1.0]]
    expected = np.log(0.25 + np.arcsin(0.6) / (2 * np.pi))
    assert_allclose(logcdf([0, 0], scale, 0.8, "sequential").value, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "fast"}, "method must be one of"),
        ({"n_points": 3}, "n_points"),
        ({"scale": np.eye(3)}, "shape"),
        ({"x": np.zeros(MAX_DIM + 1), "scale": np.eye(MAX_DIM + 1)}, "restricted family"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        logcdf(**{"x": np.zeros(2), "scale": np.eye(2), "nu": 4, **arguments})
