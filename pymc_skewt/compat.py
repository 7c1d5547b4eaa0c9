"""PyMC's private names, and every difference between its two supported lines.

PyMC 6 comes with PyTensor 3 and ArviZ 1, and PyMC 5 with PyTensor 2 and ArviZ 0.
"""

import inspect
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pymc.data import MinibatchOp
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.gradient import disconnected_type
from pytensor.graph import ancestors
from pytensor.graph.op import Op
from scipy.special import log_softmax, logsumexp

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

# Log-likelihoods that differ by less than this differ by rounding.
_SAME_LOG_LIKELIHOOD = 1e-9

# Arguments that pm.sample takes, and ignores when NumPyro samples.
_UNUSED_BY_NUMPYRO = (
    "backend",
    "blas_cores",
    "compile_kwargs",
    "cores",
    "discard_tuned_samples",
    "init",
    "jitter_max_retries",
    "keep_warning_stat",
    "mp_ctx",
    "n_init",
    "progressbar_theme",
    "return_inferencedata",
)

# PyMC's guide to new distributions registers with these, but their names are private. No other
# module imports a private name.
register_logp = _logprob.register
register_logcdf = _logcdf.register
register_support_point = _support_point.register


class DifferentiableOp(Op):
    """An Op with ``pullback`` and ``pushforward``, which PyTensor 2 calls ``L_op`` and ``R_op``."""

    if not PYMC_6:

        def L_op(
            self, inputs: Sequence[Any], outputs: Sequence[Any], output_grads: Sequence[Any]
        ) -> Any:
            return self.pullback(inputs, outputs, output_grads)

        def R_op(self, inputs: Sequence[Any], eval_points: Sequence[Any]) -> Any:
            tangents = [disconnected_type() if point is None else point for point in eval_points]
            return self.pushforward(inputs, self.make_node(*inputs).outputs, tangents)


def draw(variable: Any, *parameters: Any, **options: Any) -> tuple[Any, Any]:
    """Apply one of PyTensor's random variables; return the next generator and the draws."""
    if PYMC_6:
        return variable(*parameters, return_next_rng=True, **options)
    next_rng, draws = variable(*parameters, **options).owner.outputs
    return next_rng, draws


def python_back_end() -> AbstractContextManager:
    """Return a context in which PyTensor compiles nothing, for graphs that run few times."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def default_is_jax() -> bool:
    """Tell whether PyTensor is set to use JAX, which PyMC must know so as not to fork."""
    return "jax" in f"{pytensor.config.mode} {pytensor.config.linker}".lower()


def default_start_method() -> str | None:
    """Return how to start the chains' processes, or None to leave that to PyMC.

    Up to 6.2 PyMC forks on macOS, where a child crashes if its parent has used Accelerate.
    """
    return "spawn" if sys.platform == "darwin" else None


def has_minibatches(model: pm.Model) -> bool:
    """Tell whether a model observes random batches of its rows."""
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    nodes = (each.owner for each in ancestors([*model.observed_RVs, *observed]) if each.owner)
    return any(isinstance(node.op, MinibatchOp) for node in nodes)


def get_group(idata: Any, name: str) -> xr.Dataset:
    """Return one group of a trace."""
    if not hasattr(idata, "groups") or not hasattr(idata, name):
        raise TypeError(f"idata must be the result of sampling, with a {name} group.")
    group = idata[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def with_group(idata: Any, name: str, dataset: xr.Dataset) -> Any:
    """Return a trace with one group added or replaced. The other groups' arrays are shared."""
    if isinstance(idata, xr.DataTree):
        result = idata.copy()
        result[name] = dataset
        return result
    groups = {group: idata[group] for group in idata.groups()} | {name: dataset}
    return type(idata)(attrs=idata.attrs, **groups)


def make_trace(**groups: xr.Dataset) -> Any:
    """Return groups as the kind of object that ``pm.sample`` returns."""
    import arviz as az  # slow, so PyMC 6 too imports it only on need

    return xr.DataTree.from_dict(groups) if PYMC_6 else az.InferenceData(**groups)


