"""What a fitted mixture says about rows, one chunk at a time.

NaN is a missing cell, and a cell at or beyond one of the `limits` is censored there. `Conditional`
parameters need the rows' `context`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt import density
from pymc_skewt.data.sources import Chunk, Context
from pymc_skewt.density import NEGLIGIBLE, Components, Limits
from pymc_skewt.density.context import Effects
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters

# A normal density underflows even in logarithms far enough out. Such a row has the memberships of
# one in its direction with this largest cell, whose square is still a double.
_FAR = 1e100
_CANNOT_WIN = 0.5  # a component with less than this times a row's largest share is not its label


class Totals(NamedTuple):
    """Weighted sums over the rows that have an observed or censored cell."""

    log_likelihood: float
    entropy: float  # of the membership probabilities
    weight: float


def components_of(parameters: Parameters) -> Components:
    """Return the components less Delta's columns of zeros, which only widen the t-CDF."""
    delta = parameters.delta[..., parameters.delta.any((0, 1))]
    return Components.of(parameters.weights, parameters.mu, parameters.scale, delta, parameters.nu)


def _given(parameters: Parameters, context: Context | None) -> tuple[Context, Effects] | None:
    if not isinstance(parameters, Conditional):
        return None
    assert context is not None
    return context, parameters.effects


def log_joint(
    values: np.ndarray,
    parameters: Parameters,
    n_points: int | None,
    limits: Limits | None = None,
    context: Context | None = None,
) -> np.ndarray:
    """Return log(weight * likelihood), (n, g)."""
    cells = density.classify(values, limits)
    given = _given(parameters, context)
    return density.log_joint(*cells, components_of(parameters), n_points=n_points, given=given).T


