"""The data sets, and the diagnostics that the measurements share."""

import arviz as az
import numpy as np

import pymc_skewt as st
from pymc_skewt.compat import get_group

N_ROWS = 500
PARAMETERS = ("weights", "mu", "delta", "nu")
# Each case's family, and the Delta of its two components.
SIMULATED = {
    "symmetric": ("symmetric", np.zeros((2, 2, 1))),
    "restricted": ("restricted", [[[2.5], [1.5]], [[-2.0], [2.5]]]),
    "unrestricted": ("unrestricted", [np.diag([2.5, -2.0]), np.diag([-2.0, 3.0])]),
    "cfust": ("cfust", [[[3.0, 0.5], [0.5, -2.5]], [[-2.5, 1.0], [0.5, 3.0]]]),
    "cfust-3": (
        "cfust",
        [
            [[3.0, 0.5, 0.0], [0.5, -2.5, 0.5], [0.0, 0.5, 3.0]],
            [[-2.5, 1.0, 0.0], [0.5, 3.0, -0.5], [0.5, 0.0, 2.5]],
        ],
    ),
}
CASES = (*SIMULATED, "ais")


def load(case, seed=0):
    """Return the case's family, its rows, and its true parameters (None for real data)."""
    if case == "ais":
        return "cfust", st.datasets.load_ais()[["Ht", "Bfat"]], None
    family, delta = SIMULATED[case]
    p = len(delta[0])
    truth = {
        "weights": np.array([0.4, 0.6]),
        "mu": np.array([np.zeros(p), np.full(p, 16.0)]),
        "scale": np.array([0.7 * np.eye(p) + 0.3, 1.2 * np.eye(p) - 0.2]),
        "delta": np.array(delta),
        "nu": np.array([5.0, 8.0]),
    }
    rng = np.random.default_rng(seed)
    rows = [
        st.stats.cfust(**{n: truth[n][k] for n in ("mu", "scale", "delta", "nu")}).rvs(count, rng)
        for k, count in enumerate(rng.multinomial(N_ROWS, truth["weights"]))
    ]
    return family, np.concatenate(rows), truth


def map_fit(X, family, seed=0, **options):
    options = {"prior": st.MixturePrior(), "random_state": seed, "progressbar": False} | options
    return st.SkewTMixture(family=family, **options).fit(X)


def varying_draws(idata, names):
    """Return (chain, draw, scalar) draws of the named variables, without their constant entries."""
    posterior = get_group(idata, "posterior")
    parts = [posterior[name].to_numpy() for name in names]
    draws = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)
    return draws[..., (draws != draws[0, 0]).any(axis=(0, 1))]


def worst_rhat_and_ess(idata, names):
    scalars = np.moveaxis(varying_draws(idata, names), -1, 0)
    halves = scalars if scalars.shape[1] > 1 else scalars.reshape(len(scalars), 2, -1)
    return max(float(az.rhat(s)) for s in halves), min(float(az.ess(s)) for s in scalars)


def divergent_share(idata):
    return float(get_group(idata, "sample_stats")["diverging"].mean())


def gradients(idata):
    """Return the number of gradients spent on the kept draws."""
    return float(get_group(idata, "sample_stats")["n_steps"].sum())
