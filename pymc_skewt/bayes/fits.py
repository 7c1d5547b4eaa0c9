"""Read a fit for its posterior: its mixture, prior and mode, and the rows and labels it saw."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.bayes.context.effects import RowContexts
from pymc_skewt.data.intake import check_paired
from pymc_skewt.data.labels import UNKNOWN, read_classes, read_labels
from pymc_skewt.data.sources import Context
from pymc_skewt.data.tables import Table, check_columns, read_table
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.conditional import Conditional, common
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import DELTA_SPREADS, PSI_SHARE, MixturePrior, ResolvedPrior
from pymc_skewt.model.scorer import draw, draw_given

Prior = MixturePrior | ResolvedPrior | str | None

# The options with which a fit may stop short of the mode, or aim at another point.
_SHORTCUTS = ("method", "nu_penalty", "nu_update", "accelerate", "max_iter", "tol", "warm_start")
# An eigenvalue of Sigma within this many floors is held there by the floor.
_ON_FLOOR = 1.5
#: Enough to settle a prior's medians and spreads to a few percent.
SIMULATED_ROWS = 2000
#: Holds the place of a cluster that has no name. A trace can store only text there.
UNNAMED = "<unnamed>"


class Labels(NamedTuple):
    """What is known of the rows' components."""

    numbers: NDArray[np.int_] | None = None  # for each row, with -1 where it is unknown
    class_of: NDArray[np.int_] | None = None  # if those are clusters, each component's cluster


def check_prior(prior: Any) -> MixturePrior | ResolvedPrior | str:
    """Return the prior, or the default in place of None."""
    automatic = isinstance(prior, str) and prior == "auto"
    if automatic or isinstance(prior, MixturePrior | ResolvedPrior):
        return prior
    if prior is None:
        return MixturePrior()
    raise TypeError(f"prior must be a MixturePrior, 'auto' or None, got {prior!r}.")


def _anchored(prior: Any, at: Parameters) -> ResolvedPrior:
    """Return the prior with each centre's narrowed to its component's spread: one row's worth.

    A centre that could lie anywhere makes its component costly to keep, and the posterior then also
    holds mixtures in which that component is empty. This prior asks about the components that were
    found. It has the same mode.

    The spread includes what covariates and groups add. The slopes have the centre's prior width,
    and a steep one would otherwise be drawn far toward zero.
    """
    variances = np.diagonal(at.covariance, axis1=1, axis2=2)
    if isinstance(at, Conditional):
        variances = variances + (at.coef**2).sum(axis=-1)
        if len(at.shared_variances):
            variances += at.shared_variances.mean(axis=0) + at.own_variances
    return replace(prior, center_mean=at.center, center_sd=np.sqrt(variances))


def _resolved_given_context(prior: MixturePrior, at: Conditional) -> ResolvedPrior:
    """Fill in a prior's defaults from simulated rows, with Sigma's and Delta's from the residuals.

    The columns' own spread may be almost all the covariates' doing.
    """
    rng = np.random.default_rng(0)
    g, _, k = at.coef.shape
    n_groups = len(at.shared_shifts)
    groups = np.arange(SIMULATED_ROWS) % n_groups if n_groups else np.full(SIMULATED_ROWS, -1)
    context = Context(
        covariates=rng.standard_normal((SIMULATED_ROWS, k)),
        weight_covariates=rng.standard_normal((SIMULATED_ROWS, at.weight_coef.shape[1])),
        groups=groups,
    )
    whole = prior.resolve(draw_given(at, context, rng)[0], g)
    residual = prior.resolve(draw(common(at), SIMULATED_ROWS, rng)[0], g)
    return replace(whole, delta_sd=residual.delta_sd, scale_psi=residual.scale_psi)


