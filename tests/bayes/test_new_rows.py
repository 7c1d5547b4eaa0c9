"""The model of a fit, on rows that are few, unnamed or beyond its limits."""

import numpy as np
import pytest

import pymc_skewt as st

pytestmark = pytest.mark.usefixtures("python_back_end")

OPTIONS = {"family": "symmetric", "n_init": 1, "random_state": 0}


@pytest.mark.parametrize("prior", [None, "auto"])
@pytest.mark.parametrize("n_rows", [1, 3])
def test_the_model_of_a_fit_takes_rows_that_are_too_few_to_fit(frame, prior, n_rows):
    fit = st.SkewTMixture(2, prior=prior, **OPTIONS).fit(frame)
    model = st.bayes.model_from_fit(fit, frame.head(n_rows))
    np.testing.assert_array_equal(model["X"].get_value(), frame.head(n_rows))


def test_a_model_without_a_fit_still_needs_enough_rows(frame):
    with pytest.raises(ValueError, match="rows"):
        st.mixture_model(frame.head(3))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_limits_by_name_serve_an_array_and_clip_the_observed_rows(frame):
    fit = st.SkewTMixture(2, prior="auto", lower={"right": -2.0}, **OPTIONS).fit(frame)
    rows = frame.to_numpy(copy=True)
    rows[0, 1] = np.nan
    assert (rows[:, 1] < -2).any()
    expected = np.maximum(rows, [-np.inf, -2])
    idata = st.bayes.laplace(fit, rows, draws=100, chains=1, random_seed=0)
    np.testing.assert_array_equal(idata.observed_data["y"], expected)
    model = st.bayes.model_from_fit(fit, rows)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, expected)
