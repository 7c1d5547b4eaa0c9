"""Sample a mixture's posterior, starting from its fit."""

import warnings
from typing import Any

import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_skewt import compat
from pymc_skewt.bayes.model import Prior
from pymc_skewt.bayes.nuts import Progress, dense_nuts, jax_covariance, plain_interrupts
from pymc_skewt.bayes.parameters import DIMS, TOTAL_SCALE
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.structure import check_choice

SAMPLERS = ("pymc", "nutpie", "numpyro")
# R-hat needs about this many chains, however few cores there are.
DEFAULT_CHAINS = 4
# The posterior narrows where a component's scale is small. Even 0.9 leaves up to 1% of a CFUST
# mixture's draws divergent.
TARGET_ACCEPT = 0.95
# Chains that start at the mode, with its curvature, need less than PyMC's 1000 draws of tuning: the
# first number for the step size, or the second for each parameter, if that is more.
FEWEST_TUNING_DRAWS, TUNING_DRAWS_PER_PARAMETER, MOST_TUNING_DRAWS = 400, 10, 1000


def sample_posterior(
    fit: SkewTMixture,
    X: Any,
    *,
    prior: Prior = None,
    method: str = "exact",
    log_likelihood: bool = True,
    labels: Any = None,
    **pm_sample_kwargs: Any,
) -> Any:
    """Sample the posterior of a fitted mixture with NUTS.

    The fit is first moved to the nearest mode of the posterior (a copy is; ``fit`` does not
    change). Chains start there without jitter, and adapt a dense mass matrix. Afterwards switches
    of components and of Delta's columns are undone, and only then is convergence checked.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        A fit by MAP or by maximum likelihood. It gives the model's structure, its limits and fixed
        values, and the components' order.
    X : array or data frame of shape (n, p)
        Each row counts once. Cells may be missing.
    prior : MixturePrior or "auto", optional
        By default the fit's prior, or ``MixturePrior()`` if it has none.
    method : {"exact", "sequential"}
        ``"sequential"`` is an unnormalised approximation, which biases the posterior and can slow
        NUTS down. The manual's page on the Bayesian workflow gives sizes. The fit's own method is
        not used.
    log_likelihood : bool, default True
        Store each row's log-likelihood, for ``az.loo``. It takes 8 bytes a row and draw.
    labels : array of shape (n,), optional
        The known components, as they were given to ``fit.fit``, which does not keep them.
    **pm_sample_kwargs
        For ``pm.sample``. The defaults differ in ``chains=4``, ``target_accept=0.95``,
        ``nuts_sampler="pymc"`` and a ``tune`` of 400 to 1000, by the number of parameters.
        Giving ``init`` turns the dense mass matrix off.

    Returns
    -------
    DataTree (PyMC 6) or InferenceData (PyMC 5)
        The posterior has ``weights``, ``mu``, ``scale``, ``delta``, ``nu`` and ``mean``.
    """
    options = dict(pm_sample_kwargs)
    if "model" in options or "step" in options or not options.get("return_inferencedata", True):
        raise TypeError(
            "sample_posterior takes no model, step or return_inferencedata=False. For those, call "
            "pm.sample with starting_values, and then relabel."
        )
    check_convergence = options.pop("compute_convergence_checks", True)
    var_names = options.pop("var_names", None)
    idata_kwargs = dict(options.pop("idata_kwargs", None) or {})
    log_likelihood = idata_kwargs.pop("log_likelihood", log_likelihood)
    options["chains"] = options.get("chains") or DEFAULT_CHAINS
    progress = Progress(options.get("callback"))
    options |= {"compute_convergence_checks": False, "idata_kwargs": idata_kwargs or None}

    target = Posterior.near(fit, X, labels, prior, method)
    # These two speak of the free variables, so scale and delta must be among those.
    by_name = options.get("initvals") is not None or idata_kwargs.get("log_prior")
    model, start = target.model(total_scale=not by_name)
    known = {variable.name for variable in model.unobserved_RVs} - set(TOTAL_SCALE)
    if unknown := set(var_names or ()) - known:
        raise ValueError(f"var_names: the model has no variables {sorted(unknown)}.")
    with plain_interrupts():
        idata = _run_chains(model, start, options, progress)
    if log_likelihood and progress.unfinished:
        log_likelihood = False
        warnings.warn(
            "Sampling was interrupted, so the result has no log_likelihood, which takes time. "
            "pm.compute_log_likelihood adds it, with the model from model_from_fit.",
            UserWarning,
            stacklevel=2,
        )
    idata = target.finish(idata, log_likelihood)
    if check_convergence:
        _check_convergence(idata)
    if var_names is not None:
        posterior = compat.get_group(idata, "posterior")
        idata = compat.with_group(idata, "posterior", posterior[list(var_names)])
    return idata


def _check_convergence(idata: Any) -> None:
    """Run PyMC's checks, which look at a model's free variables, on the parameters that vary."""
    posterior = compat.get_group(idata, "posterior")
    with pm.Model(model=None) as names:
        for name in DIMS:
            if name == "mu" or (posterior[name] != posterior[name][0, 0]).any():
                pm.Flat(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a fixed entry's R-hat is 0 / 0
        found = run_convergence_checks(idata, names)
    log_warnings(found)


def _run_chains(
    model: pm.Model, start: dict[str, Any], options: dict[str, Any], progress: Progress
) -> Any:
    given = options.pop("initvals", None)
    initvals: Any = (
        [start | (chain or {}) for chain in given]
        if isinstance(given, list | tuple)
        else start | (given or {})
    )
    options["nuts_sampler"] = options.get("nuts_sampler") or "pymc"
    check_choice("nuts_sampler", options["nuts_sampler"], SAMPLERS)
    settings = {"target_accept": TARGET_ACCEPT} | compat.sampler_options(options)
    if options["nuts_sampler"] == "nutpie":
        return compat.sample_with_nutpie(model, initvals, settings, options)
    if options["nuts_sampler"] == "numpyro":
        mass = {"dense_mass": True, "inverse_mass_matrix": jax_covariance(model, start)}
        return compat.sample_with_numpyro(model, initvals, mass, settings, options)
    options["callback"] = progress
    if options.get("init", "auto") != "auto":
        return pm.sample(model=model, initvals=initvals, nuts=settings, **options)
    step = dense_nuts(model, start, compat.compile_options(options), **settings)
    if options.get("tune") is None:
        wanted = TUNING_DRAWS_PER_PARAMETER * len(step.potential.first_guess)
        options["tune"] = min(max(wanted, FEWEST_TUNING_DRAWS), MOST_TUNING_DRAWS)
    step.unfinished = progress.unfinished
    return pm.sample(model=model, initvals=initvals, step=step, **options)
