"""How `MixturePrior` fills in its defaults and checks its numbers."""

import numpy as np
import pytest

import pymc_skewt as st

VALUES = np.random.default_rng(0).normal(size=(400, 3))


def resolved(values, weights=None, **parts):
    return vars(st.MixturePrior(**parts).resolve(values, 2, weights))


def assert_same(first, second, rtol=1e-9):
    for name in first:
        np.testing.assert_allclose(first[name], second[name], rtol=rtol, err_msg=name)


def test_defaults_follow_the_columns_units():
    shift, unit = np.array([1e6, 0, -3]), np.array([1, 1e9, 1e-6])
    expected = resolved(VALUES)
    expected["center_mean"] = shift + unit * expected["center_mean"]
    for name, power in {"center_sd": 1, "delta_sd": 1, "scale_psi": 2}.items():
        expected[name] = expected[name] * unit**power
    assert_same(resolved(shift + unit * VALUES), expected, rtol=1e-7)


def test_weights_are_repeats_and_order_and_empty_rows_change_nothing():
    counts = np.random.default_rng(1).integers(0, 4, len(VALUES))
    repeated = np.vstack([np.repeat(VALUES, counts, axis=0)[::-1], np.full((5, 3), np.nan)])
    assert_same(resolved(VALUES, counts), resolved(repeated))


def test_one_outlier_hardly_moves_the_prior():
    spoilt, clean = resolved(np.vstack([VALUES, np.full(3, 1e8)])), resolved(VALUES)
    assert np.abs(spoilt.pop("center_mean") - clean["center_mean"]).max() < 0.05
    assert_same(spoilt, clean, rtol=0.05)


def test_distance_between_clusters_does_not_inflate_their_scale():
    psi = resolved(VALUES + 1000 * (np.arange(400) % 2)[:, None])["scale_psi"]
    assert np.all((psi > 0.02) & (psi < 0.5))  # each cluster has unit variance


def test_a_pile_of_ties_does_not_shrink_the_scale():
    assert np.all(resolved(np.maximum(VALUES, -0.5))["scale_psi"] > 0.01)


def test_each_part_can_be_replaced_alone():
    given = {"center_mean": [[0, 0, 0], [1, 1, 1]], "delta_sd": 3, "nu_lower": 0}
    assert_same(resolved(VALUES, **given), resolved(VALUES) | given)
    assert not st.MixturePrior(**given).resolve(VALUES, 2).exchangeable
    assert st.MixturePrior().resolve(VALUES, 2).exchangeable


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"concentration": 0}, "concentration must be positive"),
        ({"concentration": None}, "concentration must be finite"),
        ({"concentration": [1, 2, 3]}, r"concentration has shape \(3,\)"),
        ({"center_mean": np.nan}, "center_mean must be finite"),
        ({"center_sd": "wide"}, "center_sd must be numeric"),
        ({"scale_psi": np.ones((3, 3))}, r"scale_psi has shape \(3, 3\)"),
        ({"scale_dof": 2}, "scale_dof must exceed 2"),
        ({"nu_rate": [1, 2]}, "nu_rate must be one number"),
        ({"nu_lower": -1}, "nu_lower must be zero or more"),
    ],
)
def test_bad_parts_are_named(parts, message):
    with pytest.raises(ValueError, match=message):
        resolved(VALUES, **parts)


def test_a_resolved_prior_refuses_data_of_another_width():
    with pytest.raises(ValueError, match="center_mean has shape"):
        st.MixturePrior().resolve(VALUES, 2).resolve(VALUES[:, :2], 2)
