"""Sample a mixture's posterior, starting from its fit."""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr

from pymc_skewt import compat
from pymc_skewt.bayes.context.effects import REPORTED, RowContexts
from pymc_skewt.bayes.context.prior_width import warn_of_wide_prior
from pymc_skewt.bayes.fits import Prior, fitted_mixture, has_wider_prior
from pymc_skewt.bayes.likelihood import Observations
from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.bayes.results import own_model
from pymc_skewt.bayes.results.clusters import CLUSTER_VARIABLES, with_clusters, with_clusters_by_row
from pymc_skewt.bayes.results.convergence import check_convergence, mixes_slowly
from pymc_skewt.bayes.results.draws import OWN_MODEL
from pymc_skewt.bayes.results.ordering import in_safe_order
from pymc_skewt.bayes.results.own_labels import relabel_own_model
from pymc_skewt.bayes.results.record import Record
from pymc_skewt.bayes.results.sizes import warn_of_large_likelihood
from pymc_skewt.bayes.samplers import chains, interrupts
from pymc_skewt.bayes.samplers.compiled import sample_compiled
from pymc_skewt.bayes.samplers.interrupts import Chains
from pymc_skewt.bayes.starts import start_by_name
from pymc_skewt.data.wild import is_beyond
from pymc_skewt.density import OBSERVED, Components, classify
from pymc_skewt.mixture.estimator import SkewTMixture

_log = logging.getLogger("pymc")  # where the sampler's other notes go

# Chains that mix slowly are run this many times as long. R-hat's excess falls as much.
LONGER = 5

# The steps after sampling, as a warning names them if Ctrl-C leaves them undone.
_RELABELLING = "relabelling or cluster variables (see relabel)"
_PRIOR = "log_prior (see pm.stats.compute_log_prior)"
_LIKELIHOOD = "log_likelihood (see pm.compute_log_likelihood)"
_CHECKS = "a check of convergence"


