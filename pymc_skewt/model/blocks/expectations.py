"""An E-step's sums, as the M-step uses them.

Given the latent variables, y is a weighted regression on (1, U, x) with the coefficients
(mu, Delta, coef). By Fisher's identity, the expected cross-products of its current residuals are
the score multiplied by Sigma. That also holds when cells are missing, so they need no step of their
own. The blocks take their steps in turn, and each step changes the residuals for the next.
"""

import numpy as np

from pymc_skewt.density.sums import Sums
from pymc_skewt.model.parameters import Parameters

_EMPTY_SHARE = 1e-12  # a component with less of the rows keeps its parameters


class Expectations:
    """Sums over rows at some parameters. The regressors (1, U, x) number d."""

    def __init__(self, sums: Sums, at: Parameters, nu_update: str = "ecm") -> None:
        self.sums = sums
        self.nu_update = nu_update
        least_size = _EMPTY_SHARE * sums.counts.sum()
        self.empty = sums.counts < least_size
        self.sizes = np.maximum(sums.counts, least_size)
        _, p, q = at.delta.shape
        score = np.concatenate([sums.d_mu[..., None], sums.d_delta], axis=-1)
        #: (g, d, d): E[W] times the regressors' products.
        self.moments = sums.moments
        #: (g, s + 1): the rows that the weights foretold in each group, if they differ by row.
        self.foretold: np.ndarray | None = None
        if sums.context is not None:
            self.foretold = sums.context.expected.T if sums.context.expected.any() else None
            d_coef, with_covariates = np.split(sums.context.by_covariate, [p], axis=1)
            score = np.concatenate([score, d_coef], axis=-1)
            first_columns = np.concatenate([sums.moments, with_covariates[:, : 1 + q].mT], axis=1)
            self.moments = np.concatenate([first_columns, with_covariates], axis=-1)
            lines = sums.context.lines[:-1].swapaxes(0, 1)
            #: (g, s, p) and (g, s, d): E[W] times each group's residuals, and its regressors.
            self.group_residuals = lines[..., :p] @ at.scale
            self.group_moments = lines[..., p:]
        #: (g, p, d): E[W] times the residuals' products with the regressors.
        self.cross = at.scale @ score
        #: (g, p, p): the residuals' scatter, less Sigma for each row.
        self.excess = 2 * at.scale @ sums.d_scale @ at.scale

    def move(self, step: np.ndarray) -> None:
        """Add (g, p, d) to the coefficients. The groups' own sums are then out of date."""
        explained = step @ self.moments
        cross = self.cross @ step.mT
        self.excess += explained @ step.mT - cross - cross.mT
        self.cross -= explained

    def shift(self, step: np.ndarray) -> None:
        """Add (g, s, p) to the groups' locations."""
        cross = self.group_residuals.mT @ step
        self.excess += (step * self.group_moments[..., :1]).mT @ step - cross - cross.mT
        self.cross -= step.mT @ self.group_moments
