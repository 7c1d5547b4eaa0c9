"""What a fitted mixture says about rows, one chunk at a time."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from .estep import log_joint
from .parameters import Parameters
from .survey import counted


class Totals(NamedTuple):
    """Weighted sums over the rows that have an observed cell."""

    log_likelihood: float
    entropy: float  # of the membership probabilities
    weight: float


def _normalise(
    parameters: Parameters, n_points: int | None, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    joint = log_joint(values, parameters, n_points).T
    highest = joint.max(0)
    shares = np.exp(joint - highest)
    total = shares.sum(0)
    return (shares / total).T, highest + np.log(total)


def probabilities(parameters: Parameters, n_points: int | None, values: np.ndarray) -> np.ndarray:
    """Return each row's membership probabilities."""
    return _normalise(parameters, n_points, values)[0]


def labels(parameters: Parameters, n_points: int | None, values: np.ndarray) -> np.ndarray:
    """Return each row's most probable component."""
    return log_joint(values, parameters, n_points).argmax(1)


def log_densities(parameters: Parameters, n_points: int | None, values: np.ndarray) -> np.ndarray:
    """Return each row's log density, which is 0 for an empty row."""
    return np.where(counted(values, None), _normalise(parameters, n_points, values)[1], 0.0)


def totals(
    parameters: Parameters,
    n_points: int | None,
    values: np.ndarray,
    weights: np.ndarray | None,
    start: int,
) -> Totals:
    """Sum over one chunk."""
    weights = counted(values, weights)
    shares, log_density = _normalise(parameters, n_points, values[weights > 0])
    weights = weights[weights > 0]
    return Totals((weights * log_density).sum(), (weights * entr(shares.T)).sum(), weights.sum())
