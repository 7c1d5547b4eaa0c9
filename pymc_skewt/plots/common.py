"""What the plots share: colours, labels and the range of an axis."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pymc_skewt.mixture.auto import AutoSkewTMixture
from pymc_skewt.mixture.classifier import SkewTClassifier
from pymc_skewt.mixture.estimator import SkewTMixture

Fit = SkewTMixture | AutoSkewTMixture | SkewTClassifier

# An axis leaves out values this many 5%-to-95% ranges beyond that range: one wild outlier would
# otherwise squeeze the rest of the data into a pixel.
OUTLIER_RANGES = 3.0
MARGIN = 0.06
DATA_GREY = "0.8"
# Matplotlib's own cycle has ten colours, and would then repeat.
COLORS = [
    *(f"C{index}" for index in range(10)),
    *(to_hex(colormaps["tab20b"](index)) for shade in range(4) for index in range(shade, 20, 4)),
    *(to_hex(colormaps["tab20"](index)) for index in range(1, 20, 2)),
]


def component_color(index: int) -> str:
    """Give a component the same colour in every plot."""
    return COLORS[index % len(COLORS)]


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
