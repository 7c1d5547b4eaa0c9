"""The symbolic density and its gradient."""

import json
from pathlib import Path

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_skewt as st

CASES = json.loads((Path(__file__).parents[1] / "data" / "density.json").read_text())
FAMILIES = {"cfust": st.CFUST, "restricted": st.RestrictedMST, "unrestricted": st.UnrestrictedMST}
NAMES = ("nu", "mu", "scale", "delta")


def parameters(p, q, nu=4.5, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(p, p + 2))
    values = nu, rng.normal(size=p), root @ root.T / p, rng.normal(size=(p, q))
    return dict(zip(NAMES, map(np.asarray, values), strict=True))


def logp_and_gradient(y, values, **options):
    """Return a function of the parameters: the summed log-density, then its gradients."""
    inputs = {name: pt.tensor(name, shape=np.shape(value)) for name, value in values.items()}
    total = pm.logp(st.CFUST.dist(**inputs, **options), y).sum()
    return pytensor.function([*inputs.values()], [total, *pt.grad(total, [*inputs.values()])])


def differences(function, values, name, step):
    result = np.zeros(values[name].shape)
    for index in np.ndindex(result.shape):
        shift = np.zeros(result.shape)
        shift[index] = step
        if name == "scale":
            shift = (shift + shift.T) / 2
        up, down = (function(**values | {name: values[name] + s})[0] for s in (shift, -shift))
        result[index] = (up - down) / (2 * step)
    return result


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['family']}-{np.shape(c['delta'])}")
def test_logp_matches_the_reference_table(case):
    values = {name: np.array(case[name], dtype=float) for name in NAMES}
    q = 1 if case["family"] == "restricted" else values["delta"].shape[-1]
    logp = pm.logp(FAMILIES[case["family"]].dist(**values), np.array(case["y"])).eval()
    np.testing.assert_allclose(logp, case["logpdf"], rtol=0, atol=1e-8 if q <= 3 else 5e-3)


@pytest.mark.parametrize(
    ("p", "q", "method"),
    [
        *((p, q, "exact") for p, q in [(1, 1), (3, 1), (2, 2), (2, 3), (3, 3)]),
        *((q, q, "sequential") for q in (3, 5)),
    ],
)
def test_gradients_match_differences(p, q, method):
    y = 2 * np.random.default_rng(1).normal(size=(6, p))
    function = logp_and_gradient(y, parameters(p, q), method=method)
    for nu in (1.3, 4.5, 199.9, 300.0, np.inf):
        values = parameters(p, q, nu)
        for name, gradient in zip(NAMES, function(**values)[1:], strict=True):
            step = 1e-4 * min(nu, 1e3) if name == "nu" else 1e-6
            expected = differences(function, values, name, step)
            error = np.linalg.norm(gradient - expected)
            assert error <= 1e-5 * np.linalg.norm(expected), (nu, name)


@pytest.mark.parametrize("q", [4, 5])
def test_lattice_gradients_match_differences_of_a_finer_lattice(q):
    values = parameters(q, q)
    y = 2 * np.random.default_rng(1).normal(size=(2, q))
    fine = logp_and_gradient(y, values, n_points=8192)
    for name, gradient in zip(NAMES, logp_and_gradient(y, values)(**values)[1:], strict=True):
        expected = differences(fine, values, name, 1e-2 if name == "nu" else 1e-3)
        assert np.linalg.norm(gradient - expected) <= 2e-2 * np.linalg.norm(expected), name


@pytest.mark.parametrize("q", [1, 2, 3, 5])
def test_zero_skewness_is_the_t_and_has_the_right_gradient(q):
    values = parameters(3, q) | {"delta": np.zeros((3, q))}
    y = np.random.default_rng(1).normal(size=(6, 3))
    total, *_, d_delta = logp_and_gradient(y, values)(**values)
    nu, mu, scale = (values[name] for name in NAMES[:3])
    accuracy = 1e-9 if q <= 3 else 2e-2
    expected = stats.multivariate_t(mu, scale, float(nu)).logpdf(y).sum()
    assert total == pytest.approx(expected, abs=accuracy)
    # Each limit moves log T by twice the t density at zero, whatever q is.
    solved = np.linalg.solve(scale, (y - mu).T).T
    stretch = np.sqrt((nu + 3) / (nu + (solved * (y - mu)).sum(axis=1)))
    slope = 2 * stats.t.pdf(0, nu + 3) * stretch @ solved
    np.testing.assert_allclose(d_delta, np.tile(slope[:, None], q), rtol=accuracy)


@pytest.mark.parametrize("nu", [1e12, 1e300, np.inf])
def test_huge_nu_is_the_skew_normal_with_a_finite_gradient(nu):
    values = {"nu": nu, "mu": np.array([1.0]), "scale": np.array([[9.0]]), "delta": [[4.0]]}
    y = np.array([[-6.0], [1.5], [20.0]])
    total, *gradients = logp_and_gradient(y, values)(**values)
    assert total == pytest.approx(stats.skewnorm.logpdf(y, 4 / 3, 1, 5).sum(), abs=1e-9)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert abs(gradients[0]) < 1e-15


