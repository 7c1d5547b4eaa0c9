"""The covariates' coefficients in the locations: each component's own, or shared by all."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_skewt.model.blocks.base import (
    LOG_2PI,
    Arrays,
    Block,
    Coordinates,
    Entries,
    Origin,
    PullBack,
    least_squares,
)
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import CENTER_SPREADS

# The default prior's sd, in spreads of the column. Over all rows, one standard deviation of a
# covariate moves a column by one spread at most. One component's slope may be steeper.
_SPREADS = 2.0


class Slopes(Block):
    """Coefficients of whitened covariates, under normal priors about zero.

    Their width goes with that of the prior on the centres.
    """

    @cached_property
    def _shared(self) -> bool:
        return self.structure.design is not None and self.structure.design.slopes == "shared"

    @cached_property
    def precision(self) -> np.ndarray:
        """(g, p): each component's part of the prior's precision. A shared slope counts once."""
        g, p, _ = self.structure.shape
        if self.prior is None:
            return np.zeros((g, p))
        sd = self.prior.center_sd * _SPREADS / CENTER_SPREADS
        return sd**-2.0 / (g if self._shared else 1)

    def log_prior(self, at: Conditional) -> tuple[float, Arrays]:
        slope = -self.precision[..., None] * at.coef
        return 0.5 * np.vdot(slope, at.coef), {"coef": slope}

    @property
    def normaliser(self) -> float:
        assert self.structure.design is not None
        precision = self.precision.sum(0) if self._shared else self.precision
        return 0.5 * self.structure.design.n_covariates * (np.log(precision) - LOG_2PI).sum()

    def coordinates(self, origin: Origin) -> Coordinates:
        entries = Entries.of(self.structure, "coef")
        frame = origin.pooled_frame if self._shared else origin.frame

        def pull_back(at: Conditional, slope: Arrays) -> np.ndarray:
            return entries.collect(frame.mT @ slope["coef"])

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            (step,) = entries.spread(point)
            return {"coef": origin.at.coef + frame @ step}, pull_back

        information = origin.sizes[:, None, None] * np.ones_like(origin.at.coef)
        return Coordinates(origin.information(entries, information), place)

    def maximise(self, at: Conditional, expected: Expectations) -> Parameters:
        """Turn each component about its own rows' mean covariates, so that mu need not catch up."""
        covariates = slice(1 + self.structure.q, None)
        totals = expected.moments[:, :1, covariates]
        means = totals / np.maximum(expected.moments[:, :1, :1], np.finfo(float).tiny)
        scatter = expected.moments[:, covariates, covariates] - means.mT @ totals
        cross = expected.cross[..., covariates] - expected.cross[..., :1] * means
        precision = np.linalg.inv(at.scale)
        score = precision @ cross - self.precision[..., None] * at.coef
        solve = self._shared_step if self._shared else self._own_steps
        turn = solve(precision, scatter, score)

        step = np.zeros_like(expected.cross)
        step[..., covariates] = turn
        step[..., :1] = -turn @ means.mT
        expected.move(step)
        return replace(at, mu=at.mu + step[..., 0], coef=at.coef + turn)

    def _own_steps(
        self, precision: np.ndarray, scatter: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """Along the principal axes of a component's covariates, the slopes are solved for apart."""
        if self.prior is None:  # Sigma cancels
            return least_squares(scatter, np.linalg.solve(precision, score).mT).mT
        spreads, axes = np.linalg.eigh(scatter)
        curvature = np.maximum(spreads, 0)[..., None, None] * precision[:, None]
        curvature += (self.precision[..., None] * np.eye(self.structure.n_features))[:, None]
        along_axes = np.linalg.solve(curvature, (score @ axes).mT[..., None])[..., 0]
        return along_axes.mT @ axes.mT

    def _shared_step(
        self, precision: np.ndarray, scatter: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        _, p, k = score.shape
        curvature = np.einsum("gij,gab->iajb", precision, scatter).reshape(p * k, p * k)
        curvature += np.diag(self.precision.sum(0).repeat(k))
        step = least_squares(curvature, score.sum(0).reshape(-1, 1))
        return np.broadcast_to(step.reshape(p, k), score.shape)
