"""Two well-separated CFUST clusters, and the back end that compiles nothing."""

import numpy as np
import pandas as pd
import pytensor
import pytest

import pymc_skewt as st


@pytest.fixture
def python_back_end():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="session")
def truth():
    return {
        "weights": np.array([0.4, 0.6]),
        "mu": np.array([[0.0, 0.0], [18.0, 18.0]]),
        "scale": np.array([[[1.0, 0.3], [0.3, 1.0]], [[1.0, -0.2], [-0.2, 1.0]]]),
        "delta": np.array([[[3.0, 0.5], [0.5, -2.5]], [[-2.5, 1.0], [0.5, 3.0]]]),
        "nu": np.array([6.0, 9.0]),
    }


@pytest.fixture(scope="session")
def frame(truth):
    rows = [
        st.stats.cfust(**{n: truth[n][k] for n in ("mu", "scale", "delta", "nu")}).rvs(count, k)
        for k, count in enumerate([60, 90])
    ]
    return pd.DataFrame(np.concatenate(rows), columns=["left", "right"])


@pytest.fixture(scope="session")
def map_fit(frame):
    return st.SkewTMixture(2, prior=st.MixturePrior(), n_init=1, random_state=0).fit(frame)
