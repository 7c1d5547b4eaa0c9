"""A search's winner as the user gets it: in the data's units, in order, and with its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_skewt.em.runs import Run
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.prior import AdaptedPrior, ResolvedPrior
from pymc_skewt.model.prior_density import log_jacobian
from pymc_skewt.search import starts, troubles
from pymc_skewt.search.engine import Status
from pymc_skewt.search.stages import Attempt


@dataclass(frozen=True)
class Outcome:
    """A fit, in the data's units."""

    parameters: Parameters
    order: np.ndarray  # the number that each component had in the search
    history: np.ndarray
    nu_history: np.ndarray
    status: Status
    floor: np.ndarray
    prior: ResolvedPrior | None
    unidentified: np.ndarray
    troubles: list[str]  # to warn of

    @property
    def converged(self) -> bool:
        """Whether the search ran its course, and the winner passed a test of the optimum."""
        return self.status is Status.CONVERGED

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the search."""
        return self.status is Status.INTERRUPTED


def make_outcome(
    prepared: PreparedTable,
    winner: Attempt,
    status: Status,
    *,
    floor: float | np.ndarray,
    given_start: bool = False,
    collapsed: Sequence[Run] = (),
    rescued: bool = False,
) -> Outcome:
    """Report an attempt. `collapsed` are the runs given up, and `rescued` says all were."""
    order = np.arange(prepared.structure.n_components)
    if not given_start and _components_are_alike(prepared, winner.run):
        order = np.argsort(winner.parameters.center[:, 0], kind="stable")
    parameters = starts.pad_delta(winner.parameters, max(1, prepared.structure.q)).reorder(order)
    if not given_start:
        parameters = _longest_skew_first(prepared, parameters)

    unidentified = np.zeros(parameters.scale.shape, bool)
    messages = []
    if status is not Status.INTERRUPTED:  # after Ctrl-C there is no time to look for trouble
        unidentified = troubles.unidentified(prepared, parameters)
        messages = [
            *troubles.of_data(prepared, parameters, unidentified),
            *troubles.of_search(prepared, winner.run, parameters, collapsed, rescued, given_start),
            *troubles.of_convergence(prepared, winner, given_start),
        ]

    history, nu_history = _histories(winner.run)
    return Outcome(
        parameters=_in_data_units(prepared, parameters),
        order=order,
        history=history + _objective_offset(prepared, winner.run),
        nu_history=nu_history[:, order],
        status=status,
        floor=floor * prepared.units.spread**2,
        prior=_prior_used(prepared, winner.run, order),
        unidentified=unidentified,
        troubles=messages,
    )


def _components_are_alike(prepared: PreparedTable, run: Run) -> bool:
    """Tell whether nothing that the user passed gives the components' numbers a meaning."""
    return (
        np.ptp(run.objective.penalty) == 0
        and (prepared.prior is None or prepared.prior.exchangeable)
        and not prepared.structure.held
        and prepared.sample.labels is None
    )


def _longest_skew_first(prepared: PreparedTable, parameters: Parameters) -> Parameters:
    """Sort the columns of each Delta, where their order is free."""
    structure = prepared.structure
    if structure.family != "cfust" or not structure.free["delta"].all():
        return parameters
    lengths = (parameters.delta**2).sum(1, keepdims=True)
    columns = np.argsort(-lengths, kind="stable")
    return replace(parameters, delta=np.take_along_axis(parameters.delta, columns, 2))


def _in_data_units(prepared: PreparedTable, parameters: Parameters) -> Parameters:
    restored = parameters.restore(prepared.units)
    if prepared.held is None:
        return restored
    return restored.holding(prepared.held, prepared.structure.free)  # to the last digit


def _histories(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective and nu by iteration. A start at the optimum took one, to find out."""
    trace = run.trace or [(run.state.value, run.state.parameters.nu)]
    return np.array([value for value, _ in trace]), np.array([nu for _, nu in trace])


def _objective_offset(prepared: PreparedTable, run: Run) -> float:
    """Return the constants that the fitter's objective leaves out, in the data's units."""
    offset = -prepared.survey.observed_weight @ np.log(prepared.units.spread)
    if run.objective.prior is None:
        return offset
    jacobian = log_jacobian(run.objective.structure, prepared.units)
    return offset + run.objective.blocks.normaliser - jacobian


def _prior_used(prepared: PreparedTable, run: Run, order: np.ndarray) -> ResolvedPrior | None:
    prior = run.objective.prior
    if prepared.adaptive and isinstance(prior, AdaptedPrior):
        return prior.reorder(order).rescaled(prepared.units.spread, prepared.units.shift)
    return prepared.prior
