"""`pm.logcdf` of the three multivariate families."""

import numpy as np
import partial_rows
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_skewt as st

MU, SCALE, Y = np.array([0.5, -0.3]), np.array([[1.0, 0.4], [0.4, 0.7]]), np.array([1.2, -0.8])
VECTOR = np.array([1.5, -1.0])


def by_quadrature(y, mu, scale, delta, nu):
    return np.log(partial_rows.integrate(mu, scale, delta, nu, y, -np.ones(len(y)), n=48)[0])


def test_the_restricted_cdf_and_its_gradient_match_quadrature():
    def moved(t):
        return (
            Y + t,
            MU - t / 2,
            SCALE + t * np.array([[0.2, -0.3], [-0.3, 0.1]]),
            VECTOR + t,
            5 + t,
        )

    t = pt.scalar()
    y, mu, scale, delta, nu = moved(t)
    logcdf = pm.logcdf(st.RestrictedMST.dist(nu=nu, mu=mu, scale=scale, delta=delta), y)
    found = pytensor.function([t], [logcdf, pt.grad(logcdf, t)])(0.0)
    down, middle, up = (
        by_quadrature(y, mu, scale, delta[:, None], nu)
        for y, mu, scale, delta, nu in map(moved, (-1e-4, 0, 1e-4))
    )
    np.testing.assert_allclose(found, [middle, (up - down) / 2e-4], atol=1e-7)


@pytest.mark.slow
def test_independent_skew_normals_multiply():
    sd, rows = np.array([0.8, 1.3]), np.array([Y, -2 * Y, [np.inf, 0.5], [np.inf, np.inf]])
    mu = pt.vector(shape=(2,))
    y = st.UnrestrictedMST.dist(nu=np.inf, mu=mu, scale=np.diag(sd**2), delta=VECTOR)
    logcdf = pm.logcdf(y, rows)
    found, slope = pytensor.function([mu], [logcdf, pt.grad(logcdf.sum(), mu)])(MU)
    law = stats.skewnorm(VECTOR / sd, MU, np.hypot(sd, VECTOR))
    np.testing.assert_allclose(found, law.logcdf(rows).sum(axis=1), atol=5e-3)
    np.testing.assert_allclose(slope, -np.nansum(law.pdf(rows) / law.cdf(rows), axis=0), rtol=2e-2)
    assert pm.logcdf(y, np.array([-np.inf, 0])).eval({mu: MU}) == -np.inf


def test_a_batch_and_a_mixture_of_cfusts_match_quadrature():
    delta, nu = np.array([[[1.5, -0.5]], [[0.3, 2.0]]]), np.array([4.0, 9.0])
    batch = st.CFUST.dist(nu=nu, scale=[[0.7]], delta=delta)
    expected = [
        by_quadrature(Y[:1], [0], np.array([[0.7]]), *pair) for pair in zip(delta, nu, strict=True)
    ]
    np.testing.assert_allclose(pm.logcdf(batch, Y[:1]).eval(), expected, atol=1e-7)
    mixed = pm.logcdf(pm.Mixture.dist([0.3, 0.7], batch), Y[:1]).eval()
    assert mixed == pytest.approx(np.log(np.exp(expected) @ [0.3, 0.7]), abs=1e-7)


def test_too_many_dimensions_are_refused():
    y = st.UnrestrictedMST.dist(nu=4, scale=np.eye(17), delta=np.ones(17))
    with pytest.raises(ValueError, match=r"p \+ q = 34 dimensions; the limit is 32"):
        pm.logcdf(y, np.zeros(17))
