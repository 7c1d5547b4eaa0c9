"""`sample_posterior` from end to end, with each sampler and with ArviZ."""

import functools
import os
from types import SimpleNamespace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats
from sklearn.exceptions import NotFittedError

import pymc_skewt as st
from pymc_skewt import compat
from pymc_skewt.compat import PYMC_6, get_group

pytestmark = pytest.mark.slow

PARAMETERS = ("weights", "mu", "scale", "delta", "nu")
SHORT = {"draws": 8, "tune": 8, "chains": 1, "max_treedepth": 2, "random_seed": 0, "quiet": True}
python_back_end = pytest.mark.usefixtures("python_back_end")


@pytest.fixture(scope="module")
def idata(map_fit, frame):
    """A run of the compiled sampler, in two threads."""
    return st.sample_posterior(
        map_fit, frame, draws=400, tune=150, chains=2, cores=2, mp_ctx="fork", random_seed=0
    )


def mean_and_sd(idata, name):
    draws = get_group(idata, "posterior")[name]
    return draws.mean(("chain", "draw")).to_numpy(), draws.std(("chain", "draw")).to_numpy()


def test_the_posterior_converges_around_the_truth(idata, truth):
    aligned = st.bayes.relabel(idata, truth)
    for name in PARAMETERS:
        mean, sd = mean_and_sd(aligned, name)
        assert np.all(np.abs(mean - truth[name]) < 3.5 * sd), name
    summary = az.summary(idata, var_names=["weights", "mean", "nu"], round_to=4)
    assert summary["r_hat"].max() < 1.03
    assert summary["ess_bulk"].min() > 150
    assert idata.sample_stats["diverging"].mean() < 0.01


def test_dimensions_are_named_and_labels_are_the_fits(idata, map_fit):
    assert idata.posterior["delta"].dims == ("chain", "draw", "component", "feature", "skew")
    assert list(idata.posterior["feature"].values) == ["left", "right"]
    assert idata.observed_data["y"].dims == ("obs", "feature")
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "obs")
    assert np.abs(mean_and_sd(idata, "mu")[0] - map_fit.mu_).max() < 3


@python_back_end
def test_the_stored_log_likelihood_is_the_models(idata, map_fit, frame):
    few = idata.isel(draw=slice(0, 400, 100))
    model = st.bayes.model_from_fit(map_fit, frame)
    again = pm.compute_log_likelihood(few, model=model, extend_inferencedata=False)
    np.testing.assert_allclose(few.log_likelihood["y"], again["y"], rtol=1e-9)


@python_back_end
def test_predictive_draws_resemble_the_data(idata, map_fit, frame):
    model = st.bayes.model_from_fit(map_fit, frame)
    few = idata.isel(draw=slice(0, 400, 10))
    y = pm.sample_posterior_predictive(few, model, random_seed=0).posterior_predictive["y"]
    levels = [0.1, 0.25, 0.6, 0.9]
    simulated = y.quantile(levels, ("chain", "draw", "obs"))
    np.testing.assert_allclose(simulated, frame.quantile(levels), atol=1.0)


def test_arviz_reads_the_result_before_and_after_netcdf(idata, tmp_path):
    idata.to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    for group in ("posterior", "log_likelihood", "observed_data"):
        xr.testing.assert_equal(get_group(loaded, group), get_group(idata, group))
    loo = az.loo(loaded)
    assert 8 < (loo.p if PYMC_6 else loo.p_loo) < 25  # the model has 21 parameters
    worse = loaded.copy(deep=True) if PYMC_6 else loaded.copy()
    worse.log_likelihood["y"] = 1.1 * worse.log_likelihood["y"]
    assert list(az.compare({"worse": worse, "fitted": loaded}).index) == ["fitted", "worse"]
    plot = az.plot_trace(loaded, var_names=["weights", "nu"])
    figure = plot.viz["figure"].item() if PYMC_6 else plot[0, 0].figure
    assert sum(len(ax.lines) for ax in figure.axes) >= 8


@python_back_end
def test_arviz_checks_each_feature_against_its_predictions(idata, map_fit, frame):
    few, model = idata.isel(draw=slice(0, 400, 5)), st.bayes.model_from_fit(map_fit, frame)
    few = pm.sample_posterior_predictive(few, model, extend_inferencedata=True, random_seed=0)
    for feature in frame:
        one = st.bayes.select_feature(few, feature)
        pit = np.asarray(az.loo_pit(one)["y"] if PYMC_6 else az.loo_pit(one, y="y"))
        # The model's own distribution function, which leaving one row out barely moves.
        draws = map_fit.sample(20_000)[0][:, frame.columns.get_loc(feature)]
        expected = (draws <= frame[feature].to_numpy()[:, None]).mean(axis=1)
        assert np.abs(pit - expected).mean() < 0.05
    az.plot_loo_pit(one, **({} if PYMC_6 else {"y": "y"}))
    plt.close("all")
    assert few.observed_data["y"].shape == frame.shape
    with pytest.raises(ValueError, match=r"feature must be one of \['left', 'right'\]"):
        st.bayes.select_feature(few, 0)


