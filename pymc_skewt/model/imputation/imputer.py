"""Means and draws of the unknown cells of one chunk of rows.

A latent value is what the mixture describes. A recorded value is what an instrument would show:
the latent one, clipped to the limits l and u. Its mean is

    E[Y] + P(Y <= l) (l - E[Y | Y <= l]) + P(Y >= u) (u - E[Y | Y >= u]),

and each term is a likelihood or a mean of the same row, with that cell censored.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_skewt import density
from pymc_skewt.data.screening import Screen
from pymc_skewt.data.sources import Chunk, Context
from pymc_skewt.data.wild import set_aside
from pymc_skewt.density import Limits
from pymc_skewt.model import likelihood
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.imputation.bases import Basis, bases_of
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.stats.draws import complete_rows, draw_labels


def complete(
    at: Parameters,
    rows: Chunk,
    limits: Limits | None,
    shares: np.ndarray,
    n_draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (n_draws, n, p) copies of rows with these memberships, with unknown cells drawn."""
    labels = draw_labels(shares, n_draws, rng)
    cells, codes = density.classify(rows.values, limits)
    components = likelihood.components_of(at)
    if codes is None or not isinstance(at, Conditional):
        return complete_rows(cells, codes, components, labels, rng)
    # Each draw is a row of its own, moved to the average context and back.
    assert rows.context is not None
    own = np.tile(np.arange(len(cells)), n_draws)
    offsets = at.offsets(rows.context.take(own), labels.ravel())
    drawn = complete_rows(cells[own] - offsets, codes[own], components, labels.reshape(1, -1), rng)
    return np.where(
        codes == density.OBSERVED, cells, (drawn + offsets).reshape(n_draws, *cells.shape)
    )


class Part(NamedTuple):
    """The rows that share a basis, with their cells, the mixture and the limits in that basis."""

    rows: np.ndarray
    basis: Basis
    cells: np.ndarray
    parameters: Parameters
    limits: Limits
    context: Context | None


@dataclass(frozen=True)
class Imputer:
    """Fills rows of the whole table, whose columns have these `limits`. A wild cell is missing."""

    parameters: Parameters
    n_points: int | None
    screen: Screen
    limits: Limits

    def means(
        self, values: np.ndarray, recorded: bool, context: Context | None = None
    ) -> np.ndarray:
        """Return the rows with each cell that is not known replaced by its conditional mean."""
        given = set_aside(self.screen.wild, values)
        latent = np.empty(given.shape)
        for part in self.parts(given, context):
            at = part.parameters
            filled = likelihood.imputed(at, self.n_points, part.cells, part.limits, part.context)
            latent[part.rows] = self._whole_rows(part.basis, filled)
        if recorded:
            has_limit = np.isfinite(self.limits).any(axis=0)
            for column in np.flatnonzero(has_limit).tolist():
                gaps = np.isnan(given[:, column])
                own = context and context.take(gaps)
                latent[gaps, column] += self._gain_from_clipping(given[gaps], own, column)
        result = self._with_known_cells(given, latent, recorded)
        if np.isnan(result).any():
            warnings.warn(
                "Some rows have no observed cell, and a component with nu <= 1 has no mean, so "
                "they stay NaN. A fit with a prior has nu > 1.",
                UserWarning,
                stacklevel=2,
            )
        return result

    def draws(
        self,
        values: np.ndarray,
        n_draws: int,
        recorded: bool,
        rng: np.random.Generator,
        context: Context | None = None,
    ) -> np.ndarray:
        """Return (n_draws, n, p) copies of the rows, with each cell that is not known drawn."""
        given = set_aside(self.screen.wild, values)
        unknown = np.isnan(given) if recorded else self._codes(given) != density.OBSERVED
        incomplete = np.flatnonzero(unknown.any(axis=1))
        result = np.tile(given, (n_draws, 1, 1))
        for part in self.parts(given[incomplete], context and context.take(incomplete)):
            at = part.parameters
            shares = likelihood.probabilities(
                at, self.n_points, part.cells, part.limits, part.context
            )
            cells = Chunk(part.cells, context=part.context)
            filled = complete(at, cells, part.limits, shares, n_draws, rng)
            rows = incomplete[part.rows]
            latent = self._whole_rows(part.basis, filled)
            result[:, rows] = self._with_known_cells(given[rows], latent, recorded)
        return result

    def _codes(self, given: np.ndarray) -> np.ndarray:
        codes = density.classify(given, self.limits)[1]
        return np.full(given.shape, density.OBSERVED) if codes is None else codes

    def parts(
        self, given: np.ndarray, context: Context | None = None, wanted: int | None = None
    ) -> Iterator[Part]:
        """Divide whole rows, which have no wild cell, by the basis that suits their gaps."""
        if not len(given):
            return
        lower, upper = self.limits
        for basis, rows in bases_of(self.screen.redundancy, self._codes(given), wanted):
            yield Part(
                rows=rows,
                basis=basis,
                cells=given[np.ix_(rows, basis.columns)],
                parameters=basis.express(self.parameters),
                limits=Limits(lower=lower[basis.columns], upper=upper[basis.columns]),
                context=context and context.take(rows),
            )

    def _whole_rows(self, basis: Basis, cells: np.ndarray) -> np.ndarray:
        fitted = basis.to_fitted(cells)
        whole = self.screen.expand(fitted.reshape(-1, fitted.shape[-1]))
        return whole.reshape(*cells.shape[:-1], -1)

    def _gain_from_clipping(
        self, given: np.ndarray, context: Context | None, column: int
    ) -> np.ndarray:
        """Return the recorded mean less the latent one, for rows that lack this column."""
        gain = np.zeros(len(given))
        limits = np.array(self.limits)[:, column]
        for part in self.parts(given, context, wanted=column):
            place = part.basis.columns == column
            if not place.any():  # the known cells determine it, so it has only to be clipped
                continue
            fit = part.parameters, self.n_points
            log_likelihood = likelihood.log_densities(*fit, part.cells, part.limits, part.context)
            for limit in limits[np.isfinite(limits)]:
                censored = np.where(place, limit, part.cells)
                with np.errstate(invalid="ignore"):  # both may be -inf, far in a normal tail
                    log_chance = (
                        likelihood.log_densities(*fit, censored, part.limits, part.context)
                        - log_likelihood
                    )
                chance = np.exp(np.minimum(log_chance, 0.0))
                possible = chance > 0
                own = part.context and part.context.take(possible)
                beyond = likelihood.imputed(*fit, censored[possible], part.limits, own)[:, place]
                gain[part.rows[possible]] += chance[possible] * (limit - beyond.ravel())
        return gain

    def _with_known_cells(
        self, given: np.ndarray, latent: np.ndarray, recorded: bool
    ) -> np.ndarray:
        """Put the known cells back, and keep the others on the right side of the limits."""
        lower, upper = self.limits
        if recorded:
            return np.where(np.isnan(given), latent.clip(lower, upper), given)
        highest = np.where(given <= lower, lower, np.inf)
        lowest = np.where(given >= upper, upper, -np.inf)
        observed = (given > lower) & (given < upper)
        return np.where(observed, given, latent.clip(lowest, highest))
