"""Which cells are wild and which columns redundant, on tables built with a known answer."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from fitter_data import with_holes
from hypothesis import given, settings
from hypothesis import strategies as some
from numpy.testing import assert_array_equal

import pymc_skewt as st
from pymc_skewt.data import survey
from pymc_skewt.data.intake import open_source
from pymc_skewt.data.screening import describe_ignored, screen_table
from pymc_skewt.data.survey import take_sample, take_survey


def screen(X, limits=None, **given):
    return screen_table(open_source(X, **given), 0, limits, keep_wild=False)[0]


def wild_cells(X, **given):
    return [tuple(cell) for cell in np.argwhere(screen(X, **given).wild_cells(X)).tolist()]


def dropped(X, limits=None):
    redundancy = screen(X, limits).redundancy
    return [] if redundancy is None else redundancy.dropped.tolist()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_slip_says_nothing_of_the_same_value_in_another_column(rng):
    X = np.c_[rng.normal(36.8, 0.4, 300), rng.poisson(1.1, 300)]
    X[7, 0] = 0
    assert wild_cells(X) == [(7, 0)]


@pytest.mark.parametrize("size", [4, 8, 40])
@pytest.mark.parametrize("n", [300, 200_000])
def test_a_group_of_distinct_values_is_no_slip_even_outside_the_sample(rng, n, size):
    X = rng.lognormal(0, 0.3, (n, 2))
    X[:size] *= 200
    assert wild_cells(X) == []
    X[-1, 1] = 999_999
    assert wild_cells(X) == [(n - 1, 1)]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(0, 2, (200, 100)),
        lambda rng: rng.standard_t(2, (200, 100)),
        lambda rng: rng.pareto(1, (200, 100)),
    ],
    ids=["log-normal", "t", "Pareto"],
)
def test_a_heavy_tail_explains_its_own_gaps(rng, draw):
    assert len({column for _, column in wild_cells(draw(rng))}) <= 3


def test_common_zeros_and_rising_doses_are_real(rng):
    spending = rng.normal(500, 5, 300) * (rng.random(300) < 0.7)
    doses = rng.choice([0, 1e-3, 1e-2, 0.1, 1, 10], 300)
    assert wild_cells(np.c_[spending, doses]) == []


def test_a_sentinel_is_found_beside_large_numbers_and_in_a_column_of_two_values(rng):
    X = np.c_[rng.uniform(5e4, 2e6, 3000), rng.integers(2, size=3000)]
    X[:3] = -999
    assert wild_cells(X) == [(row, column) for row in range(3) for column in range(2)]


def test_values_that_mark_a_class_are_not_wild(rng):
    X, labels = rng.normal(size=(300, 2)), np.repeat([0, 1], [297, 3])
    X[297:, 0], X[0, 1] = 500, 500
    assert wild_cells(X, labels=labels, n_labels=2) == [(0, 1)]


def test_the_warning_gives_each_cells_row_column_and_value(rng):
    X = pd.DataFrame(rng.normal(size=(70_000, 2)), columns=["a", "b"])
    X.loc[[5, 69_000], "b"] = -999
    (message,) = describe_ignored(screen(X), open_source(X))
    assert "2 in column 'b' (-999 in row 5, -999 in row 69000)" in message


def with_redundancy(rng, n=300):
    """Columns 0 to 3 are measurements, one far from 0. The others follow from them."""
    parts = rng.gamma(3, size=(n, 4)) * [1, 5, 0.2, 1] + [0, 0, 0, 300]
    parts[:, 1] -= 4 * parts[:, 0]  # so that their total varies less than a part does
    pair = parts[:, :2].sum(1)
    return np.c_[parts, pair, pair + parts[:, 2], np.full(n, 0.1), 1.8 * parts[:, 3] - 459.67]


@pytest.mark.parametrize(
    "store",
    [
        lambda X: X,
        lambda X: X.astype(np.float32),
        lambda X: np.char.mod("%g", X).astype(float),
        lambda X: X.round(4),
        lambda X: with_holes(X, 0.1),
        lambda X: da.from_array(X, chunks=(70, 3)),
        lambda X: X[:20],
    ],
    ids=["exact", "float32", "six digits", "four decimals", "gaps", "dask", "short"],
)
def test_totals_constants_and_second_units_are_dropped(rng, store):
    assert dropped(store(with_redundancy(rng))) in ([4, 5, 6, 7], [3, 4, 5, 6])


@settings(max_examples=20)
@given(some.permutations(range(7)), some.lists(some.floats(-6, 6), min_size=7, max_size=7))
def test_the_same_columns_go_in_any_order_and_units(order, exponents):
    X = with_redundancy(np.random.default_rng(0))[:, order] * 10.0 ** np.array(exponents)
    assert sorted(order[j] for j in dropped(X)) == [4, 5, 6]


def test_rows_of_sentinels_hide_no_redundant_column(rng):
    X = with_redundancy(rng)
    X[:3] = -999
    assert dropped(X) == [4, 5, 6, 7]


def test_shares_of_a_whole_lose_the_same_column_in_any_order(rng):
    shares = rng.dirichlet([1, 2, 8, 3], 300)
    assert [3 - j for j in dropped(shares[:, ::-1])] == dropped(shares) != []


@pytest.mark.parametrize(("n", "gaps"), [(400, 0.2), (25, 0)], ids=["no complete row", "wide"])
def test_relations_are_found_where_too_few_rows_are_complete(rng, n, gaps):
    X = rng.normal(size=(n, 40)) + 0.5 * rng.normal(size=(n, 1))
    X = with_holes(X, gaps)
    assert dropped(X) == []
    assert dropped(np.c_[X, X[:, 3] + X[:, 9], 2.54 * X[:, 20]]) == [40, 41]


def test_censored_cells_do_not_hide_a_relation(rng):
    X = rng.normal(size=(300, 2))
    X = np.c_[X.clip(-0.5), X.sum(1)]
    assert dropped(X, (np.array([-0.5, -0.5, -np.inf]), np.full(3, np.inf))) == [2]


def test_columns_that_are_only_close_stay(rng):
    start = 1.7e9 + rng.uniform(0, 3e7, 300).round()
    assert dropped(np.c_[start, start + rng.integers(0, 600, 300)]) == []
    x = rng.normal(size=300)
    assert dropped(np.c_[x, x + rng.normal(0, 1e-4, 300)]) == []


def test_a_relation_of_the_complete_rows_alone_is_none(rng):
    X = rng.normal(size=(300, 3))
    X[:150, 1], X[150:, 2] = X[:150, 0], np.nan
    assert dropped(X) == []


def test_a_clean_table_is_surveyed_once(rng, monkeypatch):
    calls, take = [], survey.take_survey
    monkeypatch.setattr(survey, "take_survey", lambda *given: calls.append(1) or take(*given))
    st.AutoSkewTMixture(max_components=1).fit(rng.normal(size=(100, 2)))
    assert len(calls) == 1


def test_a_large_table_is_screened_without_a_copy(rng):
    X = rng.random((600_000, 20))
    X[:, 0], X[7, 5] = X[:, 1] + X[:, 2], -999
    tracemalloc.start()
    found, table = screen_table(open_source(X), 0, None, keep_wild=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert_array_equal(found.redundancy.dropped, [0])
    assert table.survey.lowest.min() >= 0


@pytest.mark.parametrize(("usual", "expected"), [(0.0, [0, 1]), (np.nan, [1, 2])])
def test_a_column_that_varies_in_the_table_varies_in_its_sample(usual, expected):
    X = np.c_[np.arange(100_000.0), np.full(100_000, usual)]
    X[[5, 50_000, 70_001], 1] = [1, 1, max(expected)]
    source = open_source(X)
    cells = take_sample(source, take_survey(source), seed=0, size=50).values[:, 1]
    assert np.unique(cells[~np.isnan(cells)]).tolist() == expected
