"""Clusters go coarser and finer, merge and take names, all without a refit."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

import pymc_skewt as st

# Two groups that overlap with no valley between them, and two that are far from all others.
CENTERS = np.array([[0, 0], [2.6, 0], [20, 0], [40, 25]])
TRUTH = np.repeat(range(4), [300, 300, 200, 100])
NOISE = np.random.default_rng(0).normal(size=(900, 2)) * np.where(TRUTH[:, None] == 1, [1, 0.3], 1)
X = pd.DataFrame(CENTERS[TRUTH] + NOISE, columns=["a", "share"])


@pytest.fixture(scope="module")
def fit():
    return st.AutoSkewTMixture(4, random_state=0).fit(X)


def test_the_levels_are_the_cuts_of_a_scipy_tree_and_keep_the_density(fit):
    assert hierarchy.is_valid_linkage(fit.tree_)
    for count in range(1, fit.mixture_.n_components + 1):
        level = fit.regroup(count)
        assert level.n_clusters_ == count
        cut = hierarchy.fcluster(fit.tree_, len(fit.cluster_of_) - count, "distance")
        assert adjusted_rand_score(cut, level.cluster_of_) == 1
        assert_array_equal(level.score_samples(X), fit.score_samples(X))
    assert_array_equal(fit.regroup(4).cluster_of_, fit.cluster_of_)


def test_modes_are_what_valleys_part(fit):
    assert adjusted_rand_score(np.maximum(TRUTH, 1), fit.regroup("modes").predict(X)) == 1
    assert "No valley parts clusters 0, 1." in fit.summary().attrs["caption"]
    assert "Every border" in fit.regroup("modes").summary().attrs["caption"]


def test_merging_adds_memberships_and_names_are_kept_and_saved(fit, tmp_path):
    named = fit.regroup({"far": [3, 1], "third": 2})
    assert named.label_names_.tolist() == [None, "far", "third"]
    assert_allclose(named.predict_proba(X)[:, 1], fit.predict_proba(X)[:, [1, 3]].sum(1))
    assert not hasattr(fit, "label_names_")
    assert named.regroup({"all": ["far", 0]}).label_names_.tolist() == ["all", "third"]
    assert named.regroup(4).label_names_.tolist() == [None, None, None, "third"]

    named.save(tmp_path / "fit.json")
    loaded = st.AutoSkewTMixture.load(tmp_path / "fit.json")
    assert_array_equal(loaded.predict(X), named.predict(X))
    assert loaded.regroup("modes").n_clusters_ == 3
    rows, clusters = loaded.sample(500)
    assert (loaded.predict(pd.DataFrame(rows, columns=X.columns)) == clusters).mean() > 0.9


@pytest.mark.parametrize(
    ("clusters", "cause"),
    [
        (0, "from 1 to"),
        (99, "n_clusters"),
        (True, "from 1 to"),
        ("valleys", "'modes'"),
        ({"a": [0, 4]}, "holds 4"),
        ({"a": [-1]}, "holds -1"),
        ({"a": [0], "b": [0]}, "twice"),
        ({"a": []}, "some clusters"),
    ],
)
def test_bad_clusters_are_refused(fit, clusters, cause):
    with pytest.raises(ValueError, match=cause):
        fit.regroup(clusters)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("table", [X, da.from_array(X.to_numpy(), 400)], ids=["frame", "dask"])
def test_a_profile_has_shares_medians_and_borders(fit, table):
    profile = fit.profile(table)
    by_cluster = X.groupby(fit.predict(X))
    assert_allclose(profile["share"], by_cluster.size() / len(X))
    assert_allclose(profile[["a", "share (median)"]], by_cluster.median())
    assert profile["nearest"].tolist()[:2] == [1, 0]
    assert profile["parted"].tolist() == [False, False, True, True]
    assert fit.regroup(1).profile(table)["nearest"].isna().all()


def test_a_fit_stored_without_a_tree_gets_one_through_its_clusters(fit):
    old = st.AutoSkewTMixture()
    state = {k: v for k, v in vars(fit).items() if k not in ("tree_", "valleys_", "n_modes_")}
    old.__setstate__(state)
    assert_array_equal(old.regroup(4).cluster_of_, fit.cluster_of_)
    assert old.n_modes_ == 3


def test_plots_follow_the_tree_and_select_clusters(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    named = fit.regroup({"ends": [0, 3]})
    heat = st.plots.heatmap(fit, X)
    assert [line.get_linestyle() for line in heat.lines] == [":", "-", "-"]
    assert len(st.plots.heatmap(named, X).lines) == 2
    legend = st.plots.contours(named, X, clusters=["ends", 2]).get_legend()
    assert [text.get_text().split(" (")[0] for text in legend.get_texts()] == ["ends", "cluster 2"]
    with pytest.raises(ValueError, match="clusters must be some of"):
        st.plots.pairs(named, X, clusters=[7])
    plt.close("all")
