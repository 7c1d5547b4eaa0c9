"""Undo the switching of component labels, and of Delta's columns, in posterior draws."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linear_sum_assignment

from pymc_skewt.compat import get_group, with_group

# The assignments nearly always settle in two or three rounds.
MAX_ROUNDS = 20
SAMPLE_DIMS = ("chain", "draw")


def relabel(
    idata: Any,
    reference: Mapping[str, ArrayLike] | None = None,
    *,
    var_names: Sequence[str] | None = None,
    component_dim: str | None = "component",
    column_dim: str | None = "skew",
    exchangeable: bool | Sequence[int] = True,
) -> Any:
    """Give each component, and each column of its Delta, one label in all draws.

    Each draw is permuted to lie nearest to the mean of the permuted draws, with every quantity
    measured in its own posterior spread. All variables that have the dimension are permuted
    together, so each draw keeps its density. Variables without it are left as they are, except
    that unconstrained ones (named ``..__``) are dropped.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is not changed.
    reference : dict of arrays, optional
        Values of some variables, such as `starting_values`, whose labels the result takes.
        By default the first draw.
    var_names : list of str, optional
        The variables that decide the labels. By default all that have the dimension.
    component_dim : str or None
        The components' dimension; None for a model that is not a mixture.
    column_dim : str or None
        The dimension of a CFUST Delta's columns, ignored if the posterior lacks it. Pass None for
        a diagonal Delta, whose columns cannot swap.
    exchangeable : bool or list of int, default True
        False keeps the components' labels, as a prior that tells them apart requires. A list
        gives the positions of the only components that may swap.

    Returns
    -------
    InferenceData or DataTree
        With a new ``posterior`` group, and the other groups of ``idata``.

    Examples
    --------
    >>> import xarray as xr
    >>> import pymc_skewt as st
    >>> mu = xr.DataArray([[[0.1, 5.0], [4.9, 0.0]]], dims=("chain", "draw", "component"))
    >>> idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"mu": mu})})
    >>> st.bayes.relabel(idata).posterior["mu"].values.tolist()
    [[[0.1, 5.0], [0.0, 4.9]]]
    """
    posterior = get_group(idata, "posterior")
    posterior = posterior.drop_vars([name for name in posterior if str(name).endswith("__")])
    if component_dim is not None and component_dim not in posterior.dims:
        raise ValueError(
            f"The posterior has no dimension {component_dim!r}, only {list(posterior.dims)}. Give "
            "the components' variables that dimension with dims=, or name it with component_dim=."
        )
    deciding = list(posterior if var_names is None else var_names)
    unknown = [name for name in deciding if name not in posterior]
    if unknown:
        raise ValueError(f"var_names: the posterior has no variables {unknown}.")
    if component_dim is not None and all(component_dim not in posterior[n].dims for n in deciding):
        raise ValueError(f"None of var_names {deciding} has the dimension {component_dim!r}.")
    pivot = _pivot(posterior, reference)

    n_components = 0 if component_dim is None else posterior.sizes[component_dim]
    movable = _movable(exchangeable, n_components)
    if component_dim is not None and len(movable) > 1:
        draws = _comparable(posterior, movable, component_dim, column_dim)
        target = _comparable(pivot, movable, component_dim, column_dim)
        among = _best_order(draws, target, deciding, component_dim)
        order = np.tile(np.arange(n_components), (*among.shape[:-1], 1))
        order[..., movable] = movable[among.to_numpy()]
        posterior = _permute(posterior, xr.DataArray(order, dims=among.dims, name=among.name))
    if column_dim is not None and posterior.sizes.get(column_dim, 0) > 1:
        posterior = _order_columns(posterior, pivot, deciding, column_dim, component_dim)
    return with_group(idata, "posterior", posterior)


def _movable(exchangeable: Any, n_components: int) -> NDArray[np.intp]:
    """Return the positions of the components that may swap."""
    if np.ndim(exchangeable) == 0:
        return np.arange(n_components if exchangeable else 0)
    listed = set(exchangeable)
    if len(listed) < len(exchangeable) or not listed <= set(range(n_components)):
        raise ValueError(f"exchangeable must list distinct components, got {exchangeable!r}.")
    return np.sort(exchangeable)


def _comparable(
    data: xr.Dataset, movable: NDArray[np.intp], component_dim: str, column_dim: str | None
) -> xr.Dataset:
    """Keep the movable components, and sum over Delta's columns, whose order is not yet known."""
    if column_dim in data.dims:
        data = data.sum(column_dim, skipna=False)
    return data.isel({component_dim: movable}, missing_dims="ignore")


def _pivot(posterior: xr.Dataset, reference: Mapping[str, ArrayLike] | None) -> xr.Dataset:
    first = posterior.isel(chain=0, draw=0, drop=True)
    if reference is None:
        return first
    known = [name for name in reference if name in first]
    if not known:
        raise ValueError(f"reference names none of the posterior's variables {list(first)}.")
    for name in known:
        if np.shape(reference[name]) != first[name].shape:
            raise ValueError(
                f"reference[{name!r}] has shape {np.shape(reference[name])}, but one draw has "
                f"shape {first[name].shape}."
            )
    return first[known].copy(data={name: np.asarray(reference[name]) for name in known})


