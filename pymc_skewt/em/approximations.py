"""The approximate E-steps of Kim (2020) and Lin (2010).

Each supplies what the exact E-step takes from the t-CDF: log T, and (g, G, g_m, x . g). For
V ~ Gamma(m/2, rate m/2) and Z | V ~ N(0, Lambda / V), given Z <= x, these are the moments

    E[V] = 1 + x . g / m,     E[V Z] = -Lambda g,     E[V Z Z'] = Lambda + 2 Lambda G Lambda,
    E[log V] = 2 g_m + E[V] - 1 - log(m/2) + digamma(m/2).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_skewt import tcdf
from pymc_skewt.density.evaluation import Evaluated
from pymc_skewt.density.faces import Regions, log_face
from pymc_skewt.density.pieces import Piece
from pymc_skewt.density.pullback import ALONG, DOF, SLOPES
from pymc_skewt.tcdf.block import SEQUENTIAL

# Far in a tail, where a row has no weight, two approximations can differ by any factor.
_LARGEST_RATIO = 100.0
_DRAWS_AT_ONCE = 1 << 17  # bounds the Monte Carlo E-step's memory


class Derivatives(NamedTuple):
    """The derivatives of log T, for each row."""

    d_x: np.ndarray  # g
    d_scale: np.ndarray  # G
    d_m: np.ndarray  # g_m
    along: np.ndarray  # x . g


def _regions(piece: Piece, found: Evaluated) -> Regions:
    """Return the t-CDFs of a piece's rows, component after component."""
    x = piece.collect(found.terms.limits)
    groups = piece.groups(len(x)).ravel()
    return Regions(x.reshape(len(groups), -1), found.terms.conditional, found.terms.dof, groups)


def _write(piece: Piece, found: Evaluated, log_cdf: np.ndarray, derivatives: Derivatives) -> None:
    """Complete what was evaluated without the t-CDF."""
    vectors, fields, lanes = found.slopes.shape
    g = vectors // len(piece.packed.values)
    lower_triangle = np.tril_indices(derivatives.d_x.shape[1])

    by_row = np.zeros((len(log_cdf), fields))
    by_row[:, DOF] = derivatives.d_m
    by_row[:, ALONG] = derivatives.along
    by_row[:, SLOPES:] = np.c_[derivatives.d_x, derivatives.d_scale[:, *lower_triangle]]

    by_lane = np.zeros((g, piece.packed.labels.size, fields))
    by_lane[:, piece.lanes] = by_row.reshape(g, -1, fields)
    found.slopes[:] = by_lane.reshape(vectors, lanes, fields).mT
    found.log_joint.reshape(g, -1)[:, piece.lanes] += log_cdf.reshape(g, -1)


def add_sequential_moments(piece: Piece, found: Evaluated) -> None:
    """Put sequential CDFs into the exact formulas for the moments, as Kim does.

    The derivatives of the approximation itself would lead to its own, biased, optimum.
    """
    regions = _regions(piece, found)
    x, scale, m, group = regions
    log_cdf, _, _, d_m = tcdf.logcdf_rows(*regions, SEQUENTIAL, 0, True)

    def face_ratio(*fixed: int) -> np.ndarray:
        face = log_face(regions, list(fixed), 2 - len(fixed), SEQUENTIAL)
        return np.exp(np.minimum(face - log_cdf, _LARGEST_RATIO))

    q = x.shape[1]
    d_x = np.empty(x.shape)
    d_scale = np.zeros((*x.shape, q))
    for i in range(q):
        d_x[:, i] = face_ratio(i)
        for j in range(i):
            d_scale[:, i, j] = d_scale[:, j, i] = 0.5 * face_ratio(i, j)
    # T stays the same when a coordinate and its limit are rescaled together: that gives G_ii.
    diagonal = -0.5 * x * d_x - (d_scale * scale[group]).sum(-1)
    d_scale[:, range(q), range(q)] = diagonal / scale.diagonal(0, 1, 2)[group]

    # E[V] is the ratio of a t-CDF with two more degrees of freedom to this one.
    raised = Regions(x * np.sqrt(1 + 2 / m)[group, None], scale, m + 2, group)
    finite_m = np.where(np.isinf(m), 0, m)
    along = finite_m[group] * np.expm1(raised.log_cdf(SEQUENTIAL) - log_cdf)
    _write(piece, found, log_cdf, Derivatives(d_x=d_x, d_scale=d_scale, d_m=d_m, along=along))


