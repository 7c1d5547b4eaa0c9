"""Dense mass matrices for NUTS, started from the curvature at the mode."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

# In coordinates without units: far below a posterior spread, and above float32's rounding.
DIFFERENCE_STEP = 1e-3
# A direction that is flat at the mode is seldom flat for more than one unit of those coordinates.
MIN_CURVATURE = 1.0
# How many tuning draws the curvature at the mode counts for.
CURVATURE_WEIGHT = 50
# A covariance needs several draws for each dimension before it can replace the curvature.
DRAWS_PER_DIMENSION = 10
MIN_WINDOW = 101


def dense_nuts(
    model: pm.Model, start: dict[str, Any], compile_kwargs: dict[str, Any], **settings: Any
) -> pm.NUTS:
    """Return a NUTS step for ``model``, scaled for the neighbourhood of ``start``."""
    point, position, function = _compile_at(model, start, compile_kwargs)
    covariance = laplace_covariance(_gradient_of(function), position)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental feature")
        potential = QuadPotentialFullAdapt(
            len(position),
            position,
            covariance,
            CURVATURE_WEIGHT,
            adaptation_window=max(MIN_WINDOW, DRAWS_PER_DIMENSION * len(position)),
        )
    return pm.NUTS(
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
    point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set())(0)
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point, **compile_kwargs)
    function.trust_input = True
    position = DictToArrayBijection.map({v.name: point[v.name] for v in model.value_vars}).data
    return point, position, function


def _gradient_of(function: Callable) -> Callable:
    return lambda x: np.array(function([x], extra_vars={})[1])


def laplace_covariance(gradient: Callable, position: NDArray) -> NDArray:
    """Return the inverse of the curvature at a position, made positive definite."""
    steps = DIFFERENCE_STEP * np.eye(len(position), dtype=position.dtype)
    differences = [gradient(position - h) - gradient(position + h) for h in steps]
    curvature = np.array(differences, dtype=float) / (2 * DIFFERENCE_STEP)
    if not np.isfinite(curvature).all():
        raise ValueError("The model's gradient is not finite at the starting values.")
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return (vectors / np.maximum(np.abs(values), MIN_CURVATURE)) @ vectors.T
