"""Rows beyond a hard edge: the sheer side of a component whose Sigma is singular."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_skewt.data.sources import Context
from pymc_skewt.density import Limits
from pymc_skewt.model import likelihood
from pymc_skewt.model.parameters import Parameters

NEAR_FLOOR = 10.0  # an eigenvalue of Sigma within this many floors is on the boundary
# A Sigma under this share of Omega, in some direction, is no better than singular.
_THIN = 1e-4
# How far the log density must lie below that of the same components without their skewing term.
# The fit's own rows never do: a component that gave one of them so little would move.
_BEYOND = 12.0


class Edges(NamedTuple):
    """The components that have a hard edge, made symmetric, and the cure for it."""

    envelope: Parameters
    cure: str


def find_edges(parameters: Parameters, floor: np.ndarray, has_prior: bool) -> Edges | None:
    """Look for hard edges in a fit that has this floor under Sigma."""
    floor_unit = np.sqrt(np.outer(floor, floor))
    scale = parameters.scale / floor_unit
    omega = parameters.omega / floor_unit
    on_floor = np.linalg.eigvalsh(scale)[:, 0] < NEAR_FLOOR
    shares_of_omega = np.linalg.eigvals(np.linalg.pinv(omega, hermitian=True) @ scale).real
    thin = shares_of_omega.min(1) < _THIN
    skewed = parameters.delta.any((1, 2))
    has_edge = (on_floor | thin) & skewed
    if not has_edge.any():
        return None
    edged = parameters.reorder(np.flatnonzero(has_edge))
    cure = (
        "a larger scale_psi in the prior" if has_prior else "prior='auto' or prior=MixturePrior()"
    )
    envelope = replace(edged, scale=edged.omega, delta=edged.delta[..., :0])
    return Edges(envelope=envelope, cure=cure)


def warn_beyond(
    edges: Edges,
    values: np.ndarray,
    scores: np.ndarray,
    limits: Limits | None,
    context: Context | None,
) -> None:
    """Warn if some of these rows owe their scores to an edge."""
    envelope = likelihood.log_densities(edges.envelope, None, values, limits, context)
    if (envelope > scores + _BEYOND).any():
        warnings.warn(
            "Some rows lie beyond a hard edge of the fit, and score far too low: a component's "
            "Sigma is singular, so its density ends at the last fitted row. Fit again with "
            f"{edges.cure}, or use AutoSkewTMixture.",
            UserWarning,
            stacklevel=2,
        )
