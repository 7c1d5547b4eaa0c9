"""A few weighted rows stand for many: without bias, and with less noise than a uniform choice."""

import numpy as np
import pytest

from pymc_skewt.data.sources import Chunk
from pymc_skewt.search.named.subsampling import subsample

RNG = np.random.default_rng(0)
ROWS = Chunk(RNG.standard_t(5, size=(5000, 2)), RNG.integers(1, 4, 5000).astype(float))


def mean_square(rows):
    return np.average((rows.values**2).sum(1), weights=rows.weights)


def test_a_mean_over_the_chosen_rows_is_unbiased_and_less_noisy():
    chosen = [mean_square(subsample(ROWS, 400, seed)) for seed in range(100)]
    uniform = [mean_square(ROWS.take(RNG.permutation(5000)[:400])) for _ in range(100)]
    assert np.mean(chosen) == pytest.approx(mean_square(ROWS), rel=0.01)
    assert np.std(chosen) < 0.3 * np.std(uniform)


def test_a_few_labelled_rows_are_all_kept_among_gaps_and_ties():
    values = np.where(RNG.random((5000, 2)) < 0.1, np.nan, ROWS.values.round())
    labels = np.where(np.arange(5000) % 100 == 0, 0, -1)
    chosen = subsample(ROWS._replace(values=values, labels=labels), 400, seed=0)
    assert len(chosen.values) == 400
    assert (chosen.labels == 0).sum() == 50
