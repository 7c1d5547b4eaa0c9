"""What the two mixtures share: their clusters, and the criteria that compare fits."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import (
    DensityMixin,
)

from pymc_skewt.data.containers import is_lazy
from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.survey import PASS_ROWS, Bounds
from pymc_skewt.data.wild import is_beyond
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.base.conditional import ConditionalEstimator
from pymc_skewt.mixture.base.tables import Ignores, total_scores, warn_of_ignored
from pymc_skewt.model import likelihood
from pymc_skewt.model.scorer import Scorer


def _count_wild(wild: Bounds, chunk: Chunk) -> int:
    return int(is_beyond(wild, chunk.values).sum())


class MixtureBase(DensityMixin, ConditionalEstimator):
    """A fitted mixture: its clusters, and the criteria that compare it with others."""

    def _totals(self, X: Any, sample_weight: Any) -> likelihood.Totals:
        with Workers(self.n_jobs) as workers:
            source = self._open(X, sample_weight, workers)
            warn_of_ignored(self._screen(), source, Ignores.REDUNDANT)
            totals = total_scores(source, self._scorer())
        if totals.weight == 0:
            raise ValueError("X has no row with an observed cell and a positive weight.")
        return totals

    def _note_row_inputs(self, sample_weight: Any, had_labels: bool) -> None:
        """Remember what came with the rows, so that a later call can say that it lacks them."""
        self.had_labels_ = had_labels
        self.had_weights_ = sample_weight is not None and (
            is_lazy(sample_weight) or bool((np.asarray(sample_weight) != 1).any())
        )

    def _had_labels(self) -> bool:
        """Tell whether the fit had labels. One from an earlier release knows only of named ones."""
        named = any(name is not None for name in self._given_names())
        return getattr(self, "had_labels_", named)

    def _warn_if_labels_are_missing(self, labels: Any) -> None:
        if labels is None and self._had_labels():
            warnings.warn(
                "The fit had labels, which it does not keep. Pass labels= to use them here too.",
                UserWarning,
                stacklevel=3,
            )

    def _warn_if_weights_are_missing(self, sample_weight: Any) -> None:
        if sample_weight is None and getattr(self, "had_weights_", False):
            warnings.warn(
                "The fit had weights, which it does not keep. Pass sample_weight= to use them "
                "here too.",
                UserWarning,
                stacklevel=3,
            )

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None, **known: Any) -> Any:
        """Fit, and return the most probable cluster of each row."""
        return self.fit(X, sample_weight=sample_weight, **known).predict(X)

    def predict(self, X: Any) -> Any:
        """Return the most probable cluster of each row. Dask input gives a lazy Dask array."""
        return self._rowwise(Scorer.labels, X)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Return the mean log density of the rows that are not empty."""
        totals = self._totals(X, sample_weight)
        return totals.log_likelihood / totals.weight

    def _bic(self, totals: likelihood.Totals) -> float:
        return float(self.n_parameters_ * np.log(totals.weight) - 2 * totals.log_likelihood)

    def _totals_for_criteria(self, X: Any, sample_weight: Any) -> likelihood.Totals:
        """Sum the rows' scores, and warn if wild cells are among them."""
        totals = self._totals(X, sample_weight)
        wild = self._screen().wild
        if wild is None:
            return totals
        source = self._open(X, None, Workers())
        if count := sum(source.map(partial(_count_wild, wild), PASS_ROWS)):
            warnings.warn(
                f"The criterion counts {count} cell(s) beyond wild_bounds_, which the fit and its "
                "log_likelihood_ left out. Replace them by NaN before you compare fits.",
                UserWarning,
                stacklevel=3,
            )
        return totals

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Return Akaike's criterion; lower is better."""
        totals = self._totals_for_criteria(X, sample_weight)
        return -2 * totals.log_likelihood + 2 * self.n_parameters_

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the Bayesian information criterion; lower is better."""
        return self._bic(self._totals_for_criteria(X, sample_weight))

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Return BIC plus twice the entropy of the membership probabilities; lower is better."""
        totals = self._totals_for_criteria(X, sample_weight)
        return self._bic(totals) + 2 * totals.entropy
