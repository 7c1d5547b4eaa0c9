"""An automatic fit's tree, over its present clusters."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pymc_skewt.mixture.auto import AutoSkewTMixture

WIDTH = 0.25  # as a share of the heat map's
LEAST_STEP = 0.12  # from one merge to the next, in cells


class Branch(NamedTuple):
    """Two sets of clusters that merge, each in the order of its leaves."""

    first: list[int]
    second: list[int]
    parted: bool  # by a valley

    @property
    def clusters(self) -> list[int]:
        """All its clusters."""
        return self.first + self.second


def branches_of(fit: AutoSkewTMixture) -> list[Branch]:
    """Return the merges of the fit's tree that join clusters, from the first to the last."""
    g = len(fit.cluster_of_)
    cluster_in = fit.cluster_of_.tolist()  # one cluster of each node of the tree
    set_of = {cluster: [cluster] for cluster in cluster_in}
    branches = []
    for number, nodes in enumerate(fit.tree_[:, :2].astype(int)):
        first, second = sorted(set_of[cluster_in[node]] for node in nodes)
        cluster_in.append(first[0])
        if first != second:
            branch = Branch(first, second, parted=number >= g - fit.n_modes_)
            set_of |= dict.fromkeys(branch.clusters, branch.clusters)
            branches.append(branch)
    return branches


def draw(ax: Axes, branches: list[Branch], start: float) -> None:
    """Draw the branches to the right of `start`, with a leaf at each whole number down the axis."""
    width = max(WIDTH * start, LEAST_STEP * len(branches), 0.5)
    tips: dict[tuple[int, ...], tuple[float, float]] = {
        (cluster,): (start, row) for row, cluster in enumerate(branches[-1].clusters)
    }
    heights = start + np.linspace(0, width, len(branches) + 2)[1:-1]
    for branch, height in zip(branches, heights, strict=True):
        (x1, y1), (x2, y2) = tips[tuple(branch.first)], tips[tuple(branch.second)]
        style = "solid" if branch.parted else "dotted"
        ax.plot([x1, height, height, x2], [y1, y1, y2, y2], "k", linewidth=1, linestyle=style)
        tips[tuple(branch.clusters)] = height, (y1 + y2) / 2
    ax.set_xlim(-0.5, start + width)
    ax.set_frame_on(False)
