"""Hessians and forward mode, against differences of a density that shares no code with ours."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import gradient
from scipy import special, stats

import pymc_skewt as st
from pymc_skewt.compat import PYMC_6

P = 2
ROWS = np.array([[0.3, -1.2], [2.5, 0.4], [-1.0, 1.9]])


def t_cdf(x, scale, m):
    """T_q by conditioning on one variable after another, with a tanh-sinh rule for each."""
    sd = np.sqrt(scale[0, 0])
    first = special.stdtr(m, x[..., 0] / sd)
    if len(scale) == 1:
        return first
    t, step = np.linspace(-3, 3, 31, retstep=True)
    share = special.expit(np.pi * np.sinh(t))
    z = special.stdtrit(m, first[..., None] * share)[..., None]
    slope = scale[1:, 0] / sd
    rest = (x[..., None, 1:] - z * slope) * np.sqrt((m + 1) / (m + z**2))
    inner = t_cdf(rest, scale[1:, 1:] - np.outer(slope, slope), m + 1)
    return first * (inner @ (step * np.pi * np.cosh(t) * share * (1 - share)))


def unpack(theta, q):
    chol = theta[3:6][np.array([[0, 0], [1, 2]])] * np.tri(P)
    return theta[0], theta[1:3], chol, theta[6:].reshape((P, q))


def start(q):
    delta = np.random.default_rng(q).normal(size=P * q)
    return np.concatenate([[4.5, 0.2, -0.3, 1.1, 0.4, 0.9], delta])


def reference(theta, q):
    nu, mu, chol, delta = unpack(theta, q)
    omega = chol @ chol.T + delta @ delta.T
    solved = np.linalg.solve(omega, (ROWS - mu).T).T
    x = solved @ delta * np.sqrt((nu + P) / (nu + (solved * (ROWS - mu)).sum(axis=1)))[:, None]
    skewing = t_cdf(x, np.eye(q) - delta.T @ np.linalg.solve(omega, delta), nu + P)
    return (stats.multivariate_t(mu, omega, nu).logpdf(ROWS) + np.log(2**q * skewing)).sum()


def along(q, direction, step=4e-3):
    """The reference's first and second derivative along a direction."""
    f = np.array([reference(start(q) + k * step * direction, q) for k in range(-2, 3)])
    return f @ [1, -8, 0, 8, -1] / (12 * step), f @ [-1, 16, -30, 16, -1] / (12 * step**2)


def assert_is_the_hessian(hessian, q):
    np.testing.assert_allclose(hessian, hessian.T, atol=1e-7)
    # Each diagonal entry, and then mixtures of all entries.
    mixed = np.random.default_rng(0).normal(size=(4, len(hessian))) / 2
    for direction in [*np.eye(len(hessian)), *mixed]:
        assert direction @ hessian @ direction == pytest.approx(along(q, direction)[1], abs=1e-6)


def model_with(q):
    with pm.Model() as model:
        nu, mu, chol, delta = unpack(pm.Flat("theta", shape=len(start(q))), q)
        st.CFUST("y", nu=nu, mu=mu, chol=chol, delta=delta, observed=ROWS)
    return model


def pushforward(output, theta, direction, by_ops=False):
    if PYMC_6:
        return gradient.pushforward(output, theta, direction, use_op_pushforward=by_ops)
    return gradient.Rop(output, theta, direction, use_op_rop_implementation=by_ops)


@pytest.mark.parametrize("q", [1, 2, 3])
def test_find_hessian_matches_an_independent_density(q):
    hessian = pm.find_hessian({"theta": start(q)}, model=model_with(q), negate_output=False)
    assert_is_the_hessian(hessian, q)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_compiled_back_ends_have_second_derivatives(mode):
    def curvature(mode):
        nu = pt.scalar()
        _, mu, chol, delta = unpack(start(2), 2)
        logp = pm.logp(st.CFUST.dist(nu=nu, mu=mu, scale=chol @ chol.T, delta=delta), ROWS).sum()
        return pytensor.function([nu], pt.grad(pt.grad(logp, nu), nu), mode=mode)(start(2)[0])

    assert curvature(mode) == pytest.approx(along(2, np.eye(10)[0])[1], abs=1e-7)


def test_jax_takes_its_own_hessian():
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    logp = get_jaxified_logp(model_with(2))
    assert_is_the_hessian(np.asarray(jax.jit(jax.hessian(lambda x: logp([x])))(start(2))), 2)


def test_forward_mode_gives_a_slope_and_a_hessian_vector_product():
    model, direction = model_with(2), np.random.default_rng(1).normal(size=10) / 2
    (theta,), logp, tangent = model.value_vars, model.logp(), pt.as_tensor(direction)
    outputs = [pushforward(f, theta, tangent) for f in (logp, pt.grad(logp, theta))]
    slope, product = pytensor.function([theta], outputs)(start(2))
    np.testing.assert_allclose([slope, product @ direction], along(2, direction), atol=1e-6)


def test_the_ops_push_forward_by_themselves():
    from pymc_skewt.ops.logcdf import MvtLogCDF
    from pymc_skewt.ops.split import SplitDensity

    nu, (_, mu, chol, delta) = pt.vector(shape=(1,)), unpack(start(2), 2)
    arrays = (ROWS - mu)[None], (chol @ chol.T)[None], delta[None]
    log_t, *skewing = SplitDensity()(*arrays, nu, np.ones((1, P)))
    logp = (log_t + MvtLogCDF()(*skewing)[0]).sum()
    slope = pushforward(logp, nu, pt.ones(1), by_ops=True).eval({nu: start(2)[:1]})
    assert slope == pytest.approx(along(2, np.eye(10)[0])[0], abs=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("alpha", [0.0, 3.0, 1e3])
def test_the_skew_normals_curvature_is_right_in_any_units_and_near_an_edge(unit, alpha):
    z, y = np.array([-3 / (1 + alpha), 0.5 / (1 + alpha), 8.0]), pt.matrix(shape=(3, 1))
    sd = unit / np.hypot(1, alpha)
    logp = pm.logp(st.RestrictedMST.dist(nu=np.inf, scale=[[sd**2]], delta=[alpha * sd]), y)
    curvature = pt.grad(pt.grad(logp.sum(), y).sum(), y).eval({y: unit * z[:, None]})
    mills = np.exp(stats.norm.logpdf(alpha * z) - stats.norm.logcdf(alpha * z))
    expected = -1 - alpha**2 * mills * (alpha * z + mills)
    np.testing.assert_allclose(curvature[:, 0] * unit**2, expected, rtol=1e-7)


@pytest.mark.slow
def test_the_lattices_hessian_is_near_that_of_independent_normals():
    x, at = pt.vector(shape=(6,)), np.linspace(-1.5, 1.5, 6)
    hessian = gradient.hessian(st.mvt_logcdf(x, np.eye(6), np.inf), x).eval({x: at})
    mills = stats.norm.pdf(at) / stats.norm.cdf(at)
    np.testing.assert_allclose(hessian, np.diag(-mills * (at + mills)), atol=1e-3)


def test_a_third_derivative_is_refused_clearly():
    nu = pt.scalar()
    second = pt.grad(pt.grad(st.mvt_logcdf([0.5], [[1.0]], nu), nu), nu)
    with pytest.raises(gradient.NullTypeGradError, match="no third"):
        pt.grad(second, nu)
