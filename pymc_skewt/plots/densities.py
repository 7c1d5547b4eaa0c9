"""A fitted mixture's density, drawn over the data."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pymc_skewt.plots.common import BESIDE, Fit
from pymc_skewt.plots.scenes import PROBABILITIES, Scene
from pymc_skewt.plots.table import Features, FittedTable

PAIRS_GRID_POINTS = 100
PANEL_INCHES = 2.4
CROWDED_PANEL_INCHES = 3.2
CROWDED_INCHES = (9.0, 6.0)  # of a single panel, with its legend


def contours(
    fit: Fit,
    X: Any,
    *,
    ax: Axes | None = None,
    kind: str = "components",
    features: Features = None,
    probabilities: Sequence[float] = PROBABILITIES,
    clusters: Sequence[Any] | None = None,
) -> Axes:
    """Draw density contours over the data, with each point in its cluster's colour.

    A fit with covariates or groups has a density for each context. If the rows share theirs, as one
    sample's do, that density is drawn. Otherwise the axes say "adjusted": each row is drawn into a
    cluster by its probabilities, and loses that cluster's effects of its covariates and its group.

    Parameters
    ----------
    fit : SkewTMixture, AutoSkewTMixture or SkewTClassifier
    X : table of shape (n, p)
        At most 20,000 of its rows are drawn, and far outliers lie outside the axes.
    ax : Axes, optional
    kind : {"components", "mixture"}
        Contours of each component (each cluster or class, for the automatic estimators), or of
        their weighted sum. Dashed lines mark detection limits, with censored cells drawn on them.
    features : one or two column names or positions, optional
        The exact marginal to draw; by default that of the first two fitted columns. One column
        gives density curves over a histogram.
    probabilities : sequence of float
        The probability inside each contour. By default 0.5, 0.8 and 0.95, or 0.8 alone where more
        than six clusters are drawn.
    clusters : sequence of numbers or names, optional
        The clusters to draw; by default all. The points of the others are grey.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", n_init=1, random_state=0).fit(X)
    >>> st.plots.contours(fit, X).get_xlabel()
    'BMI'
    """
    scene = Scene(FittedTable(fit, X), kind, probabilities, clusters)
    columns = scene.one_or_two(features)
    if ax is None:
        _, ax = plt.subplots(
            figsize=CROWDED_INCHES if scene.crowded else None, layout="constrained"
        )
    scene.draw_panel(ax, columns)
    scene.draw_legend(ax, **(BESIDE if scene.crowded else {}))
    return ax


def pairs(
    fit: Fit,
    X: Any,
    *,
    ax: Any = None,
    kind: str = "components",
    features: Features = None,
    probabilities: Sequence[float] = PROBABILITIES,
    clusters: Sequence[Any] | None = None,
) -> np.ndarray:
    """Draw the exact marginal of each column on the diagonal, and of each pair below it.

    Parameters
    ----------
    fit, X, kind, probabilities, clusters
        As in `contours`.
    ax : array of Axes of shape (k, k), optional
    features : sequence of k column names or positions, optional
        By default, all the columns that were fitted.

    Returns
    -------
    ndarray of Axes, of shape (k, k)

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", n_init=1, random_state=0).fit(X)
    >>> st.plots.pairs(fit, X).shape
    (2, 2)
    """
    scene = Scene(FittedTable(fit, X), kind, probabilities, clusters)
    columns = scene.table.columns(features)
    k = len(columns)
    if ax is None:
        inches = CROWDED_PANEL_INCHES if scene.crowded else PANEL_INCHES
        size = (inches * max(k, 2),) * 2
        _, ax = plt.subplots(k, k, figsize=size, layout="constrained")
    axes = np.atleast_2d(ax)
    if axes.shape != (k, k):
        raise ValueError(f"ax must be a {k} x {k} array of Axes, but has shape {axes.shape}.")
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            scene.draw_curves(panel, columns[row])
            panel.tick_params(left=False, labelleft=False)
        else:
            scene.draw_contours(panel, [columns[column], columns[row]], PAIRS_GRID_POINTS)
            panel.tick_params(labelleft=column == 0)
        panel.tick_params(labelbottom=row == k - 1)
        if row == k - 1:
            panel.set_xlabel(scene.label(columns[column]))
        if column == 0:
            panel.set_ylabel(scene.label(columns[row]) if row else "density")
    scene.draw_legend(axes[0, -1], loc="upper right", frameon=False)
    axes[0, -1].get_legend().set_in_layout(False)  # a long one would push the panels apart
    return axes
