"""A mixture with fixed parameters, which is what a fit's `distribution` returns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from pymc_skewt.stats.base import Distribution
from pymc_skewt.stats.checks import as_finite
from pymc_skewt.stats.conditional import TooFarError
from pymc_skewt.stats.draws import Seed, Size, as_generator, as_shape

_SUM_TOLERANCE = 1e-6  # weights that were computed in float32 sum to 1 to about this


class Mixture(Distribution):
    """A mixture of skew-t distributions. Its marginals, maps and conditionals are mixtures too.

    Parameters
    ----------
    weights : array of shape (g,)
        They are not negative, and sum to 1.
    components : sequence of g distributions
        Each is a `cfust`, or a conditional of one, in the same p variables.
    names : sequence of p str, optional
        With them, variables may be chosen by name, and pandas objects are matched by their labels.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> calm = st.stats.restricted_mst(mu=[1, 1], scale=[[1, 0], [0, 1]], delta=[0, 0], nu=30)
    >>> crash = st.stats.restricted_mst(mu=[0, 0], scale=[[4, 3], [3, 4]], delta=[-3, -3], nu=4)
    >>> returns = st.stats.Mixture([0.9, 0.1], [calm, crash], names=["stocks", "bonds"])
    >>> print(returns.affine([0.6, 0.4]).ppf(0.01).round(2))
    -7.49
    >>> returns.conditional("stocks", -3.0).weights.round(2)
    array([0.04, 0.96])
    """

    def __init__(
        self,
        weights: ArrayLike,
        components: Sequence[Distribution],
        names: Sequence[str] | None = None,
    ) -> None:
        self.components = _as_components(components)
        self.weights = _as_weights(weights, len(self.components))
        if names is not None:
            self.names = tuple(names)
            if len(self.names) != self._n_variables:
                raise ValueError(
                    f"names must have one name for each of the {self._n_variables} variables, "
                    f"got {names!r}."
                )

    def __repr__(self) -> str:
        variables = list(self.names) if self.names else f"{self._n_variables} variable(s)"
        return f"<mixture of {len(self.weights)} skew-t component(s) in {variables}>"

    @property
    def _n_variables(self) -> int:
        return self.components[0]._n_variables

    def _present(self) -> list[tuple[float, Distribution]]:
        """Return the weights and components, less those of weight zero."""
        pairs = zip(self.weights, self.components, strict=True)
        return [(weight, component) for weight, component in pairs if weight > 0]

    def _log_likelihood(self, y: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
        total = np.full(len(y), -np.inf)
        for weight, component in self._present():
            total = np.logaddexp(total, np.log(weight) + component._log_likelihood(y, codes))
        return total

    def rvs(self, size: Size = (), random_state: Seed = None) -> np.ndarray:
        """Draw an array of shape ``(*size, p)``."""
        shape = as_shape(size)
        rows, _ = self._labelled_draws(math.prod(shape), as_generator(random_state))
        return rows.reshape(*shape, self._n_variables)

    def _labelled_draws(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return n rows, and the component of each."""
        labels = rng.choice(len(self.weights), n, p=self.weights)
        rows = np.empty((n, self._n_variables))
        for k in np.unique(labels):
            own = labels == k
            rows[own] = self.components[k].rvs(int(own.sum()), random_state=rng)
        return rows, labels

    def mean(self) -> np.ndarray:
        """Return the mean, of shape (p,). It is NaN if a component has none."""
        return np.sum([weight * part.mean() for weight, part in self._present()], axis=0)

    def cov(self) -> np.ndarray:
        """Return the covariance matrix. Where a component's is NaN or inf, so is this one."""
        mean = self.mean()
        total = np.zeros((len(mean), len(mean)))
        for weight, component in self._present():
            offset = component.mean() - mean
            total += weight * (component.cov() + np.outer(offset, offset))
        return total

    def marginal(self, indices: Any) -> "Mixture":
        """Return the exact distribution of some of the variables.

        Parameters
        ----------
        indices : int, name, sequence of either, or boolean mask
            The variables to keep, in the order wanted.
        """
        kept = self._as_indices(indices)
        components = [component.marginal(kept) for component in self.components]
        return Mixture(self.weights, components, self._names_of(kept))

    def affine(self, A: ArrayLike, b: ArrayLike = 0.0) -> "Mixture":
        """Return the exact distribution of ``A @ Y + b``, whose variables have no names.

        Parameters
        ----------
        A : array of shape (r, p), or (p,) for one combination of the variables
            Its rows must be linearly independent.
        b : float or array of shape (r,)
        """
        matrix, shift = self._as_map(A, b)
        components = [component.affine(matrix, shift) for component in self.components]
        return Mixture(self.weights, components)

    def conditional(self, indices: Any, values: ArrayLike) -> "Mixture":
        """Return the exact distribution of the other variables, given the values of some.

        Its weights are the components' probabilities given the values. A component is left out
        only if the values are too far in its tail for their density to have any digits.

        Parameters
        ----------
        indices : int, name, sequence of either, or boolean mask
            The variables that are given.
        values : float or array
            One value for each of them, in the same order.
        """
        given, known, others = self._as_condition(indices, values)
        components = []
        log_weights = []
        for weight, component in zip(self.weights, self.components, strict=True):
            try:
                components.append(component.conditional(given, known))
            except TooFarError:
                continue
            with np.errstate(divide="ignore"):
                log_weights.append(np.log(weight) + component.marginal(given).logpdf(known))
        if not np.isfinite(log_weights).any():
            raise TooFarError("values are too far in every component's tail to condition on.")
        weights = np.exp(np.array(log_weights) - logsumexp(log_weights))
        return Mixture(weights / weights.sum(), components, self._names_of(others))


def _as_components(components: Sequence[Distribution]) -> tuple[Distribution, ...]:
    parts = tuple(components) if np.iterable(components) else ()
    if not parts or not all(isinstance(part, Distribution) for part in parts):
        raise ValueError(
            f"components must be one or more distributions of st.stats, got {components!r}."
        )
    sizes = [part._n_variables for part in parts]
    if len(set(sizes)) > 1:
        raise ValueError(f"components must have equally many variables, but have {sizes}.")
    return parts


def _as_weights(weights: ArrayLike, count: int) -> np.ndarray:
    shares = np.atleast_1d(as_finite(weights, "weights"))
    if shares.shape != (count,) or (shares < 0).any() or abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"weights must be {count} number(s), one for each component, that are not negative "
            f"and sum to 1, got {weights!r}."
        )
    return shares / shares.sum()
