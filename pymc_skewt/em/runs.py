"""The EM loop, with or without acceleration, as a run that is advanced one iteration at a time."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_skewt.em.estep import EStep
from pymc_skewt.em.mstep import m_step
from pymc_skewt.em.newton import Ascent
from pymc_skewt.em.objective import Objective, State
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.blocks.variances import learn_variances
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters

#: Yields the state after each iteration, and returns whether the optimum was reached.
Steps = Generator[State, None, bool]

_WARM_UP = 5  # EM steps before acceleration; early on they are the larger ones
# The Monte Carlo E-step starts with few draws for each row, and adds one each iteration.
_FIRST_DRAWS = 20
_MOST_DRAWS = 300
_ROUNDING = 1e-12  # relative error of a summed log-likelihood
_LATTICE_NOISE = 2e-3  # error of one row's log density that a fit at q >= 4 must allow for
_NU_TOLERANCE = 1e-6  # FiMReSt's second stop: the relative change of nu in one iteration
# An adaptive prior is renewed this often, after short ascents, before a run begins.
_ADAPTATIONS = 2
_ADAPTING_STEPS = 8
_ADAPTING_TOLERANCE = 3.0
# A test of the optimum is costly. After one fails, plain EM waits this many iterations, and this
# share of those so far.
_TEST_WAIT = 10
_TEST_WAIT_SHARE = 0.25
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
    quasi_newton: bool = True  # False: an EM step that gains under `least_rise` ends the run


def tolerance(objective: Objective, state: State, tol: float) -> float:
    """Return the rise of the objective that is not worth pursuing, or cannot be measured."""
    weight = objective.rows.total_weight
    noise = _ROUNDING * max(abs(state.value), weight)
    if objective.lattice_share:
        independent_rows = min(objective.rows.source.n_rows, max(weight, 1))
        noise = _LATTICE_NOISE * weight * np.sqrt(objective.lattice_share / independent_rows)
    return max(tol * min(1.0, weight), noise)


def _e_step(objective: Objective, options: RunOptions, iteration: int) -> EStep:
    draws = min(_FIRST_DRAWS + iteration, _MOST_DRAWS)
    seed = (options.seed, iteration)
    return EStep(
        method=options.method,
        n_points=objective.n_points,
        draws=draws,
        seed=seed,
        class_of=objective.class_of,
    )


def _em_step(objective: Objective, state: State, options: RunOptions, iteration: int) -> State:
    """Take one step that is sure not to fall, or stay. The states use the exact E-step."""
    e_step = _e_step(objective, options, iteration)
    basis = state if options.method == "exact" else objective.evaluate(state.parameters, e_step)
    if basis.value == -np.inf:
        return state
    stepped = objective.evaluate(m_step(objective, basis, options.nu_update))
    return stepped if stepped.value > state.value else state


def _confirm(ascent: Ascent, limit: float) -> Steps:
    """Alternate measuring the Hessian and stepping, until it shows the optimum or no step helps."""
    while True:
        before = ascent.state
        left = ascent.measure(limit)
        if ascent.state is not before:
            yield ascent.state
        yield from ascent.ascend(limit)
        if left < limit or ascent.state.value - before.value < limit:
            return left < _LOOSE * limit


def _converge(objective: Objective, state: State, options: RunOptions, ascent: Ascent) -> Steps:
    """Go by quasi-Newton steps, from `ascent` and then from fresh coordinates, to the optimum.

    Without a Hessian, the test of the optimum is that a whole new ascent gains nothing.
    """
    while True:
        limit = tolerance(objective, state, options.tol)
        # The t-CDF's coarser rules have small jumps, so their Hessian cannot be measured closely.
        measurable = options.measure and not objective.lattice_share and ascent.can_measure
        yield from ascent.ascend(limit, options.least_rise)
        confirmed = False
        if measurable:
            confirmed = yield from _confirm(ascent, limit)
        if confirmed and not objective.penalised:  # a penalty must be renewed with the new sizes
            return True
        if ascent.state.value - state.value < limit:
            return confirmed or not measurable
        state = objective.evaluate(ascent.state.parameters) if objective.penalised else ascent.state
        ascent = Ascent(objective, state)


def _is_optimum(objective: Objective, parameters: Parameters, options: RunOptions) -> bool:
    """Tell whether quasi-Newton steps from here would gain less than the tolerance."""
    start = objective.evaluate(parameters)
    ceiling = start.value + tolerance(objective, start, options.tol)
    steps = _converge(objective, start, options, Ascent(objective, start))
    try:
        while next(steps).value <= ceiling:
            pass
    except StopIteration as end:
        return end.value
    return False


def _is_small_step(objective: Objective, before: State, after: State, tol: float) -> bool:
    """Tell whether an iteration changed the objective, and a penalised nu, by next to nothing."""
    if not abs(after.value - before.value) < tolerance(objective, after, tol):
        return False
    if not objective.penalised:
        return True
    return np.allclose(after.parameters.nu, before.parameters.nu, rtol=_NU_TOLERANCE, atol=0)


def plain(objective: Objective, state: State, options: RunOptions, iteration: int) -> Steps:
    """Iterate EM as the papers do. Small steps prompt a test of the optimum; they do not end it."""
    may_converge = options.confirm and options.tol > 0
    next_test = 0
    while True:
        previous = state
        iteration += 1
        e_step = _e_step(objective, options, iteration)
        if options.method == "monte_carlo":  # ECME cannot search a noisy function
            parameters = m_step(objective, state, options.nu_update)
        else:
            parameters = m_step(objective, state, options.nu_update, e_step)
        state = objective.evaluate(parameters, e_step)
        if state.value == -np.inf:
            return False
        yield state
        test_is_due = may_converge and iteration >= next_test
        if test_is_due and _is_small_step(objective, previous, state, options.tol):
            if _is_optimum(objective, state.parameters, options):
                return True
            next_test = iteration + _TEST_WAIT + int(_TEST_WAIT_SHARE * iteration)


def _warm_up(
    objective: Objective, state: State, options: RunOptions
) -> Generator[State, None, State]:
    """Yield the states of a few EM steps, for as long as they rise, and return the last."""
    for iteration in range(options.warm_up):
        stepped = _em_step(objective, state, options, iteration)
        if stepped is state:
            break
        rise = stepped.value - state.value
        state = stepped
        yield state
        if rise < options.least_rise:
            break
    return state


class Start(NamedTuple):
    """Parameters to start from, and the iterations on the same rows that led to them."""

    parameters: Parameters
    trace: Sequence[tuple[float, np.ndarray]] = ()
    guide: Standardised | None = None  # a sample of the rows, for which this start is the optimum
    ascent: Ascent | None = None  # the ascent that ended here, to go on with


class Run:
    """One start's progress."""

    def __init__(self, objective: Objective, start: Start, options: RunOptions) -> None:
        self.objective = objective
        self.n_steps = 0  # its own, with those that adapted the prior
        if objective.blocks.groups is not None:
            start = self._learn_variances(start, rounds=1 + options.adaptations)
        if objective.adapter is not None:
            start = self._adapt(start, options.adaptations if start.guide is None else 0)
        self.trace = list(start.trace)  # each iteration's objective and nu
        self.ascent: Ascent | None = None
        if not options.accelerate:
            e_step = _e_step(self.objective, options, len(self.trace))
            self.state = self.objective.evaluate(start.parameters, e_step)
            self._steps = plain(self.objective, self.state, options, len(self.trace))
        elif start.ascent is not None:
            self.ascent = start.ascent.moved_to(self.objective)
            self.state = self.ascent.state
            self._steps = self._accelerated(options, start.guide)
        else:
            self.state = self.objective.evaluate(start.parameters)
            self._steps = self._accelerated(options, start.guide)
        self.converged = False
        self.ended = self.state.value == -np.inf

    def _learn_variances(self, start: Start, rounds: int) -> Start:
        """Take EM steps that also learn how much the groups differ. The run then holds that."""
        parameters = start.parameters
        for _ in range(rounds):
            objective = self.objective.adapted(parameters)
            state = objective.evaluate(parameters)
            self.n_steps += 1
            if state.value == -np.inf:
                break
            assert isinstance(state.parameters, Conditional)
            learned = learn_variances(state.parameters, Expectations(state.sums, parameters))
            parameters = m_step(objective, replace(state, parameters=learned), "ecm")
        return Start(parameters)

    def _adapt(self, start: Start, rounds: int) -> Start:
        """Let an adaptive prior and the parameters settle on each other. The run then holds it."""
        parameters = start.parameters
        for _ in range(rounds):
            objective = self.objective.adapted(parameters)
            state = objective.evaluate(parameters)
            if state.value == -np.inf:
                break
            steps = Ascent(objective, state, brief=True).ascend(_ADAPTING_TOLERANCE)
            for step in islice(steps, _ADAPTING_STEPS):
                parameters = step.parameters
                self.n_steps += 1
        self.objective = self.objective.adapted(parameters)
        return Start(parameters, guide=start.guide, ascent=None if rounds else start.ascent)

    def _accelerated(self, options: RunOptions, guide: Standardised | None) -> Steps:
        """Take a few EM steps, then quasi-Newton ones. No step lowers the exact objective."""
        objective = self.objective
        state = self.state
        if self.ascent is None and guide is None:
            state = yield from _warm_up(objective, state, options)
        if not options.quasi_newton:
            return True
        if self.ascent is None:
            self.ascent = Ascent(objective, state, brief=guide is None and not options.confirm)
            if guide is not None and self.ascent.can_measure and not objective.lattice_share:
                self.ascent.borrow_curvature(guide)
        if options.confirm:
            return (yield from _converge(objective, state, options, self.ascent))
        limit = tolerance(objective, state, options.tol)
        yield from self.ascent.ascend(limit, options.least_rise)
        return False

    def step(self) -> None:
        """Do one iteration, or find that the run has ended."""
        self.n_steps += 1
        try:
            self.state = next(self._steps)
            self.trace.append((self.state.value, self.state.parameters.nu))
        except StopIteration as end:
            self.converged = end.value
            self.ended = True
