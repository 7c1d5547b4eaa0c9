"""Unconstrained coordinates around some parameters, for quasi-Newton steps.

Each component is measured in units of its own Omega, and moved by its centre, not by mu, which
is strongly tied to Delta. The two boundaries where optima often lie are ordinary points:

    Sigma = floor I + F F',        1 / nu = lowest + (highest - lowest) sin^2(angle).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.em.objective import Objective
from pymc_skewt.model.parameters import Parameters

_PADDING = 2e-14  # of Sigma's diagonal: a huge variance would round the floor away
# One row's Fisher information about a coordinate, where that is not about 1. It is 2 for the log of
# a standard deviation. For nu's angle it runs from 4 to 25, with the columns and with nu.
_DIAGONAL_INFORMATION = 2.0
_ANGLE_INFORMATION = 8.0
_LEAST_INFORMATION = 1e-4  # as a share of all rows: an empty component must not take huge steps
_SMALLEST_EIGENVALUE = 1e-15  # as a share of the largest: any smaller one is rounding


class Place(NamedTuple):
    """The parameters at a point, with what a gradient needs to be carried back from there."""

    parameters: Parameters
    root: np.ndarray  # F
    angle: np.ndarray


class Chart:
    """Coordinates, numbered as in `Structure.numbering`, that are zero at `origin`."""

    def __init__(self, objective: Objective, origin: Parameters) -> None:
        structure = objective.structure
        identity = np.eye(structure.n_features)
        self.origin = origin
        self.size = structure.n_parameters
        self._center = origin.center
        self._fits_nu = structure.fits_nu
        self._skewed = structure.q > 0
        self._free = structure.free if structure.held else None
        self._floor = objective.floor * identity
        self._padding = 1 + _PADDING * identity
        # Fixed entries have the number -1, and so read and write a spare last coordinate.
        self._numbers = list(structure.numbering.values())
        self._flat = np.concatenate(self._numbers, axis=None) % (self.size + 1)

        # A frame's columns are the directions, and lengths, of unit steps in the coordinates.
        omega = origin.omega
        self._frame = _root(omega)
        self._delta_frame = self._frame
        if not structure.delta_mask.all():  # a diagonal Delta must stay diagonal
            self._delta_frame = np.sqrt(omega.diagonal(0, 1, 2))[:, None] * identity
        self._scale_frame, variances = self._scale_axes(structure.scale_type, omega)
        self._factor = np.sqrt(np.maximum(variances, 0))[:, None] * identity

        lowest_nu, highest_nu = objective.nu_range
        self._lowest = 1 / highest_nu
        self._width = 1 / lowest_nu - self._lowest
        squared_sine = np.clip((1 / origin.nu - self._lowest) / self._width, 0, 1)
        self._angle = np.arcsin(np.sqrt(squared_sine))

        #: A first guess at the curvature along each coordinate.
        self.information = self._guess_information(objective.rows.total_weight)

    def _scale_axes(self, scale_type: str, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return axes in which Sigma's excess over the floor is diagonal, and that diagonal."""
        excess = self.origin.scale - self._floor
        if scale_type in ("diag", "spherical"):
            sd = np.sqrt(omega.diagonal(0, 1, 2))
            if scale_type == "spherical":
                sd = sd.min(1, keepdims=True)
            return sd[:, None] * np.eye(omega.shape[-1]), excess.diagonal(0, 1, 2) / sd**2
        frame = self._frame
        if scale_type == "tied":
            frame = _root(omega.mean(0, keepdims=True)).repeat(len(omega), 0)
        whitener = np.linalg.inv(frame)
        variances, axes = np.linalg.eigh(whitener @ excess @ whitener.mT)
        # With the smallest variances last, a triangular F stays regular as they vanish.
        return frame @ axes[..., ::-1], variances[:, ::-1]

    def _guess_information(self, n: float) -> np.ndarray:
        sizes = self.origin.weights * n
        of_factor = 1 + (_DIAGONAL_INFORMATION - 1) * np.eye(self.origin.mu.shape[1])
        information = Parameters(
            weights=sizes,
            mu=sizes[:, None] * np.ones_like(self.origin.mu),
            scale=sizes[:, None, None] * of_factor,
            delta=sizes[:, None, None] * np.ones_like(self.origin.delta),
            nu=sizes * _ANGLE_INFORMATION,
        )
        return self._collect(information.arrays) + _LEAST_INFORMATION * n

    def _collect(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Add up, for each coordinate, the entries of the five parameters that it moves."""
        entries = np.concatenate(parts, axis=None)
        return np.bincount(self._flat, weights=entries, minlength=self.size + 1)[:-1]

    def place(self, point: np.ndarray) -> Place:
        """Return the parameters at a point."""
        padded = np.zeros(self.size + 1)
        padded[:-1] = point
        logits, shift, factor, skew, turn = (padded[numbers] for numbers in self._numbers)
        origin = self.origin
        weights = origin.weights * np.exp(logits - logits.max())
        weights /= weights.sum()
        mu = self._center + (self._frame @ shift[..., None])[..., 0]
        delta = origin.delta
        if self._skewed:
            delta = delta + self._delta_frame @ skew
            mu -= HALF_NORMAL_MEAN * delta.sum(-1)
        root = self._scale_frame @ (self._factor + factor)
        scale = self._floor + root @ root.mT * self._padding
        angle = self._angle + turn
        nu = 1 / (self._lowest + self._width * np.sin(angle) ** 2) if self._fits_nu else origin.nu
        parameters = Parameters(weights=weights, mu=mu, scale=scale, delta=delta, nu=nu)
        if self._free is not None:
            parameters = parameters.holding(origin, self._free)
        return Place(parameters=parameters, root=root, angle=angle)

    def gradient(self, place: Place, slope: Parameters) -> np.ndarray:
        """Carry a gradient in the parameters at a place over to the coordinates."""
        weights = place.parameters.weights
        nu = place.parameters.nu
        d_weights = slope.weights
        d_mu = slope.mu[..., None]
        if self._free is not None:
            d_weights = d_weights * self._free["weights"]
            d_mu = d_mu * self._free["mu"][:, None, None]
            weights = weights / (weights @ self._free["weights"] or 1.0)
            nu = np.where(self._free["nu"], nu, 0)
        d_skew = slope.delta
        if self._skewed:
            d_skew = self._delta_frame.mT @ (slope.delta - HALF_NORMAL_MEAN * d_mu)
        d_angle = slope.nu
        if self._fits_nu:
            d_angle = slope.nu * nu**2 * -self._width * np.sin(2 * place.angle)
        d_logits = d_weights - weights * d_weights.sum()
        d_shift = self._frame.mT @ d_mu
        d_factor = 2 * self._scale_frame.mT @ slope.scale @ place.root
        return self._collect([d_logits, d_shift, d_factor, d_skew, d_angle])


def _root(matrices: np.ndarray) -> np.ndarray:
    """Return symmetric square roots; unlike Cholesky's, they survive a pivot rounded to zero."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE * values[:, -1:]))
    return vectors * roots[:, None] @ vectors.mT
