"""Every form of input gives the same numbers, or an error that names the column and the cure."""

import io
import tracemalloc
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from pymc_skewt.data.tables import check_columns, read_table, read_weights

ROWS = [[1, 2], [3, 4], [5, 6]]
FULL = {"a": [1, 3, 5], "b": [2, 4, 6]}
GAPPY = {"a": [1, None, 5], "b": [2, 4, 6]}
GAPPY_ROWS = [[1, 2], [np.nan, 4], [5, 6]]
MASK = np.isnan(GAPPY_ROWS)
NAMES = ("a", "b")


@pytest.mark.parametrize(
    ("X", "names"),
    [
        (ROWS, None),
        (tuple(map(tuple, ROWS)), None),
        *[(np.array(ROWS, dtype=d), None) for d in ("i1", "u8", "f2", "f4", ">f8", "g", "O")],
        (np.asfortranarray(ROWS, dtype=float), None),
        (np.ma.array(ROWS, dtype=float), None),
        (np.ma.array(ROWS), None),
        (pd.DataFrame(ROWS), None),
        (pd.DataFrame(FULL, index=[9, 9, 2]), NAMES),
        (pd.DataFrame(FULL, dtype=float), NAMES),
        (pd.DataFrame(FULL).astype({"a": "float32", "b": "category"}), NAMES),
        (pd.DataFrame(FULL).map(Decimal), NAMES),
        (pd.DataFrame(FULL).to_records(index=False), NAMES),
        (pl.DataFrame(FULL), NAMES),
        (pa.table(FULL), NAMES),
    ],
)
def test_forms_give_the_same_numbers(X, names):
    table = read_table(X)
    assert type(table.values) is np.ndarray
    np.testing.assert_array_equal(table.values, np.array(ROWS, dtype=float), strict=True)
    assert table.names == names


@pytest.mark.parametrize(
    "X",
    [
        [[1, 2], [None, 4], [5, 6]],
        [[1, 2], [pd.NA, 4], [5, 6]],
        *[np.ma.array(ROWS, mask=MASK, dtype=d) for d in ("i8", "f8", "O")],
        *[pd.DataFrame(GAPPY, dtype=d) for d in ("Int64", "Float32", "int32[pyarrow]", "O")],
        pl.DataFrame(GAPPY),
        pl.DataFrame(GAPPY).cast(pl.Decimal(10, 2)),
    ],
)
def test_every_kind_of_missing_cell_becomes_nan(X):
    np.testing.assert_array_equal(read_table(X).values, GAPPY_ROWS)


@pytest.mark.parametrize(
    ("X", "names"),
    [
        (pd.Series([1, None, 0], name="a"), ("a",)),
        (pd.Series([True, None, False], dtype="boolean"), None),
        (pl.Series("a", [True, None, False]), ("a",)),
        (pl.Series([1, None, 0]), None),
    ],
)
def test_a_series_is_one_column(X, names):
    table = read_table(X)
    np.testing.assert_array_equal(table.values, [[1], [np.nan], [0]])
    assert table.names == names


def test_names_that_look_like_numbers_stay_text():
    assert read_table(pd.DataFrame(ROWS, columns=["007", "1e3"])).names == ("007", "1e3")


def test_a_read_only_float64_array_is_not_copied():
    X = np.array(ROWS, dtype=float)
    X.flags.writeable = False
    assert read_table(X).values is X


