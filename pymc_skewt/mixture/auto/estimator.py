"""`AutoSkewTMixture`: one call that chooses the model."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.containers import is_annotated
from pymc_skewt.data.context import Coding, Roles
from pymc_skewt.data.context.coding import obs_of
from pymc_skewt.data.intake import check_paired, open_for_fit
from pymc_skewt.data.labels import UNKNOWN, Classes, read_classes
from pymc_skewt.data.screening import Screen
from pymc_skewt.data.sources import SAMPLE_ROWS, Chunk, Context, Source
from pymc_skewt.data.survey import PASS_ROWS, Surveyed
from pymc_skewt.data.tables import like, read_table
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.auto import profile, regrouping
from pymc_skewt.mixture.base import MixtureBase, warn_of_ignored
from pymc_skewt.mixture.context import describe_context, design_of
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.options import check_progressbar, read_number, read_seed
from pymc_skewt.mixture.screened import ScreenedEstimator
from pymc_skewt.mixture.summary import Captioned
from pymc_skewt.model.clusters import Tree, read_evidence, tree_through
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.preparation import PreparedTable, prepare_surveyed
from pymc_skewt.model.scorer import Scorer, draw
from pymc_skewt.model.structure import Design, check_count
from pymc_skewt.search.automatic.choice import Choice, Request, choose
from pymc_skewt.search.automatic.models import SYMMETRIC
from pymc_skewt.search.progress import progress_bar


def _of_mixture(name: str) -> property:
    """Offer an attribute of the chosen fit as the estimator's own."""
    return property(lambda self: getattr(self.mixture_, name), doc="That of `mixture_`.")


def _optional_count(name: str, value: Any) -> int | None:
    return None if value is None else check_count(name, value)


def _open_with_labels(
    X: Any, roles: Roles, sample_weight: Any, labels: Any, workers: Workers, warn_of_wild: bool
) -> tuple[Source, Coding | None, Classes | None]:
    """Return the rows, with the numbers of their classes if there are any."""
    check_paired(X, labels=labels)
    classes = None if labels is None else read_classes(labels, None, unlabelled=-1)
    codes, count = None, 0
    if classes is not None and len(classes.names):
        codes, count = classes.codes, len(classes.names)
    return *open_for_fit(X, roles, sample_weight, workers, codes, count, warn_of_wild), classes


def _with_classes(request: Request, classes: Classes | None, table: Surveyed) -> Request:
    """Add the number of classes to a request, unless the table or `n_clusters` contradicts it."""
    if classes is None or table.sample.labels is None:
        return request
    count = len(classes.names)
    if request.n_clusters is not None and request.n_clusters < count:
        raise ValueError(
            f"labels name {count} classes, each a cluster, but n_clusters={request.n_clusters}."
        )
    absent = np.setdiff1d(np.arange(count), table.sample.labels)
    if len(absent):
        name = classes.names_as_objects[absent[0]]
        raise ValueError(
            f"labels name the class {name!r}, but none of its rows has data and weight."
        )
    return replace(request, n_classes=count)


def _prepare(table: Surveyed, request: Request, coding: Coding | None) -> PreparedTable:
    """Check that the table can hold the smallest model, and choose its units and its prior.

    That model stands in as the table's `structure` until the search has chosen one.
    """
    smallest = SYMMETRIC.structure(request.fewest, table.source.n_features)
    smallest = replace(smallest, design=design_of(coding))
    counted = "n_classes" if request.n_clusters is None and request.n_classes else "n_clusters"
    return prepare_surveyed(table, smallest, "auto", counted=counted)


