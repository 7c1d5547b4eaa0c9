"""Search for the best fit of one model, and report it in the data's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_skewt.data.survey import SAMPLE_ROWS, take_rows
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.runs import Run
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import AdaptedPrior, ResolvedPrior
from pymc_skewt.model.prior_density import check_has_mode, log_jacobian
from pymc_skewt.model.setting import Setting
from pymc_skewt.search import degeneracy, starts, troubles
from pymc_skewt.search.multistart import Search
from pymc_skewt.search.plan import Plan
from pymc_skewt.search.stages import Stages


@dataclass(frozen=True)
class Outcome:
    """A fit, in the data's units."""

    parameters: Parameters
    history: np.ndarray
    nu_history: np.ndarray
    converged: bool
    floor: np.ndarray
    prior: ResolvedPrior | None
    unidentified: np.ndarray
    troubles: list[str]  # to warn of
    interrupted: bool


def find_best(
    setting: Setting, plan: Plan, workers: Workers, report: Callable[[str], None]
) -> Outcome:
    """Fit. `report` is called after every iteration of every run, with the stage's name."""
    if setting.prior is not None:
        check_has_mode(setting.prior, setting.structure)
    floors = degeneracy.choose_floors(setting, plan.floor)
    attempts = [(floors.usual, False), (floors.rescue, True)]
    if setting.wide:
        attempts, plan = attempts[1:], replace(plan, n_init=plan.n_init or 1)
    for floor, last_resort in attempts:
        search = Search(Stages(setting, plan, floor, last_resort, workers, report))
        given = _given(setting, plan, floor)
        try:
            run = search.best(given)
        except KeyboardInterrupt:
            workers.stop()
            return make_outcome(setting, plan, search.best_so_far(given), floor, None)
        if run is not None:
            return make_outcome(setting, plan, run, floor, search.collapsed(), last_resort)
    raise ValueError(
        "No start has a finite likelihood on X. Look for placeholder values in X, check "
        "init, or let nu be estimated."
    )


def _given(setting: Setting, plan: Plan, floor: float) -> Parameters | list[starts.Cluster] | None:
    """Return the user's start or partition, in the fitter's units."""
    init, g = plan.init, setting.structure.n_components
    if isinstance(init, str):
        return None
    if isinstance(init, Parameters):
        return init.standardise(setting.units)
    rng = np.random.default_rng(plan.schedule.seed)
    members = [np.flatnonzero(init == k) for k in range(g)]
    picks = [rng.permutation(rows)[: SAMPLE_ROWS // g] for rows in members]
    rows, indices = take_rows(setting.source, np.concatenate(picks))
    inflation = np.array([len(a) / len(b) for a, b in zip(members, picks, strict=True)])
    values, labels = setting.units.standardise(rows.values), init[indices]
    values = starts.uncensored(values, setting.sample_limits)
    return starts.make_clusters(values, rows.counted * inflation[labels], labels, g, floor)


def _order(setting: Setting, plan: Plan, parameters: Parameters) -> np.ndarray:
    """Sort components by their centres, unless the user has given their numbers a meaning."""
    alike = np.ptp(plan.penalty) == 0 and (setting.prior is None or setting.prior.exchangeable)
    named = setting.structure.held or setting.sample.labels is not None
    if isinstance(plan.init, str) and alike and not named:
        return np.argsort(parameters.center[:, 0], kind="stable")
    return np.arange(len(parameters.nu))


def make_outcome(
    setting: Setting,
    plan: Plan,
    run: Run,
    floor: float,
    collapsed: list[Run] | None,
    rescued: bool = False,
) -> Outcome:
    """Report a run. `collapsed` is None after Ctrl-C, when there is no time to look for trouble."""
    structure, units = setting.structure, setting.units
    order = _order(setting, plan, run.state.parameters)
    parameters = starts.widen(run.state.parameters, max(1, structure.q)).reorder(order)
    if structure.family == "cfust" and isinstance(plan.init, str) and structure.free["delta"].all():
        columns = np.argsort(-(parameters.delta**2).sum(1, keepdims=True), kind="stable")
        parameters = replace(parameters, delta=np.take_along_axis(parameters.delta, columns, 2))
    offset = -setting.survey.observed_weight @ np.log(units.spread)
    prior = setting.prior
    if run.problem.prior is not None and run.problem.density is not None:
        offset += run.problem.density.normaliser - log_jacobian(run.problem.structure, units)
        if setting.adaptive and isinstance(run.problem.prior, AdaptedPrior):
            prior = run.problem.prior.reorder(order).rescaled(*reversed(units))
    # A start that is already the optimum counts as one iteration, which found that out.
    trace = run.trace or [(run.state.objective, run.state.parameters.nu)]
    objectives, nus = map(np.array, zip(*trace, strict=True))
    histories, floors = (objectives + offset, nus[:, order]), floor * units.spread**2
    unseen, messages = np.zeros(parameters.scale.shape, bool), []
    if collapsed is not None:
        unseen, started = troubles.unidentified(setting, parameters), not isinstance(plan.init, str)
        messages = troubles.of_data(setting, parameters, unseen)
        messages += troubles.of_search(setting, run, parameters, collapsed, rescued, started)
        if not run.converged:
            cure = troubles.cure(setting, started, *["more starts"] * (not started))
            if len(trace) >= plan.max_iter:
                faster = "" if plan.schedule.accelerate else ", or use accelerate=True"
                cure = f"Raise max_iter{faster}."
            messages.append(
                f"The fit did not converge to an optimum in {len(trace)} iterations. {cure}"
            )
    converged, interrupted = run.converged and collapsed is not None, collapsed is None
    parameters = parameters.restore(units)
    if setting.held is not None:  # to the last digit
        parameters = parameters.holding(setting.held, structure.free)
    return Outcome(parameters, *histories, converged, floors, prior, unseen, messages, interrupted)
