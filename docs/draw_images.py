"""Redraw the manual's figures.

With no argument, it runs the pages that have figures. With `gallery`, it runs the examples, and
rewrites their output in gallery.md. Names such as `fitting.md` or `probit.py` choose some of them.
"""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_skewt as st

DOCS = Path(__file__).parent
PAGES = (
    "tutorial.md",
    "clustering.md",
    "regressions.md",
    "studies.md",
    "fitting.md",
    "predictions.md",
)
DPI = 100


def draw_page(name):
    """Run a page's blocks, and save the newest figure at each image that it links to."""
    pattern = r"^```python\n(.*?)^```|^!\[.*?\]\((.*?)\)"
    namespace = {}
    for code, image in re.findall(pattern, (DOCS / name).read_text(), re.M | re.S):
        exec(code, namespace)
        if image:
            plt.savefig(DOCS / image, dpi=DPI)


def run_example(names, entry):
    """Return an entry of the gallery with its example's new output, and redraw its picture."""
    head, script, image = entry.groups()
    if names and Path(script).name not in names:
        return entry[0]
    command = [sys.executable, DOCS.parent / script, "--output", image]
    printed = subprocess.check_output(command, cwd=DOCS, text=True)
    # Progress bars come before the example's own lines, or between them.
    lines = (line.rstrip() for line in printed.splitlines())
    kept = "\n".join(
        line for line in lines if not re.search("[━─]|Progress|Step +Grad|^Saved", line)
    )
    return head + "```text\n" + re.sub(r"\n{3,}", "\n\n", kept).strip("\n") + "\n```"


def draw_gallery(names=()):
    page = DOCS / "gallery.md"
    entry = r"(`python (examples/\w+\.py)`.*?\]\((images/.*?)\)\n\n)```text\n.*?```"
    page.write_text(re.sub(entry, partial(run_example, names), page.read_text(), flags=re.S))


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


def main(names):
    if not names:
        draw_families()
    for name in names or PAGES:
        if name == "gallery":
            draw_gallery()
        elif name.endswith(".py"):
            draw_gallery([name])
        else:
            draw_page(name)


if __name__ == "__main__":
    main(sys.argv[1:])
