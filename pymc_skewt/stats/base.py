"""The density, tails and quantiles of anything that has a likelihood for coded cells."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt import density, tcdf
from pymc_skewt.data.containers import has_columns
from pymc_skewt.stats.checks import as_finite, as_floats, as_vector, in_order_of
from pymc_skewt.stats.draws import Seed, Size
from pymc_skewt.stats.quantiles import lower_quantiles

# A tail of one variable with q >= 5 comes from a lattice. One this dense gives a quantile's
# probability to about 1e-3, where the default would give 1e-2.
_TAIL_POINTS = 1 << 16
_ROUGH_DRAWS = 64  # enough for the size of a variable, and for where to seek a quantile
# Below this singular value of A's standardised rows, A Sigma A' is singular to rounding.
_DEPENDENT = 1e-7


def log_likelihood(
    y: np.ndarray,
    codes: np.ndarray | None,
    component: density.Components,
    method: str,
    n_points: int | None,
) -> np.ndarray:
    """Evaluate one component on rows (n, p) whose cells have these codes, or are all observed."""
    q = component.delta.shape[2]
    limited = 0 if codes is None else (codes > density.OBSERVED).sum(axis=1).max(initial=0)
    if limited + q > tcdf.MAX_DIM:
        raise ValueError(
            f"y has a point with {limited} finite cells, whose CDF with q = {q} needs a t-CDF in "
            f"{limited + q} dimensions; the limit is {tcdf.MAX_DIM}. Estimate it from rvs."
        )
    return density.log_joint(y, codes, component, method, n_points)[0]


def lattice_points(n_points: int | None, codes: np.ndarray | None) -> int | None:
    """Return the user's number of points, or a dense lattice for the tails of one variable."""
    if n_points is None and codes is not None and codes.shape[1] == 1:
        return _TAIL_POINTS
    return n_points


def are_independent(matrix: np.ndarray, spread: np.ndarray) -> bool:
    """Tell whether a matrix's rows are independent combinations of variables of these spreads."""
    rows = matrix * spread
    rows /= np.maximum(abs(rows).max(axis=1, keepdims=True), np.finfo(float).tiny)
    return np.linalg.matrix_rank(rows, _DEPENDENT) == len(rows)


