"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017).

It makes the choices that PyMC's and Stan's do: the trajectory doubles in a random direction until
some part of it turns back, and a state is drawn by its density, favouring the newer half.

With a root R of the inverse mass matrix, the momentum r is standard normal, the position moves
along R r, and the force is R' times the gradient. The states are kept in the order of time, with
running sums of their momenta, so that any stretch can be tested for a turn without recursion.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.bayes.compiled.density import Target, as_target, log_posterior_into
from pymc_skewt.compilation.jit import compiled, entry_point, inlined
from pymc_skewt.compilation.signals import check_signals

Array = np.ndarray

#: What `transition` reports, by its place in the array.
REPORT = (
    "depth",
    "tree_size",
    "mean_tree_accept",
    "diverging",
    "reached_max_treedepth",
    "energy",
    "energy_error",
    "max_energy_error",
    "index_in_trajectory",
)
#: Each doubling takes a uniform number for each of these.
DIRECTION, SWITCH, CHOICE = range(3)


class Path(NamedTuple):
    """Room for the longest trajectory, with a line for each state."""

    positions: Array
    slopes: Array  # the gradient, and then the log density
    momenta: Array
    forces: Array
    sums: Array  # of the momenta before each state, from any origin
    energies: Array


@inlined
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inlined
def _add_rows(matrix: Array, weights: Array, factor: float, result: Array) -> None:
    """Add factor * matrix' weights to `result`."""
    for i in range(len(matrix)):
        weight = factor * weights[i]
        for j in range(len(result)):
            result[j] += weight * matrix[i, j]


@inlined
def _set_force(path: Path, at: int, root: Array) -> None:
    for i in range(len(root)):
        path.forces[at, i] = 0.0
    _add_rows(root, path.slopes[at], 1.0, path.forces[at])


@inlined
def _set_energy(path: Path, at: int) -> None:
    path.energies[at] = 0.5 * _dot(path.momenta[at], path.momenta[at]) - path.slopes[at, -1]


@compiled
def _leapfrog(target: Target, roots: Array, step: float, path: Path, old: int, new: int) -> None:
    """Fill in state `new` from its neighbour. `roots` holds R and its transpose."""
    d = path.positions.shape[1]
    half = 0.5 * step * (new - old)
    for i in range(d):
        path.momenta[new, i] = path.momenta[old, i] + half * path.forces[old, i]
        path.positions[new, i] = path.positions[old, i]
    _add_rows(roots[1], path.momenta[new], 2.0 * half, path.positions[new])
    log_posterior_into(target, path.positions[new], path.slopes[new])
    _set_force(path, new, roots[0])
    for i in range(d):
        path.momenta[new, i] += half * path.forces[new, i]
        if new > old:
            path.sums[new + 1, i] = path.sums[new, i] + path.momenta[new, i]
        else:
            path.sums[new, i] = path.sums[old, i] - path.momenta[new, i]
    _set_energy(path, new)


@inlined
def _ends_approach(path: Path, first: int, last: int) -> bool:
    at_first = at_last = 0.0
    for i in range(path.momenta.shape[1]):
        total = path.sums[last + 1, i] - path.sums[first, i]
        at_first += total * path.momenta[first, i]
        at_last += total * path.momenta[last, i]
    return at_first <= 0.0 or at_last <= 0.0


@inlined
def _turns(path: Path, one_end: int, other_end: int) -> bool:
    """Test a stretch, and each of its halves with the nearest state of the other."""
    first = min(one_end, other_end)
    last = max(one_end, other_end)
    middle = (first + last) // 2
    return (
        _ends_approach(path, first, last)
        or _ends_approach(path, first, middle + 1)
        or _ends_approach(path, middle, last)
    )


@inlined
def _closes_a_turn(path: Path, newest: int, direction: int, count: int) -> bool:
    """Test each subtree that is completed by the newest of `count` states."""
    size = 2
    while count % size == 0:
        if _turns(path, newest - direction * (size - 1), newest):
            return True
        size *= 2
    return False


