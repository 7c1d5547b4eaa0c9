"""`component_priors`, and `sample_posterior` on a user's own model."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.initial_point import make_initial_point_fn

import pymc_skewt as st
from pymc_skewt import compat
from pymc_skewt.bayes.samplers import chains
from pymc_skewt.bayes.samplers.curvature import compile_at
from pymc_skewt.bayes.samplers.start_search import search_start
from pymc_skewt.model.structure import PARAMETERS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("python_back_end")]

STILL = {"draws": 1, "tune": 0, "chains": 1, "step_scale": 1e-9, "max_treedepth": 1, "quiet": True}
X_VALUES = np.linspace(-1, 1, 150)


def fitted(frame, **options):
    options = {"prior": "auto", "n_init": 1, "random_state": 0} | options
    return st.SkewTMixture(**options).fit(frame)


@pytest.fixture(scope="module")
def auto(frame):
    return st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(frame)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "restricted", "scale_type": "tied", "nu": "tied"},
        {"family": "unrestricted", "prior": st.MixturePrior(), "fixed": {"nu": {0: 5}}},
    ],
    ids=str,
)
def test_the_priors_start_at_the_fit_and_have_its_objective(frame, options):
    fit = fitted(frame, **options)
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(fit), observed=frame)
    assert {*PARAMETERS, "mean"} <= set(model.named_vars)
    point = make_initial_point_fn(model=model, overrides={"weights": fit.weights_})(0)
    assert model.compile_logp(jacobian=False)(point) == pytest.approx(fit.history_[-1], abs=1e-7)


def test_a_fit_without_a_prior_gets_the_default_in_its_own_units(frame):
    fit = fitted(1e3 * frame, family="restricted", prior=None)
    with pm.Model():
        prior = st.bayes.component_priors(fit, weights=False)
    assert list(prior) == ["nu", "mu", "scale", "delta"]
    expected = st.MixturePrior().resolve(1e3 * frame.to_numpy(), 2).delta_sd
    spread = pm.draw(prior["delta"], 400, random_seed=0).std(axis=(0, 1, 3))
    np.testing.assert_allclose(spread, expected, rtol=0.25)


def test_a_regression_starts_at_the_fit_and_is_judged_with_its_covariates(frame, auto):
    Y = frame.mask(frame > 25)
    with pm.Model() as model:
        prior, slope = st.bayes.component_priors(auto), pm.Normal("slope", 40, shape=2)
        st.CFUSTMixture(
            "y", **prior | {"mu": prior["mu"] + X_VALUES[:, None, None] * slope}, observed=Y
        )
    idata = st.sample_posterior(auto, frame, model=model, **STILL)
    first = idata.posterior.isel(chain=0, draw=0)
    for name in PARAMETERS:
        np.testing.assert_allclose(first[name], getattr(auto.mixture_, f"{name}_"), atol=0.03)
    shares = np.bincount(auto.cluster_of_, first["weights"])
    np.testing.assert_allclose(first["cluster_weights"], shares)
    assert first["cluster_mean"].dims == ("cluster", "feature")

    exact = st.SkewTMixture.__new__(st.SkewTMixture)
    vars(exact).update(vars(auto.mixture_), **{f"{n}_": first[n].to_numpy() for n in PARAMETERS})
    residuals = Y - 40 * X_VALUES[:, None]
    np.testing.assert_allclose(
        idata.log_likelihood["y"][0, 0], exact.score_samples(residuals), atol=1e-5
    )
    found = st.bayes.membership(idata, Y, model=model)
    np.testing.assert_allclose(found, exact.predict_proba(residuals), atol=1e-5)
    with pytest.warns(UserWarning, match="Pass model="):
        st.bayes.membership(idata, Y)
    with pytest.raises(ValueError, match="X has 5 rows, but the model describes 150"):
        st.bayes.membership(idata, Y[:5], model=model)

    lines = 40 * X_VALUES[:, None] + auto.mixture_.mu_[0]
    gaps = np.where([False, True], np.nan, lines)
    completed = st.bayes.impute(idata, pd.DataFrame(gaps, columns=frame.columns), 0, model=model)[
        0, 0
    ].to_numpy()
    np.testing.assert_array_equal(completed[:, 0], lines[:, 0])
    assert np.median(np.abs(completed - lines)[:, 1]) < 4


def sample_with_switches(fit, frame, model, own, monkeypatch):
    """Return the result if the sampler gives one draw thrice: as it is, and with two switches."""
    values = st.bayes.starting_values(fit, model, dict.fromkeys(own))
    switched = {name: value[::-1] for name, value in values.items()}
    values |= {name: draws[0] for name, draws in own.items()}
    switched |= {name: draws[1] for name, draws in own.items()}
    points = [values, switched, values | {"delta": values["delta"][..., ::-1]}]
    dims = {name: list(model.named_vars_to_dims.get(name, [])) for name in values}
    posterior = xr.Dataset(coords={"chain": [0], "draw": range(3)})
    for name in values:
        draws = np.array([[point[name] for point in points]])
        unnamed = [f"{name}_{axis}" for axis in range(draws.ndim - 2)]
        posterior[name] = ("chain", "draw", *(dims[name] or unnamed)), draws
    derived = pm.compute_deterministics(posterior, model=model, progressbar=False)
    trace = compat.make_trace(posterior=posterior.assign(derived), sample_stats=xr.Dataset())
    monkeypatch.setattr(chains, "sample_graph", lambda *_: chains.Chains(trace, False))
    options = {"log_likelihood": False, "compute_convergence_checks": False}
    return compat.get_group(st.sample_posterior(fit, frame, model=model, **options), "posterior")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dims", [("feature", "component"), ("feature", "group"), None], ids=str)
def test_a_users_variables_are_relabelled_whatever_their_dimensions_are_called(
    map_fit, frame, dims, monkeypatch
):
    with pm.Model(coords={"group": ["a", "b"]}) as model:
        prior = st.bayes.component_priors(map_fit)
        spread = pm.HalfNormal("spread", shape=2)  # by component, and only in the prior
        slope = pm.Normal("slope", 0, spread, dims=dims, shape=(2, 2))
        shared = pm.Normal("shared", shape=2)  # by feature, which has the same length
        pm.Deterministic("gap", slope[:, 1] - slope[:, 0])
        mu = prior["mu"] + X_VALUES[:, None, None] * slope.T + shared
        st.CFUSTMixture("y", **prior | {"mu": mu}, observed=frame)
    slopes = np.array([[0.1, 0.2], [0.3, 0.7]])
    own = {
        "spread": ([1.0, 2.0], [2.0, 1.0]),
        "slope": (slopes, slopes[:, ::-1]),
        "shared": ([0.4, 0.5], [0.4, 0.5]),
    }
    own = {name: np.array(draws) for name, draws in own.items()}
    posterior = sample_with_switches(map_fit, frame, model, own, monkeypatch)
    for name, draws in posterior.items():
        np.testing.assert_allclose(draws[0], draws[0, [0, 0, 0]], err_msg=name)
    np.testing.assert_allclose(posterior["slope"][0, 1], slopes)


def test_variables_that_cannot_be_permuted_are_named_and_nothing_is_moved(
    map_fit, frame, monkeypatch
):
    with pm.Model() as model:
        prior = st.bayes.component_priors(map_fit)
        slopes = pt.stack([pm.Normal("first"), pm.Normal("second")])
        mu = prior["mu"] + X_VALUES[:, None, None] * slopes[:, None]
        st.CFUSTMixture("y", **prior | {"mu": mu}, observed=frame)
    own = {"first": np.array([0.1, 0.7]), "second": np.array([0.7, 0.1])}
    with pytest.warns(UserWarning, match=r"cannot be relabelled.*\['first', 'second'\]"):
        posterior = sample_with_switches(map_fit, frame, model, own, monkeypatch)
    np.testing.assert_array_equal(posterior["mu"][0, 1], map_fit.mu_[::-1])
    np.testing.assert_array_equal(posterior["first"][0], [0.1, 0.7, 0.1])


def test_weights_that_the_model_does_not_use_make_no_clusters(frame, auto):
    with pm.Model() as model:
        prior = st.bayes.component_priors(auto)
        shares = pm.Dirichlet("shares", np.ones(len(auto.cluster_of_)), size=3)
        st.CFUSTMixture("y", **prior | {"w": shares[np.arange(150) % 3]}, observed=frame)
    idata = st.sample_posterior(auto, frame, model=model, log_likelihood=False, **STILL)
    assert "cluster_weights" not in idata.posterior
    assert st.bayes.membership(idata, frame, by="cluster", model=model).shape == (150, 2)


def test_a_model_that_forgets_the_fits_limits_is_told(frame):
    fit = fitted(frame, family="symmetric", lower=[0.5, None])
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(fit), observed=frame)
    with pytest.warns(UserWarning, match="the model has no limits"):
        st.sample_posterior(fit, frame, model=model, log_likelihood=False, **STILL)


def test_mistakes_are_named(map_fit, frame):
    with pm.Model(coords={"component": range(3)}), pytest.raises(ValueError, match="has length 3"):
        st.bayes.component_priors(map_fit)
    with pm.Model() as model:
        st.bayes.component_priors(map_fit)
    with pytest.raises(TypeError, match="give prior to component_priors"):
        st.sample_posterior(map_fit, frame, model=model, prior=st.MixturePrior())
    with pytest.raises(TypeError, match="model must be a pm.Model"):
        st.sample_posterior(map_fit, frame, model="mixture")


def test_the_fits_columns_in_another_order_are_refused(map_fit, frame):
    with pm.Model(), pytest.raises(ValueError, match="Select the columns in that order"):
        st.CFUSTMixture("y", **st.bayes.component_priors(map_fit), observed=frame.iloc[:, ::-1])
    backwards = {"feature": ["right", "left"]}
    with pm.Model(coords=backwards), pytest.raises(ValueError, match="in another order"):
        st.bayes.component_priors(map_fit)


class SamplingBegan(Exception):
    """All that is said before sampling has been said."""


@pytest.fixture
def no_sampling(monkeypatch):
    def stop(*_):
        raise SamplingBegan

    monkeypatch.setattr(chains, "sample_graph", stop)


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.filterwarnings("error:The model's 'y' observes", "ignore:Some cells lie far")
def test_a_model_that_observes_wild_cells_is_told(frame, auto):
    fit = copy.copy(auto)
    fit.wild_bounds_ = np.array([[-500.0, -np.inf], [np.inf, np.inf]])
    Y = frame.copy()
    Y.loc[3, "left"] = -999.0

    def sample(observed):
        with pm.Model() as model:
            st.CFUSTMixture("y", **st.bayes.component_priors(fit), observed=observed())
        st.sample_posterior(fit, Y, model=model)

    for observed in (lambda: Y, lambda: pm.Data("rows", Y.to_numpy())):
        with pytest.raises(UserWarning, match=r"1 cell.*such as -999.*Put NaN"):
            sample(observed)
    with pytest.raises(SamplingBegan):
        sample(lambda: Y.mask(Y == -999))


@pytest.mark.usefixtures("no_sampling")
def test_labels_must_be_in_the_models_likelihood(map_fit, frame):
    labels = np.where(np.arange(150) < 5, map_fit.predict(frame), -1)

    def sample(**known):
        with pm.Model() as model:
            st.CFUSTMixture("y", **st.bayes.component_priors(map_fit), **known, observed=frame)
        st.sample_posterior(map_fit, frame, model=model, labels=labels)

    with pytest.raises(TypeError, match="give labels to CFUSTMixture"):
        sample()
    with pytest.raises(SamplingBegan):
        sample(labels=labels)


@pytest.mark.parametrize("change", [{"delta": np.zeros((2, 2, 1))}, {"nu": 4}], ids=["delta", "nu"])
def test_no_mean_is_derived_from_what_the_likelihood_ignores(
    map_fit, frame, auto, change, monkeypatch
):
    fit = copy.copy(auto)
    fit.mixture_ = map_fit
    fit.cluster_of_ = np.array([0, 1])
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(map_fit) | change, observed=frame)
    with pytest.warns(UserWarning, match=rf"no mean or cluster_mean.*\['{next(iter(change))}'\]"):
        posterior = sample_with_switches(fit, frame, model, {}, monkeypatch)
    assert not {"mean", "cluster_mean"} & set(posterior)
    np.testing.assert_allclose(posterior["cluster_weights"][0], [map_fit.weights_] * 3)


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_mean_of_symmetric_components_does_not_need_nu(frame):
    fit = fitted(frame, family="symmetric")
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(fit) | {"nu": 4}, observed=frame)
    with pytest.raises(SamplingBegan):
        st.sample_posterior(fit, frame, model=model)


def test_a_prior_that_tells_components_apart_keeps_their_labels(map_fit, frame, monkeypatch):
    with pm.Model() as model:
        prior = st.bayes.component_priors(map_fit, prior=st.MixturePrior(concentration=[50, 2]))
        st.CFUSTMixture("y", **prior, observed=frame)
    with pytest.warns(UserWarning, match="cannot be relabelled"):
        posterior = sample_with_switches(map_fit, frame, model, {}, monkeypatch)
    np.testing.assert_array_equal(posterior["weights"][0, 1], map_fit.weights_[::-1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_adapted_prior_does_not_prevent_relabelling(frame, monkeypatch):
    fit = fitted(frame, family="restricted")
    assert not fit.prior_.exchangeable
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(fit), observed=frame)
    posterior = sample_with_switches(fit, frame, model, {}, monkeypatch)
    np.testing.assert_array_equal(posterior["mu"][0, 1], fit.mu_)


def test_the_start_leaves_a_poor_mode_but_not_the_spread_of_a_hierarchy():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 4)
        slope = pm.Normal("slope", 0, spread, shape=2)
        near, far = (pm.logp(pm.Normal.dist(center, 0.3), slope[0]) for center in (0, 3))
        pm.Potential("two_modes", pt.logaddexp(near, far + 20))
    _, start = search_start(model, compile_at(model, {}, {}), {}, n_gradients=50)
    assert start["spread"] == pytest.approx(4)
    np.testing.assert_allclose(start["slope"], [3 * 16 / (16 + 0.09), 0], atol=1e-3)


def test_a_start_that_is_good_enough_is_kept_even_under_a_flat_prior():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("level") + pm.Normal("known"), observed=[0.3])
    given = {"known": np.array(0.1)}
    assert search_start(model, compile_at(model, given, {}), given, n_gradients=50)[1] is given
