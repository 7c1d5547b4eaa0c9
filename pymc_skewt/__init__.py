"""Multivariate skew-t distributions and their mixtures, for PyMC and scikit-learn."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_skewt.mixture.auto import AutoSkewTMixture
from pymc_skewt.mixture.bootstrap import likelihood_ratio_test
from pymc_skewt.mixture.classifier import SkewTClassifier
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.selection import compare_mixtures
from pymc_skewt.model.prior import MixturePrior

if TYPE_CHECKING:
    from pymc_skewt import bayes as bayes
    from pymc_skewt import datasets as datasets
    from pymc_skewt import plots as plots
    from pymc_skewt import stats as stats
    from pymc_skewt.bayes import mixture_model as mixture_model
    from pymc_skewt.bayes import sample_posterior as sample_posterior
    from pymc_skewt.distributions import CFUST as CFUST
    from pymc_skewt.distributions import CFUSTMixture as CFUSTMixture
    from pymc_skewt.distributions import RestrictedMST as RestrictedMST
    from pymc_skewt.distributions import SkewT as SkewT
    from pymc_skewt.distributions import UnrestrictedMST as UnrestrictedMST
    from pymc_skewt.distributions import centered as centered
    from pymc_skewt.ops import mvt_logcdf as mvt_logcdf

__version__ = "0.3.0"

# These load on first use, so a process that only fits (a Dask worker, say) never imports PyMC.
_HOMES = {
    "CFUST": "distributions",
    "CFUSTMixture": "distributions",
    "RestrictedMST": "distributions",
    "SkewT": "distributions",
    "UnrestrictedMST": "distributions",
    "centered": "distributions",
    "mvt_logcdf": "ops",
    "mixture_model": "bayes",
    "sample_posterior": "bayes",
}
_SUBMODULES = ("bayes", "datasets", "plots", "stats")

__all__ = [
    "AutoSkewTMixture",
    "likelihood_ratio_test",
    "MixturePrior",
    "SkewTClassifier",
    "SkewTMixture",
    "compare_mixtures",
    *_HOMES,
    *_SUBMODULES,
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
