"""Choose among fits for a given number of clusters.

Many fits explain the rows about equally well and yet cluster them differently. A fit's merit is its
score for each row plus the information in its clusters. The fit with the most merit wins,
among those that need not cut through a real group, if there are any.
"""

from functools import cache

import numpy as np

from pymc_skewt.search.automatic.grouping import Grouping
from pymc_skewt.search.automatic.models import ModelSearch
from pymc_skewt.search.stages import Attempt

# Information favours clusters of equal size. Beyond this many rows, the density decides.
_MOST_ROWS = 1000


def elect(search: ModelSearch, n_clusters: int) -> Attempt:
    """Return the fit whose `n_clusters` clusters are the best.

    A fit that has fewer real groups would have to cut through one. If the best is such a fit,
    the clusters that it lacks may be small, so the largest size allowed is tried too.
    """
    if n_clusters == 1:
        return search.best()

    @cache
    def grouping_of(fit: Attempt) -> Grouping:
        return search.group(fit.parameters, n_clusters)

    def merit(fit: Attempt) -> tuple[bool, float]:
        grouping = grouping_of(fit)
        information = grouping.evidence.information(grouping.tree.cut(n_clusters))
        score = fit.value / min(search.moves.weights.sum(), _MOST_ROWS)
        return grouping.most_real >= n_clusters, score + information

    if grouping_of(search.best()).most_real < n_clusters:
        search.start_at_the_cap()
    return max(search.sized(n_clusters, np.inf), key=merit)
