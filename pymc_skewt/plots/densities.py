"""A fitted mixture's density, drawn over the data."""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.lines import Line2D
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import stats
from pymc_skewt.data.tables import read_table
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.plots.common import (
    DATA_GREY,
    Fit,
    axis_range,
    component_color,
    histogram_density,
    histogram_edges,
    literal,
)

KINDS = ("components", "mixture")
PROBABILITIES = (0.5, 0.8, 0.95)
# Grid points along each axis. A near-singular scale gives the density an edge, which a coarser
# grid draws as a staircase.
GRID_POINTS = 200
PAIRS_GRID_POINTS = 100
# Draws from which the height of each contour is found; its probability is then right to 0.01.
LEVEL_DRAWS = 4000
# More points than this hide one another, so a fixed random subset is drawn.
MAX_POINTS = 20_000
PANEL_INCHES = 2.4


def contours(
    fit: Fit,
    X: Any,
    *,
    ax: Axes | None = None,
    kind: str = "components",
    features: Sequence[int | str] | None = None,
    probabilities: Sequence[float] = PROBABILITIES,
) -> Axes:
    """Draw density contours over the data, with each point in its cluster's colour.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
    X : table of shape (n, p)
        At most 20,000 of its rows are drawn, and far outliers lie outside the axes.
    ax : Axes, optional
    kind : {"components", "mixture"}
        Contours of each component (each cluster, for an automatic fit), or of their weighted
        sum. Dashed lines mark detection limits, and censored cells are drawn on them.
    features : one or two column names or positions, optional
        The exact marginal to draw; by default that of the first two columns. One column gives
        density curves over a histogram.
    probabilities : sequence of float
        The probability inside each contour.

    Returns
    -------
    Axes
    """
    scene = _Scene(fit, X, kind, probabilities)
    columns = scene.positions(features)
    if features is not None and len(columns) > 2:
        raise ValueError("features must name one or two columns. For more, use plots.pairs.")
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    if len(columns) == 1:
        scene.draw_curves(ax, columns[0])
        ax.set_ylabel("density")
    else:
        scene.draw_contours(ax, columns[:2], GRID_POINTS)
        ax.set_ylabel(scene.label(columns[1]))
    ax.set_xlabel(scene.label(columns[0]))
    ax.legend(handles=scene.legend_handles(), fontsize="small")
    return ax


def pairs(
    fit: Fit,
    X: Any,
    *,
    ax: Any = None,
    kind: str = "components",
    features: Sequence[int | str] | None = None,
    probabilities: Sequence[float] = PROBABILITIES,
) -> np.ndarray:
    """Draw the exact marginal of each column on the diagonal, and of each pair below it.

    Parameters
    ----------
    fit, X, kind, probabilities
        As in `contours`.
    ax : array of Axes of shape (k, k), optional
    features : sequence of k column names or positions, optional
        By default all the columns.

    Returns
    -------
    ndarray of Axes, of shape (k, k)
    """
    scene = _Scene(fit, X, kind, probabilities)
    columns = scene.positions(features)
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
            panel.set_xlabel(scene.label(columns[column]))
        if column == 0:
            panel.set_ylabel(scene.label(columns[row]) if row else "density")
    axes[0, -1].legend(handles=scene.legend_handles(), loc="upper right", frameon=False)
    return axes


