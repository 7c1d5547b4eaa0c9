"""The classifier's probabilities are close to the true ones, on rows that it has not seen."""

import numpy as np
import pandas as pd
import pytest
from fitter_data import with_holes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_skewt as st

LAWS = [stats.skewnorm(8, 0, 2), stats.skewnorm(-8, 4, 2)]


def draw(n, seed):
    """Return rows, labels and the true probability of class 1."""
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=n)
    first = np.where(y, *(law.rvs(n, rng) for law in LAWS[::-1]))
    X = np.c_[first, rng.normal(size=n) + 0.5 * first]
    return X, y, LAWS[1].pdf(first) / (LAWS[0].pdf(first) + LAWS[1].pdf(first))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([st.SkewTClassifier()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_probabilities_are_near_the_true_ones(tmp_path):
    (X, y, _), (new, labels, true) = draw(600, 0), draw(5000, 1)
    model = st.SkewTClassifier(random_state=0).fit(with_holes(X, 0.1), y)
    found = model.predict_proba(new)[:, 1]
    normal = QuadraticDiscriminantAnalysis().fit(X, y).predict_proba(new)
    least = log_loss(labels, true)
    assert log_loss(labels, found) - least < (log_loss(labels, normal) - least) / 2
    model.save(tmp_path / "fit.json")
    assert_array_equal(
        st.SkewTClassifier.load(tmp_path / "fit.json").predict_proba(new)[:, 1], found
    )


def test_a_class_of_five_rows_in_six_columns():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(105, 6)), np.repeat(["common", "rare"], [100, 5])
    X[100:] += 3
    model = st.SkewTClassifier(random_state=0).fit(X, y)
    assert (model.predict(rng.normal(3, 1, (200, 6))) == "rare").mean() > 0.9


@pytest.mark.parametrize("mark", [None, np.nan, pd.NA, -1])
def test_unlabelled_rows_place_the_boundary(mark):
    rng = np.random.default_rng(0)
    y = np.arange(400) % 2
    X = rng.normal(size=(400, 2)) * [8, 0.5] + np.c_[0 * y, 3 * y]
    labels = [label if row < 6 else mark for row, label in enumerate(y)]
    model = st.SkewTClassifier(random_state=0, unlabelled=-1).fit(X, labels)
    assert model.classes_.tolist() == [0, 1]
    assert model.score(X, y) > 0.98


def test_thinning_a_large_class_keeps_its_probability():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1], [29_700, 300])
    model = st.SkewTClassifier(random_state=0).fit(rng.normal(size=(30_000, 1)) + 2 * y[:, None], y)
    assert_allclose(np.bincount(model.class_of_, model.weights_), [0.99, 0.01])


@pytest.mark.parametrize("usual", [0.0, np.nan])
def test_thinning_keeps_a_column_that_few_rows_fill(usual, monkeypatch):
    monkeypatch.setattr("pymc_skewt.mixture.classifier.SAMPLE_ROWS", 100)
    rng = np.random.default_rng(0)
    y = np.arange(5000) % 2
    X = np.c_[rng.normal(size=5000) + 4 * y, np.full(5000, usual)]
    X[:3, 1] = [1, 2, 3]
    model = st.SkewTClassifier(random_state=0, wild="keep").fit(X, y)
    assert model.fitted_columns_.tolist() == [0, 1]
    assert model.score(X, y) > 0.95  # the best possible is 0.977
