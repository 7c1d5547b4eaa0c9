"""The CFUST distribution with fixed parameters, and its restricted and unrestricted cases."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import poch

from pymc_skewt import density, tcdf
from pymc_skewt.stats.base import Distribution, lattice_points, log_likelihood, mapped
from pymc_skewt.stats.checks import as_finite, as_nu, as_scale, as_vector
from pymc_skewt.stats.conditional import Conditional
from pymc_skewt.stats.draws import Seed, Size, as_generator, as_shape, root_precision


class cfust(Distribution):
    """The canonical fundamental skew-t distribution.

    It is the distribution of ``mu + (delta @ abs(U) + E) / sqrt(W)`` for independent
    ``U ~ N(0, I_q)``, ``E ~ N(0, scale)`` and ``W ~ Gamma(nu / 2, rate=nu / 2)``.

    Parameters
    ----------
    mu : array of shape (p,), optional
        Location, zero by default. It is the mean only where `delta` is zero.
    scale : array of shape (p, p)
        Sigma: symmetric and positive definite.
    delta : array of shape (p, q)
        Each column is a direction of skew; q is at most 32.
    nu : float
        Degrees of freedom: any positive number, or ``np.inf`` for a skew-normal.
    method : {"exact", "sequential"}
        How the density's t-CDF is computed. With "sequential" it does not integrate to one.
    n_points : int, optional
        Lattice points of the exact method at q >= 6. More are slower and more accurate.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> law = st.stats.cfust(scale=[[1, 0.3], [0.3, 0.5]], delta=[[2, 0], [1, -1.5]], nu=5)
    >>> law.mean().round(3)
    array([ 1.898, -0.475])
    >>> law.rvs(100, random_state=0).shape
    (100, 2)
    >>> law.marginal(0).ppf([0.05, 0.95]).round(2)
    array([-0.83,  5.74])
    """

    def __init__(
        self,
        *,
        mu: ArrayLike | None = None,
        scale: ArrayLike,
        delta: ArrayLike,
        nu: float,
        method: str = "exact",
        n_points: int | None = None,
    ) -> None:
        self.mu = _as_location(mu, scale)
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

    @property
    def _n_variables(self) -> int:
        return self.mu.size

    @property
    def _component(self) -> density.Components:
        # A column of zeros contributes nothing but a dimension to the t-CDF.
        delta = self.delta[:, self.delta.any(axis=0)]
        return density.Components.of(
            np.ones(1), self.mu[None], self.scale[None], delta[None], np.array([self.nu])
        )

    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        n_points = lattice_points(self.n_points, codes)
        return log_likelihood(y, codes, self._component, self.method, n_points)

    def rvs(self, size: Size = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, p)``. A `size` of None gives one draw, too."""
        shape = as_shape(size)
        rng = as_generator(random_state)
        p, q = self.delta.shape
        draws = np.abs(rng.standard_normal((*shape, q))) @ self.delta.T
        draws += rng.standard_normal((*shape, p)) @ np.linalg.cholesky(self.scale).T
        return self.mu + draws / root_precision(self.nu, shape, rng)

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
        kept = self._as_indices(indices)
        return self._like(self.mu[kept], self.scale[np.ix_(kept, kept)], self.delta[kept])

    def affine(self, A: ArrayLike, b: ArrayLike = 0.0) -> "cfust":
        """Return the exact distribution of ``A @ Y + b``.

        Parameters
        ----------
        A : array of shape (r, p), or (p,) for one combination of the variables
            Its rows must be linearly independent.
        b : float or array of shape (r,)
        """
        matrix, shift = self._as_map(A, b)
        image = mapped(self._component, matrix, shift)
        return self._like(image.mu[0], image.scale[0], matrix @ self.delta)

    def conditional(self, indices: ArrayLike, values: ArrayLike) -> Conditional:
        """Return the exact distribution of the other variables, given the values of some.

        Parameters
        ----------
        indices : int, sequence of int, or boolean mask
            The variables that are given.
        values : float or array
            One value for each of them, in the same order.
        """
        given, known, _ = self._as_condition(indices, values)
        return Conditional(self._component, given, known, self.method, self.n_points)

    def _like(self, mu: np.ndarray, scale: np.ndarray, delta: np.ndarray) -> "cfust":
        return cfust(
            mu=mu, scale=scale, delta=delta, nu=self.nu, method=self.method, n_points=self.n_points
        )


def restricted_mst(
    *, mu: ArrayLike | None = None, scale: ArrayLike, delta: ArrayLike, nu: float
) -> cfust:
    """Return the restricted skew-t: a `cfust` whose one column of Delta is `delta`, shape (p,).

    Examples
    --------
    >>> import pymc_skewt as st
    >>> law = st.stats.restricted_mst(scale=1.0, delta=1.0, nu=4)
    >>> print(law.cdf(0.0).round(3))
    0.25
    """
    column = as_vector(delta, "delta", _as_location(mu, scale).size)
    return cfust(mu=mu, scale=scale, delta=column[:, None], nu=nu)


def unrestricted_mst(
    *,
    mu: ArrayLike | None = None,
    scale: ArrayLike,
    delta: ArrayLike,
    nu: float,
    method: str = "exact",
    n_points: int | None = None,
) -> cfust:
    """Return the unrestricted skew-t: a `cfust` whose Delta has the diagonal `delta`, (p,).

    Examples
    --------
    >>> import pymc_skewt as st
    >>> law = st.stats.unrestricted_mst(scale=[[1, 0], [0, 1]], delta=[2, -1], nu=4)
    >>> law.mean().round(3)
    array([ 2., -1.])
    """
    matrix = np.diag(as_vector(delta, "delta", _as_location(mu, scale).size))
    return cfust(mu=mu, scale=scale, delta=matrix, nu=nu, method=method, n_points=n_points)


def _as_location(mu: ArrayLike | None, scale: ArrayLike) -> np.ndarray:
    if mu is None:
        return np.zeros(max(1, len(np.atleast_1d(as_finite(scale, "scale")))))
    return as_vector(mu, "mu")


def _half_t_mean(nu: float) -> float:
    """Return E|T| for Student's t. `poch` keeps the ratio of gammas accurate at large nu."""
    if nu <= 1:
        return np.nan
    return np.sqrt(2 / np.pi) if np.isinf(nu) else np.sqrt(nu / np.pi) / poch((nu - 1) / 2, 0.5)
