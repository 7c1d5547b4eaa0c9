"""The multivariate t log-CDF as a PyTensor Op, with its back ends."""

from pymc_skewt.ops import jax_loader, numba_backend  # noqa: F401  (they register themselves)
from pymc_skewt.ops.logcdf import MvtLogCDF, mvt_logcdf

__all__ = ["MvtLogCDF", "mvt_logcdf"]
