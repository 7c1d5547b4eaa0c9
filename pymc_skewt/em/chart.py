"""Unconstrained coordinates around some parameters, for quasi-Newton steps.

They are those of the blocks, one after another. Each component is measured in units of its own
Omega, and the boundaries where optima often lie are ordinary points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_skewt.em.objective import Objective
from pymc_skewt.model.blocks.base import Arrays, Origin, PullBack
from pymc_skewt.model.parameters import Parameters


class Place(NamedTuple):
    """The parameters at a point, with each block's way to carry a gradient back from there."""

    parameters: Parameters
    pull_backs: list[PullBack]

    def gradient(self, slope: Arrays) -> np.ndarray:
        """Carry a gradient in the parameters over to the coordinates."""
        return np.concatenate([pull_back(self.parameters, slope) for pull_back in self.pull_backs])


class Chart:
    """Coordinates that are zero at `origin`."""

    def __init__(self, objective: Objective, origin: Parameters) -> None:
        self.origin = origin
        self._structure = objective.structure
        self._parts = []
        #: Where each block's coordinates lie.
        self.slices = {}
        self.size = 0
        about = Origin(origin, objective.rows.total_weight)
        for block in objective.blocks.all:
            part = block.coordinates(about)
            self._parts.append(part)
            self.slices[block] = slice(self.size, self.size + len(part.information))
            self.size += len(part.information)
        #: A first guess at the curvature along each coordinate.
        self.information = np.concatenate([part.information for part in self._parts])

    def place(self, point: np.ndarray) -> Place:
        """Return the parameters at a point."""
        arrays: Arrays = {}
        pull_backs = []
        for part, own in zip(self._parts, self.slices.values(), strict=True):
            moved, pull_back = part.place(point[own])
            arrays |= moved
            pull_backs.append(pull_back)
        parameters = replace(self.origin, **arrays)
        if self._structure.held:
            parameters = parameters.holding(self.origin, self._structure.free)
        return Place(parameters, pull_backs)
