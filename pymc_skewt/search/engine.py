"""The one search engine. It knows nothing of mixtures: it races climbs, and finishes the winner.

    propose   the caller's strategy hands candidates to `Engine.race`
    rounds    each round advances the leaders, at some level of rows and accuracy, and ranks them
    finish    the winner runs to its end, once, at the final level
    status    `Engine.search` says how it all ended

A `Level` is where a candidate is judged, such as a subsample with a rough kernel. Heights can be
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
    """How a climb, or a whole search, ended."""

    CONVERGED = "converged"  # a test of the optimum was made, and passed
    STALLED = "stalled"  # no step helps, but no such test has passed
    OUT_OF_ITERATIONS = "out of iterations"
    OUT_OF_BUDGET = "out of budget"
    COLLAPSED = "collapsed"
    INTERRUPTED = "interrupted"


class Climb(Protocol):
    """One candidate's progress at one level."""

    @property
    def level(self) -> "Level":
        """Where it is climbing."""

    @property
    def height(self) -> float:
        """The value that it is ranked by; higher is better."""

    @property
    def sound(self) -> bool:
        """False for a doubtful climb, which ranks below every sound one."""

    @property
    def status(self) -> Status | None:
        """How it ended, or None if it can go on."""

    @property
    def cost(self) -> float:
        """The work done so far, in the units of the budget."""

    @property
    def stage(self) -> str:
        """What a progress bar says meanwhile."""

    def step(self) -> bool:
        """Take one step, and tell whether there may be another."""


class Level(Protocol):
    """Some rows and some accuracy, at which candidates climb."""

    @property
    def n_rows(self) -> int:
        """After Ctrl-C, the climbs that have seen the most rows are preferred."""

    def start(self, entrant: Any) -> Any:
        """Return the `Climb` of a new candidate, or of a climb that comes from another level."""


ClimbT = TypeVar("ClimbT", bound=Climb)


@dataclass(frozen=True)
class Round:
    """One round of a race.

    The first `entrants` take `steps` more steps each, or with None run to their ends. The others
    wait behind them, in case those collapse. A climb is then out of the race if it ends within
    `same` of a better one, or if it trails the leader by more than `margin` plus `catch_up` times
    what it gained in the second half of the round.
    """

    level: Level
    steps: int | None = None
    entrants: int | None = None
    same: float = 0.0
    margin: float = inf
    catch_up: float = 0.0


@dataclass(frozen=True)
class Result(Generic[ClimbT]):
    """The end of a search. There is no winner if all collapsed, or if Ctrl-C came before any."""

    winner: ClimbT | None
    status: Status


@dataclass(frozen=True)
class _Lap(Generic[ClimbT]):
    """What one climb did in one round."""

    climb: ClimbT
    late_gain: float
    cost: float


def merit(climb: Climb) -> tuple[bool, float]:
    """Order the climbs of one level."""
    return climb.sound, climb.height


def _progress(climb: Climb) -> tuple[int, bool, float]:
    return climb.level.n_rows, *merit(climb)


def _contenders(laps: list[_Lap[ClimbT]], rules: Round, to_beat: float) -> list[ClimbT]:
    """Rank a round's climbs, without the hopeless and the repeats."""
    kept: list[ClimbT] = []
    for lap in sorted(laps, key=lambda lap: merit(lap.climb), reverse=True):
        target = max(to_beat, kept[0].height) if kept else to_beat
        reach = lap.climb.height + rules.margin + rules.catch_up * lap.late_gain
        repeats = any(abs(lap.climb.height - other.height) < rules.same for other in kept)
        if reach >= target and not repeats:
            kept.append(lap.climb)
    return kept


