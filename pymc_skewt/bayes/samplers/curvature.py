"""The curvature of a log posterior at its start, from which each sampler takes its first scale."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pymc_skewt.bayes.samplers.interrupts import InterruptibleNUTS
from pymc_skewt.compat import python_back_end

# In coordinates without units: far below a posterior spread, and above float32's rounding.
DIFFERENCE_STEP = 1e-3
# A direction that is flat at the mode is seldom flat for more than one unit of those coordinates.
MIN_CURVATURE = 1.0
# PyMC's dense mass matrix forgets its start after a window of draws. Their covariance is usable
# only if there are several for each parameter.
FEWEST_WINDOW_DRAWS = 101  # PyMC's
WINDOW_DRAWS_PER_PARAMETER = 5


def dense_nuts(
    model: pm.Model, start: dict[str, Any], compile_kwargs: dict[str, Any], **settings: Any
) -> InterruptibleNUTS:
    """Return PyMC's NUTS, with a dense mass matrix that begins as the curvature at ``start``."""
    point, position, function = _compile_at(model, start, compile_kwargs)
    size = len(position)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        potential = QuadPotentialFullAdapt(
            size,
            initial_mean=position,
            initial_cov=laplace_covariance(_gradient_of(function), position),
            initial_weight=size + 1,  # the fewest draws that could give a covariance
            adaptation_window=max(FEWEST_WINDOW_DRAWS, WINDOW_DRAWS_PER_PARAMETER * size),
        )
    return InterruptibleNUTS(
        model=model, potential=potential, logp_dlogp_func=function, initial_point=point, **settings
    )


def jax_covariance(model: pm.Model, start: dict[str, Any]) -> NDArray:
    """Return the inverse mass matrix that suits ``start``, computed with the JAX back end."""
    _, position, function = _compile_at(model, start, {"mode": "JAX"})
    return laplace_covariance(_gradient_of(function), position)


def _compile_at(
    model: pm.Model, start: dict[str, Any], compile_kwargs: dict[str, Any]
) -> tuple[dict[str, NDArray], NDArray, Callable]:
    """Return the unconstrained start, by name and as a vector, and the density with gradient."""
    with python_back_end():
        point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set())(0)
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, **compile_kwargs)
    function.trust_input = True
    function.set_extra_values(point)  # the discrete variables, which other steps move
    moving = {variable.name: point[variable.name] for variable in model.continuous_value_vars}
    position = DictToArrayBijection.map(moving).data
    return point, position, function


def _gradient_of(function: Callable) -> Callable:
    return lambda x: np.array(function([x])[1])


def laplace_covariance(gradient: Callable, position: NDArray) -> NDArray:
    """Return the inverse of the curvature at a position, made positive definite."""
    steps = DIFFERENCE_STEP * np.eye(len(position), dtype=position.dtype)
    differences = [gradient(position - h) - gradient(position + h) for h in steps]
    curvature = np.array(differences, dtype=float) / (2 * DIFFERENCE_STEP)
    if not np.isfinite(curvature).all():
        raise ValueError("The model's gradient is not finite at the starting values.")
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return (vectors / np.maximum(np.abs(values), MIN_CURVATURE)) @ vectors.T
