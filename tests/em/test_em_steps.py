"""The iterations are those of the papers, and end at the optimum."""

import numpy as np
import pytest
from fitter_data import (
    AIS,
    FAMILIES,
    estimates,
    fit,
    iterate,
    simulate,
    standardised,
    truth,
    with_holes,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

import pymc_skewt as st

SCALE_TYPES = ["full", "tied", "diag", "spherical"]


def latent_moments(y, mu, scale, delta, nu):
    """E[W], E[W U], E[W U^2] and E[log W] of a restricted component, by quadrature over U."""
    u, weights = special.roots_legendre(400)
    u, weights = np.tan((u + 1) * np.pi / 4), weights / np.cos((u + 1) * np.pi / 4) ** 2
    residual = y[:, None] - mu - u[:, None] * delta[:, 0]
    rate = (nu + u**2 + (residual @ np.linalg.inv(scale) * residual).sum(-1)) / 2
    shape = (nu + len(mu) + 1) / 2
    posterior = weights * rate**-shape
    posterior /= posterior.sum(1, keepdims=True)
    terms = (
        shape / rate,
        shape / rate * u,
        shape / rate * u**2,
        special.digamma(shape) - np.log(rate),
    )
    return [(posterior * term).sum(1) for term in terms]


@pytest.mark.parametrize(("nu_update", "beta"), [("ecm", 0), ("osl", 0), ("ecm", 0.01)])
def test_one_iteration_matches_the_published_formulas(nu_update, beta):
    y = simulate("restricted", 400)[0]
    y = y[y[:, 0] < 8]
    start = {name: value[:1] for name, value in truth("restricted").items()}
    start |= {"weights": np.ones(1), "mu": start["mu"] + 0.4}
    mu, scale, delta, nu = (start[name][0] for name in ("mu", "scale", "delta", "nu"))
    w, wu, wuu, log_w = latent_moments(y, mu, scale, delta, nu)
    if nu_update == "osl":
        d = ((y - mu) @ np.linalg.inv(scale + delta @ delta.T) * (y - mu)).sum(1)
        log_w = w - np.log((nu + d) / 2) - (nu + 2) / (nu + d) + special.digamma(nu / 2 + 1)
    mu = (w @ y - delta[:, 0] * wu.sum()) / w.sum()
    delta = wu @ (y - mu) / wuu.sum()
    scale = ((y - mu).T * w @ (y - mu) - np.outer(delta, delta) * wuu.sum()) / len(y)
    nu = optimize.brentq(
        lambda v: np.log(v / 2) - special.digamma(v / 2) + 1 + np.mean(log_w - w) - beta, 1, 100
    )
    found = iterate(y, 1, 1, family="restricted", init=start, nu_update=nu_update, nu_penalty=beta)
    for value, expected in [
        (found.mu_, mu),
        (found.delta_, delta),
        (found.scale_, scale),
        (found.nu_, nu),
    ]:
        assert_allclose(value.ravel(), np.ravel(expected), rtol=1e-8)


@pytest.mark.parametrize("scale_type", SCALE_TYPES)
def test_normal_iterations_and_criteria_match_scikit_learn(scale_type):
    noise = np.random.default_rng(1).normal(0, 5, (300, 2))  # so that the components overlap
    X, start = simulate("symmetric", 300)[0] + noise, truth("symmetric")
    start["scale"] = np.array([np.eye(2) * 30] * 2)
    precisions = {"full": start["scale"], "tied": np.eye(2) * 30, "diag": np.full((2, 2), 30)}
    with pytest.warns(ConvergenceWarning):
        peer = GaussianMixture(
            2,
            covariance_type=scale_type,
            reg_covar=0,
            max_iter=3,
            tol=0,
            weights_init=start["weights"],
            means_init=start["mu"],
            precisions_init=precisions.get(scale_type, np.full(2, 30)) / 900,
        ).fit(X)
    ours = iterate(X, 3, family="symmetric", nu=np.inf, scale_type=scale_type, init=start, tol=0)
    assert_allclose(ours.score_samples(X), peer.score_samples(X), rtol=1e-9)
    assert_allclose([ours.aic(X), ours.bic(X)], [peer.aic(X), peer.bic(X)], rtol=1e-10)
    assert_allclose(ours.icl(X) - ours.bic(X), 2 * special.entr(peer.predict_proba(X)).sum())


@pytest.mark.parametrize(
    "options",
    [
        *({"family": family} for family in FAMILIES),
        *({"scale_type": kind, "nu": "tied"} for kind in SCALE_TYPES[1:]),
        *({"scale_type": kind, "prior": st.MixturePrior()} for kind in SCALE_TYPES),
        {"family": "unrestricted", "prior": st.MixturePrior(), "nu": "tied"},
        {"q": 2, "nu_update": "ecme"},
        {"family": "restricted", "nu_update": "ecme", "nu": "tied"},
        {"q": 1, "nu": np.inf},
        {"q": 2, "nu": 3.5},
    ],
    ids=lambda options: "-".join(str(value)[:12] for value in options.values()),
)
@pytest.mark.parametrize("share", [0, 0.1])
def test_plain_em_never_lowers_the_objective(options, share):
    X = with_holes(AIS[["BMI", "LBM", "Bfat"]].to_numpy(), share)
    model = iterate(X, 15 if "nu_update" in options else 40, **options)
    assert np.diff(model.history_).min() > -1e-8 * abs(model.history_[-1])
    assert model.history_[-1] > model.history_[0] + 1
    if "prior" not in options:
        assert_allclose(model.history_[-1], model.log_likelihood_, rtol=1e-11)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("share", [0, 0.15])
def test_simulated_parameters_are_recovered(family, share):
    X = with_holes(simulate(family, 4000)[0], share)
    model = fit(X, family=family, n_init=3)
    errors = model.standard_errors(X)
    assert model.converged_
    assert np.diff(model.history_).min() > -1e-9 * abs(model.history_[-1])
    for name, value in truth(family).items():
        assert (np.abs(estimates(model)[name] - value) <= 4 * errors[name]).all(), name
    assert errors.mu.max() < 0.25


def test_a_symmetric_fit_matches_scipys_maximum_likelihood():
    y = stats.t.rvs(4, 3, 2, size=500, random_state=0)
    nu, mu, sd = stats.t.fit(y)
    model = fit(y[:, None], 1, family="symmetric")
    assert_allclose([model.nu_[0], model.mu_[0, 0], model.scale_[0, 0, 0]], [nu, mu, sd**2], 1e-4)


@pytest.mark.parametrize("options", [{}, {"nu_update": "ecme"}, {"prior": st.MixturePrior()}])
def test_plain_em_converges_only_at_the_optimum(options):
    X = simulate("restricted", 600)[0]
    best = fit(X, family="restricted", **options)
    plain = fit(X, family="restricted", accelerate=False, max_iter=5000, tol=1e-3, **options)
    assert plain.converged_
    assert plain.history_[-1] > best.history_[-1] - 1e-3


def test_small_steps_are_not_convergence():
    model = st.SkewTMixture(accelerate=False, n_init=1, tol=0.05, max_iter=300, random_state=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit(AIS[["Ht", "Bfat"]])
    assert np.diff(model.history_)[-1] < 0.05
    assert not model.converged_


@pytest.mark.parametrize("scale_type", SCALE_TYPES)
def test_map_objective_is_the_log_posterior(scale_type):
    X = simulate("unrestricted", 300)[0] * [100, 3]
    model = fit(X, family="unrestricted", scale_type=scale_type, prior=st.MixturePrior())
    prior, delta = model.prior_, model.delta_.diagonal(0, 1, 2)
    variances, shape = model.scale_.diagonal(0, 1, 2), (prior.scale_dof - 1) / 2
    wishart = stats.invwishart(prior.scale_dof, np.diag(prior.scale_psi))
    scale_term = {
        "full": sum(map(wishart.logpdf, model.scale_)),
        "tied": wishart.logpdf(model.scale_[0]),
        "diag": stats.invgamma.logpdf(variances, shape, scale=prior.scale_psi / 2).sum(),
        "spherical": stats.invgamma.logpdf(
            variances[:, 0], shape, scale=prior.scale_psi.mean() / 2
        ).sum(),
    }[scale_type]
    center = model.mu_ + np.sqrt(2 / np.pi) * delta
    expected = (
        stats.dirichlet.logpdf(model.weights_, prior.concentration)
        + stats.norm.logpdf(center, prior.center_mean, prior.center_sd).sum()
        + stats.norm.logpdf(delta, 0, prior.delta_sd).sum()
        + stats.gamma.logpdf(model.nu_, prior.nu_shape, prior.nu_lower, 1 / prior.nu_rate).sum()
    )
    assert_allclose(model.history_[-1], model.log_likelihood_ + expected + scale_term, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "columns",
    [
        ["BMI", "Bfat"],
        ["LBM", "Ht", "Bfat"],
        ["BMI", "Bfat", "LBM", "Fe"],
        ["BMI", "Bfat", "LBM", "Fe", "Hg"],
    ],
    ids=len,
)
def test_sequential_em_ends_near_exact_em(columns):
    X = standardised(columns)
    exact, sequential = (iterate(X, 300, method=method) for method in ("exact", "sequential"))
    assert abs(sequential.log_likelihood_ - exact.log_likelihood_) < 3
    assert_allclose(sequential.log_likelihood_, sequential.score_samples(X).sum())


def test_monte_carlo_em_ends_near_exact_em_and_is_seeded():
    X = AIS[["BMI", "Bfat"]]
    exact, sampled = (iterate(X, 200, method=method) for method in ("exact", "monte_carlo"))
    assert abs(sampled.log_likelihood_ - exact.log_likelihood_) < 2
    start = estimates(iterate(X, 1))
    first, again, other = (
        iterate(X, 3, method="monte_carlo", init=start, random_state=seed) for seed in (1, 1, 2)
    )
    assert_array_equal(first.mu_, again.mu_)
    assert not np.array_equal(first.mu_, other.mu_)


@pytest.mark.parametrize("method", ["sequential", "monte_carlo"])
@pytest.mark.parametrize("nu", ["free", np.inf])
def test_acceleration_ends_at_the_exact_optimum_whatever_the_e_step(method, nu):
    X = with_holes(simulate("unrestricted", 300)[0], 0.05)
    exact = fit(X, family="unrestricted", nu=nu)
    found = fit(X, family="unrestricted", nu=nu, method=method)
    assert_allclose(found.log_likelihood_, exact.log_likelihood_, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("n_init", [1, 6])
def test_penalised_nu_is_finite_and_independent_of_its_start(n_init):
    X = AIS[["BMI", "LBM", "Bfat"]]
    nus = [fit(X, nu_penalty=1e-4, nu_init=nu, n_init=n_init).nu_ for nu in (2, 20, 100, 250)]
    assert np.max(nus) < 200
    assert_allclose(nus, [nus[0]] * 4, rtol=1e-3)


def test_the_accelerated_penalised_fit_is_a_fixed_point_of_the_published_iteration():
    X, options = (
        simulate("restricted", 500)[0],
        {"family": "restricted", "nu_penalty": [0.02, 0.001]},
    )
    model = fit(X, **options)
    stepped = iterate(X, 5, init=model, **options)
    for name, value in estimates(model).items():
        assert_allclose(estimates(stepped)[name], value, rtol=1e-3, atol=1e-4)
