"""The distributions as PyMC variables: draws, shapes, mixtures, printing and errors."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_skewt as st

MU = np.array([1.0, -2.0])
SCALE = np.array([[1.0, 0.4], [0.4, 0.7]])
MATRIX = np.array([[1.5, -0.5, 0.3], [0.8, 2.0, -1.0]])
VECTOR = np.array([1.5, -2.0])
# Each class, its delta argument, and that as a matrix.
FAMILIES = {
    "cfust": (st.CFUST, MATRIX, MATRIX),
    "restricted": (st.RestrictedMST, VECTOR, VECTOR[:, None]),
    "unrestricted": (st.UnrestrictedMST, VECTOR, np.diag(VECTOR)),
}
each_family = pytest.mark.parametrize("family", FAMILIES)


def arguments(family="cfust", **changes):
    return {"nu": 7.0, "mu": MU, "scale": SCALE, "delta": FAMILIES[family][1]} | changes


def dist(family="cfust", **changes):
    return FAMILIES[family][0].dist(**arguments(family, **changes))


@each_family
@pytest.mark.parametrize("nu", [9.0, np.inf])
def test_draws_have_the_mean_and_covariance_of_the_formulas(family, nu):
    y = pm.draw(dist(family, nu=nu, size=100_000), random_seed=0)
    delta = FAMILIES[family][2]
    second = 1.0 if np.isinf(nu) else nu / (nu - 2)
    first = 1.0 if np.isinf(nu) else np.sqrt(nu / 2) / special.poch((nu - 1) / 2, 0.5)
    shift = np.sqrt(2 / np.pi) * delta.sum(axis=1)
    covariance = second * (SCALE + (1 - 2 / np.pi) * delta @ delta.T)
    covariance += (second - first**2) * np.outer(shift, shift)
    np.testing.assert_allclose(y.mean(axis=0), MU + first * shift, atol=0.024)
    np.testing.assert_allclose(np.cov(y.T), covariance, atol=0.08)


@each_family
@pytest.mark.parametrize("nu", [2.5, np.inf])
def test_draws_fit_the_density(family, nu):
    y = pm.draw(dist(family, nu=nu, size=50_000), random_seed=1)
    edges = [np.linspace(*np.quantile(column, [0.02, 0.98]).round(), 9) for column in y.T]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    u, v = (e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2 for e in edges)
    points = np.stack(np.broadcast_arrays(u[:, :, None, None], v), axis=-1)
    density = np.exp(pm.logp(dist(family, nu=nu), points).eval())
    area = np.diff(edges[0])[0] * np.diff(edges[1])[0]
    expected = len(y) * area / 4 * np.einsum("iajb,a,b->ij", density, weights, weights)
    counts, large = np.histogram2d(*y.T, bins=edges)[0], expected > 10
    cells = [[*table[large], len(y) - table[large].sum()] for table in (counts, expected)]
    assert stats.chisquare(*cells).pvalue > 0.001


@each_family
@pytest.mark.parametrize(
    ("changes", "shape"),
    [
        ({}, (2,)),
        ({"mu": 0}, (2,)),
        ({"size": 5}, (5, 2)),
        ({"shape": (4, 5, 2)}, (4, 5, 2)),
        ({"nu": [3.0, np.inf, 5.0]}, (3, 2)),
        ({"mu": np.zeros((3, 1, 2)), "scale": np.stack([SCALE] * 4)}, (3, 4, 2)),
        ({"mu": np.zeros((3, 2)), "size": (5, 3)}, (5, 3, 2)),
    ],
)
def test_shapes_of_draws_logp_and_support_point(family, changes, shape):
    variable = dist(family, **changes)
    y = pm.draw(variable, random_seed=0)
    assert y.shape == variable.type.shape == shape
    assert len(np.unique(y)) == y.size
    assert pm.logp(variable, y).eval().shape == shape[:-1]
    center = changes.get("mu", MU) + np.sqrt(2 / np.pi) * FAMILIES[family][2].sum(axis=1)
    point = pm.distributions.distribution.support_point(variable).eval()
    np.testing.assert_allclose(point, np.broadcast_to(center, shape), strict=True)


def test_successive_draws_differ_and_a_seed_repeats_them():
    y = pm.draw(dist(), draws=3, random_seed=0)
    assert len(np.unique(y)) == y.size
    np.testing.assert_array_equal(y, pm.draw(dist(), draws=3, random_seed=0))


def test_one_tensor_can_be_two_parameters():
    both = pt.vector()
    variable = dist("restricted", mu=both, delta=both, size=20_000, nu=np.inf)
    y = variable.eval({both: MU})
    np.testing.assert_allclose(y.mean(axis=0), MU * (1 + np.sqrt(2 / np.pi)), atol=0.08)


@each_family
def test_mixtures_of_a_list_and_of_a_batch_agree_with_the_components(family):
    weights, mus, nus = np.array([0.3, 0.7]), np.stack([MU - 20, MU + 20]), np.array([5.0, np.inf])
    listed = [dist(family, mu=mu, nu=nu) for mu, nu in zip(mus, nus, strict=True)]
    for components in (listed, dist(family, mu=mus, nu=nus)):
        mixture = pm.Mixture.dist(weights, components, size=4000)
        y = pm.draw(mixture, random_seed=0)
        assert np.mean(y[:, 0] < 0) == pytest.approx(0.3, abs=0.03)
        expected = sum(
            w * st.stats.cfust(mu=mu, scale=SCALE, delta=FAMILIES[family][2], nu=nu).pdf(y)
            for w, mu, nu in zip(weights, mus, nus, strict=True)
        )
        np.testing.assert_allclose(pm.logp(mixture, y).eval(), np.log(expected), rtol=1e-9)


def test_a_regression_follows_data_with_another_number_of_rows():
    rng = np.random.default_rng(0)
    with pm.Model(coords={"obs": range(5), "feature": ["a", "b"]}) as model:
        x = pm.Data("x", rng.normal(size=5), dims="obs")
        data = pm.Data("data", rng.normal(size=(5, 2)), dims=("obs", "feature"))
        slope = pm.Normal("slope", dims="feature")
        st.CFUST("y", **arguments(mu=x[:, None] * slope), observed=data, dims=("obs", "feature"))
        logp = model.compile_logp(model["y"])
        new_x, new_y = rng.normal(size=8), rng.normal(size=(8, 2))
        pm.set_data({"x": new_x, "data": new_y}, coords={"obs": range(8)})
        assert pm.sample_prior_predictive(3).prior_predictive["y"].shape == (1, 3, 8, 2)
    expected = st.stats.cfust(**arguments(mu=np.zeros(2))).logpdf(new_y - np.outer(new_x, MU))
    assert logp({"slope": MU}) == pytest.approx(expected.sum())


def test_a_latent_variable_is_sampled_from_its_own_density():
    with pm.Model():
        st.RestrictedMST("z", nu=np.inf, mu=0, scale=[[1.0]], delta=[3.0])
        idata = pm.sample(400, tune=100, chains=1, nuts_sampler="pymc", random_seed=0, quiet=True)
    expected = stats.skewnorm(3, scale=np.sqrt(10))
    assert stats.kstest(idata.posterior["z"].values.ravel()[::4], expected.cdf).pvalue > 0.001


def test_float32_models_stay_float32():
    y = np.array([[0.5, 1.0], [3.0, -4.0]])
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        variable = st.CFUST("y", **arguments(mu=mu), observed=y)
        assert variable.dtype == pm.draw(variable).dtype == model.dlogp().dtype == "float32"
        logp = model.compile_logp(variable)({"mu": MU.astype("float32")})
    assert logp.dtype == "float32"
    assert logp == pytest.approx(st.stats.cfust(**arguments()).logpdf(y).sum(), rel=1e-6)


@each_family
def test_models_print_the_distributions_name(family):
    cls = FAMILIES[family][0]
    with pm.Model() as model:
        variable = cls("y", **arguments(family, nu=pm.Exponential("nu", 1)))
    assert isinstance(variable.owner.op, cls)
    assert f"y ~ {cls.__name__}(nu, " in model.str_repr()
    assert rf"\operatorname{{{cls.__name__}}}" in model.str_repr(formatting="latex")
    assert cls.__name__ in pm.model_to_graphviz(model).source


@each_family
def test_mu_is_zero_by_default(family):
    given = arguments(family, mu=np.zeros(2))
    expected = st.stats.cfust(**given | {"delta": FAMILIES[family][2]}).logpdf(MU)
    del given["mu"]
    assert pm.logp(FAMILIES[family][0].dist(**given), MU).eval() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("cfust", {"scale": None}, "exactly one of scale and chol"),
        ("cfust", {"chol": np.eye(2)}, "exactly one of scale and chol"),
        ("cfust", {"scale": np.linalg.cholesky(SCALE)}, "scale must be symmetric"),
        ("cfust", {"scale": None, "chol": np.linalg.cholesky(SCALE).T}, "lower triangular"),
        ("cfust", {"scale": np.ones(2)}, r"scale must have shape \(\.\.\., p, p\)"),
        ("cfust", {"delta": VECTOR}, r"delta must have shape \(\.\.\., p, q\)"),
        ("cfust", {"delta": MATRIX.T}, r"delta has shape \(3, 2\)"),
        ("cfust", {"delta": np.ones((2, 0))}, "at least one column"),
        ("cfust", {"mu": np.zeros(3)}, r"mu has shape \(3,\)"),
        ("cfust", {"mu": np.zeros((3, 2)), "size": 4}, r"mu has batch shape \(3,\)"),
        ("cfust", {"mu": np.zeros((3, 2)), "shape": (2,)}, r"mu has batch shape \(3,\)"),
        ("cfust", {"shape": (5, 3)}, "must be p = 2"),
        ("cfust", {"delta": np.ones((2, 33))}, "limit of 32.*restricted"),
        ("cfust", {"method": "monte_carlo"}, "method must be one of"),
        ("restricted", {"delta": VECTOR[:, None]}, r"delta has shape \(2, 1\)"),
        ("unrestricted", {"mu": 0, "scale": np.eye(33), "delta": np.ones(33)}, "limit of 32"),
    ],
)
def test_bad_arguments_are_named(family, changes, message):
    with pytest.raises(ValueError, match=message):
        dist(family, **changes)


def test_values_of_the_wrong_width_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="observed data.*must be p = 2"):
        st.CFUST("y", **arguments(), observed=np.zeros((5, 1)))
    with pytest.raises(ValueError, match=r"value has shape \(5, 1\)"):
        pm.logp(dist(), np.zeros((5, 1)))


@pytest.mark.parametrize("shape", [(2, 1), (2, 3), (4, 2, 2)])
def test_centered_parameters_keep_the_normals_mean_and_covariance(shape):
    skew = np.random.default_rng(0).normal(size=shape)
    tensors = st.centered(MU, np.linalg.cholesky(SCALE), skew)
    values = {name: tensor.eval() for name, tensor in tensors.items()}
    assert st.CFUST.dist(nu=3, **tensors).type.shape == shape[:-1]
    for at in np.ndindex(shape[:-2]):
        law = st.stats.cfust(nu=np.inf, **{name: value[at] for name, value in values.items()})
        np.testing.assert_allclose(law.mean(), MU)
        np.testing.assert_allclose(law.cov(), SCALE)
        assert np.abs(values["delta"][at]).max() > 0.1
    with pytest.raises(ValueError, match=r"skew must have shape \(\.\.\., p, q\)"):
        st.centered(MU, np.eye(2), VECTOR)
