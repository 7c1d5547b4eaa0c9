"""The priors, under the names that pickles refer to."""

from pymc_skewt.model.prior import MixturePrior, ResolvedPrior

__all__ = ["MixturePrior", "ResolvedPrior"]
