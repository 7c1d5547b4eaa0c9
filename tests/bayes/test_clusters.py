"""The posterior of an automatic fit, imputation, and what the convergence warnings say."""

import copy
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn.datasets import load_iris

import pymc_skewt as st
from pymc_skewt import compat
from pymc_skewt.bayes.parameters import DIMS
from pymc_skewt.bayes.results.convergence import check_convergence

pytestmark = pytest.mark.slow

SHORT = {"draws": 40, "tune": 40, "chains": 1, "random_seed": 0, "quiet": True}


@pytest.fixture(scope="module")
def iris():
    """Three components that overlap, of which the fit makes two clusters."""
    X = load_iris(as_frame=True).data
    auto = copy.copy(st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(X))
    options = {"family": "symmetric", "nu": "tied", "prior": "auto", "random_state": 0}
    auto.mixture_ = st.SkewTMixture(3, **options).fit(X)
    auto.cluster_of_ = np.array([1, 0, 0])
    return auto, X, st.sample_posterior(auto, X, draws=500, cores=1, random_seed=0, quiet=True)


def test_no_component_of_an_automatic_fit_empties(iris):
    _, _, idata = iris
    # The posterior has a thin tail in which one component takes most of another's rows.
    assert (idata.posterior["weights"].min("component") < 0.1).mean() < 0.02
    assert az.rhat(idata, var_names=["cluster_mean"])["cluster_mean"].max() < 1.02
    assert az.rhat(idata, var_names=["mean"])["mean"].max() < 1.05
    assert idata.sample_stats["n_steps"].mean() < 16


def test_clusters_have_the_shares_and_means_of_their_rows(iris):
    auto, X, idata = iris
    posterior, found = idata.posterior, auto.predict(X)
    assert posterior["cluster_weights"].dims == ("chain", "draw", "cluster")
    assert posterior["cluster_mean"].dims == ("chain", "draw", "cluster", "feature")
    means = posterior["cluster_mean"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, X.groupby(found).mean(), atol=0.03)
    # Setosa stands apart, so its share is beta: 50 rows of 150, and a prior of 2 a component.
    setosa = posterior["cluster_weights"].sel(cluster=1).to_numpy().ravel()
    assert stats.kstest(setosa, stats.beta(52, 104).cdf).statistic < 0.05


def test_membership_by_cluster_survives_a_file(iris, tmp_path):
    auto, X, idata = iris
    idata.isel(draw=slice(0, None, 50)).to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    shares = st.bayes.membership(loaded, X, by="cluster")
    assert shares.dims == ("obs", "cluster")
    np.testing.assert_allclose(shares, auto.predict_proba(X), atol=0.01)
    assert st.bayes.membership(loaded, X).sizes["component"] == 3
    with pytest.raises(ValueError, match="by must be one of"):
        st.bayes.membership(loaded, X, by="class")


@pytest.mark.filterwarnings("ignore:Some cells lie far", "ignore:Redundant columns")
@pytest.mark.parametrize("container", [pd.DataFrame, np.array])
def test_later_questions_take_the_whole_table_as_the_fit_did(frame, container):
    X = frame.assign(total=frame.sum(axis=1))
    X.insert(0, "constant", 1.0)
    X.loc[3, "left"] = -999.0
    X = container(X)
    auto = st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(X)
    idata = st.sample_posterior(auto, X, **SHORT)
    with pytest.warns(UserWarning, match="-999"):
        shares = st.bayes.membership(idata, X, by="cluster")
    np.testing.assert_allclose(shares, auto.predict_proba(X), atol=0.1)
    assert st.bayes.impute(idata, X, random_seed=0).min() > -50


def test_labels_of_an_automatic_fit_name_its_clusters(iris):
    auto, X, _ = iris
    auto = copy.copy(auto)
    auto.label_names_ = np.array(["large", None], dtype=object)
    labels = np.full(len(X), None)
    labels[[0, 60, 120]] = "large"  # a setosa, wrongly, and a row of each other component
    idata = st.sample_posterior(auto, X, labels=labels, **SHORT).isel(draw=[-1])
    at = {name: idata.posterior[name][0, 0].to_numpy() for name in DIMS}
    terms = [
        at["weights"][k] * stats.multivariate_t(at["mu"][k], at["scale"][k], at["nu"][k]).pdf(X)
        for k in range(3)
    ]
    expected = np.log(np.where(labels == "large", 0, terms[0]) + terms[1] + terms[2])
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected)
    shares = st.bayes.membership(idata, X, labels=labels, by="cluster")
    of_setosa = terms[0][1] / sum(term[1] for term in terms)  # row 1 has no label
    np.testing.assert_allclose(shares[:2], [[1, 0], [1 - of_setosa, of_setosa]], atol=1e-9)


def test_the_prior_holds_up_a_scale_that_the_fits_floor_held(iris):
    auto, X = copy.deepcopy(iris[:2])
    piled = X.copy()
    piled.iloc[:50, 3] = 0.2  # all of setosa
    floor = np.array([1e-9, 1e-9, 1e-9, 0.01])
    auto.mixture_.scale_floor_ = floor
    auto.mixture_.scale_[0, 3] = auto.mixture_.scale_[0, :, 3] = floor * [0, 0, 0, 1]
    variances = st.sample_posterior(auto, piled, **SHORT).posterior["scale"][..., 0, 3, 3]
    assert variances.median() == pytest.approx(0.013, abs=0.004)


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.slow
def test_slow_chains_run_longer_and_keep_every_draw_unless_draws_are_given(iris):
    auto, X, _ = iris
    # Three short steps a draw make any chain slow.
    options = {"max_treedepth": 2, "target_accept": 0.97, "cores": 1, "random_seed": 0}
    given = st.sample_posterior(auto, X, draws=1000, log_likelihood=False, **options)
    default = st.sample_posterior(auto, X, **options)
    assert default.posterior["draw"].values.tolist() == list(range(5000))
    assert default.log_likelihood.sizes["draw"] == default.sample_stats.sizes["draw"] == 5000
    np.testing.assert_array_equal(default.sample_stats["lp"][:, :1000], given.sample_stats["lp"])
    ess = [
        az.ess(each, var_names=["cluster_mean"])["cluster_mean"].min() for each in (given, default)
    ]
    assert ess[0] < 400
    assert ess[1] > 2.5 * ess[0]


