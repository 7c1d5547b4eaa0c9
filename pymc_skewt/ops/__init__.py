"""The compiled kernels as PyTensor Ops. `mvt_logcdf` is the public one."""

from pymc_skewt.ops import backends  # noqa: F401  (they register themselves)
from pymc_skewt.ops.logcdf import MvtLogCDF, mvt_logcdf

__all__ = ["MvtLogCDF", "mvt_logcdf"]
