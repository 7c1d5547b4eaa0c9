"""Random draws: their arguments, and the multivariate t below given limits."""

import numpy as np

from pymc_skewt import tcdf

Seed = int | np.random.Generator | np.random.RandomState | None
Size = int | tuple[int, ...] | None

_RAREST = 3e-3  # a region with less probability is cheaper to sample by inversion than rejection
_PROPOSALS_AT_ONCE = 1 << 17
_POINTS = 1024  # a fixed lattice is smooth enough to invert
# Inversion takes Newton's steps in the log of the distance from the limit, and then halves what
# is left of this range, in units of the variable's scale, until doubles can tell no more.
_LOG_GAP_RANGE = -60.0, 300.0
_NEWTON_STEPS, _HALVINGS, _LONGEST_STEP = 12, 60, 5.0
_TOLERANCE = 1e-7  # in the log of the probability below a draw


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that advances `random_state`, if that has a state."""
    try:
        return np.random.default_rng(random_state)  # type: ignore[arg-type, unused-ignore]
    except TypeError:
        if not isinstance(random_state, np.random.RandomState):
            raise
        return np.random.default_rng(list(random_state.bytes(16)))  # before NumPy 2.2


def as_shape(size: Size) -> tuple[int, ...]:
    """Return the leading axes of an array of draws."""
    shape = () if size is None else tuple(np.atleast_1d(size))
    if not all(isinstance(length, np.integer) and length >= 0 for length in shape):
        raise ValueError(f"size must be a count or a tuple of counts, got {size!r}.")
    return shape


def root_precision(nu: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw what a normal vector is divided by to make a t, with shape ``(*shape, 1)``."""
    if np.isinf(nu):
        return np.ones((*shape, 1))
    # Below nu = 0.05 or so a gamma draw can underflow to zero.
    return np.sqrt(np.maximum(rng.gamma(nu / 2, 2 / nu, (*shape, 1)), np.finfo(float).tiny))


def _invert(x: np.ndarray, scale: np.ndarray, m: float, drop: np.ndarray) -> np.ndarray:
    """Return how far each row's first limit must fall for log T to fall by `drop`."""
    n, sd, parameters = len(x), np.sqrt(scale[0, 0]), (scale[None], np.array([m]))

    def log_cdf(limits: np.ndarray) -> tuple[np.ndarray, ...]:
        group = np.zeros(len(limits), int)
        return tcdf.logcdf_rows(limits, *parameters, group, tcdf.PATHWISE, _POINTS, True)

    whole, rows = log_cdf(x)[0], np.arange(n)
    low, high = (np.full(n, end) for end in _LOG_GAP_RANGE)
    log_gap = np.log(np.maximum(x[:, 0] / sd, 1))
    for step in range(_NEWTON_STEPS + _HALVINGS):
        limits, gap = x[rows], sd * np.exp(log_gap[rows])
        limits[:, 0] -= gap
        value, slope, *_ = log_cdf(limits)
        fall = whole[rows] - value
        with np.errstate(all="ignore"):
            change = np.log(drop[rows] / fall) * fall / (slope[:, 0] * gap)
        change = np.where(fall > 0, change, _LONGEST_STEP).clip(-_LONGEST_STEP, _LONGEST_STEP)
        short, open_ = fall < drop[rows], ~(abs(fall - drop[rows]) < _TOLERANCE)
        low[rows[short]], high[rows[~short]] = log_gap[rows[short]], log_gap[rows[~short]]
        rows, trial = rows[open_], (log_gap[rows] + change)[open_]
        if not rows.size:
            break
        trusted = (low[rows] < trial) & (trial < high[rows]) & (step < _NEWTON_STEPS)
        log_gap[rows] = np.where(trusted, trial, (low[rows] + high[rows]) / 2)
    return sd * np.exp(log_gap)


def _by_inversion(x: np.ndarray, scale: np.ndarray, m: float, drops: np.ndarray) -> np.ndarray:
    """Invert the first variable's distribution in the region, then the others' given it."""
    gap = _invert(x, scale, m, drops[:, 0])[:, None]
    if len(scale) == 1:
        return gap
    first, slope = x[:, :1] - gap, scale[0, 1:] / scale[0, 0]
    spread = np.sqrt((1 + first**2 / scale[0, 0] / m) / (1 + 1 / m))
    rest = (x[:, 1:] - first * slope) / spread, scale[1:, 1:] - np.outer(scale[1:, 0], slope)
    return np.c_[gap, spread * _by_inversion(*rest, m + 1, drops[:, 1:])]


def gaps_below(
    x: np.ndarray, scale: np.ndarray, m: float, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw x - Z, (n, q), for a t variable Z that is centred on zero, given Z <= x."""
    gaps, filled = np.empty((n, len(x))), 0
    if not gaps.size:
        return gaps
    chance = np.exp(tcdf.logcdf(x, scale, m).value)
    if chance < _RAREST:
        return _by_inversion(np.tile(x, (n, 1)), scale, m, rng.exponential(size=gaps.shape))
    root = np.linalg.cholesky(scale)
    while filled < n:
        count = min(int((n - filled) / chance) + 1, _PROPOSALS_AT_ONCE)
        trial = x - rng.standard_normal((count, len(x))) @ root.T / root_precision(m, (count,), rng)
        trial = trial[(trial > 0).all(axis=1)][: n - filled]
        gaps[filled : filled + len(trial)] = trial
        filled += len(trial)
    return gaps