def trace_of(draws):
    return compat.make_trace(
        posterior=xr.Dataset({n: (("chain", "draw", *DIMS[n]), v) for n, v in draws.items()})
    )


def test_imputed_cells_follow_the_distribution_given_the_rest_of_their_row(truth):
    near = truth | {"mu": np.array([[0.0, 0.0], [4.0, 2.0]])}
    idata = trace_of({n: np.broadcast_to(v, (2, 1500, *v.shape)) for n, v in near.items()})
    rows = np.array([[2.0, np.nan], [2.0, -5.0], [1.0, 3.0]])
    completed = st.bayes.impute(idata, rows, random_seed=0, lower=[None, -1.0])
    assert completed.dims == ("chain", "draw", "obs", "feature")
    assert (completed[:, :, 2] == rows[2]).all()
    assert (completed[:, :, :2, 0] == 2).all()

    grid = np.linspace(-60, 60, 24_001)
    density = sum(
        near["weights"][k]
        * st.stats.cfust(**{n: near[n][k] for n in ("mu", "scale", "delta", "nu")}).pdf(
            np.c_[np.full(len(grid), 2.0), grid]
        )
        for k in range(2)
    )
    for row, mass in enumerate([density, density * (grid <= -1)]):
        levels = np.interp(completed[:, :, row, 1], grid, np.cumsum(mass) / mass.sum())
        assert stats.kstest(levels.ravel(), "uniform").pvalue > 0.001
    again = st.bayes.impute(idata, rows, random_seed=0, lower=[None, -1.0])
    xr.testing.assert_equal(again, completed)


def test_each_imputation_comes_from_its_own_draw_and_its_label(truth):
    draws = {n: np.broadcast_to(v, (1, 250, *v.shape)) for n, v in truth.items()}
    shifts = 1e4 * np.arange(250)
    draws["mu"] = draws["mu"] + [[0, 0], [0, 5e3]] + shifts[:, None, None] * [0, 1]
    completed = st.bayes.impute(trace_of(draws), [[2.0, np.nan]] * 2, 0, labels=[0, 1])
    np.testing.assert_allclose(completed[0, :, :, 1], shifts[:, None] + [0, 5e3], atol=200)


def said_about(iris, name, index, change):
    """Return the warnings when one entry of the first chain is changed."""
    auto, _, idata = iris
    posterior = compat.get_group(idata, "posterior").copy(deep=True)
    for value in posterior.values():  # independent draws, so that nothing else is said
        value.data = np.random.default_rng(0).uniform(0.3, 0.4, value.shape)
    for each in name.split():
        posterior[each].data[0, :, *index] += change
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        check_convergence(
            compat.with_group(idata, "posterior", posterior), [], auto.mixture_.weights_
        )
    return " ".join(str(warning.message) for warning in said if warning.category is UserWarning)


def test_warnings_speak_first_of_what_is_identified_and_say_what_to_do(iris):
    assert said_about(iris, "mu", (1, 2), 0) == ""
    text = said_about(iris, "mu", (1, 2), 1)
    assert text.startswith("The chains agree on cluster_weights, cluster_mean")
    assert "mu[1, petal length (cm)]" in text
    text = said_about(iris, "mu cluster_mean", (1, 2), 1)
    assert text.startswith("The chains have not converged")
    assert "cluster_mean[1, petal length (cm)]" in text
    assert "has each chain's mode" in text
    assert "Component 1 empties in chain 0" in said_about(
        iris, "weights cluster_weights", (1,), -0.34
    )


def test_numbers_name_clusters_even_if_the_fit_had_no_labels(iris):
    auto, X, idata = iris
    few = idata.isel(draw=[0])
    found = auto.predict(X)
    shares = st.bayes.membership(few, X, labels=found, by="cluster")
    np.testing.assert_allclose(shares, np.eye(2)[found], atol=1e-12)

    # Setosa is cluster 1 and component 0. Under any other component its rows are most unlikely.
    labelled = st.sample_posterior(auto, X, labels=found, **SHORT)
    by_row = labelled.log_likelihood["y"].mean(("chain", "draw"))
    assert by_row.mean() == pytest.approx(auto.score(X), abs=0.3)


def test_numbers_that_only_components_have_are_read_as_components(iris):
    _, X, idata = iris
    with pytest.warns(UserWarning, match="read as components"):
        shares = st.bayes.membership(idata.isel(draw=[0]), X[:3], labels=[0, 1, 2])
    np.testing.assert_allclose(shares, np.eye(3))


def test_a_class_called_none_is_not_the_cluster_without_a_class(iris):
    auto, X, _ = iris
    auto = copy.copy(auto)
    auto.label_names_ = np.array(["None", None], dtype=object)
    labels = np.full(len(X), None)
    labels[120] = "None"
    idata = st.sample_posterior(auto, X, labels=labels, **SHORT).isel(draw=[-1])
    assert idata.log_likelihood["y"][0, 0, 120] > -8  # a virginica, not judged as a setosa
    shares = st.bayes.membership(idata, X, labels=labels, by="cluster")
    np.testing.assert_allclose(shares[120], [1, 0])
