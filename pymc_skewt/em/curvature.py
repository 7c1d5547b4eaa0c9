"""Standard errors from the observed information."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from pymc_skewt.data.sources import Source
from pymc_skewt.data.survey import take_survey
from pymc_skewt.data.units import Units
from pymc_skewt.density import Limits
from pymc_skewt.em.chart import Chart
from pymc_skewt.em.objective import Objective
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.blocks import Arrays
from pymc_skewt.model.conditional import Conditional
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


#: Gives the parameters as the user sees them, from the fit's own in the data's units.
Publish = Callable[[Parameters], Arrays]


def _unflatten(flat: np.ndarray, like: Arrays) -> Arrays:
    parts = np.split(flat, np.cumsum([array.size for array in like.values()])[:-1])
    return {name: part.reshape(like[name].shape) for name, part in zip(like, parts, strict=True)}


def _estimated_nu(structure: Structure) -> np.ndarray:
    """Tell for which components nu is estimated."""
    return structure.fits_nu & structure.free["nu"]


def _boundaries(objective: Objective, at: Parameters) -> Bunch:
    """Tell which components have Sigma on its floor, and which have nu at a limit."""
    structure = objective.structure
    on_floor = np.linalg.eigvalsh(at.scale)[:, 0] < NEAR_FLOOR * objective.floor
    distance = np.abs(1 / at.nu[:, None] - 1 / np.array(objective.blocks.tails.limits)).min(1)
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
    publish: Publish,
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
    unshifted = Units(shift=np.zeros_like(units.shift), spread=units.spread)

    def reported(parameters: Parameters) -> Arrays:
        log_nu = np.log(np.where(_estimated_nu(structure), parameters.nu, 1))
        return publish(replace(parameters, nu=log_nu).restore(unshifted))

    errors, identified = _delta_method(*_differentiate(objective, at, reported))
    result = Bunch(**_unflatten(errors, like=reported(at)))
    result.nu = result.nu * np.where(_estimated_nu(structure), at.nu, 0)  # from that of log nu
    result.boundary = _boundaries(objective, at)
    result.scale[result.boundary.scale] = np.nan
    result.nu[result.boundary.nu] = np.nan
    result.identified = identified
    if structure.q == 0:
        result.delta = np.zeros((*at.mu.shape, 1))
    return result


def _differentiate(
    objective: Objective, at: Parameters, reported: Publish
) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective's Hessian, and the Jacobian of the reported parameters.

    Both are in the coordinates of `Chart`, where they exist on the boundaries too. Each coordinate
    is scaled to have an information of about 1. The groups' effects are integrated out.
    """
    chart = Chart(objective, at)
    unit = 1 / np.sqrt(chart.information)

    def gradient_and_parameters(point: np.ndarray) -> np.ndarray:
        place = chart.place(point)
        gradient = place.gradient(objective.evaluate(place.parameters, sizes=at.shares).gradient)
        return np.concatenate([gradient * unit, *reported(place.parameters).values()], axis=None)

    def derivatives_along(coordinates: Any) -> np.ndarray:
        step = np.zeros(chart.size)
        step[coordinates] = _STEP
        return (gradient_and_parameters(step) - gradient_and_parameters(-step)) / (2 * _STEP)

    every = np.arange(chart.size)
    groups = objective.blocks.groups
    of_groups = every[:0] if groups is None else every[chart.slices[groups]]
    others = np.setdiff1d(every, of_groups)
    derivatives = np.array([derivatives_along(each) * unit[each] for each in others])
    hessian = derivatives[:, others]
    if isinstance(at, Conditional) and len(of_groups):
        # No row is in two groups, so one difference serves the same coordinate of all of them.
        by_group = of_groups.reshape(len(at.shared_shifts), -1)
        own = np.stack([derivatives_along(each)[by_group] for each in by_group.T], axis=1)
        own *= unit[by_group][..., None]
        cross = derivatives[:, by_group].swapaxes(0, 1)
        hessian = hessian - (cross @ np.linalg.solve(own, cross.mT)).sum(0)
    return hessian, derivatives[:, chart.size :].T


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
