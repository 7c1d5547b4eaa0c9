"""Fill the unknown cells of rows, by their conditional means or by draws."""

from pymc_skewt.model.imputation.bases import whole_table_map
from pymc_skewt.model.imputation.imputer import Imputer, complete

__all__ = ["Imputer", "complete", "whole_table_map"]
