"""From a mixture's components to a tree of clusters."""

from pymc_skewt.model.clusters.evidence import NO_CLASS, Evidence, read_evidence
from pymc_skewt.model.clusters.merging import grow_tree, nearest_clusters, tree_through
from pymc_skewt.model.clusters.overlap import FEWEST_ROWS, overlaps_with, squared_distances
from pymc_skewt.model.clusters.tree import Tree
from pymc_skewt.model.clusters.valleys import VALLEY

__all__ = [
    "FEWEST_ROWS",
    "NO_CLASS",
    "VALLEY",
    "Evidence",
    "Tree",
    "grow_tree",
    "nearest_clusters",
    "overlaps_with",
    "read_evidence",
    "squared_distances",
    "tree_through",
]
