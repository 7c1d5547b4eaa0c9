"""What some rows say of a fit's components."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt.data.sources import SAMPLE_ROWS, Chunk
from pymc_skewt.data.units import Units, pull_in, robust_scale
from pymc_skewt.data.wild import set_aside
from pymc_skewt.density import Limits
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.imputation import complete
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.rounding import Rounding

NO_CLASS = -1


class Evidence(NamedTuple):
    """Rows, their memberships, and what their labels say of the components."""

    values: np.ndarray  # (n, p), complete and standardised
    offsets: np.ndarray | None  # (g, n, p): how far each row's context moves each component
    covariates: np.ndarray  # (n, k): those that move the components, of which there may be none
    weights: np.ndarray  # (n,)
    labels: np.ndarray | None  # (n,)
    shares: np.ndarray  # (n, g): their memberships
    n: float  # the weight of all the rows that were fitted
    classes: np.ndarray  # (g,): each component's class, or NO_CLASS
    strangers: np.ndarray  # (g,): whether a component has too few labels to be of any class

    def seen_from(self, components: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return some rows in the average context of some components, with far cells pulled in."""
        if self.offsets is None:
            return pull_in(self.values[rows])
        sizes = self.weights @ self.shares[:, components] + np.finfo(float).tiny
        offsets = np.average(self.offsets[np.ix_(components, rows)], axis=0, weights=sizes)
        return pull_in(self.values[rows] - offsets)

    def memberships(self, cluster_of: np.ndarray) -> np.ndarray:
        """Return the rows' memberships of clusters of the components."""
        return self.shares @ np.eye(cluster_of.max() + 1)[cluster_of]

    def information(self, cluster_of: np.ndarray) -> float:
        """Return the mutual information between the rows and their clusters, for each row."""
        shares = self.memberships(cluster_of)
        weights = self.weights / self.weights.sum()
        return entr(weights @ shares).sum() - weights @ entr(shares).sum(1)


def _repeated(rows: Chunk) -> Chunk:
    """Return a row that stands for many as several, which can then be drawn apart."""
    weights = rows.counted
    copies = np.maximum(weights * min(1.0, SAMPLE_ROWS / weights.sum()), 1).astype(int)
    return rows._replace(weights=weights / copies).take(np.arange(len(copies)).repeat(copies))


def read_evidence(
    at: Parameters, rows: Chunk, limits: Limits | None, n: float, rounding: Rounding | None = None
) -> Evidence:
    """Return the evidence of rows in the units of `at`, with no component in any class.

    Each cell is drawn from what is known of it. A valley is then neither the gap between two
    rounded values, nor one between the rows' gaps and their other cells.
    """
    g = len(at.weights)
    rounding = rounding or Rounding.of(rows._replace(values=set_aside(limits, rows.values)))
    rows = _repeated(rows)
    rng = np.random.default_rng(0)
    shares = likelihood.probabilities(at, costs.COARSE_POINTS, rows.values, limits, rows.context)
    (filled,) = complete(at, rows, limits, shares, n_draws=1, rng=rng)
    filled += rounding.steps_at(filled) * rng.uniform(-0.5, 0.5, filled.shape)
    units = Units(*robust_scale(rows.values, rows.weights))
    offsets = None
    if isinstance(at, Conditional) and rows.context is not None:
        offsets = np.array([at.offsets(rows.context, k) for k in range(g)]) / units.spread
    return Evidence(
        values=units.standardise(filled),
        offsets=offsets,
        covariates=filled[:, :0] if rows.context is None else rows.context.covariates,
        weights=rows.counted,
        labels=rows.labels,
        shares=shares,
        n=n,
        classes=np.full(g, NO_CLASS),
        strangers=np.zeros(g, bool),
    )
