"""Relabel the draws of a user's own model, and keep all its variables in step.

Which of its variables run along the components is known only where they have that dimension. So
the relabelling is tested: the likelihood and all priors but a fit's adapted one must be the same
before and after it. Axes of the right length are permuted too, until they are.

The order is chosen from all that tells the components apart: the fit's variables, the user's, and
the weights and locations that the likelihood gives to some of the rows.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc.logprob import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values

from pymc_skewt import compat
from pymc_skewt.bayes.context.effects import EFFECT_DIMS
from pymc_skewt.bayes.context.graph import ADAPTED
from pymc_skewt.bayes.parameters import COMPONENT, DIMS, FORMS, SKEW
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS, relabel
from pymc_skewt.bayes.results.own_model import (
    arguments_of,
    compile_in_python,
    draw_function,
    informed_names,
    mixtures_in,
)
from pymc_skewt.bayes.starts import FREE, Quantities
from pymc_skewt.model.structure import Structure

# An asymmetry shows in any draw that moves the components concerned, so a few draws of each order
# of the labels are enough.
_TESTED_DRAWS = 24
# All the choices among ten axes.
_MOST_GUESSES = 1024
# Components whose weights or locations differ by row are compared on this many rows.
_COMPARED_ROWS = 16


class Orders(NamedTuple):
    """For each draw, the old label that each new label takes."""

    components: NDArray[np.intp]  # (..., g)
    columns: NDArray[np.intp]  # (..., g, q), for the components in their new order

    @property
    def moved(self) -> NDArray[np.bool_]:
        """Which draws change."""
        g, q = self.columns.shape[-2:]
        components = (self.components != np.arange(g)).any(axis=-1)
        return components | (self.columns != np.arange(q)).any(axis=(-2, -1))


class Axes(NamedTuple):
    """Where one draw of a variable has the components, and Delta's columns."""

    components: tuple[int, ...] = ()
    columns: int | None = None


def _is_ours(name: str) -> bool:
    return name.removesuffix(FREE) in FORMS


def _own_log_density(model: pm.Model) -> Callable:
    """Compile the log density, less a fit's adapted prior, which is uneven but fixes no labels."""
    free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    values = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    by_value = conditional_logp(values)
    terms = [by_value[value] for rv, value in values.items() if not getattr(rv.tag, ADAPTED, False)]
    terms += replace_rvs_by_values(model.potentials, rvs_to_values=values)
    return compile_in_python(list(free.values()), sum(term.sum() for term in terms))


def _traits_by_row(model: pm.Model, draws: Mapping[str, NDArray], g: int) -> list[NDArray]:
    """Return the weights and locations that differ by row, each as (chain, draw, g, rows)."""
    tensors = []
    for mixture in mixtures_in(model):
        given = arguments_of(mixture)
        for tensor in (given.w[..., None], given.mu):
            if tensor.ndim > 2:
                rows = tensor.reshape((-1, tensor.shape[-2], tensor.shape[-1]))
                spaced = pt.arange(_COMPARED_ROWS) * (rows.shape[0] - 1) // (_COMPARED_ROWS - 1)
                tensors.append(rows[spaced].swapaxes(0, 1))
    if not tensors:
        return []
    function = draw_function(model, tensors)
    size = next(iter(draws.values())).shape[:2]
    by_draw = [function(*(value[at] for value in draws.values())) for at in np.ndindex(size)]
    stacks = map(np.array, zip(*by_draw, strict=True))
    return [stack.reshape(*size, g, -1) for stack in stacks if stack.shape[1] == g]


def _traits_of_variables(posterior: xr.Dataset, axes: Mapping[str, Axes]) -> list[NDArray]:
    """Return what each variable says of each component, as (chain, draw, g, entries)."""
    traits = []
    for name, own in axes.items():
        if not own.components:
            continue
        value = posterior[name].to_numpy().astype(float)
        if own.columns is not None:  # their order is not yet known
            value = value.sum(axis=2 + own.columns, keepdims=True)
        # Of a matrix between components, only the diagonal belongs to one of them.
        subscripts = [0, 1, *(2 if a in own.components else 3 + a for a in range(value.ndim - 2))]
        value = np.einsum(value, subscripts, sorted(set(subscripts)))
        traits.append(value.reshape(*value.shape[:3], -1))
    return traits


