"""Chains that end in different modes are sorted, described and weighed."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pymc_skewt import compat
from pymc_skewt.bayes.results.convergence import check_convergence

# Three quarters of the rows lie near 5 and the rest near -5, so one normal has a mode at each.
ROWS = np.random.default_rng(0).normal(np.repeat([5.0, -5.0], [150, 50]))


def trace_of(center):
    dims = "chain", "draw"
    steady = np.random.default_rng(1).normal(size=center.shape)
    return compat.make_trace(
        posterior=xr.Dataset({"center": (dims, center), "steady": (dims, steady)}),
        sample_stats=xr.Dataset({"diverging": (dims, np.zeros(center.shape, bool))}),
    )


def log_likelihood(idata):
    center = idata.posterior["center"].to_numpy()[..., None]
    return xr.Dataset({"y": (("chain", "draw", "obs"), stats.norm.logpdf(ROWS, center))})


def checked(center, likelihood=log_likelihood):
    return check_convergence(trace_of(center), ["center", "steady"], np.ones(1), likelihood)


def test_modes_are_weighed_by_their_predictions_and_not_by_their_chains():
    center = np.random.default_rng(0).normal([[-5], [5], [-5], [-5]], 0.1, (4, 200))
    with pytest.warns(UserWarning, match="in 2 modes") as said:
        statistics = checked(center).sample_stats
    message = str(said[0].message)
    assert "mode 0 (chains [0, 2, 3], stacking weight 0.25): center = -" in message
    assert "mode 1 (chains [1], stacking weight 0.75)" in message
    assert "steady" not in message
    assert statistics["mode"][:, 0].values.tolist() == [0, 1, 0, 0]
    pooled = xr.DataArray(center, dims=("chain", "draw")).weighted(statistics["stacking_weight"])
    assert pooled.mean() == pytest.approx(2.5, abs=0.05)


def test_modes_without_a_likelihood_have_no_weights():
    center = np.random.default_rng(0).normal([[-5], [5], [0], [5]], 0.1, (4, 200))
    with pytest.warns(UserWarning, match=r"in 3 modes(.|\n)*mode 1 \(chains \[1, 3\]\)"):
        assert "stacking_weight" not in checked(center, None).sample_stats


def test_chains_that_all_drift_are_not_called_modes():
    center = np.random.default_rng(0).normal(np.linspace(0, 5, 200), 0.1, (4, 200))
    with pytest.warns(UserWarning, match="They move between"):
        assert "mode" not in checked(center).sample_stats


def test_leave_one_out_matches_the_closed_form_for_a_normal_mean():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=10)
    means = rng.normal(rows.mean(), 10**-0.5, (20_000, 1))
    others = (rows.sum() - rows) / 9
    exact = stats.norm.logpdf(rows, others, np.sqrt(1 + 1 / 9))
    with_empty_row = np.c_[stats.norm.logpdf(rows, means), np.zeros(20_000)]
    np.testing.assert_allclose(compat.leave_one_out(with_empty_row), [*exact, 0], atol=0.02)
