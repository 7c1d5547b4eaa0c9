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

from pymc_skewt.model.blocks.scales import scale_count
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import AdaptedPrior, ResolvedPrior
from pymc_skewt.model.rounding import Rounding
from pymc_skewt.model.structure import Structure

# Rows for each column with which C is drawn toward its diagonal: it must exist on wide data.
_DIAGONAL_ROWS = 0.5
_VOLUME_ROWS = 3.0  # rows with which a volume is drawn toward the others'
# No volume is taken to be under this share of the typical one, or ties would shrink it for ever.
_SMALLEST_VOLUME = 1e-4
# Delta's prior has its full width from this squared Mahalanobis length on, a skewness of about 0.5.
# Below, its variance narrows with the square of the length, down to this share.
_CLEAR_SKEW = 1.8
_NARROWEST_SKEW = 0.1
# The prior yields to a component that is this many times narrower than chance explains. A fitted
# component chooses its rows, so chance is reckoned for a few more columns than there are.
_BEYOND_CHANCE = 1.5
_SPARE_COLUMNS = 4
_POOLING_ROUNDS = 2  # C and the volumes depend on each other, so they are found in turns


def _volumes(matrices: np.ndarray) -> np.ndarray:
    """Return the geometric mean of each matrix's eigenvalues."""
    return np.exp(np.linalg.slogdet(matrices).logabsdet / matrices.shape[-1])


def _pooled_shape(covariance: np.ndarray, sizes: np.ndarray, n: float) -> np.ndarray:
    """Return C, the shape of volume 1 that the components' covariances have in common."""
    p = covariance.shape[-1]
    volumes = _volumes(covariance)
    for _ in range(_POOLING_ROUNDS):
        shape = np.tensordot(sizes / volumes, covariance, 1)
        shape += np.diag(shape.diagonal()) * (_DIAGONAL_ROWS * p / n)
        shape = 0.5 * (shape + shape.T) / _volumes(shape)
        volumes = np.trace(np.linalg.solve(shape, covariance), axis1=1, axis2=2) / p
    return shape


def _shrunk_volumes(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each matrix's volume, drawn a little toward the others', with shape (g, 1, 1)."""
    logs = np.log(_volumes(matrices))
    typical = sizes @ logs / sizes.sum()
    drawn = (sizes * logs + _VOLUME_ROWS * typical) / (sizes + _VOLUME_ROWS)
    return np.exp(np.maximum(drawn, typical + np.log(_SMALLEST_VOLUME)))[:, None, None]


def _narrowed(target: np.ndarray, own: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Narrow each target in the directions where its component is far narrower than by chance.

    By chance, n rows show about (1 - sqrt(p / n))^2 of the true variance in some direction.
    """
    root = np.linalg.cholesky(own)
    whitened_target = np.linalg.solve(root, np.linalg.solve(root, target).mT)
    ratios, axes = np.linalg.eigh(whitened_target)
    columns = own.shape[-1] + _SPARE_COLUMNS
    chance = (1 - np.sqrt(columns / np.maximum(sizes, columns)))[:, None] ** 2
    excess = np.maximum(ratios * chance / _BEYOND_CHANCE, 1)
    factor = root @ axes * np.sqrt(np.abs(ratios) / excess)[:, None]
    too_wide = (excess > 1).any(1)
    return np.where(too_wide[:, None, None], factor @ factor.mT, target)


def _scale_psi(
    structure: Structure, at: Parameters, n: float, shape: np.ndarray, rounding: np.ndarray
) -> np.ndarray:
    """Return the inverse Wishart matrices that put the mode of Sigma_k at v_k C, plus rounding."""
    g, p, _ = structure.shape
    kind = structure.scale_type
    sizes = at.shares * n
    scale = at.scale + rounding
    mode = _shrunk_volumes(scale, sizes) * shape
    if kind == "diag":
        mode = mode * np.eye(p)
    if kind != "spherical":
        mode = _narrowed(mode, scale, np.full(g, n) if kind == "tied" else sizes)
    psi = scale_count(p, structure) * mode + sizes[:, None, None] * rounding
    # `Scales` shares psi out among the components if tied, and the columns if spherical.
    if kind == "tied":
        return np.tile(psi.sum(0), (g, 1, 1))
    if kind == "spherical":
        return psi * p
    return psi


def _shrunk_covariance(covariance: np.ndarray, sizes: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Draw each covariance toward the shape C, which is worth 2 p + 1 rows."""
    p = len(shape)
    rows = sizes[:, None, None]
    target = _shrunk_volumes(covariance, sizes) * shape
    return (rows * covariance + (2 * p + 1) * target) / (rows + 2 * p + 1)


def _skew_share(at: Parameters, covariance: np.ndarray) -> np.ndarray:
    """Return the share of its full variance that the prior on each component's Delta gets."""
    strongest = at.skew_lengths(covariance).max(1, initial=0)
    return np.clip((strongest / _CLEAR_SKEW) ** 2, _NARROWEST_SKEW, 1)


def adapt(
    base: ResolvedPrior, steps: Rounding, structure: Structure, at: Parameters, n: float
) -> AdaptedPrior:
    """Return the prior for parameters that are fitted to n rows. `base` gives the other numbers."""
    g, p, _ = structure.shape
    sizes = at.shares * n
    rounding = steps.variances_at(at.center)[:, None] * np.eye(p)
    covariance = at.covariance + rounding
    shape = _pooled_shape(covariance, sizes, n)
    shrunk = _shrunk_covariance(covariance, sizes, shape)
    delta_covariance = shrunk * _skew_share(at, covariance)[:, None, None]
    delta_sd = np.sqrt(delta_covariance.diagonal(0, 1, 2))
    return AdaptedPrior(
        nu_shape=base.nu_shape,
        nu_rate=base.nu_rate,
        nu_lower=base.nu_lower,
        concentration=np.full(g, base.concentration[0]),
        center_mean=at.center,
        center_sd=np.maximum(base.center_sd[0], np.sqrt(shrunk.diagonal(0, 1, 2))),
        delta_sd=delta_sd,
        delta_correlation=delta_covariance / delta_sd[:, None] / delta_sd[..., None],
        scale_dof=float(p),  # the weakest inverse Wishart that is proper for any p
        scale_psi=_scale_psi(structure, at, n, shape, rounding),
    )
