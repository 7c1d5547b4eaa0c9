"""What the plots share: colours, labels and the range of an axis."""

import numpy as np

# An axis leaves out values this many 5%-to-95% ranges beyond that range: one wild outlier would
# otherwise squeeze the rest of the data into a pixel.
OUTLIER_RANGES = 3.0
MARGIN = 0.06
DATA_GREY = "0.8"


def component_color(index: int) -> str:
    """Give a component the same colour in every plot."""
    return f"C{index}"


def literal(name: object) -> str:
    """Keep matplotlib from reading a name with dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def axis_range(column: np.ndarray) -> tuple[float, float]:
    """Return limits that show a column's values, far outliers aside."""
    values = column[np.isfinite(column)]
    if values.size == 0:
        raise ValueError("A column to be plotted has no values. Leave it out.")
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    if high > low:
        reach = OUTLIER_RANGES * (high - low)
        values = values[(values >= low - reach) & (values <= high + reach)]
    margin = MARGIN * (np.ptp(values) or abs(values[0]) or 1.0)
    return float(values.min() - margin), float(values.max() + margin)


def histogram_edges(column: np.ndarray) -> np.ndarray:
    """Return bins over `axis_range`. For whole numbers, each bin spans equally many of them."""
    values = column[np.isfinite(column)]
    low, high = axis_range(values)
    # Rice's rule, capped where more bins could no longer be told apart.
    count = int(np.clip(2 * values.size ** (1 / 3), 10, 80))
    if np.all(values == np.round(values)):
        width = np.ceil((high - low) / count)
        return np.arange(np.floor(low) - 0.5, high + width, width)
    return np.linspace(low, high, count + 1)


def histogram_density(column: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return a density in which values outside the bins count too, as they do in a model's."""
    values = column[~np.isnan(column)]
    return np.histogram(values, edges)[0] / (max(values.size, 1) * np.diff(edges))
