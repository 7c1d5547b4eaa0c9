"""The CFUST distribution with fixed parameters, and its restricted and unrestricted cases."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import poch

from pymc_skewt import density, tcdf
from pymc_skewt.stats.checks import as_finite, as_floats, as_nu, as_scale, as_vector

Seed = int | np.random.Generator | np.random.RandomState | None


class cfust:
    """The canonical fundamental skew-t distribution.

    It is the distribution of ``mu + (delta @ abs(U) + E) / sqrt(W)`` for independent
    ``U ~ N(0, I_q)``, ``E ~ N(0, scale)`` and ``W ~ Gamma(nu / 2, rate=nu / 2)``.

    Parameters
    ----------
    mu : array of shape (p,)
        Location. It is the mean only where `delta` is zero.
    scale : array of shape (p, p)
        Sigma: symmetric and positive definite.
    delta : array of shape (p, q)
        Each column is a direction of skew; q is at most 32.
    nu : float
        Degrees of freedom: any positive number, or ``np.inf`` for a skew-normal.
    method : {"exact", "sequential"}
        How the density's t-CDF is computed. With "sequential" it does not integrate to one.
    n_points : int, optional
        Lattice points of the exact method at q >= 4. More are slower and more accurate.
    """

    def __init__(
        self,
        *,
        mu: ArrayLike,
        scale: ArrayLike,
        delta: ArrayLike,
        nu: float,
        method: str = "exact",
        n_points: int | None = None,
    ) -> None:
        self.mu = as_vector(mu, "mu")
        self.scale = as_scale(scale, "scale", self.mu.size)
        self.delta = as_finite(delta, "delta")
        if self.mu.size == 1:
            self.delta = np.atleast_2d(self.delta)
        if self.delta.ndim != 2 or len(self.delta) != self.mu.size:
            raise ValueError(
                f"delta must have shape ({self.mu.size}, q), but has shape {self.delta.shape}. "
                "For a vector, use restricted_mst or unrestricted_mst."
            )
        tcdf.check_dimension(self.delta.shape[1])
        self.nu = as_nu(nu)
        tcdf.check_options(method, n_points)
        self.method = method
        self.n_points = n_points

    def __repr__(self) -> str:
        return (
            f"cfust(mu={self.mu.tolist()}, scale={self.scale.tolist()}, "
            f"delta={self.delta.tolist()}, nu={self.nu}, method={self.method!r})"
        )

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """Compute the log density at points `y` of shape (..., p); the result has shape (...).

        For p = 1, a number or a 1-D array of points will do. A point with a NaN gives NaN (see
        `marginal` for the density of its other cells), and an infinite point gives -inf.
        """
        y, p = as_floats(y, "y"), self.mu.size
        if p == 1 and y.ndim < 2 and y.shape != (1,):
            y = y[..., None]
        if y.shape[-1:] != (p,):
            raise ValueError(
                f"y must have shape (..., {p}), with the variables on its last axis, but has "
                f"shape {y.shape}."
            )
        result = np.where(np.isnan(y).any(axis=-1), np.nan, -np.inf)
        finite = np.isfinite(y).all(axis=-1)
        # A column of zeros contributes nothing but a dimension to the t-CDF.
        delta = self.delta[:, self.delta.any(axis=0)]
        if finite.any():
            result[finite] = density.logpdf(
                y[finite], self.mu, self.scale, delta, self.nu, self.method, self.n_points
            )
        return result[()]

    def pdf(self, y: ArrayLike) -> np.ndarray:
        """Compute the density; see `logpdf`."""
        return np.exp(self.logpdf(y))

    def rvs(self, size: int | tuple[int, ...] = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, p)``."""
        shape = tuple(np.atleast_1d(size))
        if not all(isinstance(length, np.integer) and length >= 0 for length in shape):
            raise ValueError(f"size must be a count or a tuple of counts, got {size!r}.")
        rng = np.random.default_rng(random_state)  # type: ignore[arg-type, unused-ignore]
        p, q = self.delta.shape
        draws = np.abs(rng.standard_normal((*shape, q))) @ self.delta.T
        draws += rng.standard_normal((*shape, p)) @ np.linalg.cholesky(self.scale).T
        if np.isfinite(self.nu):
            precision = rng.gamma(self.nu / 2, 2 / self.nu, (*shape, 1))
            # Below nu = 0.05 or so a gamma draw can underflow to zero.
            draws /= np.sqrt(np.maximum(precision, np.finfo(float).tiny))
        return self.mu + draws

    def mean(self) -> np.ndarray:
        """Return the mean, of shape (p,). It does not exist for nu <= 1, and is then NaN."""
        return self.mu + _half_t_mean(self.nu) * self.delta.sum(axis=1)

    def cov(self) -> np.ndarray:
        """Return the covariance matrix, of shape (p, p).

        It exists for nu > 2. Otherwise it is NaN, except that variances are inf for nu > 1.
        """
        if self.nu <= 2:
            variance = np.inf if self.nu > 1 else np.nan
            return np.where(np.eye(self.mu.size, dtype=bool), variance, np.nan)
        total = self.delta.sum(axis=1)
        shift = np.outer(total, total)
        # E|U_i||U_j| is 1 for i = j and 2 / pi otherwise, and E[1 / W] = 1 / (1 - 2 / nu).
        second = self.scale + (1 - 2 / np.pi) * self.delta @ self.delta.T + 2 / np.pi * shift
        return second / (1 - 2 / self.nu) - _half_t_mean(self.nu) ** 2 * shift

    def marginal(self, indices: ArrayLike) -> "cfust":
        """Return the exact distribution of some of the variables.

        Parameters
        ----------
        indices : int, sequence of int, or boolean mask
            The variables to keep, in the order wanted.
        """
        try:
            kept = np.arange(self.mu.size)[np.atleast_1d(indices)]
        except IndexError:
            kept = np.arange(0)
        if kept.ndim != 1 or kept.size == 0 or np.unique(kept).size != kept.size:
            raise ValueError(
                f"indices must be one or more distinct integers below {self.mu.size}, or a mask "
                f"of that length, got {indices!r}."
            )
        return cfust(
            mu=self.mu[kept],
            scale=self.scale[np.ix_(kept, kept)],
            delta=self.delta[kept],
            nu=self.nu,
            method=self.method,
            n_points=self.n_points,
        )


def restricted_mst(*, mu: ArrayLike, scale: ArrayLike, delta: ArrayLike, nu: float) -> cfust:
    """Return the restricted skew-t: a `cfust` whose one column of Delta is `delta`, shape (p,)."""
    column = as_vector(delta, "delta", as_vector(mu, "mu").size)
    return cfust(mu=mu, scale=scale, delta=column[:, None], nu=nu)


def unrestricted_mst(
    *,
    mu: ArrayLike,
    scale: ArrayLike,
    delta: ArrayLike,
    nu: float,
    method: str = "exact",
    n_points: int | None = None,
) -> cfust:
    """Return the unrestricted skew-t: a `cfust` whose Delta has the diagonal `delta`, (p,)."""
    matrix = np.diag(as_vector(delta, "delta", as_vector(mu, "mu").size))
    return cfust(mu=mu, scale=scale, delta=matrix, nu=nu, method=method, n_points=n_points)


def _half_t_mean(nu: float) -> float:
    """Return E|T| for Student's t. `poch` keeps the ratio of gammas accurate at large nu."""
    if nu <= 1:
        return np.nan
    return np.sqrt(2 / np.pi) if np.isinf(nu) else np.sqrt(nu / np.pi) / poch((nu - 1) / 2, 0.5)
