"""What the package imports from other libraries is declared, and is public or guarded."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from pymc_skewt import compat
from pymc_skewt.ops.backends.linking import linked

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
IMPORTED_AS = {"scikit-learn": "sklearn"}
# Dask's extra of that name installs it.
INSTALLED_BY_EXTRAS = {"distributed"}


def imports():
    """Yield each file, with the dotted name of each thing that it takes from another library."""
    for path in (ROOT / "pymc_skewt").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import) or (
                isinstance(node, ast.ImportFrom) and not node.level
            ):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.split(".")[0] not in {"pymc_skewt", *sys.stdlib_module_names}:
                        yield path.relative_to(ROOT / "pymc_skewt").as_posix(), name


def modules(requirements):
    names = (re.match(r"[\w-]+", requirement)[0] for requirement in requirements)
    return {IMPORTED_AS.get(name, name) for name in names}


def test_each_dependency_is_imported_and_each_import_is_declared():
    imported = {name.split(".")[0] for _, name in imports()}
    required, extras = modules(PROJECT["dependencies"]), PROJECT["optional-dependencies"]
    optional = modules(r for extra in ("dask", "jax", "plots") for r in extras[extra])
    assert required - imported == set()
    assert imported - required - optional - INSTALLED_BY_EXTRAS == set()


def test_private_names_are_imported_in_one_place():
    assert {path for path, name in imports() if re.search(r"\._(?!_)", name)} == {"compat.py"}


def test_numbas_internals_stay_in_two_places():
    users = {path for path, name in imports() if re.match(r"numba\.(core|np)|llvmlite", name)}
    assert {
        path for path in users if not path.startswith(("compilation/", "ops/backends/"))
    } == set()


def test_pymcs_private_registries_still_serve_its_public_functions():
    class Probe(RandomVariable):
        name, signature, dtype = "probe", "->()", "float64"

    compat.register_logp(Probe)(lambda *_, **__: pt.as_tensor(1.0))
    compat.register_logcdf(Probe)(lambda *_, **__: pt.as_tensor(2.0))
    compat.register_support_point(Probe)(lambda *_: pt.as_tensor(3.0))
    _, variable = compat.draw(Probe(), rng=pytensor.shared(np.random.default_rng(0)))
    point = pm.distributions.distribution.support_point(variable)
    results = pm.logp(variable, 0.0), pm.logcdf(variable, 0.0), point
    assert [result.eval(mode="FAST_COMPILE") for result in results] == [1, 2, 3]


def test_numbas_calling_convention_still_links_by_name():
    @numba.njit
    def doubled(x):
        if x[0] < 0:
            raise ValueError("negative")
        return x[0] * 2

    call = linked(doubled, (1,))
    caller = numba.njit(lambda x: call((x,)))
    assert caller(np.array([1.5])) == 3
    np.testing.assert_raises_regex(ValueError, "negative", caller, np.array([-1.0]))