class _Scene:
    """A fit and its data, checked and classified once for any number of panels."""

    def __init__(self, fit: Fit, X: Any, kind: str, probabilities: Sequence[float]):
        if not isinstance(fit, Fit):
            raise TypeError(
                f"fit must be a SkewTMixture or an AutoSkewTMixture, got {type(fit).__name__}."
            )
        check_is_fitted(fit)
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, got {kind!r}.")
        self.probabilities = np.atleast_1d(np.asarray(probabilities, dtype=float))
        if not self.probabilities.size or not np.all(np.abs(self.probabilities - 0.5) < 0.5):
            raise ValueError(f"probabilities must lie between 0 and 1, got {probabilities!r}.")
        self.kind = kind
        classify, self.cluster_of = fit.predict, getattr(fit, "cluster_of_", None)
        fit, X = unwrap(fit, X)
        self.weights, noun = fit.weights_, "component" if self.cluster_of is None else "cluster"
        if self.cluster_of is None:
            self.cluster_of = np.arange(len(self.weights))
        self.shares = np.bincount(self.cluster_of, self.weights)
        self.groups = [literal(str(name)) for name in getattr(fit, "label_names_", ())]
        self.groups += [f"{noun} {k}" for k in range(len(self.groups), len(self.shares))]
        self.components = [
            stats.cfust(mu=mu, scale=scale, delta=delta, nu=nu)
            for mu, scale, delta, nu in zip(fit.mu_, fit.scale_, fit.delta_, fit.nu_, strict=True)
        ]
        self.values, names = read_table(X)
        none = np.full(self.values.shape[1], np.inf)
        self.limits = np.array([getattr(fit, "lower_", -none), getattr(fit, "upper_", none)])
        if self.limits.shape[1] == len(none):  # if not, `predict` says so
            self.values = self.values.clip(*self.limits)
        self.names = list(getattr(fit, "feature_names_in_", names or ()))
        n = len(self.values)
        shown = np.random.default_rng(0).choice(n, min(n, MAX_POINTS), replace=False)
        self.points = self.values[shown]
        self.clusters = classify(
            self.points if names is None else pd.DataFrame(self.points, columns=names)
        )

    def positions(self, features: Sequence[int | str] | None) -> list[int]:
        p = self.values.shape[1]
        if features is None:
            return list(range(p))
        known = {key: j for keys in (range(p), self.names) for j, key in enumerate(keys)}
        wanted = [features] if isinstance(features, str | int) else list(features)
        positions = [known[feature] for feature in wanted if feature in known]
        if not wanted or len(set(positions)) != len(wanted):
            raise ValueError(
                f"features must be distinct columns out of {list(known)}, got {features!r}."
            )
        return positions

    def label(self, column: int) -> str:
        return literal(self.names[column]) if self.names else f"column {column}"

    def legend_handles(self) -> list[Line2D]:
        return [
            Line2D([], [], color=component_color(k), label=f"{self.groups[k]} ({weight:.0%})")
            for k, weight in enumerate(self.shares)
        ]

    def draw_limits(self, line: Callable[..., Any], column: int) -> None:
        for limit in self.limits[np.isfinite(self.limits[:, column]), column]:
            line(limit, color="0.4", linewidth=0.8, linestyle="dashed")

    def draw_curves(self, ax: Axes, column: int) -> None:
        cells, (lower, upper) = self.values[:, column], self.limits[:, column]
        # Censored cells have no place in a bin, but they count in the total, as in the density.
        cells = np.where((cells <= lower) | (cells >= upper), np.inf, cells)
        edges = histogram_edges(cells)
        heights = histogram_density(cells, edges)
        self.draw_limits(ax.axvline, column)
        ax.stairs(heights, edges, fill=True, color=DATA_GREY)
        limits = axis_range(self.values[:, column])
        grid = np.linspace(*limits, 2 * GRID_POINTS)
        curves = [
            weight * component.marginal(column).pdf(grid)
            for weight, component in zip(self.weights, self.components, strict=True)
        ]
        ax.plot(grid, np.sum(curves, axis=0), color="black", linewidth=1)
        if self.kind == "components":
            for k, curve in enumerate(np.eye(len(self.shares))[self.cluster_of].T @ curves):
                ax.plot(grid, curve, color=component_color(k))
        ax.set_xlim(limits)

    def draw_contours(self, ax: Axes, columns: list[int], grid_points: int) -> None:
        n = len(self.points)
        colors = to_rgba_array([component_color(k) for k in range(len(self.shares))])
        # Marks shrink as they multiply, so that the contours stay visible.
        size = np.clip(3000 / n, 1, 14)
        x, y = self.points[:, columns].T
        ax.scatter(x, y, size, colors[self.clusters], alpha=0.5, linewidths=0, rasterized=n > 2000)

        limits = np.array([axis_range(self.values[:, column]) for column in columns])
        marginals = [component.marginal(columns) for component in self.components]
        groups = [(marginals, self.weights, np.array(to_rgba("black")))]
        if self.kind == "components":
            members = [np.flatnonzero(self.cluster_of == k) for k in range(len(colors))]
            groups = [
                ([marginals[k] for k in own], self.weights[own] / self.weights[own].sum(), color)
                for own, color in zip(members, colors, strict=True)
            ]
        for parts, weights, color in groups:
            grid, logpdf, levels = _surface(parts, weights, limits, self.probabilities, grid_points)
            darker = color * (0.75, 0.75, 0.75, 1)
            ax.contour(*grid, logpdf, levels, colors=[darker], linewidths=1.1, linestyles="solid")
        self.draw_limits(ax.axvline, columns[0])
        self.draw_limits(ax.axhline, columns[1])
        ax.set(xlim=limits[0], ylim=limits[1])


def _surface(
    parts: list[stats.cfust],
    weights: np.ndarray,
    limits: np.ndarray,
    probabilities: np.ndarray,
    grid_points: int,
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return a grid, a mixture's log density on it, and the levels that hold `probabilities`."""

    def logpdf(y: np.ndarray) -> np.ndarray:
        return logsumexp(np.stack([part.logpdf(y) for part in parts], axis=-1), -1, b=weights)

    rng = np.random.default_rng(0)
    counts = np.ceil(LEVEL_DRAWS * weights).astype(int)
    draws = [part.rvs(count, rng) for part, count in zip(parts, counts, strict=True)]
    levels = np.unique(np.quantile(logpdf(np.concatenate(draws)), 1 - probabilities))

    # Half the grid lines follow the draws, so that a component far smaller than the axes shows.
    axes = []
    for (low, high), column in zip(limits, np.concatenate(draws).T, strict=True):
        dense = np.quantile(column, np.linspace(0, 1, grid_points // 2))
        axes.append(np.union1d(np.linspace(low, high, grid_points // 2), dense.clip(low, high)))
    return axes, logpdf(np.stack(np.meshgrid(*axes), axis=-1)), levels
