"""Random draws: their arguments, and the unknown cells of rows given the known ones.

As in `density.terms`, Y is X given U > 0, where (X, U) is a t. Given the observed cells, the rest
is a t again. Its censored cells and U lie beyond limits, and `tilting` draws them. Given those too,
the missing cells are a plain t.
"""

from typing import NamedTuple

import numpy as np

from pymc_skewt import density
from pymc_skewt.stats.tilting import gaps_below, times

Seed = int | np.random.Generator | np.random.RandomState | None
Size = int | tuple[int, ...] | None

_ENTRIES_AT_ONCE = 1 << 21  # of the matrices, one for each draw, that a block holds: 16 MB
_TINY = np.finfo(float).tiny  # below nu = 0.05 or so, a gamma draw can underflow to zero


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


def root_precision(
    nu: float | np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Draw what a normal vector is divided by to make a t, with shape ``(*shape, 1)``."""
    dof = np.broadcast_to(nu, shape)
    finite = np.isfinite(dof)
    precision = np.ones(shape)
    precision[finite] = rng.gamma(dof[finite] / 2, 2 / dof[finite])
    return np.sqrt(np.maximum(precision, _TINY))[..., None]


def draw_labels(probabilities: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draw components, (n_draws, ...), with probabilities of shape (..., g)."""
    cumulative = probabilities.cumsum(axis=-1)
    uniform = rng.random((n_draws, *cumulative.shape[:-1])) * cumulative[..., -1]
    labels = np.zeros(uniform.shape, int)
    for k in range(cumulative.shape[-1] - 1):
        labels += uniform >= cumulative[..., k]
    return labels


def complete_rows(
    y: np.ndarray,
    codes: np.ndarray | None,
    components: density.Components,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the missing and censored cells of rows, exactly, given all that is known of each row.

    Parameters
    ----------
    y, codes : arrays of shape (n, p)
        As `density.classify` returns them: a censored cell holds its limit.
    components : Components
        Any number of them; the weights are not used.
    labels : array of int, of shape (n_draws, n)
        The component of each draw of each row.
    rng : Generator

    Returns
    -------
    ndarray of shape (n_draws, n, p)
        The observed cells are those of `y`.
    """
    completed = np.tile(np.asarray(y, float), (len(labels), 1, 1))
    if codes is None:
        return completed
    p, q = components.delta.shape[1:]
    block_size = max(1, _ENTRIES_AT_ONCE // (p + q) ** 2)
    n_observed = (codes == density.OBSERVED).sum(axis=1)
    n_censored = (codes > density.OBSERVED).sum(axis=1)
    kinds = n_observed * (p + 1) + n_censored
    for kind in np.unique(kinds[n_observed < p]):
        alike = np.flatnonzero(kinds == kind)
        total = len(alike) * len(labels)
        for start in range(0, total, block_size):
            position, draws = np.divmod(
                np.arange(start, min(start + block_size, total)), len(labels)
            )
            rows = alike[position]
            # Draws of one row from one component share all but the random numbers.
            first, pair_of = _distinct(rows * len(components.nu) + labels[draws, rows])
            own = rows[first]
            rest = _given_observed(y[own], codes[own], components, labels[draws[first], own])
            cells = _draw_rest(rest, pair_of, rng)
            completed[draws[:, None], rows[:, None], rest.columns[pair_of]] = cells
    return completed


class _Rest(NamedTuple):
    """The t of U, the k censored cells and the missing cells, in that order, for n rows."""

    columns: np.ndarray  # (n, p - o): those of the censored and the missing cells
    center: np.ndarray  # (n, q + p - o)
    root: np.ndarray  # (n, q + p - o, q + p - o): the lower triangular root of the scale
    dof: np.ndarray  # (n,)
    limits: np.ndarray  # (n, q + k)
    sides: np.ndarray  # (n, q + k): 1 for a variable below its limit, and -1 for one above


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct key first stands, and each key's number among those."""
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, numbers.ravel()


def _widening(whitened: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the factor by which knowing these variables of a t widens the others."""
    length = np.hypot.reduce(whitened, axis=1, initial=0.0)
    return np.hypot(1, length / np.sqrt(dof)) / np.sqrt(1 + whitened.shape[1] / dof)


def _joint_roots(scale: np.ndarray, delta: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return triangular roots of the scale of (X, U), with the variables in the given orders.

    Sigma + Delta Delta' is never formed: it would lose the digits of a nearly singular Sigma.
    """
    n, p, q = delta.shape
    root = np.zeros((n, p + q, p + q))
    root[:, :p, :p] = np.linalg.cholesky(scale)
    root[:, :p, p:] = delta
    root[:, p:, p:] = np.eye(q)
    reordered = root[np.arange(n)[:, None], order]
    return np.asarray(np.linalg.qr(reordered.mT, mode="r")).mT


def _given_observed(
    y: np.ndarray, codes: np.ndarray, components: density.Components, labels: np.ndarray
) -> _Rest:
    """Condition each row's component on its observed cells. The rows have as many of each kind."""
    n = len(y)
    q = components.delta.shape[2]
    o = int((codes[0] == density.OBSERVED).sum())
    k = int((codes[0] > density.OBSERVED).sum())

    def with_skewing(cells: np.ndarray, value: float) -> np.ndarray:
        return np.hstack([cells, np.full((n, q), value)])

    ranks = np.select([codes == density.OBSERVED, codes == density.MISSING], [0, 3], 2)
    order = np.argsort(with_skewing(ranks, 1), axis=1, kind="stable")
    values = np.take_along_axis(with_skewing(y, 0.0), order, axis=1)
    mu = np.take_along_axis(with_skewing(components.mu[labels], 0.0), order, axis=1)
    known = np.take_along_axis(with_skewing(codes, density.ABOVE), order, axis=1)

    first, pattern_of = _distinct(np.column_stack([labels, order]))
    roots = _joint_roots(
        components.scale[labels[first]], components.delta[labels[first]], order[first]
    )
    whitened = times(np.linalg.inv(roots[:, :o, :o])[pattern_of], values[:, :o] - mu[:, :o])
    nu = components.nu[labels]
    return _Rest(
        columns=order[:, o + q :],
        center=mu[:, o:] + times(roots[pattern_of, o:, :o], whitened),
        root=roots[pattern_of, o:, o:] * _widening(whitened, nu)[:, None, None],
        dof=nu + o,
        limits=values[:, o : o + q + k],
        sides=np.where(known[:, o : o + q + k] == density.BELOW, 1.0, -1.0),
    )


def _draw_rest(rest: _Rest, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a draw of the cells in `rest.columns` for each entry of `which`."""
    r = rest.limits.shape[1]
    q = rest.center.shape[1] - rest.columns.shape[1]
    bounded_root = rest.root[:, :r, :r]
    unit = abs(bounded_root).max(axis=2, initial=0.0)  # dividing by it keeps all squares in range
    gaps = gaps_below(
        limits=rest.sides * (rest.limits - rest.center[:, :r]) / unit,
        root=bounded_root * (rest.sides / unit)[:, :, None],
        dof=rest.dof,
        region_of=which,
        rng=rng,
    )
    bounded = rest.limits[which] - (rest.sides * unit)[which] * gaps

    center = rest.center[which]
    dof = rest.dof[which]
    whitened = times(np.linalg.inv(bounded_root)[which], bounded - center[:, :r])
    noise = rng.standard_normal((len(which), center.shape[1] - r))
    noise *= _widening(whitened, dof)[:, None] / root_precision(dof + r, dof.shape, rng)
    missing = center[:, r:] + times(rest.root[which, r:], np.hstack([whitened, noise]))
    return np.hstack([bounded[:, q:], missing])
