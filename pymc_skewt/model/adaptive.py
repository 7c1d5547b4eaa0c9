"""`prior="auto"`: the numbers of an `AdaptedPrior`, read from a fit that is under way.

The components' covariances, each divided by its volume, are pooled into one shape C. Then

    Sigma_k is drawn toward v_k C, where v_k is its own volume, drawn a little toward the others',
    except in directions in which the rows show it to be far narrower;
    a column of Delta_k is normal, with the component's covariance, itself drawn toward the shape C,
    and narrower where the component's skewness is weak.

Skewness grows as the cube of Delta and the prior's cost as its square, so there is always a mode
near Delta = 0, and a fit leaves it only where the rows insist. No number here has units.
"""

import numpy as np

from pymc_skewt.data.sources import Chunk
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import AdaptedPrior, ResolvedPrior
from pymc_skewt.model.prior_density import scale_count
from pymc_skewt.model.structure import Structure

# Rows for each column with which C is drawn toward its diagonal: it must exist on wide data.
_DIAGONAL_ROWS = 0.5
_VOLUME_ROWS = 3.0  # rows with which a volume is drawn toward the others'
# No volume is taken to be under this share of the typical one, or ties would shrink it for ever.
_SMALLEST_VOLUME = 1e-4
# Delta's prior has its full width from this squared Mahalanobis length on, a skewness of about 0.5.
# Below, its variance narrows with the square of the length, down to this share.
_CLEAR_SKEW, _NARROWEST_SKEW = 1.8, 0.1
# The prior yields to a component that is this many times narrower than chance explains. A fitted
# component chooses its rows, so chance is reckoned for a few more columns than there are.
_BEYOND_CHANCE, _SPARE_COLUMNS = 1.5, 4
_POOLING_ROUNDS = 2
_FEWEST_HEAPS = 5
# A column with no more distinct values than this share of its cells is rounded.
_ROUNDED_SHARE = 0.8


def rounding_variance(sample: Chunk) -> np.ndarray:
    """Return the variance that each row adds to Sigma for its rounding, in each column.

    A normal this wide peaks at one over the step, so a component gains nothing by sitting on one
    rounded value. Continuous columns get none.
    """
    steps = []
    for column in sample.values.T:
        seen = ~np.isnan(column)
        levels, level = np.unique(column[seen], return_inverse=True)
        counts = np.bincount(level, sample.counted[seen])
        if not 1 < len(levels) <= _ROUNDED_SHARE * counts.sum():
            steps.append(0.0)
            continue
        # Where most cells are heaped on round values, it is their step that counts.
        ranked = np.sort(counts)
        typical = ranked[np.searchsorted(ranked.cumsum(), counts.sum() / 2)]
        common = levels[counts >= typical / 2]
        gaps = np.diff(common if len(common) >= _FEWEST_HEAPS else levels)
        steps.append(np.quantile(gaps, 0.25, method="lower"))
    return np.square(steps) / (2 * np.pi)


def _volumes(matrices: np.ndarray) -> np.ndarray:
    return np.exp(np.linalg.slogdet(matrices)[1] / matrices.shape[-1])


def _moderated(volumes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    logs = np.log(volumes)
    typical = sizes @ logs / sizes.sum()
    drawn = (sizes * logs + _VOLUME_ROWS * typical) / (sizes + _VOLUME_ROWS)
    return np.exp(np.maximum(drawn, typical + np.log(_SMALLEST_VOLUME)))[:, None, None]


def _yielding(target: np.ndarray, own: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Narrow each target in the directions where its component is far narrower than by chance.

    By chance, n rows show about (1 - sqrt(p / n))^2 of the true variance in some direction.
    """
    root, columns = np.linalg.cholesky(own), own.shape[-1] + _SPARE_COLUMNS
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, target).mT))
    chance = (1 - np.sqrt(columns / np.maximum(sizes, columns)))[:, None] ** 2
    excess = np.maximum(ratios * chance / _BEYOND_CHANCE, 1)
    factor = root @ axes * np.sqrt(np.abs(ratios) / excess)[:, None]
    return np.where((excess > 1).any(1)[:, None, None], factor @ factor.mT, target)


def adapt(
    base: ResolvedPrior, rounding: np.ndarray, structure: Structure, at: Parameters, n: float
) -> AdaptedPrior:
    """Return the prior for parameters that are fitted to n rows. `base` gives the other numbers."""
    (g, p, _), sizes = structure.shape, at.weights * n
    covariance, scale = at.covariance + np.diag(rounding), at.scale + np.diag(rounding)
    volumes = _volumes(covariance)
    for _ in range(_POOLING_ROUNDS):
        shape = np.tensordot(sizes / volumes, covariance, 1)
        shape += np.diag(shape.diagonal()) * (_DIAGONAL_ROWS * p / n)
        shape = 0.5 * (shape + shape.T) / _volumes(shape)
        volumes = np.trace(np.linalg.solve(shape, covariance), axis1=1, axis2=2) / p
    rows = sizes[:, None, None]
    target = _moderated(_volumes(covariance), sizes) * shape
    spread = (rows * covariance + (2 * p + 1) * target) / (rows + 2 * p + 1)
    # dof = p is the weakest inverse Wishart that is proper for any p. Its mode is at the target.
    mode = _moderated(_volumes(scale), sizes) * shape
    if (kind := structure.scale_type) != "spherical":
        mode = mode * np.eye(p) if kind == "diag" else mode
        mode = _yielding(mode, scale, np.full(g, n) if kind == "tied" else sizes)
    psi = scale_count(p, structure) * mode + rows * np.diag(rounding)
    if structure.scale_type == "tied":
        psi = np.tile(psi.sum(0), (g, 1, 1))
    elif structure.scale_type == "spherical":
        psi = psi * p
    center_sd = np.maximum(base.center_sd[0], np.sqrt(spread.diagonal(0, 1, 2)))
    strength = (at.delta * np.linalg.solve(covariance, at.delta)).sum(1).max(1, initial=0)
    spread *= np.clip((strength / _CLEAR_SKEW) ** 2, _NARROWEST_SKEW, 1)[:, None, None]
    sd = np.sqrt(spread.diagonal(0, 1, 2))
    return AdaptedPrior(
        nu_shape=base.nu_shape,
        nu_rate=base.nu_rate,
        nu_lower=base.nu_lower,
        concentration=np.full(g, base.concentration[0]),
        center_mean=at.center,
        center_sd=center_sd,
        delta_sd=sd,
        delta_correlation=spread / sd[:, None] / sd[..., None],
        scale_dof=float(p),
        scale_psi=psi,
    )
