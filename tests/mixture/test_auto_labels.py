"""A few labels steer the automatic fit, which names the other rows and may find more clusters."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import pymc_skewt as st


def blobs(centers, rows=120, seed=0):
    groups = np.tile(np.arange(len(centers)), rows)
    noise = np.random.default_rng(seed).normal(size=(len(groups), 2))
    return np.array(centers, float)[groups] + noise, groups


def every_seventh(names):
    return np.where(np.arange(len(names)) % 7 == 0, names, None)


def fit(X, labels, n_clusters=None):
    return st.AutoSkewTMixture(n_clusters, random_state=0).fit(X, labels=labels)


def named(model, X):
    return model.label_names_[model.predict(X)]


def test_a_class_of_two_far_groups_is_one_cluster_and_an_unlabelled_group_another(tmp_path):
    X, groups = blobs([[0, 0], [9, 0], [18, 0], [9, 12]])
    names = np.array(["outer", "inner", "outer", None])[groups]
    model = fit(X, every_seventh(names))
    assert model.label_names_.tolist() == ["inner", "outer", None]
    assert (named(model, X) == names).mean() > 0.99
    assert_allclose(model.log_likelihood_, model.score_samples(X).sum())
    with pytest.warns(UserWarning, match="'outer' has 2 components, so its rows count as unlab"):
        model.standard_errors(X, labels=every_seventh(names))
    model.save(tmp_path / "fit.json")
    assert_array_equal(named(st.AutoSkewTMixture.load(tmp_path / "fit.json"), X), named(model, X))


def test_labels_part_classes_that_look_like_one_cluster():
    X, groups = blobs([[0, 0], [1.5, 0]], rows=300)
    assert st.AutoSkewTMixture(random_state=0).fit(X).n_clusters_ == 1
    model = fit(X, pd.Series(groups + 10, dtype="Int64").where(np.arange(600) % 7 == 0))
    assert model.label_names_.tolist() == [10, 11]
    assert (named(model, X) == groups + 10).mean() > 0.73  # the best possible is 0.77


def test_with_n_clusters_only_unlabelled_groups_merge():
    X, groups = blobs([[0, 0], [6, 0], [30, 0]])
    model = fit(X, every_seventh(np.array(["a", "b", None])[groups]), n_clusters=2)
    assert (named(model, X) == np.array(["a", "b", "b"])[groups]).mean() > 0.98


def test_more_clusters_than_the_labels_leave_room_for_get_a_warning():
    X, groups = blobs([[0, 0], [6, 6]])
    with pytest.warns(ConvergenceWarning, match="2 clusters, not n_clusters=3"):
        model = fit(X, groups, n_clusters=3)
    assert model.label_names_.tolist() == [0, 1]


def test_a_class_with_one_label_survives_the_sampling_of_dask_rows():
    X, groups = blobs([[0, 0], [9, 0], [0, 9]], rows=8000)
    labels = np.where(groups == 2, -1, groups)
    labels[2] = 2
    model = fit(da.from_array(X, chunks=(10_000, 2)), labels)
    assert (named(model, X) == groups).mean() > 0.99


def test_no_labels_at_all_name_no_cluster_and_a_refit_forgets_names():
    X, _ = blobs([[0, 0], [9, 0]], rows=40)
    model = fit(X, [None] * 80)
    assert model.label_names_.tolist() == [None, None]
    assert not hasattr(model.fit(X), "label_names_")


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"n_clusters": 1}, {"labels": ["a", "b"] * 20}, "2 classes.*n_clusters=1"),
        ({}, {"labels": ["a", "b"] * 5}, "labels has shape"),
        ({}, {"labels": ["a", "b"] * 20, "sample_weight": [1, 0] * 20}, "class 'b'"),
        ({"effort": 0}, {}, "effort"),
    ],
)
def test_a_contradiction_is_named(options, given, message):
    with pytest.raises(ValueError, match=message):
        st.AutoSkewTMixture(**options).fit(blobs([[0, 0], [9, 0]], rows=20)[0], **given)


@pytest.mark.filterwarnings("ignore:Some standard errors are NaN")
def test_the_errors_of_fully_labelled_weights_are_binomial():
    X, groups = blobs([[0, 0], [2, 0]], rows=150)
    names = np.array(["b", "a"])[groups]
    model = fit(X, names)
    table = model.summary(X, labels=names)
    assert_allclose(table.xs("weight", level="parameter").std_error, np.sqrt(0.25 / 300), rtol=0.02)
    with pytest.warns(UserWarning, match="The fit had labels"):
        model.standard_errors(X)
    with pytest.raises(ValueError, match="labels holds 'c'"):
        model.standard_errors(X, labels=["c"] * 300)
