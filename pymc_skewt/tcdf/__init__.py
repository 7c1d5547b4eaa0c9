"""The multivariate t-CDF and its derivatives, in Numba. It knows nothing of PyTensor."""

from pymc_skewt.compilation.arrays import as_doubles

from .api import METHODS, LogCDF, check_dimension, check_options, check_tol, logcdf
from .block import EXACT, PATHWISE
from .points import MAX_DIM
from .rows import jitted_logcdf_rows, logcdf_rows
from .subsets import MAX_QUADRATURE_DIM

__all__ = [
    "EXACT",
    "MAX_DIM",
    "MAX_QUADRATURE_DIM",
    "METHODS",
    "PATHWISE",
    "LogCDF",
    "as_doubles",
    "check_dimension",
    "check_options",
    "check_tol",
    "jitted_logcdf_rows",
    "logcdf",
    "logcdf_rows",
]
