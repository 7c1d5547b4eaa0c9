"""Integrals over the faces of the region {Z <= x}, as t-CDFs of fewer dimensions.

For V ~ Gamma(m/2, rate m/2) and Z | V ~ N(0, Lambda / V), fix one or two variables at their
limits. The normal density of those, times the normal CDF of the others given them, times a power
of V, has a mean over V that is a closed form times a t-CDF (Ho et al. 2012).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_skewt import tcdf

_NEARLY_INFINITE = 1e300


class Regions(NamedTuple):
    """n regions, each with the scale matrix and degrees of freedom of one of G groups."""

    x: np.ndarray  # (n, r)
    scale: np.ndarray  # (G, r, r)
    m: np.ndarray  # (G,)
    group: np.ndarray  # (n,)

    def log_cdf(self, method: int, n_points: int = 0) -> np.ndarray:
        """Return log T."""
        if not self.x.shape[1]:
            return np.zeros(len(self.x))
        return tcdf.logcdf_rows(*self, method, n_points, False)[0]


def log_face(
    regions: Regions, fixed: list[int], extra: int, method: int, n_points: int = 0
) -> np.ndarray:
    """Return the log of the mean above, for the power `extra` / 2 of V and a standard density.

    With `extra` = 1 and one variable it is dT/dx_i; with 0 and two it is dT/dLambda_ij; with -1
    and one it is entry i of -Lambda^-1 E[Z; Z <= x]. The t-CDF has m + `extra` degrees of freedom.
    """
    x, scale, m, group = regions
    rest = [i for i in range(x.shape[1]) if i not in fixed]
    block, cross = scale[:, fixed][:, :, fixed], scale[:, fixed][:, :, rest]
    precision = np.linalg.inv(block)
    regression = precision @ cross
    conditional = scale[:, rest][:, :, rest] - cross.mT @ regression
    square = np.einsum("ni,nij,nj->n", x[:, fixed], precision[group], x[:, fixed])
    half = np.minimum(m, _NEARLY_INFINITE) / 2
    constant = np.log(special.poch(half, extra / 2) / half ** (extra / 2))
    constant -= 0.5 * np.linalg.slogdet(2 * np.pi * block)[1]
    log_kernel = -(half[group] + extra / 2) * np.log1p(0.5 * square / half[group])
    limits = x[:, rest] - np.einsum("ni,nij->nj", x[:, fixed], regression[group])
    limits *= np.sqrt((1 + extra / m[group]) / (1 + square / m[group]))[:, None]
    others = Regions(limits, conditional, m + extra, group)
    return constant[group] + log_kernel + others.log_cdf(method, n_points)
