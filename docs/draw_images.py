"""Redraw the figures of the tutorial, by running it, and the figure of the families."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_skewt as st

DOCS = Path(__file__).parent
DPI = 100


def draw_tutorial():
    """Run the tutorial's blocks, and save the newest figure at each image that it links to."""
    pattern = r"^```python\n(.*?)^```|^!\[.*?\]\((.*?)\)"
    namespace = {}
    for code, image in re.findall(pattern, (DOCS / "tutorial.md").read_text(), re.M | re.S):
        exec(code, namespace)
        if image:
            plt.savefig(DOCS / image, dpi=DPI)


def draw_families():
    deltas = {
        "symmetric": [[0], [0]],
        "restricted": [[2], [1.5]],
        "unrestricted": [[2, 0], [0, 1.5]],
        "CFUST": [[2, -1], [1, 2]],
    }
    grid = np.meshgrid(np.linspace(-3, 6.5, 200), np.linspace(-2, 7.5, 200))
    figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), sharey=True, layout="constrained")
    for ax, (family, delta) in zip(axes, deltas.items(), strict=True):
        dist = st.stats.cfust(mu=[0, 0], scale=0.15 * np.eye(2), delta=delta, nu=5)
        density = dist.pdf(np.stack(grid, axis=-1))
        ax.contour(*grid, density / density.max(), [0.05, 0.2, 0.5, 0.8], colors="C0")
        for column in dist.delta.T[dist.delta.any(axis=0)]:
            ax.annotate("", column, (0, 0), arrowprops={"arrowstyle": "->", "shrinkA": 0})
        ax.set(title=family, aspect="equal")
    figure.savefig(DOCS / "images" / "families.png", dpi=DPI)


if __name__ == "__main__":
    draw_families()
    draw_tutorial()
