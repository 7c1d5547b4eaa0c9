"""Every entry point reads the same tables, matches their columns, and refuses the same others."""

import tracemalloc

import anndata
import dask.array as da
import mudata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import pymc_skewt as st

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

GROUPS = np.arange(80) % 2
ROWS = np.random.default_rng(0).normal(size=(80, 2)) * [1, 3] + 12 * GROUPS[:, None]
CELLS = pd.DataFrame(ROWS, [f"cell{i}" for i in range(80)], ["CD3", "CD4"])
LABELS = {
    "two levels": pd.MultiIndex.from_tuples([("FL1", "CD3"), ("FL2", "CD4")]),
    "integers": [450, 530],
    "floats": [0.5, 1.5],
    "dates": pd.date_range("2024-01-01", periods=2),
}


def annotated(frame, store=np.asarray):
    rows, columns = (pd.DataFrame(index=axis.astype(object)) for axis in frame.axes)
    return anndata.AnnData(store(frame.to_numpy()), obs=rows, var=columns)


TABLES = {
    "AnnData": annotated,
    "sparse AnnData": lambda frame: annotated(frame, sparse.csr_matrix),
    "polars": pl.from_pandas,
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}
tables = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
labelled = pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)


def mixture(**options):
    return st.SkewTMixture(2, family="symmetric", n_init=1, random_state=0, **options)


@pytest.fixture(scope="module")
def fit():
    return mixture().fit(CELLS)


def observe(name, observed, **options):
    """Return the logp of standard t rows, in one of the PyMC distributions."""
    import pymc as pm

    scale = {"scale": np.eye(2)}
    parameters = {
        "SkewT": {"delta": 0.0},
        "RestrictedMST": {"delta": np.zeros(2), **scale},
        "UnrestrictedMST": {"delta": np.zeros(2), **scale},
        "CFUST": {"delta": np.zeros((2, 1)), **scale},
        "CFUSTMixture": {"w": [1.0], "mu": [[0.0, 0.0]], "delta": np.zeros((1, 2, 1)), **scale},
    }
    with pm.Model() as model:
        getattr(st, name)("y", nu=5, observed=observed, **parameters[name], **options)
    return model.compile_logp(mode="FAST_COMPILE")({})


@labelled
def test_columns_that_are_not_named_by_text_are_matched_too(labels, tmp_path):
    frame = CELLS.set_axis(labels, axis=1)
    mixture(lower={frame.columns[1]: -2.0}).fit(frame).save(tmp_path / "fit.json")
    fit = st.SkewTMixture.load(tmp_path / "fit.json")
    assert fit.lower_.tolist() == [-np.inf, -2]
    with pytest.raises(ValueError, match="same order"):
        fit.score_samples(frame.iloc[:, ::-1])
    density = fit.distribution()
    assert_array_equal(density.logpdf(frame.iloc[:, ::-1]), density.logpdf(ROWS))


@labelled
def test_a_series_of_limits_is_matched_by_such_labels(labels):
    frame = CELLS.set_axis(labels, axis=1)
    lower = pd.Series([-1.0, -2.0], frame.columns)[::-1]
    assert mixture(lower=lower).fit(frame).lower_.tolist() == [-1, -2]
    expected = observe("CFUSTMixture", ROWS, lower=[-1.0, -2.0])
    assert observe("CFUSTMixture", frame, lower=lower) == expected


@pytest.mark.parametrize("table", list(TABLES.values())[:2], ids=list(TABLES)[:2])
@pytest.mark.parametrize(
    "name", ["SkewT", "RestrictedMST", "UnrestrictedMST", "CFUST", "CFUSTMixture"]
)
def test_an_anndata_can_be_observed(name, table):
    t = stats.t(5) if name == "SkewT" else stats.multivariate_t(shape=np.eye(2), df=5)
    assert observe(name, table(CELLS[:3])) == pytest.approx(t.logpdf(ROWS[:3]).sum())


@tables
@pytest.mark.parametrize("method", ["logpdf", "pdf", "logcdf", "cdf"])
def test_a_density_matches_any_tables_columns_by_name(fit, table, method):
    function = getattr(fit.distribution(), method)
    assert_array_equal(function(table(CELLS[:3][["CD4", "CD3"]])), function(ROWS[:3]))


