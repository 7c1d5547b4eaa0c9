"""Sample the compiled log posterior with nutpie, and report as ``pm.sample`` does.

nutpie moves coordinates that are whitened by the curvature at the mode. Its diagonal mass matrix
then has little left to learn.
"""

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from pymc_skewt import compat
from pymc_skewt.bayes.compiled.coordinates import Array, CompiledPosterior
from pymc_skewt.bayes.compiled.density import log_posterior_rows
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.bayes.samplers.curvature import laplace_covariance
from pymc_skewt.bayes.samplers.interrupts import Chains, without_padding

# Whitened chains have little to learn but a step size, so they need less than nutpie's 400.
DEFAULT_TUNING_DRAWS = 300
# How far from the mode a chain starts in each coordinate, in posterior standard deviations. nutpie
# takes its first mass matrix from the gradient there, which at the mode itself is zero.
START_DISTANCE = 0.5

#: nutpie's name for each setting of PyMC's NUTS that it has too.
SETTINGS = {
    "target_accept": "target_accept",
    "max_treedepth": "maxdepth",
    "Emax": "max_energy_error",
}
# PyMC's name for each of nutpie's statistics, and its type.
_STATISTICS = {
    "depth": ("tree_depth", np.int64),
    "diverging": ("diverging", bool),
    "energy": ("energy", float),
    "energy_error": ("energy_error", float),
    "index_in_trajectory": ("index_in_trajectory", np.int64),
    "logp": ("lp", float),
    "max_energy_error": ("max_energy_error", float),
    "maxdepth_reached": ("reached_max_treedepth", bool),
    "mean_tree_accept": ("acceptance_rate", float),
    "n_steps": ("n_steps", float),
    "step_size": ("step_size", float),
    "step_size_bar": ("step_size_bar", float),
}
# PyMC has these names too. They hold NaN where nutpie does not measure them.
_OPTIONAL_STATISTICS = ("max_energy_error", "largest_eigval", "smallest_eigval")
_TIMES = ("perf_counter_start", "perf_counter_diff", "process_time_diff")


def sample_compiled(target: Posterior, options: dict[str, Any]) -> Chains:
    """Sample the built-in model with nothing for PyTensor to compile."""
    posterior = target.compiled()
    root = np.linalg.cholesky(laplace_covariance(posterior.gradient, np.zeros(posterior.size)))
    n_draws = options["draws"]
    n_tuning = options.get("tune") or DEFAULT_TUNING_DRAWS
    keeps_tuning = not options.get("discard_tuned_samples", True)
    started = time.perf_counter()
    raw = nutpie.sample(
        _whitened_model(posterior, root, n_tuning + n_draws),
        draws=n_draws,
        tune=n_tuning,
        chains=options["chains"],
        cores=options.get("cores") or None,
        seed=compat.seed_of(options),
        save_warmup=keeps_tuning,
        progress_bar=compat.shows_progress(options),
        **{SETTINGS.get(name, name): value for name, value in options["nuts"].items()},
    )
    attrs = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - started,
        "tuning_steps": n_tuning,
    }
    raw, interrupted = without_padding(raw, "whitened", n_draws)

    groups = {"observed_data": target.observed_data()}
    for prefix in ("", "warmup_") if keeps_tuning else ("",):
        draws = compat.get_group(raw, f"{prefix}posterior")
        draws = draws.assign_attrs(attrs)
        positions = draws["whitened"].to_numpy() @ root.T
        parameters = posterior.parameters(positions)
        effects = posterior.effects(positions)
        groups[f"{prefix}posterior"] = target.as_dataset(parameters, effects, like=draws)
        statistics = compat.get_group(raw, f"{prefix}sample_stats")
        groups[f"{prefix}sample_stats"] = _under_pymcs_names(statistics, draws)
    return Chains(compat.make_trace(**groups), interrupted)


def _whitened_model(posterior: CompiledPosterior, root: Array, n_iterations: int) -> Any:
    """Describe the posterior to nutpie, which makes one density and one recorder for each chain."""
    size = posterior.size

    def start(seed: int) -> Array:
        signs = np.random.default_rng(seed).choice([-1, 1], size)
        return START_DISTANCE * signs.astype(np.float64)

    return from_pyfunc(
        size,
        make_logp_fn=lambda: _whitened_density(posterior, root),
        make_expand_fn=lambda *_: _Recorder(n_iterations),
        expanded_dtypes=[np.dtype(float)] * 2,
        expanded_shapes=[(size,), (len(_TIMES),)],
        expanded_names=["whitened", "times"],
        make_initial_point_fn=start,
    )


def _whitened_density(posterior: CompiledPosterior, root: Array) -> Callable:
    """Return the log density and gradient at ``root @ whitened``, with no work to spare."""
    fields = posterior.fields
    positions = np.empty((1, posterior.size))
    results = np.empty((1, posterior.size + 1))
    position = positions[0]
    gradient = results[0, :-1]

    def log_density(whitened: Array) -> tuple[float, Array]:
        root.dot(whitened, position)
        log_posterior_rows(fields, positions, results)
        value = results.item(-1)
        if value == -np.inf:  # a divergence, whose gradient may not be numbers
            gradient[:] = 0.0
        return value, gradient.dot(root)

    return log_density


class _KeptThreadState:
    """Keeps Python's state for the current thread, which Python did not start.

    Otherwise each of nutpie's calls makes a new one and maps memory for its frames, which takes
    half as long as a small table's gradient.
    """

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.token = ctypes.pythonapi.PyGILState_Ensure()

    def release(self) -> None:
        """Let the state end with the call that is running. Only its own thread may do that."""
        if threading.get_ident() == self.thread:
            ctypes.pythonapi.PyGILState_Release(self.token)


class _Recorder:
    """Keeps a chain's draws, with the times that each took. A chain has a thread to itself."""

    def __init__(self, n_iterations: int) -> None:
        self.n_left = n_iterations
        self.thread_state = _KeptThreadState()
        self.clock = time.perf_counter()
        self.processor_clock = time.thread_time()

    def __call__(self, whitened: Array) -> dict[str, Array]:
        self.n_left -= 1
        if self.n_left == 0:
            self.thread_state.release()
        start = self.clock
        processor_start = self.processor_clock
        self.clock = time.perf_counter()
        self.processor_clock = time.thread_time()
        times = [start, self.clock - start, self.processor_clock - processor_start]
        return {"whitened": whitened.copy(), "times": np.array(times)}


def _under_pymcs_names(statistics: xr.Dataset, draws: xr.Dataset) -> xr.Dataset:
    """Return the sampler's statistics as PyMC's NUTS reports them."""
    diverging = statistics["diverging"]
    renamed = {name: xr.full_like(diverging, np.nan, float) for name in _OPTIONAL_STATISTICS}
    for own_name, (name, dtype) in _STATISTICS.items():
        if own_name in statistics:
            renamed[name] = statistics[own_name].astype(dtype)
    renamed["divergences"] = diverging.cumsum("draw")
    for place, name in enumerate(_TIMES):
        renamed[name] = diverging.copy(data=draws["times"].to_numpy()[..., place])
    return xr.Dataset(renamed, attrs=draws.attrs)
