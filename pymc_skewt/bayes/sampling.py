"""Sample a mixture's posterior, starting from its fit."""

import logging
import warnings
from typing import Any

import pymc as pm
import xarray as xr

from pymc_skewt import compat
from pymc_skewt.bayes import chains
from pymc_skewt.bayes.fits import Prior
from pymc_skewt.bayes.likelihood import Observations
from pymc_skewt.bayes.nuts import plain_interrupts
from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.bayes.results import own_model
from pymc_skewt.bayes.results.clusters import CLUSTER_VARIABLES, with_clusters
from pymc_skewt.bayes.results.convergence import check_convergence, mixes_slowly
from pymc_skewt.bayes.results.draws import OWN_MODEL
from pymc_skewt.bayes.results.record import Record
from pymc_skewt.bayes.starts import start_by_name
from pymc_skewt.data.wild import is_beyond
from pymc_skewt.density import OBSERVED, classify
from pymc_skewt.mixture.estimator import SkewTMixture

_log = logging.getLogger("pymc")  # where the sampler's other notes go

# The steps after sampling, as a warning names them if Ctrl-C leaves them undone.
_RELABELLING = "relabelling or cluster variables (see relabel)"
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
    **pm_sample_kwargs: Any,
) -> Any:
    """Sample the posterior of a fitted mixture with NUTS.

    The fit is first moved to the nearest mode of the posterior (a copy is; ``fit`` does not
    change). Chains start there without jitter, and adapt a dense mass matrix. Afterwards switches
    of components and of Delta's columns are undone, and only then is convergence checked. If the
    default sampler mixes slowly and ``draws`` is not given, it runs once more, five times as long,
    and every fifth draw is kept. That does not happen with ``model`` or another option that needs a
    graph. Ctrl-C keeps the draws so far, and a warning says what they lack.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        A fit by MAP or by maximum likelihood. It gives the model's structure, its limits and fixed
        values, and the components' order.
    X : array or data frame of shape (n, p)
        Each row counts once. Cells may be missing.
    prior : MixturePrior or "auto", optional
        By default the fit's prior, or ``MixturePrior()`` if it has none. For an automatic fit, each
        centre's prior is narrowed to its component's spread; "auto" leaves it wide, and does not
        hold Sigma up where the fit's floor did.
    method : {"exact", "sequential"}
        ``"sequential"`` is an unnormalised approximation, which biases the posterior and can slow
        NUTS down. The manual's page on the Bayesian workflow gives sizes. The fit's own method is
        not used.
    log_likelihood : bool, default True
        Store each row's log-likelihood, for ``az.loo``. It takes 8 bytes a row and draw.
    labels : array of shape (n,), optional
        The known components, as they were given to ``fit.fit``, which does not keep them. For an
        automatic fit they name clusters: by its classes if it had labels, and otherwise by the
        numbers that ``predict`` gives. Earlier releases read those numbers as components, which now
        happens only if one is too high for a cluster, and with a warning.
    model : pm.Model, optional
        Your own model, usually made with `component_priors` and `CFUSTMixture`, in place of the
        built-in one. Variables that are named as in `starting_values` start at the fit. Yours are
        relabelled with them, or else a warning says that they cannot be. The model sets its own
        prior, method, limits and labels, and its likelihood has the rows that it observes.
    **pm_sample_kwargs
        For ``pm.sample``. The defaults differ in ``chains=4``, ``nuts_sampler="pymc"``, a
        ``target_accept`` of 0.95 (0.85 under the adaptive prior) and a ``tune`` of 400 to 1000, by
        the number of parameters, or 1000 with ``model``. Giving ``init`` turns the dense mass
        matrix off.

    Returns
    -------
    DataTree (PyMC 6) or InferenceData (PyMC 5)
        The posterior has ``weights``, ``mu``, ``scale``, ``delta``, ``nu`` and ``mean``, and
        for an automatic fit ``cluster_weights`` and ``cluster_mean``.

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
    if "step" in options or not options.get("return_inferencedata", True):
        raise TypeError(
            "sample_posterior takes no step or return_inferencedata=False. For those, call "
            "pm.sample with starting_values, and then relabel."
        )
    wants_checks = options.pop("compute_convergence_checks", True)
    var_names = options.pop("var_names", None)
    idata_kwargs = dict(options.pop("idata_kwargs", None) or {})
    log_likelihood = idata_kwargs.pop("log_likelihood", log_likelihood)
    if model is not None:
        _check_model(model, prior, method)
    target = Posterior.near(fit, X, labels, prior, method, climb=model is None)
    adaptive_prior = target.specification.unknowns.prior.adapted
    options = chains.read_options(options | {"idata_kwargs": idata_kwargs or None}, adaptive_prior)

    if model is None:
        _check_names(var_names, target.variable_names())
        idata, interrupted = _sample_built_in(target, options, may_lengthen=wants_checks)
    else:
        _check_names(var_names, [*(v.name for v in model.unobserved_RVs), *CLUSTER_VARIABLES])
        idata, interrupted = _sample_own_model(target, model, options)
    if interrupted:
        _warn_of_interruption(idata, log_likelihood)
    idata = target.record.add_to(idata)

    has_rows = model is None or bool(model.observed_RVs)
    wants_likelihood = log_likelihood and has_rows and not interrupted
    wanted = {_RELABELLING: True, _LIKELIHOOD: wants_likelihood, _CHECKS: wants_checks}
    pending = [step for step, is_wanted in wanted.items() if is_wanted]
    try:
        with plain_interrupts():
            idata = compat.with_group(idata, "posterior", _relabelled(target, model, idata))
            pending.remove(_RELABELLING)
            if wants_likelihood:
                by_row = _log_likelihood(target, model, idata)
                idata = compat.with_group(idata, "log_likelihood", by_row)
                pending.remove(_LIKELIHOOD)
            if wants_checks:
                free_names = [] if model is None else [rv.name for rv in model.free_RVs]
                check_convergence(idata, free_names, target.specification.unknowns.start.weights)
    except KeyboardInterrupt:
        message = f"Interrupted after sampling. The draws are kept, without: {'; '.join(pending)}."
        warnings.warn(message, UserWarning, stacklevel=2)
    if var_names is not None:
        posterior = compat.get_group(idata, "posterior")
        kept = [name for name in var_names if name in posterior]
        idata = compat.with_group(idata, "posterior", posterior[kept])
    return idata


def _check_names(var_names: Any, known: list[str]) -> None:
    unknown = set(var_names or ()) - set(known)
    if unknown:
        raise ValueError(f"var_names: the model has no variables {sorted(unknown)}.")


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
    target: Posterior, options: dict[str, Any], may_lengthen: bool
) -> chains.Chains:
    if chains.needs_a_graph(options):
        # These two speak of the free variables, so scale and delta must be among those.
        log_prior = (options["idata_kwargs"] or {}).get("log_prior")
        by_name = options.get("initvals") is not None or log_prior
        return chains.sample_graph(*target.model(total_scale=not by_name), options)
    first = chains.sample_compiled(target, options)
    if not may_lengthen or first.interrupted or "draws" in options:
        return first
    try:
        is_slow = mixes_slowly(target.finish(first.idata.copy(), False))
    except KeyboardInterrupt:
        return first._replace(interrupted=True)
    return _longer(target, options, first) if is_slow else first


def _longer(target: Posterior, options: dict[str, Any], slow: chains.Chains) -> chains.Chains:
    """Return thinned longer chains in place of slow ones. Ctrl-C keeps the slow ones."""
    _log.info(
        "The chains mix slowly. Running them %d times as long, and thinning.", chains.THINNING
    )
    try:
        longer = chains.sample_compiled_thinly(target, options)
    except KeyboardInterrupt:
        return slow
    return slow if longer.interrupted else longer


def _sample_own_model(target: Posterior, model: pm.Model, options: dict[str, Any]) -> chains.Chains:
    unknowns = target.specification.unknowns
    rows = target.specification.rows
    _check_labels(model, rows)
    _check_limits(model, rows)
    _check_wild_cells(model, target.record, rows.values.shape[1])
    _check_mean(model)
    if options.get("tune") is None:  # the user's variables do not start at their mode
        options = options | {"tune": chains.MOST_TUNING_DRAWS}
    start = start_by_name(model, unknowns.start, unknowns.structure)
    idata, interrupted = chains.sample_graph(model, start, options)

    posterior = compat.get_group(idata, "posterior")
    posterior = posterior.drop_vars([name for name in posterior if str(name).endswith("__")])
    if own_model.ignored_parts_of_mean(model):
        posterior = posterior.drop_vars("mean", errors="ignore")
    posterior = posterior.assign_attrs({OWN_MODEL: int(not own_model.is_plain(model, rows.limits))})
    return chains.Chains(compat.with_group(idata, "posterior", posterior), interrupted)


def _relabelled(target: Posterior, model: pm.Model | None, idata: Any) -> xr.Dataset:
    """Return the posterior with its switches undone, and with its clusters."""
    posterior = compat.get_group(idata, "posterior")
    if model is None:
        return target.relabelled(posterior)
    unknowns = target.specification.unknowns
    exchangeable = own_model.unlabelled(model, target.interchangeable())
    posterior = own_model.relabel_own_model(
        posterior, model, unknowns.starts, unknowns.structure, exchangeable
    )
    cluster_of = target.record.cluster_of
    if cluster_of is not None and _has_shares_and_means(model):
        posterior = with_clusters(posterior, cluster_of)
    return posterior


def _log_likelihood(target: Posterior, model: pm.Model | None, idata: Any) -> xr.Dataset:
    if model is None:
        return target.log_likelihood(compat.get_group(idata, "posterior"))
    with compat.python_back_end():
        return pm.compute_log_likelihood(
            idata, model=model, extend_inferencedata=False, progressbar=False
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


def _warn_of_interruption(idata: Any, log_likelihood: bool) -> None:
    sizes = idata.posterior.sizes
    message = f"Sampling was interrupted, with {sizes['chain']} chain(s) of {sizes['draw']} draws."
    if log_likelihood:
        message += (
            " The result has no log_likelihood, which takes time. pm.compute_log_likelihood adds "
            "it, with your model or the one from model_from_fit."
        )
    warnings.warn(message, UserWarning, stacklevel=3)
