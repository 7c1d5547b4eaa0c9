"""Run the chains: on the compiled posterior, or on a PyMC model with one of three samplers."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor

from pymc_skewt import compat
from pymc_skewt.bayes.compiled.step import POSITION, CompiledNUTS
from pymc_skewt.bayes.nuts import (
    InterruptibleNUTS,
    Progress,
    dense_nuts,
    jax_covariance,
    plain_interrupts,
)
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.bayes.starts import Quantities
from pymc_skewt.model.structure import check_choice

SAMPLERS = ("pymc", "nutpie", "numpyro")
# R-hat needs about this many chains, however few cores there are.
DEFAULT_CHAINS = 4
DEFAULT_DRAWS = 1000  # PyMC's
# Chains that mix slowly are run again, this many times as long. R-hat's excess falls as much.
THINNING = 5
# The posterior narrows where a component's scale is small: under `MixturePrior`, even 0.9 leaves up
# to 1% of a CFUST mixture's draws divergent. The adaptive prior keeps scales away from zero.
TARGET_ACCEPT = 0.95
ADAPTIVE_PRIOR_TARGET_ACCEPT = 0.85
# Chains that start at the mode, with its curvature, need less than PyMC's 1000 draws of tuning:
# some for the step size, or some for each parameter if that is more.
FEWEST_TUNING_DRAWS = 400
TUNING_DRAWS_PER_PARAMETER = 10
MOST_TUNING_DRAWS = 1000
# These arguments of pm.sample name the model's variables, or say how to compile its graph.
_NEED_A_GRAPH = ("initvals", "callback", "trace", "idata_kwargs", "backend", "compile_kwargs")


class Chains(NamedTuple):
    """What a sampler returned."""

    idata: Any
    interrupted: bool


def read_options(given: dict[str, Any], adaptive_prior: bool) -> dict[str, Any]:
    """Fill in the defaults for ``pm.sample``, and gather the NUTS settings under ``nuts``."""
    options = dict(given)
    options["chains"] = options.get("chains") or DEFAULT_CHAINS
    options["nuts_sampler"] = options.get("nuts_sampler") or "pymc"
    check_choice("nuts_sampler", options["nuts_sampler"], SAMPLERS)
    target_accept = ADAPTIVE_PRIOR_TARGET_ACCEPT if adaptive_prior else TARGET_ACCEPT
    options["nuts"] = {"target_accept": target_accept} | compat.sampler_options(options)
    options["compute_convergence_checks"] = False
    return options


def needs_a_graph(options: dict[str, Any]) -> bool:
    """Tell whether these options rule out the compiled posterior."""
    if options["nuts_sampler"] != "pymc" or options.get("init", "auto") != "auto":
        return True
    return any(options.get(name) is not None for name in _NEED_A_GRAPH)


def sample_compiled(target: Posterior, options: dict[str, Any]) -> Chains:
    """Sample the built-in model with nothing for PyTensor to compile."""
    options = dict(options)
    posterior = target.compiled()
    with compat.python_back_end(), pytensor.config.change_flags(floatX="float64"):
        with pm.Model(model=None) as model:
            pm.Flat(POSITION, shape=posterior.size)
        step = CompiledNUTS(posterior=posterior, model=model, **options.pop("nuts"))
        idata, interrupted = _run_step(model, step, options)
    for name in ("posterior", "warmup_posterior"):
        if hasattr(idata, name):
            group = compat.get_group(idata, name)
            draws = posterior.parameters(group[POSITION].to_numpy())
            idata = compat.with_group(idata, name, target.as_dataset(draws, like=group))
    return Chains(compat.with_group(idata, "observed_data", target.observed_data()), interrupted)


def sample_compiled_thinly(target: Posterior, options: dict[str, Any]) -> Chains:
    """Run longer chains, and keep as many of their draws as a default run has."""
    idata, interrupted = sample_compiled(target, options | {"draws": THINNING * DEFAULT_DRAWS})
    for name in ("posterior", "sample_stats"):
        kept = compat.get_group(idata, name).isel(draw=slice(None, None, THINNING))
        idata = compat.with_group(idata, name, kept.assign_coords(draw=range(kept.sizes["draw"])))
    return Chains(idata, interrupted)


def sample_graph(model: pm.Model, start: Quantities, options: dict[str, Any]) -> Chains:
    """Sample a model from ``start``, without jitter."""
    options = dict(options)
    settings = options.pop("nuts")
    given = options.pop("initvals", None)
    if isinstance(given, list | tuple):
        initvals: Any = [start | (chain or {}) for chain in given]
    else:
        initvals = start | (given or {})
    first = initvals[0] if isinstance(initvals, list) else initvals

    with plain_interrupts():
        if options["nuts_sampler"] == "nutpie":
            idata = compat.sample_with_nutpie(model, initvals, settings, options)
            return _without_padding(idata, model, options.get("draws", DEFAULT_DRAWS))
        if options["nuts_sampler"] == "numpyro":
            mass = {"dense_mass": True, "inverse_mass_matrix": jax_covariance(model, first)}
            idata = compat.sample_with_numpyro(model, initvals, mass, settings, options)
            return Chains(idata, interrupted=False)
        options["initvals"] = initvals
        if options.get("init", "auto") != "auto":
            return _run_pymc(model, options | {"nuts": settings}, Progress(options.get("callback")))
        step = dense_nuts(model, first, compat.compile_options(options), **settings)
        if model.discrete_value_vars or compat.default_is_jax():
            return _run_step(model, step, options)
        # What is left for PyMC to compile runs once a draw at most, and is quicker interpreted.
        with compat.python_back_end():
            return _run_step(model, step, options)


def _run_step(model: pm.Model, step: InterruptibleNUTS, options: dict[str, Any]) -> Chains:
    if options.get("tune") is None:
        wanted = TUNING_DRAWS_PER_PARAMETER * len(step.potential.first_guess)
        options = options | {"tune": min(max(wanted, FEWEST_TUNING_DRAWS), MOST_TUNING_DRAWS)}
    progress = Progress(options.get("callback"))
    step.unfinished = progress.unfinished
    return _run_pymc(model, options | {"step": step}, progress)


def _run_pymc(model: pm.Model, options: dict[str, Any], progress: Progress) -> Chains:
    context = options.get("mp_ctx") or compat.default_start_method()
    idata = pm.sample(model=model, **options | {"callback": progress, "mp_ctx": context})
    return Chains(idata, interrupted=bool(progress.unfinished))


def _without_padding(idata: Any, model: pm.Model, n_draws: int) -> Chains:
    """Keep the most draws that chains of one length can. After Ctrl-C, nutpie pads with NaN."""
    if not hasattr(idata, "posterior") or not idata.posterior.sizes.get("draw"):
        raise KeyboardInterrupt("Sampling was interrupted during tuning, so there are no draws.")
    values = idata.posterior[model.free_RVs[0].name].to_numpy()
    lengths = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=-1).sum(axis=1)
    if (lengths == n_draws).all():
        return Chains(idata, interrupted=False)
    length = max(lengths, key=lambda length: length * (lengths >= length).sum())
    kept = {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}
    for name in ("posterior", "sample_stats", "log_prior"):
        if hasattr(idata, name):
            idata = compat.with_group(idata, name, compat.get_group(idata, name).isel(kept))
    return Chains(idata, interrupted=True)
