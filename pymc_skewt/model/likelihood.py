"""What a fitted mixture says about rows, one chunk at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt import density
from pymc_skewt.data.sources import Chunk
from pymc_skewt.model.parameters import Parameters


class Totals(NamedTuple):
    """Weighted sums over the rows that have an observed cell."""

    log_likelihood: float
    entropy: float  # of the membership probabilities
    weight: float


def patterns(values: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """Yield the rows and the observed columns of each pattern of missing cells that has any."""
    missing = np.isnan(values)
    if not missing.any():
        if len(values):
            yield slice(None), np.arange(values.shape[1])
        return
    order = np.lexsort(missing.T)
    breaks = np.flatnonzero((missing[order[1:]] != missing[order[:-1]]).any(1)) + 1
    for rows in np.split(order, breaks):
        if not missing[rows[0]].all():
            yield rows, np.flatnonzero(~missing[rows[0]])


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return some columns, without a copy if they are all."""
    return values if columns.size == values.shape[1] else values[:, columns]


def marginal(
    parameters: Parameters, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return mu, scale, delta and nu of the components' marginals on some columns."""
    mu, scale, delta = parameters.mu, parameters.scale, parameters.delta
    if columns.size < mu.shape[1]:
        mu, scale, delta = mu[:, columns], scale[:, columns[:, None], columns], delta[:, columns]
    return mu, scale, delta, parameters.nu


def log_joint(values: np.ndarray, parameters: Parameters, n_points: int | None) -> np.ndarray:
    """Return log(weight * density), (n, g), for rows with NaN in their missing cells."""
    result = np.zeros((len(values), len(parameters.weights)))
    for rows, columns in patterns(values):
        components = marginal(parameters, columns)
        observed = take_columns(values[rows], columns)
        result[rows] = density.component_logpdf(observed, *components, n_points=n_points).T
    with np.errstate(divide="ignore"):
        return result + np.log(parameters.weights)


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
    return np.where(Chunk(values).counted, _normalise(parameters, n_points, values)[1], 0.0)


def totals(parameters: Parameters, n_points: int | None, chunk: Chunk) -> Totals:
    """Sum over one chunk."""
    values, weights = chunk.values, chunk.counted
    shares, log_density = _normalise(parameters, n_points, values[weights > 0])
    weights = weights[weights > 0]
    return Totals((weights * log_density).sum(), (weights * entr(shares.T)).sum(), weights.sum())
