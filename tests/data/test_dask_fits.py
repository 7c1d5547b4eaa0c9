"""Dask collections give the fit that the same rows give in memory."""

import os
import pickle
import signal
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from fitter_data import fit, simulate, with_holes
from numpy.testing import assert_allclose, assert_array_equal

import pymc_skewt as st
from pymc_skewt.data import survey
from pymc_skewt.mixture import estimator

X = with_holes(simulate("restricted", 24_000)[0], 0.02)
FRAME = pd.DataFrame(X, columns=["a", "b"])


def assert_same_fit(found, expected):
    assert found.converged_
    assert_allclose(found.log_likelihood_, expected.log_likelihood_, rtol=1e-10)
    assert_allclose(found.mu_, expected.mu_, atol=1e-5)


def test_an_array_with_weights_and_uneven_blocks():
    weights = np.random.default_rng(0).integers(0, 3, len(X))
    array = da.from_array(X, chunks=((9000, 0, 14_999, 1), 1))
    expected = fit(X, sample_weight=weights, family="restricted")
    model = fit(array, sample_weight=da.from_array(weights, chunks=7000), family="restricted")
    assert_same_fit(model, expected)
    for name in ("predict", "predict_proba", "score_samples"):
        lazy = getattr(model, name)(array)
        assert isinstance(lazy, da.Array)
        assert_array_equal(lazy.compute(), getattr(model, name)(X))
    assert_allclose(model.bic(array, weights), expected.bic(X, weights))


def test_a_filtered_frame_keeps_its_names():
    frame = dd.from_pandas(FRAME, 4)
    model = fit(frame[frame.a > 0], family="restricted")
    assert_same_fit(model, fit(FRAME[FRAME.a > 0], family="restricted"))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["b", "a"]])


@pytest.mark.parametrize(
    ("column", "message"),
    [("1,5", "'c' holds text"), (np.inf, "'c' is infinite"), (1, "'c' is constant")],
)
def test_a_bad_column_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        st.SkewTMixture().fit(dd.from_pandas(FRAME.assign(c=column), 3))


@pytest.mark.slow
def test_a_cluster_fits_without_gathering_and_survives_a_killed_worker(monkeypatch):
    expected = fit(X, family="restricted")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victims, passes, sizes = list(client.run(os.getpid).values())[:1], [], []
        gather = client.gather

        def measuring_gather(*arguments, **keywords):
            result = gather(*arguments, **keywords)
            sizes.append(len(pickle.dumps(result)))
            return result

        @contextmanager
        def killing(show):
            def report(stage):
                passes.append(len(sizes))
                if victims and len(sizes) > passes[0] + 3:  # the passes over all rows have begun
                    os.kill(victims.pop(), signal.SIGKILL)

            yield report

        monkeypatch.setattr(client, "gather", measuring_gather)
        monkeypatch.setattr(estimator, "progress_bar", killing)
        array = da.from_array(X, chunks=(4000, 2))
        model = st.SkewTMixture(family="restricted", n_init=1, random_state=0).fit(array)
        assert not victims
        assert_same_fit(model, expected)
        sample, others = max(sizes), sorted(sizes)[-2]
        assert sample < survey.SAMPLE_ROWS * 33  # two values, a weight and an index for each row
        assert others < X.nbytes / 50
        assert_array_equal(model.predict(array).compute(), expected.predict(X))
