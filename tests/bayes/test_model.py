"""`mixture_model`: its density, its mode, its draws, and missing cells."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.initial_point import make_initial_point_fn
from scipy import special, stats

import pymc_skewt as st
from pymc_skewt.bayes.variables import LogCholesky
from pymc_skewt.distributions import mathematics

pytestmark = pytest.mark.usefixtures("python_back_end")

PARAMETERS = ("weights", "mu", "scale", "delta", "nu")
STRUCTURES = [
    {},
    {"family": "cfust", "q": 1, "nu": 4.0, "scale_type": "spherical"},
    {"family": "restricted", "nu": "tied", "scale_type": "tied"},
    {"family": "unrestricted", "nu": np.inf, "scale_type": "diag"},
    {"family": "symmetric", "n_components": 1},
]


def point_at(model, start):
    return make_initial_point_fn(model=model, overrides=start, jitter_rvs=set())(0)


def scipy_log_prior(fit):
    prior, p = fit.prior_, fit.n_features_in_
    center = fit.mu_ + np.sqrt(2 / np.pi) * fit.delta_.sum(axis=-1)
    total = stats.norm.logpdf(center, prior.center_mean, prior.center_sd).sum()
    if fit.n_components > 1:
        total += stats.dirichlet.logpdf(fit.weights_, prior.concentration)
    total += stats.norm.logpdf(fit.delta_, 0, prior.delta_sd[:, None])[fit.delta_ != 0].sum()
    if isinstance(fit.nu, str):
        gamma = stats.gamma(prior.nu_shape, loc=prior.nu_lower, scale=1 / prior.nu_rate)
        total += gamma.logpdf(np.unique(fit.nu_)).sum()
    alpha = (prior.scale_dof - p + 1) / 2
    for scale in fit.scale_[:1] if fit.scale_type == "tied" else fit.scale_:
        if fit.scale_type == "diag":
            total += stats.invgamma.logpdf(np.diag(scale), alpha, scale=prior.scale_psi / 2).sum()
        elif fit.scale_type == "spherical":
            total += stats.invgamma.logpdf(scale[0, 0], alpha, scale=prior.scale_psi.mean() / 2)
        else:
            total += stats.invwishart.logpdf(scale, prior.scale_dof, np.diag(prior.scale_psi))
    return total


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
def test_the_map_fit_is_the_mode_of_the_documented_density(frame, structure):
    fit = st.SkewTMixture(prior=st.MixturePrior(), n_init=1, random_state=0, **structure).fit(frame)
    model = st.mixture_model(frame, **structure)
    assert all(None not in variable.type.shape for variable in model.value_vars)
    point = point_at(model, st.bayes.starting_values(fit, model))
    outputs = [
        model.logp(jacobian=False),
        model.datalogp,
        model.dlogp(jacobian=False),
        *model.replace_rvs_by_values([model[name] for name in PARAMETERS]),
    ]
    logp, likelihood, gradient, *values = model.compile_fn(outputs, inputs=model.value_vars)(point)
    for name, value in zip(PARAMETERS, values, strict=True):
        np.testing.assert_allclose(value, getattr(fit, f"{name}_"), rtol=1e-9, strict=True)
    assert likelihood == pytest.approx(fit.log_likelihood_, abs=1e-7)
    assert logp - likelihood == pytest.approx(scipy_log_prior(fit), abs=1e-7)
    # A step of one posterior standard deviation from the mode gives gradients of 1 or more.
    assert np.abs(gradient).max() < 0.02


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map_ends_at_a_mode_that_the_fitter_shares(frame):
    # A restricted component has one mode for each of the two skewing directions in these data.
    mode = pm.find_MAP(model=st.mixture_model(frame, family="restricted"), progressbar=False)
    options = {"family": "restricted", "prior": st.MixturePrior(), "random_state": 0}
    start = {name: np.asarray(mode[name]) for name in PARAMETERS}
    fit = st.SkewTMixture(2, init=start, **options).fit(frame)
    assert fit.converged_
    for name in PARAMETERS:
        np.testing.assert_allclose(start[name], getattr(fit, f"{name}_"), rtol=0.02, atol=0.01)
    assert st.SkewTMixture(2, **options).fit(frame).history_[-1] > fit.history_[-1] - 1e-4


def test_the_scale_transform_is_invertible_and_has_the_right_jacobian():
    transform, free = LogCholesky(np.array([0.5, 2.0, 30.0])), pt.vector(shape=(6,))
    scale = transform.backward(free)
    jacobian = pytensor.gradient.jacobian(scale[np.tril_indices(3)], free)
    value = np.random.default_rng(0).normal(size=6)
    outputs = [transform.forward(scale), transform.log_jac_det(free), jacobian]
    again, log_det, matrix = pytensor.function([free], outputs)(value)
    np.testing.assert_allclose(again, value)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix).logabsdet)


def test_samplers_see_the_same_density_in_any_units(frame):
    gradients = []
    for data in (frame, frame * [1e9, 1e-6] + [0, 1e-3]):
        model = st.mixture_model(data)
        gradients.append(model.compile_dlogp()(model.initial_point()))
    np.testing.assert_allclose(*gradients, rtol=1e-6, atol=1e-6)


def test_prior_draws_follow_the_prior(frame):
    prior = st.MixturePrior(center_mean=[5, -5], center_sd=2, delta_sd=3, scale_dof=4, scale_psi=6)
    model = st.mixture_model(frame[:6], prior=prior)
    trace = pm.sample_prior_predictive(600, model=model, random_seed=0)
    assert trace.prior_predictive["y"].shape == (1, 600, 6, 2)
    mu, scale, delta, nu = (trace.prior[name].to_numpy()[0] for name in PARAMETERS[1:])
    wishart = stats.invwishart(4, 6 * np.eye(2)).rvs(20_000, random_state=0)
    for draws, law in [
        (mu + np.sqrt(2 / np.pi) * delta.sum(axis=-1) - [5, -5], stats.norm(0, 2).cdf),
        (delta, stats.norm(0, 3).cdf),
        (nu, stats.gamma(2, loc=1, scale=10).cdf),
        *((scale[..., i, j], wishart[:, i, j]) for i, j in [(0, 0), (0, 1), (1, 1)]),
    ]:
        assert stats.kstest(draws.ravel(), law).pvalue > 0.001


def test_mean_is_the_components_mean_where_it_exists():
    nu = np.array([0.5, 1.0, 1.5, 7.0, 500.0, np.inf])
    mean = mathematics.mean(pt.as_tensor(nu), pt.ones(1), pt.ones((1, 2))).eval()[:, 0]
    half_t = [np.sqrt(v / np.pi) / special.poch((v - 1) / 2, 0.5) for v in nu[2:-1]]
    expected = 1 + 2 * np.array([np.nan, np.nan, *half_t, np.sqrt(2 / np.pi)])
    np.testing.assert_allclose(mean, expected, rtol=1e-9)


def test_missing_cells_contribute_their_marginal_and_empty_rows_nothing():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 3))
    X[rng.random(X.shape) < 0.25] = np.nan
    X[[0, 7]] = np.nan
    kept = np.flatnonzero(~np.isnan(X).all(axis=1))
    model = st.mixture_model(X, q=2)
    assert model.coords["obs"] == tuple(kept)

    point = {name: rng.normal(0, 0.3, np.shape(v)) for name, v in model.initial_point().items()}
    rows = model.logp(model["y"], sum=False)[0]
    outputs = [rows, model.dlogp(), *model.replace_rvs_by_values([model[n] for n in PARAMETERS])]
    logp, gradient, weights, *values = model.compile_fn(outputs, inputs=model.value_vars)(point)
    components = [
        st.stats.cfust(**dict(zip(PARAMETERS[1:], component, strict=True)))
        for component in zip(*values, strict=True)
    ]
    expected = [
        weights @ [c.marginal(np.flatnonzero(seen)).pdf(row[seen]) for c in components]
        for row, seen in zip(X[kept], ~np.isnan(X[kept]), strict=True)
    ]
    np.testing.assert_allclose(logp, np.log(expected), rtol=1e-9)

    without_empty_rows = st.mixture_model(X[kept], q=2).compile_logp()
    direction = {name: rng.normal(size=np.shape(value)) for name, value in point.items()}
    up, down = (
        without_empty_rows({name: point[name] + step * direction[name] for name in point})
        for step in (1e-6, -1e-6)
    )
    flat = np.concatenate([direction[variable.name].ravel() for variable in model.value_vars])
    assert gradient @ flat == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_the_data_can_be_replaced_by_another_number_of_rows(frame, map_fit):
    model = st.bayes.model_from_fit(map_fit, frame)
    model.set_data("X", frame[:7].to_numpy(), coords={"obs": range(7)})
    point = point_at(model, st.bayes.starting_values(map_fit, model))
    (rows,) = model.compile_logp(model["y"], sum=False)(point)
    np.testing.assert_allclose(rows, map_fit.score_samples(frame[:7]), rtol=1e-9)
    assert pm.draw(model["y"]).shape == (7, 2)


def test_advi_with_minibatches_finds_the_weights(frame):
    model = st.mixture_model(frame, family="restricted", batch_size=32)
    approximation = pm.fit(
        250,
        model=model,
        obj_optimizer=pm.adam(learning_rate=0.02),
        start_sigma={name: np.full(v.size, 0.02) for name, v in model.initial_point().items()},
        random_seed=0,
        progressbar=False,
    )
    assert approximation.hist[-50:].mean() < approximation.hist[:10].mean()
    with model:
        weights = approximation.sample(50, random_seed=0).posterior["weights"]
    assert weights.mean(("chain", "draw")).min() == pytest.approx(0.4, abs=0.06)


def test_the_model_prints_and_draws_its_graph(frame):
    model = st.mixture_model(frame)
    assert r"\operatorname{InverseWishart}" in model.str_repr(formatting="latex")
    source = pm.model_to_graphviz(model).source
    assert all(f"{name} -> y" in source for name in PARAMETERS)


def test_starting_values_suit_a_model_written_by_hand(frame):
    fit = st.SkewTMixture(2, family="unrestricted", random_state=0, n_init=1).fit(frame)
    with pm.Model():
        pm.Dirichlet("w", np.ones(2))
        pm.Normal("delta", shape=(2, 2))
        pm.Normal("other", shape=3)
        pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.HalfNormal.dist(), compute_corr=False)
        with pytest.warns(UserWarning, match=r"no start for \['other'\]"):
            start = st.bayes.starting_values(fit, names={"w": "weights", "L": ("chol_packed", 1)})
        for names, message in [
            ({"other": "nu"}, r"'other' has shape \(3,\)"),
            ({"w": "shares"}, "'shares' is not one of"),
            ({"v": "weights"}, "'v' is not one of the free variables"),
        ]:
            with pytest.raises(ValueError, match=message):
                st.bayes.starting_values(fit, names=names)
    assert set(start) == {"w", "delta", "L"}
    np.testing.assert_array_equal(start["delta"], np.diagonal(fit.delta_, axis1=1, axis2=2))
    np.testing.assert_allclose(start["L"], np.linalg.cholesky(fit.scale_[1])[np.tril_indices(2)])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("q", [1, 2])
def test_starting_values_put_the_manuals_model_at_the_fit(frame, q):
    fit = st.SkewTMixture(1, q=q, prior=st.MixturePrior(), n_init=1, random_state=0).fit(frame[:60])
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 5, shape=2)
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(0.5))
        skew = pm.Normal("skew", 0, 1.4, shape=(2, q))
        nu = pm.Gamma("nu", 2, 0.1)
        st.CFUST("y", nu=nu, **st.centered(mean, chol, skew), observed=frame[:60])
        start = st.bayes.starting_values(fit)
        assert set(start) == {"mean", "chol", "skew", "nu"}
        pm.Normal("other")
        st.bayes.starting_values(fit, names={"other": None})
    likelihood = model.compile_fn(model.datalogp, inputs=model.value_vars, on_unused_input="ignore")
    assert likelihood(point_at(model, start)) == pytest.approx(fit.log_likelihood_, abs=1e-7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X: X.assign(right=1.0), {}, "column 'right' is constant"),
        (lambda X: X.assign(right=np.nan), {}, "column 'right' is missing in every row"),
        (lambda X: X.assign(right=np.inf), {}, "'right'.*infinit"),
        (lambda X: X.assign(right="1,5"), {}, "'right'"),
        (lambda X: X.assign(sum=X.left + X.right), {}, "'sum' is exactly collinear"),
        (lambda X: X[:1], {}, "too few rows"),
        (lambda X: np.random.default_rng(0).normal(size=(99, 33)), {}, "32.*restricted"),
        (lambda X: X, {"family": "skewed"}, "family"),
        (lambda X: X, {"method": "monte_carlo"}, "method must be one of"),
        (lambda X: X, {"prior": "default"}, "prior must be a MixturePrior"),
        (lambda X: X, {"batch_size": 0}, "batch_size must be a positive integer"),
        (lambda X: X.mask(X > 20), {"batch_size": 8}, "batch_size needs complete rows"),
    ],
)
def test_bad_input_is_named(frame, change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        st.mixture_model(change(frame), **options)
