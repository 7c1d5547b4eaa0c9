"""Quasi-Newton ascent on the score, and the test of whether a point is the optimum.

SciPy's BFGS runs to its own end, and each update costs a product of matrices. The fitter needs to
take steps one at a time, and to replace the estimated curvature by a measured one.
"""

import copy
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from pymc_skewt.em.chart import Chart
from pymc_skewt.em.objective import Objective, State
from pymc_skewt.em.rows import Standardised

_SUFFICIENT_RISE, _SUFFICIENT_FLATTENING = 1e-4, 0.9  # the usual Wolfe conditions
_LINE_TRIALS = 20
_SHARE_LEFT = 5e-3  # of the tolerance: on a flat ridge the predicted rise is far too small
_LONGEST_STEP = 1.0  # in units of a component's own spread
_DENSE_UP_TO, _MEMORY = 1500, 40  # parameters; above, limited-memory updates
_BRIEF_DENSE_UP_TO = 350  # from here on, a dense update costs more than a small E-step
_MEASURE_UP_TO = 500  # parameters; a Hessian takes one E-step for each
_PROBE = 1e-4  # finite differences of the score, in standard errors
_FLAT = 1e-4  # curvature, relative to the quasi-Newton estimate, that counts as none


class _Point(NamedTuple):
    position: np.ndarray
    gradient: np.ndarray
    state: State


class Ascent:
    """BFGS in one chart. With a penalty, the component sizes stay as they are at `start`.

    A `brief` climb is one that will not go on to measure the Hessian.
    """

    def __init__(self, objective: Objective, start: State, brief: bool = False) -> None:
        self._objective, self._sizes = objective, start.parameters.weights
        self._chart = chart = Chart(objective, start.parameters)
        origin = np.zeros(chart.size)
        self._here = _Point(origin, chart.gradient(chart.place(origin), start.gradient), start)
        dense = chart.size <= min(_DENSE_UP_TO, _BRIEF_DENSE_UP_TO if brief else np.inf)
        self._inverse = np.diag(1 / chart.information) if dense else None
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def moved_to(self, objective: Objective) -> "Ascent":
        """Go on from here in a like objective, such as one with more rows, with what was learnt."""
        other, ratio = (
            copy.copy(self),
            self._objective.rows.total_weight / objective.rows.total_weight,
        )
        other._objective, other._chart = objective, Chart(objective, self._chart.origin)
        other._inverse = None if self._inverse is None else self._inverse * ratio
        other._pairs = deque(((step, change / ratio) for step, change in self._pairs), _MEMORY)
        other._here = other._visit(self._here.position)
        return other

    @property
    def state(self) -> State:
        """The best point so far."""
        return self._here.state

    @property
    def can_measure(self) -> bool:
        """Whether the Hessian is small enough to measure."""
        return self._inverse is not None and self._chart.size <= _MEASURE_UP_TO

    def _visit(self, position: np.ndarray) -> _Point:
        place = self._chart.place(position)
        state = self._objective.evaluate(place.parameters, sizes=self._sizes)
        return _Point(position, self._chart.gradient(place, state.gradient), state)

    def _direction(self) -> np.ndarray:
        if self._inverse is not None:
            return self._inverse @ self._here.gradient
        root = np.sqrt(self._chart.information)
        direction = self._here.gradient / root
        if self._pairs:
            steps, changes = np.transpose(self._pairs, (1, 0, 2))
            direction = LbfgsInvHessProduct(steps * root, changes / root).matvec(direction)
        return direction / root

    def _learn(self, step: np.ndarray, change: np.ndarray) -> None:
        curvature = step @ change
        if not curvature > 0:
            return
        if self._inverse is None:
            self._pairs.append((step, change))
            return
        image = self._inverse @ change
        pair = np.array([step, (0.5 + 0.5 * (change @ image) / curvature) * step - image])
        self._inverse += pair.T @ (pair[::-1] / curvature)

    def _search(self, direction: np.ndarray, smallest_rise: float) -> _Point | None:
        """Return a higher point along a direction, if there is one worth having."""
        here, best = self._here, None
        slope, longest = here.gradient @ direction, _LONGEST_STEP / np.abs(direction).max()
        low, high, length = 0.0, np.inf, min(1.0, longest)
        for _ in range(_LINE_TRIALS):
            trial = self._visit(here.position + length * direction)
            rise = trial.state.value - here.state.value
            if not rise > _SUFFICIENT_RISE * length * slope:
                if best is not None or length * slope < smallest_rise:
                    break
                high = length
                length *= max(0.1, 0.5 * length * slope / (length * slope - rise))
                continue
            if best is not None and trial.state.value < best.state.value:
                break
            best, low = trial, length
            if trial.gradient @ direction < _SUFFICIENT_FLATTENING * slope or length >= longest:
                break
            length = min(4 * length, 0.5 * (low + high), longest)
        return best

    def climb(self, tolerance: float, least_rise: float = 0.0) -> Iterator[State]:
        """Step until no step rises, or the rise that seems left is far below `tolerance`.

        A rise that is under `least_rise` is not worth a step, whatever the tolerance.
        """
        worthwhile = max(least_rise, _SHARE_LEFT * tolerance)
        while True:
            direction = self._direction()
            if not 0.5 * self._here.gradient @ direction > worthwhile:
                return
            point = self._search(direction, 0.2 * worthwhile)
            if point is None:
                return
            self._learn(point.position - self._here.position, self._here.gradient - point.gradient)
            self._here = point
            yield point.state

    def borrow_curvature(self, sample: Standardised) -> None:
        """Start from the Hessian of a sample of the rows, which costs little to measure."""
        objective = replace(self._objective, rows=sample)
        other = Ascent(objective, objective.evaluate(self.state.parameters))
        if other.measure(np.inf) < np.inf and other._inverse is not None:
            self._inverse = other._inverse * sample.total_weight / self._objective.rows.total_weight

    def measure(self, tolerance: float) -> float:
        """Measure the Hessian, adopt it, and return the rise that is left to the optimum.

        At a saddle point, this moves to a higher point and returns infinity.
        """
        assert self._inverse is not None
        here = self._here
        values, vectors = np.linalg.eigh(self._inverse)
        basis = vectors * np.sqrt(np.clip(values, 1e-14 * values[-1], _LONGEST_STEP**2))
        changes = [
            here.gradient - self._visit(here.position + _PROBE * b).gradient for b in basis.T
        ]
        hessian = np.array(changes) @ basis / _PROBE
        if not np.isfinite(hessian).all():
            return np.inf
        curvatures, rotation = np.linalg.eigh(0.5 * (hessian + hessian.T))
        basis = basis @ rotation / np.sqrt(np.maximum(np.abs(curvatures), _FLAT))
        self._inverse = basis @ basis.T
        for direction in basis.T[curvatures < -_FLAT]:
            direction = direction * np.copysign(1, here.gradient @ direction)
            length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
            while 0.5 * length**2 > tolerance:
                trial = self._visit(here.position + length * direction)
                if trial.state.value > here.state.value + tolerance:
                    self._here = trial
                    return np.inf
                length /= 4
        return 0.5 * float(np.sum((here.gradient @ basis) ** 2))
