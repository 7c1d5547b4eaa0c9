"""The scale matrices Sigma: full, tied, diagonal or spherical, and above a floor.

A singular Sigma is often the optimum. In the coordinates it is an ordinary point, because
Sigma = floor I + F F'.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, multigammaln

from pymc_skewt.model.blocks.base import (
    Arrays,
    Block,
    Coordinates,
    Entries,
    Origin,
    PullBack,
    log_det,
)
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Structure

# No eigenvalue of Sigma falls below this share of the largest, or rounding could make it negative.
_SMALLEST_SHARE = 1e-13
_LEAST_EXCESS = 1e-8  # over an uneven floor, as a share of Sigma's diagonal
_PADDING = 2e-14  # of Sigma's diagonal: a huge variance would round the floor away
_DIAGONAL_INFORMATION = 2.0  # one row's, about the log of a standard deviation


def scale_count(dof: float, structure: Structure) -> float:
    """Return the number of rows that the prior adds to each component's Sigma."""
    g, p, _ = structure.shape
    matrix = dof + p + 1  # of an inverse Wishart
    variance = dof - p + 3  # of its marginal, an inverse gamma
    counts = {"full": matrix, "tied": matrix / g, "diag": variance, "spherical": variance / p}
    return counts[structure.scale_type]


def _above_floor(scale: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """Raise the eigenvalues that are below the floor."""
    if np.ndim(floor):
        # Eigenvalues in units of so uneven a floor would be lost to rounding. So this one raises
        # the excess over the floor, in units of Sigma's own diagonal.
        spread = np.sqrt(np.maximum(scale.diagonal(0, 1, 2), floor))
        units = spread[:, None] * spread[..., None]
        excess = _above_floor((scale - np.diag(floor)) / units, _LEAST_EXCESS)
        return np.diag(floor) + excess * units
    values, vectors = np.linalg.eigh(scale)
    lowest = np.maximum(floor, _SMALLEST_SHARE * values[:, -1:])
    if (values < lowest).any():
        scale = vectors * np.maximum(values, lowest)[:, None] @ vectors.mT
    return 0.5 * (scale + scale.mT)


class Scales(Block):
    """Sigma. Each adds -tr(psi Sigma^-1) / 2 - count log|Sigma| / 2 to the log prior."""

    @cached_property
    def _psi_if_free(self) -> np.ndarray:
        """A Sigma or a variance that is shared counts once."""
        assert self.prior is not None
        g, p, _ = self.structure.shape
        psi = self.prior.psi_matrices
        if self.structure.scale_type == "tied":
            return np.tile(psi.mean(0) / g, (g, 1, 1))
        if self.structure.scale_type == "diag":
            return psi * np.eye(p)
        if self.structure.scale_type == "spherical":
            return np.trace(psi, axis1=1, axis2=2)[:, None, None] / p**2 * np.eye(p)
        return psi

    @cached_property
    def psi(self) -> np.ndarray:
        """(g, p, p), and zero where Sigma is held."""
        return self._psi_if_free * self.structure.free["scale"][:, None, None]

    @cached_property
    def count(self) -> np.ndarray:
        """(g,), and zero where Sigma is held."""
        assert self.prior is not None
        return scale_count(self.prior.scale_dof, self.structure) * self.structure.free["scale"]

    @cached_property
    def _peak(self) -> float:
        """Runs have different adapted priors. Measured from its own peak, each only ever costs."""
        assert self.prior is not None
        if not self.prior.adapted:
            return 0.0
        modes = self._psi_if_free / scale_count(self.prior.scale_dof, self.structure)
        return -0.5 * self.count @ (self.structure.n_features + log_det(modes))

    def log_prior(self, at: Parameters) -> tuple[float, Arrays]:
        precision = np.linalg.inv(at.scale)
        value = -0.5 * (np.vdot(precision, self.psi) + self.count @ log_det(at.scale))
        slope = 0.5 * (precision @ self.psi @ precision - self.count[:, None, None] * precision)
        return value - self._peak, {"scale": slope}

    @property
    def normaliser(self) -> float:
        assert self.prior is not None
        kind = self.structure.scale_type
        p = self.structure.n_features
        dof = self.prior.scale_dof
        psi = self.prior.psi_matrices[self.structure.free["scale"]]
        if kind == "tied" and len(psi):
            psi = psi.mean(0, keepdims=True)
        if kind in ("full", "tied"):  # inverse Wisharts
            return self._peak + np.sum(0.5 * dof * log_det(psi / 2) - multigammaln(dof / 2, p))
        shape = (dof - p + 1) / 2  # of inverse gammas
        rates = psi.diagonal(0, 1, 2) / 2
        if kind == "spherical":
            rates = rates.mean(1)
        return self._peak + np.sum(shape * np.log(rates) - gammaln(shape))

    def coordinates(self, origin: Origin) -> Coordinates:
        entries = Entries.of(self.structure, "scale")
        identity = np.eye(self.structure.n_features)
        floor = self.problem.floor * identity
        padding = 1 + _PADDING * identity
        axes, variances = self._axes(origin, excess=origin.at.scale - floor)
        factor = np.sqrt(np.maximum(variances, 0))[:, None] * identity

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            (step,) = entries.spread(point)
            root = axes @ (factor + step)

            def pull_back(at: Parameters, slope: Arrays) -> np.ndarray:
                return entries.collect(2 * axes.mT @ slope["scale"] @ root)

            return {"scale": floor + root @ root.mT * padding}, pull_back

        information = origin.sizes[:, None, None] * (1 + (_DIAGONAL_INFORMATION - 1) * identity)
        return Coordinates(origin.information(entries, information), place)

    def _axes(self, origin: Origin, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return axes in which Sigma's excess over the floor is diagonal, and that diagonal."""
        kind = self.structure.scale_type
        if kind in ("diag", "spherical"):
            sd = np.sqrt(origin.omega.diagonal(0, 1, 2))
            if kind == "spherical":
                sd = sd.min(1, keepdims=True)
            return sd[:, None] * np.eye(excess.shape[-1]), excess.diagonal(0, 1, 2) / sd**2
        frame = origin.pooled_frame if kind == "tied" else origin.frame
        whitener = np.linalg.inv(frame)
        variances, axes = np.linalg.eigh(whitener @ excess @ whitener.mT)
        # With the smallest variances last, a triangular F stays regular as they vanish.
        return frame @ axes[..., ::-1], variances[:, ::-1]

    def maximise(self, at: Parameters, expected: Expectations) -> Parameters:
        change = expected.excess
        sizes = expected.sizes
        if self.prior is not None:
            change = change + self.psi - self.count[:, None, None] * at.scale
            sizes = sizes + self.count
        return replace(at, scale=self.constrain(at.scale + change / sizes[:, None, None], sizes))

    def constrain(self, scale: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the allowed Sigmas that best fit scatter matrices from `sizes` rows each."""
        kind = self.structure.scale_type
        floor = self.problem.floor
        if kind in ("diag", "spherical"):
            variances = scale.diagonal(0, 1, 2)
            if kind == "spherical":
                variances = variances.mean(1, keepdims=True)
            return np.maximum(variances, floor)[:, None] * np.eye(self.structure.n_features)
        if kind == "tied":
            pooled = np.average(scale, axis=0, weights=sizes, keepdims=True)
            scale = pooled.repeat(len(scale), axis=0)
        return _above_floor(scale, floor)
