"""The options of one fit of a named model, after they were checked."""

from dataclasses import dataclass

import numpy as np

from pymc_skewt.em.estep import METHODS as METHODS
from pymc_skewt.em.mstep import NU_UPDATES as NU_UPDATES
from pymc_skewt.em.runs import RunOptions as RunOptions
from pymc_skewt.model.parameters import Parameters


@dataclass(frozen=True)
class FitOptions:
    """Which starts a fit tries, and how each runs."""

    run: RunOptions
    penalty: np.ndarray
    init: str | np.ndarray | Parameters  # a kind of start, labels, or values in the data's units
    n_init: int | None
    nu_init: np.ndarray
    max_iter: int
    n_points: int
    floor: float | None

    def init_is(self, kind: str) -> bool:
        """Tell whether `init` is this name."""
        return isinstance(self.init, str) and self.init == kind