def sample_posterior(
    fit: SkewTMixture,
    X: Any,
    *,
    prior: Prior = None,
    method: str = "exact",
    log_likelihood: bool = True,
    labels: Any = None,
    model: pm.Model | None = None,
    log_prior: bool = False,
    **pm_sample_kwargs: Any,
) -> Any:
    """Sample the posterior of a fitted mixture with NUTS.

    The fit is first moved to the nearest mode of the posterior (a copy is; ``fit`` does not
    change), and nutpie's chains start around it. Afterwards switches of components and of Delta's
    columns are undone, and only then is convergence checked. If the default sampler mixes slowly
    and ``draws`` is not given, it draws five times as many. Ctrl-C keeps the draws so far, and a
    warning says what they lack.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        A fit by MAP or by maximum likelihood. It gives the model's structure, its limits and fixed
        values, and the components' order.
    X : array or data frame of shape (n, p)
        Each row counts once. Cells may be missing, except those of covariates and groups.
    prior : MixturePrior or "auto", optional
        By default the fit's prior, or ``MixturePrior()`` if it has none. For an automatic fit, each
        centre's prior is narrowed to its component's spread; "auto" leaves it wide, and does not
        hold Sigma up where the fit's floor did. With covariates or groups, an adapted prior of
        skewed components is widened for Sigma and Delta, unless "auto" is given.
    method : {"exact", "sequential"}
        ``"sequential"`` is an unnormalised approximation, which biases the posterior and can slow
        NUTS down. The manual's reference on posteriors gives sizes. The fit's own method is
        not used.
    log_likelihood : bool, default True
        Store each row's log-likelihood, for ``az.loo``. It takes 8 bytes a row and draw, and a
        warning comes first if that is over 1 GB.
    labels : array of shape (n,), optional
        The known components, as they were given to ``fit.fit``, which does not keep them. For an
        automatic fit they name clusters: by its classes if it had labels, and otherwise by the
        numbers that ``predict`` gives. Earlier releases read those numbers as components, which now
        happens only if one is too high for a cluster, and with a warning.
    model : pm.Model, optional
        Your own model, usually made with `component_priors` and `CFUSTMixture`, in place of the
        built-in one. Variables that are named as in `starting_values` start at the fit. If yours
        start far from a mode, the default sampler looks for one, unless ``initvals`` is given.
        They are relabelled with the fit's, or else a warning says that they cannot be. The model
        sets its own prior, method, limits and labels, and its likelihood has the rows that it
        observes.
    log_prior : bool, default False
        Store the log prior density of each free variable in each draw, for ``az.psense_summary``.
    **pm_sample_kwargs
        As for ``pm.sample``. The defaults differ in ``chains=4``, a ``target_accept`` of 0.95 (0.85
        under the adaptive prior) and a ``tune`` of 300. With ``model``, or an argument that
        nutpie cannot serve, such as ``callback`` or ``initvals``, PyMC compiles the model, and its
        own NUTS samples it with a dense mass matrix. Giving ``init`` turns that matrix off.

    Returns
    -------
    DataTree (PyMC 6) or InferenceData (PyMC 5)
        The posterior has ``weights``, ``mu``, ``scale``, ``delta``, ``nu`` and ``mean``, and
        for an automatic fit ``cluster_weights`` and ``cluster_mean``. If the chains end in
        different modes, ``sample_stats`` has each one's ``mode`` and ``stacking_weight``.

        Covariates add ``coef`` and ``weight_coef``, and groups ``group_weights`` and
        ``group_shifts``, with the groups' variances held at their estimates. All mean what the
        fit's attributes do: ``weights``, ``mu`` and ``mean`` hold at covariates of zero. The
        clusters' shares and means are averages over the rows of X.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.AutoSkewTMixture(random_state=0).fit(X)  # doctest: +SKIP
    >>> idata = st.sample_posterior(fit, X, random_seed=0)  # doctest: +SKIP
    >>> idata.posterior["cluster_mean"].dims  # doctest: +SKIP
    ('chain', 'draw', 'cluster', 'feature')
    """
    options = dict(pm_sample_kwargs)
    wants_checks = options.pop("compute_convergence_checks", True)
    var_names = options.pop("var_names", None)
    idata_kwargs = dict(options.pop("idata_kwargs", None) or {})
    log_likelihood = idata_kwargs.pop("log_likelihood", log_likelihood)
    if model is not None:
        _check_model(model, prior, method)
        if labels is None:
            _check_forgotten_labels(fit, model)
    target = Posterior.near(fit, X, labels, prior, method, own_model=model is not None)
    is_adapted = target.specification.unknowns.prior.adapted
    is_adapted &= not has_wider_prior(fitted_mixture(fit))
    target_accept = chains.ADAPTIVE_PRIOR_TARGET_ACCEPT if is_adapted else chains.TARGET_ACCEPT
    may_lengthen = wants_checks and "draws" not in options
    options = chains.read_options(options | {"idata_kwargs": idata_kwargs or None}, target_accept)

    stored_rows = len(target.specification.rows.values) if log_likelihood else 0
    warn_of_large_likelihood(options["chains"], options["draws"], stored_rows)
    if model is None:
        chains.check_names(var_names, target.variable_names())
        idata, interrupted = _sample_built_in(target, options, may_lengthen, stored_rows)
    else:
        chains.check_names(var_names, [*(v.name for v in model.unobserved_RVs), *CLUSTER_VARIABLES])
        idata, interrupted = _sample_own_model(target, model, options)
    if interrupted:
        interrupts.warn_of_interruption(idata, log_likelihood)

    steps: dict[str, Callable] = {}
    if log_prior and not interrupted:  # first, since an adapted prior differs between components
        steps[_PRIOR] = partial(_with_log_prior, target, model)
    steps[_RELABELLING] = partial(_relabelled, target, model)
    has_rows = model is None or bool(model.observed_RVs)
    if log_likelihood and has_rows and not interrupted:
        steps[_LIKELIHOOD] = partial(_with_log_likelihood, target, model)
    if wants_checks:
        steps[_CHECKS] = partial(_checked, target, model)
    idata = interrupts.apply_steps(target.record.add_to(idata), steps)
    if var_names is not None:
        posterior = compat.get_group(idata, "posterior")
        kept = [name for name in var_names if name in posterior]
        idata = compat.with_group(idata, "posterior", posterior[kept])
    return in_safe_order(idata)


def _check_model(model: Any, prior: Prior, method: str) -> None:
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, got {type(model).__name__}.")
    if not model.free_RVs:
        raise TypeError(
            "sample_posterior takes no model without free variables. Add the fit's with "
            "component_priors."
        )
    if prior is not None or method != "exact":
        raise TypeError(
            "With model=, give prior to component_priors, and method to CFUSTMixture: they would "
            "have no effect here."
        )


