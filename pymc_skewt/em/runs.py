"""The EM loop, with or without acceleration, as a run that is advanced one iteration at a time."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_skewt.em.estep import EStep
from pymc_skewt.em.mstep import m_step
from pymc_skewt.em.newton import Ascent
from pymc_skewt.em.objective import Problem, State
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.parameters import Parameters

#: Yields the state after each iteration, and returns whether the optimum was reached.
Steps = Generator[State, None, bool]

_WARM_UP = 5  # EM steps before acceleration; early on they are the larger ones
# The Monte Carlo E-step starts with few draws for each row, and adds one each iteration.
_FIRST_DRAWS, _MOST_DRAWS = 20, 300
_ROUNDING = 1e-12  # relative error of a summed log-likelihood
_LATTICE_NOISE = 2e-3  # error of one row's log density that a fit at q >= 4 must allow for
_NU_TOLERANCE = 1e-6  # FiMReSt's second stop: the relative change of nu in one iteration
# An adaptive prior is renewed this often, after short climbs, before a run begins.
_ADAPTATIONS, _ADAPTING_STEPS, _ADAPTING_TOLERANCE = 2, 8, 3.0
_LOOSE = 100  # a predicted rise up to this many tolerances passes, if no step can realise it


@dataclass(frozen=True)
class RunOptions:
    """How a run iterates."""

    tol: float
    method: str = "exact"
    nu_update: str = "ecm"
    accelerate: bool = True
    seed: int = 0  # of the Monte Carlo E-step, and of the starts
    confirm: bool = True  # False: stop when the steps do, without testing for the optimum
    warm_up: int = _WARM_UP
    measure: bool = True  # False: test for the optimum without the Hessian, which costs more
    adaptations: int = _ADAPTATIONS
    least_rise: float = 0.0  # a quasi-Newton step that promises less is not taken


def tolerance(problem: Problem, state: State, tol: float) -> float:
    """Return the rise of the objective that is not worth pursuing, or cannot be measured."""
    n, weight = problem.rows.source.n_rows, problem.rows.total_weight
    noise = _ROUNDING * max(abs(state.objective), weight)
    if problem.lattice_share:
        noise = _LATTICE_NOISE * weight * np.sqrt(problem.lattice_share / min(n, max(weight, 1)))
    return max(tol * min(1.0, weight), noise)


def _e_step(problem: Problem, options: RunOptions, iteration: int) -> EStep:
    draws = min(_FIRST_DRAWS + iteration, _MOST_DRAWS)
    return EStep(options.method, problem.n_points, draws, (options.seed, iteration))


def _em_step(problem: Problem, state: State, options: RunOptions, iteration: int) -> State:
    """Take one step that is sure not to fall, or stay. The states use the exact E-step."""
    e_step = _e_step(problem, options, iteration)
    basis = state if options.method == "exact" else problem.evaluate(state.parameters, e_step)
    if basis.objective == -np.inf:
        return state
    stepped = problem.evaluate(m_step(problem, basis, options.nu_update, None))
    return stepped if stepped.objective > state.objective else state


def _confirm(ascent: Ascent, limit: float) -> Steps:
    """Alternate measuring the Hessian and climbing, until it shows the optimum or no step helps."""
    while True:
        before = ascent.state
        left = ascent.measure(limit)
        if ascent.state is not before:
            yield ascent.state
        yield from ascent.climb(limit)
        if left < limit or ascent.state.objective - before.objective < limit:
            return left < _LOOSE * limit


def _settle(
    problem: Problem, state: State, options: RunOptions, ascent: Ascent | None = None
) -> Steps:
    """Climb by quasi-Newton steps, from `ascent` and then from fresh coordinates, to the optimum.

    Without a Hessian, the test of the optimum is that a whole new climb gains nothing.
    """
    while True:
        ascent = ascent or Ascent(problem, state)
        limit = tolerance(problem, state, options.tol)
        # The t-CDF's coarser rules have small jumps, so their Hessian cannot be measured closely.
        measurable = options.measure and not problem.lattice_share and ascent.can_measure
        yield from ascent.climb(limit, options.least_rise)
        confirmed = measurable and (yield from _confirm(ascent, limit))
        if confirmed and not problem.penalised:  # a penalty must be renewed with the new sizes
            return True
        if ascent.state.objective - state.objective < limit:
            return confirmed or not measurable
        state = problem.evaluate(ascent.state.parameters) if problem.penalised else ascent.state
        ascent = None


def _is_optimum(problem: Problem, parameters: Parameters, options: RunOptions) -> bool:
    """Tell whether quasi-Newton steps from here would gain less than the tolerance."""
    start = problem.evaluate(parameters)
    ceiling = start.objective + tolerance(problem, start, options.tol)
    steps = _settle(problem, start, options)
    try:
        while next(steps).objective <= ceiling:
            pass
    except StopIteration as end:
        return end.value
    return False


def plain(problem: Problem, state: State, options: RunOptions, iteration: int) -> Steps:
    """Iterate EM as the papers do. Small steps prompt a test of the optimum; they do not end it."""
    next_test = 0
    while True:
        previous, iteration = state, iteration + 1
        e_step = _e_step(problem, options, iteration)
        inner = None if options.method == "monte_carlo" else e_step
        state = problem.evaluate(m_step(problem, state, options.nu_update, inner), e_step)
        if state.objective == -np.inf:
            return False
        yield state
        change = abs(state.objective - previous.objective)
        limit = tolerance(problem, state, options.tol)
        small = options.confirm and options.tol > 0 and change < limit
        if small and problem.penalised:
            small = np.allclose(state.parameters.nu, previous.parameters.nu, _NU_TOLERANCE, 0)
        if small and iteration >= next_test:
            if _is_optimum(problem, state.parameters, options):
                return True
            next_test = iteration + 10 + iteration // 4


class Start(NamedTuple):
    """Parameters to start from, and the iterations on the same rows that led to them."""

    parameters: Parameters
    trace: Sequence[tuple[float, np.ndarray]] = ()
    guide: Standardised | None = None  # a sample of the rows, for which this start is the optimum
    ascent: Ascent | None = None  # the climb that ended here, to go on with


class Run:
    """One start's progress."""

    def __init__(self, problem: Problem, start: Start, options: RunOptions) -> None:
        self.problem = problem
        self.n_steps = 0  # its own, with those that adapted the prior
        if problem.adapter is not None:
            start = self._adapt(start, options.adaptations if start.guide is None else 0)
        self.trace = list(start.trace)  # each iteration's objective and nu
        self.ascent: Ascent | None = None
        if not options.accelerate:
            e_step = _e_step(self.problem, options, len(self.trace))
            self.state = self.problem.evaluate(start.parameters, e_step)
            self._steps = plain(self.problem, self.state, options, len(self.trace))
        elif start.ascent is not None:
            self.ascent = start.ascent.moved_to(self.problem)
            self.state = self.ascent.state
            self._steps = self._accelerated(options, start.guide)
        else:
            self.state = self.problem.evaluate(start.parameters)
            self._steps = self._accelerated(options, start.guide)
        self.converged = False
        self.ended = self.state.objective == -np.inf

    def _adapt(self, start: Start, rounds: int) -> Start:
        """Let an adaptive prior and the parameters settle on each other. The run then holds it."""
        parameters = start.parameters
        for _ in range(rounds):
            problem = self.problem.adapted(parameters)
            state = problem.evaluate(parameters)
            if state.objective == -np.inf:
                break
            climb = Ascent(problem, state, brief=True).climb(_ADAPTING_TOLERANCE)
            for step in islice(climb, _ADAPTING_STEPS):
                parameters = step.parameters
                self.n_steps += 1
        self.problem = self.problem.adapted(parameters)
        return Start(parameters, guide=start.guide, ascent=None if rounds else start.ascent)

    def _accelerated(self, options: RunOptions, guide: Standardised | None) -> Steps:
        """Take a few EM steps, then quasi-Newton ones. No step lowers the exact objective."""
        problem, state = self.problem, self.state
        for iteration in range(options.warm_up if guide is None and self.ascent is None else 0):
            stepped = _em_step(problem, state, options, iteration)
            if stepped is state:
                break
            rise = stepped.objective - state.objective
            state = stepped
            yield state
            if rise < options.least_rise:
                break
        if self.ascent is None:
            brief = guide is None and not options.confirm
            self.ascent = Ascent(problem, state, brief)
            if guide is not None and self.ascent.can_measure and not problem.lattice_share:
                self.ascent.borrow_curvature(guide)
        if not options.confirm:
            yield from self.ascent.climb(tolerance(problem, state, options.tol), options.least_rise)
            return False
        return (yield from _settle(problem, state, options, self.ascent))

    def step(self) -> None:
        """Do one iteration, or find that the run has ended."""
        self.n_steps += 1
        try:
            self.state = next(self._steps)
            self.trace.append((self.state.objective, self.state.parameters.nu))
        except StopIteration as end:
            self.converged = end.value
            self.ended = True
