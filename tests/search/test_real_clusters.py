"""The automatic fit reports groups that are there, and says when no valley parts its clusters."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import pymc_skewt as st


def auto(X, n_clusters=None, effort=1.0, **known):
    estimator = st.AutoSkewTMixture(n_clusters, random_state=0, effort=effort)
    with warnings.catch_warnings(action="ignore"):
        return estimator.fit(X, **known)


def groups(n, p, count, apart, seed):
    """Round normal groups, each `apart` from every other."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(count, size=n)
    return rng.normal(size=(n, p)) + apart / np.sqrt(2) * np.eye(p)[labels], labels


def curve(rng, n):
    along = rng.normal(size=n)
    return np.c_[along, np.sin(1.5 * along) + 0.2 * rng.normal(size=n)]


ONE_MODE = {
    "skewed": lambda rng: rng.gamma(1.5, size=(600, 4)),
    "wide": lambda rng: rng.lognormal(0, 0.7, size=(300, 30)),
    "bounded": lambda rng: rng.beta(1, 1.5, size=(800, 2)),
    "curved": lambda rng: curve(rng, 1000),
    "counted": lambda rng: rng.poisson(2, size=(1500, 3)),
    "few counts in many rows": lambda rng: rng.poisson(0.7, size=(10_000, 3)),
    "logged counts": lambda rng: np.log1p(rng.poisson(2, size=(2000, 2))),
}


@pytest.mark.parametrize("kind", ONE_MODE)
def test_a_table_with_one_mode_has_one(kind):
    assert auto(ONE_MODE[kind](np.random.default_rng(7))).regroup("modes").n_clusters_ == 1


def test_many_clusters_in_one_mode_get_one_warning():
    X = np.random.default_rng(2).lognormal(size=(300, 15))
    with pytest.warns(ConvergenceWarning, match=r"No valley.*regroup\('modes'\)") as caught:
        fit = st.AutoSkewTMixture(random_state=0).fit(X)
    assert fit.n_clusters_ > 2
    assert sum("valley" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("slips", [0, 2])
def test_labels_do_not_name_the_groups_that_nobody_labelled(slips):
    X, truth = groups(1200, 5, 5, apart=7, seed=2)
    labelled = (truth < 2) & (np.random.default_rng(0).random(1200) < 0.3)
    labels = np.where(labelled, truth, -1)
    labels[np.flatnonzero(truth == 4)[:slips]] = 1
    fit = auto(X, labels=labels)
    assert fit.label_names_.tolist() == [0, 1, None, None, None]
    assert adjusted_rand_score(truth, fit.predict(X)) > 0.97


def test_no_cluster_is_one_count():
    rng = np.random.default_rng(5)
    truth = rng.integers(2, size=4000)
    means = np.array([[60, 2, 2, 3], [3, 50, 2, 3]])[truth]
    X = np.arcsinh(rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)) / 5)
    assert adjusted_rand_score(truth, auto(X).predict(X)) > 0.98


@pytest.mark.parametrize("scale", [1, 2500])
def test_the_heavy_rows_of_a_survey_are_no_clusters(scale):
    rng = np.random.default_rng(11)
    weights = rng.lognormal(0, 1.2, 400)
    fit = auto(rng.normal(size=(400, 2)), sample_weight=scale * weights / weights.mean())
    assert fit.mixture_.n_components == 1
    assert fit.n_samples_ == pytest.approx(400 * scale)


def test_scattered_cells_do_not_take_a_requested_cluster():
    X, truth = groups(900, 3, 3, apart=12, seed=3)
    rng = np.random.default_rng(3)
    X[:15] = rng.normal(size=(15, 3)) * 10 ** rng.uniform(1.7, 3, size=(15, 1))
    assert adjusted_rand_score(truth[15:], auto(X, 3).predict(X)[15:]) > 0.98


def test_one_more_row_changes_nothing():
    X, _ = groups(3126, 8, 2, apart=7, seed=4)
    X[:, :2] = np.maximum(X[:, :2], np.quantile(X[:, :2], 0.25, axis=0))
    fewer, more = (auto(X[:n]).predict(X) for n in (3125, 3126))
    assert adjusted_rand_score(fewer, more) > 0.99


def test_many_gaps_do_not_multiply_the_components():
    X, truth = groups(1000, 12, 3, apart=10, seed=5)
    X[np.random.default_rng(0).random(X.shape) < 0.4] = np.nan
    fit = auto(X, effort=0.1)
    assert fit.candidates_.n_components.max() < 10
    assert fit.n_clusters_ == 3
    by_true_means = np.nansum((X[:, None] - 10 / np.sqrt(2) * np.eye(12)[:3]) ** 2, -1).argmin(1)
    best = adjusted_rand_score(truth, by_true_means)
    assert adjusted_rand_score(truth, fit.predict(X)) > best - 0.05


def test_a_lattice_of_counts_does_not_start_as_many_groups():
    fit = auto(np.random.default_rng(3).geometric(0.4, size=(5000, 3)))
    assert fit.candidates_.n_components.max() < 20


@pytest.mark.parametrize("weight_covariates", [None, [0]])
def test_lines_that_follow_one_curve_are_one_mode_and_a_jump_is_two(weight_covariates):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-2, 2, 600), rng.normal(size=600)
    fit = st.AutoSkewTMixture(covariates=[0], weight_covariates=weight_covariates)
    with warnings.catch_warnings(action="ignore"):
        assert fit.fit(np.c_[x, np.sin(2 * x) + 0.2 * noise]).n_modes_ == 1
        assert fit.fit(np.c_[x, x + 4 * (x > 0) + 0.4 * noise]).n_modes_ == 2


def test_a_given_number_does_not_cut_a_large_population_to_even_out_the_sizes():
    rng = np.random.default_rng(0)
    large = np.c_[rng.uniform(0, 12, 5400), rng.normal(size=5400)]
    small = rng.normal(size=(600, 2)) * 0.8 + [6, 3.6]
    truth = np.repeat([0, 1], [5400, 600])
    assert (
        adjusted_rand_score(truth, auto(np.r_[large, small], 2).predict(np.r_[large, small])) > 0.8
    )


def test_a_start_that_the_budget_cannot_run_is_made_smaller():
    X = np.random.default_rng(0).lognormal(size=(4000, 20))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = st.AutoSkewTMixture(effort=0.01).fit(X)
    assert any("used up its budget" in str(each.message) for each in caught)
    assert fit.candidates_.n_components.max() < 20
