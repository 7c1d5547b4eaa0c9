"""The skew-t family as PyMC distributions."""

from pymc_skewt.distributions.centering import centered
from pymc_skewt.distributions.scalar import SkewT
from pymc_skewt.distributions.skewt import CFUST, RestrictedMST, UnrestrictedMST

__all__ = ["CFUST", "RestrictedMST", "SkewT", "UnrestrictedMST", "centered"]
