"""Register the JAX back end when a graph is first compiled for JAX, and no sooner."""

from importlib import import_module

from pytensor.compile import optdb
from pytensor.graph import FunctionGraph, graph_rewriter


# PyTensor has no hook for late registration, but it runs rewrites tagged "jax" just before it
# converts a graph for JAX, and at no other time. An unpickled function skips them, so
# `KernelOp` covers that case.
@graph_rewriter
def load_jax_backend(fgraph: FunctionGraph) -> None:
    """Import the JAX back end. The graph is left as it is."""
    import_module("pymc_skewt.ops.backends.for_jax")


optdb.register("pymc_skewt_load_jax_backend", load_jax_backend, "jax", position=0)
