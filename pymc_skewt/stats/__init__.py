"""The distributions in NumPy, in the manner of `scipy.stats`."""

from pymc_skewt.stats.cdf import mvt_logcdf
from pymc_skewt.stats.conditional import Conditional
from pymc_skewt.stats.conversions import from_azzalini, from_cabral, to_azzalini, to_cabral
from pymc_skewt.stats.family import cfust, restricted_mst, unrestricted_mst
from pymc_skewt.stats.mixture import Mixture
from pymc_skewt.stats.singular import SingularMixture
from pymc_skewt.stats.truncated import TruncatedMoments, truncated_mvt_moments

__all__ = [
    "Conditional",
    "Mixture",
    "SingularMixture",
    "TruncatedMoments",
    "cfust",
    "from_azzalini",
    "from_cabral",
    "mvt_logcdf",
    "restricted_mst",
    "to_azzalini",
    "to_cabral",
    "truncated_mvt_moments",
    "unrestricted_mst",
]
