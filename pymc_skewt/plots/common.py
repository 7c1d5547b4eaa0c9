"""What the plots share: colours, labels, panels and the range of an axis."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.lines import Line2D

from pymc_skewt.mixture.auto import AutoSkewTMixture
from pymc_skewt.mixture.classifier import SkewTClassifier
from pymc_skewt.mixture.estimator import SkewTMixture

Fit = SkewTMixture | AutoSkewTMixture | SkewTClassifier

# An axis leaves out values this many 5%-to-95% ranges beyond that range: one wild outlier would
# otherwise squeeze the rest of the data into a pixel.
OUTLIER_RANGES = 3.0
MARGIN = 0.06
DATA_GREY = "0.8"
DARKER = (0.75, 0.75, 0.75, 1)  # a line's colour over that of its points
PANEL_INCHES = (4.4, 3.2)
PANELS_IN_A_ROW = 3
LEGEND_ROWS = 20
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # a legend's place
# Matplotlib's own cycle has ten colours, and would then repeat.
COLORS = [
    *(f"C{index}" for index in range(10)),
    *(to_hex(colormaps["tab20b"](index)) for shade in range(4) for index in range(shade, 20, 4)),
    *(to_hex(colormaps["tab20"](index)) for index in range(1, 20, 2)),
]


def component_color(index: int) -> str:
    """Give a component the same colour in every plot."""
    return COLORS[index % len(COLORS)]


def cluster_colors(count: int, chosen: list[int]) -> np.ndarray:
    """Return each cluster's colour as RGBA, with grey for those that were not chosen."""
    return to_rgba_array([component_color(k) if k in chosen else DATA_GREY for k in range(count)])


def point_style(n_points: int) -> dict[str, Any]:
    """Return the style of a scatter plot. Marks shrink as they multiply, so that lines show."""
    size = np.clip(3000 / n_points, 1, 14)
    return {"s": size, "alpha": 0.5, "linewidths": 0, "rasterized": n_points > 2000}


def draw_legend(ax: Axes, colors: Sequence[int], labels: Sequence[str], **style: Any) -> None:
    """Draw a legend of some of the components' colours."""
    lines = [Line2D([], [], color=component_color(k)) for k in colors]
    n_columns = math.ceil(len(lines) / LEGEND_ROWS)
    legend = ax.legend(lines, [""] * len(lines), ncols=n_columns, fontsize="small", **style)
    # Set afterwards, because matplotlib leaves out a label that begins with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def panels(count: int, ax: Any) -> np.ndarray:
    """Return the Axes that the user gave, or those of a new figure."""
    if ax is None:
        columns = min(count, PANELS_IN_A_ROW)
        rows = math.ceil(count / columns)
        size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} Axes, but holds {len(axes)}.")
    return axes


def percent(share: float) -> str:
    """Write a share in whole percent, or to two digits if it is small."""
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def literal(name: object) -> str:
    """Keep matplotlib from reading a name with dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def axis_range(column: np.ndarray) -> tuple[float, float]:
    """Return limits that show a column's values, far outliers aside."""
    values = _without_outliers(column)
    margin = MARGIN * (np.ptp(values) or abs(values[0]) or 1.0)
    return float(values.min() - margin), float(values.max() + margin)


def histogram_edges(column: np.ndarray) -> np.ndarray:
    """Return bins for the same values. For whole numbers, each spans equally many of them."""
    values = _without_outliers(column)
    # Rice's rule, with enough bins to show a skew and few enough to be told apart.
    count = int(np.clip(2 * values.size ** (1 / 3), 16, 80))
    if np.all(values == np.round(values)):
        width = np.ceil((np.ptp(values) + 1) / count)
        return np.arange(values.min() - 0.5, values.max() + width, width)
    return np.histogram_bin_edges(values, count)


def histogram_density(column: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return a density in which values outside the bins count too, as they do in a model's."""
    values = column[~np.isnan(column)]
    return np.histogram(values, edges)[0] / (max(values.size, 1) * np.diff(edges))


def _without_outliers(column: np.ndarray) -> np.ndarray:
    values = column[np.isfinite(column)].astype(float)
    if values.size == 0:
        raise ValueError("A column to be plotted has no values. Leave it out.")
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    reach = OUTLIER_RANGES * (high - low) or np.inf
    return values[(values >= low - reach) & (values <= high + reach)]
