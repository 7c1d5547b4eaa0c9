"""The recipes that people copy for their own data give the right numbers."""

import re
import runpy
from pathlib import Path

import flowio
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import pymc_skewt as st

ROOT = Path(__file__).parents[2]
DETECTORS = ["FSC-A", "FL1-A", "FL2-A", "FL3-A"]


def read_back(path, readings, markers, keywords=None):
    with path.open("wb") as file:
        flowio.create_fcs(file, readings.ravel(), DETECTORS, markers, keywords)
    return runpy.run_path(str(ROOT / "examples" / "cytometry.py"))["read_fcs"](path)


@pytest.mark.parametrize(
    ("markers", "names"),
    [
        (None, DETECTORS),
        ([" ", " ", "CD3", " "], ["FSC-A", "FL1-A", "CD3", "FL3-A"]),
        (["", "dump", "CD3", "dump"], ["FSC-A", "FL1-A", "CD3", "FL3-A"]),
    ],
    ids=["none", "blank", "repeated"],
)
def test_a_channel_without_a_marker_of_its_own_has_its_detectors_name(markers, names, tmp_path):
    readings = np.arange(8.0).reshape(2, 4)
    events = read_back(tmp_path / "a.fcs", readings, markers)
    assert list(events) == names
    assert_allclose(events, readings)


@pytest.mark.parametrize("keyword", ["spill", "spillover"])
def test_spillover_is_undone_in_whatever_order_it_lists_the_detectors(keyword, tmp_path):
    # A fifth of FL3's dye reaches FL1, and a tenth of FL1's reaches FL3.
    keywords = {keyword: "2,FL3-A,FL1-A,1,0.2,0.1,1"}
    readings = np.array([[7, 100 + 0.2 * 500, 30, 500 + 0.1 * 100]])
    events = read_back(tmp_path / "a.fcs", readings, ["size", "CD3", "CD4", "CD8"], keywords)
    assert_allclose(events, [[7, 100, 30, 500]])


@pytest.mark.slow
def test_the_bambi_recipe_recovers_an_effect_in_large_units():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    recipe = re.search(r"^```python\n(import bambi.*?)^```", pages, re.MULTILINE | re.DOTALL)[1]
    male = np.arange(400) % 2
    rng = np.random.default_rng(0)
    skew_normal = 400 * abs(rng.normal(size=400)) + 200 * rng.normal(size=400)
    noise = skew_normal / np.sqrt(rng.chisquare(8, 400) / 8)
    athletes = pd.DataFrame({"Fe": 5000 + 1000 * male + noise, "sex": np.where(male, "m", "f")})
    namespace = {"st": st, "athletes": athletes}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        exec(recipe, namespace)
        mode = pm.find_MAP(model=namespace["ferritin"].backend.model, progressbar=False)
    assert mode["sex"] == pytest.approx(1000, abs=100)  # three standard errors
