"""The log of the multivariate t distribution function, with its arguments checked."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt import tcdf
from pymc_skewt.stats.checks import as_finite, as_floats, check_scales


def mvt_logcdf(
    x: ArrayLike,
    scale: ArrayLike,
    nu: ArrayLike,
    method: str = "exact",
    n_points: int | None = None,
) -> np.ndarray:
    """Compute log P(X <= x) for a multivariate t variable X centred on zero.

    The leading axes of the three arrays broadcast. NaN in any of them gives NaN.

    Parameters
    ----------
    x : array of shape (..., q)
        Upper limits, which may be infinite; q is at most 32.
    scale : array of shape (..., q, q)
        Symmetric and positive definite.
    nu : float or array of shape (...)
        Degrees of freedom: any positive number, or ``np.inf`` for the normal distribution.
    method : {"exact", "sequential"}
        "sequential" is the fast but biased approximation of Kim (2020).
    n_points : int, optional
        Lattice points of the exact method at q >= 6. More are slower and more accurate.

    Returns
    -------
    ndarray of shape (...)
    """
    x = np.atleast_1d(as_floats(x, "x"))
    scale, nu = as_floats(scale, "scale"), as_floats(nu, "nu")
    if scale.ndim == 0:
        scale = scale.reshape(1, 1)
    q = x.shape[-1]
    if q == 0 or scale.shape[-2:] != (q, q):
        raise ValueError(
            "x must have shape (..., q) and scale (..., q, q) with q >= 1, but their shapes are "
            f"{x.shape} and {scale.shape}. Put the limits of each point on the last axis of x."
        )
    tcdf.check_dimension(q)
    try:
        np.broadcast_shapes(x.shape[:-1], scale.shape[:-2], nu.shape)
    except ValueError:
        raise ValueError(
            f"The batch shapes of x {x.shape[:-1]}, scale {scale.shape[:-2]} and nu {nu.shape} "
            "do not broadcast."
        ) from None
    if np.any(nu <= 0):
        raise ValueError(f"nu must be positive or np.inf, got {nu[nu <= 0][0]}.")
    unknown = np.isnan(scale).any(axis=(-2, -1))
    check_scales(as_finite(scale[~unknown], "scale"), "scale")
    # The kernel reads one triangle only, so it would miss a NaN in the other.
    return np.where(unknown, np.nan, tcdf.logcdf(x, scale, nu, method, n_points).value)[()]
