"""The manual's Python blocks run: each page's in order, in one namespace."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytensor
import pytest

import pymc_skewt as st
from pymc_skewt.bayes.samplers import chains

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The pages show runs of a useful length. Here it is enough that they run.
SHORT_RUN = {"draws": 20, "tune": 20, "cores": 1}


@pytest.fixture
def short_sampling(monkeypatch, page):
    sample = pm.sample
    monkeypatch.setattr(pm, "sample", lambda draws=None, **options: sample(**options | SHORT_RUN))
    read_options = chains.read_options
    monkeypatch.setattr(
        chains, "read_options", lambda given, *rest: read_options(given | SHORT_RUN, *rest)
    )
    # Compiling a model takes most of a page's time, so only the README uses the default back end.
    flags = {} if page.name == "README.md" else {"mode": "FAST_COMPILE", "cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("short_sampling")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Leading blank lines make a traceback give the line's number on the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, page, "exec"), namespace)
    plt.close("all")


def test_readme_links_lead_to_files_and_to_every_page():
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    linked = {ROOT / target for target in targets}
    assert [path for path in linked if not path.exists()] == []
    assert set(PAGES) - linked == {ROOT / "README.md", ROOT / "docs" / "index.md"}


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    # A module's entry brings all of its names.
    shown = {part for path in listed for part in path.split(".")} | set(st.bayes.__all__)
    assert set(st.__all__) - shown == set()


def test_the_gallery_shows_every_example():
    shown = re.findall(
        r"`python (examples/\w+\.py)`", (ROOT / "docs" / "gallery.md").read_text("utf-8")
    )
    assert {ROOT / script for script in shown} == set(ROOT.glob("examples/*.py"))
