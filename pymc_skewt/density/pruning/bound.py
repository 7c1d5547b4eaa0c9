"""A cheap and safe bound that rules out most pairs of a complete row and a component.

The density of one pair takes p^2 / 2 products, and its sums as many again. The bound takes p.
Each row is first guessed to belong to a component j, by a linear discriminant, and its exact
value there sets a floor. With T the whitening transform of another component k, c_j the centre of
j, and a unit vector v along T (c_j - mu_k), the row's squared Mahalanobis distance from k is

    |T (y - mu_k)|^2  >=  (v' T (y - mu_k))^2  =  (|T (c_j - mu_k)| + (T' v)' (y - c_j))^2,

and nearly equals it for a row near c_j. As the t-CDF is at most 1, that bounds the pair's density.
A poor guess only leaves more pairs standing. This module makes the bound, and `pairs` applies it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.simd import LANES
from pymc_skewt.density.evaluation import TERMS_ONLY, ClassOf, Components, class_array, evaluate
from pymc_skewt.density.pieces import cut
from pymc_skewt.density.terms import HALF_NORMAL_MEAN

# A pair that stands is evaluated twice in an E-step, which a t-CDF of more dimensions cannot repay.
_LARGEST_Q = 1
# With fewer of any of these, evaluating every pair is about as quick as pruning it.
_FEWEST_COMPONENTS = 6
_FEWEST_COLUMNS = LANES  # `pairs` also packs this many at a time
_FEWEST_ROWS = 1000
_MOST_STANDING = 0.4  # the share of the pairs above which pruning costs more than it saves
_MOST_ENTRIES = 1 << 24  # of the g x g x p directions


class Pruner(NamedTuple):
    """What pruning needs of g components, for any rows."""

    centers: np.ndarray  # (g, p)
    discriminants: np.ndarray  # (g, p): the guess maximises these times y, plus the intercepts
    intercepts: np.ndarray  # (g,)
    directions: np.ndarray  # (g, g, p): T' v, by j and then k
    separations: np.ndarray  # (g, g): |T (c_j - mu_k)|
    # Each component's factorisation, as in `Evaluated`.
    transform: np.ndarray
    conditional: np.ndarray
    constants: np.ndarray
    classes: np.ndarray  # (g,)


def could_pay(shape: tuple[int, ...], n_rows: int, negligible: float) -> bool:
    """Tell whether the size of a problem allows pruning to save time."""
    g, p, q = shape
    wide = g >= _FEWEST_COMPONENTS and p >= _FEWEST_COLUMNS and q <= _LARGEST_Q
    return negligible > 0 and wide and n_rows >= _FEWEST_ROWS and g * g * p <= _MOST_ENTRIES


def _share_standing(pruner: Pruner, components: Components, negligible: float) -> float:
    """Estimate the share of the pairs that pass the bound, for rows drawn from the mixture."""
    p = pruner.centers.shape[1]
    nu = np.minimum(components.nu, 1e10)  # as good as infinite here

    def log_density(distance: np.ndarray | float) -> np.ndarray:
        return pruner.constants - 0.5 * (nu + p) * np.log1p(distance / nu)

    floors = log_density(p) + math.log(negligible)
    stands = log_density(pruner.separations**2) > floors[:, None]
    return float(np.average(stands.mean(axis=1), weights=components.weights))


def make_pruner(
    components: Components, n_rows: int, negligible: float, class_of: ClassOf = None
) -> Pruner | None:
    """Return the pruner, or None if it is quicker to evaluate every pair."""
    shape = components.delta.shape
    if not could_pay(shape, n_rows, negligible) or not (components.weights > 0).all():
        return None
    p = shape[1]
    (piece,) = cut(components.mu[:1], None, shape, 0)
    factorised = evaluate(piece, components, TERMS_ONLY, 0)
    whitening = factorised.terms.transform[:, :p, :p]
    centers = components.mu + HALF_NORMAL_MEAN * components.delta.sum(axis=-1)

    with np.errstate(all="ignore"):
        gaps = (centers - components.mu[:, None]) @ whitening.mT  # by k and then j
        separations = np.sqrt(np.einsum("kji,kji->kj", gaps, gaps))
        gaps /= np.where(separations > 0, separations, 1.0)[..., None]
        directions = gaps @ whitening
        discriminants, intercepts = _linear_discriminant(components, centers)
        pruner = Pruner(
            centers=centers,
            discriminants=discriminants,
            intercepts=intercepts,
            directions=np.ascontiguousarray(directions.swapaxes(0, 1)),
            separations=np.ascontiguousarray(separations.T),
            transform=factorised.terms.transform,
            conditional=factorised.terms.conditional,
            constants=factorised.constants,
            classes=class_array(components, class_of),
        )
        # Invalid parameters must reach the density, which answers them with NaN.
        if not np.isfinite(pruner.constants.sum() + separations.sum() + intercepts.sum()):
            return None
        return pruner if _share_standing(pruner, components, negligible) < _MOST_STANDING else None


def _linear_discriminant(
    components: Components, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and intercepts of Fisher's rule, for the components' pooled scale."""
    skews = components.delta * np.sqrt(components.weights)[:, None, None]
    pooled = np.einsum("k,kij->ij", components.weights, components.scale)
    pooled += np.einsum("kia,kja->ij", skews, skews)
    middle = centers.mean(axis=0)
    try:
        slopes = np.linalg.solve(pooled, (centers - middle).T).T
    except np.linalg.LinAlgError:
        slopes = np.full_like(centers, np.nan)
    intercepts = np.log(components.weights) - 0.5 * (slopes * (centers + middle)).sum(axis=1)
    return np.ascontiguousarray(slopes), intercepts
