"""A mixture with further variables that the others determine, such as a total or a constant."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt import density
from pymc_skewt.stats.base import Distribution
from pymc_skewt.stats.draws import Seed, Size
from pymc_skewt.stats.mixture import Mixture

# The formulas come from stored, so rounded, cells. A combination of variables counts as following
# from others if they leave less than this share of it.
_DEPENDENT = 1e-3
# A value contradicts its formula if it misses by this share of its terms' spreads and distances
# from the centre, and by more than a float32 rounds.
_CONTRADICTION = 0.01
_ROUNDING = 1e-6
# A slope is zero if its terms cancel to this share, which the formulas' own errors stay under,
_CANCELLED = 1e-4
# or if it is this share of its row, which arithmetic in float64 may leave.
_ARITHMETIC = 1e-12


def independent_rows(matrix: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the rows that do not follow from earlier ones, for variables of these spreads."""
    chosen = []
    directions = np.empty((0, matrix.shape[1]))
    for index, row in enumerate(matrix * spreads):
        rest = row - directions.T @ (directions @ row)
        length = np.linalg.norm(rest)
        if length > _DEPENDENT * np.linalg.norm(row):
            chosen.append(index)
            directions = np.vstack([directions, rest / length])
    return np.array(chosen, int)


def _slopes_on(basis: np.ndarray, matrix: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return a matrix's rows as combinations of a basis's, with no slope that is only rounding.

    Such a slope would make a variable that is determined pass for a free one.
    """
    lengths = np.linalg.norm(basis * spreads, axis=1)
    directions = basis * spreads / lengths[:, None]
    inverse = np.linalg.pinv(directions)
    scaled = matrix * spreads
    slopes = scaled @ inverse
    terms = abs(slopes) @ abs(directions) @ abs(inverse)
    noise = _CANCELLED * terms + _ARITHMETIC * np.linalg.norm(scaled, axis=1, keepdims=True)
    return np.where(abs(slopes) > noise, slopes, 0.0) / lengths


class SingularMixture(Distribution):
    """The distribution of ``matrix @ X + shift`` for a mixture X of fewer variables.

    It is what `distribution` returns for a fit that set redundant columns aside. The methods are
    those of `Mixture`, for all p columns, and return a `Mixture` once no redundant one is left.
    The density is that of the free columns, as in `score_samples`. `cdf` takes finite values only
    in columns that do not determine one another.

    Parameters
    ----------
    base : Mixture
        The distribution of the k free variables.
    free : array of int, of shape (k,)
        Their places among all the variables. Those rows of `matrix` are the identity.
    matrix : array of shape (p, k)
    shift : array of shape (p,)
    names : sequence of p str, optional

    Examples
    --------
    >>> import pymc_skewt as st
    >>> parts = st.stats.restricted_mst(mu=[1, 2], scale=[[1, 0], [0, 1]], delta=[0, 0], nu=5)
    >>> law = st.stats.SingularMixture(
    ...     st.stats.Mixture([1], [parts]), [0, 1], [[1, 0], [0, 1], [1, 1]], [0, 0, 0]
    ... )
    >>> law.conditional(2, 5.0).mean().round(2)  # the parts, given their total
    array([2., 3.])
    """

    def __init__(
        self,
        base: Mixture,
        free: ArrayLike,
        matrix: ArrayLike,
        shift: ArrayLike,
        names: Sequence[str] | None = None,
    ) -> None:
        self.base = base
        self.free = np.array(free, int)
        self.matrix = np.array(matrix, float)
        self.shift = np.array(shift, float)
        self.names = None if names is None else tuple(names)
        k = base._n_variables
        if (
            self.matrix.shape != (self.shift.size, k)
            or not np.array_equal(self.matrix[self.free], np.eye(k))
            or self.shift[self.free].any()
        ):
            raise ValueError(
                f"matrix must have shape (p, {k}) and shift (p,), and together they must leave "
                "the variables in free as they are."
            )

    def __repr__(self) -> str:
        redundant = self._n_variables - len(self.free)
        return f"{repr(self.base)[:-1]}, and {redundant} more that follow from them>"

    @property
    def weights(self) -> np.ndarray:
        """The weights of the components."""
        return self.base.weights

    @property
    def _n_variables(self) -> int:
        return len(self.shift)

    @cached_property
    def _center_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        return self.base._rough_center_and_spreads()

    @property
    def _spreads(self) -> np.ndarray:
        return self._center_and_spreads[1]

    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        if codes is None:
            self._warn_of_contradictions(y[:, self.free], y, slice(None))
            return self.base._log_likelihood(y[:, self.free], None)
        result = np.empty(len(y))
        limited = codes != density.MISSING
        for pattern in np.unique(limited, axis=0):
            matrix = self.matrix[pattern]
            if len(independent_rows(matrix, self._spreads)) < len(matrix):
                raise ValueError(
                    "y has finite values in variables that are constant or determine one another, "
                    "so its probability is no t-CDF. Give np.inf for the redundant ones, or "
                    "estimate it from rvs."
                )
            rows = (limited == pattern).all(axis=1)
            cells = np.ix_(rows, pattern)
            image = self.base.affine(matrix, self.shift[pattern])
            result[rows] = image._log_likelihood(y[cells], codes[cells])
        return result

    def _warn_of_contradictions(self, free: np.ndarray, values: np.ndarray, columns: Any) -> None:
        """Warn if the values in some columns are not what the free variables imply."""
        center, spreads = self._center_and_spreads
        matrix = self.matrix[columns]
        misses = abs(values - free @ matrix.T - self.shift[columns])
        sizes = (spreads + abs(free - center)) @ abs(matrix).T
        if (misses > _CONTRADICTION * sizes + _ROUNDING * abs(values)).any():
            warnings.warn(
                "Some values of redundant variables differ from what the other variables imply, "
                "and are ignored.",
                UserWarning,
                stacklevel=4,
            )

    def rvs(self, size: Size = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, p)``."""
        return self.base.rvs(size, random_state) @ self.matrix.T + self.shift

    def mean(self) -> np.ndarray:
        """Return the mean, of shape (p,)."""
        return self.matrix @ self.base.mean() + self.shift

    def cov(self) -> np.ndarray:
        """Return the covariance matrix, which is singular. It is NaN if a component has none."""
        cov = self.base.cov()
        if not np.isfinite(cov).all():
            return np.full((self._n_variables, self._n_variables), np.nan)
        return self.matrix @ cov @ self.matrix.T

    def marginal(self, indices: Any) -> "Mixture | SingularMixture":
        """Return the distribution of some of the variables, as `Mixture.marginal` does."""
        kept = self._as_indices(indices)
        return _image(self.base, self.matrix[kept], self.shift[kept], self._names_of(kept))

    def affine(self, A: ArrayLike, b: ArrayLike = 0.0) -> "Mixture | SingularMixture":
        """Return the distribution of ``A @ Y + b``. Here A's rows may depend on one another."""
        matrix, shift = self._as_map(A, b)
        slopes = matrix @ self.matrix
        slopes[abs(slopes) < _ARITHMETIC * (abs(matrix) @ abs(self.matrix))] = 0.0
        return _image(self.base, slopes, matrix @ self.shift + shift, None)

    def conditional(self, indices: Any, values: ArrayLike) -> "Mixture | SingularMixture":
        """Return the distribution of the other variables, as `Mixture.conditional` does."""
        given, known, others = self._as_condition(indices, values)
        basis, fixed = self._coordinates(given, known)
        count = len(fixed)
        if count == len(self.free):
            raise ValueError("The variables that are given determine all the others.")
        rest = self.base.affine(basis)
        if count:
            rest = rest.conditional(np.arange(count), fixed)

        drawn = rest.rvs(random_state=0)
        example = np.linalg.solve(basis, np.r_[fixed, drawn])  # of the free variables
        self._warn_of_contradictions(example, known, given)
        slopes = _slopes_on(basis, self.matrix[others], self._spreads)[:, count:]
        shift = self.matrix[others] @ example + self.shift[others] - slopes @ np.atleast_1d(drawn)
        return _image(rest, slopes, shift, self._names_of(others))

    def _coordinates(self, given: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return k combinations of the free variables, and the values of those that are known.

        A given total loses the terms that are given too, so that a small part still counts beside
        a large one. The known combinations come first.
        """
        is_free = np.isin(given, self.free)
        pinned = self.matrix[given[is_free]]
        unknown = ~pinned.any(axis=0)
        redundant = given[~is_free]
        formulas = self.matrix[redundant]
        known_terms = formulas @ (known[is_free] @ pinned) + self.shift[redundant]
        values = np.r_[known[is_free], known[~is_free] - known_terms]
        candidates = np.vstack([pinned, formulas * unknown, np.eye(len(self.free))[unknown]])
        chosen = independent_rows(candidates, self._spreads)
        return candidates[chosen], values[chosen[chosen < len(given)]]


def _image(
    base: Mixture, matrix: np.ndarray, shift: np.ndarray, names: Sequence[str] | None
) -> Mixture | SingularMixture:
    """Return the distribution of ``matrix @ X + shift``, for a matrix of any rank."""
    center, spreads = base._rough_center_and_spreads()
    free = independent_rows(matrix, spreads)
    if not free.size:
        raise ValueError(f"These variables are constant, at {shift}, and so have no density.")
    image = base.affine(matrix[free], shift[free])
    image.names = None if names is None else tuple(names[j] for j in free)
    if len(free) == len(matrix):
        return image
    slopes = _slopes_on(matrix[free], matrix, spreads)
    slopes[free] = np.eye(len(free))
    centers = matrix @ center + shift
    return SingularMixture(image, free, slopes, centers - slopes @ centers[free], names)
