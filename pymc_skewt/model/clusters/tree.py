"""The order in which a mixture's components merge into clusters."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tree:
    """Merges of g components, from the first to the last.

    `linkage` is SciPy's matrix. The height of a merge is its number, from 1, so that any cut of the
    tree is one of its levels.
    """

    linkage: np.ndarray  # (g - 1, 4)
    valleys: np.ndarray  # (g - 1,): the valley ratio between the two sides of each merge
    n_modes: int  # the level whose groups the valleys part

    @property
    def n_components(self) -> int:
        """The number of leaves."""
        return len(self.linkage) + 1

    def cut(self, n_clusters: int) -> np.ndarray:
        """Return each component's cluster. Clusters are numbered by their first components."""
        g = self.n_components
        node_of = np.arange(g)
        for number, merged in enumerate(self.linkage[: max(g - n_clusters, 0), :2]):
            node_of[np.isin(node_of, merged)] = g + number
        _, firsts, cluster_of = np.unique(node_of, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[cluster_of]
