"""What holds for all three estimators: units, lazy results, saved labels, progress, Ctrl-C."""

import datetime as dt
import sys
import warnings
from contextlib import nullcontext
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import rich
from fitter_data import simulate, with_holes
from hypothesis import given, settings
from hypothesis import strategies as some
from numpy.testing import assert_allclose, assert_array_equal
from rich.console import Console
from rich.live import Live

import pymc_skewt as st
from pymc_skewt.mixture import estimator
from pymc_skewt.search import progress

X, Y = simulate("restricted", 120)
ROW_METHODS = [
    "predict",
    "predict_proba",
    "predict_log_proba",
    "score_samples",
    "impute",
    "outliers",
]
ESTIMATORS = {
    "named": lambda **options: st.SkewTMixture(
        family="restricted", prior="auto", n_init=2, random_state=0, **options
    ),
    "automatic": lambda **options: st.AutoSkewTMixture(random_state=0, max_components=2, **options),
    "classifier": lambda **options: st.SkewTClassifier(random_state=0, **options),
}
each_estimator = pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit had too few rows")
@each_estimator
@settings(max_examples=2)
@given(seed=some.integers(0, 1000))
def test_rescaling_the_columns_changes_no_decision(make, seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-5, 5, 2)
    lower = np.array([rng.uniform(0, 1.5), -np.inf])
    upper = np.array([np.inf, rng.uniform(8, 10)])
    rows, labels = simulate("restricted", 520, seed)
    rows = with_holes(rows.clip(lower, upper), 0.1, seed)
    plain = make(lower=lower, upper=upper).fit(rows[:120], labels[:120])
    scaled = make(lower=lower * units, upper=upper * units).fit(rows[:120] * units, labels[:120])

    new, moved = rows[120:], rows[120:] * units
    assert_array_equal(scaled.predict(moved), plain.predict(new))
    assert_array_equal(scaled.outliers(moved, 0.05), plain.outliers(new, 0.05))
    assert_allclose(scaled.predict_proba(moved), plain.predict_proba(new), atol=1e-3)
    assert_allclose(scaled.impute(moved) / units, plain.impute(new), atol=1e-2)
    assert_allclose(scaled.sample(20)[0] / units, plain.sample(20)[0], atol=1e-2)
    jacobian = ((new > lower) & (new < upper)) @ np.log(units)
    assert_allclose(scaled.score_samples(moved) + jacobian, plain.score_samples(new), atol=1e-2)


@each_estimator
def test_outliers_warns_after_a_fit_to_too_few_rows(make):
    rows = np.random.default_rng(0).normal(size=(12, 10)) @ (np.eye(10) + 1)
    with warnings.catch_warnings(action="ignore"):
        fit = make().fit(rows, np.arange(12) % 2)
    with pytest.warns(UserWarning, match="too few rows for its 10 columns"):
        fit.outliers(rows)


@each_estimator
def test_lazy_results_outlive_a_refit_and_an_edit(make):
    frame = pd.DataFrame(with_holes(X, 0.1))
    fit = make().fit(frame, Y)
    expected = {method: getattr(fit, method)(frame) for method in ROW_METHODS}
    assert_allclose(np.exp(expected["predict_log_proba"]), expected["predict_proba"])
    lazy = [
        (method, getattr(fit, method)(rows))
        for method in ROW_METHODS
        for rows in (da.from_array(frame.to_numpy(), chunks=(70, -1)), dd.from_pandas(frame, 2))
    ]
    getattr(fit, "mixture_", fit).mu_ += 5
    fit.fit(-X[:60], Y[60:] + 10)
    for method, result in lazy:
        assert_allclose(result.compute(), expected[method], err_msg=method)


@pytest.fixture(scope="module")
def classifier():
    return ESTIMATORS["classifier"]().fit(X, Y)


DAYS = np.array(["2024-01-01", "2024-06-01"], "datetime64[ns]")
LABELS = {
    "days": DAYS.astype("datetime64[D]"),
    "nanoseconds": DAYS,
    "durations": DAYS - DAYS[0],
    "zoned": pd.DatetimeIndex(DAYS).tz_localize("Europe/Paris"),
    "periods": pd.DatetimeIndex(DAYS).to_period("M"),
    "dates": np.array([dt.date(2024, 1, 1), dt.date(2024, 6, 1)]),
    "bins": pd.cut([0.5, 1.5], [0, 1, 2]),
    "decimals": np.array([Decimal("0.1"), Decimal("0.2")]),
    "bytes": np.array([b"a", b"b"]),
}


