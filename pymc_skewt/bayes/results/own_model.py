"""Relabel the draws of a user's own model, and keep all its variables in step.

Which of its variables run along the components is known only where they have that dimension. So
the relabelling is tested: the likelihood and all priors but a fit's adapted one must be the same
before and after it. Axes of the right length are permuted too, until they are.
"""

import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, combinations, islice
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pymc.logprob import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import extract_obs_data
from pytensor.graph import ancestors
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_skewt import compat
from pymc_skewt.bayes.parameters import ADAPTED, COMPONENT, DIMS, FORMS, SKEW
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS, relabel
from pymc_skewt.bayes.starts import FREE, Quantities
from pymc_skewt.density import Limits
from pymc_skewt.distributions.mixture import CFUSTMixtureRV, MixtureArguments, is_constant_zero
from pymc_skewt.model.structure import Structure

# An asymmetry shows in any draw that moves the components concerned, so a few draws of each order
# of the labels are enough.
_TESTED_DRAWS = 24
# All the choices among ten axes.
_MOST_GUESSES = 1024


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


def mixtures_in(model: pm.Model) -> list[TensorVariable]:
    """Return a model's observed `CFUSTMixture` variables."""
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CFUSTMixtureRV)]


def arguments_of(mixture: TensorVariable) -> MixtureArguments:
    """Return the tensors that a `CFUSTMixture` variable was given."""
    return MixtureArguments(*mixture.owner.inputs[2:])


def observed_rows(model: pm.Model, mixture: TensorVariable) -> NDArray | None:
    """Return the rows that a variable observes, or None if a graph computes them."""
    try:
        return np.asarray(extract_obs_data(model.rvs_to_values[mixture]))
    except TypeError:
        return None


def has_labels(mixture: TensorVariable) -> bool:
    """Tell whether a `CFUSTMixture` variable was given labels."""
    labels = arguments_of(mixture).labels
    return not isinstance(labels, Constant) or bool((labels.data >= 0).any())


def unlabelled(model: pm.Model, components: Sequence[int]) -> list[int]:
    """Return those of some components that no row's label ties down."""
    tied: set[int] = set()
    for mixture in mixtures_in(model):
        labels = arguments_of(mixture).labels
        if isinstance(labels, Constant):
            class_of = mixture.owner.op.options.class_of
            tied |= {k for k in components if (class_of[k] if class_of else k) in labels.data}
    return [k for k in components if k not in tied]


def is_plain(model: pm.Model, limits: Limits | None) -> bool:
    """Tell whether a model's likelihood is one mixture of the fit's own variables and limits."""
    mixtures = mixtures_in(model)
    if len(mixtures) != 1:
        return False
    given = arguments_of(mixtures[0])
    used = given.w, given.mu, given.scale, given.delta, given.nu
    named = (model.named_vars.get(name) for name in DIMS)
    return all(map(operator.is_, used, named)) and has_limits(mixtures[0], limits)


def has_limits(mixture: TensorVariable, limits: Limits | None) -> bool:
    """Tell whether a `CFUSTMixture` variable has these limits, or none for None, in every row."""
    given = arguments_of(mixture)
    pairs = zip((given.lower, given.upper), limits or (-np.inf, np.inf), strict=True)
    return all(isinstance(own, Constant) and (own.data == other).all() for own, other in pairs)


def informed_names(model: pm.Model) -> set[str]:
    """Name the variables that the data bear on. Any others are drawn from their prior."""
    # The prior of mu depends on delta, which does not bring delta into the likelihood.
    locations = [rv for rv in model.free_RVs if rv.name.removesuffix(FREE) == "mu"]
    used = set(ancestors([*model.observed_RVs, *model.potentials], blockers=locations))
    return {name for name, variable in model.named_vars.items() if variable in used}


