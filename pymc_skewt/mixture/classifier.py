"""`SkewTClassifier`: discriminant analysis with skew-t mixtures."""

import warnings
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.containers import NUMBER_KINDS
from pymc_skewt.data.intake import check_paired
from pymc_skewt.data.labels import UNKNOWN, Classes, read_cells, read_classes, read_weights
from pymc_skewt.data.sources import SAMPLE_ROWS, Chunk, Context, InMemory
from pymc_skewt.data.survey import (
    PASS_ROWS,
    Surveyed,
    check_any_row,
    survey_table,
    take_rows,
    with_rare_values,
)
from pymc_skewt.data.tables import read_table
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture import summary
from pymc_skewt.mixture.knowns import bounds_if_any
from pymc_skewt.mixture.options import check_progressbar, read_seed
from pymc_skewt.mixture.screened import ScreenedEstimator
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import prepare_surveyed
from pymc_skewt.model.scorer import Calibration, Scorer
from pymc_skewt.model.structure import Structure
from pymc_skewt.search.automatic.classes import fit_classes
from pymc_skewt.search.progress import progress_bar


def _read_y(y: Any, n_rows: int, unlabelled: Any) -> Classes:
    """Read class labels, with scikit-learn's allowances and refusals."""
    if y is None:
        raise ValueError("SkewTClassifier requires y to be passed, but the target y is None.")
    cells = read_cells(y, "y")
    if cells.known.shape[1:] == (1,):
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. Pass one column as a "
            "Series, or use ravel().",
            DataConversionWarning,
            stacklevel=3,
        )
        cells = cells._replace(known=cells.known[:, 0])
    if cells.known.ndim == 1 and len(cells.known) != n_rows:
        raise ValueError(f"y has {len(cells.known)} labels, but X has {n_rows} rows.")
    classes = read_classes(cells, n_rows, unlabelled, argument="y")
    if classes.names.dtype.kind in "fc" and len(classes.names):  # not a regression's target
        check_classification_targets(classes.names[classes.codes[classes.codes != UNKNOWN]])
    return classes


def _check_two_classes(classes: Classes) -> None:
    if len(classes.names) < 2:
        raise ValueError(
            f"y needs at least two classes among the rows with data and weight, but has "
            f"{len(classes.names)} class(es) in {(classes.codes != UNKNOWN).sum()} sample(s)."
        )


def _thinned(table: Surveyed, labels: np.ndarray, weights: np.ndarray) -> Surveyed:
    """Return as many rows as a search holds, thinning the largest classes first."""
    counted = np.random.default_rng(table.seed).permutation(np.flatnonzero(weights))
    shuffled = pd.Series(labels[counted])
    rank_in_class = shuffled.groupby(shuffled).cumcount().to_numpy()
    room = SAMPLE_ROWS - 2 * table.source.n_features  # each column's ends may be added
    rows, _ = take_rows(table.source, counted[np.argsort(rank_in_class, kind="stable")[:room]])
    rows = with_rare_values(rows, table.source, table.survey, table.limits)
    return survey_table(InMemory(rows, Workers(1), table.source.names), table.seed, table.limits)


