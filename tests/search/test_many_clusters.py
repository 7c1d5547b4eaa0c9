"""The automatic search finds many clusters in many columns, alike each time, or says why not."""

import warnings

import dask.array as da
import numpy as np
import pytest
from fitter_data import AIS, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from populations import populations, worst_f1
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import pymc_skewt as st
from pymc_skewt.search.automatic import choice

pytestmark = pytest.mark.slow


def auto(X, n_clusters=None, random_state=0, **options):
    with warnings.catch_warnings(action="error"):
        return st.AutoSkewTMixture(n_clusters, random_state=random_state, **options).fit(X)


def grid(side, rows, seed=0):
    """Round clusters on a square grid, eight standard deviations apart."""
    labels = np.arange(side * side).repeat(rows)
    noise = np.random.default_rng(seed).normal(size=(len(labels), 2))
    return 8.0 * np.c_[labels // side, labels % side] + noise, labels


def test_fifteen_clusters_in_twenty_columns():
    X, labels = populations([800] * 15, 20, skewed=False)
    model = auto(X)
    assert model.n_clusters_ == 15
    assert model.converged_
    assert worst_f1(labels, model.predict(X)) == 1


@pytest.mark.parametrize("n_clusters", [None, 49])
def test_no_cap_binds_by_default(n_clusters):
    X, labels = grid(7, 40)
    assert worst_f1(labels, auto(X, n_clusters).predict(X)) > 0.95


@pytest.mark.parametrize("n_clusters", [None, 7])
def test_populations_too_rare_for_the_sample_are_found(n_clusters):
    X, labels = populations([60_000, 30_000, 8000, 2000, 100, 30, 20], 16)
    model = auto(X, n_clusters)
    assert model.n_clusters_ == 7
    assert worst_f1(labels, model.predict(X)) > 0.9


def test_dask_gives_the_same_clusters():
    X, _ = populations([9000, 3000, 20], 10)
    lazy = auto(da.from_array(X, chunks=(5000, -1)))
    assert lazy.n_clusters_ == 3
    assert_array_equal(lazy.predict(X), auto(X).predict(X))


def test_gaps_do_not_make_clusters():
    X, labels = populations([400] * 8, 16, skewed=False)
    X = with_holes(X, 0.05)
    model = auto(X)
    assert model.n_clusters_ == 8
    assert adjusted_rand_score(labels, model.predict(X)) > 0.99


@pytest.mark.parametrize("n_clusters", [None, 5])
def test_piles_of_zeros_are_no_populations(n_clusters):
    X, labels = populations([2000, 1500, 1000, 500, 200], 12, seed=1, skewed=False)
    X = X.clip(0)
    with pytest.warns(UserWarning, match="tied at their column's lowest value") as caught:
        model = st.AutoSkewTMixture(n_clusters, random_state=0).fit(X)
    assert len(caught) == 1
    assert worst_f1(labels, model.predict(X)) > 0.98


def test_wide_tails_do_not_chain_clusters_with_valleys_between_them():
    rng = np.random.default_rng(0)
    labels = np.arange(4).repeat(1000)
    widths = np.where(rng.random((4000, 1)) < 0.5, 0.5, 2.5)
    X = widths * rng.normal(size=(4000, 2)) + np.c_[5.0 * labels, 0 * labels]
    assert auto(X).n_clusters_ == 4


@pytest.mark.parametrize(
    "X",
    [AIS[["BMI", "LBM", "Bfat", "Fe"]].to_numpy(), populations([2500, 900, 600], 8)[0].clip(0)],
    ids=["small", "large"],
)
@pytest.mark.filterwarnings("ignore:Many cells are tied")
def test_the_seed_and_the_order_of_columns_change_nothing(X):
    order = np.random.default_rng(0).permutation(X.shape[1])
    plain = st.AutoSkewTMixture(random_state=0).fit(X)
    moved = st.AutoSkewTMixture(random_state=1).fit(X[:, order])
    assert adjusted_rand_score(plain.predict(X), moved.predict(X[:, order])) == 1
    assert_allclose(moved.candidates_.score, plain.candidates_.score, rtol=1e-9)
    assert_allclose(moved.score_samples(X[:, order]), plain.score_samples(X), atol=1e-3)


@pytest.mark.parametrize(
    "X", [grid(3, 40)[0], populations([700] * 6, 8)[0]], ids=["small", "large"]
)
def test_a_cap_that_binds_is_kept_and_named(X):
    with pytest.warns(ConvergenceWarning, match="Raise max_components"):
        model = st.AutoSkewTMixture(max_components=4, random_state=0).fit(X)
    assert model.mixture_.n_components <= 4
    assert model.candidates_.n_components.max() <= 4


def test_a_cap_that_does_not_bind_is_silent():
    assert auto(grid(2, 60)[0], max_components=4).n_clusters_ == 4


def test_a_budget_that_ends_the_search_is_named():
    with pytest.warns(ConvergenceWarning, match="Raise effort"):
        model = st.AutoSkewTMixture(effort=1e-6).fit(grid(3, 40)[0])
    assert not model.converged_


@pytest.mark.parametrize(("seed", "limit", "rho"), [(0, 0, 0.9), (1, 0.3, 0.8), (2, -0.3, 0.95)])
def test_one_censored_normal_is_one_cluster_with_its_real_likelihood(seed, limit, rho):
    rng = np.random.default_rng(seed)
    X = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 1000).clip(limit)
    model = auto(X, lower=limit)
    drawn = model.sample(20_000)[0]
    assert model.n_clusters_ == 1
    assert_allclose([drawn.mean(0), drawn.std(0)], [[0, 0], [1, 1]], atol=0.25)
    listed = model.candidates_.set_index("chosen").log_likelihood
    assert listed[True] == pytest.approx(model.score_samples(X).sum(), abs=0.01)
    assert listed.max() < listed[True] + 15  # no model has many more parameters, or any more truth


