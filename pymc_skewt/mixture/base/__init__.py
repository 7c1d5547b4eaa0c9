"""The classes that the estimators derive from."""

from pymc_skewt.mixture.base.mixtures import MixtureBase
from pymc_skewt.mixture.base.tables import TableEstimator, total_scores, warn_of_ignored

__all__ = ["MixtureBase", "TableEstimator", "total_scores", "warn_of_ignored"]