def ignored_parts_of_mean(model: pm.Model) -> list[str]:
    """Name the parameters from which ``mean`` is derived, but which the likelihood does not use."""
    named = model.named_vars
    if not any(variable.name == "mean" for variable in model.deterministics):
        return []
    deltas = [arguments_of(mixture).delta for mixture in mixtures_in(model)]
    if "delta" in named:
        deltas.append(named["delta"])
    is_symmetric = all(map(is_constant_zero, deltas))
    parts = ["mu"] if is_symmetric else ["mu", "delta", "nu"]
    sources = set(ancestors([named["mean"]], blockers=model.free_RVs))
    informed = informed_names(model)
    return [name for name in parts if named.get(name) in sources and name not in informed]


def draw_function(model: pm.Model, outputs: Sequence[TensorVariable]) -> Callable:
    """Compile a function of one draw of the free variables, in their order. It runs in Python."""
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    graphs = replace_rvs_by_values(list(outputs), rvs_to_values=values | observed)
    return _compile(list(values.values()), graphs)


def draws_of_arguments(posterior: xr.Dataset, model: pm.Model) -> Iterator[MixtureArguments]:
    """Yield the arguments of a model's `CFUSTMixture` in each draw, chain by chain."""
    mixtures = mixtures_in(model) if isinstance(model, pm.Model) else []
    if len(mixtures) != 1:
        raise ValueError("model must be a pm.Model with exactly one observed CFUSTMixture.")
    absent = [rv.name for rv in model.free_RVs if rv.name not in posterior]
    if absent:
        raise ValueError(f"The posterior lacks the model's free variables {absent}.")
    function = draw_function(model, arguments_of(mixtures[0]))
    draws = [posterior[rv.name].transpose(*SAMPLE_DIMS, ...).to_numpy() for rv in model.free_RVs]
    for at in np.ndindex(*(posterior.sizes[dim] for dim in SAMPLE_DIMS)):
        yield MixtureArguments(*function(*(array[at] for array in draws)))


def _compile(inputs: list[TensorVariable], outputs: Any) -> Callable:
    with compat.python_back_end():
        return pytensor.function(
            inputs, outputs, on_unused_input="ignore", allow_input_downcast=True
        )


def _is_ours(name: str) -> bool:
    return name.removesuffix(FREE) in FORMS


def _own_log_density(model: pm.Model) -> Callable:
    """Compile the log density, less a fit's adapted prior, which is uneven but fixes no labels."""
    free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    values = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    by_value = conditional_logp(values)
    terms = [by_value[value] for rv, value in values.items() if not getattr(rv.tag, ADAPTED, False)]
    terms += replace_rvs_by_values(model.potentials, rvs_to_values=values)
    return _compile(list(free.values()), sum(term.sum() for term in terms))


def _find_orders(
    posterior: xr.Dataset,
    deciding: Sequence[str],
    reference: Quantities,
    structure: Structure,
    exchangeable: Sequence[int],
) -> Orders:
    """Relabel the fit's own variables, beside two that only count the labels."""
    g, _, q = structure.shape
    q = q if structure.family == "cfust" and "delta" in deciding else 1
    size = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    draws = xr.Dataset(
        {name: ((*SAMPLE_DIMS, *FORMS[name]), posterior[name].to_numpy()) for name in deciding}
    )
    draws["components"] = (*SAMPLE_DIMS, COMPONENT), np.broadcast_to(np.arange(g), (*size, g))
    columns_dim = SKEW if q > 1 else "one_column"
    columns = np.broadcast_to(np.arange(q), (*size, g, q))
    draws["columns"] = (*SAMPLE_DIMS, COMPONENT, columns_dim), columns
    relabelled = relabel(
        compat.make_trace(posterior=draws),
        {name: reference[name] for name in deciding},
        var_names=deciding,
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
    orders = _find_orders(posterior, deciding, reference, structure, exchangeable)
    if not orders.moved.any():
        return posterior

    q = orders.columns.shape[-1]
    draws = {rv.name: posterior[rv.name].to_numpy() for rv in model.free_RVs}
    known = {name: _known_axes(posterior[name], shaped, q) for name in draws}
    axes = _find_axes(model, draws, known, orders, structure)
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
