"""A normal approximation to a mixture's posterior, checked by importance sampling."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_skewt import compat
from pymc_skewt.bayes.compiled.coordinates import CompiledPosterior
from pymc_skewt.bayes.fits import Prior
from pymc_skewt.bayes.likelihood import OBS
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.results.draws import mixtures_of_draws
from pymc_skewt.bayes.results.sizes import warn_of_large_likelihood
from pymc_skewt.bayes.samplers.curvature import laplace_covariance
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model.structure import check_count

# Above this, importance weights have tails too heavy to correct anything (Vehtari et al. 2024).
MOST_PARETO_K = 0.7
# The Pareto fit uses a fifth of so few weights, and needs some twenty.
FEWEST_DRAWS = 100
# In posterior standard deviations, how near to the mode is near enough.
_MODE_TOLERANCE = 1e-2


def laplace(
    fit: SkewTMixture,
    X: Any,
    *,
    prior: Prior = None,
    labels: Any = None,
    draws: int = 500,
    chains: int = 4,
    log_likelihood: bool = True,
    random_seed: Any = None,
) -> Any:
    """Approximate the posterior of a fitted mixture, with nothing to compile.

    Draws come from a normal distribution at the mode, in the coordinates that `sample_posterior`
    moves. Their importance weights then test it. If the weights' Pareto k is at most 0.7, the draws
    are resampled by them, which removes the approximation's bias and repeats some draws. If not,
    they are left as they are, with a warning: use `sample_posterior` for anything that matters.

    Each draw costs one pass over the rows, so the time grows with ``chains * draws`` times their
    number. So does the stored log-likelihood, unless ``log_likelihood=False``.

    Parameters
    ----------
    fit, X, prior, labels, log_likelihood
        As for `sample_posterior`.
    draws, chains : int
        The result's shape. The draws are independent, so R-hat and ESS say nothing of them.
    random_seed : int, RandomState or Generator, optional

    Returns
    -------
    DataTree (PyMC 6) or InferenceData (PyMC 5)
        As from `sample_posterior`. ``posterior.attrs`` holds ``pareto_k``, and ``importance_ess``,
        the number of exact draws that the weighted ones are worth.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> rough = st.bayes.laplace(fit, X, random_seed=0)  # doctest: +SKIP
    >>> rough.posterior.attrs["pareto_k"]  # doctest: +SKIP
    """
    size = check_count("chains", chains), check_count("draws", draws)
    total = size[0] * size[1]
    if total < FEWEST_DRAWS:
        raise ValueError(f"chains * draws must be at least {FEWEST_DRAWS}, got {total}.")
    rng = np.random.default_rng(read_seed(random_seed))
    target = Posterior.near(fit, X, labels, prior, "exact")
    if log_likelihood:
        warn_of_large_likelihood(*size, len(target.specification.rows.values))
    posterior = target.compiled()
    mode, root = _find_mode(posterior)

    noise = rng.standard_normal((total, posterior.size))
    positions = mode + noise @ root.T
    logp, by_row = _log_densities(target, posterior, positions, log_likelihood)
    weights, pareto_k = compat.smooth_weights(logp + 0.5 * (noise**2).sum(axis=1))
    if pareto_k <= MOST_PARETO_K:
        chosen = _resample(weights, rng)
    else:
        chosen = np.arange(total)
        warnings.warn(
            f"The posterior is too far from normal to trust these draws: Pareto k is "
            f"{pareto_k:.2f}, above {MOST_PARETO_K}. Take them as a rough guide, and use "
            "sample_posterior.",
            UserWarning,
            stacklevel=2,
        )

    stats = xr.Dataset(
        {"lp": (SAMPLE_DIMS, logp[chosen].reshape(size))},
        coords={"chain": np.arange(size[0]), "draw": np.arange(size[1])},
        attrs={"pareto_k": pareto_k, "importance_ess": float(1 / (weights @ weights))},
    )
    kept = positions[chosen.reshape(size)]
    groups = {
        "posterior": target.as_dataset(
            posterior.parameters(kept), posterior.effects(kept), like=stats
        ),
        "sample_stats": stats,
        "observed_data": target.observed_data(),
    }
    if by_row is not None:
        for place in np.flatnonzero(chosen != np.arange(total)):  # in place, since it may be large
            by_row[place] = by_row[chosen[place]]
        groups["log_likelihood"] = xr.Dataset(
            {"y": ((*SAMPLE_DIMS, OBS), by_row.reshape(*size, -1))},
            coords={**stats.coords, OBS: target.specification.coords[OBS]},
        )
    return target.finish(compat.make_trace(**groups))


def _log_densities(
    target: Posterior, posterior: CompiledPosterior, positions: NDArray, keep_rows: bool
) -> tuple[NDArray, NDArray | None]:
    """Return the log posterior at each position, and each row's log-likelihood if it is wanted."""
    rows = target.specification.rows
    logp, _ = target.compiled_prior().log_density(positions)
    by_row = np.empty((len(positions), len(rows.values))) if keep_rows else None
    parameters = posterior.parameters(positions)
    parameters, effects = target.specification.unknowns.published(
        parameters, posterior.effects(positions)
    )
    draws = mixtures_of_draws(vars(parameters) | effects, rows.contexts)
    for place, line in enumerate(rows.log_likelihoods(draws)):
        logp[place] += line.sum()
        if by_row is not None:
            by_row[place] = line
    return np.where(np.isnan(logp), -np.inf, logp), by_row


def _resample(weights: NDArray, rng: np.random.Generator) -> NDArray[np.intp]:
    """Draw by the weights, at evenly spaced points, which repeat fewer draws than random ones.

    A draw that is chosen keeps its place, and its repeats take the places of those that are not.
    """
    total = len(weights)
    spaced = np.searchsorted(np.cumsum(weights), (np.arange(total) + rng.random()) / total)
    counts = np.bincount(np.minimum(spaced, total - 1), minlength=total)
    chosen = np.arange(total)
    repeats = np.repeat(chosen, np.maximum(counts - 1, 0))
    chosen[counts == 0] = rng.permutation(repeats)
    return chosen


def _find_mode(posterior: CompiledPosterior) -> tuple[NDArray, NDArray]:
    """Return the mode, which the Jacobian moves from the fit's, and a root of the covariance."""

    def root_at(position: NDArray) -> NDArray:
        return np.linalg.cholesky(laplace_covariance(posterior.gradient, position))

    def loss(step: NDArray) -> tuple[float, NDArray]:
        value, gradient = posterior.log_density(root @ step)
        return -float(value), -gradient @ root

    start = np.zeros(posterior.size)
    root = root_at(start)
    step = minimize(loss, start, jac=True, method="BFGS", options={"gtol": _MODE_TOLERANCE}).x
    return root @ step, root_at(root @ step)
