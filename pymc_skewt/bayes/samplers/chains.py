"""Read the arguments of ``pm.sample``, choose a sampler for them, and run it on a PyMC model."""

from typing import Any

import pymc as pm

from pymc_skewt import compat
from pymc_skewt.bayes.samplers.compiled import SETTINGS
from pymc_skewt.bayes.samplers.curvature import compile_at, dense_nuts
from pymc_skewt.bayes.samplers.interrupts import (
    Chains,
    InterruptibleNUTS,
    Progress,
    plain_interrupts,
    without_padding,
)
from pymc_skewt.bayes.samplers.start_search import search_start
from pymc_skewt.bayes.starts import Quantities
from pymc_skewt.model.structure import check_choice, check_count

SAMPLERS = ("pymc", "nutpie", "numpyro")
# R-hat needs about this many chains, however few cores there are.
DEFAULT_CHAINS = 4
DEFAULT_DRAWS = 1000  # PyMC's
GRAPH_TUNING_DRAWS = 1000  # PyMC's
# The posterior narrows where a component's scale is small: under `MixturePrior`, even 0.9 leaves up
# to 1% of a CFUST mixture's draws divergent. The adaptive prior keeps scales away from zero.
TARGET_ACCEPT = 0.95
ADAPTIVE_PRIOR_TARGET_ACCEPT = 0.85
# The arguments of pm.sample that nutpie serves, and those that its threads make needless.
_SERVED_BY_NUTPIE = {
    *("draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "nuts"),
    *("nuts_sampler", "discard_tuned_samples", "compute_convergence_checks"),
    *("return_inferencedata", "progressbar_theme", "mp_ctx", "blas_cores"),
    *("jitter_max_retries", "n_init"),
}
# These settings of nutpie say how to compile a graph, or need one.
_GRAPH_SETTINGS = {"backend", "gradient_backend", "adaptation", "transform_adapt"}


def read_options(given: dict[str, Any], target_accept: float) -> dict[str, Any]:
    """Fill in the defaults for ``pm.sample``, and gather the NUTS settings under ``nuts``."""
    if "step" in given or not given.get("return_inferencedata", True):
        raise TypeError(
            "sample_posterior takes no step or return_inferencedata=False. For those, call "
            "pm.sample with starting_values, and then relabel."
        )
    options = dict(given)
    options["chains"] = check_count("chains", options.get("chains") or DEFAULT_CHAINS)
    options["draws"] = check_count("draws", options.get("draws", DEFAULT_DRAWS))
    for name in ("tune", "cores"):
        if options.get(name):
            options[name] = check_count(name, options[name])
    if options.setdefault("nuts_sampler", None) is not None:
        check_choice("nuts_sampler", options["nuts_sampler"], SAMPLERS)
    options["nuts"] = {"target_accept": target_accept} | compat.sampler_options(options)
    if not 0 < options["nuts"]["target_accept"] < 1:
        raise ValueError(
            f"target_accept must lie between 0 and 1, got {options['nuts']['target_accept']!r}."
        )
    options["compute_convergence_checks"] = False
    return options


def check_names(var_names: Any, known: list[str]) -> None:
    """Refuse ``var_names`` that the result would not have."""
    unknown = set(var_names or ()) - set(known)
    if unknown:
        raise ValueError(f"var_names: the model has no variables {sorted(unknown)}.")


def suits_nutpie(options: dict[str, Any]) -> bool:
    """Tell whether nutpie can do all that these options ask, given only a log density."""
    asked = {name for name, value in options.items() if value is not None and value is not False}
    if options.get("init") == "auto":
        asked.remove("init")
    if not asked <= _SERVED_BY_NUTPIE or options.get("tune") == 0:  # nutpie always tunes
        return False
    if options["nuts_sampler"] == "nutpie":  # the settings may then be its own
        return not options["nuts"].keys() & _GRAPH_SETTINGS
    return options["nuts_sampler"] is None and options["nuts"].keys() <= SETTINGS.keys()


def sample_graph(model: pm.Model, start: Quantities, options: dict[str, Any]) -> Chains:
    """Sample a model from ``start``, without jitter. PyMC's NUTS may complete a partial start."""
    options = options | {"nuts_sampler": options["nuts_sampler"] or "pymc"}
    if options.get("tune") is None:
        options["tune"] = GRAPH_TUNING_DRAWS
    settings = dict(options.pop("nuts"))
    given = options.pop("initvals", None)
    if isinstance(given, list | tuple):
        initvals: Any = [start | (chain or {}) for chain in given]
    else:
        initvals = start | (given or {})
    first = initvals[0] if isinstance(initvals, list) else initvals

    with plain_interrupts():
        if options["nuts_sampler"] == "nutpie":
            idata = compat.sample_with_nutpie(model, initvals, settings, options)
            return without_padding(idata, model.free_RVs[0].name, options["draws"])
        if options["nuts_sampler"] == "numpyro":
            covariance = compile_at(model, first, {"mode": "JAX"}).covariance()
            mass = {"dense_mass": True, "inverse_mass_matrix": covariance}
            idata = compat.sample_with_numpyro(model, initvals, mass, settings, options)
            return Chains(idata, interrupted=False)
        options["initvals"] = initvals
        if options.get("init", "auto") != "auto":
            return _run_pymc(model, options | {"nuts": settings}, Progress(options.get("callback")))
        compiled = compile_at(model, first, compat.compile_options(options))
        if given is None and options["tune"]:
            compiled, options["initvals"] = search_start(model, compiled, start, options["tune"])
        step = dense_nuts(model, compiled, **settings)
        if model.discrete_value_vars or compat.default_is_jax():
            return _run_step(model, step, options)
        # What is left for PyMC to compile runs once a draw at most, and is quicker interpreted.
        with compat.python_back_end():
            return _run_step(model, step, options)


def _run_step(model: pm.Model, step: InterruptibleNUTS, options: dict[str, Any]) -> Chains:
    progress = Progress(options.get("callback"))
    step.unfinished = progress.unfinished
    return _run_pymc(model, options | {"step": step}, progress)


def _run_pymc(model: pm.Model, options: dict[str, Any], progress: Progress) -> Chains:
    context = options.get("mp_ctx") or compat.default_start_method()
    idata = pm.sample(model=model, **options | {"callback": progress, "mp_ctx": context})
    return Chains(idata, interrupted=bool(progress.unfinished))
