"""What a block of parameters must know: its prior, its free coordinates and its M-step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure

#: Values of some parameters, or derivatives in them, by name.
Arrays = dict[str, np.ndarray]
#: Carries a gradient in the parameters, at these parameters, over to a block's coordinates.
PullBack = Callable[[Any, Arrays], np.ndarray]

_ENTRIES_KEPT = 64
_LEAST_INFORMATION = 1e-4  # as a share of all rows: an empty component must not take huge steps
LOG_2PI = np.log(2 * np.pi)
_SMALLEST_EIGENVALUE = 1e-15  # as a share of the largest: any smaller one is rounding


class Problem(NamedTuple):
    """What the blocks of one model share, in the fitter's units."""

    structure: Structure
    prior: ResolvedPrior | None = None
    floor: float | np.ndarray = 0.0  # Sigma less this diagonal, or multiple of I, stays positive
    penalty: np.ndarray | float = 0.0  # FiMReSt's beta for each component


@dataclass(frozen=True)
class Origin:
    """The parameters at which coordinates are zero, for n rows."""

    at: Any
    n: float

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each component's number of rows."""
        return self.at.shares * self.n

    @cached_property
    def omega(self) -> np.ndarray:
        """Each component's Omega."""
        return self.at.omega

    @cached_property
    def frame(self) -> np.ndarray:
        """Its columns are the directions, and lengths, of unit steps in each component."""
        return symmetric_root(self.omega)

    @cached_property
    def pooled_frame(self) -> np.ndarray:
        """The same for steps that all components take together."""
        return symmetric_root(self.omega.mean(0, keepdims=True)).repeat(len(self.omega), 0)

    def information(self, entries: "Entries", *arrays: np.ndarray) -> np.ndarray:
        """Return the information about coordinates, from that about the entries that they move."""
        return entries.collect(*arrays) + _LEAST_INFORMATION * self.n


class Coordinates(NamedTuple):
    """A block's unconstrained coordinates about an origin."""

    information: np.ndarray  # a first guess at the curvature along each
    place: Callable[[np.ndarray], tuple[Arrays, PullBack]]


class Entries:
    """Maps between some arrays and their free entries, numbered as in `Structure.numbering`."""

    def __init__(self, structure: Structure, *names: str) -> None:
        numbering = [structure.numbering[name] for name in names]
        flat = np.concatenate(numbering, axis=None)
        free = np.unique(flat[flat >= 0])
        self.size = len(free)
        # Fixed entries read and write a spare last coordinate.
        self._numbers = [np.where(n < 0, self.size, np.searchsorted(free, n)) for n in numbering]
        self._flat = np.concatenate(self._numbers, axis=None)

    @staticmethod
    @lru_cache(_ENTRIES_KEPT)
    def of(structure: Structure, *names: str) -> "Entries":
        """Return the entries of some of a structure's parameters."""
        return Entries(structure, *names)

    def spread(self, point: np.ndarray) -> list[np.ndarray]:
        """Return the arrays that a point fills, with zeros in their fixed entries."""
        padded = np.zeros(self.size + 1)
        padded[:-1] = point
        return [padded[numbers] for numbers in self._numbers]

    def collect(self, *arrays: np.ndarray) -> np.ndarray:
        """Add up, for each coordinate, the entries that it moves."""
        entries = arrays[0].ravel() if len(arrays) == 1 else np.concatenate(arrays, axis=None)
        return np.bincount(self._flat, entries, self.size + 1)[:-1]


class Block:
    """Some of a model's parameters."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.structure = problem.structure
        self.prior = problem.prior

    def log_prior(self, at: Any) -> tuple[float, Arrays]:
        """Return the log prior density less `normaliser`, and its gradient."""
        raise NotImplementedError

    @property
    def normaliser(self) -> float:
        """The part of the log prior density that does not depend on the parameters."""
        return 0.0

    def coordinates(self, origin: Origin) -> Coordinates:
        """Return coordinates that are zero at the origin."""
        raise NotImplementedError

    def maximise(self, at: Any, expected: Expectations) -> Parameters:
        """Take the M-step for this block alone. One that moves the locations tells `expected`."""
        raise NotImplementedError


def symmetric_root(matrices: np.ndarray) -> np.ndarray:
    """Return symmetric square roots; unlike Cholesky's, they survive a pivot rounded to zero."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE * values[:, -1:]))
    return vectors * roots[:, None] @ vectors.mT


def least_squares(symmetric: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return pinv(symmetric) @ right. NumPy's `pinv` would take half of the M-step's time."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = abs(values) > _SMALLEST_EIGENVALUE * abs(values).max(axis=-1, keepdims=True, initial=0)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=kept)
    return vectors @ (inverse[..., None] * (vectors.mT @ right))


def log_det(matrices: np.ndarray) -> np.ndarray:
    """Return the logarithm of each determinant."""
    return np.linalg.slogdet(matrices).logabsdet
