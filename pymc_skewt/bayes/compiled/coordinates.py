"""Lay out a model's free parameters as one vector without units, which is zero at its start."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_skewt import tcdf
from pymc_skewt.bayes.compiled.density import (
    Layout,
    PriorTerms,
    log_posterior_rows,
    parameter_rows,
)
from pymc_skewt.bayes.likelihood import Observations
from pymc_skewt.bayes.parameters import Unknowns
from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.model.blocks import Blocks, Problem
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Structure
from pymc_skewt.ops.total_scale import to_coordinates

Array = NDArray[np.float64]


class _Part(NamedTuple):
    """One parameter's raw values. The other three broadcast to the shape of `origin`."""

    origin: Any
    coordinate: Any
    unit: Any = 1.0
    jacobian_slope: Any = 0.0  # of the coordinate, however many entries share it


@dataclass(frozen=True)
class CompiledPosterior:
    """The log posterior of the built-in model, and the parameters that its positions stand for."""

    fields: tuple  # those of a `Target`, as plain tuples
    shape: tuple[int, int, int]  # of Delta
    size: int  # of a position

    @classmethod
    def of(cls, unknowns: Unknowns, rows: Observations, negligible: float) -> "CompiledPosterior":
        """Arrange a model for the compiled code."""
        values, known = rows.for_kernel(unknowns.structure.n_components, negligible)
        fields = tuple(_layout(unknowns)), tuple(_prior_terms(unknowns)), values, tuple(known)
        return cls(fields, unknowns.structure.shape, unknowns.structure.n_parameters)

    def log_density(self, positions: Array) -> tuple[Array, Array]:
        """Return the values (...) and the gradients (..., d) at positions (..., d)."""
        results = np.empty((*positions.shape[:-1], self.size + 1))
        stack = tcdf.as_doubles(positions).reshape(-1, self.size)
        log_posterior_rows(self.fields, stack, results.reshape(len(stack), -1))
        return results[..., -1], results[..., :-1]

    def gradient(self, positions: Array) -> Array:
        """Return the gradients alone."""
        return self.log_density(positions)[1]

    def parameters(self, positions: Array) -> Parameters:
        """Return the parameters at positions (..., d), with the same leading axes."""
        g, p, q = self.shape
        stack = tcdf.as_doubles(positions).reshape(-1, self.size)
        shapes = (g,), (g, p), (g, p, p), (g, p, q), (g,)
        stacks = [np.zeros((len(stack), *shape)) for shape in shapes]
        parameter_rows(self.fields, stack, tuple(stacks))
        if q == 0:  # a symmetric family reports one column of zeros
            stacks[3] = np.zeros((len(stack), g, p, 1))
        return Parameters(*(s.reshape(*positions.shape[:-1], *s.shape[1:]) for s in stacks))


def _layout(unknowns: Unknowns) -> Layout:
    structure = unknowns.structure
    start = unknowns.start
    free = structure.free
    numbering = structure.numbering
    estimated_nu = numbering["nu"] >= 0
    nu_floor = np.where(estimated_nu, unknowns.prior.nu_lower, start.nu)
    log_nu = np.full(len(nu_floor), -np.inf)
    log_nu[estimated_nu] = np.log(start.nu[estimated_nu] - unknowns.prior.nu_lower)
    logits = np.where(free["weights"], np.log(start.weights), -np.inf)
    centers = np.where(free["mu"][:, None], start.center, start.mu)
    parts = [
        _Part(origin=logits, coordinate=numbering["weights"]),
        _Part(origin=centers, coordinate=numbering["mu"], unit=_spreads(start.omega)),
        *_scale_and_delta(unknowns),
        _Part(origin=log_nu, coordinate=numbering["nu"]),
    ]
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    table = _Part(*(np.concatenate([array.ravel() for array in column]) for column in columns))
    moving = table.coordinate >= 0
    slopes = np.zeros(structure.n_parameters)
    slopes[table.coordinate[moving]] = table.jacobian_slope[moving]
    return Layout(
        origin=table.origin,
        unit=table.unit,
        coordinate=table.coordinate.astype(np.int64),
        jacobian_slopes=slopes,
        held_weights=np.where(free["weights"], 0.0, start.weights),
        center_shift=HALF_NORMAL_MEAN * free["mu"],
        nu_floor=tcdf.as_doubles(nu_floor),
        total_scale=unknowns.has_total_scale,
        q=structure.q,
    )


def _spreads(matrices: Array) -> Array:
    return np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))


def _scale_and_delta(unknowns: Unknowns) -> tuple[_Part, _Part]:
    structure = unknowns.structure
    start = unknowns.start
    g, p, q = structure.shape
    rows, columns = np.tril_indices(p)
    on_diagonal = rows == columns
    of_scale = structure.numbering["scale"][:, rows, columns]
    of_delta = structure.numbering["delta"]
    if unknowns.has_total_scale:
        factor, skew = to_coordinates(start.scale, start.delta, np.ones((g, p)))
        unit = np.where(on_diagonal, 1.0, _spreads(start.omega)[:, rows])
        return _Part(factor, of_scale, unit=unit), _Part(skew, of_delta)

    factor = np.linalg.cholesky(start.scale)[:, rows, columns]
    factor[:, on_diagonal] = np.log(factor[:, on_diagonal])
    unit = np.where(on_diagonal, 1.0, _spreads(start.scale)[:, rows])
    slope = on_diagonal * _cholesky_powers(structure)[rows]
    return (
        _Part(factor, of_scale, unit=unit, jacobian_slope=slope),
        _Part(start.delta[..., :q], of_delta, unit=_spreads(start.omega)[..., None]),
    )


def _cholesky_powers(structure: Structure) -> Array:
    """Return the power of each diagonal entry of its factor in the Jacobian of Sigma."""
    p = structure.n_features
    if structure.scale_type in ("diag", "spherical"):
        return np.full(p, 2.0)
    return np.arange(p + 1, 1, -1, dtype=np.float64)


def _prior_terms(unknowns: Unknowns) -> PriorTerms:
    prior = unknowns.prior
    structure = unknowns.structure
    blocks = Blocks(Problem(structure, prior))
    nu_share = (structure.numbering["nu"] >= 0).astype(float)
    if structure.nu == "tied":
        nu_share /= structure.n_components
    terms = PriorTerms(
        concentration=prior.concentration,
        center_mean=prior.center_mean,
        center_precision=blocks.locations.center_precision,
        psi=blocks.scales.psi,
        scale_count=blocks.scales.count,
        delta_precision=blocks.locations.delta_precision,
        nu_shape=prior.nu_shape * nu_share,
        nu_rate=prior.nu_rate * nu_share,
    )
    return PriorTerms(*map(tcdf.as_doubles, terms))
