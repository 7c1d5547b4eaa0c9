"""A mixture's parameters, and the change between the data's units and the fitter's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
        arrays = {name: array.copy() for name, array in vars(self).items()}
        for name, mask in free.items():
            if not mask.all():
                arrays[name][~mask] = getattr(held, name)[~mask]
        weights = arrays["weights"]
        is_free = free["weights"]
        left = 1 - weights[~is_free].sum()
        weights[is_free] *= left / (weights[is_free].sum() or 1.0)
        return Parameters(**arrays)

    def reorder(self, order: np.ndarray) -> "Parameters":
        """Return the components in another order, or some of them."""
        return Parameters(*(array[order] for array in self.arrays))

    def reorder_columns(self, order: np.ndarray) -> "Parameters":
        """Return the parameters of the same mixture with its columns in another order."""
        scale = self.scale[:, order][:, :, order]
        return replace(self, mu=self.mu[:, order], scale=scale, delta=self.delta[:, order])

    @staticmethod
    def join(parts: Sequence["Parameters"]) -> "Parameters":
        """Return the components of all the parts, with their weights as they are."""
        fields = zip(*(part.arrays for part in parts), strict=True)
        return Parameters(*map(np.concatenate, fields))

    def standardise(self, units: Units) -> "Parameters":
        """Convert from the data's units to the fitter's."""
        return self._rescale(self.mu - units.shift, 1 / units.spread, 0.0)

    def restore(self, units: Units) -> "Parameters":
        """Convert from the fitter's units to the data's."""
        return self._rescale(self.mu, units.spread, units.shift)

    def _rescale(self, mu: np.ndarray, factor: np.ndarray, shift: ArrayLike) -> "Parameters":
        return replace(
            self,
            mu=mu * factor + shift,
            scale=self.scale * np.outer(factor, factor),
            delta=self.delta * factor[:, None],
        )