def _with_floor(prior: ResolvedPrior, mixture: SkewTMixture) -> ResolvedPrior:
    """Return a prior that holds Sigma up wherever the fit's floor did, as on many tied zeros.

    NUTS cannot have a hard floor, so each row of such a component adds the floor to its scatter.
    """
    floor = mixture.scale_floor_
    in_floors = np.linalg.eigvalsh(mixture.scale_ / np.sqrt(np.outer(floor, floor)))
    on_floor = in_floors[:, 0] < _ON_FLOOR
    if not on_floor.any():
        return prior
    shares = 1.0 if mixture.scale_type == "tied" else mixture._parameters().shares
    rows = on_floor * shares * mixture.n_samples_
    if mixture.scale_type == "spherical":  # its one variance has a cell from each column
        rows *= len(floor)
    return replace(prior, scale_psi=prior.scale_psi + rows[:, None, None] * np.diag(floor))


def has_wider_prior(mixture: SkewTMixture) -> bool:
    """Tell whether a fit's posterior has the `_widened` form of its adapted prior."""
    is_adapted = mixture.prior_ is not None and mixture.prior_.adapted
    return is_adapted and mixture._coding() is not None and mixture.family != "symmetric"


def _widened(prior: Any, at: Parameters) -> ResolvedPrior:
    """Return an adapted prior that leaves open how a variance divides between Sigma and Delta.

    The adapted prior draws a weak Delta to zero, and Sigma to the fit's. That steadies an estimate,
    but intervals for both then miss the truth. These are the widths of a `MixturePrior`.
    """
    spread = np.sqrt(np.diagonal(at.covariance, axis1=1, axis2=2))
    delta_sd = np.maximum(prior.delta_sd, DELTA_SPREADS * spread)
    return replace(prior, delta_sd=delta_sd, scale_psi=PSI_SHARE * prior.scale_psi)


def prior_of(fit: Any) -> ResolvedPrior | None:
    """Return the prior under which a fit's posterior is sampled, if the fit has one."""
    mixture = fitted_mixture(fit)
    prior = mixture.prior_
    if has_wider_prior(mixture):
        prior = _widened(prior, mixture._parameters())
    if mixture is fit:
        return prior
    return _with_floor(_anchored(prior, mixture._parameters()), mixture)


def choose_prior(fit: Any, prior: Prior) -> MixturePrior | ResolvedPrior | str:
    """Return the prior that is asked for. With covariates or groups, only "auto" lacks numbers."""
    mixture = fitted_mixture(fit)
    chosen = check_prior(prior_of(fit) if prior is None else prior)
    if isinstance(chosen, str) and mixture.prior_ is not None and mixture.prior_.adapted:
        return mixture.prior_
    at = mixture._parameters()
    if isinstance(chosen, MixturePrior) and isinstance(at, Conditional):
        return _resolved_given_context(chosen, at)
    return chosen


def move_to_mode(fit: Any, X: Any, labels: Labels, prior: Prior) -> SkewTMixture:
    """Return a MAP fit at the nearest mode of the posterior, with none of the fit's shortcuts.

    `X` and `labels` are as `read_fit` returns them.
    """
    mixture = fitted_mixture(fit)
    chosen = choose_prior(fit, prior)
    defaults = type(mixture)().get_params()
    settings = {name: defaults[name] for name in _SHORTCUTS}
    settings |= {"prior": chosen, "init": mixture, "n_init": 1, "progressbar": False}
    settings |= fitted_limits(mixture)
    numbers = labels.numbers
    if numbers is not None and labels.class_of is not None:
        # This fitter's labels are components, so a row takes the likeliest one in its cluster.
        shares = np.asarray(mixture.predict_proba(X))
        likeliest = np.where(numbers[:, None] == labels.class_of, shares, -1).argmax(axis=1)
        numbers = np.where(numbers == UNKNOWN, UNKNOWN, likeliest)
    mode = clone(mixture).set_params(**settings)
    coding = mixture._coding()
    if coding is None:
        return mode.fit(X, labels=numbers)
    return mode._fit_in_coding(X, numbers, coding)


