"""Each public class and function has an Examples section, which runs as a doctest."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytensor
import pytest

import pymc_skewt as st

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def public_objects():
    """Return each public class and function once, by the name under which users first meet it."""
    modules = {"st": st} | {
        f"st.{name}": getattr(st, name)
        for name in st.__all__
        if inspect.ismodule(getattr(st, name))
    }
    names = {}
    for prefix, module in modules.items():
        for name in module.__all__:
            if callable(getattr(module, name)):
                names.setdefault(getattr(module, name), f"{prefix}.{name}")
    return {name: value for value, name in names.items()}


def docstrings():
    """Return the docstrings of the public objects, and of our own methods of the public classes."""
    found = {name: value.__doc__ or "" for name, value in PUBLIC.items()}
    for name, value in PUBLIC.items():
        for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
            ours = (getattr(method, "__module__", None) or "").startswith("pymc_skewt")
            if ours and not member.startswith("_") and method.__doc__ not in found.values():
                found[f"{name}.{member}"] = method.__doc__ or ""
    return found


PUBLIC = public_objects()
WITH_EXAMPLES = {name: text for name, text in docstrings().items() if ">>>" in text}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run_in_an_empty_namespace(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name], {}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    # Compiling a model would take far longer than running it.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        result = runner.run(examples, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)
    assert result.attempted


def test_every_public_class_and_function_has_examples():
    section = re.compile(r"^Examples\n-{8}\n.*^>>> ", re.MULTILINE | re.DOTALL)
    # Its own docstring: one that a class inherits shows another class.
    texts = {name: inspect.cleandoc(value.__doc__ or "") for name, value in PUBLIC.items()}
    assert [name for name, text in texts.items() if not section.search(text)] == []