@pytest.mark.parametrize("names", LABELS.values(), ids=LABELS)
def test_labels_of_any_type_are_saved(names, tmp_path):
    rows, labels = X[:16], names[Y[:16]]
    named = ESTIMATORS["named"]().fit(rows, labels=labels)
    named.save(tmp_path / "fit.json")
    assert list(st.SkewTMixture.load(tmp_path / "fit.json").label_names_) == list(names)
    ESTIMATORS["classifier"]().fit(rows, labels).save(tmp_path / "fit.json")
    loaded = st.SkewTClassifier.load(tmp_path / "fit.json")
    assert list(loaded.predict(rows)) == list(labels)
    assert loaded.score(rows, labels) == 1


def test_an_automatic_fit_saves_its_clusters_names(tmp_path):
    fit = ESTIMATORS["automatic"]().fit(X)
    fit.label_names_ = np.array([None, "T cells"], dtype=object)
    fit.save(tmp_path / "fit.json")
    assert st.AutoSkewTMixture.load(tmp_path / "fit.json").label_names_.tolist() == [
        None,
        "T cells",
    ]


def test_the_classifiers_score_is_that_of_the_labelled_rows(classifier):
    predicted = classifier.predict(X[:4]).tolist()
    labels = [predicted[0], 1 - predicted[1], None, 7]  # right, wrong, unlabelled, a new class
    assert classifier.score(X[:4], labels, sample_weight=[1, 2, 4, 8]) == 1 / 11
    with pytest.raises(ValueError, match="no labelled row"):
        classifier.score(X[:2], [None, None])


def test_calibration_leaves_an_empty_row_the_classes_shares():
    rng = np.random.default_rng(0)
    y = (rng.random(300) < 0.15).astype(int)
    rows = rng.poisson(0.5 + 0.7 * y[:, None], (300, 3)) * rng.lognormal(size=(300, 1))
    fit = ESTIMATORS["classifier"]().fit(rows, y)
    assert abs(np.log(fit.temperature_)) > 0.05
    assert_allclose(fit.predict_proba(np.full((1, 3), np.nan))[0, 1], y.mean(), atol=1e-9)


def test_the_bar_shares_a_console_with_the_users_own_display():
    with Live("mine", console=rich.get_console()), progress.progress_bar(True) as report:
        report("fitting")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("show", ["auto", True])
def test_the_bar_does_not_nag_in_a_notebook_without_widgets(show, monkeypatch, capsys):
    monkeypatch.setattr(rich, "_console", Console(force_jupyter=True))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with progress.progress_bar(show) as report:
        report("fitting")
    assert ("1 iterations" in capsys.readouterr().out) == (show is True)


def test_a_column_called_interrupted_is_not_ctrl_c():
    rows = pd.DataFrame({"interrupted": X[:, 0].clip(2)})
    with pytest.warns(Warning, match="'interrupted'"):
        table = st.compare_mixtures(rows, 1, ["symmetric", "restricted"], n_init=1)
    assert len(table) == 2


def test_ctrl_c_between_two_searches_keeps_the_comparison_so_far(monkeypatch):
    def press_in_the_second(source, structure, *others, **options):
        if structure.n_components == 2:
            raise KeyboardInterrupt
        return prepare(source, structure, *others, **options)

    prepare = estimator.prepare
    monkeypatch.setattr(estimator, "prepare", press_in_the_second)
    with pytest.warns(Warning, match="interrupted after 1 model"):
        table = st.compare_mixtures(X, [1, 2], "symmetric")
    assert table.n_components.tolist() == [1]


def test_ctrl_c_ends_a_comparison_and_a_test(monkeypatch):
    def press(stage):
        raise KeyboardInterrupt

    monkeypatch.setattr(estimator, "progress_bar", lambda show: nullcontext(press))
    with pytest.warns(Warning, match="interrupted"):
        table = st.compare_mixtures(X, [1, 2], "symmetric")
    assert [fit.interrupted_ for fit in table.fit] == [True]
    with pytest.raises(KeyboardInterrupt):
        st.likelihood_ratio_test(st.SkewTMixture(1), st.SkewTMixture(2), X)
