"""The automatic estimators name what they set aside, and every method takes the whole table."""

import copy
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from fitter_data import simulate, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import pymc_skewt as st
from pymc_skewt.mixture.auto import unwrap

VALUES, Y = simulate("restricted", 150)
PARTS = pd.DataFrame(with_holes(VALUES, 0.05), columns=["a", "b"])
WHOLE = PARTS.assign(total=PARTS.a + PARTS.b, one=1.0, inches=PARTS.b / 2.54)
WHOLE = WHOLE[["total", "a", "one", "b", "inches"]]
ESTIMATORS = {
    "clusters": lambda **options: st.AutoSkewTMixture(random_state=0, max_components=2, **options),
    "classes": lambda **options: st.SkewTClassifier(random_state=0, **options),
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def make(request):
    return ESTIMATORS[request.param]


@pytest.fixture(scope="module")
def fits(make):
    """A fit of the whole table, and one of its parts alone."""
    said = "'total' follows from column 'a' and column 'b'; column 'one' is constant.*'inches'"
    with pytest.warns(UserWarning, match=said):
        whole = make(upper={"a": 17, "total": 99}).fit(WHOLE, Y)
    return whole, make(upper={"a": 17}).fit(PARTS, Y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["predict", "predict_proba", "score_samples", "outliers"])
def test_redundant_columns_change_no_answer(fits, method, tmp_path):
    whole, parts = fits
    whole.save(tmp_path / "fit.json")
    expected = getattr(parts, method)(PARTS)
    for fit in (whole, type(whole).load(tmp_path / "fit.json")):
        assert_array_equal(getattr(fit, method)(WHOLE), expected)
    assert_allclose(getattr(whole, method)(dd.from_pandas(WHOLE, 2)).compute(), expected)


@pytest.mark.filterwarnings("error")
def test_imputed_and_drawn_rows_obey_the_formulas(fits):
    whole, parts = fits
    filled = whole.impute(WHOLE.mask(WHOLE.a >= 17))
    drawn = pd.DataFrame(whole.sample(20)[0], columns=WHOLE.columns)
    for rows in (filled, drawn):
        assert_allclose(
            rows[["total", "inches", "one"]], np.c_[rows.a + rows.b, rows.b / 2.54, [1] * len(rows)]
        )
    assert_allclose(whole.impute(WHOLE)[["a", "b"]], parts.impute(PARTS))
    assert_array_equal(whole.summary().estimate, parts.summary().estimate)
    assert "'one' is constant" in repr(whole.summary())


def test_a_new_row_that_breaks_a_formula_is_named_and_flagged(fits):
    rows = WHOLE.dropna().query("a < 17")[:3].copy()
    rows.iloc[1, 0] += 1
    with pytest.warns(UserWarning, match=r"ignored: 1 in column 'total' \(.* in row 1\)"):
        fits[0].predict(rows)
    assert fits[0].outliers(rows, 1e-9).tolist() == [False, True, False]


def test_the_mixture_behind_an_array_keeps_the_columns_numbers():
    X = WHOLE.to_numpy()
    with pytest.warns(UserWarning, match="column 2 is constant"):
        fit = ESTIMATORS["clusters"]().fit(da.from_array(X, chunks=(60, -1)))
    mixture, rows = unwrap(fit, X)
    assert list(rows) == list(mixture.feature_names_in_) == ["x1", "x3"]
    assert_array_equal(mixture.score_samples(rows), fit.score_samples(X))
    assert_allclose(fit.summary(X).std_error, mixture.summary(rows).std_error)
    assert_allclose(fit.bic(X), mixture.bic(rows))


def test_wild_cells_are_named_wherever_they_are_ignored(make):
    X = VALUES.copy()
    X[5, 0] = 9999
    with pytest.warns(UserWarning, match=r"1 in column 0 \(9999 in row 5\)"):
        fit = make().fit(X, Y)
    rows = np.array([[0.0, 0.0], [5000.0, 0.0]])
    for method in (fit.predict, fit.predict_proba, fit.predict_log_proba, fit.impute):
        with pytest.warns(UserWarning, match=r"1 in column 0 \(5000 in row 1\)"):
            method(rows)
        with pytest.warns(UserWarning, match=r"1 in column 0 \(5000\)"):
            method(da.from_array(rows)).compute()
        with warnings.catch_warnings(action="error"):
            method(rows[:1])


@pytest.mark.filterwarnings("error::UserWarning", "ignore:The search stopped at max_components")
def test_wild_keep_takes_every_cell(make):
    X = VALUES.copy()
    X[5, 0] = 999
    assert_array_equal(make(wild="keep").fit(X, Y).impute(X), X)
    with pytest.raises(ValueError, match="wild"):
        make(wild=False).fit(X, Y)


def test_three_rows_of_sentinels_cost_the_clean_rows_nothing(make):
    X = np.c_[VALUES[:, 0], 500 + 40 * VALUES[:, 1]]  # -999 is not far from the second column
    with pytest.warns(UserWarning, match="3 in column 0.*3 in column 1"):
        fit = make().fit(np.r_[X, np.full((3, 2), -999)], np.r_[Y, 0, 1, 0])
    assert_allclose(fit.score_samples(X), make().fit(X, Y).score_samples(X), atol=1e-6)


@pytest.mark.parametrize("weights", [np.linspace(500, 3000, 40), np.full(40, 1000)])
def test_a_surveys_weights_draw_a_warning(make, weights):
    with pytest.warns(UserWarning, match="sample_weight counts as rows, so these 40 rows"):
        make().fit(VALUES[:40], Y[:40], sample_weight=weights)


def test_a_table_of_constants_is_refused(make):
    with pytest.raises(ValueError, match="is constant"):
        make().fit(np.ones((150, 2)), Y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["predict", "predict_proba", "predict_log_proba", "outliers"])
def test_a_copy_or_a_total_stands_in_for_a_missing_cell(fits, method):
    whole, parts = fits
    rows = WHOLE.dropna().query("a < 17")[:20].copy()
    rows.iloc[0] = [-5000, 0, 1, -5000, -5000 / 2.54]
    expected = getattr(parts, method)(rows[["a", "b"]])
    found = getattr(whole, method)(rows.assign(b=np.nan, total=np.nan))
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    found = getattr(whole, method)(rows.assign(a=np.nan, b=np.nan))
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_a_total_alone_tells_of_its_rows_group(fits):
    whole, parts = fits
    total = WHOLE.total.median()
    a = np.linspace(-60, 60, 4001)
    line = np.column_stack([a, total - a])
    law = parts.distribution()
    masses = law.weights * [each.pdf(line).sum() for each in law.components]
    if isinstance(parts, st.SkewTClassifier):
        odds = np.log(np.bincount(parts.class_of_, masses)) / parts.temperature_ + parts.intercepts_
    else:
        odds = np.log(np.bincount(parts.cluster_of_, masses))
    row = pd.DataFrame({"total": [total]}).reindex(columns=WHOLE.columns)
    assert_allclose(whole.predict_proba(row)[0], softmax(odds), atol=1e-4)


def test_a_total_that_was_computed_from_a_wild_cell_is_no_stand_in(fits):
    whole = copy.deepcopy(fits[0])
    whole.wild_bounds_[0, WHOLE.columns.get_loc("a")] = -500
    rows = pd.DataFrame(
        [[-994, -999, 1, 5, np.nan], [7, -999, 1, 5, np.nan]], columns=WHOLE.columns
    )
    with pytest.warns(UserWarning, match="treated as missing: 2 in column 'a'"):
        found = whole.predict_proba(rows)
    assert_allclose(found, fits[1].predict_proba(pd.DataFrame({"a": [np.nan, 2], "b": 5})), 1e-6)


@pytest.mark.filterwarnings("error")
def test_a_total_beside_a_censored_part_is_named_as_ignored(fits):
    whole, parts = fits
    rows = pd.DataFrame({"total": 27, "a": [16, 17], "one": 1, "b": np.nan, "inches": np.nan})
    with pytest.warns(UserWarning, match=r"censored part.*: 1 in column 'total' \(27 in row 1\)"):
        filled = whole.impute(rows)
    assert_allclose(filled.b, [11, parts.impute(rows[["a", "b"]]).b[1]])


@pytest.mark.parametrize("criterion", ["aic", "bic", "icl"])
def test_a_criterion_says_that_it_counts_wild_cells(criterion):
    X = VALUES.copy()
    X[5, 0] = -999
    with pytest.warns(UserWarning, match="treated as missing"):
        fit = ESTIMATORS["clusters"]().fit(X)
    with pytest.warns(UserWarning, match="counts 1 cell"):
        getattr(fit, criterion)(X)
    with warnings.catch_warnings(action="error"):
        aic = fit.aic(np.where(X == -999, np.nan, X))
    assert_allclose(aic, 2 * fit.n_parameters_ - 2 * fit.log_likelihood_)