@pytest.mark.parametrize("nu", [0.2, 199.0, 201.0, 1e5, 1e9])
def test_the_normaliser_is_accurate_for_every_nu(nu):
    logp = pm.logp(st.RestrictedMST.dist(nu=nu, mu=0, scale=np.eye(3), delta=np.zeros(3)), [0] * 3)
    with mpmath.workdps(40):
        half = mpmath.mpf(nu) / 2
        expected = mpmath.loggamma(half + 1.5) - mpmath.loggamma(half)
        expected -= 1.5 * mpmath.log(2 * half * mpmath.pi)
    assert logp.eval() == pytest.approx(float(expected), abs=1e-11)


@pytest.mark.parametrize("variance", [1e-6, 1e-12, 1e-20])
def test_a_nearly_singular_scale_keeps_its_accuracy(variance):
    # With nu = inf and diagonal parameters, the coordinates are independent skew-normals.
    sd, delta = np.sqrt([variance, 1.0]), np.array([0.7, -1.3])
    y = np.array([[1.0, 0.5], [-3 * sd[0], -1.0]])
    variable = st.UnrestrictedMST.dist(nu=np.inf, mu=0, scale=np.diag(sd**2), delta=delta)
    expected = stats.skewnorm.logpdf(y, delta / sd, 0, np.hypot(sd, delta)).sum(axis=1)
    np.testing.assert_allclose(pm.logp(variable, y).eval(), expected, rtol=1e-8)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3)])
@pytest.mark.parametrize("nu", [3.0, np.inf])
def test_the_density_integrates_to_one(p, q, nu):
    # The trapezoid rule after y = sinh(t), which makes the tails decay exponentially.
    t, step = np.linspace(-7, 7, 141, retstep=True)
    grid = np.stack(np.meshgrid(*[t] * p), axis=-1)
    values = parameters(p, q, nu)
    logp = pm.logp(st.CFUST.dist(**values), values["mu"] + np.sinh(grid)).eval()
    assert (np.exp(logp) * (step * np.cosh(grid)).prod(axis=-1)).sum() == pytest.approx(1, abs=1e-6)


def test_chol_replaces_scale():
    values, y = parameters(3, 2), np.ones(3)
    scale = values.pop("scale")
    by_chol = pm.logp(st.CFUST.dist(chol=np.linalg.cholesky(scale), **values), y).eval()
    assert by_chol == pytest.approx(pm.logp(st.CFUST.dist(scale=scale, **values), y).eval())


@pytest.mark.parametrize("batched", NAMES)
def test_each_parameter_can_differ_by_row(batched):
    rows = [parameters(2, 3) | {batched: parameters(2, 3, 2.0 + i, i)[batched]} for i in range(4)]
    y = np.random.default_rng(1).normal(size=(4, 2))
    values = rows[0] | {batched: np.stack([row[batched] for row in rows])}
    expected = [st.stats.cfust(**row).logpdf(point) for row, point in zip(rows, y, strict=True)]
    np.testing.assert_allclose(pm.logp(st.CFUST.dist(**values), y).eval(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "invalid",
    [
        {"nu": 0.0},
        {"nu": -2.0},
        {"nu": -np.inf},
        {"scale": np.array([[1.0, 2.0], [2.0, 1.0]])},
        {"scale": pytensor.shared(np.array([[1.0, 0.0], [0.5, 1.0]]))},
        # Omega is positive definite here, though Sigma is not.
        {"scale": np.diag([1.0, -0.01]), "delta": 3 * np.eye(2)},
    ],
)
def test_invalid_parameters_raise_alone_and_give_minus_infinity_in_a_model(invalid):
    values = parameters(2, 2) | invalid
    with pytest.raises(ParameterValueError):
        pm.logp(st.CFUST.dist(**values), np.zeros(2)).eval()
    with pm.Model() as model:
        st.CFUST("y", **values)
    assert model.compile_logp()({"y": np.zeros(2)}) == -np.inf


def test_method_survives_resizing_and_tells_variables_apart():
    values, y = parameters(3, 3), np.ones((2, 3))
    variables = [
        pm.distributions.shape_utils.change_dist_size(st.CFUST.dist(**values, method=method), 2)
        for method in ("exact", "sequential")
    ]
    assert variables[0].owner.op != variables[1].owner.op
    exact, sequential = pytensor.function([], [pm.logp(v, y) for v in variables])()
    np.testing.assert_allclose(exact, st.stats.cfust(**values).logpdf(y), rtol=1e-9)
    assert 1e-6 < abs(exact - sequential).max() < 0.5
