"""A normal approximation to a mixture's posterior, checked by importance sampling."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs
from pytensor.compile.mode import Mode
from pytensor.graph import vectorize_graph
from scipy.optimize import minimize

from pymc_skewt import compat
from pymc_skewt.bayes.likelihood import OBS
from pymc_skewt.bayes.model import Prior
from pymc_skewt.bayes.nuts import laplace_covariance
from pymc_skewt.bayes.parameters import FEATURE
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model.structure import check_count

# Above this, importance weights have tails too heavy to correct anything (Vehtari et al. 2024).
MOST_PARETO_K = 0.7
# The Pareto fit uses a fifth of so few weights, and needs some twenty.
FEWEST_DRAWS = 100
# In posterior standard deviations, how near to the mode is near enough.
_MODE_TOLERANCE = 1e-2
# Draws that are evaluated together. Each needs 8 bytes a row.
_BATCH = 50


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
    """Approximate the posterior of a fitted mixture, in seconds and with nothing to compile.

    Draws come from a normal distribution at the mode, in the coordinates that `sample_posterior`
    moves. Their importance weights then test it. If the weights' Pareto k is at most 0.7, the draws
    are resampled by them, which removes the approximation's bias and repeats some draws. If not,
    they are left as they are, with a warning: use `sample_posterior` for anything that matters.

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
    """
    size = check_count("chains", chains), check_count("draws", draws)
    if (total := size[0] * size[1]) < FEWEST_DRAWS:
        raise ValueError(f"chains * draws must be at least {FEWEST_DRAWS}, got {total}.")
    rng = np.random.default_rng(read_seed(random_seed))
    target = Posterior.near(fit, X, labels, prior, "exact")
    model, start = target.model()
    with pytensor.config.change_flags(cxx=""):
        position, gradient, evaluate, names = _functions(model, start)
    mode, root = _find_mode(gradient, position)

    noise = rng.standard_normal((total, len(mode)))
    batches = np.array_split(mode + noise @ root.T, total // _BATCH)
    logp, *values = map(np.concatenate, zip(*map(evaluate, batches), strict=True))
    log_ratios = np.where(np.isnan(logp), -np.inf, logp) + 0.5 * (noise**2).sum(axis=1)
    weights, pareto_k = compat.smooth_weights(log_ratios)
    chosen = np.arange(total)
    if pareto_k <= MOST_PARETO_K:
        # Evenly spaced points repeat fewer draws than independent ones would.
        spaced = np.searchsorted(np.cumsum(weights), (chosen + rng.random()) / total)
        chosen = rng.permutation(np.minimum(spaced, total - 1))
    else:
        warnings.warn(
            f"The posterior is too far from normal to trust these draws: Pareto k is "
            f"{pareto_k:.2f}, above {MOST_PARETO_K}. Take them as a rough guide, and use "
            "sample_posterior.",
            UserWarning,
            stacklevel=2,
        )

    def group(arrays: dict[str, NDArray], **attrs: Any) -> xr.Dataset:
        result = xr.Dataset(attrs=attrs)
        for name, array in arrays.items():
            unnamed = [f"{name}_dim_{axis}" for axis in range(array.ndim - 1)]
            dims = "chain", "draw", *(model.named_vars_to_dims.get(name) or unnamed)
            result[name] = dims, array[chosen].reshape(*size, *array.shape[1:])
        coords = target.specification.coords
        return result.assign_coords(
            {dim: list(coords.get(str(dim), range(n))) for dim, n in result.sizes.items()}
        )

    diagnostics = {"pareto_k": pareto_k, "importance_ess": float(1 / (weights @ weights))}
    observed = xr.Dataset(
        {"y": ((OBS, FEATURE), target.specification.rows.values)},
        coords={dim: target.specification.coords[dim] for dim in (OBS, FEATURE)},
    )
    idata = compat.make_trace(
        posterior=group(dict(zip(names, values, strict=True)), **diagnostics),
        sample_stats=group({"lp": logp}),
        observed_data=observed,
    )
    return target.finish(idata, log_likelihood)


def _functions(model: pm.Model, start: dict[str, Any]) -> tuple[NDArray, Callable, Callable, list]:
    """Return the start as a vector, a function of such a vector, and one of a stack of them.

    Both give the log density. The first adds its gradient, and the second the variables whose names
    come last. They run in Python, since a few thousand calls take less time than compiling would.
    """
    mode = Mode(linker="py", optimizer="fast_compile")
    with pytensor.config.change_flags(mode=mode):
        point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set())(0)
    names = [v.name for v in model.unobserved_RVs]
    outputs = [model.logp(), *model.replace_rvs_by_values([model[name] for name in names])]
    (logp, *values), vector = join_nonshared_inputs(point, outputs, model.value_vars)
    stack = pt.tensor(dtype=vector.dtype, shape=(None, *vector.type.shape))
    stacked = [  # a fixed parameter is the same for every draw, and so gets no axis for them
        new if new.ndim > old.ndim else pt.broadcast_to(new, (stack.shape[0], *new.shape))
        for old, new in zip(
            [logp, *values], vectorize_graph([logp, *values], {vector: stack}), strict=True
        )
    ]
    options = {"mode": mode, "allow_input_downcast": True}
    return (
        np.concatenate([point[variable.name].ravel() for variable in model.value_vars]),
        pytensor.function([vector], [logp, pytensor.grad(logp, vector)], **options),
        pytensor.function([stack], stacked, **options),
        names,
    )


def _find_mode(function: Callable, start: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mode, which the Jacobian moves from the fit's, and a root of the covariance."""

    def root_at(position: NDArray) -> NDArray:
        return np.linalg.cholesky(laplace_covariance(lambda x: function(x)[1], position))

    def loss(step: NDArray) -> tuple[float, NDArray]:
        value, gradient = function(start + root @ step)
        return -float(value), -gradient @ root

    root = root_at(start)
    options = {"gtol": _MODE_TOLERANCE}
    step = minimize(loss, np.zeros(len(start)), jac=True, method="BFGS", options=options).x
    return start + root @ step, root_at(start + root @ step)
