"""`AutoSkewTMixture`: one call that chooses the model."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.intake import open_source
from pymc_skewt.data.sources import Source
from pymc_skewt.data.survey import PASS_ROWS, Bounds
from pymc_skewt.data.tables import column_label, like
from pymc_skewt.data.wild import count_wild, find_wild, set_aside
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.base import MixtureBase
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.knowns import limit_arrays, read_limits
from pymc_skewt.mixture.options import check_flags, read_seed
from pymc_skewt.mixture.summary import Captioned
from pymc_skewt.model.scorer import Scorer
from pymc_skewt.model.setting import prepare
from pymc_skewt.model.structure import Structure, check_count
from pymc_skewt.search.automatic.choice import Choice, choose
from pymc_skewt.search.progress import progress_bar

_LIGHT_WEIGHTS = 0.5  # a mean weight below this was probably normalised, not meant as a count


class AutoSkewTMixture(MixtureBase, saved=True):
    """A skew-t mixture that chooses its own size and shape, and merges components into clusters.

    It fits under ``prior="auto"``, and chooses the number of components, the number of skewing
    directions (0 to 3), the scale type and whether nu is shared. `X` is as for `SkewTMixture`.

    Parameters
    ----------
    n_clusters : int, optional
        By default it is found from the data. There may be more components than clusters.
    lower, upper : float, array of shape (p,) or dict by column name, optional
        Detection limits. A cell at or beyond one is censored there.
    n_jobs : int, optional
        Threads; -1 uses all cores. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
    progressbar : bool or "auto", default "auto"
        "auto" shows it in a terminal or a notebook.
    max_components : int, default 20
        Raised to `n_clusters` if that is more.

    Attributes
    ----------
    mixture_ : SkewTMixture
        The fit that was chosen.
    cluster_of_ : ndarray of int, shape (g,)
        Each component's cluster.
    n_clusters_ : int
    candidates_ : DataFrame
        Each model that was run to its end, best first. `score` estimates its log evidence. On more
        than 10,000 rows, it and `log_likelihood` are those of a sample.
    wild_bounds_ : ndarray of shape (2, p)
        Cells at or beyond these were set aside as sentinels or slips, and count as missing in
        `predict`, `predict_proba` and `impute`. They are infinite where there was no such cell.
    n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        lower: Any = None,
        upper: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        progressbar: bool | str = "auto",
        *,
        max_components: int = 20,
    ) -> None:
        self.n_clusters = n_clusters
        self.lower = lower
        self.upper = upper
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progressbar = progressbar
        self.max_components = max_components

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Choose and fit the mixture. A row of weight 2 counts as two rows; `y` is ignored.

        Ctrl-C ends the search with a warning and keeps the best fit so far.
        """
        wanted = None if self.n_clusters is None else check_count("n_clusters", self.n_clusters)
        most = check_count("max_components", self.max_components)
        seed = read_seed(self.random_state)
        if not (isinstance(self.progressbar, str) and self.progressbar == "auto"):
            check_flags(self, "progressbar")
        with Workers(self.n_jobs) as workers:
            source = open_source(X, sample_weight, workers, reused=True)
            limits = read_limits(self.lower, self.upper, source.n_features, source.names)
            if (wild := find_wild(source, seed, limits)) is not None:
                warnings.warn(_describe_wild(source, wild), UserWarning, stacklevel=2)
                source = source.transformed(partial(set_aside, wild))
            smallest = Structure(wanted or 1, source.n_features, "symmetric", 0, "free", "full")
            setting = prepare(source, smallest, "auto", seed, limits, counted="n_clusters")
            if setting.survey.total_weight < _LIGHT_WEIGHTS * setting.survey.n_rows:
                warnings.warn(
                    f"sample_weight counts as rows, and {setting.survey.total_weight:.3g} rows "
                    "support only a simple model. If the weights are relative, divide them by "
                    "their mean.",
                    UserWarning,
                    stacklevel=2,
                )
            with progress_bar(self.progressbar) as report:
                choice = choose(setting, wanted, most, seed, workers, report)
            mixture = self._estimator(choice, seed)
            mixture._report(choice.outcome, choice.setting, workers)
        self.mixture_, self.candidates_ = mixture, choice.candidates
        self.cluster_of_, self.n_clusters_ = choice.clusters, int(choice.clusters.max()) + 1
        self.wild_bounds_ = np.array(limit_arrays(wild, source.n_features))
        self._adopt_columns(source)
        return self

    def _estimator(self, choice: Choice, seed: int) -> SkewTMixture:
        chosen = choice.setting.structure
        return SkewTMixture(
            chosen.n_components,
            family=chosen.family,
            q=chosen.q if chosen.family == "cfust" else None,
            nu=chosen.nu,
            scale_type=chosen.scale_type,
            prior="auto",
            lower=self.lower,
            upper=self.upper,
            n_jobs=self.n_jobs,
            random_state=seed,
        )

    @property
    def n_parameters_(self) -> int:
        """The number of free parameters of `mixture_`."""
        return self.mixture_.n_parameters_

    def _wild(self) -> Bounds | None:
        lower, upper = self.wild_bounds_
        return (lower, upper) if np.isfinite(self.wild_bounds_).any() else None

    def _scorer(self) -> Scorer:
        check_is_fitted(self)
        return replace(self.mixture_._scorer(), groups=self.cluster_of_, wild=self._wild())

    def summary(self, X: Any = None, sample_weight: Any = None) -> pd.DataFrame:
        """Return the estimates and their clusters, under a caption that says what was chosen.

        Given the data, the table has standard errors. The caption is in ``attrs["caption"]``.
        """
        fit, X = unwrap(self, X)
        table = Captioned(fit.summary(X, sample_weight))
        table.insert(0, "cluster", self.cluster_of_[table.index.get_level_values("component")])
        shares = np.bincount(self.cluster_of_, fit.weights_)
        lines = [
            f"{self.n_clusters_} cluster(s), of {', '.join(f'{s:.0%}' for s in shares)}, from "
            f"{fit.n_components} {fit.family} component(s) with q = {fit._structure().q},",
            f"{fit.scale_type} scale and {fit.nu} nu: the choice among "
            f"{len(self.candidates_)} models on {fit.n_samples_:g} rows.",
        ]
        names = getattr(self, "feature_names_in_", None)
        for j in np.flatnonzero(np.isfinite(self.wild_bounds_).any(0)).tolist():
            low, high = self.wild_bounds_[:, j]
            lines.append(
                f"Cells of {column_label(names, j)} outside ({low:g}, {high:g}) were set aside."
            )
        table.attrs["caption"] = "\n".join(lines)
        return table


def _describe_wild(source: Source, wild: Bounds) -> str:
    counts = count_wild(source, wild)
    places = [
        f"{counts[j]} in {column_label(source.names, j)}" for j in np.flatnonzero(counts).tolist()
    ]
    return (
        f"Some cells lie far beyond all others, and are treated as missing: {', '.join(places)}. "
        "outliers(X) finds their rows. If they are real, fit with SkewTMixture(prior='auto')."
    )


def unwrap(fit: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the `SkewTMixture` behind a fit, and X as that fit saw it."""
    if not isinstance(fit, AutoSkewTMixture):
        return fit, X
    check_is_fitted(fit)
    if X is None or (wild := fit._wild()) is None:
        return fit.mixture_, X
    source = open_source(X)
    fit._check_columns(source)
    return fit.mixture_, like(X, source.rowwise(partial(set_aside, wild), PASS_ROWS, cells=True))
