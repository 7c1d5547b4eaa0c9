"""The manual's Python blocks run: each page's in order, in one namespace."""

import inspect
import pydoc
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
    shown = []
    for entry in map(pydoc.locate, listed):
        # A module's entry brings the names in its __all__, if they have a docstring.
        members = [getattr(entry, name) for name in getattr(entry, "__all__", ())]
        shown += [entry, *(member for member in members if member.__doc__)]
    public = {name: getattr(st, name) for name in st.__all__ if name != "datasets"}
    for module in (st.bayes, st.datasets, st.plots, st.stats):
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    assert [name for name, value in public.items() if value not in shown] == []


def test_the_bayesian_guides_use_every_public_name_of_bayes():
    pages = ("bayesian.md", "own-models.md", "shares.md")
    guides = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    offered = [name for name, value in vars(st.bayes).items() if inspect.isfunction(value)]
    assert sorted(offered) == sorted(st.bayes.__all__)
    assert [name for name in offered if not re.search(rf"st\.(bayes\.)?{name}\(", guides)] == []


def test_the_gallery_shows_every_example():
    shown = re.findall(
        r"`python (examples/\w+\.py)`", (ROOT / "docs" / "gallery.md").read_text("utf-8")
    )
    assert {ROOT / script for script in shown} == set(ROOT.glob("examples/*.py"))
