"""Standard errors from the observed information."""

from dataclasses import replace

import numpy as np
from sklearn.utils import Bunch

from pymc_skewt.data.sources import Source
from pymc_skewt.data.survey import take_survey
from pymc_skewt.data.units import Units
from pymc_skewt.density import Limits
from pymc_skewt.em.chart import Chart
from pymc_skewt.em.objective import Objective
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.costs import chunk_rows, lattice_share
from pymc_skewt.model.edges import NEAR_FLOOR
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.prior_density import standardise_prior
from pymc_skewt.model.structure import Structure

_UNIT_FLOOR = 1e-6  # any value would do: it only sets the working units
_POINTS = 2048  # of the lattice, whose second derivatives are rougher than its values
_STEP = 1e-6  # of the central differences, in units of a component's spread
_FLAT = 1e-7  # curvature, for each row, that counts as none
_LOADING = 1e-3  # a parameter that moves this much along a flat direction is not identified
_NEAR_NU_LIMIT = 1e-4  # 1 / nu is on a boundary within this of a limit


def _flatten(parameters: Parameters) -> np.ndarray:
    return np.concatenate(parameters.arrays, axis=None)


def _unflatten(flat: np.ndarray, like: Parameters) -> Parameters:
    ends = np.cumsum([array.size for array in like.arrays])
    parts = np.split(flat, ends[:-1])
    return Parameters(*(part.reshape(a.shape) for part, a in zip(parts, like.arrays, strict=True)))


def _estimated_nu(structure: Structure) -> np.ndarray:
    """Tell for which components nu is estimated."""
    return structure.fits_nu & structure.free["nu"]


def _boundaries(objective: Objective, at: Parameters) -> Bunch:
    """Tell which components have Sigma on its floor, and which have nu at a limit."""
    structure = objective.structure
    on_floor = np.linalg.eigvalsh(at.scale)[:, 0] < NEAR_FLOOR * objective.floor
    distance = np.abs(1 / at.nu[:, None] - 1 / np.array(objective.nu_range)).min(1)
    at_limit = distance < _NEAR_NU_LIMIT
    return Bunch(scale=on_floor & structure.free["scale"], nu=at_limit & _estimated_nu(structure))


def standard_errors(
    source: Source,
    structure: Structure,
    estimates: Parameters,
    *,
    floor: np.ndarray,
    penalty: np.ndarray,
    prior: ResolvedPrior | None,
    limits: Limits | None,
) -> Bunch:
    """Return the standard errors of estimates in the data's units, with this floor under Sigma."""
    units = Units(shift=estimates.weights @ estimates.mu, spread=np.sqrt(floor / _UNIT_FLOOR))
    survey = take_survey(source, limits)
    censored = tuple(survey.censored / survey.n_rows)
    n_points = _POINTS if lattice_share(structure.q, censored) else 0
    rows = Standardised(
        source=source,
        units=units,
        chunk_rows=chunk_rows(structure.shape, n_points, censored),
        total_weight=survey.total_weight,
        limits=limits,
    )
    objective = Objective(
        structure=structure,
        rows=rows,
        floor=_UNIT_FLOOR,
        penalty=penalty,
        prior=None if prior is None else standardise_prior(prior, units),
        n_points=n_points,
    )
    at = replace(estimates, delta=estimates.delta[..., : structure.q]).standardise(units)
    errors, identified = _delta_method(*_differentiate(objective, at))

    unshifted = Units(shift=np.zeros_like(units.shift), spread=units.spread)
    result = Bunch(**vars(_unflatten(errors, like=at).restore(unshifted)))
    result.nu = result.nu * np.where(_estimated_nu(structure), at.nu, 0)  # from that of log nu
    result.boundary = _boundaries(objective, at)
    result.scale[result.boundary.scale] = np.nan
    result.nu[result.boundary.nu] = np.nan
    result.identified = identified
    if structure.q == 0:
        result.delta = np.zeros((*at.mu.shape, 1))
    return result


def _differentiate(objective: Objective, at: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective's Hessian, and the Jacobian of the parameters with log nu for nu.

    Both are in the coordinates of `Chart`, where they exist on the boundaries too. Each coordinate
    is scaled to have an information of about 1.
    """
    chart = Chart(objective, at)
    estimated_nu = _estimated_nu(objective.structure)

    def gradient_and_parameters(point: np.ndarray) -> np.ndarray:
        place = chart.place(point)
        slope = objective.evaluate(place.parameters, sizes=at.weights).gradient
        log_nu = np.log(np.where(estimated_nu, place.parameters.nu, 1))
        return np.r_[chart.gradient(place, slope), _flatten(replace(place.parameters, nu=log_nu))]

    steps = _STEP * np.eye(chart.size)
    differences = [gradient_and_parameters(h) - gradient_and_parameters(-h) for h in steps]
    derivatives = np.array(differences) / (2 * _STEP)
    derivatives /= np.sqrt(chart.information)[:, None]
    hessian = derivatives[:, : chart.size] / np.sqrt(chart.information)
    jacobian = derivatives[:, chart.size :].T
    return hessian, jacobian


def _delta_method(hessian: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the parameters' standard errors, and whether the information has full rank.

    A parameter that moves along a flat direction gets NaN.
    """
    curvatures, directions = np.linalg.eigh(-0.5 * (hessian + hessian.T))
    curved = curvatures > _FLAT
    loadings = jacobian @ directions
    errors = np.sqrt((loadings[:, curved] ** 2 / curvatures[curved]).sum(1))
    along_flat = (loadings[:, ~curved] ** 2).sum(1)
    errors[along_flat > _LOADING * (loadings**2).sum(1)] = np.nan
    return errors, bool(curved.all())