@inlined
def _choose(energies: Array, uniform: float) -> tuple[int, float]:
    """Draw a state by its density. Return its place, and the log of the states' total density."""
    lowest = math.inf
    for energy in energies:
        lowest = min(lowest, energy)
    total = 0.0
    for energy in energies:
        total += math.exp(lowest - energy)
    place = 0
    left = uniform * total - math.exp(lowest - energies[0])
    while left > 0.0 and place + 1 < len(energies):
        place += 1
        left -= math.exp(lowest - energies[place])
    return place, math.log(total) - lowest


@compiled
def _begin(position: Array, slopes: Array, momentum: Array, root: Array, uniforms: Array) -> tuple:
    """Return a path with one state, and its place, which leaves room for each doubling."""
    d = len(position)
    length = 1 << len(uniforms)
    path = Path(
        positions=np.empty((length, d)),
        slopes=np.empty((length, d + 1)),
        momenta=np.empty((length, d)),
        forces=np.empty((length, d)),
        sums=np.empty((length + 1, d)),
        energies=np.empty(length),
    )
    start = 0
    for depth in range(len(uniforms)):
        if uniforms[depth, DIRECTION] < 0.5:
            start += 1 << depth
    for i in range(d):
        path.positions[start, i] = position[i]
        path.slopes[start, i] = slopes[i]
        path.momenta[start, i] = momentum[i]
        path.sums[start, i] = 0.0
        path.sums[start + 1, i] = momentum[i]
    path.slopes[start, d] = slopes[d]
    _set_force(path, start, root)
    _set_energy(path, start)
    return path, start


@entry_point
def transition(
    fields: tuple,
    roots: Array,
    step: float,
    most_error: float,
    momentum: Array,
    uniforms: Array,
    position: Array,
    slopes: Array,
    report: Array,
) -> None:
    """Replace `position` and its `slopes` by the next draw's, and fill in the `REPORT`.

    `uniforms` has a line for each doubling that is allowed. An energy that grows by `most_error`
    is a divergence.
    """
    target = as_target(fields)
    path, start = _begin(position, slopes, momentum, roots[0], uniforms)
    first = last = chosen = start
    log_total = -path.energies[start]
    depth = n_steps = 0
    acceptance = largest_error = 0.0
    diverged = turned = False

    while depth < len(uniforms) and not (diverged or turned):
        direction = -1 if uniforms[depth, DIRECTION] < 0.5 else 1
        end = first if direction < 0 else last
        size = 1 << depth
        for count in range(1, size + 1):
            check_signals()
            _leapfrog(target, roots, step, path, end, end + direction)
            end += direction
            n_steps += 1
            error = path.energies[end] - path.energies[start]
            if math.isnan(error):
                error = math.inf
            if abs(error) > abs(largest_error):
                largest_error = error
            acceptance += math.exp(min(-error, 0.0))
            diverged = error >= most_error
            turned = not diverged and _closes_a_turn(path, end, direction, count)
            if diverged or turned:
                break

        if not (diverged or turned):
            begin = end if direction < 0 else last + 1
            place, log_new = _choose(path.energies[begin : begin + size], uniforms[depth, CHOICE])
            if math.log(uniforms[depth, SWITCH]) < log_new - log_total:
                chosen = begin + place
            log_total = np.logaddexp(log_total, log_new)
            first = min(first, end)
            last = max(last, end)
            turned = _turns(path, first, last)
        depth += 1

    for i in range(len(position)):
        position[i] = path.positions[chosen, i]
    for i in range(len(slopes)):
        slopes[i] = path.slopes[chosen, i]
    figures = (
        float(depth),
        float(n_steps),
        acceptance / n_steps,
        1.0 if diverged else 0.0,
        0.0 if diverged or turned else 1.0,
        path.energies[chosen],
        path.energies[chosen] - path.energies[start],
        largest_error,
        float(chosen - start),
    )
    for i in range(len(figures)):
        report[i] = figures[i]
