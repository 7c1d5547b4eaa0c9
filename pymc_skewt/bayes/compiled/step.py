"""A step method for ``pm.sample`` whose trajectories run in compiled code."""

import time
from typing import Any

import numpy as np
from pymc.blocking import RaveledVars
from pymc.exceptions import SamplingError

from pymc_skewt.bayes.compiled.coordinates import CompiledPosterior
from pymc_skewt.bayes.compiled.trajectory import REPORT, transition
from pymc_skewt.bayes.nuts import InterruptibleNUTS, MatchedPotential, laplace_covariance

#: The one variable of the model that ``pm.sample`` sees.
POSITION = "position"
# For this many draws PyMC's NUTS keeps to its `early_max_treedepth`.
_EARLY_DRAWS = 200
# Room is set aside for the longest trajectory, and no useful one has more than 2^16 steps.
_MOST_DEPTH = 16


class CompiledNUTS(InterruptibleNUTS):
    """NUTS on a `CompiledPosterior`. PyMC tunes the step size, runs the chains and keeps them.

    Its `model` is a flat vector, which serves only to hold the draws.
    """

    def __init__(self, *variables: Any, posterior: CompiledPosterior, **settings: Any) -> None:
        start = np.zeros(posterior.size)
        covariance = laplace_covariance(posterior.gradient, start)
        super().__init__(*variables, potential=MatchedPotential(covariance), **settings)
        self.posterior = posterior
        self.position = self.slopes = np.empty(0)

    def advance(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        """Make one transition."""
        started = time.perf_counter()
        cpu_started = time.process_time()
        if not np.array_equal(q0.data, self.position):
            self._move_to(q0.data)
        adapting = self.tune and self.adapt_step_size
        self.step_size = self.step_adapt.current(adapting)
        stats = self._transition()
        self.step_adapt.update(stats["mean_tree_accept"], adapting)
        self.potential.update(self.position, self.slopes[:-1], self.tune)
        self.iter_count += 1
        if not self.tune:
            self.divergences += stats["diverging"]
        stats |= self.step_adapt.stats() | self.potential.stats()
        stats |= {
            "model_logp": self.slopes[-1],
            "divergences": self.divergences,
            "perf_counter_start": started,
            "perf_counter_diff": time.perf_counter() - started,
            "process_time_diff": time.process_time() - cpu_started,
            "warning": None,
        }
        if "tune" in self.stats_dtypes_shapes:  # how PyMC 5 tells which draws to discard
            stats["tune"] = self.tune
        return RaveledVars(self.position.copy(), q0.point_map_info), [stats]

    def _move_to(self, position: np.ndarray) -> None:
        value, gradient = self.posterior.log_density(position)
        if not np.isfinite(value):
            raise SamplingError("The posterior density is zero at the starting values.")
        self.position = position.copy()
        self.slopes = np.append(gradient, value)

    def _transition(self) -> dict[str, Any]:
        early = self.tune and self.iter_count < _EARLY_DRAWS
        most_depth = self.early_max_treedepth if early else self.max_treedepth
        report = np.empty(len(REPORT))
        transition(
            self.posterior.fields,
            self.potential.roots,
            float(self.step_size),
            float(self.Emax),
            self.rng.standard_normal(self.posterior.size),
            self.rng.random((min(most_depth, _MOST_DEPTH), 3)),
            self.position,
            self.slopes,
            report,
        )
        stats = dict(zip(REPORT, report.tolist(), strict=True))
        return stats | {
            "diverging": bool(stats["diverging"]),
            "reached_max_treedepth": bool(stats["reached_max_treedepth"]) and not self.tune,
        }
