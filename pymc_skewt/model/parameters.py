"""A mixture's parameters, and the change between the data's units and the fitter's."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pymc_skewt.data.units import Units
from pymc_skewt.density import HALF_NORMAL_MEAN

#: An estimated nu stays in this range. Below it, a few tied rows make the likelihood unbounded;
#: at its top, a row's log density is within about 1e-6 of the skew-normal's.
LOWEST_NU = 0.3
HIGHEST_NU = 1e7


@dataclass(frozen=True)
class Parameters:
    """g components in p dimensions. The same shapes also hold gradients."""

    weights: np.ndarray  # (g,)
    mu: np.ndarray  # (g, p)
    scale: np.ndarray  # (g, p, p)
    delta: np.ndarray  # (g, p, q)
    nu: np.ndarray  # (g,)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The five arrays, in the constructor's order."""
        return self.weights, self.mu, self.scale, self.delta, self.nu

    @property
    def shares(self) -> np.ndarray:
        """Each component's share of the rows."""
        return self.weights

    @property
    def center(self) -> np.ndarray:
        """Each component's mean if its nu were infinite."""
        return self.mu + HALF_NORMAL_MEAN * self.delta.sum(-1)

    @property
    def omega(self) -> np.ndarray:
        """Sigma + Delta Delta'."""
        return self.scale + self.delta @ self.delta.mT

    @property
    def covariance(self) -> np.ndarray:
        """Each component's covariance if its nu were infinite."""
        return self.scale + (1 - HALF_NORMAL_MEAN**2) * self.delta @ self.delta.mT

    def skew_lengths(self, covariance: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis length of each column of Delta, (g, q)."""
        return (self.delta * np.linalg.solve(covariance, self.delta)).sum(1)

    def holding(self, held: "Parameters", free: dict[str, np.ndarray]) -> "Parameters":
        """Take from `held` what is not `free`. The free weights share what the others leave."""
        arrays = {name: getattr(self, name).copy() for name in free}
        for name, mask in free.items():
            if not mask.all():
                arrays[name][~mask] = getattr(held, name)[~mask]
        weights = arrays["weights"]
        is_free = free["weights"]
        left = 1 - weights[~is_free].sum()
        weights[is_free] *= left / (weights[is_free].sum() or 1.0)
        return replace(self, **arrays)

    def scaled_by(self, factors: np.ndarray | float) -> "Parameters":
        """Return components with so many times their rows. Their weights are not normalised."""
        return replace(self, weights=self.weights * factors)

    def reorder(self, order: np.ndarray) -> "Parameters":
        """Return the components in another order, or some of them."""
        return Parameters(*(array[order] for array in self.arrays))

    def reorder_columns(self, order: np.ndarray) -> "Parameters":
        """Return the parameters of the same mixture with its columns in another order."""
        scale = self.scale[:, order][:, :, order]
        return replace(self, mu=self.mu[:, order], scale=scale, delta=self.delta[:, order])

    def join(self, *others: Any) -> "Parameters":
        """Return these components followed by the others', with their weights as they are."""
        fields = zip(*(part.arrays for part in (self, *others)), strict=True)
        return Parameters(*map(np.concatenate, fields))

    def mapped(self, matrix: np.ndarray, shift: np.ndarray) -> "Parameters":
        """Return the mixture of ``matrix @ y + shift``."""
        root = matrix @ np.linalg.cholesky(self.scale)
        mu = self.mu @ matrix.T + shift
        return replace(self, mu=mu, scale=root @ root.mT, delta=matrix @ self.delta)

    def standardise(self, units: Units) -> Self:
        """Convert from the data's units to the fitter's."""
        return self._rescale(self.mu - units.shift, 1 / units.spread, 0.0)

    def restore(self, units: Units) -> Self:
        """Convert from the fitter's units to the data's."""
        return self._rescale(self.mu, units.spread, units.shift)

    def _rescale(self, mu: np.ndarray, factor: np.ndarray, shift: ArrayLike) -> Self:
        return replace(
            self,
            mu=mu * factor + shift,
            scale=self.scale * np.outer(factor, factor),
            delta=self.delta * factor[:, None],
        )
