"""What the estimators share: reading new rows, scoring and imputing them, drawing, and storage."""

import copy
import os
import warnings
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    DensityMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import stats
from pymc_skewt.data.containers import is_annotated, is_lazy
from pymc_skewt.data.intake import open_source
from pymc_skewt.data.screening import Screen, describe_ignored, warn_in_task
from pymc_skewt.data.sources import Chunk, Source
from pymc_skewt.data.survey import PASS_ROWS, Bounds, on_limits
from pymc_skewt.data.tables import Header, check_columns, like
from pymc_skewt.data.wild import is_beyond
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture import storage
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.mixture.predictive import MultipleImputation, distribution_of
from pymc_skewt.model import likelihood
from pymc_skewt.model.scorer import Scorer, draw, false_alarm_rate
from pymc_skewt.model.structure import check_count

# `outliers` warns if the fit's own error may raise its rate above this many times the level, and
# by this much more.
_TOLERATED_RATIO = 2.0
_TOLERATED_EXCESS = 0.01


class Ignores(Enum):
    """Which of the cells that a fit sets aside a method does not look at, and so must name."""

    ALL = auto()  # wild cells, and redundant columns
    REDUNDANT = auto()  # it takes the fitted columns as they stand
    NOTHING = auto()


def total_scores(source: Source, scorer: Scorer) -> likelihood.Totals:
    """Sum a fit's scores over all rows."""
    parts = source.map(scorer.totals, scorer.chunk_rows)
    return likelihood.Totals(*np.sum(list(parts), 0).tolist())


def warn_of_ignored(screen: Screen, source: Source, ignores: Ignores = Ignores.ALL) -> None:
    """Pass over the rows, and name the cells that a method will ignore."""
    for message in describe_ignored(screen, source, wild_too=ignores is Ignores.ALL):
        warnings.warn(message, UserWarning, stacklevel=4)


def _count_wild(wild: Bounds, chunk: Chunk) -> int:
    return int(is_beyond(wild, chunk.values).sum())


def _after_warning(warn: Callable, function: Callable, values: np.ndarray) -> np.ndarray:
    warn(values)
    return function(values)


class _Memberships(TransformerMixin):
    """The `transform` that `set_output` wraps, so that a subclass sees the frame that it makes."""

    def transform(self, X: Any) -> Any:
        return self.predict_proba(X)


