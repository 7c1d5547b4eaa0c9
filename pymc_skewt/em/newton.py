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

# The usual Wolfe conditions.
_SUFFICIENT_RISE = 1e-4
_SUFFICIENT_FLATTENING = 0.9
_LINE_TRIALS = 20  # bounds the E-steps of one line search, which mostly needs one
_STEP_FACTOR = 4  # by which a trial step grows, or shrinks when it is to leave a saddle point
_SHORTEST_SHARE = 0.1  # a parabola through a far worse point would shrink the step to nothing
_SHARE_SOUGHT = 0.2  # of a worthwhile rise: a line search gives up on steps that promise less
_SHARE_LEFT = 5e-3  # of the tolerance: on a flat ridge the predicted rise is far too small
_SMALL_STEPS = 3  # one small step is often followed by a large one
_LONGEST_STEP = 1.0  # in units of a component's own spread
_DENSE_UP_TO = 1500  # parameters; above, limited-memory updates
_MEMORY = 40  # the steps that those updates remember
_LEAST_TRUST = 0.2  # in the first guess at the curvature: one stiff direction must not slow all
_BRIEF_DENSE_UP_TO = 350  # from here on, a dense update costs more than a small E-step
_MEASURE_UP_TO = 500  # parameters; a Hessian takes one E-step for each
_PROBE = 1e-4  # finite differences of the score, in standard errors
_FLAT = 1e-4  # curvature, relative to the quasi-Newton estimate, that counts as none
_SMALLEST_EIGENVALUE = 1e-14  # as a share of the largest: any smaller one is rounding


class _Point(NamedTuple):
    position: np.ndarray
    gradient: np.ndarray
    state: State


class Ascent:
    """BFGS in one chart. With a penalty, the component sizes stay as they are at `start`.

    A `brief` ascent is one that will not go on to measure the Hessian.
    """

    def __init__(self, objective: Objective, start: State, brief: bool = False) -> None:
        chart = Chart(objective, start.parameters)
        self._objective = objective
        self._chart = chart
        self._sizes = start.parameters.shares
        origin = np.zeros(chart.size)
        gradient = chart.place(origin).gradient(start.gradient)
        self._here = _Point(position=origin, gradient=gradient, state=start)

        # The curvature is kept as a dense inverse Hessian, or else as the last steps, each paired
        # with the change of the gradient along it.
        dense = chart.size <= _DENSE_UP_TO and not (brief and chart.size > _BRIEF_DENSE_UP_TO)
        self._inverse = np.diag(1 / chart.information) if dense else None
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def moved_to(self, objective: Objective) -> "Ascent":
        """Go on from here in a like objective, such as one with more rows, with what was learnt."""
        ratio = self._objective.rows.total_weight / objective.rows.total_weight
        other = copy.copy(self)
        other._objective = objective
        other._chart = Chart(objective, self._chart.origin)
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
        gradient = place.gradient(state.gradient)
        return _Point(position=position, gradient=gradient, state=state)

    def _direction(self) -> np.ndarray:
        if self._inverse is not None:
            return self._inverse @ self._here.gradient
        root = np.sqrt(self._chart.information)
        direction = self._here.gradient / root
        if self._pairs:
            steps, changes = np.transpose(self._pairs, (1, 0, 2))
            steps, changes = steps * root, changes / root
            # The latest step shows how far the first guess at the curvature falls short (Nocedal
            # and Wright 2006, equation 7.20). Without this, every other step would overshoot.
            share = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
            share = np.clip(share, _LEAST_TRUST, 1.0)
            direction = share * LbfgsInvHessProduct(steps, share * changes).matvec(direction)
        return direction / root

    def _learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """Update the curvature by BFGS, from a step and the fall of the gradient along it."""
        curvature = step @ change
        if not curvature > 0:
            return
        if self._inverse is None:
            self._pairs.append((step, change))
            return
        # The update has the form s u' + u s', which takes one product of thin matrices.
        image = self._inverse @ change
        pair = np.array([step, (0.5 + 0.5 * (change @ image) / curvature) * step - image])
        self._inverse += pair.T @ (pair[::-1] / curvature)

    def _line_search(self, direction: np.ndarray, smallest_rise: float) -> _Point | None:
        """Return a higher point along a direction, if there is one worth having."""
        here = self._here
        slope = here.gradient @ direction
        longest = _LONGEST_STEP / np.abs(direction).max()
        length = min(1.0, longest)
        too_long = np.inf
        best = None
        for _ in range(_LINE_TRIALS):
            trial = self._visit(here.position + length * direction)
            rise = trial.state.value - here.state.value
            if not rise > _SUFFICIENT_RISE * length * slope:
                promised = length * slope
                if best is not None or promised < smallest_rise:
                    break
                too_long = length
                top_of_parabola = 0.5 * length * slope / (promised - rise)
                length *= max(_SHORTEST_SHARE, top_of_parabola)
                continue
            if best is not None and trial.state.value < best.state.value:
                break
            best = trial
            flattened = trial.gradient @ direction < _SUFFICIENT_FLATTENING * slope
            if flattened or length >= longest:
                break
            length = min(_STEP_FACTOR * length, 0.5 * (length + too_long), longest)
        return best

    def ascend(self, tolerance: float, least_rise: float = 0.0) -> Iterator[State]:
        """Step until no step rises, or the rise that seems left is far below `tolerance`.

        A rise that is under `least_rise` is not worth a step, whatever the tolerance. A few such
        steps in a row end the ascent too, whatever was predicted.
        """
        worthwhile = max(least_rise, _SHARE_LEFT * tolerance)
        small_steps = 0
        while small_steps < _SMALL_STEPS:
            direction = self._direction()
            predicted_rise = 0.5 * self._here.gradient @ direction
            if not predicted_rise > worthwhile:
                return
            point = self._line_search(direction, _SHARE_SOUGHT * worthwhile)
            if point is None:
                return
            self._learn(point.position - self._here.position, self._here.gradient - point.gradient)
            rise = point.state.value - self.state.value
            small_steps = small_steps + 1 if rise < least_rise else 0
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
        variances = np.clip(values, _SMALLEST_EIGENVALUE * values[-1], _LONGEST_STEP**2)
        basis = vectors * np.sqrt(variances)  # in which the Hessian should be close to -I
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
            if self._leave_saddle(direction, tolerance):
                return np.inf
        return 0.5 * float(np.sum((here.gradient @ basis) ** 2))

    def _leave_saddle(self, direction: np.ndarray, tolerance: float) -> bool:
        """Move along a direction that curves upward, if that gains more than the tolerance."""
        here = self._here
        uphill = direction * np.copysign(1, here.gradient @ direction)
        length = min(1.0, _LONGEST_STEP / np.abs(uphill).max())
        while 0.5 * length**2 > tolerance:
            trial = self._visit(here.position + length * uphill)
            if trial.state.value > here.state.value + tolerance:
                self._here = trial
                return True
            length /= _STEP_FACTOR
        return False
