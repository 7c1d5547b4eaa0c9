"""Convert the restricted skew-t to and from the parameters of R's sn and mixsmsn packages.

Both write the density with ``Omega = scale + delta delta'`` and a skewing term that is linear in
``y - mu``, with the slope ``eta = scale^-1 delta / sqrt(1 + delta' scale^-1 delta)``. Azzalini and
Capitanio (2003) multiply eta by the square roots of Omega's diagonal; Cabral, Lachos and Prates
(2012) multiply it by Omega's symmetric square root. nu is the same in all three.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt.stats.checks import as_finite, as_nu, as_scale, as_vector


def to_azzalini(*, mu: ArrayLike, scale: ArrayLike, delta: ArrayLike, nu: float) -> dict[str, Any]:
    """Return ``xi``, ``Omega``, ``alpha`` and ``nu``, the arguments of ``sn::dmst``.

    The parameters are those of `restricted_mst`; `delta` may have shape (p,) or (p, 1).

    Examples
    --------
    >>> import pymc_skewt as st
    >>> theirs = st.stats.to_azzalini(mu=0, scale=1, delta=3, nu=5)
    >>> print(theirs["Omega"], theirs["alpha"].round(3))
    [[10.]] [3.]
    """
    mu, omega, slope = _to_slope(mu, scale, delta)
    return {"xi": mu, "Omega": omega, "alpha": np.sqrt(np.diag(omega)) * slope, "nu": as_nu(nu)}


def from_azzalini(
    *, xi: ArrayLike, Omega: ArrayLike, alpha: ArrayLike, nu: float
) -> dict[str, Any]:
    """Return ``mu``, ``scale``, ``delta`` and ``nu`` from the arguments of ``sn::dmst``.

    For the univariate ``sn::dst``, `Omega` is the square of ``omega``.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> ours = st.stats.from_azzalini(xi=0, Omega=10, alpha=3, nu=5)
    >>> print(ours["scale"].round(3), ours["delta"].round(3))
    [[1.]] [3.]
    """
    xi = as_vector(xi, "xi")
    omega = as_scale(Omega, "Omega", xi.size)
    slope = as_vector(alpha, "alpha", xi.size) / np.sqrt(np.diag(omega))
    return _from_slope(xi, omega, slope, nu)


def to_cabral(*, mu: ArrayLike, scale: ArrayLike, delta: ArrayLike, nu: float) -> dict[str, Any]:
    """Return ``mu``, ``Sigma``, ``shape`` and ``nu``, the parameters of a mixsmsn component.

    The parameters are those of `restricted_mst`; `delta` may have shape (p,) or (p, 1).

    Examples
    --------
    >>> import pymc_skewt as st
    >>> theirs = st.stats.to_cabral(mu=0, scale=1, delta=3, nu=5)
    >>> print(theirs["Sigma"], theirs["shape"].round(3))
    [[10.]] [3.]
    """
    mu, omega, slope = _to_slope(mu, scale, delta)
    return {"mu": mu, "Sigma": omega, "shape": _square_root(omega) @ slope, "nu": as_nu(nu)}


def from_cabral(*, mu: ArrayLike, Sigma: ArrayLike, shape: ArrayLike, nu: float) -> dict[str, Any]:
    """Return ``mu``, ``scale``, ``delta`` and ``nu`` from the parameters of a mixsmsn component.

    ``smsn.mmix`` takes Sigma but reports its square root: square that as a matrix first.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> ours = st.stats.from_cabral(mu=0, Sigma=10, shape=3, nu=5)
    >>> print(ours["scale"].round(3), ours["delta"].round(3))
    [[1.]] [3.]
    """
    mu = as_vector(mu, "mu")
    omega = as_scale(Sigma, "Sigma", mu.size)
    slope = np.linalg.solve(_square_root(omega), as_vector(shape, "shape", mu.size))
    return _from_slope(mu, omega, slope, nu)


def _to_slope(
    mu: ArrayLike, scale: ArrayLike, delta: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mu = as_vector(mu, "mu")
    scale = as_scale(scale, "scale", mu.size)
    delta = as_finite(delta, "delta")
    if delta.ndim == 2 and delta.shape[1] != 1:
        raise ValueError(
            f"delta has {delta.shape[1]} columns, but only the restricted family, with one, has "
            "these parameters."
        )
    delta = as_vector(delta[:, 0] if delta.ndim == 2 else delta, "delta", mu.size)
    direction = np.linalg.solve(scale, delta)
    return mu, scale + np.outer(delta, delta), direction / np.sqrt(1 + delta @ direction)


def _from_slope(mu: np.ndarray, omega: np.ndarray, slope: np.ndarray, nu: float) -> dict[str, Any]:
    delta = omega @ slope / np.sqrt(1 + slope @ omega @ slope)
    return {"mu": mu, "scale": omega - np.outer(delta, delta), "delta": delta, "nu": as_nu(nu)}


def _square_root(matrix: np.ndarray) -> np.ndarray:
    # The Cholesky factor has the square root of the matrix's condition number.
    vectors, roots, _ = np.linalg.svd(np.linalg.cholesky(matrix))
    return (vectors * roots) @ vectors.T
