"""The one search engine. It knows nothing of mixtures: it races attempts, and finishes the winner.

    propose   the caller's strategy hands candidates to `Engine.race`
    rounds    each round advances the leaders, at some stage of rows and accuracy, and ranks them
    finish    the winner runs to its end, once, at the final stage
    status    `Engine.search` says how it all ended

A `Stage` is where a candidate is judged, such as a subsample with a rough kernel. Values can be
compared only on the same rows, with the same kernel.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial
from math import inf
from typing import Any, Generic, Protocol, TypeVar

from pymc_skewt.data.workers import Workers


class Status(Enum):
    """How an attempt, or a whole search, ended."""

    CONVERGED = "converged"  # a test of the optimum was made, and passed
    STALLED = "stalled"  # no step helps, but no such test has passed
    OUT_OF_ITERATIONS = "out of iterations"
    OUT_OF_BUDGET = "out of budget"
    COLLAPSED = "collapsed"
    INTERRUPTED = "interrupted"


class Attempt(Protocol):
    """One candidate's progress at one stage."""

    @property
    def stage(self) -> "Stage":
        """Where it is running."""

    @property
    def value(self) -> float:
        """The value that it is ranked by; higher is better."""

    @property
    def sound(self) -> bool:
        """False for a doubtful attempt, which ranks below every sound one."""

    @property
    def status(self) -> Status | None:
        """How it ended, or None if it can go on."""

    @property
    def cost(self) -> float:
        """The work done so far, in the units of the budget."""

    @property
    def description(self) -> str:
        """What a progress bar says meanwhile."""

    def step(self) -> bool:
        """Take one step, and tell whether there may be another."""


class Stage(Protocol):
    """Some rows and some accuracy, at which candidates are run."""

    @property
    def n_rows(self) -> int:
        """After Ctrl-C, the attempts that have seen the most rows are preferred."""

    def start(self, entrant: Any) -> Any:
        """Return the `Attempt` of a new candidate, or of one that comes from another stage."""


AttemptT = TypeVar("AttemptT", bound=Attempt)


@dataclass(frozen=True)
class Round:
    """One round of a race.

    The first `entrants` take `steps` more steps each, or with None run to their ends. The others
    wait behind them, in case those collapse. An attempt is then out of the race if it ends within
    `same` of a better one, or if it trails the leader by more than `margin` plus `catch_up` times
    what it gained in the second half of the round.
    """

    stage: Stage
    steps: int | None = None
    entrants: int | None = None
    same: float = 0.0
    margin: float = inf
    catch_up: float = 0.0


@dataclass(frozen=True)
class Result(Generic[AttemptT]):
    """The end of a search. There is no winner if all collapsed, or if Ctrl-C came before any."""

    winner: AttemptT | None
    status: Status


@dataclass(frozen=True)
class _Turn(Generic[AttemptT]):
    """What one attempt did in one round."""

    attempt: AttemptT
    late_gain: float
    cost: float


def merit(attempt: Attempt) -> tuple[bool, float]:
    """Order the attempts of one stage."""
    return attempt.sound, attempt.value


def _progress(attempt: Attempt) -> tuple[int, bool, float]:
    return attempt.stage.n_rows, *merit(attempt)


def _contenders(turns: list[_Turn[AttemptT]], rules: Round, to_beat: float) -> list[AttemptT]:
    """Rank a round's attempts, without those too far behind and the repeats."""
    kept: list[AttemptT] = []
    for turn in sorted(turns, key=lambda turn: merit(turn.attempt), reverse=True):
        target = max(to_beat, kept[0].value) if kept else to_beat
        reach = turn.attempt.value + rules.margin + rules.catch_up * turn.late_gain
        repeats = any(abs(turn.attempt.value - other.value) < rules.same for other in kept)
        if reach >= target and not repeats:
            kept.append(turn.attempt)
    return kept


