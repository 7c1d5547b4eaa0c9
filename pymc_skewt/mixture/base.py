"""What the estimators share: reading new rows, scoring them, drawing, and storage."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import stats
from pymc_skewt.data.intake import open_source
from pymc_skewt.data.sources import Source
from pymc_skewt.data.tables import check_columns
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture import storage
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model import costs, edges, likelihood
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import check_count


class TableEstimator(BaseEstimator):
    """An estimator that reads tables with missing cells, and can be saved."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _adopt_columns(self, source: Source) -> None:
        self.n_features_in_ = source.n_features
        self.__dict__.pop("feature_names_in_", None)
        if source.names is not None:
            self.feature_names_in_ = np.array(source.names, dtype=object)

    def _check_columns(self, source: Source) -> None:
        check_columns(
            source,
            self.n_features_in_,
            getattr(self, "feature_names_in_", None),
            type(self).__name__,
        )

    def _open(self, X: Any, sample_weight: Any, workers: Workers) -> Source:
        check_is_fitted(self)
        source = open_source(X, sample_weight, workers)
        self._check_columns(source)
        return source

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its options to a JSON file, atomically."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a fit that `save` wrote."""
        return storage.load(cls, path)


class MixtureBase(DensityMixin, TableEstimator):
    """What a fitted mixture says about rows."""

    def _parameters(self) -> Parameters:
        check_is_fitted(self)
        return Parameters(self.weights_, self.mu_, self.scale_, self.delta_, self.nu_)

    def _rowwise(self, function: Callable[..., np.ndarray], X: Any) -> Any:
        with Workers(self.n_jobs) as workers:
            source, parameters = self._open(X, None, workers), self._parameters()
            size = costs.chunk_rows(parameters.delta.shape, self.n_points)
            return source.rowwise(partial(function, parameters, self.n_points), size)

    def _edges(self) -> edges.Edges | None:
        return edges.find_edges(self._parameters(), self.scale_floor_, self.prior_ is not None)

    def _sum(
        self, source: Source, parameters: Parameters, watch: edges.Edges | None = None
    ) -> likelihood.Totals:
        size = costs.chunk_rows(parameters.delta.shape, self.n_points)
        parts = source.map(partial(edges.watched_totals, watch, parameters, self.n_points), size)
        return likelihood.Totals(*np.sum(list(parts), 0).tolist())

    def _totals(self, X: Any, sample_weight: Any) -> likelihood.Totals:
        with Workers(self.n_jobs) as workers:
            totals = self._sum(
                self._open(X, sample_weight, workers), self._parameters(), self._edges()
            )
        if totals.weight == 0:
            raise ValueError("X has no row with an observed cell and a positive weight.")
        return totals

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None) -> Any:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> Any:
        """Return the most probable component of each row. Dask input gives a lazy Dask array."""
        return self._rowwise(likelihood.labels, X)

    def predict_proba(self, X: Any) -> Any:
        """Return the membership probabilities, shape (n, n_components)."""
        return self._rowwise(likelihood.probabilities, X)

    def score_samples(self, X: Any) -> Any:
        """Return the log density of each row's observed cells."""
        return self._rowwise(partial(edges.watched_scores, self._edges()), X)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Return the mean log density of the rows that are not empty."""
        totals = self._totals(X, sample_weight)
        return totals.log_likelihood / totals.weight

    def _bic(self, totals: likelihood.Totals) -> float:
        return float(self.n_parameters_ * np.log(totals.weight) - 2 * totals.log_likelihood)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Return Akaike's criterion; lower is better."""
        return -2 * self._totals(X, sample_weight).log_likelihood + 2 * self.n_parameters_

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return the Bayesian information criterion; lower is better."""
        return self._bic(self._totals(X, sample_weight))

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Return BIC plus twice the entropy of the membership probabilities; lower is better."""
        totals = self._totals(X, sample_weight)
        return self._bic(totals) + 2 * totals.entropy

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, and return them with their components.

        `random_state` defaults to the estimator's.
        """
        n = check_count("n_samples", n_samples)
        seed = read_seed(self.random_state if random_state is None else random_state)
        rng = np.random.default_rng(seed)
        at = self._parameters()
        labels = rng.choice(len(at.weights), n, p=at.weights)
        rows = np.empty((n, self.n_features_in_))
        for k in np.unique(labels):
            component = stats.cfust(mu=at.mu[k], scale=at.scale[k], delta=at.delta[k], nu=at.nu[k])
            rows[labels == k] = component.rvs(int((labels == k).sum()), random_state=rng)
        return rows, labels
