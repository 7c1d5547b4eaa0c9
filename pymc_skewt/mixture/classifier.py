"""`SkewTClassifier`: discriminant analysis with skew-t mixtures."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from pymc_skewt.data.intake import check_paired
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.survey import SAMPLE_ROWS
from pymc_skewt.data.tables import read_table, read_weights
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.base import TableEstimator
from pymc_skewt.mixture.knowns import limit_arrays, read_limits
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.scorer import Scorer
from pymc_skewt.model.setting import prepare
from pymc_skewt.model.structure import Structure
from pymc_skewt.search.automatic.classes import fit_classes


def _read_classes(y: Any, weights: np.ndarray, unlabelled: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes that have a row with data and weight, and each row's, or -1."""
    if y is None:
        raise ValueError("SkewTClassifier requires y to be passed, but the target y is None.")
    gaps = isinstance(y, list | tuple) and any(pd.isna(label) is True for label in y)
    y = np.asarray(y, dtype=object if gaps else None)
    if y.ndim != 1:
        y = column_or_1d(y, warn=True)
    if len(y) != len(weights):
        raise ValueError(f"y has {len(y)} labels, but X has {len(weights)} rows.")
    known = ~pd.isna(y) & (weights > 0)
    if unlabelled is not None:
        known[known] = y[known] != unlabelled
    given = np.array(y[known].tolist()) if y.dtype == object else y[known]
    if len(given):
        check_classification_targets(given)
    classes, numbers = np.unique(given, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"y needs at least two classes among the rows with data and weight, but has "
            f"{len(classes)} class(es) in {known.sum()} sample(s)."
        )
    labels = np.full(len(y), -1)
    labels[known] = numbers
    return classes, labels


def _even_sample(rows: Chunk, seed: int) -> Chunk:
    """Take no more rows than a search holds, thinning the largest classes first."""
    rows = rows.take(rows.counted > 0)
    if len(rows.values) <= SAMPLE_ROWS:
        return rows
    order = np.random.default_rng(seed).permutation(len(rows.values))
    labels = pd.Series(rows.take(order).labels)
    ranks = labels.groupby(labels).cumcount().to_numpy()
    return rows.take(np.sort(order[np.argsort(ranks, kind="stable")[:SAMPLE_ROWS]]))


def _probabilities(scorer: Scorer, temperature: float, values: np.ndarray) -> np.ndarray:
    tempered = scorer.probabilities(values) ** (1 / temperature)
    return tempered / tempered.sum(1, keepdims=True)


class SkewTClassifier(ClassifierMixin, TableEstimator, saved=True):
    """A classifier with a mixture of skew-t distributions for each class.

    The classes share a shape through ``prior="auto"``, so a class of a few rows works. Cells may be
    missing, and rows unlabelled. Probabilities are calibrated by cross-validation. The densities
    come from at most 10,000 rows, drawn evenly from the classes.

    Parameters
    ----------
    random_state : int, RandomState or Generator, optional
    lower, upper : float, array of shape (p,) or dict by column name, optional
        Detection limits. A cell at or beyond one is censored there.
    unlabelled : optional
        A value of `y` that marks a row as unlabelled, such as -1. None and NaN always do.
    n_jobs : int, optional
        Threads; -1 uses all cores. The result does not depend on it.

    Attributes
    ----------
    classes_ : ndarray
    weights_, mu_, scale_, delta_, nu_ : ndarray
        All classes' components, as in `SkewTMixture`. A class's weights sum to its probability.
    class_of_ : ndarray of int
        Each component's index into `classes_`.
    temperature_ : float
        The log probabilities are divided by this.
    lower_, upper_, n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        random_state: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        unlabelled: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.random_state = random_state
        self.lower = lower
        self.upper = upper
        self.unlabelled = unlabelled
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit each class's density. A row of weight 2 counts as two rows."""
        check_paired(X, y=y, sample_weight=sample_weight)
        (values, names), seed = read_table(X), read_seed(self.random_state)
        weights = Chunk(values, read_weights(sample_weight, len(values))).counted
        p = values.shape[1]
        classes, labels = _read_classes(y, weights, self.unlabelled)
        limits, count = read_limits(self.lower, self.upper, p, names), len(classes)
        with Workers(self.n_jobs) as workers:
            source = InMemory(_even_sample(Chunk(values, weights, labels), seed), workers, names)
            structure = Structure(count, p, "symmetric", 0, "free", "full")
            setting = prepare(source, structure, "auto", seed, limits, counted="n_classes")
            (at, class_of), guessed, temperature = fit_classes(setting, seed, workers)
        unknown, *sizes = np.bincount(labels + 1, weights)
        shares = (sizes + unknown * guessed) / weights.sum()
        at = replace(at, weights=at.weights * shares[class_of]).restore(setting.units)
        self.weights_, self.mu_, self.scale_, self.delta_, self.nu_ = vars(at).values()
        self.classes_, self.class_of_, self.temperature_ = classes, class_of, temperature
        self.lower_, self.upper_ = limit_arrays(limits, p)
        self._adopt_columns(source)
        return self

    def _scorer(self) -> Scorer:
        at = Parameters(self.weights_, self.mu_, self.scale_, self.delta_, self.nu_)
        limits = read_limits(self.lower_, self.upper_, self.n_features_in_, None)
        return Scorer(at, limits=limits, groups=self.class_of_)

    def predict_proba(self, X: Any) -> Any:
        """Return each row's probabilities, with a column for each of `classes_`."""
        return self._rowwise(
            lambda scorer, rows: _probabilities(scorer, self.temperature_, rows), X
        )

    def predict(self, X: Any) -> Any:
        """Return each row's most probable class."""
        return self._rowwise(lambda scorer, rows: self.classes_[scorer.labels(rows)], X)
