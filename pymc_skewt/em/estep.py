"""The E-step on one chunk of rows."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_skewt import density, tcdf
from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.units import Units
from pymc_skewt.em.approximations import monte_carlo_moments, sequential_moments
from pymc_skewt.em.sums import Sums, accumulate, exact_sums
from pymc_skewt.model.likelihood import marginal, patterns, take_columns
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.tcdf import native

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


def make_pieces(chunk: Chunk, units: Units) -> list[Piece]:
    """Standardise a chunk and split it by pattern. Rows of no weight are dropped."""
    values, weights = chunk.values, chunk.weights
    if weights is None:
        weights = np.ones(len(values))
    elif not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    values = units.standardise(values)
    return [
        Piece(
            tcdf.as_doubles(take_columns(values[rows], columns)),
            tcdf.as_doubles(weights[rows]),
            columns,
        )
        for rows, columns in patterns(values)
    ]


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
