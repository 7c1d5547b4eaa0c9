"""The density of pieces of rows under several components: the terms, and then the t-CDF."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt import tcdf
from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, entry_point, inlined, separate
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    add_to,
    broadcast,
    load,
    store,
    where,
)
from pymc_skewt.tcdf.elementary import log_constant

from .cdfs import add_cdfs, add_univariate_cdfs, limits_are_ordinary
from .pieces import UNLABELLED, Packed, Piece
from .pullback import count_fields
from .terms import TERMS, Terms, factorise, make_terms, order_columns, whiten

#: A share of a row's likelihood that is lost in rounding.
NEGLIGIBLE = 1e-17
#: In place of one of the kernel's methods: leave the t-CDF out.
TERMS_ONLY = -1
#: Each component's class, which is what a row's label names, or -1 for none. None stands for a
#: class of its own for each component.
ClassOf = Sequence[int] | np.ndarray | None


class Components(NamedTuple):
    """g weighted components, as contiguous float64 arrays."""

    weights: np.ndarray  # (g,)
    mu: np.ndarray  # (g, p)
    scale: np.ndarray  # (g, p, p)
    delta: np.ndarray  # (g, p, q)
    nu: np.ndarray  # (g,)

    @classmethod
    def of(cls, *arrays: np.ndarray) -> "Components":
        """Convert any arrays."""
        return cls(*map(tcdf.as_doubles, arrays))


class ByRow(NamedTuple):
    """What differs between rows, and the derivatives in it. An empty array stands for none."""

    offsets: np.ndarray  # (g V, p, LANES): added to the locations
    log_weights: np.ndarray  # (g V, LANES): added to those of the components
    #: (g V, p + 1 + q, LANES): the score of the location, E[W] and E[W U], times the cotangent.
    lines: np.ndarray


class Evaluated(NamedTuple):
    """A piece under g components. Groups and vectors are in the order of the components."""

    terms: Terms  # whose `log_symmetric` includes the log weight
    log_joint: np.ndarray  # (g V, LANES): -inf for padding, and for a pair that was skipped
    slopes: np.ndarray  # (g V, fields, LANES): log T's derivatives, where there is a t-CDF
    constants: np.ndarray  # (G,): each group's log(weight * 2^q t) at z = 0
    by_row: ByRow


PACKED = numba_type(Packed, 3, 2, 2, types.int64[::1])
COMPONENTS = numba_type(Components, 1, 2, 3, 3, 1)
BY_ROW = numba_type(ByRow, 3, 2, 3)
EVALUATED = numba_type(Evaluated, TERMS, 2, 3, 1, BY_ROW)


@compiled
def make_by_row(vectors: int, p: int, q: int, moved: bool, weighted: bool, lines: bool) -> ByRow:
    """Allocate for g V vectors. Python may call this too."""
    return ByRow(
        offsets=np.empty((vectors * moved, p, LANES)),
        log_weights=np.empty((vectors * weighted, LANES)),
        lines=np.empty((vectors * lines, p + 1 + q, LANES)),
    )


@compiled
def alike_rows() -> ByRow:
    """Return what stands for rows that share their weights and locations."""
    return ByRow(np.empty((0, 0, LANES)), np.empty((0, LANES)), np.empty((0, 0, LANES)))


@compiled
def make_evaluated(
    rows: Packed, delta: np.ndarray, k: int, derivatives: bool, by_row: ByRow
) -> Evaluated:
    """Allocate for rows with k censored cells. Python may call this too."""
    g, p, q = delta.shape
    vectors = g * len(rows.values)
    return Evaluated(
        terms=make_terms(g * len(rows.codes), vectors, p, q, k + q),
        log_joint=np.empty((vectors, LANES)),
        slopes=np.empty((vectors * derivatives, count_fields(k + q), LANES)),
        constants=np.empty(g * len(rows.codes)),
        by_row=by_row,
    )


@inlined
def allows(labels: Real, own_class: float) -> Real:
    """Tell in which lanes a row's label lets it belong to a component of this class."""
    return absolute((labels - UNLABELLED) * (labels - own_class)) < 0.5


@separate(PACKED, COMPONENTS, EVALUATED)
def factorise_into(rows: Packed, components: Components, result: Evaluated) -> None:
    """Do the part of an evaluation that depends on the rows' patterns alone."""
    weights, _, scale, delta, nu = components
    g, p, q = delta.shape
    patterns = len(rows.codes)
    columns = np.empty(p, np.intp)
    root = np.empty((p + q + 1, p + q))
    for k in range(g):
        previous = -1
        constant = 0.0
        for pattern in range(patterns):
            group = k * patterns + pattern
            codes = rows.codes[pattern]
            o = order_columns(codes, columns)
            if o != previous:
                previous = o
                constant = log_constant(nu[k], o)[0] + np.log(weights[k])
            log_scale = factorise(result.terms, group, scale[k], delta[k], codes, columns, o, root)
            result.constants[group] = constant + log_scale