def _sample_built_in(
    target: Posterior, options: dict[str, Any], may_lengthen: bool, stored_rows: int
) -> Chains:
    if not chains.suits_nutpie(options):
        # These two speak of the free variables, so scale and delta must be among those.
        log_prior = (options["idata_kwargs"] or {}).get("log_prior")
        by_name = options.get("initvals") is not None or log_prior
        return chains.sample_graph(*target.model(total_scale=not by_name), options)
    # With one seed for both runs, the longer one begins with the draws of the first.
    options = options | {"random_seed": compat.seed_of(options)}
    first = sample_compiled(target, options)

    def is_slow() -> bool:
        return may_lengthen and mixes_slowly(target.finish(first.idata))

    def longer() -> Chains:
        if not options.get("quiet"):
            _log.info("The chains mix slowly. Drawing %d times as many.", LONGER)
        n_draws = LONGER * options["draws"]
        warn_of_large_likelihood(options["chains"], n_draws, stored_rows)
        return sample_compiled(target, options | {"draws": n_draws})

    return interrupts.improved(first, is_slow, longer)


def _sample_own_model(target: Posterior, model: pm.Model, options: dict[str, Any]) -> Chains:
    unknowns = target.specification.unknowns
    rows = target.specification.rows
    _check_minibatches(model)
    _check_labels(model, rows)
    _check_limits(model, rows)
    _check_wild_cells(model, target.record, rows.values.shape[1])
    _check_mean(model)
    _check_context(model, unknowns.contexts)
    start = start_by_name(model, *unknowns.published_start, unknowns.structure)
    idata, interrupted = chains.sample_graph(model, start, options)

    posterior = compat.get_group(idata, "posterior")
    posterior = posterior.drop_vars([name for name in posterior if str(name).endswith("__")])
    if own_model.ignored_parts_of_mean(model):
        posterior = posterior.drop_vars("mean", errors="ignore")
    posterior = posterior.assign_attrs({OWN_MODEL: int(not own_model.is_plain(model, rows.limits))})
    return Chains(compat.with_group(idata, "posterior", posterior), interrupted)


def _relabelled(target: Posterior, model: pm.Model | None, idata: Any) -> Any:
    """Return the trace with its switches undone, and with its clusters."""
    posterior = compat.get_group(idata, "posterior")
    if model is None:
        return compat.with_group(idata, "posterior", target.relabelled(posterior))
    unknowns = target.specification.unknowns
    exchangeable = own_model.unlabelled(model, target.interchangeable())
    posterior = relabel_own_model(
        posterior, model, unknowns.starts, unknowns.structure, exchangeable
    )
    cluster_of = target.record.cluster_of
    if cluster_of is not None and unknowns.effects is not None:
        if own_model.contexts_of(model) is not None and len(own_model.mixtures_in(model)) == 1:
            given = own_model.draws_of_arguments(posterior, model)
            draws = (Components.of(a.w, a.mu, a.scale, a.delta, a.nu) for a in given)
            posterior = with_clusters_by_row(posterior, cluster_of, draws)
    elif cluster_of is not None and _has_shares_and_means(model):
        posterior = with_clusters(posterior, cluster_of)
    warn_of_wide_prior(posterior, model, unknowns, target.specification.rows)
    return compat.with_group(idata, "posterior", posterior)


def _log_likelihood(target: Posterior, model: pm.Model | None, idata: Any) -> xr.Dataset:
    if model is None:
        return target.log_likelihood(compat.get_group(idata, "posterior"))
    return own_model.log_likelihood(idata, model)


def _with_log_likelihood(target: Posterior, model: pm.Model | None, idata: Any) -> Any:
    return compat.with_group(idata, "log_likelihood", _log_likelihood(target, model, idata))


def _with_log_prior(target: Posterior, model: pm.Model | None, idata: Any) -> Any:
    if model is None:
        model, _ = target.model(total_scale=False)
    return own_model.with_log_prior(model, idata)


def _checked(target: Posterior, model: pm.Model | None, idata: Any) -> Any:
    free_names = [] if model is None else [rv.name for rv in model.free_RVs]
    has_rows = model is None or model.observed_RVs
    return check_convergence(
        idata,
        [*free_names, *(name for name in target.effect_names() if name in REPORTED)],
        fitted_weights=target.specification.unknowns.start.weights,
        log_likelihood=partial(_log_likelihood, target, model) if has_rows else None,
    )


