"""The mean and covariance of a row's unobserved cells, given all that is known about it.

In the notation of `terms`, let r take in the missing cells too, with any value for a limit. Then

    y_r = value + sign (Z - x) / sqrt(s),        Z ~ t(0, Lambda, m),

and what is known is that Z <= x in the censored cells and in -U. Write b for those. With g and G
the derivatives of log T(x_b; L_bb, m - 2), L = Lambda m / (m - 2), and R the ratio of that
probability to T(x_b; Lambda_bb, m),

    E[Z] = -R L_.b g,        E[Z Z'] = R (L + 2 L_.b G L_b.).

The mean exists for m > 1, and for small m it comes from the faces of the region instead.
"""

import numpy as np

from pymc_skewt import tcdf

from .cells import ABOVE, MISSING, OBSERVED
from .evaluation import TERMS_ONLY, Components, evaluate
from .faces import Regions, log_face
from .pieces import Piece, cut
from .terms import LARGEST_RESIDUAL

_FACES_UP_TO = 3.0  # m; the kernel slows as m - 2 nears zero
# Above this m the ratio R is 1, and its two logarithms may be too large to subtract.
_NORMAL_ABOVE = 1e15
_SMALLEST_VARIANCE = 1e-10  # over the mean square; the kernel's error would be 1% of it
_MOST_ENTRIES = 1 << 21  # of the matrices that a piece holds, one for each row and component


def _truncated(
    regions: Regions, bound: np.ndarray, n_points: int, second: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return E[Z], and E[Z Z'] if asked, given the limits of `bound`; NaN if they do not exist."""
    x, scale, m, group = regions
    binding = Regions(x[:, bound], scale[:, bound[:, None], bound], m, group)
    log_mass = binding.log_cdf(tcdf.EXACT, n_points)
    dof = m[group]
    pull = np.full(binding.x.shape, np.nan)
    loading = scale[:, :, bound][group]
    squares = np.full((*x.shape, x.shape[1]), np.nan) if second else None

    rows = dof > (2 if second else _FACES_UP_TO)  # these take the t-CDF's derivatives
    if rows.any():
        widening = 1 / (1 - 2 / np.where(m > 2, m, np.nan))
        wider = binding.scale * widening[:, None, None]
        log_t, slope, curvature, _ = tcdf.logcdf_rows(
            binding.x[rows], wider, m - 2, group[rows], tcdf.PATHWISE, n_points, True
        )
        widening = widening[group[rows], None]
        ratio = np.where(dof[rows] > _NORMAL_ABOVE, 0.0, log_t - log_mass[rows])
        factor = np.exp(ratio)[:, None] * widening
        pull[rows] = factor * slope
        if squares is not None:
            bend = 2 * widening[..., None] * loading[rows] @ curvature @ loading[rows].mT
            squares[rows] = factor[..., None] * (scale[group[rows]] + bend)

    rows = (dof > 1) & (dof <= _FACES_UP_TO)  # these take their means from the faces
    if rows.any():
        heavy = Regions(binding.x[rows], binding.scale, np.where(m > 1, m, np.nan), group[rows])
        for i in range(len(bound)):
            pull[rows, i] = np.exp(log_face(heavy, [i], -1, tcdf.EXACT, n_points) - log_mass[rows])
    means = -(loading @ pull[..., None])[..., 0]
    return np.where(dof[:, None] > 1, means, np.nan), squares


def _piece_moments(
    piece: Piece, y: np.ndarray, codes: np.ndarray, components: Components, n_points: int, cov: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the u unobserved columns (n, u), their means (g, n, u) and their covariances."""
    g, p, q = components.delta.shape
    n = len(y)
    o = int((codes[0] == OBSERVED).sum())
    u = p - o
    kinds = np.where(codes == MISSING, 2, codes != OBSERVED)  # observed, censored, missing
    columns = np.argsort(kinds, axis=1, kind="stable")[:, o:]

    terms = evaluate(piece._replace(n_censored=u), components, TERMS_ONLY, 0).terms
    x = piece.collect(terms.limits)
    distances = piece.collect(terms.distances[:, None])
    regions = Regions(x.reshape(g * n, -1), terms.conditional, terms.dof, piece.groups(g).ravel())
    binding = np.r_[: piece.n_censored, u : u + q]
    first, squares = _truncated(regions, binding, n_points, cov)
    first = first.reshape(g, n, -1)[..., :u]

    e = 1 / components.nu[:, None, None]
    spread = np.sqrt((1 + e * distances) / (1 + e * o))
    spread[distances > LARGEST_RESIDUAL] = np.nan  # rounding leaves nothing of the limits
    signs = np.where(np.take_along_axis(codes, columns, 1) == ABOVE, -1, 1)
    spread = spread * signs
    means = np.take_along_axis(y, columns, 1) + spread * (first - x[..., :u])
    if squares is None:
        return columns, means, None

    second = squares[:, :u, :u].reshape(g, n, u, u)
    central = second - first[..., None] * first[..., None, :]
    lost = central.diagonal(0, 2, 3) < _SMALLEST_VARIANCE * second.diagonal(0, 2, 3)
    central[lost.any(-1)] = np.nan
    return columns, means, central * spread[..., None] * spread[..., None, :]


def conditional_moments(
    y: np.ndarray,
    codes: np.ndarray,
    components: Components,
    n_points: int | None = None,
    cov: bool = False,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the mean (g, n, p) of each row under each component, and if asked its covariance.

    With m = nu + the number of observed cells, the mean of the other cells exists for m > 1 and
    their covariance for m > 2. What does not exist, or cannot be computed, is NaN.
    """
    g, p, q = components.delta.shape
    points = tcdf.check_options("exact", n_points)[1]
    y = np.where(codes == MISSING, components.mu[0], y)
    means = np.tile(y, (g, 1, 1))
    covariances = np.zeros((g, len(y), p, p)) if cov else None
    most_rows = max(1, _MOST_ENTRIES // (g * (p + q) ** 2))
    for piece in cut(y, codes, (g, p, q), points, most_rows, same_observed=True):
        rows = np.asarray(piece.rows)
        if (codes[rows[0]] == OBSERVED).all():
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            columns, mean, spread = _piece_moments(
                piece, y[rows], codes[rows], components, points, cov
            )
        means[:, rows[:, None], columns] = mean
        if covariances is not None:
            covariances[:, rows[:, None, None], columns[:, :, None], columns[:, None]] = spread
    return means, covariances
