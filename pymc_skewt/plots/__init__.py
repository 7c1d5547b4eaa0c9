"""Plots of fits and posteriors. They need matplotlib, which the extra ``plots`` installs."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError(
        "pymc_skewt.plots needs matplotlib. Install it with: pip install matplotlib",
        name="matplotlib",
    )

from pymc_skewt.plots.densities import contours, pairs
from pymc_skewt.plots.diagnostics import candidates, convergence, predictive_check
from pymc_skewt.plots.heatmaps import heatmap
from pymc_skewt.plots.lines import regressions
from pymc_skewt.plots.studies import by_group, shares, shifts

__all__ = [
    "by_group",
    "candidates",
    "contours",
    "convergence",
    "heatmap",
    "pairs",
    "predictive_check",
    "regressions",
    "shares",
    "shifts",
]
