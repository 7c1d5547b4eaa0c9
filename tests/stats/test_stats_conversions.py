"""Conversions against the parameters and densities of R's sn and mixsmsn."""

import json
from pathlib import Path

import numpy as np
import pytest

from pymc_skewt import stats

CASES = json.loads((Path(__file__).parents[1] / "data" / "density.json").read_text())
RESTRICTED = [case for case in CASES if "azzalini" in case]
# From the skew-t density of mixsmsn 1.1-11, at the parameters and points in the test below.
MIXSMSN_LOGPDF = [-12.6710908581633, -8.0137386086054, -10.2221571326852]


def ours(case):
    return {name: case[name] for name in ("mu", "scale", "delta", "nu")}


def assert_same(actual, expected):
    assert actual.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(actual[name], value, rtol=1e-9, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("case", RESTRICTED)
def test_azzalini_parameters_match_sn_both_ways(case):
    theirs = case["azzalini"] | {"nu": case["nu"]}
    assert_same(stats.to_azzalini(**ours(case)), theirs)
    assert_same(stats.from_azzalini(**theirs), ours(case))


def test_cabral_parameters_give_the_density_of_mixsmsn():
    theirs = {
        "mu": [0.5, -1, 0.2],
        "Sigma": [[3, 1, -0.5], [1, 2, 0.3], [-0.5, 0.3, 0.7]],
        "shape": [2, -1, 3],
        "nu": 4.5,
    }
    parameters = stats.from_cabral(**theirs)
    logpdf = stats.restricted_mst(**parameters).logpdf([[1, 2, 0], [-1, 0.5, 1], [4, -3, 2]])
    np.testing.assert_allclose(logpdf, MIXSMSN_LOGPDF, rtol=1e-10)
    assert_same(stats.to_cabral(**parameters), theirs)


def test_delta_may_be_one_column_but_not_two():
    parameters = {"mu": [0, 0], "scale": np.eye(2), "nu": np.inf}
    assert_same(
        stats.to_cabral(**parameters, delta=[[1], [2]]), stats.to_cabral(**parameters, delta=[1, 2])
    )
    with pytest.raises(ValueError, match="only the restricted family"):
        stats.to_azzalini(**parameters, delta=np.eye(2))
