"""Each cluster's regression on one covariate, drawn over the data."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import softmax

from pymc_skewt import stats
from pymc_skewt.data.context import Terms
from pymc_skewt.data.sources import Context
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.plots.common import (
    DARKER,
    Fit,
    axis_range,
    cluster_colors,
    draw_legend,
    literal,
    panels,
    point_style,
)
from pymc_skewt.plots.table import Features, FittedTable

# A cluster of one component has straight lines, and one of several bends gently.
CURVE_POINTS = 25
BAND_OPACITY = 0.18
CENSORED_MARKERS = ("v", "^")  # at the lower limit, and at the upper


def regressions(
    fit: Fit,
    X: Any,
    *,
    ax: Any = None,
    covariate: str | int | None = None,
    features: Features = None,
    probability: float = 0.9,
    clusters: Sequence[Any] | None = None,
) -> np.ndarray:
    """Draw each cluster's median against a covariate, in a band that should hold its rows.

    Other covariates are held at their means, and no group is shifted. The axis then says
    "adjusted": each row is drawn into a cluster by its probabilities, and loses that cluster's
    effects of its other covariates and its group.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        With `covariates`.
    X : table
        At most 20,000 of its rows are drawn. A censored cell is a triangle that points toward its
        true value. A cluster's line spans that cluster's rows.
    ax : one Axes for each of `features`, optional
    covariate : column name or position, optional
        By default, the first covariate that holds numbers.
    features : column names or positions, optional
        The responses, each of which gets a panel. By default, all the columns that were fitted.
    probability : float, default 0.9
        The share of a cluster's rows inside its band, with equally many above it and below. The
        band takes the parameters as known, and is no confidence band of the line.
    clusters : sequence of numbers or names, optional
        The clusters to draw; by default all. The points of the others are grey.

    Returns
    -------
    ndarray of Axes, one for each response

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["Wt", "LBM"]]
    >>> fit = st.SkewTMixture(2, family="restricted", prior="auto", covariates=["Wt"], n_init=1)
    >>> (ax,) = st.plots.regressions(fit.fit(X), X)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('Wt', 'LBM')
    """
    table = FittedTable(fit, X)
    if not isinstance(probability, Real) or not 0 < float(probability) < 1:
        raise ValueError(f"probability must lie between 0 and 1, got {probability!r}.")
    lines = _Lines(table.take(table.shown_rows()), _covariate_name(table, covariate))
    chosen = table.cluster_numbers(clusters)
    columns = table.columns(features)
    axes = panels(len(columns), ax)
    for panel, column in zip(axes, columns, strict=True):
        lines.draw(panel, column, chosen, probability)
    draw_legend(axes[0], chosen, [table.cluster_names[k] for k in chosen])
    return axes


def _covariate_name(table: FittedTable, covariate: str | int | None) -> str:
    coding = table.coding
    variables = () if coding is None else coding.covariates.variables
    numeric = [variable.name for variable in variables if variable.levels is None]
    if coding is None or not numeric:
        raise ValueError(
            "regressions needs a fit with a column of numbers among its covariates. Use "
            "plots.contours, which draws one category if it is given only that category's rows."
        )
    if covariate is None:
        return numeric[0]
    name = dict(enumerate(coding.columns)).get(covariate, covariate)  # type: ignore[arg-type]
    if name not in numeric:
        raise ValueError(
            f"covariate must be one of those that hold numbers, {numeric}, got {covariate!r}."
        )
    return str(name)


def _along(terms: Terms, name: str, values: np.ndarray) -> np.ndarray:
    """Return coded covariates, of which one takes these values and the others their means."""
    if name not in terms.names:
        return np.zeros((len(values), len(terms.names)))
    j = terms.names.index(name)
    return np.outer(values - terms.center[j], terms.whitener[j])


class _Lines:
    """A table's rows and a fit's clusters, along one covariate."""

    def __init__(self, table: FittedTable, name: str) -> None:
        at, context = table.scorer.parameters, table.rows.context
        assert isinstance(at, Conditional) and context is not None and table.coding is not None
        self.table = table
        self.name = name
        self.at = at
        self.coding = table.coding
        terms = self.coding.covariates
        as_given = context.covariates @ np.linalg.inv(terms.whitener) + terms.center
        self.x = as_given[:, terms.names.index(name)]

        self.is_adjusted = len(terms.names) > 1 or self.coding.groups is not None
        if self.is_adjusted:
            components = table.drawn_components()
            others = at.offsets(context, components) - at.offsets(self._context(self.x), components)
            self.clusters = table.cluster_of[components]
            self.offsets = table.in_all_columns(others)
        else:
            self.clusters = table.clusters()
            self.offsets = np.zeros_like(table.rows.values)

    def _context(self, x: np.ndarray) -> Context:
        return Context(
            covariates=_along(self.coding.covariates, self.name, x),
            weight_covariates=_along(self.coding.weight_covariates, self.name, x),
            groups=np.full(len(x), -1),
        )

    def _law(self, cluster: int, column: int, x: float) -> stats.Mixture:
        """Return a column's distribution within a cluster, at one value of the covariate."""
        context = self._context(np.array([x]))
        own = np.flatnonzero(self.table.cluster_of == cluster)
        weights = softmax(self.at.log_weights(context)[0, own])
        within = replace(self.at.given(context).reorder(own), weights=weights)
        return self.table.marginal(within, [column])

    def _draw_points(self, ax: Axes, column: int, colors: np.ndarray) -> None:
        cells = self.table.cells(column)
        y = cells - self.offsets[:, column]
        lower, upper = self.table.limits[:, column]
        kinds = (cells > lower) & (cells < upper), cells == lower, cells == upper
        for marker, rows in zip(("o", *CENSORED_MARKERS), kinds, strict=True):
            if rows.any():
                color = colors[self.clusters[rows]]
                ax.scatter(self.x[rows], y[rows], c=color, marker=marker, **point_style(len(y)))
        ax.set(xlim=axis_range(self.x), ylim=axis_range(y))

    def draw(self, ax: Axes, column: int, chosen: list[int], probability: float) -> None:
        """Draw one response."""
        colors = cluster_colors(self.table.n_clusters, chosen)
        self._draw_points(ax, column, colors)
        levels = 0.5 + probability * np.array([-0.5, 0, 0.5])
        for cluster in np.intersect1d(chosen, self.clusters).tolist():
            x = self.x[self.clusters == cluster]
            is_straight = (self.table.cluster_of == cluster).sum() == 1
            grid = np.linspace(x.min(), x.max(), 2 if is_straight else CURVE_POINTS)
            quantiles = [self._law(cluster, column, place).ppf(levels) for place in grid]
            low, median, high = np.transpose(quantiles)
            ax.fill_between(grid, low, high, color=colors[cluster], alpha=BAND_OPACITY, linewidth=0)
            ax.plot(grid, median, color=colors[cluster] * DARKER)
        label = self.table.label(column)
        ax.set_xlabel(literal(self.name))
        ax.set_ylabel(f"{label}, adjusted" if self.is_adjusted else label)
