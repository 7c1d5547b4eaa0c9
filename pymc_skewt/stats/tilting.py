"""Exact draws of a multivariate t below given limits, however improbable that region is.

The method is rejection from a tilted proposal, after Botev (2017) and Botev and L'Ecuyer (2015).
Write the t as D L y / s: D is diagonal, L unit lower triangular, y standard normal, and s^2 a
gamma variable with mean 1. With b = x / D, the region is

    y_k <= s b_k - sum_{j < k} L_kj y_j        for each k.

The proposal takes s from a gamma with shape m and mean s*, and then each y_k from a normal with
mean mu_k, cut off at its limit. Let t_k be that limit less mu_k. The target over the proposal is
then a product of the Phi(t_k), of exp(-m (s - s*)^2 / 2), and of the exponential of a linear term.

log Phi is concave, so it lies under its tangent at any t*_k, whose slope is rho_k. With

    mu = -(L - I)' rho,        m s* - m / s* = b' rho,

the tangents cancel the linear term. So a proposal is accepted with the log probability

    -m (s - s*)^2 / 2 - sum_k (the height of the tangent at t*_k over log Phi, at t_k).

That is exact for any t*, which decides only how many proposals are accepted. At the best t*, the
mean gaps g = t* + rho between the y_k and their limits are g = s* b + L L' rho.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

# Below this limit, a normal's tail comes from its series: the direct formulas cancel.
_FAR_TAIL = -100.0
_INVERSION_STEPS = 6  # of Newton's method, which then has every digit of a point of tangency
_SMALLEST_MIXING = 1e-150  # below m = 0.05 or so, a gamma draw can underflow to zero

# A draw gets this many proposals in each attempt. Most are accepted at the first or second. After
# an attempt the variables are ordered anew, which mends the rate of a nearly singular region.
_PROPOSALS_BY_ATTEMPT = (32, 32, 256, 4096, 4_000_000)
# The last few draws get several proposals each, up to this many in all, to save rounds.
_PROPOSALS_AT_ONCE = 4096

# The search for the best tilt takes about ten steps, and a hundred if the scale is nearly singular.
_MOST_STEPS = 200
_TOLERANCE = 1e-7  # of a relative step; a nearly singular L magnifies the error of a slope
_TO_BOUNDARY = 0.9  # a step goes at most this share of the way to zero
# Each product g rho moves to its target by at most this factor in a step, ever more slowly so that
# it cannot oscillate, and not at all once it is this close: the rate hardly depends on it.
_FASTEST_CHANGE = 3.0
_SLOWING_STEPS = 10
_CLOSE_ENOUGH = 0.1
_SMALLEST_PRODUCT = 1e-4  # about the share of proposals lost to a limit that does not bind
_RIDGE = 1e-15  # keeps Newton's matrix regular where L L' is singular to rounding


class _Regions(NamedTuple):
    """n regions in r dimensions, each with its variables in the order in which they are drawn."""

    limits: np.ndarray  # (n, r): b
    factor: np.ndarray  # (n, r, r): L
    dof: np.ndarray  # (n,): m

    def take(self, rows: np.ndarray) -> "_Regions":
        return _Regions(*(array[rows] for array in self))


class _Tilt(NamedTuple):
    """The proposal for each of n regions."""

    tangency: np.ndarray  # (n, r): t*
    slope: np.ndarray  # (n, r): rho
    mean: np.ndarray  # (n, r): mu
    mixing: np.ndarray  # (n,): s*

    def take(self, rows: np.ndarray) -> "_Tilt":
        return _Tilt(*(array[rows] for array in self))


def gaps_below(
    limits: np.ndarray,
    root: np.ndarray,
    dof: np.ndarray,
    region_of: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw x - Z for t variables Z that are centred on zero, given that Z <= x.

    The gap keeps its digits far in a tail, where Z itself would round to x.

    Parameters
    ----------
    limits : array of shape (n, r)
        The x of each of n regions.
    root : array of shape (n, r, r)
        A square root of each scale matrix, which is ``root @ root.T``.
    dof : array of shape (n,)
    region_of : array of int, of shape (n_draws,)
        The region of each draw.

    Returns
    -------
    ndarray of shape (n_draws, r)
    """
    gaps = np.full((len(region_of), limits.shape[1]), np.nan)
    if not gaps.size:
        return gaps
    depth = np.maximum(-limits / np.linalg.norm(root, axis=2), 0).max(axis=1)
    mixing = 1 / np.hypot(1, depth / np.sqrt(dof))  # far in a tail, s is small
    room = mixing[:, None] * limits
    waiting = np.arange(len(region_of))

    for attempt, n_proposals in enumerate(_PROPOSALS_BY_ATTEMPT):
        rows, which = np.unique(region_of[waiting], return_inverse=True)
        order, cholesky, start = _tightest_first(room[rows], root[rows], settled=attempt > 0)
        diagonal = cholesky.diagonal(axis1=1, axis2=2)
        regions = _Regions(
            limits=limits[rows[:, None], order] / diagonal,
            factor=cholesky / diagonal[:, :, None],
            dof=dof[rows],
        )
        slope, mean_gaps = _best_slopes(regions, start, mixing[rows])
        drawn = _draw_by_rejection(regions, _tilt_with(regions, slope), which, n_proposals, rng)
        gaps[waiting[:, None], order[which]] = drawn * diagonal[which]
        room[rows[:, None], order] = mean_gaps * diagonal
        waiting = waiting[np.isnan(drawn[:, 0])]
        if not waiting.size:
            return gaps
    raise ValueError(
        "A row lies too far in a tail of a nearly singular scale matrix for its other cells to be "
        "drawn. Drop the row, or fit with a prior."
    )