def test_given_their_number_tight_and_diffuse_classes_are_not_lumped_beside_a_small_group():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 1], [200, 150, 15])
    X = rng.normal(size=(365, 10)) * np.where(labels == 0, 0.2, 2)[:, None]
    X[-15:, 0] += 15
    assert adjusted_rand_score(labels, auto(X, 2).predict(X)) > 0.9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("levels", "p", "n_clusters"), [(2, 1, None), (2, 2, 2), (3, 2, 4)])
def test_a_long_table_of_very_few_distinct_rows(levels, p, n_clusters):
    X = np.random.default_rng(0).integers(levels, size=(20_000, p))
    model = st.AutoSkewTMixture(n_clusters, random_state=0).fit(X)
    assert n_clusters in (None, model.n_clusters_)
    assert_allclose(model.sample(20_000)[0].mean(0), X.mean(0), atol=0.05)


@pytest.mark.parametrize(("n_groups", "seed"), [(1, 0), (1, 1), (3, 0)])
def test_more_columns_than_rows_make_no_clusters_of_noise_and_get_a_warning(n_groups, seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(30, 50))
    groups = np.arange(30) % n_groups
    X = noise + 4 * (rng.random((n_groups, 50)) < 0.3)[groups]
    with pytest.warns(ConvergenceWarning, match="30 rows for 50 columns"):
        model = st.AutoSkewTMixture(random_state=0).fit(X)
    assert adjusted_rand_score(groups, model.predict(X)) == 1


@pytest.mark.parametrize("estimator", [st.AutoSkewTMixture(), st.SkewTClassifier()])
def test_over_a_thousand_columns_are_refused_with_the_cure(estimator):
    X = np.random.default_rng(0).normal(size=(40, 1001))
    with pytest.raises(ValueError, match="1,001 columns.*at most 1,000.*PCA"):
        estimator.fit(X, np.arange(40) % 2)


def test_ctrl_c_keeps_the_rare_populations_found_so_far(monkeypatch):
    X, labels = populations([60_000, 30_000, 8000, 2000, 100, 30, 20], 16)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(choice._AutomaticSearch, "_final_stage", interrupt)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        model = st.AutoSkewTMixture(random_state=0).fit(X)
    components = model.mixture_.predict(X)
    commonest = {np.bincount(components[labels == k]).argmax() for k in range(7)}
    assert len(commonest) == 7


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_cluster_is_not_mimicked_by_symmetric_components(seed):
    rng = np.random.default_rng(seed)
    laws = [
        st.stats.restricted_mst(mu=[0, 0, 0], scale=np.eye(3), delta=[2, 1, -1], nu=6),
        st.stats.restricted_mst(mu=[5, -3, 2], scale=np.eye(3) + 0.4, delta=[-1, 2, 1], nu=10),
    ]
    mixture = auto(np.vstack([law.rvs(5000, rng) for law in laws])).mixture_
    assert (mixture.n_components, mixture.family) == (2, "restricted")