class TableEstimator(ClassNamePrefixFeaturesOutMixin, _Memberships, BaseEstimator):
    """An estimator that fits a density to tables with missing cells, and can be saved."""

    def __init_subclass__(cls, saved: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if saved:
            storage.ESTIMATORS[cls.__name__] = cls

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._upgrade()

    def _upgrade(self) -> None:
        """Give a pickle or a file of an earlier release the options and attributes it lacks."""

    def _adopt_columns(self, source: Source) -> None:
        self.n_features_in_ = source.n_features
        self.__dict__.pop("feature_names_in_", None)
        if source.names is not None:
            self.feature_names_in_ = np.array(source.names, dtype=object)

    def _check_columns(self, source: Source | Header) -> None:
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
        source = open_source(
            X, sample_weight, workers, labels=labels, n_labels=n_labels, check=self._check_columns
        )
        has_limits = hasattr(self, "lower_")  # a fit of the first release has none
        return on_limits(source, (self.lower_, self.upper_) if has_limits else None)

    def _screen(self) -> Screen:
        """Return the map between the whole table and the fitted columns."""
        return Screen()

    def _scorer(self) -> Scorer:
        raise NotImplementedError

    def _rows_per_scale(self) -> np.ndarray:
        """Return the number of rows from which each component's scale matrix was estimated."""
        raise NotImplementedError

    def _group_names(self, groups: np.ndarray) -> np.ndarray:
        """Return what `predict` calls these groups."""
        return groups

    @property
    def fitted_columns_(self) -> np.ndarray:
        """The positions in X of the columns that the parameters describe."""
        check_is_fitted(self)
        return self._screen().select(np.arange(self.n_features_in_))

    def _column_names(self) -> list[str]:
        positions = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", positions))

    def _fitted_names(self) -> list[str]:
        names = self._column_names()
        return [names[j] for j in self.fitted_columns_]

    def _rowwise(
        self,
        method: Callable[[Scorer, np.ndarray], np.ndarray],
        X: Any,
        cells: bool = False,
        ignores: Ignores = Ignores.ALL,
    ) -> Any:
        """Apply a method to chunks of rows. It must not refer to `self`, which may be refitted."""
        with Workers(self.n_jobs) as workers:
            source = self._open(X, None, workers)
            # A lazy result is that of the fit as it is now, whatever is done to it later.
            scorer = copy.deepcopy(self._scorer()) if is_lazy(X) else self._scorer()
            function: Callable[[np.ndarray], np.ndarray] = partial(method, scorer)
            may_ignore = ignores is not Ignores.NOTHING and not scorer.screen.passes_all
            if may_ignore and is_lazy(X):  # each task warns, when its rows are read
                warn = partial(warn_in_task, scorer.screen, source.names, ignores is Ignores.ALL)
                function = partial(_after_warning, warn, function)
            elif may_ignore:
                warn_of_ignored(scorer.screen, source, ignores)
            return source.rowwise(function, scorer.chunk_rows, cells)

    def predict_proba(self, X: Any) -> Any:
        """Return each row's probabilities, with a column for each cluster or class."""
        return self._rowwise(Scorer.probabilities, X)

    def predict_log_proba(self, X: Any) -> Any:
        """Return the logarithms of `predict_proba`, which stay finite where those round to 0."""
        return self._rowwise(Scorer.log_probabilities, X)

    def transform(self, X: Any) -> Any:
        """Return `predict_proba`, as the features for a pipeline's next step.

        `get_feature_names_out` names them, and `set_output` makes them a data frame, whose index is
        that of X, or an AnnData's `obs_names`.
        """
        memberships = super().transform(X)
        if is_annotated(X) and isinstance(memberships, pd.DataFrame):
            memberships.index = X.obs_names
        return memberships

    @property
    def _n_features_out(self) -> int:
        return int(self._scorer().group_of.max()) + 1

    def score_samples(self, X: Any) -> Any:
        """Return each row's log density: of its observed cells, and of its censored ones."""
        return self._rowwise(Scorer.log_densities, X, ignores=Ignores.REDUNDANT)

    def _seed_for_draws(self, random_state: Any) -> int:
        return read_seed(self.random_state if random_state is None else random_state)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, and return them with their clusters or classes. They are not censored.

        `random_state` defaults to the estimator's.
        """
        scorer = self._scorer()
        n = check_count("n_samples", n_samples)
        rng = np.random.default_rng(self._seed_for_draws(random_state))
        rows, components = draw(scorer.parameters, n, rng)
        return scorer.screen.expand(rows), self._group_names(scorer.group_of[components])

    def distribution(self) -> stats.Mixture | stats.SingularMixture:
        """Return the fit as a frozen distribution, with its marginals, conditionals and quantiles.

        It describes the values behind any detection limits, in all the columns of the table, and
        does not change if the estimator is fitted again.
        """
        check_is_fitted(self)
        return distribution_of(self._scorer(), getattr(self, "feature_names_in_", None))

    def impute(self, X: Any, recorded: bool = False) -> Any:
        """Return X with each missing or censored cell replaced by its conditional mean.

        A data frame or an AnnData gives a data frame, and Dask input a lazy result.

        Parameters
        ----------
        X : table of shape (n, p)
        recorded : bool, default False
            Whether to give what an instrument would show. A missing cell then gets the mean of its
            value clipped to the column's limits, and a censored cell is left as it is.
        """
        _check_recorded(recorded)
        imputed = self._rowwise(partial(Scorer.imputed, recorded=recorded), X, cells=True)
        return like(X, imputed)

    def impute_draws(
        self, X: Any, n_draws: int, recorded: bool = False, random_state: Any = None
    ) -> Any:
        """Return copies of X, with exact draws of its missing and censored cells given the others.

        The parameters count as known. `st.bayes.impute` adds their uncertainty.

        Parameters
        ----------
        X : table of shape (n, p)
        n_draws : int
        recorded : bool, default False
            Whether to clip a missing cell's draws to its column's limits, and leave a censored
            cell as it is.
        random_state : int, RandomState or Generator, optional
            By default, the estimator's. Pass the parts of a table each with its own
            `random_state`, or they reuse the same random numbers.

        Returns
        -------
        array of shape (n_draws, n, p)
            For Dask input it is a lazy Dask array, with the same draws.

        Raises
        ------
        ValueError
            If the draws would not fit in the free memory.
        """
        check_is_fitted(self)
        _check_recorded(recorded)
        scorer = copy.deepcopy(self._scorer())  # a lazy result is that of the fit as it is now
        request = MultipleImputation(
            imputer=scorer.imputer,
            n_draws=check_count("n_draws", n_draws),
            recorded=recorded,
            seed=self._seed_for_draws(random_state),
            most_rows=scorer.chunk_rows,
        )
        if is_lazy(X):
            return request.on_dask(self._rowwise(_as_given, X))
        with Workers(self.n_jobs) as workers:
            source = self._open(X, None, workers)
            warn_of_ignored(scorer.screen, source)
            return request.in_memory(source, self.progressbar)

    def outliers(self, X: Any, level: float = 0.001) -> Any:
        """Tell which rows lie outside the region that holds ``1 - level`` of the fitted density.

        A row from the fit is flagged with probability `level`. A row with gaps is judged by the
        density of the cells that it has. So that no unit matters beside a censored cell, each
        column is measured in its own spread. A row is also flagged if it has a wild cell, or
        contradicts a redundant column. A fit to too few rows to hold the level warns.
        """
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(f"level must be a probability between 0 and 1, got {level!r}.")
        flags = self._rowwise(partial(_outliers, level), X, ignores=Ignores.NOTHING)
        self._warn_if_too_few_rows(float(level))
        return flags

    def _warn_if_too_few_rows(self, level: float) -> None:
        at = self._scorer().parameters
        p = at.mu.shape[1]
        rate = at.weights @ false_alarm_rate(level, self._rows_per_scale(), p)
        if rate > _TOLERATED_RATIO * level + _TOLERATED_EXCESS:
            warnings.warn(
                f"The fit had too few rows for its {p} columns to hold level={level:g}: outliers "
                f"may flag up to about {rate:.0%} of ordinary new rows. Fit more rows or fewer "
                "columns, or set a threshold on score_samples from rows that were held out.",
                UserWarning,
                stacklevel=3,
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its options to a JSON file, atomically."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a fit that `save` wrote."""
        return storage.load(cls, path)


def _check_recorded(recorded: Any) -> None:
    if not isinstance(recorded, bool | np.bool_):
        raise ValueError(f"recorded must be True or False, got {recorded!r}.")


def _as_given(scorer: Scorer, values: np.ndarray) -> np.ndarray:
    return values


def _outliers(level: float, scorer: Scorer, values: np.ndarray) -> np.ndarray:
    return scorer.outliers(level, values)


class MixtureBase(DensityMixin, TableEstimator):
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
        named = any(name is not None for name in getattr(self, "label_names_", ()))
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
