"""The Ops in PyTensor's Numba back end."""

import inspect
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_skewt import tcdf
from pymc_skewt.ops.backends.linking import answer_signals, linked
from pymc_skewt.ops.base import KernelOp
from pymc_skewt.ops.logcdf import SHAPE_MISMATCH, MvtLogCDF


def _cache_key(kernel: Callable, *options: Any) -> str:
    """Digest all that PyTensor's cached code depends on."""
    key = sha256(repr((kernel.__name__, options)).encode())
    for source in (__file__, inspect.getfile(inspect.unwrap(linked))):
        key.update(Path(source).read_bytes())
    return key.hexdigest()


@register_funcify_and_cache_key(MvtLogCDF)
def numba_funcify_logcdf(op: MvtLogCDF, **kwargs: Any) -> tuple[Callable, str]:
    """Return a nopython function that calls the precompiled kernel, and its cache key."""
    kernel = tcdf.jitted_logcdf_rows()
    method_code, n_points = op.kernel_options
    derivatives, tol = op.derivatives, op.tol

    @numba_njit
    def run_kernel(x: Any, scale: Any, nu: Any) -> Any:
        n_groups, n_rows, q = x.shape
        if scale.shape != (n_groups, q, q):
            raise ValueError(SHAPE_MISMATCH)
        group = np.empty(n_groups * n_rows, np.int64)
        for row in range(len(group)):
            group[row] = row // n_rows
        # Copies are contiguous and writable, as the kernel's one signature requires.
        rows = x.copy().reshape(len(group), q)
        results = kernel(
            rows, scale.copy(), nu.copy(), group, method_code, n_points, tol, derivatives
        )
        answer_signals()
        return results

    @numba_njit
    def logcdf(x: Any, scale: Any, nu: Any) -> Any:
        return run_kernel(x, scale, nu)[0].reshape(x.shape[:2])

    @numba_njit
    def logcdf_with_derivatives(x: Any, scale: Any, nu: Any) -> Any:
        value, d_x, d_scale, d_nu = run_kernel(x, scale, nu)
        s, r, q = x.shape
        return (
            value.reshape(s, r),
            d_x.reshape(s, r, q),
            d_scale.reshape(s, r, q, q),
            d_nu.reshape(s, r),
        )

    key = _cache_key(kernel, method_code, n_points, tol, derivatives)
    return logcdf_with_derivatives if derivatives else logcdf, key


@register_funcify_and_cache_key(KernelOp)
def numba_funcify_kernel(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Callable, str | None]:
    """Return the Op's kernel, behind copies that give it the one signature it is compiled for."""
    if op.into is None:
        return _through_python(op, node), None
    inputs, outputs = op.axes()
    lengths = {
        name: f"x{i}.shape[{axis}]"
        for i, names in reversed(list(enumerate(inputs)))
        for axis, name in enumerate(names)
    }
    lengths |= {
        name: " + ".join(lengths[p] for p in parts) for name, parts in op.summed_axes.items()
    }
    given, made = [f"x{i}" for i in range(len(inputs))], [f"y{i}" for i in range(len(outputs))]
    # Numba has no loop over arrays of different ranks, so the function is written out.
    lines = [
        f"def run({', '.join(given)}):",
        *(
            f"{y} = np.zeros(({', '.join(lengths[name] for name in names)},))"
            for y, names in zip(made, outputs, strict=True)
        ),
        f"into(({', '.join([f'{x}.copy()' for x in given] + made)}))",
        "answer_signals()",
        f"return {', '.join(made)}",
    ]
    into = linked(op.into, tuple(len(names) for names in inputs + outputs))
    scope: dict[str, Any] = {"np": np, "into": into, "answer_signals": answer_signals}
    exec("\n    ".join(lines), scope)
    return numba_njit(scope["run"]), _cache_key(op.into.py_func, lines)


def _through_python(op: KernelOp, node: Any) -> Callable:
    """Call back into Python, for an Op that iterates there. PyTensor cannot cache this."""
    types = numba.types.Tuple([numba.types.Array(numba.float64, v.ndim, "C") for v in node.outputs])

    def in_python(arrays: Any) -> Any:
        return tuple(np.ascontiguousarray(result) for result in op.evaluate(*arrays))

    @numba_njit
    def call(*arrays: Any) -> Any:
        with numba.objmode(results=types):
            results = in_python(arrays)
        return results

    return call if len(node.outputs) > 1 else numba_njit(lambda *arrays: call(*arrays)[0])
