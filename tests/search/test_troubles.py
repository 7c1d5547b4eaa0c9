"""A fit that is not what it seems says so, with the real cause and a cure that is left to try."""

import warnings

import numpy as np
import pandas as pd
import pytest
from fitter_data import AIS, fit, simulate, truth

import pymc_skewt as st


def told(X, n_components=2, **options):
    options = {"family": "restricted", "n_init": 4, "random_state": 0} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = st.SkewTMixture(n_components, **options).fit(X)
    return model, " ".join(str(warning.message) for warning in caught)


def test_a_spike_on_repeated_rows_is_reported_under_a_prior():
    X = simulate("restricted", 200)[0]
    X[:40] = X[0]
    messages = told(X, 3, prior=st.MixturePrior())[1]
    assert "spike on tied values" in messages
    assert "prior" not in messages


def test_clipped_columns_are_reported_with_the_option_for_them():
    X = simulate("restricted", 200)[0]
    messages = told(np.minimum(X, np.quantile(X, 0.8, axis=0)), 3, prior=st.MixturePrior())[1]
    assert "tied at their column's highest value (20% of column 0" in messages
    assert "upper=" in messages


def test_a_pile_at_zero_is_named_as_zero():
    X = (AIS[["Bfat"]] - 7.7).clip(lower=0)  # its zero comes back from standardising as 4e-16
    assert "column 'Bfat' at 0)" in told(X, 1, prior="auto")[1]


def test_rounded_measurements_are_not_spikes():
    assert told(AIS[["Ht", "Bfat"]].round(), prior=st.MixturePrior())[1] == ""


def test_nu_at_its_floor_names_the_farthest_cell():
    X = np.random.default_rng(0).normal(size=(30, 2))
    X[:3] *= 1e30
    model, messages = told(X, 1, family="symmetric")
    assert model.nu_.item() == pytest.approx(0.3, abs=0.01)
    assert f"farthest cell is {X.flat[np.abs(X).argmax()]:g}" in messages


@pytest.mark.parametrize("prior", [None, st.MixturePrior()], ids=["ml", "map"])
def test_a_column_that_one_cluster_never_has(prior):
    X, labels = simulate("symmetric", 400)
    X[labels == 1, 1] = np.nan
    X[labels == 1, 0] += 100
    frame = pd.DataFrame(X, columns=["a", "b"])
    model, messages = told(frame, prior=prior, family="symmetric", nu=np.inf)
    assert "Component 1 has no row with an observed cell in column 'b'" in messages
    assert "tied" not in messages
    table = model.summary()
    assert list(table.index[~table.identified]) == [
        (1, name) for name in ("mu[b]", "scale[b, a]", "scale[b, b]")
    ]


def test_columns_that_are_never_seen_together():
    X = np.random.default_rng(0).normal(size=(300, 3))
    X[:150, 0] = X[150:, 1] = np.nan
    model, messages = told(X, 1, family="symmetric")
    assert "column 0 and column 1 are never observed together" in messages
    assert "tied" not in messages
    assert np.argwhere(model.unidentified_[0]).tolist() == [[0, 1], [1, 0]]


def test_a_bad_start_is_blamed_and_not_the_number_of_components():
    start = truth("restricted") | {"mu": np.array([[8.0, 3.0], [1e3, 1e3]])}
    messages = told(simulate("restricted", 200)[0], init=start, nu=np.inf)[1]
    assert "another init" in messages
    assert "fewer components" not in messages


def test_one_component_on_six_rows():
    assert "too few rows" in told(simulate("cfust", 6)[0], 1, family="cfust")[1]


def test_rows_beyond_a_hard_edge():
    X = np.abs(np.random.default_rng(0).normal(size=(300, 2)))
    model = fit(X, 1, family="unrestricted")
    with warnings.catch_warnings(action="error"):
        model.score(X)
        fit(X, 1, family="unrestricted", prior=st.MixturePrior()).score([[-0.3, 1.0]])
    for score in (model.score, model.score_samples):
        with pytest.warns(UserWarning, match="hard edge.*prior='auto'"):
            score([[-0.3, 1.0]])
