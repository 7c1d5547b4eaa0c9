"""The compiled CFUST density, for rows whose cells are observed, missing or censored.

`stats`, the fitter and the PyTensor Ops all use it. `terms` has the formula.
"""

from .cells import ABOVE, BELOW, MISSING, OBSERVED, Limits, classify
from .evaluation import NEGLIGIBLE, Components
from .joint import component_logpdf, log_joint, logpdf
from .moments import conditional_moments
from .pieces import pair_seconds
from .terms import HALF_NORMAL_MEAN

__all__ = [
    "ABOVE",
    "BELOW",
    "HALF_NORMAL_MEAN",
    "MISSING",
    "NEGLIGIBLE",
    "OBSERVED",
    "Components",
    "Limits",
    "classify",
    "component_logpdf",
    "conditional_moments",
    "log_joint",
    "logpdf",
    "pair_seconds",
]
