"""What the estimators share: reading new rows, scoring and imputing them, drawing, and storage."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import stats
from pymc_skewt.data.containers import is_annotated, is_lazy
from pymc_skewt.data.context import Coding
from pymc_skewt.data.context.coding import positional_names
from pymc_skewt.data.intake import open_source
from pymc_skewt.data.screening import Screen, describe_ignored, warn_in_task
from pymc_skewt.data.sources import Context, Rowwise, Source
from pymc_skewt.data.survey import on_limits
from pymc_skewt.data.tables import Header, check_columns, like
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture import storage
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.mixture.predictive import MultipleImputation, distribution_of
from pymc_skewt.model import likelihood
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.scorer import Scorer, draw, draw_given, false_alarm_rate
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


def _after_warning(
    warn: Callable, function: Rowwise, values: np.ndarray, context: Context | None
) -> np.ndarray:
    warn(values)
    return function(values, context)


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

    def _adopt_columns(self, source: Source, coding: Coding | None = None) -> None:
        header = Header(source.n_features, source.names)
        for name in ("feature_names_in_", "coding_"):
            self.__dict__.pop(name, None)
        if coding is not None:
            self.coding_ = coding
            header = Header(len(coding.columns), coding.columns if coding.named else None)
        self.n_features_in_ = header.n_features
        if header.names is not None:
            self.feature_names_in_ = np.array(header.names, dtype=object)

    def _coding(self) -> Coding | None:
        return getattr(self, "coding_", None)

    def _header(self) -> Header:
        """Return the number and names of the modelled columns: those not conditioned on."""
        if (coding := self._coding()) is not None:
            return Header(len(coding.modelled), coding.modelled)
        names = getattr(self, "feature_names_in_", None)
        return Header(self.n_features_in_, None if names is None else tuple(names))

    def _check_columns(self, source: Source | Header) -> None:
        check_columns(source, *self._header(), type(self).__name__)

    def _open(
        self,
        X: Any,
        sample_weight: Any,
        workers: Workers,
        labels: Any = None,
        n_labels: int = 0,
        coding: Coding | None = None,
    ) -> Source:
        check_is_fitted(self)
        source = open_source(
            X,
            sample_weight,
            workers,
            labels=labels,
            n_labels=n_labels,
            check=self._check_columns,
            coding=coding or self._coding(),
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

    def _given_names(self) -> list[Any]:
        """Return each class's or cluster's name, or None for one that has none."""
        names = list(getattr(self, "classes_", getattr(self, "label_names_", ())))
        return names + [None] * (self._n_features_out - len(names))

    def _group_names(self, groups: np.ndarray) -> np.ndarray:
        """Return what `predict` calls these groups."""
        return groups

    @property
    def fitted_columns_(self) -> np.ndarray:
        """The positions in X of the columns that the parameters describe."""
        check_is_fitted(self)
        if (coding := self._coding()) is None:
            return self._screen().select(np.arange(self.n_features_in_))
        return np.array([coding.columns.index(name) for name in self._fitted_names()])

    def _column_names(self) -> list[str]:
        """Return the names of the modelled columns, redundant ones included."""
        count, names = self._header()
        return list(names or positional_names(count))

    def _fitted_names(self) -> list[str]:
        return self._screen().select(np.array(self._column_names(), object)).tolist()

    def _rowwise(
        self,
        method: Callable[[Scorer, np.ndarray, Context | None], np.ndarray],
        X: Any,
        cells: bool = False,
        ignores: Ignores = Ignores.ALL,
    ) -> Any:
        """Apply a method to chunks of rows. It must not refer to `self`, which may be refitted."""
        with Workers(self.n_jobs) as workers:
            source = self._open(X, None, workers)
            # A lazy result is that of the fit as it is now, whatever is done to it later.
            scorer = copy.deepcopy(self._scorer()) if is_lazy(X) else self._scorer()
            function: Rowwise = partial(method, scorer)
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

    def _context_at(self, at: Any) -> Context | None:
        """Return the context that `at` gives, or None where the fit needs none."""
        coding = self._coding()
        if coding is None and at is not None:
            raise ValueError("at gives a context, but the fit has no covariates and no groups.")
        if coding is None or (at is None and not coding.has_covariates):
            return None
        if at is None:
            raise ValueError(
                f"The fit is conditioned on {coding.given}, so it needs their values: pass at=, "
                "with a table or a dict."
            )
        return coding.context_at(at)

    def sample(
        self, n_samples: int = 1, random_state: Any = None, *, at: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, and return them with their clusters or classes. They are not censored.

        `random_state` defaults to the estimator's. A fit with covariates needs `at`, and draws the
        modelled columns: once for each row of a table, or `n_samples` times for one row or a dict.
        """
        scorer = self._scorer()
        n = check_count("n_samples", n_samples)
        rng = np.random.default_rng(self._seed_for_draws(random_state))
        context = self._context_at(at)
        if context is None or not isinstance(scorer.parameters, Conditional):
            rows, components = draw(scorer.parameters, n, rng)
        else:
            if len(context.groups) == 1:
                context = context.take(np.zeros(n, int))
            elif n not in (1, len(context.groups)):
                raise ValueError(
                    f"at has {len(context.groups)} rows, each of which gets one draw, but "
                    f"n_samples={n}. Leave n_samples out, or give one row."
                )
            rows, components = draw_given(scorer.parameters, context, rng)
        return scorer.screen.expand(rows), self._group_names(scorer.group_of[components])

    def distribution(self, *, at: Any = None) -> stats.Mixture | stats.SingularMixture:
        """Return the fit as a frozen distribution, with its marginals, conditionals and quantiles.

        It describes the values behind any detection limits, in all the modelled columns, and does
        not change if the estimator is fitted again. A fit with covariates needs `at`: one row of a
        table, or a dict. Without it, a fit with groups gives what they have in common.
        """
        check_is_fitted(self)
        scorer = self._scorer()
        context = self._context_at(at)
        if context is not None and isinstance(scorer.parameters, Conditional):
            if len(context.groups) != 1:
                raise ValueError(f"at must be one row, got {len(context.groups)}.")
            scorer = replace(scorer, parameters=scorer.parameters.given(context))
        return distribution_of(scorer, self._header().names)

    def impute(self, X: Any, recorded: bool = False) -> Any:
        """Return X with each missing or censored cell replaced by its conditional mean.

        A data frame or an AnnData gives a data frame, and Dask input a lazy result. Covariates and
        groups stay as they are, so a row whose other cells are all blank gets its prediction.

        Parameters
        ----------
        X : table of shape (n, p)
        recorded : bool, default False
            Whether to give what an instrument would show. A missing cell then gets the mean of its
            value clipped to the column's limits, and a censored cell is left as it is.
        """
        _check_recorded(recorded)
        imputed = self._rowwise(partial(Scorer.imputed, recorded=recorded), X, cells=True)
        coding = self._coding()
        return (
            like(X, imputed) if coding is None or is_lazy(X) else coding.with_modelled(X, imputed)
        )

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
            Of the modelled columns. For Dask input it is a lazy array, with the same draws.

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
        contradicts a redundant column. A fit to too few rows to hold the level warns. With
        covariates or groups each row has its own region, censored cells count as missing, and
        somewhat fewer rows are flagged where components overlap.
        """
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(f"level must be a probability between 0 and 1, got {level!r}.")
        flags = self._rowwise(partial(_outliers, level), X, ignores=Ignores.NOTHING)
        self._warn_if_too_few_rows(float(level))
        return flags

    def _warn_if_too_few_rows(self, level: float) -> None:
        at = self._scorer().parameters
        p = at.mu.shape[1]
        rate = at.shares @ false_alarm_rate(level, self._rows_per_scale(), p)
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


def _as_given(scorer: Scorer, values: np.ndarray, context: Context | None) -> np.ndarray:
    """Return the rows with their context, if they have one, in further columns."""
    return np.column_stack([values, *(context or ())])


def _outliers(
    level: float, scorer: Scorer, values: np.ndarray, context: Context | None
) -> np.ndarray:
    return scorer.outliers(level, values, context)
