"""`derive`, `score_samples`, the log prior, priors with no fit, and warnings of memory."""

import copy
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_skewt as st
from pymc_skewt import compat
from pymc_skewt.bayes.results import sizes
from pymc_skewt.model.structure import PARAMETERS

pytestmark = [
    pytest.mark.usefixtures("python_back_end"),
    pytest.mark.filterwarnings("ignore:The posterior is too far", "ignore:Redundant columns"),
]

SHORT = {"draws": 10, "tune": 30, "chains": 2, "cores": 1, "quiet": True, "random_seed": 0}
FEW_STEPS = {"draws": 3, "tune": 0, "chains": 1, "max_treedepth": 1, "quiet": True}
X_VALUES = np.linspace(-1, 1, 150)


@pytest.fixture(scope="module")
def fit(frame):
    options = {"family": "restricted", "prior": "auto", "n_init": 1, "random_state": 0}
    return st.SkewTMixture(2, lower={"left": 1.0}, **options).fit(frame)


@pytest.fixture(scope="module")
def idata(fit, frame):
    return st.sample_posterior(fit, frame, log_prior=True, **SHORT | {"draws": 40})


def fits_of_draws(fit, idata):
    """Yield a copy of the fit with each draw's parameters."""
    for at in np.ndindex(idata.posterior["nu"].shape[:2]):
        each = copy.copy(fit)
        vars(each).update({f"{name}_": idata.posterior[name].to_numpy()[at] for name in PARAMETERS})
        yield each


def test_derive_is_a_loop_over_the_draws(fit, idata):
    def risk(law):
        return -law.affine([0.3, 0.7]).ppf([0.01, 0.05])

    idata = idata.isel(draw=slice(None, None, 10))
    found = st.bayes.derive(idata, risk)
    assert found.dims[:2] == ("chain", "draw")
    assert found["draw"].values.tolist() == [0, 10, 20, 30]
    expected = [risk(each.distribution()) for each in fits_of_draws(fit, idata)]
    np.testing.assert_allclose(found.to_numpy().reshape(8, 2), expected)


def test_derive_keeps_the_names_of_columns_and_of_a_series(idata):
    found = st.bayes.derive(
        idata, lambda law: pd.Series({"x": law.marginal("right").mean().item()})
    )
    expected = (idata.posterior["weights"] * idata.posterior["mean"]).sum("component")
    np.testing.assert_allclose(found.sel(derived_dim_0="x"), expected.sel(feature="right"))


def test_derive_names_a_function_that_it_cannot_use(idata):
    with pytest.raises(TypeError, match="must return numbers, got Mixture"):
        st.bayes.derive(idata, lambda law: law)
    lengths = iter(range(1, 1000))
    with pytest.raises(ValueError, match="must return one shape"):
        st.bayes.derive(idata, lambda _: np.ones(next(lengths)))


def test_scores_are_the_log_of_the_mean_density_with_gaps_and_limits(fit, idata):
    rows = pd.DataFrame({"left": [0.2, 3, np.nan, 15, np.nan], "right": [-1, 0, 20, 1e3, np.nan]})
    by_draw = [each.score_samples(rows) for each in fits_of_draws(fit, idata)]
    expected = logsumexp(by_draw, axis=0) - np.log(80)
    np.testing.assert_allclose(st.bayes.score_samples(idata, rows), expected, atol=1e-9)


def test_an_automatic_fits_questions_are_of_its_whole_table(frame):
    X = frame.eval("total = left + right")
    auto = st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(X)
    idata = st.sample_posterior(auto, X, **SHORT)
    means = st.bayes.derive(idata, lambda law: law.mean())
    np.testing.assert_allclose(means[..., 2], means[..., :2].sum("derived_dim_0"))
    by_draw = [each.score_samples(frame) for each in fits_of_draws(auto.mixture_, idata)]
    expected = logsumexp(by_draw, axis=0) - np.log(20)
    np.testing.assert_allclose(st.bayes.score_samples(idata, X), expected)


def test_questions_to_a_model_with_a_covariate_use_each_rows_location(fit, frame):
    Y = frame + 5  # clear of the fit's limit
    with pm.Model() as model:
        prior = st.bayes.component_priors(fit)
        mu = prior["mu"] + X_VALUES[:, None, None] * pm.Normal("slope", 2, 0.1, shape=2)
        st.CFUSTMixture("y", **prior | {"mu": mu}, lower=-50, observed=Y)
    idata = st.sample_posterior(fit, Y, model=model, **FEW_STEPS)
    shifts = X_VALUES[:, None] * idata.posterior["slope"].to_numpy()[0, :, None]
    laws = [each.distribution() for each in fits_of_draws(fit, idata)]
    by_draw = [law.logpdf(Y.to_numpy() - shift) for law, shift in zip(laws, shifts, strict=True)]
    found = st.bayes.score_samples(idata, Y, model=model)
    np.testing.assert_allclose(found, logsumexp(by_draw, axis=0) - np.log(3))
    means = st.bayes.derive(idata, lambda law: law.mean(), model=model, row=7)
    np.testing.assert_allclose(means[0], [law.mean() for law in laws] + shifts[:, 7])
    with pytest.raises(ValueError, match="differs among its 150 rows"):
        st.bayes.derive(idata, lambda law: law.mean(), model=model)


