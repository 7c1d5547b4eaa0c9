"""The multivariate t-CDF and its derivatives, in Numba. It knows nothing of PyTensor."""

from .api import METHODS, LogCDF, check_dimension, check_options, logcdf
from .block import EXACT, PATHWISE
from .native import as_doubles, jitted_logcdf_rows, logcdf_rows
from .points import MAX_DIM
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
    "jitted_logcdf_rows",
    "logcdf",
    "logcdf_rows",
]
