"""Data as users bring it, through the estimator's public methods."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_skewt as st

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Whole numbers, so that every dtype below holds exactly the same values.
FRAME = (st.datasets.load_ais()[["Ht", "Bfat"]] * 10).round()
VALUES = np.ascontiguousarray(FRAME)
GAPPY = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.1)
METHODS = ["predict", "predict_proba", "score_samples", "score", "aic", "bic", "icl"]


def quick_fit(X):
    return st.SkewTMixture(2, n_init=1, max_iter=8, random_state=0).fit(X)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(FRAME)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def assert_same_fit(X, plain, names):
    actual, expected = quick_fit(X), quick_fit(plain)
    assert list(getattr(actual, "feature_names_in_", [])) == names
    for name in ("weights_", "mu_", "scale_", "delta_", "nu_"):
        assert getattr(actual, name).dtype == np.float64
        np.testing.assert_allclose(getattr(actual, name), getattr(expected, name), rtol=1e-6)
    np.testing.assert_allclose(actual.score_samples(X), expected.score_samples(plain), rtol=1e-6)


@pytest.mark.parametrize(
    "X",
    [
        VALUES.tolist(),
        VALUES.astype(np.uint16),
        VALUES.astype(np.float32),
        VALUES.astype(object),
        read_only(VALUES),
        np.asfortranarray(VALUES),
        np.repeat(VALUES, 2, axis=1)[:, ::2],
        pd.DataFrame(VALUES),
    ],
    ids=["list", "uint16", "float32", "object", "read-only", "fortran", "strided", "numbered"],
)
def test_unnamed_forms_give_the_same_fit(X):
    assert_same_fit(X, VALUES, [])


@pytest.mark.parametrize(
    ("X", "plain"),
    [
        (FRAME, FRAME),
        (FRAME.astype({"Ht": "int64", "Bfat": "float32"}), FRAME),
        (pl.from_pandas(FRAME), FRAME),
        (GAPPY.astype("Int32"), GAPPY),
        (GAPPY.astype("double[pyarrow]"), GAPPY),
        (pl.from_pandas(GAPPY).cast(pl.Int16), GAPPY),
    ],
    ids=["pandas", "mixed", "polars", "nullable", "arrow", "polars-null"],
)
def test_frames_give_the_same_fit_and_keep_their_names(X, plain):
    assert_same_fit(X, plain.to_numpy(), ["Ht", "Bfat"])


@pytest.mark.parametrize("X", [FRAME["Bfat"], pl.from_pandas(FRAME["Bfat"])])
def test_a_series_is_fitted_as_one_column(X):
    assert_same_fit(X, VALUES[:, 1:], ["Bfat"])


def test_the_data_is_left_as_it_was():
    X = GAPPY.to_numpy().copy()
    quick_fit(X).predict(X)
    np.testing.assert_array_equal(X, GAPPY)


def test_a_row_with_a_gap_is_scored_by_its_marginal(fit):
    rows = pd.DataFrame({"Ht": [None, None], "Bfat": [120.0, None]})
    parts = [
        weight * st.stats.cfust(mu=mu[1], scale=scale[1, 1], delta=delta[1], nu=nu).pdf(120.0)
        for weight, mu, scale, delta, nu in zip(
            fit.weights_, fit.mu_, fit.scale_, fit.delta_, fit.nu_, strict=True
        )
    ]
    np.testing.assert_allclose(fit.score_samples(rows), [np.log(sum(parts)), 0], atol=1e-8)
    np.testing.assert_allclose(
        fit.predict_proba(rows), [np.divide(parts, sum(parts)), fit.weights_], atol=1e-8
    )


@pytest.mark.parametrize("method", METHODS)
def test_columns_are_checked_after_the_fit(fit, method):
    call = getattr(fit, method)
    with pytest.raises(ValueError, match="same order"):
        call(FRAME[["Bfat", "Ht"]])
    with pytest.raises(ValueError, match="unseen at fit time:\n- Wt"):
        call(FRAME.rename(columns={"Ht": "Wt"}))
    with pytest.raises(ValueError, match="X has 1 features"):
        call(VALUES[:, :1])
    with pytest.raises(ValueError, match="column 'Ht' is infinite"):
        call(FRAME.assign(Ht=np.inf))
    with pytest.warns(UserWarning, match="fitted with feature names"):
        np.testing.assert_allclose(call(VALUES), call(pl.from_pandas(FRAME)), rtol=1e-12)


def test_a_refit_on_an_array_forgets_the_names():
    assert not hasattr(quick_fit(FRAME).fit(VALUES), "feature_names_in_")


def test_a_decimal_comma_gets_a_cure_that_works():
    text = (FRAME / 10).to_csv(sep=";", decimal=",", index=False)
    with pytest.raises(ValueError, match="column 'Ht' holds text, such as '195,9'.*decimal=','"):
        quick_fit(pd.read_csv(io.StringIO(text), sep=";"))
    cured = pd.read_csv(io.StringIO(text), sep=";", decimal=",")
    assert_same_fit(cured, VALUES / 10, ["Ht", "Bfat"])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (st.datasets.load_ais(), "column 'sex' holds text.*Drop"),
        (FRAME.assign(day=pd.Timestamp("2024-01-01")), "column 'day' holds dates"),
        (FRAME.assign(ratio=np.inf), "column 'ratio' is infinite"),
        (FRAME.assign(batch=7), "'batch'.*constant"),
        (FRAME.assign(total=FRAME["Ht"] + 2 * FRAME["Bfat"]), "'total'"),
        (FRAME.assign(blank=np.nan), "'blank'"),
        (FRAME[:2], "rows|sample"),
        (VALUES[:, 0], "Reshape your data"),
        (VALUES[None], r"shape \(1, 202, 2\)"),
    ],
    ids=["text", "date", "inf", "constant", "collinear", "empty", "short", "1-D", "3-D"],
)
def test_unusable_data_is_refused_by_name(X, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(X)
