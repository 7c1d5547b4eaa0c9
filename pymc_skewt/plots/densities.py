"""A fitted mixture's density, drawn over the data."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from pymc_skewt import stats
from pymc_skewt.plots.common import (
    DATA_GREY,
    Fit,
    axis_range,
    component_color,
    histogram_density,
    histogram_edges,
    percent,
)
from pymc_skewt.plots.table import Features, FittedTable

KINDS = ("components", "mixture")
PROBABILITIES = (0.5, 0.8, 0.95)
# More clusters than this get one contour each, and their numbers, since colours no longer suffice.
FEW_CLUSTERS = 6
CROWDED_PROBABILITIES = (0.8,)
# Grid points along each axis. A near-singular scale gives the density an edge, which a coarser
# grid draws as a staircase.
GRID_POINTS = 200
PAIRS_GRID_POINTS = 100
# Draws from which the height of each contour is found; its probability is then right to 0.01.
LEVEL_DRAWS = 4000
# More points than this hide one another, so a fixed random subset is drawn.
MAX_POINTS = 20_000
PANEL_INCHES = 2.4
LEGEND_ROWS = 20
DARKER = (0.75, 0.75, 0.75, 1)  # a contour's colour over that of its points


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
    scene = _Scene(fit, X, kind, probabilities, clusters)
    columns = scene.table.positions(features)
    if features is not None and len(columns) > 2:
        raise ValueError("features must name one or two columns. For more, use plots.pairs.")
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    if len(columns) == 1:
        scene.draw_curves(ax, columns[0])
        ax.set_ylabel("density")
    else:
        scene.draw_contours(ax, columns[:2], GRID_POINTS)
        ax.set_ylabel(scene.table.label(columns[1]))
    ax.set_xlabel(scene.table.label(columns[0]))
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if scene.crowded else {}
    scene.draw_legend(ax, fontsize="small", **beside)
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
    scene = _Scene(fit, X, kind, probabilities, clusters)
    columns = scene.table.positions(features)
    k = len(columns)
    if ax is None:
        size = (PANEL_INCHES * max(k, 2),) * 2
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
            panel.set_xlabel(scene.table.label(columns[column]))
        if column == 0:
            panel.set_ylabel(scene.table.label(columns[row]) if row else "density")
    scene.draw_legend(axes[0, -1], loc="upper right", frameon=False, fontsize="small")
    return axes


class _Scene:
    """A fit and its data, checked and classified once for any number of panels."""

    def __init__(
        self,
        fit: Fit,
        X: Any,
        kind: str,
        probabilities: Sequence[float],
        clusters: Sequence[Any] | None,
    ):
        self.table = FittedTable(fit, X)
        self.chosen = self.table.group_numbers(clusters)
        self.crowded = len(self.chosen) > FEW_CLUSTERS and kind == "components"
        if self.crowded and probabilities is PROBABILITIES:
            probabilities = CROWDED_PROBABILITIES
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, got {kind!r}.")
        self.kind = kind
        self.probabilities = np.atleast_1d(np.asarray(probabilities, dtype=float))
        if not self.probabilities.size or not np.all(np.abs(self.probabilities - 0.5) < 0.5):
            raise ValueError(f"probabilities must lie between 0 and 1, got {probabilities!r}.")
        self.distribution = fit.distribution()
        n = self.table.n_rows
        self.shown_rows = np.random.default_rng(0).choice(n, min(n, MAX_POINTS), replace=False)
        self.shown_groups = self.table.groups(self.shown_rows)

    def marginal(self, columns: list[int]) -> stats.Mixture:
        marginal = self.distribution.marginal(columns)
        if not isinstance(marginal, stats.Mixture):
            raise ValueError(
                f"Of {' and '.join(map(self.table.label, columns))}, one is constant or follows "
                "from the other, so they have no joint density. Choose other features."
            )
        return marginal

    def by_group(self, mixture: stats.Mixture) -> dict[int, stats.Mixture]:
        """Return the distribution within each chosen group that has a share."""
        parts = {}
        for group in np.intersect1d(self.chosen, np.flatnonzero(self.table.shares)).tolist():
            own = np.flatnonzero(self.table.group_of == group)
            weights = mixture.weights[own] / mixture.weights[own].sum()
            parts[group] = stats.Mixture(weights, [mixture.components[k] for k in own])
        return parts

    def draw_legend(self, ax: Axes, **style: Any) -> None:
        names, shares = self.table.group_names, self.table.shares
        labels = [f"{names[group]} ({percent(shares[group])})" for group in self.chosen]
        if self.crowded:  # the plot shows numbers
            named = self.table.given_names
            labels = [
                label if named[group] is None else f"{group}: {label}"
                for group, label in zip(self.chosen, labels, strict=True)
            ]
        lines = [Line2D([], [], color=component_color(group)) for group in self.chosen]
        legend = ax.legend(
            lines, [""] * len(lines), ncols=math.ceil(len(lines) / LEGEND_ROWS), **style
        )
        # Set afterwards, because matplotlib leaves out a label that begins with an underscore.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)

    def draw_limits(self, line: Callable[..., Any], column: int) -> None:
        limits = self.table.limits[:, column]
        for limit in limits[np.isfinite(limits)]:
            line(limit, color="0.4", linewidth=0.8, linestyle="dashed")

    def draw_curves(self, ax: Axes, column: int) -> None:
        marginal = self.marginal([column])
        cells = self.table.column(column)
        lower, upper = self.table.limits[:, column]
        # Censored cells have no place in a bin, but they count in the total, as in the density.
        binned = np.where((cells <= lower) | (cells >= upper), np.inf, cells)
        edges = histogram_edges(binned)
        self.draw_limits(ax.axvline, column)
        ax.stairs(histogram_density(binned, edges), edges, fill=True, color=DATA_GREY)

        ends = axis_range(cells)
        grid = np.linspace(*ends, 2 * GRID_POINTS)
        ax.plot(grid, marginal.pdf(grid), color="black", linewidth=1)
        if self.kind == "components":
            for group, part in self.by_group(marginal).items():
                curve = self.table.shares[group] * part.pdf(grid)
                ax.plot(grid, curve, color=component_color(group))
        ax.set_xlim(ends)

    def draw_numbers(self, ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
        """Write each chosen group's number at the median of its points."""
        medians = pd.DataFrame({"x": x, "y": y}).groupby(self.shown_groups).median().dropna()
        halo = [withStroke(linewidth=2, foreground="white")]
        for group in medians.index.intersection(self.chosen):
            place = tuple(medians.loc[group])
            ax.annotate(str(group), place, ha="center", va="center", size=8, path_effects=halo)

    def draw_contours(self, ax: Axes, columns: list[int], grid_points: int) -> None:
        marginal = self.marginal(columns)
        colors = to_rgba_array([DATA_GREY] * len(self.table.shares))
        colors[self.chosen] = to_rgba_array([component_color(k) for k in self.chosen])
        x, y = (self.table.column(column) for column in columns)
        n = len(self.shown_rows)
        ax.scatter(
            x[self.shown_rows],
            y[self.shown_rows],
            s=np.clip(3000 / n, 1, 14),  # marks shrink as they multiply, so that contours show
            c=colors[self.shown_groups],
            alpha=0.5,
            linewidths=0,
            rasterized=n > 2000,
        )

        ends = np.array([axis_range(x), axis_range(y)])
        if self.kind == "components":
            layers = [(part, colors[k] * DARKER) for k, part in self.by_group(marginal).items()]
        else:
            layers = [(marginal, to_rgba("black"))]
        for part, color in layers:
            grid, logpdf, levels = _surface(part, ends, self.probabilities, grid_points)
            ax.contour(*grid, logpdf, levels, colors=[color], linewidths=1.1, linestyles="solid")
        if self.crowded:
            self.draw_numbers(ax, x[self.shown_rows], y[self.shown_rows])
        self.draw_limits(ax.axvline, columns[0])
        self.draw_limits(ax.axhline, columns[1])
        ax.set(xlim=ends[0], ylim=ends[1])


def _surface(
    mixture: stats.Mixture, ends: np.ndarray, probabilities: np.ndarray, grid_points: int
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return a grid, a mixture's log density on it, and the levels that hold `probabilities`."""
    draws = mixture.rvs(LEVEL_DRAWS, random_state=0)
    levels = np.unique(np.quantile(mixture.logpdf(draws), 1 - probabilities))

    # Half the grid lines follow the draws, so that a component far smaller than the axes shows.
    axes = []
    for (low, high), column in zip(ends, draws.T, strict=True):
        dense = np.quantile(column, np.linspace(0, 1, grid_points // 2))
        axes.append(np.union1d(np.linspace(low, high, grid_points // 2), dense.clip(low, high)))
    return axes, mixture.logpdf(np.stack(np.meshgrid(*axes), axis=-1)), levels
