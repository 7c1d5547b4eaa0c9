"""The Ops in PyTensor's Numba and JAX back ends. The others call the kernels through Python."""

from pymc_skewt.ops.backends import for_numba, jax_loader  # noqa: F401  (they register themselves)
