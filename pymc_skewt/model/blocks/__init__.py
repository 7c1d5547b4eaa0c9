"""A model's parameters in blocks. Each block has its prior, its coordinates and its M-step."""

import numpy as np

from pymc_skewt.model.blocks.base import Arrays, Block, Problem
from pymc_skewt.model.blocks.groups import Groups
from pymc_skewt.model.blocks.locations import Locations
from pymc_skewt.model.blocks.scales import Scales
from pymc_skewt.model.blocks.slopes import Slopes
from pymc_skewt.model.blocks.tails import Tails
from pymc_skewt.model.blocks.weights import Weights, WeightSlopes, has_weight_slopes
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Design

__all__ = ["Arrays", "Blocks", "Problem"]


class Blocks:
    """The blocks of one model."""

    def __init__(self, problem: Problem) -> None:
        design = problem.structure.design or Design()
        has_slopes = design.n_covariates > 0 and design.slopes != "none"
        self.locations = Locations(problem)
        self.scales = Scales(problem)
        self.tails = Tails(problem)
        self.slopes = Slopes(problem) if has_slopes else None
        self.groups = Groups(problem) if design.n_groups else None
        weight_slopes = WeightSlopes(problem) if has_weight_slopes(problem.structure) else None
        of_weights = Weights(problem), weight_slopes
        in_order = *of_weights, self.groups, self.slopes, self.locations, self.scales, self.tails
        #: In the order of their M-steps. Sigma must follow all that moves the locations.
        self.all: list[Block] = [block for block in in_order if block is not None]
        self._with_a_prior = self.all
        if problem.prior is None:
            self._with_a_prior = [block for block in self.all if block is self.groups]

    @property
    def normaliser(self) -> float:
        """The part of the log prior density that does not depend on the parameters."""
        return float(sum(block.normaliser for block in self._with_a_prior))

    def add_log_prior(self, at: Parameters, gradient: Arrays) -> float:
        """Return the log prior density less `normaliser`, and add its gradient to that given."""
        total = 0.0
        for block in self._with_a_prior:
            value, slopes = block.log_prior(at)
            total += value
            for name, slope in slopes.items():
                gradient[name] = np.add(gradient.get(name, 0.0), slope)
        return float(total)
