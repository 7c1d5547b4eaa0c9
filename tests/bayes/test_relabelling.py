"""`relabel` on draws that were scrambled on purpose."""

import numpy as np
import pytest
import xarray as xr

import pymc_skewt as st
from pymc_skewt.compat import get_group, make_trace

DIMS = {
    "weights": ("component",),
    "mu": ("component", "feature"),
    "delta": ("component", "feature", "skew"),
    "nu": ("component",),
}


def trace(draws, **extra):
    variables = {name: (("chain", "draw", *DIMS[name]), value) for name, value in draws.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables | extra)})


def tidy_and_scrambled(centers, columns_too=True):
    rng = np.random.default_rng(0)
    tidy = {n: c + rng.normal(0, 0.05, (2, 100, *np.shape(c))) for n, c in centers.items()}
    scrambled = {name: value.copy() for name, value in tidy.items()}
    for draw in np.ndindex(2, 100):
        order = rng.permutation(3)
        for value in scrambled.values():
            value[draw] = value[draw][order]
        for delta in scrambled["delta"][draw] if columns_too else ():
            delta[:] = rng.permutation(delta, axis=1)
    return tidy, scrambled


@pytest.fixture
def centers():
    rng = np.random.default_rng(1)
    return {
        "weights": np.full(3, 1 / 3),
        "mu": np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]),
        "delta": 2 * rng.normal(size=(3, 2, 3)),
        "nu": np.full(3, np.inf),
    }


def assert_draws(idata, expected):
    for name, value in expected.items():
        np.testing.assert_array_equal(get_group(idata, "posterior")[name], value, err_msg=name)


def test_components_and_columns_return_to_the_references_order(centers):
    tidy, scrambled = tidy_and_scrambled(centers)
    idata = trace({name: value.copy() for name, value in scrambled.items()})
    assert_draws(st.bayes.relabel(idata, centers), tidy)
    assert_draws(idata, scrambled)


def test_without_a_reference_the_first_draw_gives_the_labels(centers):
    tidy, scrambled = tidy_and_scrambled(centers)
    for name in tidy:
        scrambled[name][0, 0] = tidy[name][0, 0]
    assert_draws(st.bayes.relabel(trace(scrambled)), tidy)


def test_units_and_a_noisy_variable_do_not_matter(centers):
    tidy, scrambled = tidy_and_scrambled(centers | {"nu": np.zeros(3)})
    for draws in (tidy, scrambled):
        draws["mu"] = 1e-9 * draws["mu"] + 1e-3
        draws["nu"] = 1e9 * np.exp(40 * draws["nu"])
    reference = {name: value[0, 0] for name, value in tidy.items()}
    assert_draws(st.bayes.relabel(trace(scrambled), reference), tidy)


def test_components_with_one_location_are_told_apart_by_their_skewness(centers):
    centers["mu"] = np.zeros((3, 2))
    tidy, scrambled = tidy_and_scrambled(centers)
    assert_draws(st.bayes.relabel(trace(scrambled), centers), tidy)


def test_either_kind_of_label_can_be_left_alone(centers):
    _, scrambled = tidy_and_scrambled(centers)
    kept = st.bayes.relabel(trace(scrambled), exchangeable=False, column_dim=None)
    assert_draws(kept, scrambled)


def test_other_variables_stay_and_unconstrained_ones_go(centers):
    _, scrambled = tidy_and_scrambled(centers)
    shared = (("chain", "draw"), np.arange(200.0).reshape(2, 100))
    result = st.bayes.relabel(trace(scrambled, shared=shared, mu_log__=shared))
    assert_draws(result, {"shared": shared[1]})
    assert "mu_log__" not in result["posterior"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"component_dim": "cluster"}, "no dimension 'cluster'"),
        ({"var_names": ["location"]}, "no variables.*location"),
        ({"var_names": []}, "None of .* has the dimension 'component'"),
        ({"reference": {"location": 0}}, "reference names none"),
        ({"reference": {"mu": np.zeros(3)}}, r"reference\['mu'\] has shape \(3,\)"),
    ],
)
def test_bad_arguments_are_named(centers, options, message):
    with pytest.raises(ValueError, match=message):
        st.bayes.relabel(trace(tidy_and_scrambled(centers)[0]), **options)


def test_only_the_listed_components_swap():
    mu = np.array([[[0.0, 5.0, 9.0], [9.0, 5.0, 0.0], [5.0, 0.0, 9.0]]])
    idata = make_trace(posterior=xr.Dataset({"mu": (("chain", "draw", "component"), mu)}))
    result = st.bayes.relabel(idata, exchangeable=[0, 2]).posterior["mu"]
    np.testing.assert_array_equal(result[0], [[0, 5, 9], [0, 5, 9], [5, 0, 9]])
    with pytest.raises(ValueError, match="exchangeable must list distinct components"):
        st.bayes.relabel(idata, exchangeable=[0, 3])
