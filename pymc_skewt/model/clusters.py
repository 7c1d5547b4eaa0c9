"""Merge a mixture's components into clusters, by entropy (after Baudry et al. 2010).

The overlap of two groups is the entropy that merging them takes out of the rows' memberships, as a
share of the most that groups of their sizes could lose. It is 0 for groups apart, and 1 for equal
ones. The pair with the largest overlap merges first.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt.model.parameters import Parameters

# Groups merge above the first overlap, that of two equal normals 3.2 standard deviations apart.
# The last two stay apart up to the second: one skew-t was tried in their place, and lost.
_OVERLAP, _LAST_OVERLAP = 0.2, 0.7
# An overlap of a row or two is noise. To reach a given number of clusters, each pair is taken to
# share this much more entropy, so that among groups that are all apart the small ones merge first.
_CHANCE_ENTROPY = 3.0
_FEWEST_ROWS = 5.0  # a smaller component holds stray rows, and is no cluster
# Nor is one that has under this share of the rows, is this many times as wide in variance as the
# rest, and holds their centre within this many of its own standard deviations, for each column.
_BACKGROUND_SHARE, _BACKGROUND_WIDTH, _BACKGROUND_REACH = 0.1, 4.0, 1.5


class Clustering(NamedTuple):
    """Components in clusters, and what that does to some rows."""

    cluster_of: np.ndarray
    labels: np.ndarray
    information: float  # between the rows and the clusters, for each row
    overlap: float  # the largest that is left
    strays: int  # clusters that are only stray rows or background


def _strays(at: Parameters, n: float) -> np.ndarray:
    g, p = at.mu.shape
    if g == 1:
        return np.zeros(1, bool)
    others = at.weights * (1 - np.eye(g))
    others /= others.sum(1, keepdims=True)
    log_volumes, offset = np.linalg.slogdet(at.covariance)[1] / p, at.center - others @ at.center
    reach = (offset * np.linalg.solve(at.covariance, offset[..., None])[..., 0]).mean(1)
    wide = log_volumes - others @ log_volumes > np.log(_BACKGROUND_WIDTH)
    background = (at.weights < _BACKGROUND_SHARE) & wide & (reach < _BACKGROUND_REACH**2)
    return background | (at.weights * n < _FEWEST_ROWS)


def _overlaps(shares: np.ndarray, weights: np.ndarray, k: int, chance: float) -> np.ndarray:
    """Return the overlap of group k with each group, and -1 with itself."""
    sizes, own = weights @ shares, shares[:, [k]]
    lost = chance + weights @ (entr(own) + entr(shares) - entr(own + shares))
    most = entr(sizes[k]) + entr(sizes) - entr(sizes[k] + sizes)
    return np.where(np.arange(len(sizes)) == k, -1.0, lost / np.maximum(most, 1e-300))


def merge(
    at: Parameters, shares: np.ndarray, weights: np.ndarray, n_clusters: int | None
) -> Clustering:
    """Merge to `n_clusters`, or until the groups stand apart. `shares` are rows' memberships."""
    stray, cluster_of = _strays(at, weights.sum()), np.arange(len(at.weights))
    chance = 0.0 if n_clusters is None else _CHANCE_ENTROPY / weights.sum()
    shares, weights = shares.copy(), weights / weights.sum()
    overlaps = np.array([_overlaps(shares, weights, k, chance) for k in range(len(stray))])
    while len(stray) > (n_clusters or 1):
        eligible = np.where(
            stray[:, None] & ~stray if stray.any() > stray.all() else True, overlaps, -1
        )
        pair = np.unravel_index(eligible.argmax(), eligible.shape)
        apart = overlaps[pair] < (_OVERLAP if len(stray) > 2 else _LAST_OVERLAP)
        if n_clusters is None and apart and not stray.any():
            break
        i, j = sorted(map(int, pair))
        shares[:, i], stray[i] = shares[:, i] + shares[:, j], stray[i] & stray[j]
        shares, stray = np.delete(shares, j, 1), np.delete(stray, j)
        cluster_of = np.where(cluster_of == j, i, cluster_of - (cluster_of > j))
        overlaps = np.delete(np.delete(overlaps, j, 0), j, 1)
        overlaps[i] = overlaps[:, i] = _overlaps(shares, weights, i, chance)
    information = entr(weights @ shares).sum() - weights @ entr(shares).sum(1)
    return Clustering(cluster_of, shares.argmax(1), information, overlaps.max(), int(stray.sum()))