def _places(names: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return each name's index among the classes, or -1 for a class that the fit never saw."""
    if (names.dtype.kind in NUMBER_KINDS) != (classes.dtype.kind in NUMBER_KINDS):
        raise ValueError(
            f"y has labels such as {names[0]!r}, but the fit's classes are such as {classes[0]!r}."
        )
    if classes.dtype.kind in NUMBER_KINDS:  # pandas would tell True from 1
        common = np.result_type(names, classes)
        return pd.Index(classes.astype(common)).get_indexer(names.astype(common))
    return pd.Index(classes).get_indexer(pd.Index(names))


def _counted(chunk: Chunk) -> np.ndarray:
    return chunk.counted


def _class_names(
    classes: np.ndarray, scorer: Scorer, values: np.ndarray, context: Context | None
) -> np.ndarray:
    return classes[scorer.labels(values)]


class SkewTClassifier(ClassifierMixin, ScreenedEstimator, saved=True):
    """A classifier with a mixture of skew-t distributions for each class.

    The classes share a shape through ``prior="auto"``, so a class of a few rows works. Cells may be
    missing, and rows unlabelled. Probabilities are calibrated by cross-validation. The densities
    come from at most 10,000 rows, drawn evenly from the classes. Redundant columns are set aside,
    as by `AutoSkewTMixture`.

    Parameters
    ----------
    random_state : int, RandomState or Generator, optional
    lower, upper : float, array of shape (p,) or dict by column name, optional
        Detection limits. A cell at or beyond one is censored there.
    unlabelled : optional
        A value of `y` that marks a row as unlabelled, such as -1. Missing values always do.
    n_jobs : int, optional
        Threads; -1 uses all cores. The result does not depend on it.
    progressbar : bool or "auto", default "auto"
        "auto" shows it in a terminal or a notebook.
    wild : {"auto", "keep"}, default "auto"
        As for `AutoSkewTMixture`. Values that most of a class has are never wild.

    Attributes
    ----------
    classes_ : ndarray
    weights_, mu_, scale_, delta_, nu_ : ndarray
        All classes' components, as in `SkewTMixture`. A class's weights sum to its probability.
    class_of_ : ndarray of int
        Each component's index into `classes_`.
    temperature_, intercepts_ : float, and ndarray with a number for each class
        A class's log probability is the logarithm of its share times its density, divided by the
        temperature, plus its intercept. The intercepts keep the temperature off the shares.
    n_samples_ : float
        The total weight of the rows that were not empty.
    wild_bounds_, fitted_columns_, redundancy_
        As for `AutoSkewTMixture`. The components describe `fitted_columns_`.
    lower_, upper_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> import pymc_skewt as st
    >>> athletes = st.datasets.load_ais()
    >>> X, y = athletes[["LBM", "Bfat"]], athletes["sex"]
    >>> model = st.SkewTClassifier(random_state=0, progressbar=False).fit(X[::2], y[::2])
    >>> model.classes_.tolist()
    ['female', 'male']
    >>> model.score(X[1::2], y[1::2]) > 0.9
    True
    """

    def __init__(
        self,
        random_state: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        unlabelled: Any = None,
        n_jobs: int | None = None,
        progressbar: bool | str = "auto",
        wild: str = "auto",
    ) -> None:
        self.random_state = random_state
        self.lower = lower
        self.upper = upper
        self.unlabelled = unlabelled
        self.n_jobs = n_jobs
        self.progressbar = progressbar
        self.wild = wild

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit each class's density. A row of weight 2 counts as two rows."""
        seed = read_seed(self.random_state)
        check_progressbar(self.progressbar)
        with Workers(self.n_jobs) as workers:
            source, classes = self._read(X, y, sample_weight, workers)
            screen, table = self._screen_table(source, seed)
            weights = np.concatenate(list(table.source.map(_counted, PASS_ROWS)))
            if source.n_rows > SAMPLE_ROWS:
                table = _thinned(table, classes.codes, weights)
            p = table.source.n_features
            structure = Structure(len(classes.names), p, "symmetric", 0, "free", "full")
            prepared = prepare_surveyed(table, structure, "auto", counted="n_classes")
            with progress_bar(self.progressbar) as report:
                fit = fit_classes(prepared, seed, workers, report)
        unlabelled_weight, *class_weights = np.bincount(classes.codes + 1, weights)
        shares = (class_weights + unlabelled_weight * fit.unlabelled_shares) / weights.sum()
        components = fit.classes.parameters.restore(prepared.units)
        self._adopt_components(components, fit.classes.class_of, shares)
        self.classes_ = classes.names
        self.temperature_ = fit.temperature
        self.intercepts_ = (1 - 1 / fit.temperature) * np.log(shares)
        self.n_samples_ = float(weights.sum())
        self._adopt_screen(screen, source)
        return self

    def _read(
        self, X: Any, y: Any, sample_weight: Any, workers: Workers
    ) -> tuple[InMemory, Classes]:
        """Return the labelled rows, and the classes that have a row with data and weight."""
        check_paired(X, y=y, sample_weight=sample_weight)
        values, names = read_table(X)
        rows = Chunk(values, read_weights(sample_weight, len(values)))
        check_any_row(int(np.count_nonzero(rows.counted)))
        classes = _read_y(y, len(values), self.unlabelled).among(rows.counted > 0)
        _check_two_classes(classes)
        return InMemory(rows._replace(labels=classes.codes), workers, names), classes

    def _adopt_components(self, at: Parameters, class_of: np.ndarray, shares: np.ndarray) -> None:
        self.weights_ = at.weights * shares[class_of]
        self.mu_ = at.mu
        self.scale_ = at.scale
        self.delta_ = at.delta
        self.nu_ = at.nu
        self.class_of_ = class_of

    def _upgrade(self) -> None:
        super()._upgrade()
        state = self.__dict__
        state.setdefault("progressbar", "auto")
        if "classes_" in state:  # an earlier release chose its temperature for no intercepts
            state.setdefault("intercepts_", np.zeros(len(self.classes_)))

    def _parameters(self) -> Parameters:
        check_is_fitted(self)
        return Parameters(self.weights_, self.mu_, self.scale_, self.delta_, self.nu_)

    def _scorer(self) -> Scorer:
        parameters = self._parameters()
        screen = self._screen()
        return Scorer(
            parameters,
            limits=bounds_if_any(screen.select(self.lower_), screen.select(self.upper_)),
            groups=self.class_of_,
            screen=screen,
            calibration=Calibration(self.temperature_, self.intercepts_),
        )

    def _rows_per_scale(self) -> np.ndarray:
        shares = np.bincount(self.class_of_, self.weights_)
        return getattr(self, "n_samples_", np.inf) * shares[self.class_of_]  # once not recorded

    def _group_names(self, groups: np.ndarray) -> np.ndarray:
        return self.classes_[groups]

    def predict(self, X: Any) -> Any:
        """Return each row's most probable class. Dask input gives a lazy Dask array."""
        check_is_fitted(self)
        return self._rowwise(partial(_class_names, self.classes_.copy()), X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the labelled rows whose class is predicted rightly."""
        check_paired(X, y=y, sample_weight=sample_weight)
        predicted = np.asarray(self._rowwise(Scorer.labels, X))
        given = _read_y(y, len(predicted), self.unlabelled)
        weights = read_weights(sample_weight, len(predicted))
        weights = (given.codes != UNKNOWN) * (1.0 if weights is None else weights)
        if not weights.any():
            raise ValueError("y has no labelled row with a positive weight.")
        places = _places(given.names, self.classes_)
        return float(np.average(places[given.codes] == predicted, weights=weights))

    def summary(self) -> pd.DataFrame:
        """Return the components' estimates and their classes, under a caption.

        The density is an average of several fits, so there are no standard errors.
        """
        at = self._parameters()
        g, p, q = at.delta.shape
        structure = Structure(g, p, "restricted" if q == 1 else "cfust", q, "free", "full")
        unseen = np.zeros(at.scale.shape, bool)
        table = summary.Captioned(
            summary.table(structure, vars(at), self._fitted_names(), None, unseen)
        )
        components = table.index.get_level_values("component")
        table.insert(0, "class", self.classes_[self.class_of_[components]])
        shares = np.bincount(self.class_of_, self.weights_)
        listed = (f"{name} {share:.0%}" for name, share in zip(self.classes_, shares, strict=True))
        lines = [
            f"{len(shares)} classes ({', '.join(listed)}) from {g} components, at a temperature "
            f"of {self.temperature_:.2f}.",
            *self._describe_screen(),
        ]
        table.attrs["caption"] = "\n".join(lines)
        return table
