"""The M-step, in which each block takes its own in turn, and the ECME step for nu."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from pymc_skewt.em.estep import EStep
from pymc_skewt.em.objective import Objective, State
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.parameters import Parameters

NU_UPDATES = ("ecm", "osl", "ecme")

# For the ECME step's search, on the objective for each row: to rounding, in a bounded time.
_ECME_OPTIONS = {"maxfun": 30, "ftol": 1e-13, "gtol": 1e-7}


def maximise_nu(
    objective: Objective, parameters: Parameters, e_step: EStep | None = None
) -> Parameters:
    """Maximise the objective itself over nu, with all else fixed: the ECME step."""
    free = objective.structure.free["nu"]
    if not free.any():
        return parameters
    n_free = free.sum()
    # The coordinate of the search that sets each free nu.
    coordinate = np.zeros(n_free, int) if objective.structure.nu == "tied" else np.arange(n_free)
    n_coordinates = coordinate[-1] + 1
    n = objective.rows.total_weight
    best = parameters
    best_value = -np.inf

    def loss(inverse_nu: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, best_value
        # In 1/nu the objective is close to a parabola, all the way to the normal.
        trial = replace(parameters, nu=parameters.nu.copy())
        trial.nu[free] = 1 / inverse_nu[coordinate]
        state = objective.evaluate(trial, e_step)
        if state.value > best_value:
            best = trial
            best_value = state.value
        slope = np.bincount(coordinate, state.gradient["nu"][free] * trial.nu[free] ** 2)
        return -state.value / n, slope / n

    lowest, highest = objective.blocks.tails.limits
    start = 1 / parameters.nu[free][:n_coordinates]
    bounds = [(1 / highest, 1 / lowest)] * n_coordinates
    optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_ECME_OPTIONS
    )
    return best


def m_step(
    objective: Objective, state: State, nu_update: str, e_step: EStep | None = None
) -> Parameters:
    """Return the next parameters. ECME runs E-steps: `e_step`, or by default the objective's."""
    structure = objective.structure
    new = old = state.parameters
    expected = Expectations(state.sums, old, nu_update)
    for block in objective.blocks.all:
        new = block.maximise(new, expected)
    if structure.held:
        new = new.holding(old, structure.free)
    if nu_update == "ecme" and structure.fits_nu:
        return maximise_nu(objective, new, e_step)
    return new
