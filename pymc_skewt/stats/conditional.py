"""The distribution of some variables of a CFUST, given the others."""

import copy
import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt import density
from pymc_skewt.stats.base import Distribution, lattice_points, log_likelihood, mapped
from pymc_skewt.stats.draws import Seed, Size, as_generator, as_shape, complete_rows
from pymc_skewt.stats.truncated import COARSENING, DEFAULT_POINTS, MIN_POINTS, WARNING_ERROR

# A conditional log density is a difference of two others, and is 1e-6 off if they are this large.
_FARTHEST = 1e10


class TooFarError(ValueError):
    """The values to condition on have a log density too large to subtract from another."""


class Conditional(Distribution):
    """What `cfust.conditional` returns: a unified skew-t, which is in general no CFUST.

    Attributes
    ----------
    indices : array of int
        Its variables, by their places in the original distribution. After `affine`, the places
        are among the given variables followed by the new ones.
    nu : float
        Its degrees of freedom: the original's, plus the number of variables given.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> law = st.stats.restricted_mst(scale=[[1, 0.5], [0.5, 1]], delta=[2, 1], nu=5)
    >>> second = law.conditional(0, 3.0)
    >>> second.mean().round(2)
    array([1.5])
    >>> second.ppf([0.05, 0.95]).round(2)
    array([-0.27,  3.27])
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
        self._component = component
        self._given = given
        self._options = method, n_points
        self._row = np.zeros((1, p))
        self._row[0, given] = values
        self._codes = np.full((1, p), density.MISSING, np.int8)
        self._codes[0, given] = density.OBSERVED
        log_density = log_likelihood(self._row, self._codes, component, method, n_points)[0]
        if not abs(log_density) < _FARTHEST:
            raise TooFarError(
                f"values are too far in a tail to condition on: their log density is "
                f"{log_density:.3g}."
            )

    def __repr__(self) -> str:
        given = dict(zip(self._given.tolist(), self._row[0, self._given].tolist(), strict=True))
        return f"<variables {self.indices.tolist()} of a cfust, given {given}>"

    @property
    def _n_variables(self) -> int:
        return len(self.indices)

    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        # The last row holds the given values alone, so that both terms have one lattice.
        rows = self._row.repeat(len(y) + 1, axis=0)
        rows[:-1, self.indices] = y
        known = self._codes.repeat(len(y) + 1, axis=0)
        known[:-1, self.indices] = density.OBSERVED if codes is None else codes
        method, n_points = self._options
        n_points = lattice_points(n_points, codes)
        joint = log_likelihood(rows, known, self._component, method, n_points)
        return joint[:-1] - joint[-1]

    def rvs(self, size: Size = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, len(indices))``."""
        shape = as_shape(size)
        labels = np.zeros((math.prod(shape), 1), int)
        rng = as_generator(random_state)
        rows = complete_rows(self._row, self._codes, self._component, labels, rng)
        return rows[:, 0, self.indices].reshape(*shape, len(self.indices))

    def _moments(self, cov: bool, coarsening: int = 1) -> tuple:
        """Return the mean (1, 1, p) of the whole row, and if asked its covariance."""
        _, n_points = self._options
        points = max(n_points or DEFAULT_POINTS, MIN_POINTS) // coarsening
        return density.conditional_moments(self._row, self._codes, self._component, points, cov)

    def mean(self) -> np.ndarray:
        """Return the mean, which is the regression on the given variables. It always exists."""
        means, _ = self._moments(cov=False)
        return means[0, 0, self.indices]

    def _cov(self, coarsening: int) -> np.ndarray:
        _, covariances = self._moments(cov=True, coarsening=coarsening)
        return covariances[0, 0][np.ix_(self.indices, self.indices)]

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
        cov = self._cov(coarsening=1)
        error = abs(self._cov(COARSENING) - cov).diagonal()
        if not (error < WARNING_ERROR * cov.diagonal()).all():
            warnings.warn(
                "values are so far in a tail that the covariance is unreliable. Estimate it from "
                "rvs.",
                RuntimeWarning,
                stacklevel=2,
            )
        return (cov + cov.T) / 2

    def marginal(self, indices: ArrayLike) -> "Conditional":
        """Return the distribution of some of its variables, which are numbered from 0."""
        return self._of_variables(self.indices[self._as_indices(indices)])

    def affine(self, A: ArrayLike, b: ArrayLike = 0.0) -> "Conditional":
        """Return the distribution of ``A @ Y + b``, as `cfust.affine` does."""
        matrix, shift = self._as_map(A, b)
        count = len(self._given)
        whole = np.zeros((count + len(matrix), self._row.shape[1]))
        whole[np.arange(count), self._given] = 1.0
        whole[count:, self.indices] = matrix
        image = mapped(self._component, whole, np.r_[np.zeros(count), shift])
        return Conditional(image, np.arange(count), self._row[0, self._given], *self._options)

    def conditional(self, indices: ArrayLike, values: ArrayLike) -> "Conditional":
        """Condition on some more of its variables, which are numbered from 0."""
        given, known, others = self._as_condition(indices, values)
        all_given = np.r_[self._given, self.indices[given]]
        all_known = np.r_[self._row[0, self._given], known]
        result = Conditional(self._component, all_given, all_known, *self._options)
        return result._of_variables(self.indices[others])

    def _of_variables(self, indices: np.ndarray) -> "Conditional":
        """Keep these variables of the original. The others are missing, so integrated out."""
        result = copy.copy(self)
        result.indices = indices
        return result