def _find_orders(
    posterior: xr.Dataset,
    deciding: Sequence[str],
    traits: Sequence[NDArray],
    reference: Quantities,
    structure: Structure,
    exchangeable: Sequence[int],
) -> Orders:
    """Relabel the fit's variables and the other traits, beside two that only count the labels."""
    g, _, q = structure.shape
    q = q if structure.family == "cfust" and "delta" in deciding else 1
    size = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    dims = FORMS | EFFECT_DIMS
    draws = xr.Dataset(
        {name: ((*SAMPLE_DIMS, *dims[name]), posterior[name].to_numpy()) for name in deciding}
    )
    entries = np.concatenate([np.empty((*size, g, 0)), *traits], axis=-1)
    draws["traits"] = (*SAMPLE_DIMS, COMPONENT, "trait"), entries
    draws["components"] = (*SAMPLE_DIMS, COMPONENT), np.broadcast_to(np.arange(g), (*size, g))
    columns_dim = SKEW if q > 1 else "one_column"
    columns = np.broadcast_to(np.arange(q), (*size, g, q))
    draws["columns"] = (*SAMPLE_DIMS, COMPONENT, columns_dim), columns
    relabelled = relabel(
        compat.make_trace(posterior=draws),
        {name: reference[name] for name in deciding},
        var_names=[*deciding, "traits"] if traits else deciding,
        column_dim=SKEW if q > 1 else None,
        exchangeable=exchangeable,
    ).posterior
    return Orders(relabelled["components"].to_numpy(), relabelled["columns"].to_numpy())


def _permuted(value: NDArray, axes: Axes, components: NDArray, columns: NDArray) -> NDArray:
    """Reorder one draw of a variable."""
    for axis in axes.components:
        value = value.take(components, axis=axis)
    if axes.columns is None or not axes.components:
        return value
    places = axes.components[0], axes.columns
    in_front = np.moveaxis(value, places, (0, 1))
    return np.moveaxis(in_front[np.arange(len(columns))[:, None], columns], (0, 1), places)


def _known_axes(variable: xr.DataArray, shaped: Sequence[str], q: int) -> Axes:
    """Read a variable's axes from its dimensions. The fit's own variables may have unnamed ones."""
    name = str(variable.name)
    dims = FORMS[name.removesuffix(FREE)] if name in shaped else variable.dims[2:]
    return Axes(
        components=tuple(axis for axis, dim in enumerate(dims) if dim == COMPONENT),
        columns=dims.index(SKEW) if SKEW in dims and q > 1 else None,
    )


def _guesses(
    draws: Mapping[str, NDArray], known: Mapping[str, Axes], g: int
) -> Iterator[dict[str, Axes]]:
    """Yield the known axes, and then those with ever more others that have length g."""
    unknown = [
        (name, axis)
        for name, value in draws.items()
        for axis, length in enumerate(value.shape[2:])
        if length == g and axis not in known[name].components
        if not (_is_ours(name) and known[name].components)
    ]
    subsets = chain.from_iterable(combinations(unknown, size) for size in range(len(unknown) + 1))
    for subset in islice(subsets, _MOST_GUESSES):
        guess = dict(known)
        for name, axis in subset:
            guess[name] = guess[name]._replace(components=(*guess[name].components, axis))
        yield guess


def _relabelled_draw(
    draws: Mapping[str, NDArray],
    axes: Mapping[str, Axes],
    orders: Orders,
    structure: Structure,
    at: tuple[int, ...],
) -> list[NDArray]:
    """Return the free variables of one draw, under the new labels."""
    values = []
    for name, value in draws.items():
        components = orders.components[at]
        columns = orders.columns[at]
        if _is_ours(name) and name.endswith(FREE):  # it has only some of the components
            free = np.flatnonzero(structure.free[name.split("_")[0]])
            components = np.searchsorted(free, components[free])
            columns = columns[free]
        values.append(_permuted(value[at], axes[name], components, columns))
    return values


def _test_draws(orders: Orders) -> list[tuple[int, ...]]:
    """Choose some draws that change, with as many different orders as possible."""
    places = np.argwhere(orders.moved)
    columns = orders.columns[orders.moved].reshape(len(places), -1)
    _, firsts = np.unique(
        np.c_[orders.components[orders.moved], columns], axis=0, return_index=True
    )
    spread = np.linspace(0, len(firsts) - 1, _TESTED_DRAWS).astype(int)
    return [tuple(place) for place in places[np.unique([*firsts[spread], len(places) - 1])]]


