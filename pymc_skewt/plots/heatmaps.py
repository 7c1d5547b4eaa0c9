"""A heat map of each column's median in each cluster, by which cytometrists name populations."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_skewt.mixture.auto import AutoSkewTMixture
from pymc_skewt.plots import dendrograms
from pymc_skewt.plots.common import Fit, percent
from pymc_skewt.plots.table import Features, FittedTable

# A scaled column runs between these quantiles of its cells, or further if a median lies outside:
# a marker may be high only in a population that is rarer than this.
SCALED_RANGE = (0.01, 0.99)
CELL_INCHES = 0.36
MARGIN_INCHES = (4.2, 1.6)  # for the labels, the tree and the colour bar


def heatmap(
    fit: Fit, X: Any, *, ax: Axes | None = None, features: Features = None, scaled: bool = True
) -> Axes:
    """Draw the median of each column in each cluster, with the cluster's share of the rows.

    Parameters
    ----------
    fit : SkewTMixture, AutoSkewTMixture or SkewTClassifier
    X : table of shape (n, p)
        Each row counts in its most probable cluster or class. Missing and wild cells are left
        out, and a censored cell counts as its limit. A median of no cells is blank. The
        medians are of the cells as they stand, whatever their rows' covariates and groups.
    ax : Axes, optional
    features : sequence of column names or positions, optional
        By default, all the columns that were fitted.
    scaled : bool, default True
        Whether each column has its own colour scale, from 0 at its 1% quantile to 1 at its 99%
        quantile. Without it, all columns share one scale in the data's units.

    Returns
    -------
    Axes
        Its image has a row for each cluster, named on the axis. The clusters of an automatic fit
        are ordered by its tree, which is drawn beside them, with dotted lines where no valley
        parts two branches. Those of other fits are in the order of `predict_proba`.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "LBM", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", n_init=1, random_state=0).fit(X)
    >>> st.plots.heatmap(fit, X).images[0].get_array().shape
    (2, 3)
    """
    table = FittedTable(fit, X)
    columns = table.columns(features)
    clusters = table.clusters()
    count = table.n_clusters
    medians = np.column_stack([_medians(table.cells(j), clusters, count, scaled) for j in columns])
    shares = np.bincount(clusters, minlength=count) / len(clusters)

    branches = dendrograms.branches_of(fit) if isinstance(fit, AutoSkewTMixture) else []
    order = branches[-1].clusters if branches else list(range(count))

    if ax is None:
        size = np.add(MARGIN_INCHES, CELL_INCHES * np.array([len(columns), max(count, 3)]))
        _, ax = plt.subplots(figsize=size, layout="constrained")
    lowest, highest = (0, 1) if scaled else (None, None)
    image = ax.imshow(
        medians[order], vmin=lowest, vmax=highest, aspect="auto", interpolation="nearest"
    )
    ax.set_xticks(range(len(columns)), [table.label(j) for j in columns], rotation=90)
    ax.set_yticks(range(count), [f"{table.cluster_names[k]} ({percent(shares[k])})" for k in order])
    ax.tick_params(length=0)
    if branches:
        dendrograms.draw(ax, branches, start=len(columns) - 0.5)
    assert ax.figure is not None
    ax.figure.colorbar(image, ax=ax, label="scaled median" if scaled else "median")
    return ax


def _medians(cells: np.ndarray, clusters: np.ndarray, count: int, scaled: bool) -> np.ndarray:
    """Return one column's median in each cluster, or NaN where the cluster has no cell."""
    medians = pd.Series(cells).groupby(clusters).median().reindex(range(count)).to_numpy()
    if not scaled or np.isnan(medians).all():
        return medians
    low, high = np.nanquantile(cells, SCALED_RANGE)
    low = min(low, np.nanmin(medians))
    high = max(high, np.nanmax(medians))
    return (medians - low) / ((high - low) or 1.0)