def test_laplace_has_the_form_of_nuts_and_warns_when_rows_are_few(idata, map_fit, frame):
    with pytest.warns(UserWarning, match="too far from normal"):
        rough = st.bayes.laplace(map_fit, frame[::5], draws=100, random_seed=0)
    assert rough.posterior.attrs["pareto_k"] > 0.7
    assert len(np.unique(rough.posterior["nu"])) == 2 * 400
    assert type(rough) is type(idata)
    for group in ("posterior", "log_likelihood", "observed_data"):
        found, expected = get_group(rough, group), get_group(idata, group)
        assert {n: v.dims for n, v in found.items()} == {n: v.dims for n, v in expected.items()}
    assert list(rough.posterior["feature"].values) == ["left", "right"]
    with pytest.raises(ValueError, match="at least 100"):
        st.bayes.laplace(map_fit, frame, draws=10)


def test_laplace_finds_a_posterior_that_is_known_in_closed_form():
    # A normal's variance, given its mean, is inverse gamma: skewed enough to need the weights.
    X = np.random.default_rng(0).normal(size=(12, 1))
    prior = st.MixturePrior(scale_dof=3, scale_psi=2)
    options = {"family": "symmetric", "nu": np.inf, "fixed": {"mu": {0: [0]}}, "prior": prior}
    fit = st.SkewTMixture(1, **options).fit(X)
    posterior = st.bayes.laplace(fit, X, draws=1000, log_likelihood=False, random_seed=0).posterior
    exact = stats.invgamma((3 + 12) / 2, scale=(2 + (X**2).sum()) / 2)
    assert posterior.attrs["pareto_k"] < 0.7
    assert 1000 < posterior.attrs["importance_ess"] < 4000
    assert stats.kstest(posterior["scale"].values.ravel(), exact.cdf).statistic < 0.025


def test_nuts_finds_a_posterior_that_is_known_in_closed_form():
    # Given the mean, a normal's covariance is inverse Wishart, with heavy tails on so few rows.
    X = np.random.default_rng(0).normal(size=(8, 3)) @ np.triu(np.ones((3, 3)))
    prior = st.MixturePrior(scale_dof=4, scale_psi=2)
    options = {"family": "symmetric", "nu": np.inf, "fixed": {"mu": {0: [0, 0, 0]}}, "prior": prior}
    fit = st.SkewTMixture(1, **options).fit(X)
    size = {"draws": 2000, "chains": 2, "cores": 1, "target_accept": 0.7}
    idata = st.sample_posterior(fit, X, random_seed=0, quiet=True, **size)
    exact = stats.invwishart(4 + 8, 2 * np.eye(3) + X.T @ X).rvs(100_000, random_state=0)
    draws = idata.posterior["scale"].to_numpy().reshape(-1, 3, 3)
    for summary in (np.linalg.det, lambda s: s[:, 0, 0], lambda s: s[:, 2, 1]):
        assert stats.kstest(summary(draws), summary(exact)).statistic < 0.035
    # The kinetic energy of the chosen states is half a chi-square, as it is at their start.
    # nutpie's energy has a constant for each chain: the log determinant of its mass matrix.
    kinetic = idata.sample_stats["energy"] + idata.sample_stats["lp"]
    centred = (kinetic - kinetic.mean("draw")).to_numpy().ravel()
    assert stats.kstest(2 * centred, stats.chi2(6, loc=-6).cdf).statistic < 0.03
    assert idata.sample_stats["acceptance_rate"].mean() == pytest.approx(0.75, abs=0.1)


@python_back_end
@pytest.mark.slow
def test_steps_that_are_far_too_long_diverge(map_fit, frame):
    idata = st.sample_posterior(map_fit, frame, **SHORT | {"tune": 0, "step_scale": 1e3})
    assert idata.sample_stats["diverging"].all()
    assert len(np.unique(idata.posterior["weights"])) == 2


def test_tuning_draws_can_be_kept(map_fit, frame):
    idata = st.sample_posterior(map_fit, frame, discard_tuned_samples=False, **SHORT)
    assert idata.warmup_posterior["mu"].shape == (1, 8, 2, 2)