class Distribution(ABC):
    """A distribution of p variables with fixed parameters."""

    #: The names of the variables, if they have any.
    names: tuple[str, ...] | None = None

    @property
    @abstractmethod
    def _n_variables(self) -> int: ...

    @abstractmethod
    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        """Evaluate rows (n, p) whose cells have these codes, or are all observed."""

    @abstractmethod
    def rvs(self, size: Size = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, p)``."""

    @abstractmethod
    def mean(self) -> np.ndarray:
        """Return the mean, of shape (p,)."""

    @abstractmethod
    def cov(self) -> np.ndarray:
        """Return the covariance matrix, of shape (p, p)."""

    @abstractmethod
    def marginal(self, indices: Any) -> "Distribution":
        """Return the distribution of some of the variables."""

    @abstractmethod
    def affine(self, A: ArrayLike, b: ArrayLike = 0.0) -> "Distribution":
        """Return the distribution of ``A @ Y + b``."""

    @abstractmethod
    def conditional(self, indices: Any, values: ArrayLike) -> "Distribution":
        """Return the distribution of the other variables, given the values of some."""

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """Compute the log density at points `y` of shape (..., p); the result has shape (...).

        `y` may be a data frame or an AnnData, whose columns are matched with `names`.
        For p = 1, a number or a 1-D array of points will do. A point with a NaN gives NaN (see
        `marginal` for the density of its other cells), and an infinite point gives -inf.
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
        return self._log_tail(self._as_points(y), density.BELOW)

    def cdf(self, y: ArrayLike) -> np.ndarray:
        """Compute P(Y <= y); see `logcdf`."""
        return np.exp(self.logcdf(y))

    def logsf(self, y: ArrayLike) -> np.ndarray:
        """Compute log P(Y > y) for one variable. It keeps its digits where 1 - cdf has none."""
        self._check_one_variable("sf")
        return self._log_tail(self._as_points(y), density.ABOVE)

    def sf(self, y: ArrayLike) -> np.ndarray:
        """Compute P(Y > y) for one variable; see `logsf`."""
        return np.exp(self.logsf(y))

    def ppf(self, level: ArrayLike) -> np.ndarray:
        """Return the y at which P(Y <= y) is `level`, for one variable, in the shape of `level`."""
        self._check_one_variable("ppf")
        below = _as_levels(level)
        return self._quantiles(below, 1 - below)

    def isf(self, level: ArrayLike) -> np.ndarray:
        """Return the y at which P(Y > y) is `level`. It keeps its digits where `level` is tiny."""
        self._check_one_variable("isf")
        above = _as_levels(level)
        return self._quantiles(1 - above, above)

    def _log_tail(self, y: np.ndarray, side: int) -> np.ndarray:
        """Return the log probability that every variable lies on this side of its cell of y."""
        everything = np.inf if side == density.BELOW else -np.inf
        unlimited = y == everything
        result = np.where(np.isnan(y).any(axis=-1), np.nan, -np.inf)
        result[unlimited.all(axis=-1)] = 0.0
        rows = (np.isfinite(y) | unlimited).all(axis=-1) & ~unlimited.all(axis=-1)
        codes = np.where(unlimited[rows], density.MISSING, side).astype(np.int8)
        result[rows] = np.minimum(self._log_likelihood(y[rows], codes), 0.0)
        return result[()]

    def _quantiles(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Return the points that have these probabilities on each side, from the smaller one."""
        (median,), (width,) = self._rough_center_and_spreads()
        result = np.select([below == 0, above == 0], [-np.inf, np.inf], np.nan)
        left = (below > 0) & (below <= above)
        result[left] = lower_quantiles(
            below[left],
            logcdf=lambda y: self.logcdf(y[:, None]),
            logpdf=lambda y: self.logpdf(y[:, None]),
            median=median,
            width=width,
        )
        right = (above > 0) & (above < below)
        result[right] = -lower_quantiles(
            above[right],
            logcdf=lambda y: self.logsf(-y[:, None]),
            logpdf=lambda y: self.logpdf(-y[:, None]),
            median=-median,
            width=width,
        )
        return result[()]

    def _rough_center_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rough medians and interquartile ranges, which exist where moments do not."""
        draws = self.rvs(_ROUGH_DRAWS, random_state=0)
        first, median, third = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        return median, np.maximum(third - first, np.spacing(abs(median)))

    def _check_one_variable(self, method: str) -> None:
        if self._n_variables != 1:
            raise ValueError(
                f"{method} needs one variable, but this distribution has {self._n_variables}. "
                "Choose one with marginal or conditional, or combine them with affine."
            )

    def _as_points(self, y: ArrayLike) -> np.ndarray:
        p = self._n_variables
        is_column = p == 1 and not has_columns(y)  # a Series' labels then name points
        points = as_floats(y if is_column else in_order_of(self.names, y, "y"), "y")
        if p == 1 and points.ndim < 2 and points.shape != (1,):
            points = points[..., None]
        if points.shape[-1:] != (p,):
            raise ValueError(
                f"y must have shape (..., {p}), with the variables on its last axis, but has "
                f"shape {points.shape}."
            )
        return points

    def _as_indices(self, indices: Any) -> np.ndarray:
        p = self._n_variables
        wanted = np.atleast_1d(indices)
        if self.names is not None and wanted.dtype.kind in "UO":
            places = {name: j for j, name in enumerate(self.names)}
            labels = np.array(indices, dtype=object).ravel()
            wanted = np.array([places.get(label, label) for label in labels])
        try:
            kept = np.arange(p)[wanted]
        except IndexError:
            kept = np.arange(0)
        if kept.ndim != 1 or kept.size == 0 or np.unique(kept).size != kept.size:
            or_names = f" or names out of {list(self.names)}" if self.names else ""
            raise ValueError(
                f"indices must be one or more distinct integers below {p}{or_names}, or a mask of "
                f"that length, got {indices!r}."
            )
        return kept

    def _names_of(self, indices: np.ndarray) -> tuple[str, ...] | None:
        return None if self.names is None else tuple(self.names[j] for j in indices)

    def _as_map(self, A: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix (r, p) and the shift (r,) of an affine map."""
        p = self._n_variables
        matrix = np.atleast_2d(as_finite(in_order_of(self.names, A, "A"), "A"))
        if matrix.ndim != 2 or matrix.shape[1] != p or not len(matrix):
            raise ValueError(f"A must have shape (r, {p}) or ({p},), but has shape {np.shape(A)}.")
        shift = as_vector(b, "b", len(matrix) if np.ndim(b) else 1)
        return matrix, np.broadcast_to(shift, len(matrix))

    def _as_condition(
        self, indices: Any, values: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the variables that are given, their values, and the other variables."""
        given = self._as_indices(indices)
        if given.size == self._n_variables:
            raise ValueError(f"indices must leave out at least one variable, got {indices!r}.")
        ordered = in_order_of(self._names_of(given), values, "values")
        known = as_vector(ordered, "values", given.size)
        return given, known, np.setdiff1d(np.arange(self._n_variables), given)


def mapped(
    component: density.Components, matrix: np.ndarray, shift: np.ndarray
) -> density.Components:
    """Return the component of ``matrix @ Y + shift``."""
    weight, mu, scale, delta, nu = component
    if not are_independent(matrix, np.sqrt(scale[0].diagonal())):
        raise ValueError(
            "A must have linearly independent rows, and so no more rows than columns: otherwise "
            "the result has no density."
        )
    root = matrix @ np.linalg.cholesky(scale)
    return density.Components.of(weight, mu @ matrix.T + shift, root @ root.mT, matrix @ delta, nu)


def _as_levels(level: ArrayLike) -> np.ndarray:
    levels = as_floats(level, "level")
    outside = (levels < 0) | (levels > 1)
    if outside.any():
        raise ValueError(f"level must be a probability from 0 to 1, got {levels[outside][0]}.")
    return levels
