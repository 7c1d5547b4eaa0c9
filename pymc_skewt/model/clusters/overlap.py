"""What a fitted density says of its components: which overlap, and which hold only stray rows.

The overlap of two groups is the entropy that merging them takes out of the rows' memberships, as a
share of the most that groups of their sizes could lose (after Baudry et al. 2010). It is 0 for
groups apart, and 1 for equal ones.
"""

import numpy as np
from scipy.special import entr

from pymc_skewt.model.parameters import Parameters

#: A smaller group holds stray rows, and is no cluster.
FEWEST_ROWS = 5.0
# Nor is a background: a component with under this share of the rows,
_BACKGROUND_SHARE = 0.1
_BACKGROUND_WIDTH = 4.0  # this many times as wide in variance as the rest,
_BACKGROUND_REACH = 1.5  # and with their centre within so many of its standard deviations a column
_TRACE = 1e-6  # a row with a smaller share in a group adds nothing to the group's overlaps


def squared_distances(offsets: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis length of each offset."""
    return (offsets * np.linalg.solve(covariances, offsets[..., None])[..., 0]).sum(-1)


def find_strays(at: Parameters, n: float) -> np.ndarray:
    """Tell which components hold stray rows or a background, in a fit to n rows."""
    g, p = at.mu.shape
    if g == 1:
        return np.zeros(1, bool)
    others = at.shares * (1 - np.eye(g))
    others /= others.sum(1, keepdims=True)
    log_volumes = np.linalg.slogdet(at.covariance)[1] / p
    wide = log_volumes - others @ log_volumes > np.log(_BACKGROUND_WIDTH)
    to_the_others = squared_distances(at.center - others @ at.center, at.covariance)
    central = to_the_others < p * _BACKGROUND_REACH**2
    background = (at.shares < _BACKGROUND_SHARE) & wide & central
    return background | (at.shares * n < FEWEST_ROWS)


def overlaps_with(k: int, shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the overlap of group k with each group, given the rows' memberships."""
    sizes = weights @ shares
    most = entr(sizes[k]) + entr(sizes) - entr(sizes[k] + sizes)
    rows = shares[:, k] > _TRACE
    near = shares[rows]
    own = near[:, [k]]
    lost = weights[rows] @ (entr(own) + entr(near) - entr(own + near))
    return lost / np.maximum(most, 1e-300)
