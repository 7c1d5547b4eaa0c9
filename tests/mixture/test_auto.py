"""The automatic estimator finds what was simulated, and predicts as well as the truth allows."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from fitter_data import AIS, simulate, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_skewt as st
from pymc_skewt.data.sources import Chunk
from pymc_skewt.model import clusters
from pymc_skewt.model.parameters import Parameters


def auto(X, n_clusters=None, sample_weight=None, **options):
    model = st.AutoSkewTMixture(n_clusters, random_state=0, **options)
    with warnings.catch_warnings(action="error"):
        return model.fit(X, sample_weight=sample_weight)


def separated(g, n, rng, skew=2.0, nu=6.0, p=3):
    """Rows from components on a circle, by the stochastic representation."""
    labels, angles = rng.integers(g, size=n), 2 * np.pi * np.arange(g) / g
    centers = np.c_[np.cos(angles), np.sin(angles), np.zeros((g, p - 2))] * 14
    shapes = np.random.default_rng(g)
    roots, deltas = np.eye(p) + shapes.normal(0, 0.3, (g, p, p)), shapes.normal(size=(g, p))
    deltas *= skew / np.linalg.norm(deltas, axis=1, keepdims=True)
    rows = (roots[labels] @ rng.normal(size=(n, p, 1)))[..., 0]
    rows += deltas[labels] * np.abs(rng.normal(size=(n, 1)))
    return centers[labels] + rows / np.sqrt(rng.gamma(nu / 2, 2 / nu, (n, 1))), labels


@pytest.fixture(scope="module")
def fitted():
    X, labels = separated(3, 400, np.random.default_rng(0))
    return X, labels, auto(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([st.AutoSkewTMixture(max_components=2)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("g", range(1, 6))
def test_it_counts_separated_clusters(g):
    X, labels = separated(g, 600, np.random.default_rng(g))
    model = auto(X)
    assert model.n_clusters_ == g
    assert adjusted_rand_score(labels, model.predict(X)) > 0.95


@pytest.mark.parametrize("g", [1, 3])
def test_normal_data_cost_little_beside_the_true_normal_mixture(g):
    rng = np.random.default_rng(0)
    X, new = (separated(g, n, rng, skew=0, nu=1e9)[0] for n in (500, 5000))
    assert (
        auto(X).score(new) > GaussianMixture(g, n_init=3, random_state=0).fit(X).score(new) - 0.02
    )


@pytest.mark.parametrize("thin", [[0.03, 1], [0.003, 0.003], [0.003]])
def test_thin_normal_clusters_are_not_widened_by_the_prior(thin):
    rng, g = np.random.default_rng(0), len(thin)
    roots = np.linalg.qr(rng.normal(size=(5, 5)))[0] * np.c_[np.ones((g, 4)), thin][:, None]

    def draw(n):
        labels = rng.integers(g, size=n)
        return 6.0 * labels[:, None] + (roots[labels] @ rng.normal(size=(n, 5, 1)))[..., 0]

    X, new = draw(500), draw(5000)
    normal = GaussianMixture(g, n_init=3, reg_covar=0, random_state=0).fit(X)
    assert auto(X).score(new) > normal.score(new) - 0.02


def test_two_directions_of_skew_are_found():
    rng = np.random.default_rng(0)
    X = np.abs(rng.normal(size=(5000, 2))) @ [[3, 1, 0], [0, -2.5, 1]] + rng.normal(
        0, 0.7, (5000, 3)
    )
    model = auto(X)
    assert (model.n_clusters_, model.mixture_.family) == (1, "cfust")


def test_units_cannot_tip_a_near_tie():
    X, factor = AIS[["BMI", "LBM", "Bfat"]], np.array([3, 7, 0.1])
    plain, moved = auto(X), auto(X * factor + [5, 1, 100])
    assert_allclose(moved.candidates_.score, plain.candidates_.score - 202 * np.log(factor).sum())
    assert_array_equal(moved.predict(X * factor + [5, 1, 100]), plain.predict(X))


def test_among_groups_that_are_all_apart_the_small_one_merges_first():
    # The two large groups barely touch, and the small one touches neither.
    rng, sizes = np.random.default_rng(0), [100, 85, 15]
    X = rng.normal(size=(200, 2)) + np.repeat([[0, 0], [7, 0], [7, 9]], sizes, axis=0)
    at = Parameters(
        np.divide(sizes, 200),
        np.array([[0.0, 0], [7, 0], [7, 9]]),
        np.tile(np.eye(2), (3, 1, 1)),
        np.zeros((3, 2, 1)),
        np.full(3, np.inf),
    )
    tree, n_clusters, _ = clusters.grow_tree(at, clusters.read_evidence(at, Chunk(X), None, 200))
    assert list(tree.cut(2)) == [0, 1, 1]
    assert n_clusters == 3


def test_the_athletes_cluster_by_sex():
    X = AIS[["BMI", "Bfat"]]
    assert adjusted_rand_score(AIS.sex, auto(X).predict(X)) > 0.7


def test_components_merge_to_the_number_asked_for(fitted):
    X = np.r_[fitted[0], fitted[0][fitted[1] == 0] + [0, 0, 200]]
    model = auto(X, 2)
    shares = model.mixture_.predict_proba(X)
    assert (model.n_clusters_, model.mixture_.n_components > 2) == (2, True)
    assert_allclose(model.predict_proba(X)[:, 1], shares[:, model.cluster_of_ == 1].sum(1))
    assert set(model.sample(200)[1]) == {0, 1}


def test_rare_clusters_survive_a_given_number():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [950, 25, 25])
    X = rng.normal(size=(1000, 2)) + np.array([[0, 0], [12, 0], [12, 12]])[labels]
    assert adjusted_rand_score(labels, auto(X, 3).predict(X)) > 0.99


@pytest.mark.parametrize(
    "wild",
    [
        np.full((3, 3), -999.0),
        np.full((1, 3), 1e300),
        np.c_[np.full(60, -999.0), np.full((60, 2), np.nan)],
        np.random.default_rng(0).uniform(1e3, 1e5, (3, 3)),
    ],
    ids=["sentinels", "huge", "common sentinel", "scattered"],
)
def test_wild_rows_change_nothing(fitted, wild):
    X, _, clean = fitted
    with pytest.warns(UserWarning, match="far beyond all others"):
        model = st.AutoSkewTMixture(random_state=0).fit(np.r_[X, wild])
    assert_allclose(model.score_samples(X), clean.score_samples(X), atol=1e-6)
    assert model.outliers(wild).all()
    assert "set aside" in repr(model.summary())
    with pytest.warns(UserWarning, match="1 in column 0"):
        found = model.predict([[wild[0, 0], *X[0, 1:]]])
    assert_array_equal(found, clean.predict([[np.nan, *X[0, 1:]]]))


def test_many_scattered_far_rows_are_kept_and_cost_no_cluster(fitted):
    X, labels, _ = fitted
    model = auto(np.r_[X, np.random.default_rng(0).uniform(1e3, 1e5, (8, 3))])
    assert adjusted_rand_score(labels, model.predict(X)) > 0.95


def test_a_small_far_cluster_is_not_wild():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(400, 2)), rng.normal(200, 1, (12, 2))]
    assert np.bincount(auto(X).predict(X)).tolist() == [400, 12]


def test_background_noise_costs_no_cluster(fitted):
    X, labels, _ = fitted
    model = auto(np.r_[X, np.random.default_rng(1).uniform(-60, 60, (20, 3))])
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(labels, model.predict(X)) > 0.95


def test_units_order_and_threads_change_nothing(fitted):
    X, _, plain = fitted
    factor = np.array([1e6, 1e-4, 3])
    moved = auto(X[::-1] * factor + 5, n_jobs=2)
    assert_allclose(
        moved.score_samples(X * factor + 5) + np.log(factor).sum(),
        plain.score_samples(X),
        atol=1e-2,
    )


@pytest.mark.filterwarnings("ignore:No valley")
def test_weights_count_as_rows(fitted):
    X, counts = fitted[0][:150], np.random.default_rng(0).integers(0, 4, 150)
    weighted = st.AutoSkewTMixture(random_state=0).fit(X, sample_weight=counts)
    repeated = st.AutoSkewTMixture(random_state=0).fit(X.repeat(counts, 0))
    assert_allclose(weighted.score(X), repeated.score(X))
    with pytest.warns(UserWarning, match="divide them by their mean"):
        st.AutoSkewTMixture().fit(X, sample_weight=counts / counts.sum())


def test_gaps_and_limits():
    X, labels = simulate("restricted", 600)
    X = with_holes(X.clip(1, None), 0.1)
    model = auto(X, lower=1)
    assert (model.predict(X) == labels)[~np.isnan(X[:, 0])].mean() > 0.95
    assert (model.impute(X)[X == 1] < 1).all()


def test_thirty_columns():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=300)
    X = (
        rng.normal(size=(300, 30)) @ (np.eye(30) + rng.normal(0, 0.1, (30, 30)))
        + 2 * labels[:, None]
    )
    assert adjusted_rand_score(labels, auto(X).predict(X)) > 0.95


def test_dask_rows_with_a_sentinel_outside_the_sample():
    X, labels = simulate("symmetric", 40_000)
    X[123] = -9999
    rows = da.from_array(X, chunks=(15_000, 2))
    with pytest.warns(UserWarning, match="1 in column 0"):
        model = st.AutoSkewTMixture(random_state=0, max_components=2).fit(rows)
    with pytest.warns(UserWarning, match="1 in column 0"):
        assert (model.predict(rows).compute() == labels).mean() > 0.99
    assert_allclose(model.mixture_.nu_, [5, 8], rtol=0.25)
    assert model.outliers(rows).compute()[123]


def test_it_is_saved_whole(tmp_path):
    X = pd.DataFrame(simulate("restricted", 200)[0], columns=["<b>", "=a"])
    model = auto(X, upper={"=a": 9})
    model.save(tmp_path / "fit.json")
    again = st.AutoSkewTMixture.load(tmp_path / "fit.json")
    assert_array_equal(again.predict_proba(X), model.predict_proba(X))
    pd.testing.assert_frame_equal(again.candidates_, model.candidates_)
    assert_array_equal(again.mixture_.prior_.scale_psi, model.mixture_.prior_.scale_psi)
    assert repr(again.summary(X)) == repr(model.summary(X))
    assert "2 cluster(s)" in repr(model.summary()) and model.mixture_.family in repr(
        model.summary()
    )
    assert "<b>" not in model.summary()._repr_html_()
    with pytest.raises(ValueError, match="holds a fit of AutoSkewTMixture"):
        st.SkewTMixture.load(tmp_path / "fit.json")


def test_progress_shows_when_asked(capsys):
    auto(AIS[["Ht"]])
    assert capsys.readouterr().out == ""
    auto(AIS[["Ht"]], progressbar=True)
    assert "iterations" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_clusters", 0), ("n_clusters", 500), ("max_components", 1.5), ("progressbar", "no")],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        st.AutoSkewTMixture(**{name: value}).fit(AIS[["Ht", "Bfat"]])
