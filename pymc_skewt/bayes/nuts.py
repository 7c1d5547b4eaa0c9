"""NUTS with a dense mass matrix, started from the curvature at the mode."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_skewt.compat import python_back_end

# In coordinates without units: far below a posterior spread, and above float32's rounding.
DIFFERENCE_STEP = 1e-3
# A direction that is flat at the mode is seldom flat for more than one unit of those coordinates.
MIN_CURVATURE = 1.0
# How many tuning draws the present mass matrix counts for in the next.
PRESENT_WEIGHT = 10
# The earliest tuning draws are left out, since a chain may have been on its way to the posterior.
FORGOTTEN_SHARE = 0.2
# The mass matrix changes after this many tuning draws, and then at each growth by this factor.
FIRST_UPDATE = 20
UPDATE_GROWTH = 1.25


class MatchedPotential(QuadPotentialFull):
    """A dense mass matrix that tuning takes from the draws and from their gradients.

    The inverse mass is the geometric mean of the draws' covariance and the inverse of the
    gradients'. For a normal posterior their sampling errors cancel, so it needs few draws.
    """

    def __init__(self, covariance: NDArray) -> None:
        super().__init__(covariance)
        self.first_guess = covariance
        self.reset()

    def reset(self) -> None:
        """Begin a new chain."""
        self.draws: list[NDArray] = []
        self.gradients: list[NDArray] = []
        self.next_update: float = FIRST_UPDATE
        self._set_root(np.linalg.cholesky(self.first_guess))

    def _set_root(self, root: NDArray) -> None:
        self.roots = np.array([root, root.T], dtype=float, order="C")
        super().__init__(root @ root.T, self.dtype, self.rng)

    def update(self, sample: NDArray, grad: NDArray, tune: bool) -> None:
        """Take in one draw."""
        if not tune:
            return
        self.draws.append(sample.copy())
        self.gradients.append(grad.copy())
        if len(self.draws) < self.next_update:
            return
        self.next_update *= UPDATE_GROWTH
        first = int(FORGOTTEN_SHARE * len(self.draws))
        # In the present matrix's units, that matrix is the identity for draws and gradients alike.
        root = self.roots[0]
        spread = _scatter(np.linalg.solve(root, np.transpose(self.draws[first:])).T)
        curvature = _scatter(np.array(self.gradients[first:]) @ root)
        half = np.linalg.cholesky(spread)
        values, vectors = np.linalg.eigh(half.T @ curvature @ half)
        self._set_root(root @ half @ vectors / values**0.25)


def _scatter(rows: NDArray) -> NDArray:
    """Return the rows' sums of squares about their mean, drawn toward the identity."""
    centered = rows - rows.mean(axis=0)
    return centered.T @ centered + PRESENT_WEIGHT * np.eye(rows.shape[1])


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Unwrap a Ctrl-C that arrived while Numba was handing a function's results to Python."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


class Progress:
    """A callback for ``pm.sample`` that knows which chains were cut short, and calls the user's."""

    def __init__(self, callback: Callable | None) -> None:
        self.callback = callback
        self.unfinished: set[int] = set()

    def __call__(self, trace: Any, draw: Any) -> None:
        self.unfinished.discard(draw.chain)
        if self.callback is not None:
            self.callback(trace=trace, draw=draw)  # it may raise, to end its chain on purpose
        if draw.draw_idx + 1 < getattr(trace, "draws", 0):
            self.unfinished.add(draw.chain)


class InterruptibleNUTS(pm.NUTS):
    """NUTS that one Ctrl-C stops for good. On one core, PyMC would go on to the next chain."""

    #: That of a `Progress`. Another process has a copy, which stays empty.
    unfinished: Collection[int] = ()

    def astep(self, q0: Any) -> Any:
        if self.iter_count == 0 and self.unfinished:
            raise KeyboardInterrupt
        with plain_interrupts():
            return self.advance(q0)

    def advance(self, q0: Any) -> Any:
        """Make one transition."""
        return super().astep(q0)


def dense_nuts(
    model: pm.Model, start: dict[str, Any], compile_kwargs: dict[str, Any], **settings: Any
) -> InterruptibleNUTS:
    """Return a NUTS step for ``model``, scaled for the neighbourhood of ``start``."""
    point, position, function = _compile_at(model, start, compile_kwargs)
    potential = MatchedPotential(laplace_covariance(_gradient_of(function), position))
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
