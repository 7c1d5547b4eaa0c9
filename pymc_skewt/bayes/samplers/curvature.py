"""The curvature of a log posterior at its start, from which each sampler takes its first scale."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pymc_skewt.bayes.samplers.interrupts import InterruptibleNUTS
from pymc_skewt.compat import python_back_end
from pymc_skewt.compilation.jit import collector_paused

# In coordinates without units: far below a posterior spread, and above float32's rounding.
DIFFERENCE_STEP = 1e-3
# A direction that is flat at the mode is seldom flat for more than one unit of those coordinates.
MIN_CURVATURE = 1.0
# PyMC's dense mass matrix forgets its start after a window of draws. Their covariance is usable
# only if there are several for each parameter.
FEWEST_WINDOW_DRAWS = 101  # PyMC's
WINDOW_DRAWS_PER_PARAMETER = 5


class CompiledModel(NamedTuple):
    """A model's log density with its gradient, and a start in the coordinates that it takes."""

    point: dict[str, NDArray]  # by the names of the unconstrained variables
    position: NDArray  # the continuous ones among those, as a vector
    function: Callable

    def gradient(self, position: NDArray) -> NDArray:
        """Return the gradient alone."""
        return np.array(self.function([position])[1])

    def covariance(self) -> NDArray:
        """Return the inverse of the curvature at the start."""
        return laplace_covariance(self.gradient, self.position)


def dense_nuts(model: pm.Model, compiled: CompiledModel, **settings: Any) -> InterruptibleNUTS:
    """Return PyMC's NUTS, with a dense mass matrix that begins as the curvature at the start."""
    point, position, function = compiled
    size = len(position)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        potential = QuadPotentialFullAdapt(
            size,
            initial_mean=position,
            initial_cov=compiled.covariance(),
            initial_weight=size + 1,  # the fewest draws that could give a covariance
            adaptation_window=max(FEWEST_WINDOW_DRAWS, WINDOW_DRAWS_PER_PARAMETER * size),
        )
    return InterruptibleNUTS(
        model=model, potential=potential, logp_dlogp_func=function, initial_point=point, **settings
    )


def compile_at(
    model: pm.Model, start: dict[str, Any], compile_kwargs: dict[str, Any]
) -> CompiledModel:
    """Compile a model's density, and express some starting values in its coordinates."""
    with python_back_end():
        point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set())(0)
    position = as_vector(model, point).data
    with collector_paused():
        function = model.logp_dlogp_function(
            ravel_inputs=True, initial_point=point, **compile_kwargs
        )
        function.trust_input = True
        function.set_extra_values(point)  # the discrete variables, which other steps move
        function([position])  # Numba compiles at the first call
    return CompiledModel(point=point, position=position, function=function)


def as_vector(model: pm.Model, point: dict[str, NDArray]) -> RaveledVars:
    """Return a point's continuous variables as one vector, with what it takes to undo that."""
    return DictToArrayBijection.map({v.name: point[v.name] for v in model.continuous_value_vars})


def laplace_covariance(gradient: Callable, position: NDArray) -> NDArray:
    """Return the inverse of the curvature at a position, made positive definite."""
    steps = DIFFERENCE_STEP * np.eye(len(position), dtype=position.dtype)
    differences = [gradient(position - h) - gradient(position + h) for h in steps]
    curvature = np.array(differences, dtype=float) / (2 * DIFFERENCE_STEP)
    if not np.isfinite(curvature).all():
        raise ValueError("The model's gradient is not finite at the starting values.")
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return (vectors / np.maximum(np.abs(values), MIN_CURVATURE)) @ vectors.T
