"""Standard errors from the observed information, and the table of estimates."""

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
    return np.concatenate(list(vars(parameters).values()), axis=None)


def _boundaries(objective: Objective, at: Parameters) -> dict[str, np.ndarray]:
    singular = np.linalg.eigvalsh(at.scale)[:, 0] < NEAR_FLOOR * objective.floor
    distance = np.abs(1 / at.nu[:, None] - 1 / np.array(objective.nu_range)).min(1)
    free, at_limit = (
        objective.structure.free,
        (distance < _NEAR_NU_LIMIT) & objective.structure.fits_nu,
    )
    return {"scale": singular & free["scale"], "nu": at_limit & free["nu"]}


def standard_errors(
    source: Source,
    structure: Structure,
    estimates: Parameters,
    floor: np.ndarray,
    penalty: np.ndarray,
    prior: ResolvedPrior | None,
    limits: Limits | None,
) -> Bunch:
    """Return the standard errors of estimates in the data's units, with this floor under Sigma."""
    units = Units(estimates.weights @ estimates.mu, np.sqrt(floor / _UNIT_FLOOR))
    survey = take_survey(source, limits)
    censored = tuple(survey.censored / survey.n_rows)
    n_points = _POINTS if lattice_share(structure.q, censored) else 0
    size = chunk_rows(structure.shape, n_points, censored)
    rows = Standardised(source, units, size, survey.total_weight, limits)
    prior = None if prior is None else standardise_prior(prior, units)
    at = replace(estimates, delta=estimates.delta[..., : structure.q]).standardise(units)
    return _from_hessian(
        Objective(structure, rows, _UNIT_FLOOR, penalty, prior, n_points), at, units
    )


def _from_hessian(objective: Objective, at: Parameters, units: Units) -> Bunch:
    """Invert the Hessian, and carry it to the parameters by the delta method.

    It is taken in the coordinates of `Chart`, where it exists on the boundaries too.
    """
    chart, fits_nu = (
        Chart(objective, at),
        objective.structure.fits_nu & objective.structure.free["nu"],
    )

    def probe(point: np.ndarray) -> np.ndarray:
        place = chart.place(point)
        parameters = place.parameters
        slope = objective.evaluate(parameters, sizes=at.weights).gradient
        flat = _flatten(parameters)
        flat[len(flat) - len(at.nu) :] = np.log(np.where(fits_nu, parameters.nu, 1))
        return np.r_[chart.gradient(place, slope), flat]

    changes = np.array([probe(h) - probe(-h) for h in _STEP * np.eye(chart.size)]) / (2 * _STEP)
    changes /= np.sqrt(chart.information)[:, None]
    hessian = changes[:, : chart.size] / np.sqrt(chart.information)
    curvatures, directions = np.linalg.eigh(-0.5 * (hessian + hessian.T))
    loadings, curved = changes[:, chart.size :].T @ directions, curvatures > _FLAT
    errors = np.sqrt((loadings[:, curved] ** 2 / curvatures[curved]).sum(1))
    flat_share = (loadings[:, ~curved] ** 2).sum(1)
    errors[flat_share > _LOADING * (loadings**2).sum(1)] = np.nan

    arrays = list(vars(at).values())
    parts = np.split(errors, np.cumsum([array.size for array in arrays])[:-1])
    shaped = Parameters(*(part.reshape(a.shape) for part, a in zip(parts, arrays, strict=True)))
    result = Bunch(**vars(shaped.restore(Units(np.zeros_like(units.shift), units.spread))))
    result.nu = result.nu * np.where(fits_nu, at.nu, 0)
    result.boundary = Bunch(**_boundaries(objective, at))
    result.scale[result.boundary.scale] = np.nan
    result.nu[result.boundary.nu] = np.nan
    result.identified = bool(curved.all())
    if objective.structure.q == 0:
        result.delta = np.zeros((*at.mu.shape, 1))
    return result