def test_a_tail_of_one_variable_takes_an_anndata(fit):
    one = fit.distribution().marginal("CD4")
    assert_array_equal(one.sf(annotated(CELLS[:3][["CD4"]])), one.sf(ROWS[:3, 1]))
    with pytest.raises(ValueError, match="labelled.*CD3"):
        one.sf(annotated(CELLS[:3][["CD3"]]))


def test_memberships_keep_the_cells_names():
    model = mixture().set_output(transform="pandas")
    cells = annotated(CELLS)
    for memberships in (model.fit_transform(cells), model.transform(cells)):
        assert list(memberships.index) == list(CELLS.index)
        assert_array_equal(memberships, model.predict_proba(CELLS))


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_lazy_anndata_is_scored_as_its_frame(fit, store, tmp_path):
    annotated(CELLS, store).write_h5ad(tmp_path / "cells.h5ad")
    lazy = anndata.experimental.read_lazy(tmp_path / "cells.h5ad")
    assert_array_equal(fit.score_samples(lazy), fit.score_samples(CELLS))
    assert list(fit.impute(lazy).index) == list(CELLS.index)


@pytest.mark.parametrize("use", ["fit", "predict", "logpdf"])
def test_a_wide_sparse_anndata_is_refused_before_it_is_dense(fit, use):
    cells = anndata.AnnData(sparse.csr_matrix((3000, 20_000), dtype="float32"))
    call, message = {
        "fit": (mixture().fit, "20,000 columns.*PCA"),
        "predict": (fit.predict, "feature names should match"),
        "logpdf": (fit.distribution().logpdf, "labelled"),
    }[use]
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        call(cells)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3000 * 20_000  # a byte a cell


def test_a_copy_that_no_memory_could_hold_is_refused():
    with pytest.raises(ValueError, match="GB as dense.*PCA"):
        mixture().fit(np.broadcast_to(np.float32(1), (10**11, 100)))


class Endless:
    """A container whose items are such containers, as an AnnData's are."""

    def __len__(self):
        return 2

    def __getitem__(self, index):
        raise AssertionError("The container was walked through.")


@pytest.mark.parametrize("kind", ["MuData", "Endless", "AnnData"])
def test_an_unknown_container_is_refused_by_name(fit, kind):
    cells = annotated(CELLS[:1])
    X = {"MuData": mudata.MuData({"a": cells}), "Endless": Endless(), "AnnData": [cells]}[kind]
    for call in (
        fit.predict,
        mixture().fit,
        fit.distribution().logpdf,
        lambda X: observe("CFUST", X),
        lambda X: observe("CFUSTMixture", X),
    ):
        with pytest.raises((TypeError, ValueError), match=f"type {kind}"):
            call(X)


@pytest.mark.parametrize("argument", ["labels", "sample_weight"])
def test_it_is_refused_beside_the_rows_too(argument):
    with pytest.raises((TypeError, ValueError), match=f"{argument}.*type Endless"):
        mixture().fit(CELLS, **{argument: Endless()})


@pytest.mark.parametrize("store", [np.asarray, np.ma.array, pd.Series, da.from_array])
@pytest.mark.parametrize("dtype", [">i2", ">f4"])
def test_big_endian_labels_and_weights_are_read(store, dtype):
    weights = 1 + GROUPS
    given = {"labels": store(GROUPS.astype(dtype)), "sample_weight": store(weights.astype(dtype))}
    assert_allclose(mixture().fit(ROWS.astype(">f8"), **given).weights_, [1 / 3, 2 / 3])


@pytest.mark.parametrize("store", [np.asarray, da.from_array])
@pytest.mark.parametrize("estimator", [st.SkewTMixture, st.AutoSkewTMixture, st.SkewTClassifier])
def test_a_table_with_no_value_is_refused_with_the_cause(estimator, store):
    with pytest.raises(ValueError, match="every cell is missing"):
        estimator().fit(store(np.full((80, 2), np.nan)), GROUPS)


def test_an_automatic_fit_is_a_start(tmp_path):
    auto = st.AutoSkewTMixture(2, max_components=2, progressbar=False).fit(CELLS)
    again = st.SkewTMixture(2, family="cfust", init=auto, prior="auto").fit(CELLS)
    assert_array_equal(again.predict(CELLS), auto.mixture_.predict(CELLS))
    again.save(tmp_path / "fit.json")
    assert st.SkewTMixture.load(tmp_path / "fit.json").init.n_clusters_ == 2