def read_rows(mixture: SkewTMixture, X: Any) -> tuple[Table, RowContexts | None]:
    """Return the columns that a mixture models, and the rows' context if it has one."""
    coding = mixture._coding()
    if coding is None:
        return read_table(X), None
    modelled, context = coding.split(X)
    return read_table(modelled), RowContexts(coding, context)


def fitted_mixture(fit: Any) -> SkewTMixture:
    """Return the mixture that a fit is or holds, and refuse anything else."""
    mixture, _ = unwrap(fit)
    if not isinstance(mixture, SkewTMixture):
        raise TypeError(f"fit must be a fitted SkewTMixture, got {type(fit).__name__}.")
    check_is_fitted(mixture)
    return mixture


def fitted_limits(mixture: SkewTMixture) -> dict[str, NDArray[np.float64]]:
    """Return a fit's limits by position, which suit rows with or without column names."""
    return {"lower": mixture.lower_, "upper": mixture.upper_}


def class_names(fit: Any) -> list[Any] | None:
    """Return the name of each label's number, up to the last that has one."""
    names = fit._given_names()
    while names and names[-1] is None:
        names.pop()
    return [UNNAMED if name is None else name for name in names] or None


def read_fit(
    fit: Any, X: Any, labels: Any, miss_labels: bool = True
) -> tuple[SkewTMixture, Any, Labels]:
    """Return the fitted mixture, the rows as it saw them, and the labels as its own numbers.

    A warning says if the fit had weights, or, with `miss_labels`, labels that are not given.
    """
    check_paired(X, labels=labels)
    mixture = fitted_mixture(fit)
    _, X = unwrap(fit, X)
    table, _ = read_rows(mixture, X)
    check_columns(table, *mixture._header())
    if miss_labels:
        fit._warn_if_labels_are_missing(labels)
    if getattr(fit, "had_weights_", False):
        warnings.warn(
            "The fit had sample_weight, but in a posterior each row of X counts once. If the "
            "weights are counts, repeat each row that many times.",
            UserWarning,
            stacklevel=4,
        )
    names = class_names(fit)
    cluster_of = getattr(fit, "cluster_of_", None)
    known = number_labels(labels, len(table.values), len(mixture.weights_), names, cluster_of)
    return mixture, X, known


def number_labels(
    labels: Any, n_rows: int, n_components: int, names: Any, cluster_of: NDArray[np.int_] | None
) -> Labels:
    """Number each row's cluster if there are clusters, and otherwise its component.

    Named labels are numbered by their place in ``names``.
    """
    if labels is None:
        return Labels()
    if cluster_of is not None and names is not None:
        classes = read_classes(labels, n_rows, unlabelled=UNKNOWN)
        numbers = _places_among(names, classes.names_as_objects)[classes.codes]
        return Labels(numbers=numbers, class_of=cluster_of)
    numbers, given = read_labels(labels, n_rows, n_components)
    if given is not None:
        numbers = _places_among(() if names is None else names, given)[numbers]
    if cluster_of is not None and numbers.max() > cluster_of.max():
        warnings.warn(
            f"labels holds {numbers.max()}, but the fit's clusters are 0 to {cluster_of.max()}, so "
            "all labels are read as components. Give clusters instead: fit.cluster_of_ has each "
            "component's.",
            UserWarning,
            stacklevel=4,
        )
        return Labels(numbers=numbers)
    return Labels(numbers=numbers, class_of=cluster_of)


def label_text(name: Any) -> str:
    """Return a label as a trace keeps it. A gap turns integers into floats, which read the same."""
    whole = isinstance(name, Real) and float(name).is_integer()
    return f"{name:.0f}" if whole else str(name)


def _places_among(names: Iterable[Any], given: Iterable[Any]) -> NDArray[np.int_]:
    """Return the place of each given name, and then -1."""
    places = {label_text(name): k for k, name in enumerate(names)}
    places.pop(UNNAMED, None)
    for name in given:
        if label_text(name) not in places:
            raise ValueError(
                f"labels holds {name!r}, but the fit's labels had the names {list(places)}."
            )
    return np.array([*(places[label_text(name)] for name in given), UNKNOWN])
