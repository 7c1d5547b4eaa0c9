"""The density and distribution function of anything that has a likelihood for coded cells."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt import density, tcdf
from pymc_skewt.stats.checks import as_floats


def log_likelihood(
    y: np.ndarray,
    codes: np.ndarray | None,
    component: density.Components,
    method: str,
    n_points: int | None,
) -> np.ndarray:
    """Evaluate one component on rows (n, p) whose cells have these codes, or are all observed."""
    q = component.delta.shape[2]
    limited = 0 if codes is None else (codes == density.BELOW).sum(axis=1).max(initial=0)
    if limited + q > tcdf.MAX_DIM:
        raise ValueError(
            f"y has a point with {limited} finite cells, whose CDF with q = {q} needs a t-CDF in "
            f"{limited + q} dimensions; the limit is {tcdf.MAX_DIM}. Estimate it from rvs."
        )
    return density.log_joint(y, codes, component, method, n_points)[0]


class Distribution(ABC):
    """A distribution of p variables with fixed parameters."""

    @property
    @abstractmethod
    def _n_variables(self) -> int: ...

    @abstractmethod
    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        """Evaluate rows (n, p) whose cells have these codes, or are all observed."""

    def _as_points(self, y: ArrayLike) -> np.ndarray:
        y, p = as_floats(y, "y"), self._n_variables
        if p == 1 and y.ndim < 2 and y.shape != (1,):
            y = y[..., None]
        if y.shape[-1:] != (p,):
            raise ValueError(
                f"y must have shape (..., {p}), with the variables on its last axis, but has "
                f"shape {y.shape}."
            )
        return y

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """Compute the log density at points `y` of shape (..., p); the result has shape (...).

        For p = 1, a number or a 1-D array of points will do. A point with a NaN gives NaN (see
        `cfust.marginal` for the density of its other cells), and an infinite point gives -inf.
        """
        y = self._as_points(y)
        if np.isfinite(y).all():  # sorting out the other points takes longer than the density
            return self._log_likelihood(y.reshape(-1, y.shape[-1]), None).reshape(y.shape[:-1])[()]
        result = np.where(np.isnan(y).any(axis=-1), np.nan, -np.inf)
        finite = np.isfinite(y).all(axis=-1)
        result[finite] = self._log_likelihood(y[finite], None)
        return result[()]

    def pdf(self, y: ArrayLike) -> np.ndarray:
        """Compute the density; see `logpdf`."""
        return np.exp(self.logpdf(y))

    def logcdf(self, y: ArrayLike) -> np.ndarray:
        """Compute log P(Y <= y), in all variables at once, at points `y` shaped as in `logpdf`.

        It is one t-CDF, with a dimension for each finite cell of a point and for each column of
        Delta. Up to three dimensions its relative error is about 1e-12, and the limit is 32.
        """
        y = self._as_points(y)
        result = np.where(np.isnan(y).any(axis=-1), np.nan, -np.inf)
        result[(y == np.inf).all(axis=-1)] = 0.0
        rows = (y > -np.inf).all(axis=-1) & (y < np.inf).any(axis=-1)
        codes = np.where(y[rows] == np.inf, density.MISSING, density.BELOW).astype(np.int8)
        result[rows] = np.minimum(self._log_likelihood(y[rows], codes), 0.0)
        return result[()]

    def cdf(self, y: ArrayLike) -> np.ndarray:
        """Compute P(Y <= y); see `logcdf`."""
        return np.exp(self.logcdf(y))