def _order_columns(
    posterior: xr.Dataset, pivot: xr.Dataset, names: list[Any], dim: str, component_dim: str | None
) -> xr.Dataset:
    """Order Delta's columns, for each component by itself unless they share a Delta."""
    with_columns = [name for name in posterior if dim in posterior[name].dims]
    if component_dim is None or any(component_dim not in posterior[n].dims for n in with_columns):
        return _permute(posterior, _best_order(posterior, pivot, names, dim))
    orders = [
        _best_order(
            posterior.isel({component_dim: k}),
            pivot.isel({component_dim: k}, missing_dims="ignore"),
            names,
            dim,
        )
        for k in range(posterior.sizes[component_dim])
    ]
    return _permute(posterior, xr.concat(orders, component_dim).rename(dim))


def _best_order(draws: xr.Dataset, pivot: xr.Dataset, names: list[Any], dim: str) -> xr.DataArray:
    """Return, for each draw, the old label that each new label along ``dim`` takes."""
    sample_shape = [draws.sizes[name] for name in SAMPLE_DIMS]
    n_draws = np.prod(sample_shape)
    n_labels = draws.sizes[dim]
    features: list[NDArray[np.float64]] = [np.empty((n_draws, n_labels, 0))]
    targets: list[NDArray[np.float64]] = [np.empty((n_labels, 0))]
    for name in names:
        if dim not in draws[name].dims:
            continue
        values = draws[name].transpose(*SAMPLE_DIMS, dim, ...).to_numpy()
        features.append(values.reshape(n_draws, n_labels, -1))
        if name in pivot:
            targets.append(pivot[name].transpose(dim, ...).to_numpy().reshape(n_labels, -1))
        else:
            targets.append(np.full(features[-1].shape[1:], np.nan))
    order = _align(np.concatenate(features, axis=-1), np.concatenate(targets, axis=-1))
    return xr.DataArray(order.reshape(*sample_shape, n_labels), dims=(*SAMPLE_DIMS, dim), name=dim)


def _align(features: NDArray[np.float64], pivot: NDArray[np.float64]) -> NDArray[np.intp]:
    """Order the labels of each (labels, features) draw, and number the result as the pivot is."""
    finite = np.isfinite(features).all(axis=(0, 1))
    features = features[..., finite]
    pivot = pivot[..., finite]
    given = np.isfinite(pivot).all(axis=0)
    if not given.any():
        pivot = features[0]
        given = ~given
    # The spread of sorted values does not depend on the labels, which are not known yet.
    variance = np.sort(features, axis=1).var(axis=0).mean(axis=0)
    # The pivot may lack what tells the labels apart, so the first draw is tried as a start too.
    starts = [
        _match(features[..., given], pivot[:, given], variance[given]),
        _match(features, features[0], variance),
    ]
    best = min((_refine(features, start) for start in starts), key=_log_spread)
    (as_the_pivot,) = _match(best.mean[None][..., given], pivot[:, given], best.variance[given])
    return best.order[:, as_the_pivot]


class _Alignment(NamedTuple):
    """An order for each draw, and the moments of the features under it."""

    order: NDArray[np.intp]  # (draws, labels)
    mean: NDArray[np.float64]  # (labels, features)
    variance: NDArray[np.float64]  # (features,)


def _refine(features: NDArray[np.float64], order: NDArray[np.intp]) -> _Alignment:
    """Alternate between taking the mean of the ordered draws, and matching each draw to it."""
    for _ in range(MAX_ROUNDS):
        aligned = np.take_along_axis(features, order[..., None], axis=1)
        mean = aligned.mean(axis=0)
        variance = aligned.var(axis=0).mean(axis=0)
        previous = order
        order = _match(features, mean, variance)
        if np.array_equal(order, previous):
            break
    return _Alignment(order=order, mean=mean, variance=variance)


def _log_spread(alignment: _Alignment) -> float:
    """Return what `_refine` lowers: the sum of the features' log variances, to rounding."""
    total = alignment.variance + alignment.mean.var(axis=0)  # the same under any order
    varies = total > 0
    return np.log(alignment.variance[varies] / total[varies] + np.finfo(float).eps).sum()


def _match(features: NDArray, target: NDArray, variance: NDArray) -> NDArray[np.intp]:
    """Solve each draw's assignment problem for squared, standardised distance."""
    origin = target.mean(axis=0)
    # A feature that never moves, to rounding, is measured against its range over the labels.
    variance = np.maximum(variance, np.finfo(float).eps * target.var(axis=0))
    pull = np.divide(target - origin, variance, out=np.zeros(target.shape), where=variance > 0)
    # Of the squared distance, only the cross term depends on the assignment.
    agreement = pull @ (features - origin).swapaxes(1, 2)
    return np.array([linear_sum_assignment(draw, maximize=True)[1] for draw in agreement])


def _permute(posterior: xr.Dataset, order: xr.DataArray) -> xr.Dataset:
    """Reorder every variable along the dimension that ``order`` is named after."""
    dim = order.name
    permuted = {}
    for name, variable in posterior.items():
        if dim in variable.dims:
            index = order.variable.set_dims(dict(variable.sizes)).transpose(*variable.dims)
            axis = variable.dims.index(dim)
            permuted[name] = variable.copy(
                data=np.take_along_axis(variable.to_numpy(), index.to_numpy(), axis)
            )
    return posterior.assign(permuted)