def _joint_within_range(
    parameters: Parameters,
    n_points: int | None,
    rows: Chunk,
    limits: Limits | None,
    negligible: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return log(weight * likelihood) less each row's largest, (g, n), and those largest."""
    values, codes = density.classify(rows.values, limits)
    model = components_of(parameters), "exact", n_points
    given = _given(parameters, rows.context)
    joint = density.log_joint(values, codes, *model, negligible, rows.labels, given=given)
    highest = joint.max(0)
    underflowed = highest == -np.inf
    if not underflowed.any():
        return joint - highest, highest
    far = rows._replace(values=values).take(underflowed)
    sizes = np.nanmax(np.abs(far.values), axis=1, keepdims=True, initial=_FAR)
    far_codes = None if codes is None else codes[underflowed]
    given = _given(parameters, far.context)
    nearer = density.log_joint(far.values * (_FAR / sizes), far_codes, *model, given=given)
    if far.labels is not None:
        ruled_out = (far.labels >= 0) & (far.labels != np.arange(len(joint))[:, None])
        nearer = np.where(ruled_out, -np.inf, np.nan_to_num(nearer))
    joint[:, underflowed] = np.where(np.isfinite(nearer.max(0)), nearer, 0.0)
    return joint - joint.max(0), highest


def _normalise(
    parameters: Parameters,
    n_points: int | None,
    rows: Chunk,
    limits: Limits | None,
    negligible: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the membership probabilities (g, n), and the log likelihoods."""
    joint, highest = _joint_within_range(parameters, n_points, rows, limits, negligible)
    shares = np.exp(joint)
    total = shares.sum(0)
    return shares / total, highest + np.log(total)


def log_odds(
    parameters: Parameters,
    n_points: int | None,
    values: np.ndarray,
    limits: Limits | None = None,
    context: Context | None = None,
) -> np.ndarray:
    """Return the log odds of each component against each row's most probable one, (n, g)."""
    odds, _ = _joint_within_range(parameters, n_points, Chunk(values, context=context), limits)
    return odds.T


def probabilities(
    parameters: Parameters,
    n_points: int | None,
    values: np.ndarray,
    limits: Limits | None = None,
    context: Context | None = None,
    negligible: float = 0.0,
) -> np.ndarray:
    """Return each row's membership probabilities. One below `negligible` may be given as 0."""
    shares, _ = _normalise(parameters, n_points, Chunk(values, context=context), limits, negligible)
    return shares.T


def labels(
    parameters: Parameters,
    n_points: int | None,
    values: np.ndarray,
    limits: Limits | None = None,
    context: Context | None = None,
) -> np.ndarray:
    """Return each row's most probable component."""
    rows = Chunk(values, context=context)
    odds, _ = _joint_within_range(parameters, n_points, rows, limits, _CANNOT_WIN)
    return odds.argmax(0)


def log_densities(
    parameters: Parameters,
    n_points: int | None,
    values: np.ndarray,
    limits: Limits | None = None,
    context: Context | None = None,
) -> np.ndarray:
    """Return each row's log likelihood, which is 0 for an empty row."""
    rows = Chunk(values, context=context)
    _, log_density = _normalise(parameters, n_points, rows, limits, NEGLIGIBLE)
    return np.where(rows.counted, log_density, 0.0)


def explain(
    parameters: Parameters, n_points: int | None, rows: Chunk
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's highest log(weight * likelihood), and the component that gives it."""
    odds, highest = _joint_within_range(parameters, n_points, rows, None, _CANNOT_WIN)
    return highest, odds.argmax(0)


def totals(
    parameters: Parameters, n_points: int | None, chunk: Chunk, limits: Limits | None = None
) -> Totals:
    """Sum over one chunk. A row with a label has the likelihood of that component alone."""
    weights = chunk.counted
    counted = chunk.take(weights > 0)
    weights = weights[weights > 0]
    shares, log_density = _normalise(parameters, n_points, counted, limits, NEGLIGIBLE)
    return Totals(
        log_likelihood=(weights * log_density).sum(),
        entropy=(weights * entr(shares)).sum(),
        weight=weights.sum(),
    )


def _conditional_means(
    at: Parameters,
    n_points: int | None,
    cells: np.ndarray,
    codes: np.ndarray,
    context: Context | None,
) -> np.ndarray:
    """Return each row's mean under each component, (g, n, p)."""
    if not isinstance(at, Conditional):
        return density.conditional_moments(cells, codes, components_of(at), n_points)[0]
    assert context is not None
    means = []
    for k in range(len(at.weights)):
        offsets = at.offsets(context, k)
        alone = components_of(at.reorder(np.array([k])))
        means.append(
            density.conditional_moments(cells - offsets, codes, alone, n_points)[0] + offsets
        )
    return np.concatenate(means)


def imputed(
    parameters: Parameters,
    n_points: int | None,
    values: np.ndarray,
    limits: Limits | None = None,
    context: Context | None = None,
) -> np.ndarray:
    """Return rows with each missing or censored cell replaced by its conditional mean.

    That does not exist, and is NaN, in a row with no observed cell if a component has nu <= 1.
    """
    result = np.array(values, float)
    clipped, codes = density.classify(values, limits)
    if codes is None:
        return result
    rows = (codes != density.OBSERVED).any(1)  # those with something to impute
    cells = clipped[rows]
    codes = codes[rows]
    context = context and context.take(rows)
    shares = probabilities(parameters, n_points, cells, limits, context).T[..., None]
    means = _conditional_means(parameters, n_points, cells, codes, context)
    # A component with no share of a row adds nothing, even if its own mean does not exist.
    mean = np.where(shares == 0, 0.0, shares * means).sum(0)
    mean = _beyond_limits(mean, cells, codes)
    result[rows] = np.where(codes == density.OBSERVED, cells, mean)
    return result


def _beyond_limits(mean: np.ndarray, cells: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Keep the t-CDF's own error from carrying a censored cell's mean across its limit."""
    lowest = np.where(codes == density.ABOVE, cells, -np.inf)
    highest = np.where(codes == density.BELOW, cells, np.inf)
    return np.clip(mean, lowest, highest)
