"""The compiled CFUST density, for rows whose cells are observed, missing or censored.

`stats`, the fitter and the PyTensor Ops all use it. `terms` has the formula.
"""

import math

from .cells import ABOVE, BELOW, MISSING, OBSERVED, Limits, classify
from .evaluation import NEGLIGIBLE, Components, component_logpdf, log_joint, logpdf
from .moments import conditional_moments
from .pieces import pair_seconds

#: E|N(0, 1)|. A component's centre is ``mu + HALF_NORMAL_MEAN * delta.sum(-1)``.
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)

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
