"""The priors, under the names that pickles refer to."""

from pymc_skewt.model.prior import AdaptedPrior, MixturePrior, ResolvedPrior

__all__ = ["AdaptedPrior", "MixturePrior", "ResolvedPrior"]
