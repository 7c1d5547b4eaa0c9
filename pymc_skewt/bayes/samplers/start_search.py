"""Find a start for a user's model, of whose own variables the fit knows nothing.

Their defaults may lie far from the posterior, or at a poor mode of it: with slopes of zero, two
crossing lines look like two blobs. The chains would then tune to the wrong place, or stay there.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import ancestors
from scipy.optimize import minimize

from pymc_skewt.bayes.samplers.curvature import CompiledModel, as_vector
from pymc_skewt.compat import python_back_end

# Restarts with the user's variables drawn from their prior. Each costs at most one gradient for
# each draw of tuning, so together they take about as long as it takes to tune one chain.
RESTARTS = 8


def search_start(
    model: pm.Model, compiled: CompiledModel, start: dict[str, Any], n_gradients: int
) -> tuple[CompiledModel, dict[str, Any]]:
    """Return the best mode that some restarts find, unless the start is about as good.

    A variable that only sets other variables' priors is held, because a hierarchy has its mode
    where its spread is zero.
    """
    likelihood = [*model.observed_RVs, *model.potentials]
    in_likelihood = set(ancestors(likelihood, blockers=model.free_RVs))
    moved = [rv for rv in model.free_RVs if rv in in_likelihood or rv.name in start]
    users = [rv.name for rv in moved if rv.name not in start]
    if not users or model.discrete_value_vars:
        return compiled, start
    names = {model.rvs_to_values[rv].name for rv in moved}
    flags = {name: np.full(value.shape, name in names) for name, value in compiled.point.items()}
    directions = _whitened_directions(compiled, as_vector(model, flags).data.astype(bool))
    positions = [compiled.position, *_prior_positions(model, start, users)]
    modes = [_maximise(compiled.function, each, directions, n_gradients) for each in positions]
    value, position = max(modes, key=lambda mode: mode[0])
    # The log density of a typical draw is below the mode's by half the number of coordinates.
    if not value > compiled.function([compiled.position])[0] + len(position):
        return compiled, start

    point = DictToArrayBijection.rmap(as_vector(model, compiled.point)._replace(data=position))
    with python_back_end():
        constrained = model.replace_rvs_by_values(model.free_RVs)
        values = model.compile_fn(constrained, inputs=model.value_vars, on_unused_input="ignore")
        found = dict(zip((rv.name for rv in model.free_RVs), values(point), strict=True))
    return compiled._replace(point=point, position=position), found


def _whitened_directions(compiled: CompiledModel, moves: NDArray[np.bool_]) -> NDArray:
    """Return a step of one standard deviation, by the start's curvature, for each that moves."""
    precision = np.linalg.inv(compiled.covariance())[np.ix_(moves, moves)]
    directions = np.zeros((len(moves), moves.sum()))
    directions[moves] = np.linalg.inv(np.linalg.cholesky(precision)).T
    return directions


def _prior_positions(model: pm.Model, start: dict[str, Any], drawn: list[str]) -> Iterator[NDArray]:
    """Yield the start with some variables drawn from their prior, unless that is improper."""
    overrides: dict[Any, Any] = start | dict.fromkeys(drawn, "prior")
    with python_back_end():
        initial_point = make_initial_point_fn(model=model, overrides=overrides, jitter_rvs=set())
    for seed in range(RESTARTS):
        try:
            yield as_vector(model, initial_point(seed)).data
        except NotImplementedError:
            return


def _maximise(
    function: Callable, origin: NDArray, directions: NDArray, n_gradients: int
) -> tuple[float, NDArray]:
    """Return the highest log density that L-BFGS reaches from an origin, and its position."""

    def position_at(step: NDArray) -> NDArray:
        return (origin + directions @ step).astype(origin.dtype)

    def loss(step: NDArray) -> tuple[float, NDArray]:
        value, gradient = function([position_at(step)])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros(len(step))
        return -float(value), -gradient @ directions

    no_step = np.zeros(directions.shape[1])
    with np.errstate(all="ignore"):  # a draw from a wide prior may overflow
        best = minimize(loss, no_step, jac=True, method="L-BFGS-B", options={"maxfun": n_gradients})
    return -best.fun, position_at(best.x)
