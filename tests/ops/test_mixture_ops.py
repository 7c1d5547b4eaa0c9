"""The mixture's own Ops: its likelihood, and the samplers' coordinates."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.gradient import verify_grad
from scipy import linalg

import pymc_skewt as st
from pymc_skewt.ops import mixture
from pymc_skewt.ops.total_scale import to_coordinates

SHAPES = [(1, 1), (3, 1), (2, 2), (3, 2), (2, 3), (3, 3)]


@pytest.fixture(autouse=True)
def python_back_end():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def coordinates(p, q, skewness=1.0):
    rng = np.random.default_rng(p + 3 * q)
    packed, free = rng.normal(0, 0.5, (1, p * (p + 1) // 2)), rng.normal(size=(1, p, q))
    return packed, skewness * free, rng.uniform(0.5, 2, (1, p))


@pytest.mark.parametrize(("p", "q"), SHAPES)
def test_the_total_scale_is_a_hyperbolic_rotation_with_an_inverse(p, q):
    packed, free, units = coordinates(p, q)
    scale, delta, _ = mixture.TotalScale().evaluate(packed, free, units)
    total = np.linalg.cholesky(scale + (1 - 2 / np.pi) * delta @ delta.mT)[0]
    generator = np.block([[np.zeros((p, p)), free[0]], [free[0].T, np.zeros((q, q))]])
    expected = total @ linalg.tanhm(generator)[:p, p:] / np.sqrt(1 - 2 / np.pi)
    np.testing.assert_allclose(delta[0], expected, rtol=1e-9)
    for found, given in zip(to_coordinates(scale, delta, units), (packed, free), strict=True):
        np.testing.assert_allclose(found, given, rtol=1e-9)


@pytest.mark.parametrize(("p", "q"), SHAPES)
def test_the_total_scale_has_the_right_jacobian(p, q):
    def evaluate(x):
        scale, delta, log_jacobian = op.evaluate(
            x[None, : -p * q], x[-p * q :].reshape(1, p, q), units
        )
        return np.r_[scale[0][np.tril_indices(p)], delta.ravel()], log_jacobian[0]

    op, (packed, free, units), gaps = mixture.TotalScale(), coordinates(p, q), []
    for x in (np.r_[packed[0], free.ravel()] * factor for factor in (0, 0.003, 0.5, 1)):
        columns = [evaluate(x + h)[0] - evaluate(x - h)[0] for h in 1e-5 * np.eye(len(x))]
        gaps.append(np.linalg.slogdet(np.array(columns) / 2e-5).logabsdet - evaluate(x)[1])
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(("p", "q"), SHAPES)
@pytest.mark.parametrize("kind", ["general", "zero", "small", "equal"])
def test_the_total_scale_has_the_right_gradient(p, q, kind):
    packed, free, units = coordinates(p, q, {"zero": 0, "small": 2e-3}.get(kind, 1))

    def joined(*inputs):
        return pt.concatenate([part.ravel() for part in mixture.TotalScale()(*inputs, units)])

    point = packed, np.eye(p, q)[None] if kind == "equal" else free
    verify_grad(joined, point, n_tests=1, rng=np.random.default_rng(0), abs_tol=1e-5, rel_tol=1e-5)


def test_coordinates_that_overflow_give_an_invalid_scale():
    packed, free, units = coordinates(2, 2)
    for value in (np.nan, np.inf, 1e200):
        assert np.isnan(mixture.TotalScale().evaluate(packed, free * value, units)[0]).any()


def two_likelihoods(n_rows):
    """Return a number, and the rows' likelihoods as functions of it: ours, and `pm.Mixture`'s."""
    rng, t = np.random.default_rng(0), pt.scalar()
    y, mu, delta = (rng.normal(size=shape) for shape in [(n_rows, 2), (2, 2), (2, 2, 2)])
    weights = pt.stack([0.3 + t / 4, 0.7 - t / 4])
    parameters = mu + t, np.eye(2) * [[[1]], [[2]]] + t, delta - t, t + np.array([4.0, 7.0])
    named = dict(zip(("mu", "scale", "delta", "nu"), parameters, strict=True))
    ours = pm.logp(st.CFUSTMixture.dist(weights, **named), y)
    return t, ours, pm.logp(pm.Mixture.dist(weights, st.CFUST.dist(**named)), y)


@pytest.mark.parametrize("n_rows", [1, 11, 9000])
def test_the_likelihood_and_two_derivatives_are_pymcs_for_weights_of_any_sign(n_rows):
    t, *both = two_likelihoods(n_rows)
    found = []
    for rows in both:
        slope = pt.grad(rows @ np.cos(3.0 + 2 * np.arange(n_rows)), t)
        found.append(np.hstack(pytensor.function([t], [rows, slope, pt.grad(slope, t)])(0.1)))
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_an_invalid_component_gives_minus_infinity():
    t, ours, _ = two_likelihoods(3)
    assert ours.eval({t: -0.6}).tolist() == [-np.inf] * 3  # one scale is not positive definite


def test_value_and_gradient_share_one_pass_where_they_can():
    t, ours, theirs = two_likelihoods(11)
    for cost, passes in ((pt.sum, 1), (lambda rows: rows @ rows, 2)):
        outputs = [[cost(rows), pt.grad(cost(rows), t)] for rows in (ours, theirs)]
        function = pytensor.function([t], outputs[0], mode=Mode("py", "fast_run"))
        ops = [node.op for node in function.maker.fgraph.apply_nodes]
        assert sum(type(op).__module__ == mixture.__name__ for op in ops) == passes
        np.testing.assert_allclose(function(0.1), pytensor.function([t], outputs[1])(0.1))
