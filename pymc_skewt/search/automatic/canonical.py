"""One form of a table, whatever the order of its columns and their units.

A search among near ties magnifies rounding until it picks another model. In this form the same
rows have the same bits, so they take the same path.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_skewt.data.sources import Chunk, Context
from pymc_skewt.data.units import Units
from pymc_skewt.density import Limits
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.prior_density import standardise_prior

# Far coarser than the rounding of a change of units, and far finer than any cluster that is fitted.
_GRID = 2.0**-26


def _snap(values: np.ndarray) -> np.ndarray:
    return np.round(values / _GRID) * _GRID + 0.0  # no negative zero


def _sort_keys(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)


@dataclass(frozen=True)
class Canonical:
    """The columns of a table, sorted by their own standardised values."""

    order: np.ndarray

    @classmethod
    def of(cls, prepared: PreparedTable) -> "Canonical":
        """Find the order. Columns that hold the same values go by their products with the rest."""
        values = _snap(prepared.sample.values)
        ranked = np.sort(_sort_keys(values), axis=0)
        bounded = np.tanh(np.nan_to_num(values))
        products = np.sort(_snap(bounded.T @ bounded / len(values)), axis=0)
        keys = [(*ranked[:, j].tolist(), *products[:, j].tolist()) for j in range(values.shape[1])]
        return cls(np.array(sorted(range(len(keys)), key=keys.__getitem__)))

    def rows(self, standardised: Chunk) -> Chunk:
        """Return rows in this form, sorted."""
        rows = standardised._replace(values=_snap(standardised.values[:, self.order]))
        if rows.context is not None:
            covariates, weight_covariates, groups = rows.context
            rows = rows._replace(
                context=Context(_snap(covariates), _snap(weight_covariates), groups)
            )
        return rows.take(np.lexsort(rows.keys.T))

    def prepared(self, prepared: PreparedTable) -> PreparedTable:
        """Return a table in this form. It has no units left, and serves only for the sample."""
        assert prepared.prior is not None
        prior = standardise_prior(prepared.prior, prepared.units)
        by_column = {
            name: _snap(getattr(prior, name)[..., self.order])
            for name in ("center_mean", "center_sd", "delta_sd", "scale_psi")
        }
        limits = prepared.sample_limits
        p = len(self.order)
        return replace(
            prepared,
            units=Units(np.zeros(p), np.ones(p)),
            sample=self.rows(prepared.sample),
            prior=replace(prior, **by_column),  # type: ignore[arg-type]
            limits=limits and Limits(*(_snap(side[self.order]) for side in limits)),
        )

    def restore(self, parameters: Parameters) -> Parameters:
        """Return parameters fitted in this form, with the table's own order of columns."""
        return parameters.reorder_columns(np.argsort(self.order))

    def restore_floor(self, floor: float | np.ndarray) -> float | np.ndarray:
        """Return a floor under Sigma, with the table's own order of columns."""
        return floor[np.argsort(self.order)] if isinstance(floor, np.ndarray) else floor
