"""Each container's own missing value is missing, and an AnnData is a table."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import pymc_skewt as st
from pymc_skewt.data.labels import read_classes, read_labels
from pymc_skewt.data.tables import read_table, read_weights

TEXT, NUMBERS, MASK = ["b", None, "a", "b"], [1, None, 0, 1], [False, True, False, False]
NULL_IN_DICTIONARY = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, 0]), pa.array(TEXT[:3]))
WITH_TEXT = {
    "list": TEXT,
    "NaN in a list": ["b", np.nan, "a", "b"],
    "masked": np.ma.array(["b", "c", "a", "b"], mask=MASK),
    "NumPy strings": np.array(TEXT, np.dtypes.StringDType(na_object=None)),
    "categorical": pd.Series(TEXT, dtype=pd.CategoricalDtype(["z", "b", "a"])),
    "pandas strings": pd.array(TEXT, "string"),
    "Arrow": pa.array(TEXT),
    "Arrow dictionary": pa.chunked_array([pa.array(TEXT).dictionary_encode()]),
    "null in a dictionary": NULL_IN_DICTIONARY,
    "dictionary in pandas": pd.Series(pd.arrays.ArrowExtensionArray(NULL_IN_DICTIONARY)),
    "polars": pl.Series(TEXT, dtype=pl.Categorical),
}
WITH_NUMBERS = {
    "list": NUMBERS,
    "masked": np.ma.array([1, 1, 0, 1], mask=MASK),
    "masked in a list": [1, np.ma.masked, 0, 1],
    "nullable": pd.Series(NUMBERS, dtype="Int64"),
    "Arrow": pa.array(NUMBERS),
    "Arrow dictionary": pa.chunked_array([pa.array(NUMBERS).dictionary_encode()]),
    "NaN in Arrow": pa.array([1, np.nan, 0, 1]),
    "polars": pl.Series(NUMBERS),
    "masked in Dask": da.from_array(np.ma.array([1, 1, 0, 1], mask=MASK), chunks=2),
}


@pytest.mark.parametrize("labels", WITH_TEXT.values(), ids=WITH_TEXT)
def test_a_missing_name_is_no_class(labels):
    codes, names = read_labels(labels, 4, 2)
    assert (codes.tolist(), names.tolist()) == ([1, -1, 0, 1], ["a", "b"])


@pytest.mark.parametrize("values", WITH_NUMBERS.values(), ids=WITH_NUMBERS)
def test_a_missing_number_is_no_class_and_no_weight(values):
    assert read_labels(values, 4, 2)[0].tolist() == [1, -1, 0, 1]
    with pytest.raises(ValueError, match="row 1 has nan"):
        read_weights(values, 4)


@pytest.mark.parametrize("container", [pa.array, pl.Series, pd.array])
def test_a_gap_does_not_round_large_integers_together(container):
    assert read_classes(container([2**60, None, 2**60 + 1]), 3).names.tolist() == [2**60, 2**60 + 1]


def test_a_marker_may_stand_among_names_but_other_numbers_may_not():
    assert read_labels(["b", -1, "a"], 3, 2)[0].tolist() == [1, -1, 0]
    with pytest.raises(ValueError, match="mixes labels of the types int and str"):
        read_classes(["b", 1, "a"], 3)


def test_a_masked_weight_is_refused_beside_dask_rows():
    weights = np.ma.array(np.ones(50), mask=np.arange(50) == 7)
    with pytest.raises(ValueError, match="row 7"):
        st.SkewTMixture().fit(da.ones((50, 2)), sample_weight=weights)


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
    return pd.DataFrame(values.clip(-1), map(str, range(60)), ["CD3", "CD4", "CD8"])


def annotated(frame, store=np.asarray):
    anndata = pytest.importorskip("anndata")
    rows, columns = (pd.DataFrame(index=axis.astype(object)) for axis in frame.axes)
    return anndata.AnnData(store(frame.to_numpy()), obs=rows, var=columns)


@pytest.mark.parametrize("backed", [False, True], ids=["in memory", "backed"])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_an_anndata_and_its_views_are_tables(frame, store, backed, tmp_path):
    data = annotated(frame, store)
    if backed:
        data.write_h5ad(tmp_path / "cells.h5ad")
        data = pytest.importorskip("anndata").read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for given, expected in [(data, frame), (data[5:, ["CD8", "CD3"]], frame[5:][["CD8", "CD3"]])]:
        values, names = read_table(given)
        assert_array_equal(values, expected.to_numpy(float), strict=True)
        assert names == tuple(expected)


def test_an_anndata_gives_the_fit_of_its_frame(frame):
    frame.iloc[0, 0] = np.nan
    data = annotated(frame, sparse.csr_matrix)
    model = st.SkewTMixture(1, family="symmetric", lower=-1, n_init=1, random_state=0)
    expected = model.fit(frame).impute(frame)
    found = model.fit(data).impute(data)
    pd.testing.assert_frame_equal(found, expected, check_index_type=False, check_column_type=False)
