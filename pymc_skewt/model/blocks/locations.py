"""The locations mu and the skewness Delta, which are too strongly tied to be taken apart.

The prior and the coordinates are those of a component's centre, in place of its mu.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.model.blocks.base import (
    LOG_2PI,
    Arrays,
    Block,
    Coordinates,
    Entries,
    Origin,
    PullBack,
    least_squares,
    log_det,
)
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.parameters import Parameters


class Locations(Block):
    """mu and Delta, under normal priors on the centre and on each column of Delta."""

    @cached_property
    def center_precision(self) -> np.ndarray:
        """(g, p), and zero where mu is held."""
        assert self.prior is not None
        return self.structure.free["mu"][:, None] / self.prior.center_sd**2

    @cached_property
    def _delta_covariance(self) -> np.ndarray:
        assert self.prior is not None
        if self.structure.family == "unrestricted":
            return self.prior.delta_covariance * np.eye(self.structure.n_features)
        return self.prior.delta_covariance

    @cached_property
    def delta_precision(self) -> np.ndarray:
        """(g, p, p), and zero where Delta is held."""
        return np.linalg.inv(self._delta_covariance) * self.structure.free["delta"][:, None, None]

    def log_prior(self, at: Parameters) -> tuple[float, Arrays]:
        assert self.prior is not None
        offset = self.prior.center_mean - at.center
        d_center = offset * self.center_precision
        value = -0.5 * np.vdot(d_center, offset)
        if not self.structure.q:
            return value, {"mu": d_center}
        weighted_delta = self.delta_precision @ at.delta
        value -= 0.5 * np.vdot(weighted_delta, at.delta)
        d_delta = HALF_NORMAL_MEAN * d_center[..., None] - weighted_delta
        return value, {"mu": d_center, "delta": d_delta}

    @property
    def normaliser(self) -> float:
        assert self.prior is not None
        structure = self.structure
        of_centers = -(np.log(self.prior.center_sd[structure.free["mu"]]) + 0.5 * LOG_2PI).sum()
        covariance = self._delta_covariance[structure.free["delta"]]
        of_a_column = -0.5 * (log_det(covariance) + structure.n_features * LOG_2PI).sum()
        n_columns = 1 if structure.family == "unrestricted" else structure.q  # its diagonal is one
        return of_centers + of_a_column * n_columns

    def coordinates(self, origin: Origin) -> Coordinates:
        structure = self.structure
        entries = Entries.of(structure, "mu", "delta")
        center = origin.at.center
        frame = delta_frame = origin.frame
        if not structure.delta_mask.all():  # a diagonal Delta must stay diagonal
            sd = np.sqrt(origin.omega.diagonal(0, 1, 2))
            delta_frame = sd[:, None] * np.eye(structure.n_features)

        def pull_back(at: Parameters, slope: Arrays) -> np.ndarray:
            d_mu = slope["mu"][..., None]
            if structure.held:
                d_mu = d_mu * structure.free["mu"][:, None, None]
            d_skew = slope["delta"]
            if structure.q:
                d_skew = delta_frame.mT @ (d_skew - HALF_NORMAL_MEAN * d_mu)
            return entries.collect(frame.mT @ d_mu, d_skew)

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            shift, skew = entries.spread(point)
            mu = center + (frame @ shift[..., None])[..., 0]
            delta = origin.at.delta
            if structure.q:
                delta = delta + delta_frame @ skew
                mu -= HALF_NORMAL_MEAN * delta.sum(-1)
            return {"mu": mu, "delta": delta}, pull_back

        of_mu = origin.sizes[:, None] * np.ones_like(origin.at.mu)
        of_delta = origin.sizes[:, None, None] * np.ones_like(origin.at.delta)
        return Coordinates(origin.information(entries, of_mu, of_delta), place)

    def maximise(self, at: Parameters, expected: Expectations) -> Parameters:
        size = 1 + self.structure.q
        step = np.zeros_like(expected.cross)
        step[..., :size] = self._step(
            at, expected.moments[:, :size, :size], expected.cross[..., :size]
        )
        step[expected.empty] = 0
        expected.move(step)
        return replace(at, mu=at.mu + step[..., 0], delta=at.delta + step[..., 1:size])

    def _step(self, at: Parameters, moments: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """Return the change in (mu, Delta), shape (g, p, 1 + q)."""
        structure = self.structure
        if self.prior is None and structure.delta_mask.all():  # Sigma cancels
            return self._mu_then_delta(moments, cross.mT, n_mu=1).mT

        # Otherwise the free entries are solved for as one vector, column after column.
        free_entries = np.c_[np.ones(structure.n_features, bool), structure.delta_mask]
        columns, rows = np.nonzero(free_entries.T)
        precision = np.linalg.inv(at.scale)
        score = precision @ cross
        curvature = precision[:, rows[:, None], rows] * moments[:, columns[:, None], columns]
        if self.prior is not None:
            _, slope = self.log_prior(at)
            score[..., 0] += slope["mu"]
            score[..., 1:] += slope.get("delta", 0)
            curvature += self._prior_curvature(rows, columns)
        free_score = score[:, rows, columns, None]
        step = np.zeros_like(score)
        free_step = self._mu_then_delta(curvature, free_score, n_mu=structure.n_features)
        step[:, rows, columns] = free_step[..., 0]
        return step

    def _mu_then_delta(self, curvature: np.ndarray, score: np.ndarray, n_mu: int) -> np.ndarray:
        """Maximise a quadratic over its first `n_mu` coordinates, mu's, and then Delta's."""
        free = self.structure.free
        mu_step = least_squares(curvature[:, :n_mu, :n_mu], score[:, :n_mu])
        mu_step = mu_step * free["mu"][:, None, None]
        delta_score = score[:, n_mu:] - curvature[:, n_mu:, :n_mu] @ mu_step
        delta_step = least_squares(curvature[:, n_mu:, n_mu:], delta_score)
        delta_step = delta_step * free["delta"][:, None, None]
        return np.concatenate([mu_step, delta_step], axis=1)

    def _prior_curvature(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the log prior's curvature in these entries of the matrix (mu, Delta)."""
        # One normal prior is on the centre, which mu and every column of Delta move.
        moves_center = np.where(columns == 0, 1, HALF_NORMAL_MEAN)
        loading = moves_center * np.sqrt(self.center_precision[:, rows])
        same_row = rows[:, None] == rows
        of_center = same_row * loading[:, :, None] * loading[:, None]
        # Another is on each column of Delta.
        same_delta_column = (columns[:, None] == columns) & (columns > 0)
        return of_center + same_delta_column * self.delta_precision[:, rows[:, None], rows]