def _find_axes(
    model: pm.Model,
    draws: Mapping[str, NDArray],
    known: Mapping[str, Axes],
    orders: Orders,
    structure: Structure,
) -> dict[str, Axes] | None:
    """Return the axes whose reordering leaves the model's density as it was, if there are any."""
    if not orders.moved.any():
        return dict(known)
    log_density = _own_log_density(model)
    before = {at: log_density(*(v[at] for v in draws.values())) for at in _test_draws(orders)}
    # Summing in another order changes only the last few digits.
    tolerance = 1e3 * np.finfo(pytensor.config.floatX).eps
    for guess in _guesses(draws, known, structure.n_components):
        changes = (
            log_density(*_relabelled_draw(draws, guess, orders, structure, at)) - value
            for at, value in before.items()
        )
        limit = tolerance * (1 + max(abs(value) for value in before.values()))
        if all(abs(change) <= limit for change in changes):
            return guess
    return None


def relabel_own_model(
    posterior: xr.Dataset,
    model: pm.Model,
    reference: Quantities,
    structure: Structure,
    exchangeable: Sequence[int],
) -> xr.Dataset:
    """Undo switches of labels in all variables, or else in none, with a warning."""
    informed = informed_names(model)
    ours = [name for name in reference if _is_ours(name) and name in posterior]
    shaped = [name for name in ours if posterior[name].shape[2:] == reference[name].shape]
    deciding = [name for name in shaped if name in informed and name in DIMS]
    if not deciding:
        warnings.warn(
            f"The draws are not relabelled, because the model has none of the variables "
            f"{list(DIMS)} in the fit's shapes. Use component_priors, or call relabel yourself.",
            UserWarning,
            stacklevel=4,
        )
        return posterior
    deciding += [
        name
        for name, dims in EFFECT_DIMS.items()
        if name in reference and name in informed and name in posterior
        if posterior[name].dims[2:] == dims and posterior[name].shape[2:] == reference[name].shape
    ]
    draws = {rv.name: posterior[rv.name].to_numpy() for rv in model.free_RVs}
    g, _, q = structure.shape
    q = q if structure.family == "cfust" and "delta" in deciding else 1
    known = {name: _known_axes(posterior[name], shaped, q) for name in draws}
    users = [str(name) for name in posterior if name in informed and not _is_ours(str(name))]
    named = {name: _known_axes(posterior[name], shaped, q) for name in users}
    by_row = _traits_by_row(model, draws, g) if len(exchangeable) > 1 else []

    def orders_with(axes: Mapping[str, Axes]) -> Orders:
        traits = _traits_of_variables(posterior, {name: axes[name] for name in users})
        return _find_orders(
            posterior, deciding, [*by_row, *traits], reference, structure, exchangeable
        )

    orders = orders_with(named)
    axes = _find_axes(model, draws, known, orders, structure)
    if axes is not None and axes != known:  # more variables turn out to run along the components
        orders = orders_with(named | axes)
        axes = _find_axes(model, draws, axes, orders, structure)
    if not orders.moved.any():
        return posterior
    if axes is None:
        own = [name for name in draws if not _is_ours(name)] or list(draws)
        warnings.warn(
            f"Components or columns of delta change places in {orders.moved.mean():.1%} of the "
            f"draws, which cannot be relabelled: no reordering of {own} keeps the model's density. "
            "The draws are as sampled. Give a variable that differs by component one array with "
            f"the dimension {COMPONENT!r}, and the same prior for each. If a prior is meant to "
            "tell the components apart, nothing needs doing.",
            UserWarning,
            stacklevel=4,
        )
        return posterior

    derived = [variable for variable in model.deterministics if variable.name in posterior]
    derive = draw_function(model, derived)
    names = [*draws, *(variable.name for variable in derived)]
    results = {name: posterior[name].to_numpy().copy() for name in names}
    for at in map(tuple, np.argwhere(orders.moved)):
        free = _relabelled_draw(draws, axes, orders, structure, at)
        for name, value in zip(names, [*free, *derive(*free)], strict=True):
            results[name][at] = value
    return posterior.assign({name: posterior[name].copy(data=results[name]) for name in names})
