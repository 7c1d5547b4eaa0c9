"""Weights, columns and predictions stay on their rows, however Dask orders them."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import pymc_skewt as st

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.normal(size=4000) + 10 * (RNG.random(4000) < 0.5)})
FRAME = FRAME.assign(w=1.0 * (FRAME.a > 5), k=RNG.integers(0, 500, 4000))
KEYS = dd.from_pandas(pd.DataFrame({"k": range(500)}), 8)
SHUFFLES = {
    "set_index": lambda d: d.set_index("k"),
    "shuffle": lambda d: d.shuffle("k"),
    "sort_values": lambda d: d.sort_values("k"),
    "merge": lambda d: d.merge(KEYS, on="k", broadcast=False),
}
HEAVY = FRAME.a[FRAME.w > 0]


def normal(n_components=1):
    return st.SkewTMixture(n_components, family="symmetric", nu=np.inf, n_init=1, random_state=0)


def check_weights_and_predictions(d):
    model = normal().fit(d[["a"]], sample_weight=d.w)
    assert_allclose(model.mu_.item(), HEAVY.mean(), rtol=1e-6)
    expected = -0.5 * np.log(2 * np.pi * np.e * HEAVY.var(ddof=0))
    assert_allclose(model.score(d[["a"]], sample_weight=d.w), expected, rtol=1e-6)
    found = d.assign(cluster=normal(2).fit(FRAME[["a"]]).predict(d[["a"]])).compute()
    assert_array_equal(found.cluster, found.w)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHUFFLES)
def test_after_a_shuffle(name):
    check_weights_and_predictions(SHUFFLES[name](dd.from_pandas(FRAME, 8)))


@pytest.mark.slow
def test_after_a_shuffle_on_a_cluster_with_pure_tasks():
    options = {"n_workers": 2, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster), dask.config.set(delayed_pure=True):
        for name in ("set_index", "merge"):
            check_weights_and_predictions(SHUFFLES[name](dd.from_pandas(FRAME, 8)))


def test_weights_that_cannot_follow_a_shuffle_are_refused():
    d, other = (dd.from_pandas(FRAME, n).set_index("k", npartitions=4) for n in (8, 5))
    arrays = d[["a"]].to_dask_array(lengths=True), d.w.to_dask_array(lengths=True)
    for X, weights in [(d[["a"]], FRAME.w.to_numpy()), (d[["a"]], other.w), arrays]:
        with pytest.raises(ValueError, match="cannot be matched with sample_weight.*persist"):
            normal().fit(X, sample_weight=weights)
    kept = d.persist()
    model = normal().fit(kept[["a"]], sample_weight=kept.w.compute().to_numpy())
    assert_allclose(model.mu_.item(), HEAVY.mean(), rtol=1e-6)


def test_files_are_read_by_their_headers(tmp_path):
    rows = pd.DataFrame({"a": RNG.normal(size=200), "b": RNG.normal(50, size=200)})
    rows[:100].to_csv(tmp_path / "1.csv", index=False)
    rows[100:][["b", "a"]].to_csv(tmp_path / "2.csv", index=False)
    d = dd.read_csv(tmp_path / "*.csv")
    model = normal().fit(d)
    assert_allclose(model.mu_[0], rows.mean(), atol=1e-4)
    assert_allclose(model.score_samples(d).compute(), model.score_samples(rows))
    parts = [dask.delayed(rows), dask.delayed(rows.rename(columns={"b": "c"}))]
    with pytest.raises(ValueError, match="partition of X has the columns.*'c'"):
        normal().fit(dd.from_delayed(parts, meta=rows[:0], verify_meta=False))


def test_predictions_keep_empty_partitions():
    d = dd.from_pandas(FRAME.sort_values("a", ignore_index=True), 8)
    d, model = d[d.a > 1.5], normal(2).fit(FRAME[["a"]])
    found = d.assign(cluster=model.predict(d[["a"]])).compute()
    assert_array_equal(found.cluster, found.w)
    assert model.predict_proba(d[["a"]]).numblocks == (8, 1)


def test_a_date_column_is_named():
    dated = FRAME[["a"]].assign(day=pd.date_range("2020-01-01", periods=4000))
    with pytest.raises(ValueError, match="column 'day' holds dates"):
        normal().fit(dd.from_pandas(dated, 3))


def test_what_gathers_its_rows_keeps_their_names_and_refuses_a_shuffle():
    d = dd.from_pandas(FRAME[:200], 4)
    classifier = st.SkewTClassifier(random_state=0).fit(d[["a"]], d.w)
    assert list(classifier.feature_names_in_) == ["a"]
    assert_array_equal(classifier.predict(FRAME[["a"]]), FRAME.w)
    d = d.set_index("k")
    with pytest.raises(ValueError, match="cannot be matched with y"):
        st.SkewTClassifier().fit(d[["a"]], d.w)
    with pytest.raises(ValueError, match="cannot be matched with labels"):
        st.mixture_model(d[["a"]], 2, labels=d.w)
    with pytest.raises(ValueError, match="cannot be matched with sample_weight"):
        normal().fit(FRAME[["a"]][:200], sample_weight=d.w)
