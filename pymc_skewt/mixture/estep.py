"""The E-step on one chunk of rows."""

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import density, tcdf
from ..tcdf import native
from .approximations import monte_carlo_moments, sequential_moments
from .parameters import Parameters, Units
from .sums import Sums, accumulate, exact_sums

METHODS = ("exact", "sequential", "monte_carlo")

_DRAWS_AT_ONCE = 1 << 17  # bounds the Monte Carlo E-step's memory


class Piece(NamedTuple):
    """Standardised rows that have the same cells missing, with those columns left out."""

    values: np.ndarray
    weights: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class Recipe:
    """How the E-step gets its moments."""

    method: str = "exact"
    n_points: int = 0
    draws: int = 0
    seed: tuple[int, ...] = ()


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


def make_pieces(values: np.ndarray, weights: np.ndarray | None, units: Units) -> list[Piece]:
    """Standardise a chunk and split it by pattern. Rows of no weight are dropped."""
    if weights is None:
        weights = np.ones(len(values))
    elif not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    values = np.subtract(values, units.shift, order="C")
    values /= units.spread
    return [
        Piece(
            tcdf.as_doubles(_take(values[rows], columns)), tcdf.as_doubles(weights[rows]), columns
        )
        for rows, columns in patterns(values)
    ]


def _take(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return values if columns.size == values.shape[1] else values[:, columns]


def marginal(
    parameters: Parameters, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return mu, scale, delta and nu of the components' marginals on some columns."""
    mu, scale, delta = parameters.mu, parameters.scale, parameters.delta
    if columns.size < mu.shape[1]:
        mu, scale, delta = mu[:, columns], scale[:, columns[:, None], columns], delta[:, columns]
    return mu, scale, delta, parameters.nu


def add_up(parts: Iterable[Sums | None]) -> Sums | None:
    """Add in the order given, so that the result does not depend on who computed what."""
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else Sums(*map(operator.add, total, part))
    return total


def _piece_sums(
    piece: Piece, parameters: Parameters, recipe: Recipe, rng: np.random.Generator | None
) -> Sums:
    (_, p, q), columns = parameters.delta.shape, piece.columns
    arrays = tuple(map(tcdf.as_doubles, (parameters.weights, *marginal(parameters, columns))))
    weights, *components = arrays
    sequential = recipe.method == "sequential" and q > 1
    if not sequential and (rng is None or q == 0):
        native.load()
        return exact_sums((piece.values, piece.weights), arrays, columns, p, recipe.n_points)
    terms = density.split(piece.values, *components)
    if rng is None:
        log_cdf, derivatives = sequential_moments(terms)
    else:
        log_cdf, derivatives = monte_carlo_moments(terms, recipe.n_points, recipe.draws, rng)
    moments = tuple(map(tcdf.as_doubles, derivatives))
    return accumulate(terms, log_cdf, moments, weights, components[-1], piece.weights, columns, p)


def e_step(pieces: list[Piece], index: int, parameters: Parameters, recipe: Recipe) -> Sums | None:
    """Return the sums over chunk number `index`, or None if it has no rows."""
    rng = None
    if recipe.method == "monte_carlo":
        rng = np.random.default_rng([*recipe.seed, index])
        step = max(1, _DRAWS_AT_ONCE // recipe.draws)
        pieces = [
            Piece(piece.values[at : at + step], piece.weights[at : at + step], piece.columns)
            for piece in pieces
            for at in range(0, len(piece.values), step)
        ]
    return add_up(_piece_sums(piece, parameters, recipe, rng) for piece in pieces)


def log_joint(values: np.ndarray, parameters: Parameters, n_points: int | None) -> np.ndarray:
    """Return log(weight * density), (n, g), for rows with NaN in their missing cells."""
    result = np.zeros((len(values), len(parameters.weights)))
    for rows, columns in patterns(values):
        components = marginal(parameters, columns)
        observed = _take(values[rows], columns)
        result[rows] = density.component_logpdf(observed, *components, n_points=n_points).T
    with np.errstate(divide="ignore"):
        return result + np.log(parameters.weights)
