"""Signals, the first compilation and the disk cache, each in a process of its own."""

import os
import shutil
import signal

import children
import numpy as np
import pytest

from pymc_skewt.compilation import caching

NOTICE = "compiling"
# Each would run for minutes. The last is a single row, whose gradient needs hundreds of lattices.
LONG_CALLS = """
import signal
import numpy as np
from pymc_skewt import tcdf

def stop(*_):
    raise TimeoutError

signal.signal(signal.SIGALRM, stop)
rng = np.random.default_rng(0)
for q, n, gap, n_points in [(3, 10**7, 0.5, None), (8, 10**4, 0.5, 2**20), (32, 1, 1e-9, 2**20)]:
    x, scale = np.tile(rng.normal(size=q) * 1e-5, (n, 1)), 1 - gap + gap * np.eye(q)
    before = tcdf.logcdf(x[0], scale, 0.5, n_points=1024, derivatives=True).value
    try:
        print("ready")
        while True:
            tcdf.logcdf(x, scale, 0.5, n_points=n_points, derivatives=n < 10**7)
    except (KeyboardInterrupt, TimeoutError) as error:
        print(type(error).__name__)
    assert tcdf.logcdf(x[0], scale, 0.5, n_points=1024).value == before
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGINT, "KeyboardInterrupt"), (signal.SIGALRM, "TimeoutError")]
)
def test_a_signal_ends_a_long_call(number, name):
    lines = children.interrupt(LONG_CALLS, after=0.7, number=number, patience=15)
    assert [line for line in lines if NOTICE not in line] == [name] * 3


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    """A copy of the kernels, whose first compilation is interrupted again and again."""
    root = tmp_path_factory.mktemp("install")
    for name in ("compilation", "tcdf"):
        source = children.ROOT / "pymc_skewt" / name
        shutil.copytree(source, root / "pymc_skewt" / name, ignore=shutil.ignore_patterns("__py*"))
    (root / "pymc_skewt" / "__init__.py").touch()
    code = f"""
    import os, signal, sys, threading
    sys.path.insert(0, {str(root)!r})
    from pymc_skewt import tcdf
    for wait in [0.02, 0.1, 0.15, 0.2]:
        try:
            threading.Timer(wait, os.kill, [os.getpid(), signal.SIGINT]).start()
            while True:
                tcdf.logcdf([1.0], [[1.0]], 1.0)
        except KeyboardInterrupt:
            print("interrupted")
    print(tcdf.logcdf([1.0], [[1.0]], 1.0).value)
    """
    return root, children.run(code, NUMBA_CACHE_DIR="").splitlines()


def test_an_interrupted_compilation_leaves_the_next_call_working(install):
    lines = install[1]
    assert sum(NOTICE in line for line in lines) == 1
    assert [line for line in lines[:-1] if NOTICE not in line] == ["interrupted"] * 4
    assert float(lines[-1]) == pytest.approx(np.log(0.75))


def test_only_the_kernel_in_use_is_compiled(install):
    modules = {path.name.split(".")[0] for path in install[0].rglob("*.nbi")}
    assert modules == {"rows", "driver", "univariate"}


def test_a_read_only_install_uses_its_warm_cache(install, tmp_path):
    root = shutil.copytree(install[0], tmp_path / "root")
    folders = [path for path in root.rglob("*") if path.is_dir()]
    code = f"""
    import ctypes, os, sys
    if os.geteuid() == 0:  # give up the capabilities that let root write anywhere
        header, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(header, none) == 0
    assert not os.access({str(folders[-1])!r}, os.W_OK, effective_ids=True)
    sys.path.insert(0, {str(root)!r})
    from pymc_skewt import tcdf
    print(tcdf.logcdf([1.0], [[1.0]], 1.0).value)
    """
    try:
        for folder in folders:
            os.chmod(folder, 0o555)
        output = children.run(code, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(tmp_path / "home"))
    finally:
        for folder in folders:
            os.chmod(folder, 0o755)
    assert NOTICE not in output
    assert float(output) == pytest.approx(np.log(0.75))


@pytest.mark.parametrize(
    ("name", "retired"),
    [
        ("compilation/simd.py", {"tcdf", "density", "ops"}),
        ("tcdf/edges.py", {"tcdf", "density", "ops"}),
        ("density.py", {"density", "ops"}),
        ("density/terms.py", {"density", "ops"}),
        ("em/sums.py", {"ops"}),
    ],
)
def test_a_change_retires_the_code_that_can_call_it(name, retired, tmp_path, monkeypatch):
    monkeypatch.setattr(caching, "_PACKAGE", tmp_path)
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    digests = {"tcdf": set(), "density": set(), "ops": set()}
    for version in "ab":
        path.write_text(version + "from ..compilation.jit import compiled" * name.startswith("em"))
        for package, seen in digests.items():
            seen.add(caching.sources_digest.__wrapped__(package))
    assert {package for package, seen in digests.items() if len(seen) == 2} == retired