def test_membership_of_new_and_incomplete_rows(idata, map_fit):
    rows = pd.DataFrame({"left": [2, 17, 17, np.nan], "right": [-1, 20, np.nan, np.nan]})
    probabilities = st.bayes.membership(idata, rows)
    assert probabilities.dims == ("obs", "component")
    np.testing.assert_allclose(probabilities[:3], map_fit.predict_proba(rows[:3]), atol=0.02)
    np.testing.assert_allclose(probabilities[3], mean_and_sd(idata, "weights")[0])
    with pytest.raises(ValueError, match="same order"):
        st.bayes.membership(idata, rows[["right", "left"]])


@pytest.mark.parametrize(("sampler", "draws"), [("nutpie", 200), ("numpyro", 60)])
@pytest.mark.slow
def test_other_samplers_agree_with_the_default(idata, map_fit, frame, sampler, draws):
    # NumPyro adapts no mass matrix in fewer than 20 iterations, so it keeps the one it is given.
    size = {"draws": draws, "tune": draws if sampler == "nutpie" else 19, "chains": 1}
    size["initvals"] = {"nu": map_fit.nu_}  # which makes nutpie too sample the graph
    other = st.sample_posterior(map_fit, frame, nuts_sampler=sampler, random_seed=0, **size)
    assert other.log_likelihood["y"].shape == (1, draws, len(frame))
    for name in ("weights", "mean"):
        (mean, sd), (other_mean, other_sd) = mean_and_sd(idata, name), mean_and_sd(other, name)
        assert np.all(np.abs(other_mean - mean) < 6 * sd / np.sqrt(draws)), name
        np.testing.assert_allclose(other_sd, sd, rtol=0.4)


def test_numpyro_gets_its_options_whatever_pm_sample_would_pass_on(monkeypatch):
    # PyMC 6.0 to 6.2 hand `jitter` to NumPyro's kernel, which refuses it.
    from pymc.sampling import jax

    @functools.wraps(jax.sample_jax_nuts)
    def record(**arguments):
        raise InterruptedError(arguments)

    monkeypatch.setattr(pm, "sample", None)
    monkeypatch.setattr(jax, "sample_jax_nuts", record)
    options = {"nuts_sampler": "numpyro", "draws": 5, "cores": 2}
    settings = {"target_accept": 0.9, "max_treedepth": 3}
    with pytest.raises(InterruptedError) as raised:
        compat.sample_with_numpyro(pm.Model(), {}, {"dense_mass": True}, settings, options)
    (given,) = raised.value.args
    assert (given["jitter"], given["target_accept"], given["draws"]) == (False, 0.9, 5)
    assert given["nuts_kwargs"] == {"dense_mass": True, "max_tree_depth": 3}


@python_back_end
@pytest.mark.slow
def test_spawned_chains_repeat_forked_ones(map_fit, frame, monkeypatch):
    options = SHORT | {"chains": 2, "cores": 2, "nuts_sampler": "pymc"}
    forked = st.sample_posterior(map_fit, frame, mp_ctx="fork", **options).posterior["mu"]
    monkeypatch.setattr(compat, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(os, "fork", None)  # which is not safe there
    spawned = st.sample_posterior(map_fit, frame, **options).posterior["mu"]
    np.testing.assert_allclose(spawned, forked, rtol=1e-6)
    assert not np.array_equal(spawned[0], spawned[1])


@python_back_end
def test_a_maximum_likelihood_fit_is_moved_to_the_mode_first(frame):
    options = {"n_components": 2, "family": "restricted", "random_state": 0, "n_init": 1}
    fit = st.SkewTMixture(**options).fit(frame)
    before = fit.nu_.copy()
    prior = st.MixturePrior(nu_shape=400, nu_rate=10)
    still = SHORT | {"tune": 0, "draws": 1, "step_scale": 1e-9}
    first = st.sample_posterior(fit, frame, prior=prior, **still).posterior.isel(chain=0, draw=0)
    mode = st.SkewTMixture(prior=prior, init=fit, **options).fit(frame)
    np.testing.assert_allclose(first["nu"], mode.nu_, rtol=1e-3)
    np.testing.assert_allclose(first["mu"], mode.mu_, atol=1e-2)
    np.testing.assert_array_equal(fit.nu_, before)
    assert np.abs(mode.mu_ - fit.mu_).max() < 3


@python_back_end
def test_missing_cells_keep_the_log_likelihood_and_predictions(frame):
    X = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.2)
    n_rows = X.notna().any(axis=1).sum()
    assert n_rows < len(X)
    options = {
        "family": "unrestricted",
        "nu": "tied",
        "scale_type": "tied",
        "random_state": 0,
        "n_init": 1,
    }
    fit = st.SkewTMixture(2, prior=st.MixturePrior(), **options).fit(X)
    idata, model = st.sample_posterior(fit, X, **SHORT), st.bayes.model_from_fit(fit, X)
    again = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False)
    np.testing.assert_allclose(idata.log_likelihood["y"], again["y"], rtol=1e-9)
    with pytest.warns(UserWarning, match="ignore a row's other cells"):
        y = pm.sample_posterior_predictive(idata, model, random_seed=0).posterior_predictive["y"]
    assert y.shape == (1, 8, n_rows, 2)
    assert len(np.unique(y)) == y.size
    left = st.bayes.select_feature(idata, "left")
    np.testing.assert_array_equal(left.observed_data["y"], X["left"].dropna())
    np.testing.assert_array_equal(left.log_likelihood["obs"], X["left"].dropna().index)
    np.testing.assert_allclose(y.mean(("chain", "draw", "obs")), X.mean(), atol=2.5)


