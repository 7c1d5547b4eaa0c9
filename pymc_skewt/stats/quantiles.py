"""Invert the tail probability of one variable.

Newton's method solves log(-log P) = log(-log level) in asinh(z), where normal and power tails are
both nearly straight. Bisection takes over where a step is unsafe, as between a mixture's modes.
"""

from collections.abc import Callable

import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-11  # in the log of the probability: about the error of the t-CDF's quadrature
_MOST_ITERATIONS = 200  # bisection alone narrows the whole range to rounding in fewer
_LARGEST = np.finfo(float).max / 4  # a quantile beyond this counts as infinite


def lower_quantiles(
    levels: np.ndarray, logcdf: Curve, logpdf: Curve, median: float, width: float
) -> np.ndarray:
    """Return the quantiles at levels in (0, 1/2], given a rough median and width."""
    reach = np.arcsinh(_LARGEST / max(width, 1.0))
    low = np.full(len(levels), -reach)
    high = np.full(len(levels), reach)
    position = np.zeros(len(levels))
    last_step = high - low
    log_levels = np.log(levels)
    active = np.arange(len(levels))

    for _ in range(_MOST_ITERATIONS):
        if not active.size:
            break
        here = position[active]
        target = log_levels[active]
        y = median + width * np.sinh(here)
        log_mass = logcdf(y)
        too_low = log_mass < target
        low[active[too_low]] = here[too_low]
        high[active[~too_low]] = here[~too_low]

        with np.errstate(all="ignore"):
            slope = np.exp(logpdf(y) - log_mass) * width * np.cosh(here) / log_mass
            step = -np.log(log_mass / target) / slope
        inside = (low[active] < here + step) & (here + step < high[active])
        shrinking = abs(step) <= abs(last_step[active]) / 2
        to_middle = (low[active] + high[active]) / 2 - here
        step = np.where(inside & shrinking, step, to_middle)

        unsolved = ~(abs(log_mass - target) < _TOLERANCE) & (here + step != here)
        active = active[unsolved]
        position[active] += step[unsolved]
        last_step[active] = step[unsolved]

    overflowed = np.isclose(abs(position), reach, rtol=_TOLERANCE)
    return np.where(overflowed, np.copysign(np.inf, position), median + width * np.sinh(position))