def _sample_moments(
    x: np.ndarray, scale: np.ndarray, m: np.ndarray, draws: int, rng: np.random.Generator
) -> Derivatives:
    """Estimate (g, G, g_m, x . g) from weighted draws of (V, Z), Z <= x, for rows of one component.

    Each row has its own `scale` and `m`.
    """
    n, q = x.shape
    is_normal = np.isinf(m[0])

    # The coordinates are drawn one after another, the most restricted first.
    standard = x / np.sqrt(scale.diagonal(0, 1, 2))
    order = np.argsort(standard, axis=1)
    limits = np.take_along_axis(x, order, 1)
    ordered_scale = scale[np.arange(n)[:, None, None], order[..., None], order[:, None]]
    factor = np.linalg.cholesky(ordered_scale)

    v = np.ones((n, draws))
    log_weights = np.zeros((n, draws))
    if not is_normal:  # a limit far below zero makes small V likely
        tilt = np.minimum(standard.min(1, keepdims=True), 0) ** 2
        v = rng.gamma(m[:, None] / 2, 2 / (m[:, None] + tilt), (n, draws))
        log_weights = 0.5 * tilt * v
    y = np.zeros((n, draws, q))  # sqrt(V) Z = factor y
    for i in range(q):
        bound = np.sqrt(v) * limits[:, [i]] - (y @ factor[:, i, :, None])[..., 0]
        log_mass = special.log_ndtr(bound / factor[:, [i], i])
        y[..., i] = special.ndtri_exp(log_mass - rng.exponential(size=(n, draws)))
        log_weights += log_mass
    weights = special.softmax(log_weights, axis=1)

    first_order = np.argsort(order, axis=1)
    whitener = np.take_along_axis(np.linalg.inv(factor), first_order[:, None], 2)
    second_moment = (weights[..., None] * y).mT @ y
    d_x = -((weights * np.sqrt(v))[:, None] @ y @ whitener)[:, 0]
    d_scale = 0.5 * whitener.mT @ (second_moment - np.eye(q)) @ whitener
    if is_normal:
        return Derivatives(d_x=d_x, d_scale=d_scale, d_m=np.zeros(n), along=np.zeros(n))
    d_m = 0.5 * ((weights * (np.log(v) - v + 1)).sum(1) + np.log(m / 2) - special.digamma(m / 2))
    mean_v = (weights * v).sum(1)
    return Derivatives(d_x=d_x, d_scale=d_scale, d_m=d_m, along=m * (mean_v - 1))


def add_monte_carlo_moments(
    piece: Piece, found: Evaluated, n_points: int, draws: int, rng: np.random.Generator
) -> None:
    """Estimate the moments from random draws. Responsibilities use the exact CDF, as Lin's do.

    The draws are independent and weighted: a Gibbs sampler stalls when Lambda is nearly singular.
    """
    regions = _regions(piece, found)
    x, scale, m, group = regions
    n, q = x.shape
    n_components = len(m) // len(piece.packed.codes)
    by_component = np.arange(n).reshape(n_components, -1)
    results = Derivatives(
        d_x=np.empty((n, q)), d_scale=np.empty((n, q, q)), d_m=np.empty(n), along=np.empty(n)
    )
    block = max(1, _DRAWS_AT_ONCE // draws)
    for first in range(0, by_component.shape[1], block):
        for rows in by_component[:, first : first + block]:
            parts = _sample_moments(x[rows], scale[group[rows]], m[group[rows]], draws, rng)
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
    _write(piece, found, regions.log_cdf(tcdf.EXACT, n_points), results)