class AutoSkewTMixture(MixtureBase, ScreenedEstimator, saved=True):
    """A skew-t mixture that chooses its own size and shape, and merges components into clusters.

    It fits under ``prior="auto"``, and chooses the number of components, the number of skewing
    directions (0 to 3), the scale type, whether nu is shared, and how far the covariates matter.
    `X` is as for `SkewTMixture`.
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
        Draws the sample of a table with over 10,000 rows. The search itself is not random.
    progressbar : bool or "auto", default "auto"
        "auto" shows it in a terminal or a notebook.
    max_components : int, optional
        Raised to `n_clusters` if that is more. A warning says if one more would have gained.
    wild : {"auto", "keep"}, default "auto"
        "auto" treats sentinels such as -999, and slips far beyond a column's other values, as
        missing, and names them in a warning. "keep" takes every cell as it stands.
    effort : float, default 1
        Multiplies the search's budget, which is about a minute of work. A warning says if the
        budget ended the search.
    covariates : list of column names or positions, optional
        Columns of X that move the locations, and are not modelled. Text and categories become
        indicators. An AnnData's are in its obs.
    weight_covariates : list of column names or positions, optional
        Columns that move the log weights. They may also be among `covariates`.
    groups : column name or position, optional
        The column that says which sample each row is from. Each gets its own weights and shifts,
        drawn toward the common ones.

    Attributes
    ----------
    mixture_ : SkewTMixture
        The fit that was chosen, on the columns `fitted_columns_`.
    cluster_of_ : ndarray of int, shape (g,)
        Each component's cluster.
    n_clusters_ : int
    label_names_ : ndarray of objects, shape (n_clusters_,)
        After `labels` or `regroup` gave names: each cluster's, or None where it has none.
    tree_ : ndarray of shape (g - 1, 4)
        The order in which the components merge, as a SciPy linkage matrix. The height of a merge
        is its number, so each cut of the tree is what `regroup` gives for some count.
    valleys_ : ndarray of shape (g - 1,)
        The valley ratio, as in `profile`, between the two sides of each merge.
    n_modes_ : int
        The number of groups that valleys part.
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
        Those of `mixture_`. Unlike a `SkewTMixture`'s, this `log_likelihood_` leaves out any
        labels: it is the weighted total of `score_samples`.
    had_labels_, had_weights_, lower_, upper_, n_features_in_, feature_names_in_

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
        max_components: int | None = None,
        wild: str = "auto",
        effort: float = 1.0,
        covariates: Any = None,
        weight_covariates: Any = None,
        groups: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.lower = lower
        self.upper = upper
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progressbar = progressbar
        self.max_components = max_components
        self.wild = wild
        self.effort = effort
        self.covariates = covariates
        self.weight_covariates = weight_covariates
        self.groups = groups

    def fit(self, X: Any, y: None = None, sample_weight: Any = None, *, labels: Any = None) -> Self:
        """Choose and fit the mixture. A row of weight 2 counts as two rows; `y` is ignored.

        `labels` names the class of the rows for which it is known, and has None, NaN or -1 for
        the others. Each class becomes one cluster, and there may be further clusters.

        Ctrl-C ends the search with a warning and keeps the best fit so far.
        """
        request = self._read_request()
        with Workers(self.n_jobs) as workers:
            source, coding, classes = _open_with_labels(
                X, self._roles(), sample_weight, labels, workers, warn_of_wild=self.wild != "keep"
            )
            screen, table = self._screen_table(source, request.seed)
            request = _with_classes(request, classes, table)
            prepared = _prepare(table, request, coding)
            with progress_bar(self.progressbar) as report:
                choice = choose(prepared, request, workers, report)
            kept = coding
            if coding is not None and screen.redundancy is not None:
                kept = coding.keeping(table.source.names or ())
            mixture = self._chosen_mixture(choice, screen, kept, request.seed)
            mixture._conclude(choice.outcome, choice.prepared, kept, workers)
        self._adopt_choice(choice, mixture, classes)
        self._adopt_screen(screen, source, coding)
        for fit in (self, mixture):
            fit._note_row_inputs(sample_weight, had_labels=bool(request.n_classes))
        return self

    def _read_request(self) -> Request:
        """Check the options that steer the search."""
        check_progressbar(self.progressbar)
        return Request(
            n_clusters=_optional_count("n_clusters", self.n_clusters),
            max_components=_optional_count("max_components", self.max_components),
            effort=read_number("effort", self.effort, positive=True),
            seed=read_seed(self.random_state),
        )

    def _chosen_mixture(
        self, choice: Choice, screen: Screen, coding: Coding | None, seed: int
    ) -> SkewTMixture:
        """Return an estimator with the options of the model that was chosen."""
        chosen = choice.prepared.structure
        design = chosen.design or Design()
        roles = self._roles()
        if coding is not None and screen.redundancy is not None:  # positions have moved
            roles = Roles.of(coding)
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
            slopes=design.slopes,
            weight_slopes=design.weight_slopes,
            **roles._asdict(),
        )

    def _adopt_choice(self, choice: Choice, mixture: SkewTMixture, classes: Classes | None) -> None:
        self.mixture_ = mixture
        self.candidates_ = choice.candidates
        self.cluster_of_ = choice.clusters
        self._adopt_tree(choice.tree)
        self.n_clusters_ = int(choice.clusters.max()) + 1
        self.__dict__.pop("label_names_", None)
        if classes is not None:
            unnamed = np.full(self.n_clusters_ - len(classes.names), None)
            self.label_names_ = np.concatenate([classes.names_as_objects, unnamed])

    def _adopt_tree(self, tree: Tree) -> None:
        self.tree_ = tree.linkage
        self.valleys_ = tree.valleys
        self.n_modes_ = tree.n_modes

    def _tree(self) -> Tree:
        return Tree(linkage=self.tree_, valleys=self.valleys_, n_modes=self.n_modes_)

    def _tree_from_draws(self) -> Tree:
        """Grow a tree for a fit that was stored without one. Draws stand in for its rows."""
        at = self.mixture_._parameters()
        n = min(max(int(self.n_samples_), len(at.weights)), SAMPLE_ROWS)
        rows, _ = draw(at, n, np.random.default_rng(0))
        evidence = read_evidence(at, Chunk(rows), limits=None, n=self.n_samples_)
        return tree_through(at, evidence, self.cluster_of_)

    def _upgrade(self) -> None:
        super()._upgrade()
        state = self.__dict__
        state.setdefault("effort", 1.0)
        if "mixture_" in state:
            self.mixture_._upgrade()
            state.setdefault("lower_", self.mixture_.lower_)
            state.setdefault("upper_", self.mixture_.upper_)
            if "tree_" not in state:
                self._adopt_tree(self._tree_from_draws())

    def regroup(self, clusters: int | str | Mapping[Any, Any]) -> Self:
        """Return a fitted copy with other clusters of the same components, and the same density.

        Parameters
        ----------
        clusters : int, "modes" or dict
            A number gives that level of `tree_`. "modes" gives the groups that valleys in the rows
            part. A dict such as ``{"T": [0, 3], "B": [1]}`` merges the fit's clusters and names
            them in `label_names_`. In every case, a cluster that does not change keeps its name.

        Examples
        --------
        >>> import pymc_skewt as st
        >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
        >>> fit = st.AutoSkewTMixture(2, progressbar=False).fit(X)
        >>> fit.regroup({"athletes": [0, 1]}).label_names_.tolist()
        ['athletes']
        """
        check_is_fitted(self)
        old = regrouping.Clusters(self.cluster_of_, self._given_names())
        new = regrouping.regroup(old, self._tree(), clusters)
        other = copy.deepcopy(self)
        other.cluster_of_ = new.cluster_of
        other.n_clusters_ = len(new.names)
        if hasattr(self, "label_names_") or isinstance(clusters, Mapping):
            other.label_names_ = np.fromiter(new.names, object)
        return other

    def profile(self, X: Any) -> pd.DataFrame:
        """Return a row for each cluster, with its share of X's rows and each column's median.

        `nearest` is the cluster from which it is least parted. `valley` is the lowest density of
        rows between the two, over the lower of their peaks: 0 for a gap, and 1 for no dip at all.
        `parted` says that this is below 0.5. The medians of a Dask table are those of 100,000 rows.

        Examples
        --------
        >>> import pymc_skewt as st
        >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
        >>> st.AutoSkewTMixture(2, progressbar=False).fit(X).profile(X).columns.tolist()
        ['share', 'BMI', 'Bfat', 'nearest', 'valley', 'parted']
        """
        with Workers(self.n_jobs) as workers:
            source = self._open(X, None, workers)
            warn_of_ignored(self._screen(), source)
            names = getattr(self, "label_names_", None)
            return profile.profile(self._scorer(), source, self._column_names(), names)

    def _named_mixture(self) -> SkewTMixture:
        return self.mixture_

    def _conditional(self) -> tuple[Conditional, Coding]:
        return self.mixture_._conditional()

    def _scorer(self) -> Scorer:
        check_is_fitted(self)
        return replace(self.mixture_._scorer(), groups=self.cluster_of_, screen=self._screen())

    def _rows_per_scale(self) -> np.ndarray:
        return self.mixture_._rows_per_scale()

    def standard_errors(self, X: Any, sample_weight: Any = None, *, labels: Any = None) -> Bunch:
        """Return the standard errors of `mixture_`, as `SkewTMixture.standard_errors` does.

        They take the model as given, and so leave out the uncertainty of choosing it. `labels` are
        those that `fit` had. The rows of a class with several components count as unlabelled, with
        a warning.
        """
        check_is_fitted(self)
        check_paired(X, labels=labels)
        self._warn_if_labels_are_missing(labels)
        self._warn_if_weights_are_missing(sample_weight)
        components = None if labels is None else self._components_of(labels)
        with Workers(self.n_jobs) as workers:
            source = self._open(X, sample_weight, workers, components, len(self.cluster_of_))
            warn_of_ignored(self._screen(), source)
            return self.mixture_._standard_errors(self._screen().view(source))

    def _components_of(self, labels: Any) -> np.ndarray:
        """Return each row's component, where its class has only one, and otherwise `UNKNOWN`."""
        classes = read_classes(labels, None, unlabelled=UNKNOWN)
        names = self._given_names()
        fitted = [name for name in names if name is not None]
        components = np.full(len(classes.names) + 1, UNKNOWN)  # the last is for unlabelled rows
        for code, name in enumerate(classes.names_as_objects):
            if name not in fitted:
                raise ValueError(f"labels holds {name!r}, but the fit's classes are {fitted}.")
            own = np.flatnonzero(self.cluster_of_ == names.index(name))
            if len(own) == 1:
                components[code] = own[0]
            else:
                warnings.warn(
                    f"The class {name!r} has {len(own)} components, so its rows count as "
                    "unlabelled, and the standard errors may be too large. sample_posterior uses "
                    "all the labels.",
                    UserWarning,
                    stacklevel=3,
                )
        return components[classes.codes]

    def summary(
        self, X: Any = None, sample_weight: Any = None, *, labels: Any = None
    ) -> pd.DataFrame:
        """Return the estimates and their clusters, under a caption that says what was chosen.

        Given the data, the table has standard errors. The caption is in ``attrs["caption"]``.
        """
        check_is_fitted(self)
        fit = self.mixture_
        errors = None if X is None else self.standard_errors(X, sample_weight, labels=labels)
        table = Captioned(fit._table(errors))
        table.insert(0, "cluster", self.cluster_of_[table.index.get_level_values("component")])
        shares = np.bincount(self.cluster_of_, fit._parameters().shares)
        lines = [
            f"{self.n_clusters_} cluster(s), of {', '.join(f'{s:.0%}' for s in shares)}, from "
            f"{fit.n_components} {fit.family} component(s) with q = {fit._structure().q},",
            f"{fit.scale_type} scale and {fit.nu} nu: the choice among "
            f"{len(self.candidates_)} models on {fit.n_samples_:g} rows.",
        ]
        if (coding := self._coding()) is not None:
            lines.append(describe_context(coding, fit.slopes, fit.weight_slopes))
        if self.n_clusters_ > 1:
            lines.append(regrouping.describe_borders(self.cluster_of_, self._tree()))
        lines += self._describe_screen()
        table.attrs["caption"] = "\n".join(lines)
        return table


def _fitted_cells(screen: Screen, values: np.ndarray, context: Context | None) -> np.ndarray:
    return screen.apply(values)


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
    if (coding := fit._coding()) is not None:
        modelled, _ = coding.split(X)
        cells = pd.DataFrame(screen.apply(read_table(modelled).values), columns=fit._fitted_names())
        given = (obs_of(X) if is_annotated(X) else coding.frame_of(X))[coding.given]
        frame = pd.concat([cells.set_index(given.index), given], axis=1)
        kept = fit.mixture_.coding_
        return fit.mixture_, frame if kept.named else frame[list(kept.columns)].to_numpy()
    if screen.redundancy is None:
        return fit.mixture_, like(
            X, source.rowwise(partial(_fitted_cells, screen), PASS_ROWS, cells=True)
        )
    index = X.index if isinstance(X, pd.DataFrame) else None
    values = screen.apply(read_table(X).values)
    return fit.mixture_, pd.DataFrame(values, index, fit._fitted_names())
