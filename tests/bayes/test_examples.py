"""Each example runs at its small size, on the back end that compiles nothing."""

import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
# What each example prints last, and the plot that it saves.
EXPECTED = {
    "ais.py": ("cluster_mean[1, Bfat]", "ais_contours.png"),
    "bambi_family.py": ("scale(LBM)", "bambi_family.png"),
    "compare_families.py": ("restricted", "families.png"),
    "cytometry.py": ("monocyte", "cytometry_heatmap.png"),
    "hierarchical.py": ("shares[4, 1]", "hierarchical.png"),
    "mixture_by_hand.py": ("delta[1, Bfat]", "mixture_by_hand.png"),
    "mixture_regression.py": ("slope[1, 1]", "mixture_regression.png"),
    "probit.py": ("correlation[2]", "probit.png"),
    "regression.py": ("Predictive quantiles", "regression.png"),
}


@pytest.mark.usefixtures("python_back_end")
@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--small"])
    runpy.run_path(str(script), run_name="__main__")
    text, plot = EXPECTED[script.name]
    assert text in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == [plot]
