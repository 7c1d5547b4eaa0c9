"""A fit and its data, made ready once for any number of panels of densities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patheffects import withStroke

from pymc_skewt import stats
from pymc_skewt.data.sources import Context
from pymc_skewt.model.conditional import Conditional, common
from pymc_skewt.plots.common import (
    DARKER,
    DATA_GREY,
    axis_range,
    cluster_colors,
    component_color,
    draw_legend,
    histogram_density,
    histogram_edges,
    percent,
    point_style,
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
# Draws from which the height of each contour is found; its probability is then right to 0.01.
LEVEL_DRAWS = 4000


def _locations_differ(at: Conditional, context: Context) -> bool:
    """Tell whether some rows have other locations than the first."""
    by_covariates = at.coef.any() and np.ptp(context.covariates, axis=0).any()
    return bool(by_covariates or np.ptp(context.groups))


class Scene:
    """The mixture that a table's rows follow, and the rows that are drawn as points."""

    def __init__(
        self,
        table: FittedTable,
        kind: str,
        probabilities: Sequence[float],
        clusters: Sequence[Any] | None,
    ):
        self.table = table
        self.chosen = table.cluster_numbers(clusters)
        self.crowded = len(self.chosen) > FEW_CLUSTERS and kind == "components"
        if self.crowded and probabilities is PROBABILITIES:
            probabilities = CROWDED_PROBABILITIES
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, got {kind!r}.")
        self.kind = kind
        self.probabilities = np.atleast_1d(np.asarray(probabilities, dtype=float))
        if not self.probabilities.size or not np.all(np.abs(self.probabilities - 0.5) < 0.5):
            raise ValueError(f"probabilities must lie between 0 and 1, got {probabilities!r}.")

        self.parameters = table.scorer.parameters
        self.shown_rows = table.shown_rows()
        self.offsets: np.ndarray | None = None  # what is taken from each row, if they are adjusted
        if isinstance(self.parameters, Conditional):
            self._settle_context(self.parameters)
        if self.offsets is None:
            self.shown_clusters = table.take(self.shown_rows).clusters()
        self.shares = np.bincount(table.cluster_of, self.parameters.weights)

    def _settle_context(self, at: Conditional) -> None:
        """Take the mixture in the context that the rows share, or else adjust the rows."""
        if _locations_differ(at, self._context()):
            self.table = self.table.take(self.shown_rows)
            self.shown_rows = np.arange(self.table.n_rows)
            components = self.table.drawn_components()
            self.shown_clusters = self.table.cluster_of[components]
            self.offsets = self.table.in_all_columns(at.offsets(self._context(), components))
            mixture = common(at)
        else:
            mixture = at.given(self._context().take(slice(1)))
        weights = np.exp(at.log_weights(self._context().take(self.shown_rows))).mean(axis=0)
        self.parameters = replace(mixture, weights=weights)

    def _context(self) -> Context:
        assert self.table.rows.context is not None
        return self.table.rows.context

    def one_or_two(self, features: Features) -> list[int]:
        """Return the columns of a single panel."""
        columns = self.table.columns(features)
        if features is not None and len(columns) > 2:
            raise ValueError("features must name one or two columns. For more, use plots.pairs.")
        return columns[:2]

    def label(self, column: int) -> str:
        """Return the label of a column's axis."""
        label = self.table.label(column)
        return label if self.offsets is None else f"{label}, adjusted"

    def cells(self, column: int) -> np.ndarray:
        """Return one column as it is drawn."""
        cells = self.table.cells(column)
        if self.offsets is None:
            return cells
        if np.isin(cells, self.table.limits[:, column]).any():
            raise ValueError(
                f"{self.table.label(column)} has censored cells, which cannot be adjusted for "
                "their rows' covariates or groups. Choose other features, pass rows that share "
                "their context, or use plots.by_group or plots.regressions."
            )
        return cells - self.offsets[:, column]

    def _by_cluster(self, mixture: stats.Mixture) -> dict[int, stats.Mixture]:
        """Return the distribution within each chosen cluster that has a share."""
        parts = {}
        for cluster in np.intersect1d(self.chosen, np.flatnonzero(self.shares)).tolist():
            own = np.flatnonzero(self.table.cluster_of == cluster)
            weights = mixture.weights[own] / mixture.weights[own].sum()
            parts[cluster] = stats.Mixture(weights, [mixture.components[k] for k in own])
        return parts

    def draw_legend(self, ax: Axes, with_shares: bool = True, **style: Any) -> None:
        """Name the chosen clusters."""
        labels = []
        for cluster in self.chosen:
            label = self.table.cluster_names[cluster]
            if self.crowded and self.table.given_names[cluster] is not None:
                label = f"{cluster}: {label}"  # the plot shows numbers
            labels.append(f"{label} ({percent(self.shares[cluster])})" if with_shares else label)
        draw_legend(ax, self.chosen, labels, **style)

    def draw_panel(self, ax: Axes, columns: list[int], ends: np.ndarray | None = None) -> None:
        """Draw one column or two, on labelled axes that may be given their ends."""
        if len(columns) == 1:
            self.draw_curves(ax, columns[0], None if ends is None else tuple(ends[0]))
            ax.set_ylabel("density")
        else:
            self.draw_contours(ax, columns, GRID_POINTS, ends)
            ax.set_ylabel(self.label(columns[1]))
        ax.set_xlabel(self.label(columns[0]))

    def _draw_limits(self, line: Callable[..., Any], column: int) -> None:
        limits = self.table.limits[:, column]
        for limit in limits[np.isfinite(limits)] if self.offsets is None else ():
            line(limit, color="0.4", linewidth=0.8, linestyle="dashed")

    def draw_curves(self, ax: Axes, column: int, ends: tuple[float, float] | None = None) -> None:
        """Draw one column's density over its histogram."""
        marginal = self.table.marginal(self.parameters, [column])
        cells = self.cells(column)
        # Censored cells have no place in a bin, but they count in the total, as in the density.
        binned = np.where(np.isin(cells, self.table.limits[:, column]), np.inf, cells)
        edges = histogram_edges(binned)
        self._draw_limits(ax.axvline, column)
        ax.stairs(histogram_density(binned, edges), edges, fill=True, color=DATA_GREY)

        ends = ends or axis_range(cells)
        grid = np.linspace(*ends, 2 * GRID_POINTS)
        ax.plot(grid, marginal.pdf(grid), color="black", linewidth=1)
        if self.kind == "components":
            for cluster, part in self._by_cluster(marginal).items():
                curve = self.shares[cluster] * part.pdf(grid)
                ax.plot(grid, curve, color=component_color(cluster))
        ax.set_xlim(ends)

    def _draw_numbers(self, ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
        """Write each chosen cluster's number at the median of its points."""
        medians = pd.DataFrame({"x": x, "y": y}).groupby(self.shown_clusters).median().dropna()
        halo = [withStroke(linewidth=2, foreground="white")]
        for cluster in medians.index.intersection(self.chosen):
            place = tuple(medians.loc[cluster])
            ax.annotate(str(cluster), place, ha="center", va="center", size=8, path_effects=halo)

    def draw_contours(
        self, ax: Axes, columns: list[int], grid_points: int, ends: np.ndarray | None = None
    ) -> None:
        """Draw two columns' contours over their points."""
        marginal = self.table.marginal(self.parameters, columns)
        colors = cluster_colors(self.table.n_clusters, self.chosen)
        x, y = (self.cells(column) for column in columns)
        if ends is None:
            ends = np.array([axis_range(x), axis_range(y)])
        x, y = x[self.shown_rows], y[self.shown_rows]
        ax.scatter(x, y, c=colors[self.shown_clusters], **point_style(len(x)))

        if self.kind == "components":
            layers = [(part, colors[k] * DARKER) for k, part in self._by_cluster(marginal).items()]
        else:
            layers = [(marginal, to_rgba("black"))]
        for part, color in layers:
            grid, logpdf, levels = _surface(part, ends, self.probabilities, grid_points)
            ax.contour(*grid, logpdf, levels, colors=[color], linewidths=1.1, linestyles="solid")
        if self.crowded:
            self._draw_numbers(ax, x, y)
        self._draw_limits(ax.axvline, columns[0])
        self._draw_limits(ax.axhline, columns[1])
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