class Engine(Generic[ClimbT]):
    """Runs a search's climbs on some threads, and keeps its accounts.

    `report` is called after every step, with the name of the stage. The `budget` is in the climbs'
    own units of cost, never a clock's, so a search ends in the same place under any load.
    """

    def __init__(
        self,
        workers: Workers,
        report: Callable[[str], None] = lambda stage: None,
        budget: float = inf,
    ) -> None:
        self._workers = workers
        self._report = report
        self._budget = budget
        self._cut_short = False
        self._furthest: ClimbT | None = None
        self._under_way: list[ClimbT] = []
        self.spent = 0.0
        self.collapsed: list[ClimbT] = []

    def may_go_on(self) -> bool:
        """Ask before work that could be left out. A refusal ends the search as out of budget."""
        self._cut_short |= self.spent >= self._budget
        return not self._cut_short

    def race(
        self, entrants: Iterable[Any], rounds: Sequence[Round], to_beat: float = -inf
    ) -> list[ClimbT]:
        """Run the rounds, and return who is left: the last round's climbs first, by merit.

        A climb that has no hope of the height `to_beat` is out, even if it leads.
        """
        field = list(entrants)
        for rules in rounds:
            laps: list[_Lap[ClimbT]] = []
            while field and not laps:
                count = rules.entrants or len(field)
                laps = self._run_round(field[:count], rules)
                field = field[count:]
            field = _contenders(laps, rules, to_beat) + field
        return field

    def finish(self, entrants: Iterable[Any], level: Level) -> ClimbT | None:
        """Run the first entrant to its end, and the next only if that one collapses."""
        climbs = self.race(entrants, [Round(level, entrants=1)])
        return climbs[0] if climbs else None

    def search(self, strategy: Callable[[], ClimbT | None]) -> Result[ClimbT]:
        """Run a strategy, which races candidates here and returns a finished climb.

        Ctrl-C ends it, and the winner is then the best of the climbs that got furthest.
        """
        try:
            winner = strategy()
        except KeyboardInterrupt:
            self._workers.stop()
            self._note(self._under_way)
            return Result(self._furthest, Status.INTERRUPTED)
        if winner is None:
            return Result(None, Status.COLLAPSED)
        assert winner.status is not None
        return Result(winner, Status.OUT_OF_BUDGET if self._cut_short else winner.status)

    def _run_round(self, entrants: list[Any], rules: Round) -> list[_Lap[ClimbT]]:
        """Advance the entrants, and return the laps of those that did not collapse."""
        laps = list(self._workers.map(partial(self._run_lap, rules), entrants))
        self._note([lap.climb for lap in laps])
        self._under_way = []
        self.spent += sum(lap.cost for lap in laps)
        self.collapsed += [lap.climb for lap in laps if lap.climb.status is Status.COLLAPSED]
        return [lap for lap in laps if lap.climb.status is not Status.COLLAPSED]

    def _run_lap(self, rules: Round, entrant: Any) -> _Lap[ClimbT]:
        goes_on_here = getattr(entrant, "level", None) is rules.level
        cost_before = entrant.cost if goes_on_here else 0.0
        climb = entrant if goes_on_here else rules.level.start(entrant)
        self._under_way.append(climb)
        late_gain = 0.0
        if rules.steps is None:
            self._advance(climb, inf)
        elif self._advance(climb, rules.steps // 2):
            halfway = climb.height
            if self._advance(climb, rules.steps - rules.steps // 2):
                late_gain = max(0.0, climb.height - halfway)
        return _Lap(climb=climb, late_gain=late_gain, cost=climb.cost - cost_before)

    def _advance(self, climb: ClimbT, steps: float) -> bool:
        """Take up to so many steps, and tell whether the climb can go on."""
        going = climb.status is None
        while going and steps > 0:
            going = climb.step()
            self._report(climb.stage)
            steps -= 1
        return going

    def _note(self, climbs: list[ClimbT]) -> None:
        """Remember the best climb so far, for the event of Ctrl-C."""
        usable = [climb for climb in climbs if climb.status is not Status.COLLAPSED]
        if self._furthest is not None and self._furthest.status is not Status.COLLAPSED:
            usable.append(self._furthest)
        self._furthest = max(usable, key=_progress, default=None)
