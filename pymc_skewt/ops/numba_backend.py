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
from pymc_skewt.ops import split_kernels
from pymc_skewt.ops.base import Directional
from pymc_skewt.ops.linking import linked
from pymc_skewt.ops.logcdf import SHAPE_MISMATCH, MvtLogCDF
from pymc_skewt.ops.split import SplitDensity, SplitDensityPullback


def _cache_key(kernel: Callable, *options: Any) -> str:
    """Digest all that PyTensor's cached code depends on."""
    key = sha256(repr((kernel.__name__, options)).encode())
    for source in (__file__, inspect.getfile(kernel), inspect.getfile(inspect.unwrap(linked))):
        key.update(Path(source).read_bytes())
    return key.hexdigest()


@register_funcify_and_cache_key(MvtLogCDF)
def numba_funcify_logcdf(op: MvtLogCDF, **kwargs: Any) -> tuple[Callable, str]:
    """Return a nopython function that calls the precompiled kernel, and its cache key."""
    kernel = tcdf.jitted_logcdf_rows()
    method_code, n_points = op.kernel_options
    derivatives = op.derivatives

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
        return kernel(rows, scale.copy(), nu.copy(), group, method_code, n_points, derivatives)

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

    key = _cache_key(kernel, method_code, n_points, derivatives)
    return logcdf_with_derivatives if derivatives else logcdf, key


def _ranks(node: Any) -> tuple[int, ...]:
    return tuple(variable.ndim for variable in (*node.inputs, *node.outputs))


@register_funcify_and_cache_key(SplitDensity)
def numba_funcify_split(op: SplitDensity, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    """Return the kernel, behind copies that give it the one signature it is compiled for."""
    forward = linked(split_kernels.forward_into, _ranks(node))

    @numba_njit
    def split(y: Any, scale: Any, delta: Any, nu: Any, observed: Any) -> Any:
        inputs = y.copy(), scale.copy(), delta.copy(), nu.copy(), observed.copy()
        outputs = split_kernels.forward_outputs(y, delta, observed)
        forward(inputs + outputs)
        return outputs

    return split, _cache_key(inspect.unwrap(split_kernels.forward_into))


@register_funcify_and_cache_key(SplitDensityPullback)
def numba_funcify_split_pullback(
    op: SplitDensityPullback, node: Any, **kwargs: Any
) -> tuple[Callable, str]:
    """Return the kernel, behind copies that give it the one signature it is compiled for."""
    backward = linked(split_kernels.backward_into, _ranks(node))

    @numba_njit
    def split_pullback(*arrays: Any) -> Any:
        y, scale, delta, nu, observed, w, x_bar, conditional_bar, dof_bar = arrays
        inputs = y.copy(), scale.copy(), delta.copy(), nu.copy(), observed.copy()
        cotangents = w.copy(), x_bar.copy(), conditional_bar.copy(), dof_bar.copy()
        outputs = split_kernels.backward_outputs(y, scale, delta, nu)
        backward(inputs + cotangents + outputs)
        return outputs

    return split_pullback, _cache_key(inspect.unwrap(split_kernels.backward_into))


@register_funcify_and_cache_key(Directional)
def numba_funcify_directional(op: Directional, node: Any, **kwargs: Any) -> tuple[Callable, None]:
    """Call back into Python, which costs little beside four runs of a kernel. It has no cache."""
    types = numba.types.Tuple([numba.types.Array(numba.float64, v.ndim, "C") for v in node.outputs])

    def in_python(arrays: Any) -> Any:
        return tuple(np.ascontiguousarray(result) for result in op.evaluate(*arrays))

    @numba_njit
    def directional(*arrays: Any) -> Any:
        with numba.objmode(results=types):
            results = in_python(arrays)
        return results

    return directional, None