def _tightest_first(
    room: np.ndarray, root: np.ndarray, settled: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order the variables by the room below their limits, each in its spread given those before.

    Unless the room is `settled`, it moves as each variable in turn is put at its mean. Returns the
    order, the Cholesky factor in that order, and the standardised room. The factor comes from
    Gram-Schmidt steps on the root, which keep the digits of a nearly singular matrix.
    """
    n, r = room.shape
    rows = np.arange(n)
    order = np.empty((n, r), int)
    columns = np.empty((n, r, r))
    tightest = np.empty((n, r))
    waiting = np.ones((n, r), bool)
    for k in range(r):
        spread = np.linalg.norm(root, axis=2)
        standardised = np.divide(room, spread, out=np.full((n, r), np.inf), where=waiting)
        chosen = standardised.argmin(axis=1)
        direction = root[rows, chosen] / spread[rows, chosen, None]
        column = times(root, direction)
        order[:, k] = chosen
        columns[:, :, k] = column
        tightest[:, k] = standardised[rows, chosen]
        waiting[rows, chosen] = False
        root = root - column[:, :, None] * direction[:, None, :]
        if not settled:
            room = room + column * _inverse_mills(tightest[:, k, None])
    return order, np.tril(columns[rows[:, None], order]), tightest


def _best_slopes(
    regions: _Regions, start: np.ndarray, mixing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return rho and g at the best tilt, from guesses of t* and s*.

    Given the products g rho, and with w = 1 / s, the conditions are those of an interior-point
    method, whose steps are not troubled by a nearly singular L. The primal variables are (g, s)
    and the dual ones (rho, w).
    """
    primal = np.column_stack([_mean_gap(start), mixing])
    dual = 1 / primal
    active = np.arange(len(start))
    for step in range(_MOST_STEPS):
        gap = primal[active, :-1]
        slope = dual[active, :-1]
        product = _next_product(gap, slope, pace=1 / (1 + step / _SLOWING_STEPS))
        changes = _newton_step(regions.take(active), primal[active], dual[active], product)
        steepest_fall = -changes.min(axis=(0, 2))[:, None]
        length = _TO_BOUNDARY / np.maximum(steepest_fall, _TO_BOUNDARY)
        primal[active] *= 1 + length * changes[0]
        dual[active] *= 1 + length * changes[1]
        active = active[abs(changes).max(axis=(0, 2)) > _TOLERANCE]
        if not active.size:
            break
    return dual[:, :-1], primal[:, :-1]


def _next_product(gap: np.ndarray, slope: np.ndarray, pace: float) -> np.ndarray:
    """Move g rho towards its value for a normal that is cut off at t = g - rho."""
    t = gap - slope
    target = np.maximum(_inverse_mills(t) * _mean_gap(t), _SMALLEST_PRODUCT)
    change = (target / (gap * slope)) ** pace
    change = change.clip(1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
    return gap * slope * np.where(abs(change - 1) < _CLOSE_ENOUGH, 1.0, change)


def _newton_step(
    regions: _Regions, primal: np.ndarray, dual: np.ndarray, product: np.ndarray
) -> np.ndarray:
    """Return the relative changes of the primal and the dual variables, (2, n, r + 1).

    The equations are g = s b + L L' rho, w = s - b' rho / m, g rho = product and s w = 1.
    """
    limits, factor, dof = regions
    gap, mixing = primal[:, :-1], primal[:, -1]
    slope, reciprocal = dual[:, :-1], dual[:, -1]

    # After the step, s is `intercept` plus `response` times the step in rho.
    total = mixing + reciprocal
    response = limits / total[:, None] * (mixing / dof)[:, None]
    intercept = (1 + mixing * reciprocal) / total + np.vecdot(response, slope)

    matrix = factor @ factor.mT + limits[:, :, None] * response[:, None, :]
    diagonal = np.arange(gap.shape[1])
    matrix[:, diagonal, diagonal] *= 1 + _RIDGE
    matrix[:, diagonal, diagonal] += gap / slope
    reached = intercept[:, None] * limits + times(factor, times(factor.mT, slope))
    slope_step = np.linalg.solve(matrix, (product / slope - reached)[:, :, None])[:, :, 0]

    slope_change = slope_step / slope
    gap_change = product / (gap * slope) - 1 - slope_change
    mixing_change = (intercept + np.vecdot(response, slope_step)) / mixing - 1
    reciprocal_change = 1 / (mixing * reciprocal) - 1 - mixing_change
    return np.array(
        [
            np.column_stack([gap_change, mixing_change]),
            np.column_stack([slope_change, reciprocal_change]),
        ]
    )


def _tilt_with(regions: _Regions, slope: np.ndarray) -> _Tilt:
    """Return the proposal whose linear term is cancelled by tangents with these slopes."""
    # s - 1 / s = 2 sinh(log s).
    log_mixing = np.arcsinh(np.vecdot(regions.limits / regions.dof[:, None], slope) / 2)
    return _Tilt(
        tangency=_tangency_with(slope),
        slope=slope,
        mean=-times(np.tril(regions.factor, -1).mT, slope),
        mixing=np.exp(log_mixing),
    )


def _draw_by_rejection(
    regions: _Regions,
    tilt: _Tilt,
    region_of: np.ndarray,
    n_proposals: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return each draw's first accepted gaps, or NaN if about `n_proposals` were all rejected."""
    gaps = np.full((len(region_of), regions.limits.shape[1]), np.nan)
    waiting = np.arange(len(region_of))
    proposed = 0
    while waiting.size and proposed < n_proposals:
        copies = max(1, min(2 * proposed, _PROPOSALS_AT_ONCE // waiting.size))
        which = np.repeat(region_of[waiting], copies)
        proposals, log_chance = _propose(regions.take(which), tilt.take(which), rng)
        accepted = (rng.standard_exponential(len(which)) > -log_chance).reshape(-1, copies)
        done = accepted.any(axis=1)
        first = np.flatnonzero(done) * copies + accepted[done].argmax(axis=1)
        gaps[waiting[done]] = proposals[first]
        waiting = waiting[~done]
        proposed += copies
    return gaps


def _propose(
    regions: _Regions, tilt: _Tilt, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return one proposal of the gaps for each region, and the log of its chance of acceptance."""
    finite = np.isfinite(regions.dof)
    dof = np.where(finite, regions.dof, 1.0)
    ratio = np.where(finite, rng.standard_gamma(dof) / dof, 1.0)
    mixing = tilt.mixing * np.maximum(ratio, _SMALLEST_MIXING)

    limits = mixing[:, None] * regions.limits - tilt.mean
    gaps = np.empty(limits.shape)
    for k in range(limits.shape[1]):
        gaps[:, k] = _draw_gap(limits[:, k], rng)
        normal = tilt.mean[:, k] + limits[:, k] - gaps[:, k]
        limits[:, k + 1 :] -= regions.factor[:, k + 1 :, k] * normal[:, None]

    heights = _tangent_height(limits, tilt.tangency, tilt.slope).sum(axis=1)
    return gaps / mixing[:, None], -dof * (mixing - tilt.mixing) ** 2 / 2 - heights


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each of a stack of matrices by its own vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def _inverse_mills(t: np.ndarray) -> np.ndarray:
    """Return phi(t) / Phi(t), the slope of log Phi."""
    return np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))


def _mean_gap(t: np.ndarray) -> np.ndarray:
    """Return E[t - y] for a standard normal y below t."""
    inverse = -1 / np.minimum(t, _FAR_TAIL)
    series = inverse * (1 - 2 * inverse**2 + 10 * inverse**4)
    return np.where(t < _FAR_TAIL, series, t + _inverse_mills(t))


def _draw_gap(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw t - y for a standard normal y below t, by inversion."""
    drop = rng.standard_exponential(t.shape)
    near = np.maximum(t, _FAR_TAIL)
    gap = near - ndtri_exp(log_ndtr(near) - drop)
    far = t < _FAR_TAIL
    rate = _inverse_mills(t[far])
    gap[far] = 2 * drop[far] / (rate + np.hypot(rate, np.sqrt(2 * drop[far])))
    return np.maximum(gap, 0.0)


def _log_mills(t: np.ndarray) -> np.ndarray:
    """Return log Phi(t) + t^2 / 2 for t <= 0, where it is far smaller than either term."""
    return np.log(erfcx(-t / np.sqrt(2)) / 2)


def _tangent_height(t: np.ndarray, tangency: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return how far the tangent of log Phi at `tangency` lies above log Phi at t."""
    height = np.empty(t.shape)
    far = np.maximum(t, tangency) < _FAR_TAIL
    near = ~far
    offset = t - tangency
    height[near] = log_ndtr(tangency[near]) + slope[near] * offset[near] - log_ndtr(t[near])
    quadratic = offset[far] * (offset[far] / 2 + _mean_gap(tangency[far]))
    height[far] = quadratic + _log_mills(tangency[far]) - _log_mills(t[far])
    return height


def _tangency_with(slope: np.ndarray) -> np.ndarray:
    """Invert `_inverse_mills`. Its log is concave, so Newton's method needs no safeguard."""
    t = np.sqrt(2 * np.log1p(1 / slope)) - slope
    for _ in range(_INVERSION_STEPS):
        t = t + np.log(_inverse_mills(t) / slope) / _mean_gap(t)
    return t
