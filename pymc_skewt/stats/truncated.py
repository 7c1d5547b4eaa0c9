"""The first two moments of a multivariate t that is truncated to a box.

Let Z be t with scale S and nu degrees of freedom, and put m = nu - 2 and L = S nu / m. Weighting
the t with scale L and m degrees of freedom by its gamma variable gives Z's distribution. So with
T = T_q(x; L, m), and the derivatives g and G of log T with respect to x and L::

    P(Z <= x) = T (1 + x.g / m)      E[Z; Z <= x] = -T L g      E[Z Z'; Z <= x] = T (L + 2 L G L)

A box is the signed sum of these over its corners.
"""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt import tcdf
from pymc_skewt.stats.checks import as_floats, as_nu, as_scale, as_vector

# Each variable with two finite limits doubles the number of corners.
MAX_TWO_SIDED = 8
# One box needs few evaluations, and its covariance is a difference, so it gets a dense lattice.
DEFAULT_POINTS = 1 << 16
# The quadrature's relative error at one corner, which cancellation then multiplies.
QUADRATURE_ERROR = 1e-12
# A lattice's error is estimated from a second one with this many times fewer points.
COARSENING = 4
# With fewer points, that estimate is itself noise.
MIN_POINTS = 1024
# An estimated relative error of a variance above this gets a warning.
WARNING_ERROR = 0.02


class TruncatedMoments(NamedTuple):
    """The mean (q,) and covariance (q, q) inside a box, and the log of the box's probability.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> moments = st.stats.truncated_mvt_moments(mu=0, scale=1, nu=4, lower=0)
    >>> print(moments.mean.round(3), moments.cov.round(3), round(moments.log_probability, 3))
    [1.] [[1.]] -0.693
    """

    mean: np.ndarray
    cov: np.ndarray
    log_probability: float


def truncated_mvt_moments(
    *,
    mu: ArrayLike,
    scale: ArrayLike,
    nu: float,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    n_points: int = DEFAULT_POINTS,
) -> TruncatedMoments:
    """Compute the mean and covariance of a multivariate t given ``lower <= X <= upper``.

    Parameters
    ----------
    mu : array of shape (q,)
    scale : array of shape (q, q)
    nu : float
        More than 2; ``np.inf`` gives the truncated normal.
    lower, upper : float or array of shape (q,)
        The limits, which may be infinite. At most 8 variables may have two finite ones.
    n_points : int
        Lattice points where six or more variables are limited.

    Returns
    -------
    TruncatedMoments

    Warns
    -----
    RuntimeWarning
        If a variance may be 2% off, as in a box that is narrow or far from `mu`.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> mean, cov, log_probability = st.stats.truncated_mvt_moments(
    ...     mu=[0, 0], scale=[[1, 0], [0, 1]], nu=4, lower=0
    ... )
    >>> mean.round(3)
    array([1., 1.])
    """
    mu = as_vector(mu, "mu")
    scale = as_scale(scale, "scale", mu.size)
    nu = as_nu(nu)
    tcdf.check_dimension(mu.size)
    if tcdf.check_options("exact", n_points)[1] < MIN_POINTS:
        raise ValueError(f"n_points must be at least {MIN_POINTS}, got {n_points!r}.")
    if nu <= 2:
        raise ValueError(f"nu must exceed 2 for the truncated moments, got {nu}.")
    lower = _as_limits(lower, "lower", mu.size)
    upper = _as_limits(upper, "upper", mu.size)
    if not np.all(lower < upper):
        raise ValueError(f"lower must be below upper in every variable, got {lower} and {upper}.")

    # Mirror each interval to the side where the CDF is small, so that its ends differ most.
    sign = np.where(upper - mu > mu - lower, -1.0, 1.0)
    lower, upper = np.sort(sign * (np.array([lower, upper]) - mu), axis=0)
    scale = scale * np.outer(sign, sign)
    corners, parity = _corners(lower, upper)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        on_lattice = np.isfinite(upper).sum() > tcdf.MAX_QUADRATURE_DIM
        moments, cancellation = _sum_corners(corners, parity, scale, nu, n_points, on_lattice)
        mean, cov, log_probability = moments
        error = QUADRATURE_ERROR * cancellation
        if on_lattice:
            coarse, _ = _sum_corners(corners, parity, scale, nu, n_points // COARSENING, True)
            error += np.abs(coarse.cov.diagonal() / cov.diagonal() - 1).max()
    cure = "Widen it or raise n_points." if on_lattice else "Widen it."
    if not (np.isfinite(log_probability) and np.all(cov.diagonal() > 0) and error < 1):
        raise ValueError(
            "The box between lower and upper is too narrow, or too far from mu, for its moments "
            f"to be computed. {cure}"
        )
    if error > WARNING_ERROR:
        warnings.warn(
            f"The box is narrow or far from mu: its variances may be off by {error:.0%}. {cure}",
            RuntimeWarning,
            stacklevel=2,
        )
    return TruncatedMoments(
        mean=mu + sign * mean, cov=cov * np.outer(sign, sign), log_probability=log_probability
    )


def _sum_corners(
    corners: np.ndarray,
    parity: np.ndarray,
    scale: np.ndarray,
    nu: float,
    n_points: int,
    on_lattice: bool,
) -> tuple[TruncatedMoments, float]:
    """Return the moments, and how many times larger the terms of a variance are than it is."""
    wider = scale / (1 - 2 / nu)
    _, points = tcdf.check_options("exact", n_points)
    group = np.zeros(len(corners), int)
    log_t, d_limits, d_scale, _ = tcdf.logcdf_rows(
        corners, wider[None], np.array([nu - 2]), group, tcdf.PATHWISE, points, True
    )
    share = parity * np.exp(log_t - log_t[0])
    if on_lattice:
        # Taken from the same points as the moments, its error largely divides out.
        mass = share @ (1 + (np.where(np.isinf(corners), 0, corners) * d_limits).sum(-1) / (nu - 2))
    else:
        # 1 + x.g / m cancels far in a tail, where a second evaluation does not.
        mass = parity @ np.exp(tcdf.logcdf(corners, scale, nu).value - log_t[0])
    squares = share[:, None, None] * (wider + 2 * wider @ d_scale @ wider) / mass
    mean = -wider @ (share @ d_limits) / mass
    cov = squares.sum(axis=0) - np.outer(mean, mean)
    moments = TruncatedMoments(
        mean=mean, cov=(cov + cov.T) / 2, log_probability=float(log_t[0] + np.log(mass))
    )
    return moments, np.max(np.abs(squares).sum(axis=0).diagonal() / cov.diagonal())


def _as_limits(value: ArrayLike, name: str, q: int) -> np.ndarray:
    limits = as_floats(value, name)
    if limits.shape not in ((), (q,)):
        raise ValueError(f"{name} must be a number or have shape ({q},), not {limits.shape}.")
    return np.broadcast_to(limits, (q,))


def _corners(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners that have no -inf, the top one first, and the sign of each."""
    two_sided = np.isfinite(lower)
    if two_sided.sum() > MAX_TWO_SIDED:
        raise ValueError(
            f"At most {MAX_TWO_SIDED} variables may have both a finite lower and a finite upper "
            f"limit, but {two_sided.sum()} do."
        )
    choices = [(False, True) if both else (False,) for both in two_sided]
    is_lower = np.array(list(product(*choices)))
    return np.where(is_lower, lower, upper), (-1.0) ** is_lower.sum(axis=1)
