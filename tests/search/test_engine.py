"""The engine, on a toy: walkers that close half of the gap to their summits with each step."""

from dataclasses import dataclass

import pytest

from pymc_skewt.data.workers import Workers
from pymc_skewt.search.engine import Engine, Round, Status


@dataclass
class Hill:
    name: str
    foot: float
    summit: float
    pace: float = 0.5
    collapses_at: float = float("inf")  # a value
    sound: bool = True


@dataclass
class Slope:
    n_rows: int = 1
    checks: bool = False
    most_steps: int = 1000

    def start(self, entrant):
        if isinstance(entrant, Hill):
            return Walker(self, entrant, entrant.foot)
        return Walker(self, entrant.hill, entrant.value)


@dataclass
class Walker:
    stage: Slope
    hill: Hill
    value: float
    cost: float = 0
    description: str = "rising"

    @property
    def sound(self):
        return self.hill.sound

    @property
    def status(self):
        if self.value >= self.hill.collapses_at:
            return Status.COLLAPSED
        if self.hill.summit - self.value < 1e-6:
            return Status.CONVERGED if self.stage.checks else Status.STALLED
        return Status.OUT_OF_ITERATIONS if self.cost >= self.stage.most_steps else None

    def step(self):
        self.value += self.hill.pace * (self.hill.summit - self.value)
        self.cost += 1
        return self.status is None


ROUGH = Slope()
FINAL = Slope(n_rows=10, checks=True)


def names(walkers):
    return "".join(walker.hill.name for walker in walkers)


@pytest.fixture(params=[1, 3], ids=["one thread", "three"])
def workers(request):
    with Workers(request.param) as workers:
        yield workers


def test_only_the_leaders_are_paid_for(workers):
    engine = Engine(workers)
    hills = [Hill("a", 0, 8), Hill("b", 0, 32), Hill("c", 0, 16)]
    left = engine.race(hills, [Round(ROUGH, steps=2), Round(ROUGH, steps=1, entrants=1)])
    assert names(left) == "bca"
    assert [walker.value for walker in left] == [28, 12, 6]
    assert engine.spent == 3 * 2 + 1


def test_an_attempt_that_is_behind_but_fast_stays_in(workers):
    hills = [Hill("a", 20, 20), Hill("b", 0, 100, pace=0.04), Hill("c", 15, 16)]
    rules = Round(ROUGH, steps=4, margin=1, catch_up=2)
    assert names(Engine(workers).race(hills, [rules])) == "ab"
    assert names(Engine(workers).race(hills, [rules], to_beat=25)) == "b"
    assert names(Engine(workers).race(hills, [rules], to_beat=50)) == ""


def test_one_optimum_takes_one_place(workers):
    hills = [Hill("a", 0, 5), Hill("b", 4, 5), Hill("c", 0, 3)]
    assert len(Engine(workers).race(hills, [Round(ROUGH, same=0.01)])) == 2


def test_a_doubtful_attempt_ranks_last_however_high(workers):
    hills = [Hill("a", 0, 99, sound=False), Hill("b", 0, 1)]
    assert names(Engine(workers).race(hills, [Round(ROUGH)])) == "ba"


def test_the_next_is_finished_when_the_leader_collapses(workers):
    engine = Engine(workers)
    hills = [Hill("a", 0, 100, collapses_at=90), Hill("b", 0, 10), Hill("c", 0, 5)]
    result = engine.search(lambda: engine.finish(engine.race(hills, [Round(ROUGH, 2)]), FINAL))
    assert (result.winner.hill.name, result.winner.stage) == ("b", FINAL)
    assert result.status is Status.CONVERGED
    assert names(engine.collapsed) == "a"


@pytest.mark.parametrize(
    ("hill", "stage", "status"),
    [
        (Hill("a", 0, 1), FINAL, Status.CONVERGED),
        (Hill("a", 0, 1), ROUGH, Status.STALLED),
        (Hill("a", 0, 1), Slope(checks=True, most_steps=3), Status.OUT_OF_ITERATIONS),
        (Hill("a", 0, 1, collapses_at=0.9), FINAL, Status.COLLAPSED),
    ],
)
def test_the_status_says_how_it_ended(workers, hill, stage, status):
    engine = Engine(workers)
    assert engine.search(lambda: engine.finish([hill], stage)).status is status


@pytest.mark.parametrize(
    ("budget", "summit", "status"), [(4, 2, Status.OUT_OF_BUDGET), (10, 5, Status.CONVERGED)]
)
def test_a_budget_counts_only_if_it_refused_work(workers, budget, summit, status):
    engine = Engine(workers, budget=budget)

    def ever_higher():
        for top in range(1, 6):
            if not engine.affords():
                break
            leaders = engine.race([Hill("a", 0, top)], [Round(ROUGH, steps=2)])
        engine.budget += 100
        return engine.finish(leaders, FINAL)

    result = engine.search(ever_higher)
    assert result.status is status
    assert result.winner.value == pytest.approx(summit)
    assert engine.spent > budget


def test_a_budget_ends_a_run_that_is_under_way(workers):
    engine = Engine(workers, budget=3)
    result = engine.search(lambda: engine.finish([Hill("a", 0, 5)], FINAL))
    assert result.status is Status.OUT_OF_BUDGET
    assert engine.spent == 3


@pytest.mark.parametrize(("after", "name", "stage"), [(3, "b", ROUGH), (5, "b", FINAL)])
def test_ctrl_c_keeps_the_attempt_that_got_furthest(after, name, stage):
    stages = []

    def report(stage):
        stages.append(stage)
        if len(stages) == after:
            raise KeyboardInterrupt

    engine = Engine(Workers(), report)
    hills = [Hill("a", 0, 1), Hill("b", 0, 8)]
    result = engine.search(lambda: engine.finish(engine.race(hills, [Round(ROUGH, 2)]), FINAL))
    assert result.status is Status.INTERRUPTED
    assert (result.winner.hill.name, result.winner.stage) == (name, stage)