def test_the_log_prior_is_the_density_of_each_free_variable(fit, idata):
    prior = fit.prior_
    draws = compat.get_group(idata, "posterior").isel(chain=1, draw=3)
    found = compat.get_group(idata, "log_prior").isel(chain=1, draw=3)
    assert sorted(found) == sorted(PARAMETERS)
    nu = stats.gamma(prior.nu_shape, loc=prior.nu_lower, scale=1 / prior.nu_rate)
    assert found["nu"] == pytest.approx(nu.logpdf(draws["nu"]).sum())
    weights = stats.dirichlet(prior.concentration).logpdf(draws["weights"].to_numpy())
    assert found["weights"] == pytest.approx(weights)
    pairs = zip(prior.psi_matrices, draws["scale"].to_numpy(), strict=True)
    scale = sum(stats.invwishart(prior.scale_dof, psi).logpdf(each) for psi, each in pairs)
    assert found["scale"] == pytest.approx(scale)


@pytest.mark.skipif(not compat.PYMC_6, reason="ArviZ 0 has no psense_summary")
def test_arviz_checks_prior_sensitivity_once_the_components_are_renamed(idata):
    renamed = idata.copy()
    renamed["posterior"] = idata.posterior.to_dataset().rename(component="k")
    table = az.psense_summary(renamed, var_names=["weights", "nu"])
    assert table.loc["nu[0]", "prior"] > table.loc["weights[0]", "prior"] >= 0


def test_priors_with_no_fit_give_the_built_in_model(frame):
    options = {"family": "restricted", "scale_type": "diag", "lower": 0.5}
    with pm.Model() as model:
        prior = st.bayes.mixture_priors(frame, 3, **options)
        st.CFUSTMixture("y", **prior, lower=0.5, observed=frame)
    built_in = st.mixture_model(frame, 3, **options)
    point = built_in.initial_point()
    assert model.compile_logp()(point) == pytest.approx(built_in.compile_logp()(point))
    assert model.coords["feature"] == ("left", "right")
    with pm.Model():
        assert list(st.bayes.mixture_priors(frame, weights=False)) == ["nu", "mu", "scale", "delta"]


@pytest.mark.filterwarnings("ignore:The .pymc.dims. module", "ignore:xtensor")
def test_parameters_may_be_dims_variables_in_any_order(map_fit, frame):
    import pymc.dims as pmd

    with pm.Model(coords={"obs": range(150)}) as model:
        prior = st.bayes.component_priors(map_fit)
        x = pmd.Data("x", X_VALUES, dims="obs")
        slope = pmd.Normal("slope", 0, 1, dims=("feature", "component"))
        mu = slope * x + pmd.as_xtensor(prior["mu"], dims=("component", "feature"))
        assert mu.dims == ("feature", "component", "obs")
        st.CFUSTMixture("y", **prior | {"mu": mu}, observed=frame)
    slopes = np.array([[1.0, 2.0], [3.0, 4.0]])
    options = FEW_STEPS | {"initvals": {"slope": slopes}, "step_scale": 1e-9, "log_prior": True}
    idata = st.sample_posterior(map_fit, frame, model=model, **options)
    parts = map_fit.distribution().components
    rows = frame.to_numpy()
    densities = [parts[k].pdf(rows - X_VALUES[:, None] * slopes[:, k]) for k in range(2)]
    expected = np.log(map_fit.weights_ @ densities)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, atol=1e-5)

    with pm.Model(coords={"obs": range(3), "feature": range(2)}):
        location = pmd.Data("location", np.arange(6.0).reshape(2, 3), dims=("feature", "obs"))
        given = {"nu": 5, "scale": np.eye(2), "delta": np.ones((2, 1))}
        found = pm.logp(st.CFUST.dist(mu=location, **given), rows[:3]).eval()
    expected = st.stats.cfust(mu=[0, 0], **given).logpdf(rows[:3] - [[0, 3], [1, 4], [2, 5]])
    np.testing.assert_allclose(found, expected)


def test_a_large_result_is_announced_before_it_is_made(fit, idata, frame):
    many = pd.concat([frame] * 10)
    calls = [
        lambda: st.sample_posterior(fit, many, draws=100_000),
        lambda: st.bayes.laplace(fit, many, draws=100_000),
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*GB of memory")
        for call in calls:
            with pytest.raises(UserWarning, match="4.8 GB.*log_likelihood=False"):
                call()
        with pytest.raises(UserWarning, match="1.3 GB.*Thin idata"):
            st.bayes.impute(idata, frame.sample(10**6, replace=True))
        with pytest.raises(UserWarning, match="1.3 GB.*Thin idata"):
            st.bayes.derive(idata, lambda _: np.zeros(2 * 10**6))


@pytest.mark.filterwarnings("error:.*GB of memory")
def test_nothing_is_announced_without_a_log_likelihood(fit, frame, monkeypatch):
    monkeypatch.setattr(sizes, "LARGE_BYTES", 1)
    assert not hasattr(st.bayes.laplace(fit, frame, log_likelihood=False), "log_likelihood")
    st.sample_posterior(fit, frame, log_likelihood=False, **SHORT)


def test_laplace_keeps_each_resampled_draw_with_its_own_likelihood(frame):
    rows = frame[:60]
    fit = st.SkewTMixture(1, family="symmetric", nu=5, prior="auto").fit(rows)
    idata = st.bayes.laplace(fit, rows, draws=100, chains=2, random_seed=0)
    assert len(np.unique(idata.sample_stats["lp"])) < 200
    expected = [each.score_samples(rows) for each in fits_of_draws(fit, idata)]
    np.testing.assert_allclose(idata.log_likelihood["y"].to_numpy().reshape(200, -1), expected)