@python_back_end
def test_float32(map_fit, frame):
    with pytensor.config.change_flags(floatX="float32"):
        posterior = st.sample_posterior(map_fit, frame, **SHORT).posterior
    assert {posterior[name].dtype.name for name in PARAMETERS} == {"float32"}
    assert len(np.unique(posterior["mu"])) > map_fit.mu_.size
    assert np.abs(posterior["mu"] - map_fit.mu_).max() < 4


@python_back_end
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_automatic_fit_is_sampled_under_its_own_prior(frame):
    auto = st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(frame)
    still = SHORT | {"tune": 0, "draws": 1, "step_scale": 1e-9}
    first = st.sample_posterior(auto, frame, **still).posterior.isel(chain=0, draw=0)
    for name in PARAMETERS:
        np.testing.assert_allclose(first[name], getattr(auto.mixture_, f"{name}_"), atol=0.02)


@python_back_end
def test_initial_values_may_name_scale_and_delta(map_fit, frame):
    still = SHORT | {"tune": 0, "draws": 1, "step_scale": 1e-9}
    given = {"scale": 2 * map_fit.scale_, "delta": 1.1 * map_fit.delta_}
    first = st.sample_posterior(map_fit, frame, initvals=given, **still).posterior
    for name, value in given.items():
        np.testing.assert_allclose(first[name][0, 0], value, rtol=1e-5)


def test_the_statistics_have_the_names_and_types_of_pymcs(idata, map_fit, frame, python_back_end):
    ours = get_group(idata, "sample_stats")
    theirs = st.sample_posterior(map_fit, frame, nuts_sampler="pymc", **SHORT).sample_stats
    assert ours.attrs["inference_library"] == "nutpie"
    assert {n: v.dtype for n, v in ours.items()} == {n: v.dtype for n, v in theirs.items()}
    assert (ours["n_steps"] >= 2 ** ours["tree_depth"] - 1).all()
    assert 0 < ours["process_time_diff"].sum() < 2 * ours.attrs["sampling_time"]


def test_a_seed_gives_the_same_draws_on_any_number_of_cores(map_fit, frame):
    def draws(**options):
        return st.sample_posterior(map_fit, frame, **SHORT | {"chains": 2} | options).posterior[
            "mu"
        ]

    np.testing.assert_array_equal(draws(cores=1), draws(cores=2))
    assert not np.array_equal(draws()[0], draws()[1])
    assert not np.array_equal(draws(), draws(random_seed=np.random.default_rng(1)))


@python_back_end
@pytest.mark.slow
def test_a_callback_and_step_rand_are_obeyed(map_fit, frame):
    seen = []
    st.sample_posterior(map_fit, frame, callback=lambda trace, draw: seen.append(draw), **SHORT)
    assert len(seen) == 16
    frozen = {"step_rand": lambda step_size, rng: 1e-12}
    weights = st.sample_posterior(map_fit, frame, nuts=frozen, **SHORT).posterior["weights"]
    assert weights.std("draw").max() < 1e-9


def test_bad_arguments_are_named(map_fit, frame):
    with pytest.raises(NotFittedError):
        st.sample_posterior(st.SkewTMixture(), frame)
    with pytest.raises(TypeError, match="fit must be a fitted SkewTMixture"):
        st.sample_posterior(frame, map_fit)
    with pytest.raises(ValueError, match="same order"):
        st.sample_posterior(map_fit, frame[["right", "left"]])
    with pytest.raises(TypeError, match="takes no step"):
        st.sample_posterior(map_fit, frame, step=None)
    with pytest.raises(TypeError, match="takes no model without free variables"):
        st.sample_posterior(map_fit, frame, model=pm.Model())
    with pytest.raises(ValueError, match="no variables.*sigma"):
        st.sample_posterior(map_fit, frame, var_names=["sigma"])
