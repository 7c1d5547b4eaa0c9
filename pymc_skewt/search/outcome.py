"""A search's winner as the user gets it: in the data's units, in order, and with its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_skewt.em.runs import Run
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import AdaptedPrior, ResolvedPrior
from pymc_skewt.model.prior_density import log_jacobian
from pymc_skewt.model.setting import Setting
from pymc_skewt.search import starts, troubles
from pymc_skewt.search.engine import Status
from pymc_skewt.search.levels import Climb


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
    setting: Setting,
    winner: Climb,
    status: Status,
    *,
    floor: float | np.ndarray,
    given_start: bool = False,
    collapsed: Sequence[Run] = (),
    rescued: bool = False,
) -> Outcome:
    """Report a climb. `collapsed` are the runs that were given up, and `rescued` that all were."""
    order = np.arange(setting.structure.n_components)
    if not given_start and _components_are_alike(setting, winner.run):
        order = np.argsort(winner.parameters.center[:, 0], kind="stable")
    parameters = starts.widen(winner.parameters, max(1, setting.structure.q)).reorder(order)
    if not given_start:
        parameters = _longest_skew_first(setting, parameters)

    unidentified = np.zeros(parameters.scale.shape, bool)
    messages = []
    if status is not Status.INTERRUPTED:  # after Ctrl-C there is no time to look for trouble
        unidentified = troubles.unidentified(setting, parameters)
        messages = [
            *troubles.of_data(setting, parameters, unidentified),
            *troubles.of_search(setting, winner.run, parameters, collapsed, rescued, given_start),
            *troubles.of_convergence(setting, winner, given_start),
        ]

    history, nu_history = _histories(winner.run)
    return Outcome(
        parameters=_in_data_units(setting, parameters),
        order=order,
        history=history + _objective_offset(setting, winner.run),
        nu_history=nu_history[:, order],
        status=status,
        floor=floor * setting.units.spread**2,
        prior=_prior_used(setting, winner.run, order),
        unidentified=unidentified,
        troubles=messages,
    )


def _components_are_alike(setting: Setting, run: Run) -> bool:
    """Tell whether nothing that the user passed gives the components' numbers a meaning."""
    return (
        np.ptp(run.problem.penalty) == 0
        and (setting.prior is None or setting.prior.exchangeable)
        and not setting.structure.held
        and setting.sample.labels is None
    )


def _longest_skew_first(setting: Setting, parameters: Parameters) -> Parameters:
    """Sort the columns of each Delta, where their order is free."""
    structure = setting.structure
    if structure.family != "cfust" or not structure.free["delta"].all():
        return parameters
    lengths = (parameters.delta**2).sum(1, keepdims=True)
    columns = np.argsort(-lengths, kind="stable")
    return replace(parameters, delta=np.take_along_axis(parameters.delta, columns, 2))


def _in_data_units(setting: Setting, parameters: Parameters) -> Parameters:
    restored = parameters.restore(setting.units)
    if setting.held is None:
        return restored
    return restored.holding(setting.held, setting.structure.free)  # to the last digit


def _histories(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective and nu by iteration. A start at the optimum took one, to find out."""
    trace = run.trace or [(run.state.objective, run.state.parameters.nu)]
    return np.array([objective for objective, _ in trace]), np.array([nu for _, nu in trace])


def _objective_offset(setting: Setting, run: Run) -> float:
    """Return the constants that the fitter's objective leaves out, in the data's units."""
    offset = -setting.survey.observed_weight @ np.log(setting.units.spread)
    prior = run.problem.density
    if prior is None:
        return offset
    return offset + prior.normaliser - log_jacobian(run.problem.structure, setting.units)


def _prior_used(setting: Setting, run: Run, order: np.ndarray) -> ResolvedPrior | None:
    prior = run.problem.prior
    if setting.adaptive and isinstance(prior, AdaptedPrior):
        return prior.reorder(order).rescaled(setting.units.spread, setting.units.shift)
    return setting.prior
