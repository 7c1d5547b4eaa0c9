"""Choose among fits for a given number of clusters.

Many fits explain the rows about equally well and yet cluster them differently. A fit's merit is its
score plus the information in its clusters. The winner is the fit that agrees best with the others
of merit.
"""

import numpy as np
from scipy.special import softmax

from pymc_skewt.model.clusters import Clustering
from pymc_skewt.search.automatic.models import ModelSearch
from pymc_skewt.search.levels import Climb
from pymc_skewt.search.tuning import TUNING

_NEGLIGIBLE_VOTE = 1e-3  # as a share of the largest
_ALIKE = 1e-2  # among fits whose support differs by less, merit decides


def _agreement(first: Clustering, second: Clustering, weights: np.ndarray) -> float:
    """Return the adjusted Rand index of two clusterings, as if there were very many rows."""
    table = np.zeros((first.labels.max() + 1, second.labels.max() + 1))
    np.add.at(table, (first.labels, second.labels), weights / weights.sum())
    together = (table**2).sum()
    in_first = (table.sum(1) ** 2).sum()
    in_second = (table.sum(0) ** 2).sum()
    by_chance = in_first * in_second
    return float((together - by_chance) / max((in_first + in_second) / 2 - by_chance, 1e-12))


def _votes(fits: list[Climb], found: list[Clustering], n: float) -> np.ndarray:
    """Return each fit's share of the vote. Only those with the most real clusters have one."""
    scores = [fit.height - TUNING.extra_component * fit.structure.n_components for fit in fits]
    information = [clustering.information for clustering in found]
    merit = np.divide(scores, min(n, TUNING.most_voting_rows)) + information
    real = np.array([clustering.n_clusters - clustering.strays for clustering in found])
    return softmax(np.where(real == real.max(), merit / TUNING.vote_width, -np.inf))


def elect(search: ModelSearch, n_clusters: int, most: float) -> Climb:
    """Return the fit whose `n_clusters` clusters have the most support."""
    best = search.best(n_clusters, most)
    if n_clusters == 1 or search.sample_is_large:
        return best
    free = search.cluster(best, None)
    if free.n_clusters == n_clusters and free.overlap < TUNING.beyond_dispute:
        return best
    fits = search.sized(n_clusters, most)
    found = [search.cluster(fit, n_clusters) for fit in fits]
    weights = search.moves.weights
    votes = _votes(fits, found, weights.sum())
    voters = np.flatnonzero(votes > _NEGLIGIBLE_VOTE * votes.max())
    agreement = np.array(
        [[_agreement(found[i], found[j], weights) for i in voters] for j in voters]
    )
    support = agreement @ votes[voters] + _ALIKE * votes[voters]
    return fits[voters[support.argmax()]]