def _check_minibatches(model: pm.Model) -> None:
    """Refuse a model whose density is that of a random batch of its rows."""
    if compat.has_minibatches(model):
        raise ValueError(
            "The model observes a minibatch, so its density changes at random, and neither NUTS "
            "nor a log-likelihood for each row can use it. Give it all the rows, or use pm.fit."
        )


def _check_forgotten_labels(fit: Any, model: pm.Model) -> None:
    """Warn if the fit had labels, and the model has none."""
    mixtures = own_model.mixtures_in(model)
    fitted_mixture(fit)
    if fit._had_labels() and mixtures and not any(map(own_model.has_labels, mixtures)):
        warnings.warn(
            "The fit had labels, but the model has none. Give labels to CFUSTMixture.",
            UserWarning,
            stacklevel=3,
        )


def _check_context(model: pm.Model, contexts: RowContexts | None) -> None:
    """Warn if the fit has covariates or groups, and the model gives all rows one mixture."""
    mixtures = own_model.mixtures_in(model)
    if contexts is not None and mixtures and not any(map(own_model.differs_by_row, mixtures)):
        warnings.warn(
            f"The fit is conditioned on {contexts.coding.given}, but the model gives all rows the "
            "same weights and locations. Take those from component_priors(fit, X=X).",
            UserWarning,
            stacklevel=4,
        )


def _check_labels(model: pm.Model, rows: Observations) -> None:
    """Refuse labels that would not reach the likelihood."""
    labelled = rows.labels is not None and (rows.labels >= 0).any()
    if labelled and not any(map(own_model.has_labels, own_model.mixtures_in(model))):
        raise TypeError(
            "With model=, give labels to CFUSTMixture, and with them class_of=fit.cluster_of_ for "
            "an automatic fit. Given only here, they would not enter the likelihood."
        )


def _check_wild_cells(model: pm.Model, record: Record, n_features: int) -> None:
    """Warn if the model observes cells that the fit treats as missing."""
    if record.wild_lower is None or record.wild_upper is None:
        return
    fitted = slice(None) if record.is_fitted is None else record.is_fitted.astype(bool)
    bounds = record.wild_lower[fitted], record.wild_upper[fitted]
    for mixture in own_model.mixtures_in(model):
        values = own_model.observed_rows(model, mixture)
        if values is None or values.shape[-1] != n_features:
            continue
        wild = values[is_beyond(bounds, values)]
        if len(wild):
            warnings.warn(
                f"The model's {mixture.name!r} observes {len(wild)} cell(s) beyond the fit's "
                f"wild_bounds_, such as {wild[0]:g}. The fit treats them as missing, but the model "
                "takes them as data. Put NaN in their place in observed. If they are real, fit "
                "with wild='keep'.",
                UserWarning,
                stacklevel=4,
            )


def _check_mean(model: pm.Model) -> None:
    """Warn if ``mean`` is not the mean of the components that the likelihood has."""
    ignored = own_model.ignored_parts_of_mean(model)
    if ignored:
        warnings.warn(
            f"The result has no mean or cluster_mean, because they are derived from {ignored}, "
            "which the likelihood does not use. Derive them from the values that it does use.",
            UserWarning,
            stacklevel=4,
        )


def _check_limits(model: pm.Model, rows: Observations) -> None:
    """Warn if the fit had censored cells, and the model takes every cell as exact."""
    mixtures = own_model.mixtures_in(model)
    _, codes = classify(rows.values, rows.limits)
    censored = codes is not None and (codes > OBSERVED).any()
    if censored and mixtures and all(own_model.has_limits(each, None) for each in mixtures):
        warnings.warn(
            "The fit has cells at its limits, but the model has no limits, and takes those cells "
            "as exact. Give lower and upper to CFUSTMixture.",
            UserWarning,
            stacklevel=4,
        )


def _has_shares_and_means(model: pm.Model) -> bool:
    """Tell whether a model has the fit's ``weights`` and ``mean``, and its data bear on them."""
    dims = model.named_vars_to_dims
    shaped = tuple(dims.get("weights", ())) == (COMPONENT,)
    shaped &= tuple(dims.get("mean", ())) == (COMPONENT, FEATURE)
    return shaped and {"weights", "mu"} <= own_model.informed_names(model)
