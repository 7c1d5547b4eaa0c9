"""What the fitter maximises: the log-likelihood, plus the log prior, less the penalty on nu."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_skewt.density import NEGLIGIBLE
from pymc_skewt.density.sums import Sums
from pymc_skewt.em.estep import EStep
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model import costs
from pymc_skewt.model.blocks import Arrays, Blocks, Problem
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import Adapter
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure

_LEAST_SHARE = 1e-15
_ROUGH_NEGLIGIBLE = 1e-4  # a rough E-step skips components with less than this share of a row


@dataclass(frozen=True)
class State:
    """The objective's value and gradient at some parameters. The value leaves out constants."""

    parameters: Parameters
    sums: Sums
    value: float
    gradient: Arrays  # its "weights" are in the log weights, taken as unconstrained


@dataclass(frozen=True)
class Objective:
    """The function to maximise, for one model and one set of rows, in the fitter's units."""

    structure: Structure
    rows: Standardised
    floor: float | np.ndarray  # Sigma less this diagonal, or multiple of I, stays positive
    penalty: np.ndarray  # FiMReSt's beta for each component
    prior: ResolvedPrior | None = None
    n_points: int = 0
    censored: costs.Censored = (1,)
    held: Parameters | None = None  # the values of `structure.held`
    adapter: Adapter | None = None  # for a prior that follows the fit
    # If not 0, the E-step is rough, with a sequential t-CDF from this dimension on.
    rough_from: int = 0
    negligible: float = NEGLIGIBLE  # as in `EStep`
    class_of: tuple[int, ...] | None = None  # each component's label, if some share one

    def adapted(self, parameters: Parameters) -> "Objective":
        """Return the objective with the prior that suits these parameters, if it is adaptive."""
        if self.adapter is None:
            return self
        return replace(self, prior=self.adapter(self.structure, parameters, self.rows.total_weight))

    @cached_property
    def _e_step(self) -> EStep:
        exact = EStep(n_points=self.n_points, negligible=self.negligible, class_of=self.class_of)
        if not self.rough_from:
            return exact
        return replace(exact, negligible=_ROUGH_NEGLIGIBLE, rough_from=self.rough_from)

    @cached_property
    def blocks(self) -> Blocks:
        """The model's parameters."""
        return Blocks(Problem(self.structure, self.prior, self.floor, self.penalty))

    @cached_property
    def lattice_share(self) -> float:
        """The share of the rows whose density has the lattice rule's noise."""
        return costs.lattice_share(self.structure.q, self.censored, coarse=self.n_points > 0)

    @cached_property
    def penalised(self) -> bool:
        """Whether the penalty on nu has any effect."""
        return self.structure.fits_nu and bool(self.penalty.any())

    def evaluate(
        self, parameters: Parameters, e_step: EStep | None = None, sizes: np.ndarray | None = None
    ) -> State:
        """Run the E-step. A numerical failure gives an objective of -inf.

        FiMReSt's penalty is beta n_k nu_k / 2, and its steps hold the component sizes n_k fixed.
        `sizes` gives them as shares of the rows; by default they are the parameters' own.
        """
        sums = self.rows.sums(parameters, e_step or self._e_step)
        value = sums.log_likelihood
        gradient = _score(sums, parameters)
        if self.penalised:
            rate = self.penalty_rate(parameters.shares if sizes is None else sizes)
            value = value - rate @ np.where(rate > 0, parameters.nu, 0)  # a held nu may be infinite
            gradient["nu"] = gradient["nu"] - rate
        if np.isfinite(value + sums.d_scale.sum() + sums.d_delta.sum() + gradient["nu"].sum()):
            value += self.blocks.add_log_prior(parameters, gradient)
            parameters = _with_shares(parameters, sums)
        else:
            value = np.nan
        if not np.isfinite(value):
            value = -np.inf
        return State(parameters=parameters, sums=sums, value=float(value), gradient=gradient)

    def penalty_rate(self, sizes: np.ndarray) -> np.ndarray:
        """Return the penalty's derivative in each nu."""
        return 0.5 * self.rows.total_weight * self.penalty * sizes * self.structure.free["nu"]


def _score(sums: Sums, at: Parameters) -> Arrays:
    """Return the gradient of the log-likelihood."""
    score = {
        "weights": sums.counts,
        "mu": sums.d_mu,
        "scale": sums.d_scale,
        "delta": sums.d_delta,
        "nu": sums.d_nu.sum(1),
    }
    if (context := sums.context) is not None:
        p = at.mu.shape[1]
        surplus = context.counts - context.expected
        of_shifts = context.lines[:-1, :, :p].swapaxes(0, 1)
        if context.expected.any():
            score["weights"] = surplus.sum(0)
        score["coef"] = context.by_covariate[:, :p]
        score["weight_coef"] = context.d_weight_coef
        score["group_logits"] = surplus[:-1].T
        score["shared_shifts"] = of_shifts.sum(0)
        score["own_shifts"] = of_shifts
    return score


def _with_shares(at: Parameters, sums: Sums) -> Parameters:
    """Record where the rows fell, since weights that differ by row do not say."""
    if not isinstance(at, Conditional) or sums.context is None:
        return at
    counts = sums.context.counts.T if sums.context.counts.any() else sums.counts[:, None]
    counts = np.maximum(counts, _LEAST_SHARE * counts.sum())
    return replace(at, group_shares=counts / counts.sum())