@pytest.mark.parametrize(
    ("make", "copies"),
    [
        (lambda X: X, 0),
        (lambda X: pd.DataFrame(X), 0),
        (lambda X: X.astype("f4"), 1),
        (lambda X: pd.DataFrame(X).astype("Float64"), 1),
    ],
)
def test_temporaries_are_small_beside_the_data(make, copies):
    values = np.arange(6e6).reshape(-1, 3)
    X = make(values)
    tracemalloc.start()
    table = read_table(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (copies + 0.1) * values.nbytes
    np.testing.assert_array_equal(table.values, values)


DATES = pd.date_range("2024-01-01", periods=2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2", "1,5"], "column 'b' holds text, such as '1,5' in row 1.*decimal=','"),
        ([None, "1.234,5"], "column 'b' holds text.*row 1.*decimal=','"),
        (["1;2", "3;4"], "column 'b' holds text.*sep=';'"),
        (["2.5", "n.d."], "column 'b' holds text, such as 'n.d.' in row 1.*na_values"),
        (["2.5", "1.234"], "column 'b' holds text.*to_numeric"),
        (list(DATES.date), "column 'b' holds dates.*convert"),
        (list(DATES.to_pydatetime()), "column 'b' holds dates"),
        (list(DATES.tz_localize("UTC").to_pydatetime()), "column 'b' holds dates"),
        (list((DATES - DATES[0]).to_pytimedelta()), "column 'b' holds dates or times"),
        ([0.0, -np.inf], "column 'b' is infinite in row 1.*NaN"),
    ],
)
def test_a_bad_column_is_named_with_its_cure(frame, cells, message):
    with pytest.raises(ValueError, match=message):
        read_table(frame({"a": [1.0, 2.0], "b": cells}))


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        ([[1, "1,5"]], ValueError, "column 1 holds text"),
        (np.array([[b"1", b"x"]]), ValueError, "column 0 holds text"),
        (np.array([[1j]]), ValueError, "Complex data not supported"),
        (np.array([[1, 1j]], dtype=object), ValueError, "Complex data not supported.*column 1"),
        (np.array([[1, {}]]), TypeError, "column 1.*argument must be .* string.* number"),
        (pd.DataFrame({"a": [[1, 2], [3]]}), TypeError, "column 'a'.*not a float64 number"),
        (pl.DataFrame({"a": np.eye(2)}), ValueError, "column 'a' holds several values"),
        ([[1, 10**400]], TypeError, "column 1.*too large"),
        (np.arange(3.0), ValueError, r"Reshape your data.*\(-1, 1\)"),
        (np.zeros((2, 2, 2)), ValueError, r"shape \(2, 2, 2\)"),
        (None, ValueError, "got NoneType"),
        ([[1, 2], [3]], ValueError, "differ in length"),
        (np.empty((0, 3)), ValueError, r"0 sample\(s\)"),
        (np.empty((4, 0)), ValueError, r"0 feature\(s\) \(shape=\(4, 0\)\) while a minimum of 1"),
        (pd.DataFrame(), ValueError, r"0 sample\(s\)"),
        (sparse.csr_array(np.eye(2)), TypeError, "sparse.*toarray"),
        ("data.csv", TypeError, "read_csv"),
        (Path("data.csv"), TypeError, "read_csv"),
        (FULL, TypeError, "DataFrame"),
        (pl.LazyFrame(FULL), TypeError, "collect"),
        (pd.DataFrame(ROWS, columns=["a", 1]), TypeError, r"named 1.*astype\(str\)"),
        (pd.DataFrame(ROWS, columns=["a", "a"]), ValueError, "2 columns named 'a'"),
    ],
)
def test_what_is_not_a_table_of_numbers_is_refused(X, error, message):
    with pytest.raises(error, match=message):
        read_table(X)


@pytest.mark.parametrize(
    ("text", "message", "cure"),
    [
        ("a;b\n1,0;2,0\n3,0;4,0\n5,0;6,0\n", "sep=';'.*decimal=','", {"sep": ";", "decimal": ","}),
        (",a,b\n0,1,2\n1,3,4\n2,5,6\n", "row numbers.*index_col=0", {"index_col": 0}),
    ],
)
def test_a_misread_file_that_gives_numbers_warns_with_a_cure_that_works(text, message, cure):
    with pytest.warns(UserWarning, match=message):
        read_table(pd.read_csv(io.StringIO(text)))
    assert read_table(pd.read_csv(io.StringIO(text), **cure)).values.tolist() == ROWS


@pytest.mark.parametrize("cell", [np.inf, "x"])
def test_row_numbers_count_from_the_top_of_a_long_table(cell):
    X = np.zeros((200_000, 2), dtype=object)
    X[199_999, 1] = cell
    with pytest.raises(ValueError, match="column 1 .* in row 199999"):
        read_table(X)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["b", "a"], "must be in the same order"),
        (["a", "c"], "unseen at fit time:\n- c\nFeature names seen .* missing:\n- b\n"),
        ([0], "X has 1 features, but SkewTMixture is expecting 2 features as input"),
    ],
)
def test_other_columns_than_the_fitted_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        check_columns(read_table(pd.DataFrame(1.0, [0], columns)), 2, np.array(NAMES, dtype="O"))


def test_names_on_one_side_only_warn():
    with pytest.warns(UserWarning, match="fitted with feature names"):
        check_columns(read_table(ROWS), 2, NAMES)
    with pytest.warns(UserWarning, match="fitted without feature names"):
        check_columns(read_table(pd.DataFrame(FULL)), 2, None)


@pytest.mark.parametrize("weights", [2, [2, 2], pd.Series([2, 2], dtype="Int8"), pl.Series([2, 2])])
def test_weights_become_one_float_a_row(weights):
    np.testing.assert_array_equal(read_weights(weights, 2), np.array([2.0, 2.0]), strict=True)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "row 1 has -1"),
        ([np.nan, 1], "row 0 has nan"),
        ([1, np.inf], "row 1 has inf"),
        ([0, 0], "zero for every row"),
        ([1, 1, 1], r"shape \(3,\), expected \(2,\)"),
        (["1", "2"], "real numbers"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        read_weights(weights, 2)
