"""Choose among fits for a given number of clusters.

Many fits explain the rows about equally well and yet cluster them differently. A fit's merit is its
score for each row plus the information in its clusters. The winner is the fit that agrees best with
the others of merit.
"""

from functools import cache

import numpy as np
from scipy.special import softmax

from pymc_skewt.search.automatic.grouping import Grouping
from pymc_skewt.search.automatic.models import ModelSearch
from pymc_skewt.search.stages import Attempt
from pymc_skewt.search.tuning import TUNING

_ALIKE = 1e-2  # among fits whose support differs by less, merit decides
# Information favours clusters of equal size. Beyond this many rows, the density decides.
_MOST_VOTING_ROWS = 1000


def _agreement(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Return the adjusted Rand index of two clusterings, as if there were very many rows."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), weights / weights.sum())
    together = (table**2).sum()
    in_first = (table.sum(1) ** 2).sum()
    in_second = (table.sum(0) ** 2).sum()
    by_chance = in_first * in_second
    return float((together - by_chance) / max((in_first + in_second) / 2 - by_chance, 1e-12))


def elect(search: ModelSearch, n_clusters: int) -> Attempt:
    """Return the fit whose `n_clusters` clusters have the most support.

    A fit that has fewer real groups would have to cut through one. If the best is such a fit,
    the clusters that it lacks may be small, so the largest size allowed is tried too.
    """
    if n_clusters == 1:
        return search.best()

    @cache
    def grouping_of(fit: Attempt) -> Grouping:
        return search.group(fit.parameters, n_clusters)

    if grouping_of(search.best()).most_real < n_clusters:
        search.start_at_the_cap()
    fits = search.sized(n_clusters, np.inf)
    weights = search.moves.weights
    scores = [fit.value - TUNING.extra_component * fit.structure.n_components for fit in fits]
    merits = np.divide(scores, min(weights.sum(), _MOST_VOTING_ROWS))
    found = [grouping_of(fit) for fit in fits]
    merits += [each.evidence.information(each.tree.cut(n_clusters)) for each in found]
    # Only the fits with the most real clusters have a vote.
    real = np.minimum([each.most_real for each in found], n_clusters)
    votes = softmax(np.where(real == real.max(), merits / TUNING.vote_width, -np.inf))
    labels = [grouping.labels(n_clusters) for grouping in found]
    agreement = np.array([[_agreement(one, other, weights) for one in labels] for other in labels])
    support = agreement @ votes + _ALIKE * votes
    return fits[np.where(real == real.max(), support, -np.inf).argmax()]
