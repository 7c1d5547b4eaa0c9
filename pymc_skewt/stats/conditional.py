"""The distribution of some variables of a CFUST, given the others."""

import math
import warnings

import numpy as np

from pymc_skewt import density
from pymc_skewt.stats.base import Distribution, log_likelihood
from pymc_skewt.stats.draws import Seed, Size, as_generator, as_shape, complete_rows
from pymc_skewt.stats.truncated import COARSENING, DEFAULT_POINTS, MIN_POINTS, WARNING_ERROR

# A conditional log density is a difference of two others, and is 1e-6 off if they are this large.
_FARTHEST = 1e10


class Conditional(Distribution):
    """What `cfust.conditional` returns: a unified skew-t, which is in general no CFUST.

    Attributes
    ----------
    indices : array of int
        Its variables, by their places in the original distribution, in ascending order.
    nu : float
        Its degrees of freedom: the original's, plus the number of variables given.
    """

    def __init__(
        self,
        component: density.Components,
        given: np.ndarray,
        values: np.ndarray,
        method: str,
        n_points: int | None,
    ) -> None:
        p = component.mu.shape[1]
        self.indices = np.setdiff1d(np.arange(p), given)
        self.nu = component.nu.item() + len(given)
        self._component, self._given, self._options = component, given, (method, n_points)
        self._row, self._codes = np.zeros((1, p)), np.full((1, p), density.MISSING, np.int8)
        self._row[0, given], self._codes[0, given] = values, density.OBSERVED
        self._log_marginal = log_likelihood(self._row, self._codes, component, method, n_points)[0]
        if not abs(self._log_marginal) < _FARTHEST:
            raise ValueError(
                f"values are too far in a tail to condition on: their log density is "
                f"{self._log_marginal:.3g}."
            )

    def __repr__(self) -> str:
        given = dict(zip(self._given.tolist(), self._row[0, self._given].tolist(), strict=True))
        return f"<variables {self.indices.tolist()} of a cfust, given {given}>"

    @property
    def _n_variables(self) -> int:
        return len(self.indices)

    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        rows, known = self._row.repeat(len(y), 0), self._codes.repeat(len(y), 0)
        rows[:, self.indices] = y
        known[:, self.indices] = density.OBSERVED if codes is None else codes
        return log_likelihood(rows, known, self._component, *self._options) - self._log_marginal

    def rvs(self, size: Size = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, len(indices))``."""
        shape = as_shape(size)
        labels = np.zeros((math.prod(shape), 1), int)
        rng = as_generator(random_state)
        rows = complete_rows(self._row, self._codes, self._component, labels, rng)
        return rows[:, 0, self.indices].reshape(*shape, len(self.indices))

    def _moments(self, cov: bool, coarsening: int = 1) -> tuple:
        points = max(self._options[1] or DEFAULT_POINTS, MIN_POINTS) // coarsening
        return density.conditional_moments(self._row, self._codes, self._component, points, cov)

    def mean(self) -> np.ndarray:
        """Return the mean, which is the regression on the given variables. It always exists."""
        return self._moments(False)[0][0, 0, self.indices]

    def cov(self) -> np.ndarray:
        """Return the covariance matrix.

        It exists if the attribute `nu` is above 2. Otherwise it is NaN, with variances of inf.

        Warns
        -----
        RuntimeWarning
            If a variance may be 2% off, as far in a light tail. With no digit left, it is NaN.
        """
        if self.nu <= 2:
            return np.where(np.eye(len(self.indices), dtype=bool), np.inf, np.nan)
        block = 0, 0, self.indices[:, None], self.indices
        cov = self._moments(True)[1][block]
        again = self._moments(True, COARSENING)[1][block]
        if not (abs(again - cov).diagonal() < WARNING_ERROR * cov.diagonal()).all():
            warnings.warn(
                "values are so far in a tail that the covariance is unreliable. Estimate it from "
                "rvs.",
                RuntimeWarning,
                stacklevel=2,
            )
        return (cov + cov.T) / 2
