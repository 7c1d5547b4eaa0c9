"""What the fitter maximises: the log-likelihood, plus the log prior, less the penalty on nu."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_skewt.density import NEGLIGIBLE
from pymc_skewt.density.sums import Sums
from pymc_skewt.em.estep import EStep
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model import costs
from pymc_skewt.model.parameters import HIGHEST_NU, LOWEST_NU, Parameters
from pymc_skewt.model.preparation import Adapter
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.prior_density import PriorDensity
from pymc_skewt.model.structure import Structure

# No eigenvalue of Sigma falls below this share of the largest, or rounding could make it negative.
_SMALLEST_SHARE = 1e-13
_LEAST_EXCESS = 1e-8  # over an uneven floor, as a share of Sigma's diagonal
_ROUGH_NEGLIGIBLE = 1e-4  # a rough E-step skips components with less than this share of a row
_ABOVE_NU_LOWER = 1 + 1e-9  # at its lower limit itself, the prior on nu has no density


@dataclass(frozen=True)
class State:
    """The objective's value and gradient at some parameters. The value leaves out constants."""

    parameters: Parameters
    sums: Sums
    value: float
    gradient: Parameters  # its `weights` are in the log weights, taken as unconstrained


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
    def density(self) -> PriorDensity | None:
        """The prior's density."""
        return None if self.prior is None else PriorDensity(self.prior, self.structure)

    @cached_property
    def lattice_share(self) -> float:
        """The share of the rows whose density has the lattice rule's noise."""
        return costs.lattice_share(self.structure.q, self.censored, coarse=self.n_points > 0)

    @cached_property
    def nu_range(self) -> tuple[float, float]:
        """The limits of an estimated nu."""
        lowest = LOWEST_NU if self.prior is None else self.prior.nu_lower * _ABOVE_NU_LOWER
        return max(LOWEST_NU, lowest), HIGHEST_NU

    @cached_property
    def penalised(self) -> bool:
        """Whether the penalty on nu has any effect."""
        return self.structure.fits_nu and bool(self.penalty.any())

    def evaluate(
        self, parameters: Parameters, e_step: EStep | None = None, sizes: np.ndarray | None = None
    ) -> State:
        """Run the E-step. A numerical failure gives an objective of -inf.

        FiMReSt's penalty is beta n_k nu_k / 2, and its steps hold the component sizes n_k fixed.
        `sizes` gives them as shares of the rows; by default they are the weights.
        """
        sums = self.rows.sums(parameters, e_step or self._e_step)
        value = sums.log_likelihood
        d_nu = sums.d_nu.sum(1)
        if self.penalised:
            rate = self.penalty_rate(parameters.weights if sizes is None else sizes)
            value = value - rate @ np.where(rate > 0, parameters.nu, 0)  # a held nu may be infinite
            d_nu = d_nu - rate
        gradient = Parameters(
            weights=sums.counts, mu=sums.d_mu, scale=sums.d_scale, delta=sums.d_delta, nu=d_nu
        )
        if self.density is not None and np.isfinite(value):
            log_density, slope = self.density(parameters)
            value += log_density
            gradient = Parameters(*map(np.add, gradient.arrays, slope.arrays))
        if not np.isfinite(value + sums.d_scale.sum() + sums.d_delta.sum() + d_nu.sum()):
            value = -np.inf
        return State(parameters=parameters, sums=sums, value=float(value), gradient=gradient)

    def penalty_rate(self, sizes: np.ndarray) -> np.ndarray:
        """Return the penalty's derivative in each nu."""
        return 0.5 * self.rows.total_weight * self.penalty * sizes * self.structure.free["nu"]

    def constrain_scale(self, scale: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the allowed Sigmas that best fit scatter matrices from `sizes` rows each."""
        kind = self.structure.scale_type
        if kind in ("diag", "spherical"):
            variances = scale.diagonal(0, 1, 2)
            if kind == "spherical":
                variances = variances.mean(1, keepdims=True)
            return np.maximum(variances, self.floor)[:, None] * np.eye(self.structure.n_features)
        if kind == "tied":
            pooled = np.average(scale, axis=0, weights=sizes, keepdims=True)
            scale = pooled.repeat(len(scale), axis=0)
        return _above_floor(scale, self.floor)


def _above_floor(scale: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """Raise the eigenvalues that are below the floor."""
    if np.ndim(floor):
        # Eigenvalues in units of so uneven a floor would be lost to rounding. So this one raises
        # the excess over the floor, in units of Sigma's own diagonal.
        spread = np.sqrt(np.maximum(scale.diagonal(0, 1, 2), floor))
        units = spread[:, None] * spread[..., None]
        excess = _above_floor((scale - np.diag(floor)) / units, _LEAST_EXCESS)
        return np.diag(floor) + excess * units
    values, vectors = np.linalg.eigh(scale)
    lowest = np.maximum(floor, _SMALLEST_SHARE * values[:, -1:])
    if (values < lowest).any():
        scale = vectors * np.maximum(values, lowest)[:, None] @ vectors.mT
    return 0.5 * (scale + scale.mT)
