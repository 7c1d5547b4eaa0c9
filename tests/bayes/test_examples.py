"""Each example runs at its small size, on the back end that compiles nothing."""

import itertools
import runpy
import sys
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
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
    "mixture_regression.py": ("coef[1, b, dose]", "mixture_regression.png"),
    "probit.py": ("correlation[2]", "probit.png"),
    "regimes.py": ("value at risk is", "regimes.png"),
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


@pytest.mark.usefixtures("python_back_end")
def test_the_regimes_recursions_equal_a_sum_over_all_paths():
    example = runpy.run_path(str(EXAMPLES / "regimes.py"))
    returns = np.array([0.3, -4.0, 1.2, -0.1, 2.5])
    laws = example["emissions"](example["TRUTH"])
    densities = np.column_stack([law.pdf(returns[:, None]) for law in laws])
    stay = np.array([0.9, 0.7])
    matrix = np.array([[0.9, 0.1], [0.3, 0.7]])
    paths = np.array(list(itertools.product([0, 1], repeat=6)))  # the five days and tomorrow
    chances = np.array([0.75, 0.25])[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    chances *= densities[np.arange(5), paths[:, :-1]].prod(axis=1)

    found = example["forward_log_likelihood"](pt.log(densities), pt.as_tensor(stay)).eval()
    assert found == pytest.approx(np.log(chances.sum()))
    by_day, tomorrow = example["regime_probabilities"](returns, laws, stay)
    np.testing.assert_allclose([*by_day[:, 1], tomorrow[1]], chances @ paths / chances.sum())
