"""Studies: shared clusters, each sample's own shares and shifts, and new samples."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from context_data import ROLES, mixed_context, sites
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import pymc_skewt as st
from pymc_skewt.data.context import Roles
from pymc_skewt.data.intake import open_for_fit
from pymc_skewt.data.survey import survey_table
from pymc_skewt.data.workers import Workers

pytestmark = pytest.mark.filterwarnings("error")
TABLE, CLUSTER, OFFSETS = sites(8, 250, offset_sd=6)
OLD = (TABLE.site < "s06").to_numpy()


def auto(table, n_clusters=None):
    return st.AutoSkewTMixture(n_clusters, groups="site", random_state=0).fit(table)


@pytest.fixture(scope="module")
def fit():
    return auto(TABLE[OLD])


def test_offsets_as_large_as_the_gaps_make_no_clusters(fit):
    assert fit.n_clusters_ == 3
    assert adjusted_rand_score(CLUSTER[OLD], fit.predict(TABLE[OLD])) > 0.95
    assert_allclose(fit.group_shifts_.mean(1), OFFSETS[:6] - OFFSETS[:6].mean(0), atol=0.25)


def test_counts_are_those_of_predict_and_close_to_the_weights(fit):
    table = TABLE[OLD]
    counts = fit.counts(table)
    assert_array_equal(counts, pd.crosstab(table.site, fit.predict(table)))
    assert counts.index.tolist() == fit.group_names_.tolist()
    assert_allclose(fit.group_weights_ @ np.eye(3)[fit.cluster_of_], counts / 250, atol=0.05)
    assert fit.regroup({"T": [0, 2]}).counts(dd.from_pandas(table, 2)).columns.tolist() == ["T", 1]


def test_adapt_learns_new_groups_and_keeps_all_else(fit, tmp_path):
    named = fit.regroup({"first": [0]})
    named.adapt(TABLE).save(tmp_path / "fit.json")
    adapted = st.AutoSkewTMixture.load(tmp_path / "fit.json")
    assert adapted.label_names_.tolist() == ["first", None, None]
    assert len(named.group_names_) == 6
    assert adjusted_rand_score(CLUSTER, adapted.predict(TABLE)) > 0.95
    assert_allclose(adapted.score_samples(TABLE[OLD]), fit.score_samples(TABLE[OLD]))
    assert "8 group(s)" in adapted.summary().attrs["caption"]


def test_an_unknown_group_gets_the_common_values_and_a_warning(fit):
    new = TABLE[TABLE.site == "s07"]
    with pytest.warns(UserWarning, match="'s07'.*adapt"):
        scores = fit.score_samples(new)
    assert_allclose(scores, fit.distribution().logpdf(new[["a", "b"]]))
    with pytest.warns(UserWarning, match="'s07'.*adapt"):
        assert fit.counts(new).sum(axis=1).to_dict() == {"s07": 250}


def test_adapt_names_the_columns_that_do_not_fit(fit):
    new = TABLE[~OLD].assign(b=lambda table: table.b * np.where(table.site == "s07", 40, 1))
    with pytest.warns(UserWarning, match=r"group\(s\) 's07' do not fit in the column\(s\).*'b'"):
        fit.adapt(new)


@pytest.fixture(scope="module")
def without_shifts():
    table, cluster, _ = sites(10, 300, offset_sd=0, seed=1, evenness=100)
    lacking = (table.site == "s00") & (cluster == 1)
    tiny = (table.site == "s01") & (table.index % 300 >= 20)
    return auto(table[~lacking & ~tiny]), table, cluster


def test_groups_that_are_alike_get_no_shifts(without_shifts):
    assert np.abs(without_shifts[0].group_shifts_).max() < 0.05


def test_an_absent_cluster_has_no_share_and_a_tiny_group_borrows(without_shifts):
    fit, _, _ = without_shifts
    absent = fit.mixture_.mu_[:, 0].argmax()
    assert fit.group_weights_[0, absent] < 0.01
    assert_allclose(fit.group_weights_[1], 1 / 3, atol=0.1)


def test_a_new_group_may_differ_far_more_than_the_fitted_ones_did(without_shifts):
    fit, table, cluster = without_shifts
    rows = (table.site == "s05") & (cluster != 2)
    new = table[rows].assign(site="far", a=table.a + 3.5)
    for moved in (new, table[rows].assign(site="near")):
        assert (fit.adapt(moved).predict(moved) == fit.predict(table[rows])).mean() > 0.97


def test_standard_errors_count_the_groups_and_not_only_the_rows():
    table, _, offsets = sites(12, 100, offset_sd=2, centers=[(0, 0)])
    one = st.SkewTMixture(1, family="symmetric", nu=np.inf, groups="site", n_init=1).fit(table)
    means = table.groupby("site").mean()
    assert_allclose(one.mu_[0], means.mean(), atol=1e-3)
    assert_allclose(one.standard_errors(table).mu[0], means.sem(), rtol=0.02)
    assert_allclose(one.group_shifts_[:, 0], offsets - offsets.mean(0), atol=0.35)


def test_groups_combine_with_covariates_labels_gaps_and_limits():
    table, cluster = mixed_context(800)
    table = table.assign(a=table.a.mask(table.index % 9 == 0), b=table.b.clip(lower=0))
    labels = np.where(table.index % 10 == 0, np.array(["low", "high"])[cluster], None)
    found = st.AutoSkewTMixture(lower={"b": 0}, **ROLES).fit(table, labels=labels)
    assert (
        found.label_names_[found.predict(table)] == np.array(["low", "high"])[cluster]
    ).mean() > 0.93
    assert_allclose(found.coef_, np.broadcast_to([[0.5, 0], [0, 2]], found.coef_.shape), atol=0.3)


def test_the_sample_covers_every_group():
    sizes = [60_000, 3, 20]
    X = np.c_[np.random.default_rng(0).normal(size=sum(sizes)), np.arange(3).repeat(sizes)]
    source, _ = open_for_fit(X, Roles(groups=1), None, Workers(1))
    counts = np.bincount(survey_table(source, 0, None).sample.context.groups)
    assert counts[1:].tolist() == [3, 10]


def test_bad_groups_are_refused():
    with pytest.raises(ValueError, match="'site' is missing in 1 row"):
        auto(TABLE.assign(site=TABLE.site.mask(TABLE.index == 5)))
    with pytest.raises(ValueError, match="2,000 different values"):
        auto(TABLE.assign(site=TABLE.index))
    with pytest.raises(ValueError, match="must name columns of X, not hold values"):
        st.SkewTMixture(groups=TABLE.site).fit(TABLE[["a", "b"]])
    with pytest.raises(ValueError, match="adapt needs a fit with groups="):
        st.SkewTMixture(1, n_init=1, family="symmetric").fit(TABLE[["a"]]).adapt(TABLE)


@pytest.mark.parametrize("seed", [0, 1])
def test_uneven_shares_do_not_hide_the_offsets(seed):
    centers = [(0, 0), (7, 0), (2, 9)]
    table, cluster, _ = sites(6, 200, offset_sd=6, seed=seed, evenness=1.0, centers=centers)
    found = auto(table)
    assert found.n_clusters_ == 3
    assert adjusted_rand_score(cluster, found.predict(table)) > 0.95
