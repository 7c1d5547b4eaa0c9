"""`AutoSkewTMixture`: one call that chooses the model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.intake import open_source
from pymc_skewt.data.screening import Screen
from pymc_skewt.data.survey import PASS_ROWS
from pymc_skewt.data.tables import like, read_table
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.base import MixtureBase, warn_of_ignored
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.options import check_progressbar, read_seed
from pymc_skewt.mixture.screened import ScreenedEstimator
from pymc_skewt.mixture.summary import Captioned
from pymc_skewt.model.scorer import Scorer
from pymc_skewt.model.setting import prepare_surveyed
from pymc_skewt.model.structure import Structure, check_count
from pymc_skewt.search.automatic.choice import Choice, choose
from pymc_skewt.search.progress import progress_bar


def _of_mixture(name: str) -> property:
    """Offer an attribute of the chosen fit as the estimator's own."""
    return property(lambda self: getattr(self.mixture_, name), doc="That of `mixture_`.")


class AutoSkewTMixture(MixtureBase, ScreenedEstimator, saved=True):
    """A skew-t mixture that chooses its own size and shape, and merges components into clusters.

    It fits under ``prior="auto"``, and chooses the number of components, the number of skewing
    directions (0 to 3), the scale type and whether nu is shared. `X` is as for `SkewTMixture`.
    Constant columns, and those that others determine, are set aside with a warning. Every method
    still takes the whole table.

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
    wild : {"auto", "keep"}, default "auto"
        "auto" treats sentinels such as -999, and slips far beyond a column's other values, as
        missing, and names them in a warning. "keep" takes every cell as it stands.

    Attributes
    ----------
    mixture_ : SkewTMixture
        The fit that was chosen, on the columns `fitted_columns_`.
    cluster_of_ : ndarray of int, shape (g,)
        Each component's cluster.
    n_clusters_ : int
    candidates_ : DataFrame
        Each model that was run to its end, best first. `score` estimates its log evidence. On more
        than 10,000 rows, it and `log_likelihood` are those of a sample.
    wild_bounds_ : ndarray of shape (2, p)
        Cells at or beyond these were set aside as sentinels or slips, and count as missing in
        `predict`, `predict_proba` and `impute`. They are infinite where there was no such cell.
    fitted_columns_ : ndarray of int
        The positions in X of the columns that are not redundant.
    redundancy_ : Redundancy or None
        The other columns' positions (`dropped`) and formulas (`intercepts` and `slopes`).
    converged_, interrupted_, n_iter_, n_parameters_, n_samples_, log_likelihood_
        Those of `mixture_`.
    lower_, upper_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_skewt as st
    >>> rng = np.random.default_rng(0)
    >>> X = rng.gamma(4, size=(300, 2)) + np.repeat([[0, 0], [30, 30]], [200, 100], axis=0)
    >>> fit = st.AutoSkewTMixture(random_state=0, progressbar=False).fit(X)
    >>> fit.n_clusters_
    2
    >>> np.bincount(fit.predict(X)).tolist()
    [200, 100]
    """

    converged_ = _of_mixture("converged_")
    interrupted_ = _of_mixture("interrupted_")
    log_likelihood_ = _of_mixture("log_likelihood_")
    n_iter_ = _of_mixture("n_iter_")
    n_parameters_ = _of_mixture("n_parameters_")
    n_samples_ = _of_mixture("n_samples_")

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
        wild: str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.lower = lower
        self.upper = upper
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progressbar = progressbar
        self.max_components = max_components
        self.wild = wild

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Choose and fit the mixture. A row of weight 2 counts as two rows; `y` is ignored.

        Ctrl-C ends the search with a warning and keeps the best fit so far.
        """
        wanted = None if self.n_clusters is None else check_count("n_clusters", self.n_clusters)
        most = check_count("max_components", self.max_components)
        seed = read_seed(self.random_state)
        check_progressbar(self.progressbar)
        with Workers(self.n_jobs) as workers:
            source = open_source(X, sample_weight, workers, reused=True)
            screen, table = self._screen_table(source, seed)
            p = table.source.n_features
            smallest = Structure(wanted or 1, p, "symmetric", 0, "free", "full")
            setting = prepare_surveyed(table, smallest, "auto", counted="n_clusters")
            with progress_bar(self.progressbar) as report:
                choice = choose(setting, wanted, most, seed, workers, report)
            mixture = self._chosen_mixture(choice, screen, seed)
            mixture._report(choice.outcome, choice.setting, workers)
        self._adopt_choice(choice, mixture)
        self._adopt_screen(screen, source)
        return self

    def _chosen_mixture(self, choice: Choice, screen: Screen, seed: int) -> SkewTMixture:
        """Return an estimator with the options of the model that was chosen."""
        chosen = choice.setting.structure
        if screen.redundancy is None:
            lower, upper = self.lower, self.upper
        else:
            lower, upper = screen.fitted_limits or (None, None)
        return SkewTMixture(
            chosen.n_components,
            family=chosen.family,
            q=chosen.q if chosen.family == "cfust" else None,
            nu=chosen.nu,
            scale_type=chosen.scale_type,
            prior="auto",
            lower=lower,
            upper=upper,
            n_jobs=self.n_jobs,
            random_state=seed,
        )

    def _adopt_choice(self, choice: Choice, mixture: SkewTMixture) -> None:
        self.mixture_ = mixture
        self.candidates_ = choice.candidates
        self.cluster_of_ = choice.clusters
        self.n_clusters_ = int(choice.clusters.max()) + 1

    def _upgrade(self) -> None:
        super()._upgrade()
        state = self.__dict__
        if "mixture_" in state:
            self.mixture_._upgrade()
            state.setdefault("lower_", self.mixture_.lower_)
            state.setdefault("upper_", self.mixture_.upper_)

    def _scorer(self) -> Scorer:
        check_is_fitted(self)
        return replace(self.mixture_._scorer(), groups=self.cluster_of_, screen=self._screen())

    def _rows_per_scale(self) -> np.ndarray:
        return self.mixture_._rows_per_scale()

    def standard_errors(self, X: Any, sample_weight: Any = None) -> Bunch:
        """Return the standard errors of `mixture_`, as `SkewTMixture.standard_errors` does.

        They take the model as given, and so leave out the uncertainty of choosing it.
        """
        with Workers(self.n_jobs) as workers:
            source = self._open(X, sample_weight, workers)
            warn_of_ignored(self._screen(), source)
            return self.mixture_._standard_errors(self._screen().view(source))

    def summary(self, X: Any = None, sample_weight: Any = None) -> pd.DataFrame:
        """Return the estimates and their clusters, under a caption that says what was chosen.

        Given the data, the table has standard errors. The caption is in ``attrs["caption"]``.
        """
        check_is_fitted(self)
        fit = self.mixture_
        table = Captioned(fit._table(None if X is None else self.standard_errors(X, sample_weight)))
        table.insert(0, "cluster", self.cluster_of_[table.index.get_level_values("component")])
        shares = np.bincount(self.cluster_of_, fit.weights_)
        lines = [
            f"{self.n_clusters_} cluster(s), of {', '.join(f'{s:.0%}' for s in shares)}, from "
            f"{fit.n_components} {fit.family} component(s) with q = {fit._structure().q},",
            f"{fit.scale_type} scale and {fit.nu} nu: the choice among "
            f"{len(self.candidates_)} models on {fit.n_samples_:g} rows.",
            *self._describe_screen(),
        ]
        table.attrs["caption"] = "\n".join(lines)
        return table


def unwrap(fit: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the `SkewTMixture` behind a fit, and X as that mixture saw it.

    Wild cells become NaN. If columns were set aside, the rest come back as a pandas frame.
    """
    if not isinstance(fit, AutoSkewTMixture):
        return fit, X
    check_is_fitted(fit)
    screen = fit._screen()
    if X is None or screen.passes_all:
        return fit.mixture_, X
    source = fit._open(X, None, Workers())
    warn_of_ignored(screen, source)
    if screen.redundancy is None:
        return fit.mixture_, like(X, source.rowwise(screen.apply, PASS_ROWS, cells=True))
    index = X.index if isinstance(X, pd.DataFrame) else None
    values = screen.apply(read_table(X).values)
    return fit.mixture_, pd.DataFrame(values, index, fit._fitted_names())
