"""`SkewTMixture`: the scikit-learn face of the fitter."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.containers import is_lazy
from pymc_skewt.data.context import Coding
from pymc_skewt.data.intake import open_for_fit, open_source
from pymc_skewt.data.labels import read_labels
from pymc_skewt.data.sources import Source
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import Limits
from pymc_skewt.em import curvature
from pymc_skewt.mixture import summary
from pymc_skewt.mixture.base import MixtureBase, total_scores
from pymc_skewt.mixture.context import EFFECTS, conditional, design_of, publish
from pymc_skewt.mixture.knowns import limit_arrays, read_fixed, read_limits
from pymc_skewt.mixture.options import per_component, read_options
from pymc_skewt.model import costs
from pymc_skewt.model.blocks.groups import group_parameters
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.edges import find_edges
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable, prepare
from pymc_skewt.model.prior import MixturePrior, ResolvedPrior
from pymc_skewt.model.scorer import Scorer
from pymc_skewt.model.structure import Structure, check_count
from pymc_skewt.search.named.fitting import find_best
from pymc_skewt.search.named.options import FitOptions
from pymc_skewt.search.outcome import Outcome
from pymc_skewt.search.progress import progress_bar

_SECONDS_AFTER_INTERRUPT = 0.5  # the most that scoring an interrupted fit may take


def _describe_interruption(log_likelihood: float) -> str:
    message = "The fit was interrupted, and holds the best estimate so far."
    if np.isnan(log_likelihood):
        return f"{message} log_likelihood_ is NaN; call score(X)."
    return message


class SkewTMixture(MixtureBase, saved=True):
    """A finite mixture of multivariate skew-t distributions, fitted by accelerated EM.

    `X` may be an array, a list of rows, a pandas or polars frame, an AnnData, or a Dask array or
    frame. NaN marks a missing cell.

    Parameters
    ----------
    n_components : int, default 2
    family : {"cfust", "unrestricted", "restricted", "symmetric"}, default "cfust"
        Delta is any p x q matrix, diagonal, one column, or zero.
    q : int, optional
        Columns of Delta for "cfust"; by default the number of features.
    nu : {"free", "tied"} or float, default "free"
        Estimated for each component, estimated once, or fixed. ``np.inf`` gives skew-normals.
    scale_type : {"full", "tied", "diag", "spherical"}, default "full"
    method : {"exact", "sequential", "monte_carlo"}, default "exact"
        The E-step of EM iterations. Quasi-Newton steps always use the exact one.
    nu_update : {"ecm", "osl", "ecme"}, default "ecm"
        How an EM iteration updates nu.
    nu_penalty : float or array of shape (n_components,), default 0
        FiMReSt's beta, which keeps nu finite.
    prior : "auto" or MixturePrior, optional
        With a prior the fit is the posterior mode; without, maximum likelihood. "auto" adapts to
        the data, and predicts new rows best.
    accelerate : bool, default True
        Follow a few EM iterations by quasi-Newton ones. False gives plain EM.
    n_init : int or "auto", default "auto"
        The number of starts. "auto" tries 15 to 60 for CFUST, the more the cheaper they are,
        and fewer for the other families.
    init : str, array of shape (n,), dict or SkewTMixture, default "auto"
        "auto" (a mix of the following), "kmeans", "random", or the name of a smaller family;
        a label for each row; a dict of weights, mu, scale, delta and nu; or an earlier fit.
    nu_init : float or array of shape (n_components,), default 20
    max_iter : int, default 1000
        The most iterations of any one run.
    tol : float, default 1e-6
        A fit has converged when the total objective can rise by less than this.
    scale_floor : float, optional
        The smallest eigenvalue of Sigma, on standardised columns. By default 1e-6, or less
        where clusters are very narrow.
    n_points : int, optional
        Lattice points of the t-CDF for q >= 6. More are slower and more accurate.
    warm_start : bool, default False
        Start from this estimator's last fit, if it has one.
    n_jobs : int, optional
        Threads; -1 uses all cores. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
    progressbar : bool or "auto", default False
        "auto" shows it in a terminal or a notebook.
    lower, upper : float, array of shape (p,) or dict by column name, optional
        Detection limits. A cell at or beyond one is censored there, in fits and in scores.
    fixed : dict, optional
        Parameters of numbered components to hold, as in ``{"mu": {0: [0, 0]}, "nu": {1: 4}}``.
    covariates : list of column names or positions, optional
        Columns of X that move the locations, and are not modelled. Text and categories become
        indicators. An AnnData's are in its obs.
    weight_covariates : list of column names or positions, optional
        Columns that move the log weights. They may also be among `covariates`.
    groups : column name or position, optional
        The column that says which sample each row is from. Each gets its own weights and shifts,
        drawn toward the common ones.
    slopes : {"own", "shared", "none"}, default "own"
        Whether each component has its own coefficients of `covariates`, all share them, or all
        are zero.
    weight_slopes : bool, default True
        False holds the coefficients of `weight_covariates` at zero.

    Attributes
    ----------
    weights_, mu_, scale_, delta_, nu_ : ndarray
        Shapes (g,), (g, p), (g, p, p), (g, p, q) and (g,), in the data's units. The symmetric
        family has one column of zeros in `delta_`. With covariates, mu and the weights are those at
        covariates of zero.
    coef_, covariate_names_, weight_coef_, weight_covariate_names_
    group_names_, group_weights_, group_shifts_
        A fit with covariates or groups has these. Each is described below.
    coding_, effects_
        How such a fit reads a table, and its effects on centred and whitened covariates.
    log_likelihood_ : float
        The weighted total, by the exact CDF. It includes the labels: a labelled row counts with
        its own component's weight and density alone.
    history_, nu_history_ : ndarray
        The objective, and each nu, after each iteration of the final run.
    n_iter_, n_parameters_ : int
    converged_ : bool
        Whether the fit was confirmed to be a local optimum.
    interrupted_ : bool
        Whether Ctrl-C ended the fit.
    prior_ : ResolvedPrior or None
    lower_, upper_ : ndarray of shape (p,)
        The limits, infinite where there is none.
    scale_floor_ : ndarray of shape (p,)
        The floor under Sigma, as a variance for each column.
    unidentified_ : ndarray of bool, shape (g, p, p)
        Where gaps leave an entry of Sigma without a row to inform it. On the diagonal, it marks a
        column that the component never has.
    n_samples_ : float
        The total weight of the rows that were not empty.
    had_labels_, had_weights_ : bool
        Whether any row had a label, or a weight other than 1. The fit keeps neither.
    label_names_ : ndarray
        If `labels` were names and not numbers: those of components 0, 1 and so on.
    n_features_in_, feature_names_in_

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", prior="auto", random_state=0).fit(X)
    >>> fit.converged_, fit.delta_.shape
    (True, (2, 2, 1))
    >>> fit.predict_proba(X).shape
    (202, 2)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        family: str = "cfust",
        q: int | None = None,
        nu: str | float = "free",
        scale_type: str = "full",
        method: str = "exact",
        nu_update: str = "ecm",
        nu_penalty: ArrayLike = 0.0,
        prior: MixturePrior | ResolvedPrior | str | None = None,
        accelerate: bool = True,
        n_init: int | str = "auto",
        init: Any = "auto",
        nu_init: ArrayLike = 20.0,
        max_iter: int = 1000,
        tol: float = 1e-6,
        scale_floor: float | None = None,
        n_points: int | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        progressbar: bool | str = False,
        lower: Any = None,
        upper: Any = None,
        fixed: Mapping[str, Mapping[int, Any]] | None = None,
        covariates: Any = None,
        weight_covariates: Any = None,
        groups: Any = None,
        slopes: str = "own",
        weight_slopes: bool = True,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.q = q
        self.nu = nu
        self.scale_type = scale_type
        self.method = method
        self.nu_update = nu_update
        self.nu_penalty = nu_penalty
        self.prior = prior
        self.accelerate = accelerate
        self.n_init = n_init
        self.init = init
        self.nu_init = nu_init
        self.max_iter = max_iter
        self.tol = tol
        self.scale_floor = scale_floor
        self.n_points = n_points
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progressbar = progressbar
        self.lower = lower
        self.upper = upper
        self.fixed = fixed
        self.covariates = covariates
        self.weight_covariates = weight_covariates
        self.groups = groups
        self.slopes = slopes
        self.weight_slopes = weight_slopes

    def _upgrade(self) -> None:
        super()._upgrade()
        state = self.__dict__
        state.setdefault("slopes", "own")
        state.setdefault("weight_slopes", True)
        for option in ("lower", "upper", "fixed"):
            state.setdefault(option, None)
        if "weights_" in state:
            state.setdefault("interrupted_", False)

    def set_params(self, **params: Any) -> Self:
        """Set options. One such as ``prior__nu_lower`` replaces the prior by a changed copy."""
        names = [name for name in params if name.startswith("prior__")]
        changes = {name.removeprefix("prior__"): params.pop(name) for name in names}
        if changes:
            prior = params.get("prior", self.prior)
            if not isinstance(prior, MixturePrior):
                raise ValueError(f"{names[0]} needs prior=MixturePrior(), but prior={prior!r}.")
            unknown = sorted(set(changes) - set(prior.get_params()))
            if unknown:
                raise ValueError(f"Invalid parameter prior__{unknown[0]} for {prior!r}.")
            params["prior"] = replace(prior, **changes)
        return super().set_params(**params)

    def fit(self, X: Any, y: None = None, sample_weight: Any = None, *, labels: Any = None) -> Self:
        """Fit the mixture. A row of weight 2 counts as two rows; `y` is ignored.

        `labels` gives the component of the rows for which it is known: a number from 0, or a
        name, and None, NaN or -1 for the other rows.

        Ctrl-C ends the fit with a warning and keeps the best estimate so far. A fit that
        fails leaves the earlier one as it was.
        """
        with Workers(self.n_jobs) as workers:
            g = check_count("n_components", self.n_components)
            source, coding = open_for_fit(X, self._roles(), sample_weight, workers, labels, g)
            prepared, options = self._prepare(source, coding)
            self._check_affordable(prepared, options)
            with progress_bar(self.progressbar) as report:
                outcome = find_best(prepared, options, workers, report)
            self._conclude(outcome, prepared, coding, workers)
        self._adopt_label_names(labels)
        self._note_row_inputs(sample_weight, self._has_any_label(labels))
        return self

    def _fit_in_coding(self, X: Any, labels: Any, coding: Coding) -> Self:
        """Fit with another fit's groups and covariates' units, to which its prior refers."""
        with Workers(self.n_jobs) as workers:
            source = open_source(
                X, None, workers, labels=labels, n_labels=self.n_components, coding=coding
            )
            prepared, options = self._prepare(source, coding)
            with progress_bar(self.progressbar) as report:
                outcome = find_best(prepared, options, workers, report)
            self._conclude(outcome, prepared, coding, workers)
        return self

    def _prepare(self, source: Source, coding: Coding | None) -> tuple[PreparedTable, FitOptions]:
        """Check every option against the table."""
        design = design_of(coding, self.slopes, self.weight_slopes)
        structure, options = read_options(self, source.n_rows, source.n_features, design)
        if self.warm_start and hasattr(self, "weights_"):
            self._check_columns(source)
        structure, held = read_fixed(self.fixed, structure)
        limits = read_limits(self.lower, self.upper, source.n_features, source.names)
        prepared = prepare(
            source, structure, self.prior, seed=options.run.seed, limits=limits, held=held
        )
        return prepared, options

    def _check_affordable(self, prepared: PreparedTable, options: FitOptions) -> None:
        warning = costs.check_affordable(
            prepared.structure,
            n_rows=prepared.n_rows,
            n_points=options.n_points,
            censored=prepared.censored,
            max_iter=options.max_iter,
            q_given=self.q is not None,
        )
        if warning:
            warnings.warn(warning, UserWarning, stacklevel=3)

    def _has_any_label(self, labels: Any) -> bool:
        if labels is None or is_lazy(labels):
            return labels is not None
        numbers, _ = read_labels(labels, None, self.n_components)
        return bool((numbers >= 0).any())

    def _adopt_label_names(self, labels: Any) -> None:
        self.__dict__.pop("label_names_", None)
        if labels is None or is_lazy(labels):  # lazy labels are always numbers
            return
        _, names = read_labels(labels, None, self.n_components)
        if names is not None:
            self.label_names_ = names

    def _conclude(
        self, outcome: Outcome, prepared: PreparedTable, coding: Coding | None, workers: Workers
    ) -> None:
        """Score the fit, warn of its troubles, and set the fitted attributes."""
        interrupted = outcome.interrupted
        try:
            log_likelihood = self._score_outcome(outcome, prepared)
        except KeyboardInterrupt:
            workers.stop()
            log_likelihood = np.nan
            interrupted = True
        messages = [_describe_interruption(log_likelihood)] if interrupted else outcome.troubles
        for message in messages:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self._adopt_columns(prepared.source, coding)
        self._adopt(outcome, prepared, log_likelihood=log_likelihood, interrupted=interrupted)

    def _score_outcome(self, outcome: Outcome, prepared: PreparedTable) -> float:
        """Return the log-likelihood, or NaN if it would keep the user waiting after Ctrl-C."""
        row_seconds = costs.row_seconds(prepared.structure.shape, self.n_points, prepared.censored)
        if outcome.interrupted and prepared.n_rows * row_seconds > _SECONDS_AFTER_INTERRUPT:
            return np.nan
        scorer = Scorer(outcome.parameters, n_points=self.n_points, limits=prepared.limits)
        return total_scores(prepared.source, scorer).log_likelihood

    def _adopt(
        self, outcome: Outcome, prepared: PreparedTable, *, log_likelihood: float, interrupted: bool
    ) -> None:
        published = publish(self._coding(), outcome.parameters)
        self.weights_ = published["weights"]
        self.mu_ = published["mu"]
        self._adopt_effects(outcome.parameters)
        self.scale_ = outcome.parameters.scale
        self.delta_ = outcome.parameters.delta
        self.nu_ = outcome.parameters.nu
        self.log_likelihood_ = float(log_likelihood)
        self.history_ = outcome.history
        self.nu_history_ = outcome.nu_history
        self.n_iter_ = len(outcome.history)
        self.converged_ = bool(outcome.converged)
        self.interrupted_ = interrupted
        self.prior_ = outcome.prior
        self.scale_floor_ = outcome.floor
        self.lower_, self.upper_ = limit_arrays(prepared.limits, prepared.source.n_features)
        self.unidentified_ = outcome.unidentified
        self.n_samples_ = prepared.survey.total_weight
        self.n_parameters_ = self._count_parameters(prepared.structure)

    def _adopt_effects(self, at: Parameters) -> None:
        self.__dict__.pop("effects_", None)
        if isinstance(at, Conditional):
            self.effects_ = {name: getattr(at, name) for name in EFFECTS}

    def _count_parameters(self, structure: Structure) -> int:
        """Count the free parameters, and each group's effects by the share that its rows decide."""
        return structure.n_parameters + round(group_parameters(self._parameters(), self.n_samples_))

    def _structure(self) -> Structure:
        p = self._header().n_features
        structure = Structure.from_options(
            self.n_components, p, self.family, self.q, self.nu, self.scale_type
        )
        structure = replace(
            structure, design=design_of(self._coding(), self.slopes, self.weight_slopes)
        )
        structure, _ = read_fixed(self.fixed, structure)
        return structure

    def standard_errors(self, X: Any, sample_weight: Any = None, *, labels: Any = None) -> Bunch:
        """Return standard errors from the observed information of the data that were fitted.

        Returns
        -------
        Bunch
            `weights`, `mu`, `scale`, `delta` and `nu`, and with covariates `coef` and
            `weight_coef`. They are shaped as the estimates, and 0 where those are fixed.
            `boundary.scale` and `boundary.nu` flag the components on a boundary; such
            errors are NaN, with a warning. `identified` is False if the information is singular.
        """
        self._warn_if_labels_are_missing(labels)
        self._warn_if_weights_are_missing(sample_weight)
        with Workers(self.n_jobs) as workers:
            n_components = self._fitted_structure().n_components
            source = self._open(X, sample_weight, workers, labels=labels, n_labels=n_components)
            return self._standard_errors(source)

    def _standard_errors(self, source: Source) -> Bunch:
        structure = self._fitted_structure()
        penalty = per_component(
            "nu_penalty", self.nu_penalty, structure.n_components, positive=False
        )
        errors = curvature.standard_errors(
            source,
            structure,
            self._parameters(),
            floor=self.scale_floor_,
            penalty=penalty,
            prior=self.prior_,
            limits=self._limits(),
            publish=partial(publish, self._coding()),
        )
        unseen = self._unseen()
        absent_columns = unseen.diagonal(0, 1, 2)
        errors.mu[absent_columns] = np.nan
        errors.delta[absent_columns] = np.nan
        errors.scale[unseen] = np.nan
        message = summary.describe_boundaries(errors, has_prior=self.prior_ is not None)
        if message:
            warnings.warn(message, UserWarning, stacklevel=3)
        return errors

    def _parameters(self) -> Parameters:
        check_is_fitted(self)
        published = Parameters(
            weights=self.weights_, mu=self.mu_, scale=self.scale_, delta=self.delta_, nu=self.nu_
        )
        coding = self._coding()
        return published if coding is None else conditional(coding, published, self.effects_)

    def _conditional(self) -> tuple[Conditional, Coding]:
        at = self._parameters()
        if not isinstance(at, Conditional):
            raise AttributeError("Only a fit with covariates or groups has that attribute.")
        return at, self.coding_

    def _limits(self) -> Limits | None:
        lower = getattr(self, "lower_", None)
        upper = getattr(self, "upper_", None)
        return read_limits(lower, upper, self._header().n_features, names=None)

    def _scorer(self) -> Scorer:
        parameters = self._parameters()
        edges = find_edges(parameters, self.scale_floor_, has_prior=self.prior_ is not None)
        return Scorer(parameters, n_points=self.n_points, limits=self._limits(), edges=edges)

    def _rows_per_scale(self) -> np.ndarray:
        shares = (
            np.ones_like(self.weights_) if self.scale_type == "tied" else self._parameters().shares
        )
        # Variances alone need about as few rows in any number of columns as in one.
        worth = self.mu_.shape[1] if self.scale_type in ("diag", "spherical") else 1
        return self.n_samples_ * shares * worth

    def _unseen(self) -> np.ndarray:
        return getattr(self, "unidentified_", np.zeros(self.scale_.shape, bool))

    def _fitted_structure(self) -> Structure:
        check_is_fitted(self)
        structure = self._structure()
        if self._count_parameters(structure) != self.n_parameters_:
            raise ValueError("The model's options were changed after the fit. Call fit again.")
        return structure

    def summary(
        self, X: Any = None, sample_weight: Any = None, *, labels: Any = None
    ) -> pd.DataFrame:
        """Return a table of the estimates; given the data, with their standard errors."""
        errors = None if X is None else self.standard_errors(X, sample_weight, labels=labels)
        return self._table(errors)

    def _table(self, errors: Bunch | None) -> pd.DataFrame:
        structure = self._fitted_structure()
        names = self._fitted_names()
        estimates = publish(self._coding(), self._parameters())
        return summary.table(structure, estimates, names, errors, self._unseen(), self._coding())
