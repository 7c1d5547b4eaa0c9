"""Multivariate skew-t distributions and their mixtures, for PyMC and scikit-learn."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so a process that only fits (a Dask worker, say) never imports PyMC.
_HOMES = {
    "CFUST": "distributions",
    "RestrictedMST": "distributions",
    "UnrestrictedMST": "distributions",
    "mvt_logcdf": "ops",
    "MixturePrior": "mixture.prior",
    "SkewTMixture": "mixture.estimator",
    "compare_mixtures": "mixture.selection",
    "mixture_model": "bayes",
    "sample_posterior": "bayes",
}
_SUBMODULES = ("bayes", "datasets", "plots", "stats")

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
