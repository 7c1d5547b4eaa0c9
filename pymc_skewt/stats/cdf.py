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
    tol: float | None = None,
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
        Lattice points of the exact method at q >= 6. More are slower and more accurate. By
        default each row gets as many as it needs for an error of about 1e-3 or less.
    tol : float, optional
        The absolute error asked of the result, in place of ``n_points``. A ``RuntimeWarning`` says
        if a row's estimated error is still larger. At q >= 6, the time grows about as 1 / tol,
        and 1e-6 is the least that can be reached.

    Returns
    -------
    ndarray of shape (...)

    Examples
    --------
    With all correlations 1/2, each of q + 1 orderings is as likely, so P(X <= 0) = 1 / (q + 1).

    >>> import numpy as np
    >>> import pymc_skewt as st
    >>> scale = 0.5 + 0.5 * np.eye(7)
    >>> log_p = st.stats.mvt_logcdf(np.zeros(7), scale, nu=4.5, tol=1e-5)
    >>> print(f"{np.exp(log_p):.4f}")
    0.1250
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
    return np.where(unknown, np.nan, tcdf.logcdf(x, scale, nu, method, n_points, tol=tol).value)[()]
