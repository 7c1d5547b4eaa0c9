"""Unconstrained coordinates around some parameters, for quasi-Newton steps.

Each component is measured in units of its own Omega, and moved by its centre, not by mu, which
is strongly tied to Delta. The two boundaries where optima often lie are ordinary points:

    Sigma = floor I + F F',        1 / nu = lowest + (highest - lowest) sin^2(angle).
"""

import numpy as np

from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.em.objective import Problem
from pymc_skewt.model.parameters import Parameters

_PADDING = 2e-14  # of Sigma's diagonal: a huge variance would round the floor away


class Chart:
    """Coordinates, numbered as in `Structure.numbering`, that are zero at `origin`."""

    def __init__(self, problem: Problem, origin: Parameters) -> None:
        structure, identity = problem.structure, np.eye(problem.structure.n_features)
        self.origin, self._center, self._fits_nu = origin, origin.center, structure.fits_nu
        self._floor = problem.floor * identity
        self._padding = 1 + _PADDING * identity
        self._free = structure.free if structure.held else None
        self.size = structure.n_parameters
        # Fixed entries have the number -1, and so read and write a spare last coordinate.
        self._numbers = list(structure.numbering.values())
        self._flat = np.concatenate([n.ravel() for n in self._numbers]) % (self.size + 1)

        omega, excess = origin.omega, origin.scale - self._floor
        self._frame = _root(omega)
        sd = np.sqrt(omega.diagonal(0, 1, 2))
        self._delta_frame = self._frame if structure.delta_mask.all() else sd[:, None] * identity
        if structure.scale_type in ("full", "tied"):
            frame = self._frame
            if structure.scale_type == "tied":
                frame = _root(omega.mean(0, keepdims=True)).repeat(len(omega), 0)
            whitener = np.linalg.inv(frame)
            values, vectors = np.linalg.eigh(whitener @ excess @ whitener.mT)
            # With the smallest eigenvalues last, a triangular F stays regular as they vanish.
            self._scale_frame, values = frame @ vectors[..., ::-1], values[:, ::-1]
        else:
            if structure.scale_type == "spherical":
                sd = sd.min(1, keepdims=True)
            self._scale_frame, values = sd[:, None] * identity, excess.diagonal(0, 1, 2) / sd**2
        self._factor = np.sqrt(np.maximum(values, 0))[:, None] * identity

        self._lowest = 1 / problem.nu_range[1]
        self._width = 1 / problem.nu_range[0] - self._lowest
        self._angle = np.arcsin(
            np.sqrt(np.clip((1 / origin.nu - self._lowest) / self._width, 0, 1))
        )

        sizes = origin.weights * problem.rows.total_weight
        rows = [np.broadcast_to(sizes, n.T.shape).T.ravel() for n in self._numbers]
        #: The number of rows that inform each coordinate: a first guess at the curvature.
        self.information = self._collect(rows) + 1e-4 * problem.rows.total_weight

    def _collect(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.bincount(self._flat, np.concatenate(parts, axis=None), self.size + 1)[:-1]

    def _spread(self, point: np.ndarray) -> list[np.ndarray]:
        padded = np.append(point, 0.0)
        return [padded[numbers] for numbers in self._numbers]

    def parameters(self, point: np.ndarray) -> Parameters:
        """Return the parameters at a point."""
        logits, shift, factor, skew, angle = self._spread(point)
        weights = self.origin.weights * np.exp(logits - logits.max())
        delta = self.origin.delta + self._delta_frame @ skew
        center = self._center + (self._frame @ shift[..., None])[..., 0]
        root = self._scale_frame @ (self._factor + factor)
        nu = self.origin.nu
        if self._fits_nu:
            nu = 1 / (self._lowest + self._width * np.sin(self._angle + angle) ** 2)
        scale = self._floor + root @ root.mT * self._padding
        mu = center - HALF_NORMAL_MEAN * delta.sum(-1)
        parameters = Parameters(weights / weights.sum(), mu, scale, delta, nu)
        return parameters if self._free is None else parameters.holding(self.origin, self._free)

    def gradient(self, point: np.ndarray, at: Parameters, slope: Parameters) -> np.ndarray:
        """Carry a gradient in the parameters `at` this point over to the coordinates."""
        _, _, factor, _, angle = self._spread(point)
        root = self._scale_frame @ (self._factor + factor)
        d_weights, d_mu, d_nu = slope.weights, slope.mu[..., None], slope.nu
        weights, nu = at.weights, at.nu
        if (free := self._free) is not None:
            d_weights, d_mu = d_weights * free["weights"], d_mu * free["mu"][:, None, None]
            weights, nu = weights / (weights @ free["weights"] or 1.0), np.where(free["nu"], nu, 0)
        if self._fits_nu:
            d_nu = d_nu * nu**2 * -self._width * np.sin(2 * (self._angle + angle))
        return self._collect(
            [
                d_weights - weights * d_weights.sum(),
                self._frame.mT @ d_mu,
                2 * self._scale_frame.mT @ slope.scale @ root,
                self._delta_frame.mT @ (slope.delta - HALF_NORMAL_MEAN * d_mu),
                d_nu,
            ]
        )


def _root(matrices: np.ndarray) -> np.ndarray:
    """Return symmetric square roots; unlike Cholesky's, they survive a pivot rounded to zero."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))
    return vectors * roots[:, None] @ vectors.mT
