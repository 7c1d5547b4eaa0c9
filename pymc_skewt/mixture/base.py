"""What the estimators share: reading new rows, scoring them, drawing, and storage."""

import os
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.intake import open_source
from pymc_skewt.data.sources import Source
from pymc_skewt.data.tables import check_columns, like
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture import storage
from pymc_skewt.mixture.encoding import ESTIMATORS
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model import likelihood
from pymc_skewt.model.scorer import Scorer, draw
from pymc_skewt.model.structure import check_count


def total_scores(source: Source, scorer: Scorer) -> likelihood.Totals:
    """Sum a fit's scores over all rows."""
    parts = source.map(scorer.totals, scorer.chunk_rows)
    return likelihood.Totals(*np.sum(list(parts), 0).tolist())


class TableEstimator(BaseEstimator):
    """An estimator that reads tables with missing cells, and can be saved."""

    def __init_subclass__(cls, saved: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if saved:
            ESTIMATORS[cls.__name__] = cls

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

    def _open(
        self, X: Any, sample_weight: Any, workers: Workers, labels: Any = None, n_labels: int = 0
    ) -> Source:
        check_is_fitted(self)
        source = open_source(X, sample_weight, workers, False, labels, n_labels)
        self._check_columns(source)
        return source

    def _scorer(self) -> Scorer:
        raise NotImplementedError

    def _rowwise(
        self, method: Callable[[Scorer, np.ndarray], np.ndarray], X: Any, cells: bool = False
    ) -> Any:
        with Workers(self.n_jobs) as workers:
            source, scorer = self._open(X, None, workers), self._scorer()
            return source.rowwise(partial(method, scorer), scorer.chunk_rows, cells)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its options to a JSON file, atomically."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a fit that `save` wrote."""
        return storage.load(cls, path)


class MixtureBase(DensityMixin, TableEstimator):
    """What a fitted mixture says about rows."""

    def _totals(self, X: Any, sample_weight: Any) -> likelihood.Totals:
        with Workers(self.n_jobs) as workers:
            totals = total_scores(self._open(X, sample_weight, workers), self._scorer())
        if totals.weight == 0:
            raise ValueError("X has no row with an observed cell and a positive weight.")
        return totals

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None, **known: Any) -> Any:
        """Fit, and return the most probable cluster of each row."""
        return self.fit(X, sample_weight=sample_weight, **known).predict(X)

    def predict(self, X: Any) -> Any:
        """Return the most probable cluster of each row. Dask input gives a lazy Dask array."""
        return self._rowwise(Scorer.labels, X)

    def predict_proba(self, X: Any) -> Any:
        """Return the membership probabilities, with a column for each cluster."""
        return self._rowwise(Scorer.probabilities, X)

    def score_samples(self, X: Any) -> Any:
        """Return each row's log density: of its observed cells, and of its censored ones."""
        return self._rowwise(Scorer.log_densities, X)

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
        """Draw rows, and return them with their clusters. They are not censored.

        `random_state` defaults to the estimator's.
        """
        scorer, n = self._scorer(), check_count("n_samples", n_samples)
        seed = read_seed(self.random_state if random_state is None else random_state)
        rng = np.random.default_rng(seed)
        rows, labels = draw(scorer.parameters, n, rng)
        return rows, labels if scorer.groups is None else scorer.groups[labels]

    def impute(self, X: Any) -> Any:
        """Return X with each missing or censored cell replaced by its conditional mean.

        A data frame gives a data frame, and Dask input a lazy result.
        """
        return like(X, self._rowwise(Scorer.imputed, X, cells=True))

    def outliers(self, X: Any, level: float = 0.001) -> Any:
        """Tell which rows lie outside the region that holds ``1 - level`` of the fitted density.

        A row from the fit is flagged with probability `level`. A row with gaps is judged by the
        density of the cells that it has.
        """
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(f"level must be a probability between 0 and 1, got {level!r}.")
        return self._rowwise(lambda scorer, values: scorer.outliers(level, values), X)
