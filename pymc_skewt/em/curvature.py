"""Standard errors from the observed information, and the table of estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from pymc_skewt.data.sources import Source
from pymc_skewt.data.survey import take_survey
from pymc_skewt.data.units import Units
from pymc_skewt.em.chart import Chart
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.costs import chunk_rows
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.prior_density import standardise_prior
from pymc_skewt.model.structure import Structure

_UNIT_FLOOR = 1e-6  # any value would do: it only sets the working units
_POINTS = 2048  # of the lattice, whose second derivatives are rougher than its values
_STEP = 1e-6  # of the central differences, in units of a component's spread
_FLAT = 1e-7  # curvature, for each row, that counts as none
_LOADING = 1e-3  # a parameter that moves this much along a flat direction is not identified
_NEAR_FLOOR = 10.0  # an eigenvalue of Sigma within this many floors is on the boundary
_NEAR_NU_LIMIT = 1e-4  # the same for 1 / nu and its limits


def _flatten(parameters: Parameters) -> np.ndarray:
    return np.concatenate(list(vars(parameters).values()), axis=None)


def _boundaries(problem: Problem, at: Parameters) -> dict[str, np.ndarray]:
    singular = np.linalg.eigvalsh(at.scale)[:, 0] < _NEAR_FLOOR * problem.floor
    distance = np.abs(1 / at.nu[:, None] - 1 / np.array(problem.nu_range)).min(1)
    return {"scale": singular, "nu": (distance < _NEAR_NU_LIMIT) & problem.structure.fits_nu}


def standard_errors(
    source: Source,
    structure: Structure,
    estimates: Parameters,
    floor: np.ndarray,
    penalty: np.ndarray,
    prior: ResolvedPrior | None,
) -> Bunch:
    """Return the standard errors of estimates in the data's units, with this floor under Sigma."""
    units = Units(estimates.weights @ estimates.mu, np.sqrt(floor / _UNIT_FLOOR))
    n_points = _POINTS if structure.q > 3 else 0
    weight = take_survey(source).total_weight
    rows = Standardised(source, units, chunk_rows(structure.shape, n_points), weight)
    prior = None if prior is None else standardise_prior(prior, units)
    at = replace(estimates, delta=estimates.delta[..., : structure.q]).standardise(units)
    return _from_hessian(Problem(structure, rows, _UNIT_FLOOR, penalty, prior, n_points), at, units)


def _from_hessian(problem: Problem, at: Parameters, units: Units) -> Bunch:
    """Invert the Hessian, and carry it to the parameters by the delta method.

    It is taken in the coordinates of `Chart`, where it exists on the boundaries too.
    """
    chart, fits_nu = Chart(problem, at), problem.structure.fits_nu

    def probe(point: np.ndarray) -> np.ndarray:
        parameters = chart.parameters(point)
        slope = problem.evaluate(parameters, sizes=at.weights).gradient
        flat = _flatten(parameters)
        flat[len(flat) - len(at.nu) :] = np.log(parameters.nu) if fits_nu else 0
        return np.r_[chart.gradient(point, parameters, slope), flat]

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
    result.nu = result.nu * at.nu if fits_nu else np.zeros_like(at.nu)
    result.boundary = Bunch(**_boundaries(problem, at))
    result.scale[result.boundary.scale] = np.nan
    result.nu[result.boundary.nu] = np.nan
    result.identified = bool(curved.all())
    if problem.structure.q == 0:
        result.delta = np.zeros((*at.mu.shape, 1))
    return result


def describe_boundaries(errors: Bunch) -> str | None:
    """Return a warning for standard errors that are not what they seem."""
    parts = [
        f"{name} of component(s) {np.flatnonzero(flags).tolist()} is on a boundary ({kind})"
        for (name, flags), kind in zip(
            errors.boundary.items(), ("singular", "a limit"), strict=True
        )
        if flags.any()
    ]
    if not errors.identified:
        parts.append("the information matrix is singular, or the fit is not at an optimum for X")
    if not parts:
        return None
    return (
        f"Some standard errors are NaN: {'; '.join(parts)}. The others treat those parameters as "
        "known, and can be far too small. A MAP fit or sample_posterior avoids boundaries."
    )


def table(
    structure: Structure, estimates: Parameters, names: Sequence[str], errors: Bunch | None
) -> pd.DataFrame:
    """List each component's parameters, leaving out the zeros that the structure imposes."""
    rows = {}
    for k in range(structure.n_components):
        for name in ("weights", "mu", "delta", "scale", "nu"):
            free = structure.numbering[name][k] >= 0
            for index in [()] if free.ndim == 0 else map(tuple, np.argwhere(free)):
                axes = [names[i] for i in (index[:1] if name == "delta" else index)]
                if name == "delta" and structure.family == "cfust":
                    axes.append(str(index[1]))
                label = f"{name}[{', '.join(axes)}]" if axes else name.removesuffix("s")
                row = {"estimate": getattr(estimates, name)[k][index]}
                if errors is not None:
                    row["std_error"] = errors[name][k][index]
                    row["on_boundary"] = name in errors.boundary and bool(errors.boundary[name][k])
                rows[k, label] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["component", "parameter"])