def _smooth_log_weights(log_ratios: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
    """Return Pareto-smoothed log weights along the last axis, and their Pareto k."""
    import arviz as az

    if PYMC_6:  # it takes the ratios with the sign that leave-one-out gives them
        dims = ("row", "sample")[-log_ratios.ndim :]
        smoothed, k = xr.DataArray(-log_ratios, dims=dims).azstats.psislw(dim="sample")
        smoothed = smoothed.transpose(*dims)
    else:
        smoothed, k = az.psislw(log_ratios)
    return log_softmax(np.asarray(smoothed), axis=-1), np.asarray(k)


def smooth_weights(log_ratios: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """Return Pareto-smoothed importance weights that sum to one, and their Pareto k."""
    log_weights, k = _smooth_log_weights(log_ratios)
    return np.exp(log_weights), float(k)


def leave_one_out(log_likelihood: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return each row's log density given the others, from (draws, rows) log-likelihoods."""
    by_row = np.ascontiguousarray(log_likelihood.T)
    scores = by_row[:, 0].copy()
    varies = np.ptp(by_row, axis=1) > _SAME_LOG_LIKELIHOOD  # an empty row has no tail to smooth
    if varies.any():
        log_weights, _ = _smooth_log_weights(-by_row[varies])
        scores[varies] = logsumexp(log_weights + by_row[varies], axis=1)
    return scores


def rhat_and_ess(draws: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
    """Return the rank R-hat and the bulk effective sample size of (chain, draw, entry) draws."""
    import arviz as az

    dataset = xr.Dataset({"x": (("chain", "draw", "entry"), draws)})
    return az.rhat(dataset)["x"].to_numpy(), az.ess(dataset)["x"].to_numpy()


def sampler_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove and return the NUTS settings among ``pm.sample``'s arguments, in any spelling."""
    settings = dict(options.pop("nuts", None) or {})
    settings |= options.pop("nuts_sampler_kwargs", None) or {}
    for name in ("target_accept", "max_treedepth", "step_scale"):
        if name in options:
            settings[name] = options.pop(name)
    return settings


def compile_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments for ``pytensor.function`` that ``pm.sample``'s arguments imply."""
    if PYMC_6:
        return pm.pytensorf.resolve_backend_compile_kwargs(
            options.get("backend"), options.get("compile_kwargs")
        )
    # PyMC 5's default back end needs a C++ compiler, and calls the kernels through Python.
    unset = pytensor.config.mode in ("Mode", "FAST_RUN") and pytensor.config.linker == "auto"
    return ({"mode": "NUMBA"} if unset else {}) | (options.get("compile_kwargs") or {})


def sample_with_numpyro(
    model: pm.Model,
    start: Any,
    own: dict[str, Any],
    settings: dict[str, Any],
    options: dict[str, Any],
) -> Any:
    """Run NumPyro from ``start``, without jitter; ``own`` is for its NUTS kernel."""
    from pymc.sampling.jax import sample_jax_nuts

    # Called directly, because what pm.sample passes on to it differs even within PyMC 6.
    accepted = inspect.signature(sample_jax_nuts).parameters
    kernel = own | settings.pop("nuts_kwargs", {})
    if "max_treedepth" in settings:
        kernel["max_tree_depth"] = settings.pop("max_treedepth")
    kernel |= {name: value for name, value in settings.items() if name not in accepted}
    refused = set(options) - set(accepted) - set(_UNUSED_BY_NUMPYRO)
    if refused:
        raise TypeError(f"nuts_sampler='numpyro' takes no {', '.join(sorted(refused))}.")
    arguments = {"jitter": False, "initvals": start, "nuts_kwargs": kernel}
    for name, value in (options | settings).items():
        if name in accepted and value is not None:
            arguments[name] = value
    arguments["random_seed"] = seed_of(options)
    arguments["progressbar"] = shows_progress(options)
    return sample_jax_nuts(model=model, **arguments)


def seed_of(options: dict[str, Any]) -> int:
    """Return one integer for ``pm.sample``'s ``random_seed``, whatever its kind."""
    return int(pm.util.get_random_generator(options.get("random_seed")).integers(2**30))


def shows_progress(options: dict[str, Any]) -> bool:
    """Tell whether ``pm.sample`` would show a progress bar."""
    return bool(options.get("progressbar", True)) and not options.get("quiet")


def sample_with_nutpie(
    model: pm.Model, start: Any, settings: dict[str, Any], options: dict[str, Any]
) -> Any:
    """Run nutpie from ``start``, without jitter, adapting to correlations."""
    if "max_treedepth" in settings:
        settings["maxdepth"] = settings.pop("max_treedepth")
    if PYMC_6:
        compile_kwargs: dict[str, Any] = {"jitter_rvs": set()}
        compile_kwargs |= options.pop("compile_kwargs", None) or {}
        settings = {"adaptation": "low_rank"} | settings
        return pm.sample(
            model=model, initvals=start, nuts=settings, compile_kwargs=compile_kwargs, **options
        )

    # PyMC 5 passes no starting values to nutpie, so it is called directly.
    import nutpie
    from pymc.backends.arviz import (
        coords_and_dims_for_inferencedata,
        dict_to_dataset,
        find_constants,
        find_observations,
    )

    backend = {key: settings.pop(key) for key in ("backend", "gradient_backend") if key in settings}
    idata = nutpie.sample(
        nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set(), **backend),
        draws=options.get("draws", 1000),
        tune=1000 if options.get("tune") is None else max(options["tune"], 1),
        chains=options["chains"],
        cores=options.get("cores"),
        seed=seed_of(options),
        progress_bar=shows_progress(options),
        save_warmup=not options.get("discard_tuned_samples", True),
        **({"low_rank_modified_mass_matrix": True} | settings),
    )
    coords, dims = coords_and_dims_for_inferencedata(model)
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    for name, data in groups.items():
        dataset = dict_to_dataset(data, coords=coords, dims=dims, default_dims=[])
        idata = with_group(idata, name, dataset)
    return idata
