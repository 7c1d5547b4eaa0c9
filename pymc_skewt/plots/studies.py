"""Plots of a study: how its samples differ in their locations and in their shares."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from pymc_skewt.data.context.variables import listed
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.plots.common import (
    BESIDE,
    PANELS_IN_A_ROW,
    Fit,
    axis_range,
    component_color,
    draw_legend,
    literal,
    panels,
)
from pymc_skewt.plots.scenes import PROBABILITIES, Scene
from pymc_skewt.plots.table import Features, FittedTable, Names

MOST_PANELS = 12  # of `by_group`, unless the groups are named
CELL_INCHES = 0.3
MARGIN_INCHES = (3.4, 1.6)  # for the labels and the colour bar
SHARES_INCHES = 7.5
MOST_LABELS = 60  # with more samples, only some are named
# The colours span at least this many spreads, so that negligible shifts look negligible.
LEAST_SCALED_SHIFT = 0.5
LINEAR_BELOW = 0.001  # a logarithmic axis has no place for a share of zero
DOTS_HEIGHT = 0.7  # of a cluster's row


def _group_names(names: Names, plot: str) -> np.ndarray:
    if names.coding is None or names.coding.groups is None:
        raise ValueError(f"{plot} needs a fit with groups=, the column that names the samples.")
    return names.coding.group_names


def _height(n_rows: int) -> float:
    return MARGIN_INCHES[1] + CELL_INCHES * np.clip(n_rows, 3, MOST_LABELS)


def _name_rows(ax: Axes, names: Any) -> None:
    """Name the rows from the top down."""
    rows = range(0, len(names), -(-len(names) // MOST_LABELS))
    ax.set_yticks(rows, [literal(names[row]) for row in rows])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def shifts(
    fit: Fit,
    *,
    ax: Axes | None = None,
    features: Features = None,
    clusters: Sequence[Any] | None = None,
    scaled: bool = True,
) -> Axes:
    """Draw a heat map of how far each group is shifted in each column.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        With `groups`.
    ax : Axes, optional
    features : sequence of column names or positions, optional
        By default, all the columns that were fitted.
    clusters : sequence of numbers or names, optional
        The clusters whose shifts are averaged, by their shares of all rows. By default, all.
    scaled : bool, default True
        Whether a shift is divided by the components' spread in its column, which is the root of
        their mean Omega. Without it, shifts are in the data's units.

    Returns
    -------
    Axes
        Its image has a row for each of `group_names_`.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["LBM", "Bfat", "sport"]]
    >>> fit = st.SkewTMixture(2, family="symmetric", prior="auto", groups="sport", n_init=1)
    >>> st.plots.shifts(fit.fit(X)).images[0].get_array().shape
    (10, 2)
    """
    names = Names(fit)
    groups = _group_names(names, "shifts")
    columns = names.columns(features)
    at = names.scorer.parameters
    assert isinstance(at, Conditional)
    weights = at.shares * np.isin(names.cluster_of, names.cluster_numbers(clusters))
    moves = names.in_all_columns(np.average(at.shifts, axis=0, weights=weights))[:, columns]
    if scaled:
        root = np.linalg.cholesky(np.average(at.omega, axis=0, weights=weights))
        spreads = np.linalg.norm(names.in_all_columns(root.T), axis=0)[columns]
        moves = moves / np.where(spreads > 0, spreads, 1.0)  # a constant does not move

    if ax is None:
        size = MARGIN_INCHES[0] + CELL_INCHES * len(columns), _height(len(groups))
        _, ax = plt.subplots(figsize=size, layout="constrained")
    reach = max(np.abs(moves).max(), LEAST_SCALED_SHIFT if scaled else 0.0) or 1.0
    image = ax.imshow(
        moves, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.set_xticks(range(len(columns)), [names.label(j) for j in columns], rotation=90)
    _name_rows(ax, groups)
    assert ax.figure is not None
    ax.figure.colorbar(image, ax=ax, label="shift, in spreads" if scaled else "shift")
    return ax


def shares(counts: pd.DataFrame, *, ax: Axes | None = None, by: pd.Series | None = None) -> Axes:
    """Draw each sample's shares of the clusters, or compare them between conditions.

    Parameters
    ----------
    counts : DataFrame
        A row for each sample and a column for each cluster, as a fit's `counts` returns.
    ax : Axes, optional
    by : Series, optional
        Each sample's condition, matched by its index. With it, each cluster has a dot for each
        sample, on a logarithmic axis that shows rare clusters too. Without it, each sample is a
        stacked bar.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_skewt as st
    >>> counts = pd.DataFrame({"T": [90, 85, 70, 74], "NK": [10, 15, 30, 26]}, list("abcd"))
    >>> condition = pd.Series(["control", "control", "treated", "treated"], list("abcd"))
    >>> st.plots.shares(counts, by=condition).get_xlabel()
    "share of a sample's rows"
    """
    table = _read_shares(counts)
    conditions = None if by is None else _read_conditions(by, table.index)
    if ax is None:
        n_rows = max(len(table), table.shape[1]) if by is None else 1.5 * table.shape[1]
        _, ax = plt.subplots(figsize=(SHARES_INCHES, _height(int(n_rows))), layout="constrained")
    if conditions is None:
        _draw_bars(ax, table)
    else:
        _draw_dots(ax, table, conditions)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.set_xlabel("share of a sample's rows")
    return ax


def _read_shares(counts: Any) -> pd.DataFrame:
    if not isinstance(counts, pd.DataFrame):
        raise TypeError(
            f"counts must be a data frame of samples by clusters, got {type(counts).__name__}. "
            "fit.counts(X) and pandas.crosstab make one."
        )
    table = counts.apply(pd.to_numeric, errors="coerce").astype(float)
    if table.empty or not (np.isfinite(table) & (table >= 0)).all(axis=None):
        raise ValueError("counts must hold a number of rows in every cell, and none below zero.")
    totals = table.sum(axis=1)
    if not totals.all():
        raise ValueError(f"counts has no row of {listed(table.index[totals == 0])}. Drop them.")
    return table.div(totals, axis=0)


def _read_conditions(by: Any, samples: pd.Index) -> pd.Categorical:
    if not isinstance(by, pd.Series) or not by.index.is_unique:
        raise TypeError(
            "by must be a Series that has each sample once in its index, as design['condition']."
        )
    conditions = by.reindex(samples)
    if conditions.isna().any():
        raise ValueError(f"by gives no condition for {listed(samples[conditions.isna()])}.")
    return pd.Categorical(conditions).remove_unused_categories()


def _draw_bars(ax: Axes, table: pd.DataFrame) -> None:
    widths = table.to_numpy()
    starts = widths.cumsum(axis=1) - widths
    for k in range(table.shape[1]):
        ax.barh(range(len(table)), widths[:, k], left=starts[:, k], color=component_color(k))
    ax.set(xlim=(0, 1), ylabel=literal(table.index.name or "sample"))
    _name_rows(ax, table.index)
    draw_legend(ax, range(table.shape[1]), [literal(name) for name in table.columns], **BESIDE)


def _draw_dots(ax: Axes, table: pd.DataFrame, conditions: pd.Categorical) -> None:
    count = len(conditions.categories)
    for code in range(count):
        own = table.to_numpy()[conditions.codes == code]
        heights = np.arange(table.shape[1]) + DOTS_HEIGHT * ((code + 0.5) / count - 0.5)
        color = component_color(code)
        ax.scatter(own, np.broadcast_to(heights, own.shape), 18, color, alpha=0.7, clip_on=False)
    if table.min(axis=None) > 0:
        ax.set_xscale("log")
        ax.set_xlim(10 ** np.floor(np.log10(table.min(axis=None) / 1.1)), 1)
    else:
        ax.set_xscale("symlog", linthresh=LINEAR_BELOW)
        ax.set_xlim(0, 1)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    for border in np.arange(1, table.shape[1]) - 0.5:
        ax.axhline(border, color="0.9", linewidth=0.8)
    _name_rows(ax, table.columns)
    draw_legend(ax, range(count), [literal(name) for name in conditions.categories], **BESIDE)


def by_group(
    fit: Fit,
    X: Any,
    *,
    ax: Any = None,
    groups: Sequence[Any] | None = None,
    features: Features = None,
    probabilities: Sequence[float] = PROBABILITIES,
    clusters: Sequence[Any] | None = None,
) -> np.ndarray:
    """Draw some groups side by side on the same axes, each with its own rows and its own contours.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        With `groups`.
    X, features, probabilities, clusters
        As in `contours`.
    ax : one Axes for each of `groups`, optional
    groups : sequence of the groups' names, optional
        By default all that X has and the fit knows, if they are at most 12.

    Returns
    -------
    ndarray of Axes, one for each group

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["LBM", "Bfat", "sport"]]
    >>> fit = st.SkewTMixture(2, family="symmetric", prior="auto", groups="sport", n_init=1)
    >>> [ax.get_title() for ax in st.plots.by_group(fit.fit(X), X, groups=["Row", "Swim"])]
    ['Row', 'Swim']
    """
    table = FittedTable(fit, X)
    known = _group_names(table, "by_group")
    assert table.rows.context is not None
    codes = table.rows.context.groups
    wanted = _group_codes(groups, {known[code]: code for code in np.unique(codes[codes >= 0])})
    scenes = [
        Scene(table.take(codes == code), "components", probabilities, clusters) for code in wanted
    ]
    columns = scenes[0].one_or_two(features)
    cells = [np.concatenate([scene.cells(column) for scene in scenes]) for column in columns]
    ends = np.array([axis_range(column) for column in cells])
    axes = panels(len(scenes), ax)
    for panel, scene, code in zip(axes, scenes, wanted, strict=True):
        scene.draw_panel(panel, columns, ends)
        panel.set_title(literal(known[code]), fontsize="medium")
    top_right = axes[:PANELS_IN_A_ROW][-1]
    scenes[0].draw_legend(top_right, with_shares=False, **BESIDE)
    return axes


def _group_codes(groups: Any, present: dict[Any, int]) -> list[int]:
    """Return the fit's numbers of the groups that were asked for."""
    if groups is None and len(present) > MOST_PANELS:
        raise ValueError(
            f"X has {len(present)} groups, too many to draw side by side. Choose some with "
            "groups=, or see them all in plots.shifts and plots.shares."
        )
    wanted = list(present) if groups is None else [groups] if np.isscalar(groups) else list(groups)
    if not wanted or any(group not in present for group in wanted):
        raise ValueError(
            f"groups must be some of those that X has and the fit knows ({listed(present)}), got "
            f"{groups!r}. fit.adapt(X) learns new ones."
        )
    return [present[group] for group in wanted]
