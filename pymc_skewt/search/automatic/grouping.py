"""A fit's components as a tree of clusters, by the rows of a prepared table's sample."""

from typing import NamedTuple

import numpy as np

from pymc_skewt.data.sources import SAMPLE_ROWS
from pymc_skewt.model import clusters
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search.automatic.naming import name_components


class Grouping(NamedTuple):
    """A tree, its level by default, and the rows that it was grown on."""

    tree: clusters.Tree
    n_clusters: int
    most_real: int
    evidence: clusters.Evidence

    @property
    def most_clusters(self) -> int:
        """The finest level at which each class is one cluster."""
        classes = self.evidence.classes
        named = classes[classes != clusters.NO_CLASS]
        return len(classes) - len(named) + len(np.unique(named))


def group(
    prepared: PreparedTable, at: Parameters, n_classes: int, number_is_given: bool
) -> Grouping:
    """Grow the tree of a fit whose parameters are in the sample's units."""
    sample = prepared.sample
    n = sample.counted.sum() * max(1.0, prepared.survey.n_rows / SAMPLE_ROWS)
    evidence = clusters.read_evidence(at, sample, prepared.sample_limits, n, prepared.rounding)
    if n_classes and evidence.labels is not None:
        named = name_components(evidence.shares, evidence.weights, evidence.labels, n_classes)
        evidence = evidence._replace(classes=named.classes, strangers=named.strangers)
    return Grouping(*clusters.grow_tree(at, evidence, number_is_given), evidence)