@separate(PACKED, COMPONENTS, types.int64[::1], types.int64, types.int64, types.float64, EVALUATED)
def complete_into(
    rows: Packed,
    components: Components,
    classes: np.ndarray,
    method: int,
    n_points: int,
    negligible: float,
    result: Evaluated,
) -> None:
    """Do the rest, after `factorise_into`. A label allows the components that are of its class."""
    _, mu, _, delta, nu = components
    terms, log_joint, slopes, constants, by_row = result
    g, p, q = delta.shape
    r = terms.limits.shape[1]
    starts = rows.starts
    patterns, vectors = len(rows.codes), len(rows.values)
    columns = np.empty(p, np.intp)
    centered = np.empty((p, LANES))
    bounds = np.empty((g * vectors, LANES))
    for k in range(g):
        for pattern in range(patterns):
            group = k * patterns + pattern
            at = k * vectors + starts[pattern]
            values = rows.values[starts[pattern] : starts[pattern + 1]]
            o = order_columns(rows.codes[pattern], columns)
            constant = constants[group]
            whiten(
                terms, group, at, values, mu[k], by_row.offsets, nu[k], constant, columns, o,
                r - q, centered,
            )  # fmt: skip
        for v in range(vectors):
            at = k * vectors + v
            if len(by_row.log_weights):
                add_to(terms.log_symmetric, at, load(by_row.log_weights, at))
            allowed = allows(load(rows.labels, v), classes[k])
            value = where(allowed, load(terms.log_symmetric, at), -math.inf)
            store(bounds, at, value)
            store(log_joint, at, value if r == 0 or method == TERMS_ONLY else broadcast(-math.inf))
    if r == 0 or method == TERMS_ONLY:
        return
    if r == 1 and limits_are_ordinary(terms, starts):
        add_univariate_cdfs(terms, starts, bounds, log_joint, slopes)
    else:
        add_cdfs(terms, starts, bounds, method, n_points, negligible, log_joint, slopes)


def as_plain_tuples(found: Evaluated) -> tuple:
    """Numba is slow to recognise named tuples, so Python hands over plain ones."""
    return found.terms[:], found.log_joint, found.slopes, found.constants, found.by_row[:]


@compiled
def from_plain_tuples(found: tuple) -> Evaluated:
    """Undo `as_plain_tuples`."""
    return Evaluated(Terms(*found[0]), found[1], found[2], found[3], ByRow(*found[4]))


@entry_point
def _evaluate(arrays: tuple, method: int, n_points: int, negligible: float, result: tuple) -> None:
    rows = Packed(*arrays[0])
    components = Components(*arrays[1])
    classes = arrays[2]
    found = from_plain_tuples(result)
    factorise_into(rows, components, found)
    complete_into(rows, components, classes, method, n_points, negligible, found)


def class_array(components: Components, class_of: ClassOf) -> np.ndarray:
    """Return each component's class."""
    g = len(components.nu)
    if class_of is None:
        return np.arange(g, dtype=np.int64)
    if len(class_of) != g:
        raise ValueError(f"class_of has {len(class_of)} entries, but there are {g} components.")
    return np.maximum(np.asarray(class_of, np.int64), UNLABELLED)


def evaluate(
    piece: Piece,
    components: Components,
    method: int,
    n_points: int,
    negligible: float = 0.0,
    derivatives: bool = False,
    class_of: ClassOf = None,
    by_row: ByRow | None = None,
) -> Evaluated:
    """Evaluate a piece by one of the kernel's methods.

    A pair may be skipped if it has less than `negligible` times the likelihood of its row's best.
    """
    by_row = by_row or alike_rows()
    result = make_evaluated(piece.packed, components.delta, piece.n_censored, derivatives, by_row)
    arrays = piece.packed[:], components[:], class_array(components, class_of)
    _evaluate(arrays, method, n_points, float(negligible), as_plain_tuples(result))
    return result


def label_rows(piece: Piece, labels: np.ndarray | None) -> Piece:
    """Tie each row to its class in `labels`, where that is not negative."""
    if labels is not None:
        lanes = piece.packed.labels.reshape(-1)
        lanes[piece.lanes] = np.maximum(labels[piece.rows], UNLABELLED)
    return piece
