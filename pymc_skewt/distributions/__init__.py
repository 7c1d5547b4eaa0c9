"""The skew-t family as PyMC distributions."""

from pymc_skewt.distributions.centering import centered
from pymc_skewt.distributions.mixture import CFUSTMixture
from pymc_skewt.distributions.scalar import SkewT
from pymc_skewt.distributions.skewt import CFUST, RestrictedMST, UnrestrictedMST

__all__ = ["CFUST", "CFUSTMixture", "RestrictedMST", "SkewT", "UnrestrictedMST", "centered"]
