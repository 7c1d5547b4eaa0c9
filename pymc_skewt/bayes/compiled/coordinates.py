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
from pymc_skewt.bayes.compiled.effects import ContextTerms
from pymc_skewt.bayes.context.effects import Arrays, Normal
from pymc_skewt.bayes.likelihood import Observations
from pymc_skewt.bayes.parameters import Unknowns
from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.model.blocks import Blocks, Problem
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Structure
from pymc_skewt.ops.total_scale import to_coordinates

Array = NDArray[np.float64]

# An effect is held at the fit's value if all the rows together would tell less than this share of
# what its prior does. That is so where the groups showed no such effect.
_UNINFORMED = 1e-3
# The samplers whiten by a dense curvature, whose memory grows as the square of this and whose time
# as the cube. Here it takes 1 GB and about a minute.
MOST_EFFECTS = 5000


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
    moves: dict[str, _Part]  # how a position gives each effect

    @classmethod
    def of(cls, unknowns: Unknowns, rows: Observations, negligible: float) -> "CompiledPosterior":
        """Arrange a model for the compiled code."""
        values, known = rows.for_kernel(unknowns.structure.n_components, negligible)
        moves, size = _effect_moves(unknowns)
        layout = _layout(unknowns, size)
        context = _context_terms(unknowns, moves, rows)
        fields = tuple(layout), tuple(_prior_terms(unknowns)), values, tuple(known), tuple(context)
        return cls(fields, unknowns.structure.shape, size, moves)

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

    def effects(self, positions: Array) -> Arrays:
        """Return the free effects at positions (..., d), with the same leading axes."""
        return {
            name: origin + np.where(coordinate >= 0, unit * positions[..., coordinate], 0.0)
            for name, (origin, coordinate, unit, _) in self.moves.items()
        }


def _normals(unknowns: Unknowns) -> dict[str, Normal]:
    return {} if unknowns.effects is None else unknowns.effects.normals(unknowns.prior.center_sd)


def _effect_moves(unknowns: Unknowns) -> tuple[dict[str, _Part], int]:
    """Give the effects the coordinates after the components', and count them all."""
    size = first = unknowns.structure.n_parameters
    n = 0 if unknowns.contexts is None else len(unknowns.contexts.context.groups)
    moves = {}
    for name, (start, sd, spread) in _normals(unknowns).items():
        is_free = np.broadcast_to(n * (sd / spread) ** 2 > _UNINFORMED, start.shape)
        coordinate = np.full(start.shape, -1)
        coordinate[is_free] = size + np.arange(is_free.sum())
        size += int(is_free.sum())
        moves[name] = _Part(start, coordinate, unit=np.minimum(sd, spread))
    if size - first > MOST_EFFECTS:
        raise ValueError(
            f"The fit's covariates and groups have {size - first:,} effects, and a posterior can "
            f"take {MOST_EFFECTS:,}. Fit fewer groups or columns. To compare the groups' shares, "
            "give fit.counts(X) to compare_shares."
        )
    return moves, size


def _context_terms(unknowns: Unknowns, moves: dict[str, _Part], rows: Observations) -> ContextTerms:
    g = unknowns.structure.n_components
    columns = [np.empty((4, 0))]
    for name, normal in _normals(unknowns).items():
        origin, coordinate, unit, _ = moves[name]
        part = np.array(np.broadcast_arrays(origin, unit, coordinate, normal.sd**-2.0))
        if name == "coef_whitened_tied":  # each component has a copy, and a share of the prior
            part[-1] /= g
            part = part[:, None].repeat(g, axis=1)
        columns.append(part.reshape(4, -1))
    origin, unit, coordinate, precision = map(tcdf.as_doubles, np.hstack(columns))

    n = len(rows.values)
    covariates = weight_covariates = np.empty((n, 0))
    groups = np.full(n, -1)
    n_groups = 0
    if unknowns.effects is not None and rows.contexts is not None:
        context = rows.contexts.context
        if unknowns.effects.slopes != "none":
            covariates = context.covariates
        if unknowns.effects.moves_weights:
            weight_covariates = context.weight_covariates
        groups = context.groups
        n_groups = len(unknowns.effects.coding.group_names)
    return ContextTerms(
        origin=origin,
        unit=unit,
        coordinate=coordinate.astype(np.int64),
        precision=precision,
        covariates=tcdf.as_doubles(covariates),
        weight_covariates=tcdf.as_doubles(weight_covariates),
        groups=groups.astype(np.int64),
        n_groups=n_groups,
    )


def _layout(unknowns: Unknowns, size: int) -> Layout:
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
    slopes = np.zeros(size)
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
