"""Simulated mixtures, drawn from the stochastic representation and not by the package."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import pymc_skewt as st

FAMILIES = ["cfust", "unrestricted", "restricted", "symmetric"]
AIS = st.datasets.load_ais()

_DELTAS = {
    "cfust": [[[2.5, 0.3], [0.8, -1.8]], [[-2.4, 0.4], [-0.5, 1.6]]],
    "unrestricted": [[[2.5, 0], [0, -1.8]], [[-2.0, 0], [0, 2.2]]],
    "restricted": [[[2.5], [1.0]], [[-1.5], [2.0]]],
    "symmetric": [[[0.0], [0.0]], [[0.0], [0.0]]],
}


def truth(family):
    return {
        "weights": np.array([0.4, 0.6]),
        "mu": np.array([[0.0, 0.0], [16.0, 7.0]]),
        "scale": np.array([[[1.0, 0.3], [0.3, 0.8]], [[0.7, -0.2], [-0.2, 1.1]]]),
        "delta": np.array(_DELTAS[family]),
        "nu": np.array([5.0, 8.0]),
    }


def simulate(family, n, seed=0):
    rng, true = np.random.default_rng(seed), truth(family)
    k = rng.choice(2, n, p=true["weights"])
    skew = true["delta"][k] @ np.abs(rng.normal(size=(n, true["delta"].shape[-1], 1)))
    noise = np.linalg.cholesky(true["scale"])[k] @ rng.normal(size=(n, 2, 1))
    w = rng.gamma(true["nu"][k] / 2, 2 / true["nu"][k])
    return true["mu"][k] + (skew + noise)[..., 0] / np.sqrt(w)[:, None], k


def with_holes(X, share=0.15, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def standardised(columns):
    return (AIS[columns] - AIS[columns].mean()) / AIS[columns].std()


def fit(X, n_components=2, sample_weight=None, **options):
    """One seeded start, unless the options say otherwise. Any warning is an error."""
    model = st.SkewTMixture(n_components, **{"n_init": 1, "random_state": 0, **options})
    with warnings.catch_warnings(action="error"):
        return model.fit(X, sample_weight=sample_weight)


def iterate(X, max_iter, n_components=2, **options):
    """Plain EM for a number of iterations, converged or not."""
    options = {"n_init": 1, "random_state": 0, "accelerate": False, **options}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return st.SkewTMixture(n_components, max_iter=max_iter, **options).fit(X)


def estimates(model):
    return {name: getattr(model, f"{name}_") for name in ("weights", "mu", "scale", "delta", "nu")}