class Engine(Generic[AttemptT]):
    """Runs a search's attempts on some threads, and keeps its accounts.

    `report` is called after every step, with the attempt's description. The `budget` is in the
    attempts' own units of cost, never a clock's, so a search ends in the same place under any load.
    """

    def __init__(
        self,
        workers: Workers,
        report: Callable[[str], None] = lambda stage: None,
        budget: float = inf,
    ) -> None:
        self._workers = workers
        self._report = report
        self.budget = budget
        self._cut_short = False
        self._furthest: AttemptT | None = None
        self._under_way: list[AttemptT] = []
        self.spent = 0.0
        self.collapsed: list[AttemptT] = []

    def affords(self, cost: float = 0.0) -> bool:
        """Ask before work that could be left out. A refusal ends the search as out of budget."""
        has_budget = self.spent + cost < self.budget
        self._cut_short |= not has_budget
        return has_budget

    def race(
        self, entrants: Iterable[Any], rounds: Sequence[Round], to_beat: float = -inf
    ) -> list[AttemptT]:
        """Run the rounds, and return who is left: the last round's attempts first, by merit.

        An attempt that cannot reach the value `to_beat` is out, even if it leads.
        """
        field = list(entrants)
        for rules in rounds:
            turns: list[_Turn[AttemptT]] = []
            while field and not turns:
                count = rules.entrants or len(field)
                turns = self._run_round(field[:count], rules)
                field = field[count:]
            field = _contenders(turns, rules, to_beat) + field
        return field

    def finish(self, entrants: Iterable[Any], stage: Stage) -> AttemptT | None:
        """Run the first entrant to its end, and the next only if that one collapses."""
        attempts = self.race(entrants, [Round(stage, entrants=1)])
        return attempts[0] if attempts else None

    def search(self, strategy: Callable[[], AttemptT | None]) -> Result[AttemptT]:
        """Run a strategy, which races candidates here and returns a finished attempt.

        Ctrl-C ends it, and the winner is then the best of the attempts that got furthest.
        """
        try:
            winner = strategy()
        except KeyboardInterrupt:
            self._workers.stop()
            self._note(self._under_way)
            return Result(self._furthest, Status.INTERRUPTED)
        if winner is None:
            return Result(None, Status.COLLAPSED)
        if self._cut_short:
            return Result(winner, Status.OUT_OF_BUDGET)
        assert winner.status is not None
        return Result(winner, winner.status)

    def _run_round(self, entrants: list[Any], rules: Round) -> list[_Turn[AttemptT]]:
        """Advance the entrants, and return the turns of those that did not collapse."""
        allowance = (self.budget - self.spent) / len(entrants)
        turns = list(self._workers.map(partial(self._run_turn, rules, allowance), entrants))
        self._note([turn.attempt for turn in turns])
        self._under_way = []
        self.spent += sum(turn.cost for turn in turns)
        self.collapsed += [
            turn.attempt for turn in turns if turn.attempt.status is Status.COLLAPSED
        ]
        return [turn for turn in turns if turn.attempt.status is not Status.COLLAPSED]

    def _run_turn(self, rules: Round, allowance: float, entrant: Any) -> _Turn[AttemptT]:
        goes_on_here = getattr(entrant, "stage", None) is rules.stage
        cost_before = entrant.cost if goes_on_here else 0.0
        attempt = entrant if goes_on_here else rules.stage.start(entrant)
        self._under_way.append(attempt)
        advance = partial(self._advance, attempt, most_cost=cost_before + allowance)
        late_gain = 0.0
        if rules.steps is None:
            advance(inf)
        elif advance(rules.steps // 2):
            halfway = attempt.value
            if advance(rules.steps - rules.steps // 2):
                late_gain = max(0.0, attempt.value - halfway)
        return _Turn(attempt=attempt, late_gain=late_gain, cost=attempt.cost - cost_before)

    def _advance(self, attempt: AttemptT, steps: float, most_cost: float) -> bool:
        """Take up to so many steps, and tell whether the attempt can go on."""
        going = attempt.status is None
        while going and steps > 0:
            if attempt.cost >= most_cost:
                self._cut_short = True
                return False
            going = attempt.step()
            self._report(attempt.description)
            steps -= 1
        return going

    def _note(self, attempts: list[AttemptT]) -> None:
        """Remember the best attempt so far, for the event of Ctrl-C."""
        usable = [attempt for attempt in attempts if attempt.status is not Status.COLLAPSED]
        if self._furthest is not None and self._furthest.status is not Status.COLLAPSED:
            usable.append(self._furthest)
        self._furthest = max(usable, key=_progress, default=None)
