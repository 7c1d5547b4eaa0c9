"""A mixture of CFUST components, for rows that may have gaps, limits and known labels."""

import operator
import warnings
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.model import Model
from pymc.pytensorf import floatX, normalize_rng_param
from pytensor.compile import optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph import FunctionGraph, graph_rewriter
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.shape import Shape, Shape_i

from pymc_skewt import tcdf
from pymc_skewt.compat import draw, register_logp, register_support_point
from pymc_skewt.data.containers import has_columns
from pymc_skewt.data.tables import by_column_name, column_names, labels_of
from pymc_skewt.data.units import as_written, stored_forms
from pymc_skewt.density import ABOVE, BELOW, HALF_NORMAL_MEAN, MISSING, NEGLIGIBLE, OBSERVED
from pymc_skewt.density.pieces import UNLABELLED
from pymc_skewt.distributions import mathematics
from pymc_skewt.distributions.observed import as_array
from pymc_skewt.distributions.with_options import RVWithOptions
from pymc_skewt.ops.arguments import (
    as_scale_or_cholesky,
    as_tensor,
    check_size,
    check_width,
    common_length,
    void_if_asymmetric,
    without_dims,
)
from pymc_skewt.ops.layout import length_of
from pymc_skewt.ops.mixture import MixtureLikelihood

# Weights that were rounded to float32 still sum to one within this.
WEIGHT_TOLERANCE = 1e-5
#: The dimension of a model that names the columns, in the order of the parameters.
FEATURE = "feature"


class MixtureArguments(NamedTuple):
    """The inputs of a `CFUSTMixture` variable, after its generator and its size."""

    w: Any  # (..., g)
    nu: Any  # (g,)
    mu: Any  # (..., g, p)
    scale: Any  # (g, p, p)
    delta: Any  # (g, p, q)
    lower: Any  # (..., p)
    upper: Any  # (..., p)
    labels: Any  # (...)


class MixtureOptions(NamedTuple):
    """What a `CFUSTMixture` variable knows besides its inputs."""

    method: str
    n_points: int | None
    negligible: float
    class_of: tuple[int, ...] | None
    has_gaps: bool


class CFUSTMixtureRV(RVWithOptions):
    name = "CFUSTMixture"
    extended_signature = "[rng],[size],(g),(g),(g,p),(g,p,p),(g,p,q),(p),(p),()->[rng],(p)"
    _print_name = ("CFUSTMixture", "\\operatorname{CFUSTMixture}")

    def __init__(self, *args: Any, options: MixtureOptions, **kwargs: Any) -> None:
        self.options = options
        super().__init__(*args, **kwargs)

    def density_options(self) -> Any:
        return self.options

    @classmethod
    def rv_op(
        cls, *parameters: Any, options: MixtureOptions, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        """Build the variable from the `MixtureArguments`."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        check_size(size, MixtureArguments(*parameters)._asdict(), cls.ndims_params)
        # Fresh inputs keep the inner graph right when one tensor serves as two parameters.
        inner = MixtureArguments(*(parameter.type() for parameter in parameters))
        op = cls([rng, size, *inner], list(_draws(rng, size, inner, options)), options=options)
        return op(rng, size, *parameters)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*args, options=self.options, **kwargs)


@graph_rewriter
def warn_that_draws_ignore_gaps(fgraph: FunctionGraph) -> None:
    """Warn if a function is being compiled that draws rows which were observed with gaps."""
    for node in fgraph.apply_nodes:
        if not (isinstance(node.op, CFUSTMixtureRV) and node.op.options.has_gaps):
            continue
        users = [user.op for user, _ in fgraph.clients[node.outputs[1]]]
        if not all(isinstance(user, Shape | Shape_i) for user in users):
            warnings.warn(
                "The observed rows have gaps, but predictive draws are whole new rows, which "
                "ignore a row's other cells. st.bayes.impute draws each gap given the rest of its "
                "row.",
                UserWarning,
                stacklevel=1,
            )


# PyMC has no hook for predictive sampling. This runs before the variable is inlined.
optdb.register(
    "pymc_skewt_warn_of_gaps", warn_that_draws_ignore_gaps, "fast_run", "fast_compile", position=-10
)


def _classes(given: MixtureArguments, options: MixtureOptions) -> TensorVariable:
    """Return the label that allows each component."""
    if options.class_of is None:
        return pt.arange(length_of(given.nu, 0))
    return pt.as_tensor(np.array(options.class_of))


def _for_kernel(
    given: MixtureArguments, options: MixtureOptions
) -> tuple[TensorVariable, TensorVariable]:
    """Return the labels and the classes, numbered below g as the kernel needs them."""
    class_of = options.class_of
    if class_of is None or max(class_of) < len(class_of):
        return given.labels, _classes(given, options)
    distinct, places = np.unique(class_of, return_inverse=True)
    matches = pt.eq(given.labels[..., None], distinct)
    place = (matches * np.arange(len(distinct))).sum(axis=-1)
    stray = len(class_of)  # which the kernel refuses
    labels = pt.switch(matches.any(axis=-1), place, stray)
    return pt.switch(given.labels < 0, given.labels, labels), pt.as_tensor(places)


def _shares(given: MixtureArguments, options: MixtureOptions) -> TensorVariable:
    """Return each row's probability of each component, given only its label."""
    labels = given.labels[..., None]
    allowed = (labels < 0) | pt.eq(labels, _classes(given, options))
    return allowed * given.w / (allowed * given.w).sum(axis=-1, keepdims=True)


def _draws(
    rng: Any, size: Any, given: MixtureArguments, options: MixtureOptions
) -> tuple[Any, TensorVariable]:
    """Return the generator's next state, and rows as the instrument would record them."""
    rng, uniform = draw(pt.random.uniform, size=size, rng=rng)
    boundaries = pt.cumsum(_shares(given, options), axis=-1)[..., :-1]
    component = (uniform[..., None] >= boundaries).sum(axis=-1)
    chosen = pt.eq(component[..., None], pt.arange(length_of(given.nu, 0)))
    rng, rows = mathematics.draws(
        rng,
        size,
        nu=given.nu[component],
        mu=pt.switch(chosen[..., None], given.mu, 0).sum(axis=-2),
        chol=pt.linalg.cholesky(given.scale)[component],
        delta=given.delta[component],
    )
    return rng, pt.clip(rows, given.lower, given.upper).astype(rows.dtype)


def _as_rows(tensor: TensorVariable, batch: tuple[Any, ...], core: int) -> TensorVariable:
    """Broadcast a tensor over the batch's axes, and make one axis of them."""
    core_shape = [length_of(tensor, axis) for axis in range(tensor.ndim - core, tensor.ndim)]
    whole = pt.broadcast_to(tensor, (*batch, *core_shape))
    return whole if len(batch) == 1 else whole.reshape((-1, *core_shape))


def _shared_or_by_row(tensor: TensorVariable, batch: tuple[Any, ...], core: int) -> TensorVariable:
    """Return `_as_rows`, or just one row if all rows share the tensor."""
    if all(tensor.type.broadcastable[:-core]):
        return tensor.dimshuffle("x", *range(tensor.ndim - core, tensor.ndim))
    return _as_rows(tensor, batch, core)


def _holds_stored_limit(value: TensorVariable, limit: TensorVariable) -> Any:
    """Tell which cells hold the limit as a float32 or a float16 stores it."""
    if isinstance(limit, Constant):
        known = stored_forms(limit.data.astype("float64"))
        forms = [form for form in known if not np.isnan(form).all()]
    else:
        forms = stored_forms(limit.astype("float64"), pt)
    return reduce(operator.or_, (pt.eq(value, form) for form in forms), np.False_)


def _classify(value: Any, lower: Any, upper: Any) -> tuple[TensorVariable, TensorVariable]:
    """Return what `snap_to_limits` and `density.classify` do, for tensors."""
    missing = pt.isnan(value)
    below = (value <= lower) | _holds_stored_limit(value, lower)
    above = (value >= upper) | _holds_stored_limit(value, upper)
    cells = pt.switch(missing, 0, pt.switch(below, lower, pt.switch(above, upper, value)))
    codes = pt.switch(missing, MISSING, pt.switch(below, BELOW, pt.switch(above, ABOVE, OBSERVED)))
    return cells, codes


def is_constant_zero(tensor: TensorVariable) -> bool:
    """Tell whether a tensor, or the one that a ``pm.Deterministic`` names, is all zeros."""
    while tensor.owner is not None and isinstance(tensor.owner.op, ViewOp):
        tensor = tensor.owner.inputs[0]
    return isinstance(tensor, Constant) and not tensor.data.any()


@register_logp(CFUSTMixtureRV)
def _mixture_logp(op: CFUSTMixtureRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    given, options = MixtureArguments(*inputs[2:]), op.options
    value = as_tensor(values[0], "value", ("p",))
    common_length(value=(value, -1), scale=(given.scale, -1))
    cells, codes = _classify(value, given.lower, given.upper)
    batch = pt.broadcast_shape(cells[..., 0], given.w[..., 0], given.mu[..., 0, 0], given.labels)
    labels, classes = _for_kernel(given, options)
    rows = MixtureLikelihood()(
        _shared_or_by_row(given.w, batch, core=1),
        _shared_or_by_row(given.mu, batch, core=2),
        given.scale,
        given.delta[..., :0] if is_constant_zero(given.delta) else given.delta,  # spares a t-CDF
        void_if_asymmetric(given.nu, given.scale),
        _as_rows(cells, batch, core=1),
        _as_rows(codes, batch, core=1),
        _as_rows(labels, batch, core=0),
        classes,
        np.array([*tcdf.check_options(options.method, options.n_points), options.negligible]),
    )
    return check_parameters(
        floatX(rows if len(batch) == 1 else rows.reshape(batch)),
        given.w >= 0,
        pt.abs(given.w.sum(axis=-1) - 1) <= WEIGHT_TOLERANCE,
        given.nu > 0,
        given.lower < given.upper,
        msg="w >= 0, sum(w) == 1, nu > 0, lower < upper",
    )


@register_support_point(CFUSTMixtureRV)
def _mixture_support_point(op: CFUSTMixtureRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    # The mean for infinite nu, which unlike the mean always exists.
    size, given = inputs[1], MixtureArguments(*inputs[2:])
    shares = _shares(given, op.options)
    centers = given.mu + HALF_NORMAL_MEAN * given.delta.sum(axis=-1)
    center = pt.clip((shares[..., None] * centers).sum(axis=-2), given.lower, given.upper)
    return pt.broadcast_to(center, (*size, center.shape[-1]))


def _with_nan(data: Any, name: str) -> np.ndarray:
    """Return an array of floats, with NaN for each container's own missing value."""
    data = as_array(data, name)
    try:
        if isinstance(data, pd.Series):
            return data.to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}") from error


def is_reordering(names: Sequence[Any], others: Sequence[Any]) -> bool:
    """Tell whether two lists hold the same column names, in different orders."""
    named = all(isinstance(name, str) for name in (*names, *others))
    return named and list(names) != list(others) and sorted(names) == sorted(others)


def _column_names(table: Any) -> list[str] | None:
    """Return the names of a table's columns, if it has any."""
    names = column_names(labels_of(table)) if has_columns(table) else None
    return None if names is None else list(names)


def _check_column_order(columns: list[str]) -> None:
    """Refuse columns that would each meet another one's parameters."""
    model = Model.get_context(error_if_none=False)
    features = None if model is None else model.coords.get(FEATURE)
    if features is not None and is_reordering(columns, features):
        expected = list(map(str, features))
        raise ValueError(
            f"observed has the columns {columns}, but the model's {FEATURE!r} coordinate has them "
            f"in the order {expected}. Select the columns in that order."
        )


def _is_by_name(limit: Any) -> bool:
    """Tell whether a limit is one number for each of some named columns."""
    if isinstance(limit, pd.Series):
        return limit.index.inferred_type == "string"
    return isinstance(limit, Mapping)


def _in_column_order(limit: Any, name: str, columns: list[str]) -> Any:
    """Align a limit that names its columns with the observed ones. The others get no limit."""
    if isinstance(limit, pd.DataFrame):
        labels = _column_names(limit) or []
        if not any(isinstance(label, str) for label in limit) and set(labels).isdisjoint(columns):
            return limit
        _check_named(labels, name, columns)
        return limit.set_axis(labels, axis=1).reindex(columns=columns)
    by_name = by_column_name(limit, columns)
    if by_name is None:
        return limit
    _check_named(list(by_name), name, columns)
    in_order = [as_written(by_name.get(column)) for column in columns]
    return [np.nan if each is None or each is pd.NA else each for each in in_order]


def _check_named(keys: list[str], name: str, columns: list[str]) -> None:
    unknown = [key for key in keys if key not in columns]
    if unknown:
        raise ValueError(f"{name} names {unknown[0]!r}, which is not one of observed's columns.")


def _as_limit(limit: Any, name: str, none: float, p: Any) -> TensorVariable:
    """Convert a limit. None or NaN, for all cells or for some, is no limit."""
    if _is_by_name(limit):
        raise ValueError(
            f"{name} names its columns, but there is no observed data frame with such names. Give "
            "an array, in the order of the columns."
        )
    if not isinstance(limit, Variable):
        limit = _with_nan(as_written(limit), name)
        limit = floatX(np.where(np.isnan(limit), none, limit))
        if isinstance(p, int) and limit.shape[-1:] in ((), (1,)):
            limit = np.broadcast_to(limit, (*limit.shape[:-1], p)).copy()
    tensor = pt.atleast_1d(as_tensor(limit, name))
    if tensor.type.shape[-1] == 1 and not (isinstance(p, int) and p == 1):
        return tensor + pt.zeros(p, dtype=tensor.dtype)
    return tensor


def _as_labels(labels: Any, g: int | None) -> TensorVariable:
    """Convert the rows' known components. None, NaN or -1 is unknown."""
    if isinstance(labels, Variable):
        return without_dims(labels).astype("int64")
    numbers = np.nan_to_num(_with_nan(labels, "labels"), nan=UNLABELLED)
    wrong = (numbers != np.round(numbers)) | (numbers < UNLABELLED) | (numbers >= (g or np.inf))
    if wrong.any():
        raise ValueError(
            f"labels holds {numbers[wrong][0]:g}, which is not a component's number. Number them "
            "from 0, and give -1 where a row's component is not known."
        )
    return pt.as_tensor(numbers.astype("int64"))


def _for_each_component(
    tensor: TensorVariable, name: str, g: Any, core: tuple[str, ...]
) -> TensorVariable:
    """Give a parameter its axis of components, if they all share it."""
    if tensor.ndim > len(core) + 1:
        raise ValueError(
            f"{name} must have shape ({', '.join(('g', *core))}), got {tensor.type.shape}. Only w, "
            "mu, lower and upper may differ by row; for the others, use pm.Mixture with st.CFUST."
        )
    tensor = pt.atleast_Nd(tensor, n=len(core) + 1)
    if tensor.type.shape[0] != 1 or (isinstance(g, int) and g == 1):
        return tensor
    return pt.broadcast_to(tensor, (g, *(length_of(tensor, 1 + i) for i in range(len(core)))))


def _check_constants(given: MixtureArguments) -> None:
    """Refuse at once the mistakes that would otherwise give a logp of -inf."""
    if isinstance(given.w, Constant):
        totals = given.w.data.sum(axis=-1)
        if (given.w.data < 0).any() or not (np.abs(totals - 1) <= WEIGHT_TOLERANCE).all():
            raise ValueError("w must not be negative, and must sum to 1 along its last axis.")
    both_constant = isinstance(given.lower, Constant) and isinstance(given.upper, Constant)
    if both_constant and (given.lower.data >= given.upper.data).any():
        raise ValueError("lower must be below upper in every cell.")


def _read_arguments(
    w: TensorVariable,
    nu: Any,
    mu: Any,
    scale: TensorVariable,
    delta: TensorVariable,
    limits: Any,
    labels: TensorVariable,
) -> MixtureArguments:
    """Check the shapes that are known now, and give each argument all its axes."""
    mu = as_tensor(mu, "mu", ("g", "p"))
    g = length_of(w, -1)
    p = length_of(scale, -1)
    if mu.type.shape[-2] == 1:
        mu = mu + pt.zeros((g, 1), dtype=mu.dtype)
    given = MixtureArguments(
        w=w,
        nu=_for_each_component(as_tensor(nu, "nu"), "nu", g, ()),
        mu=mu,
        scale=_for_each_component(scale, "scale", g, ("p", "p")),
        delta=_for_each_component(delta, "delta", g, ("p", "q")),
        lower=_as_limit(limits[0], "lower", -np.inf, p),
        upper=_as_limit(limits[1], "upper", np.inf, p),
        labels=labels,
    )
    common_length(
        w=(w, -1), nu=(given.nu, 0), mu=(mu, -2), scale=(given.scale, 0), delta=(given.delta, 0)
    )
    common_length(mu=(mu, -1), scale=(scale, -1), delta=(delta, -2))
    common_length(scale=(scale, -1), lower=(given.lower, -1), upper=(given.upper, -1))
    return given


def _read_classes(class_of: Any, given: MixtureArguments) -> tuple[int, ...] | None:
    if class_of is None:
        return None
    classes = np.asarray(class_of)
    numbered = classes.dtype.kind in "iu" and classes.ndim == 1
    if not numbered or given.w.type.shape[-1] not in (None, len(classes)):
        raise ValueError(f"class_of must hold an integer for each component, got {class_of!r}.")
    if isinstance(given.labels, Constant):
        strays = np.setdiff1d(given.labels.data, [UNLABELLED, *classes])
        if len(strays):
            raise ValueError(f"labels holds {strays[0]}, which class_of gives to no component.")
    return tuple(classes.tolist())


class CFUSTMixture(Continuous):
    """Mixture of `CFUST` components, whose rows may have gaps, limits and known labels.

        f(y) = sum_k w_k CFUST(y; nu_k, mu_k, scale_k, delta_k)

    The likelihood is exact, and has no latent variables:

    | A row with | Contributes |
    |---|---|
    | NaN in some cells | The marginal density of the others. PyMC makes no variable for a gap |
    | A cell at or beyond a limit | The probability of lying beyond that limit |
    | A label k | Only the term `w_k CFUST_k` |

    Draws are whole new rows: from the labelled component if there is one, and clipped at the
    limits. `bayes.impute` draws a row's gaps given its other cells.

    Parameters
    ----------
    w : tensor_like of shape (g,) or (n, g)
        Weights, which sum to one.
    nu : tensor_like of shape (g,)
        Degrees of freedom. One number serves all components.
    mu : tensor_like of shape (g, p) or (n, g, p)
        Locations, which are not the means.
    scale, chol : tensor_like of shape (g, p, p)
        Sigma, or its lower Cholesky factor. One matrix serves all components.
    delta : tensor_like of shape (g, p, q)
        Skewness. Constant zeros give a mixture of symmetric t components.
    lower, upper : tensor_like, optional
        Detection limits, which broadcast to ``(n, p)``. An infinite one is none. A dict, Series or
        data frame that names its columns is aligned with those of the ``observed`` frame.
    labels : tensor_like of shape (n,), optional
        Each row's component, or -1 where it is not known.
    class_of : sequence of int, optional
        A number for each component, such as an automatic fit's ``cluster_of_``. A label then names
        one of these numbers, and allows every component that has it.
    method, n_points
        As for `CFUST`.
    negligible : float, default 1e-17
        A component may be left out of a row's likelihood if it has less than this share of it.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> rows = np.array([[0.3, 1.2], [4.1, np.nan], [0.0, 0.8]])
    >>> with pm.Model() as model:
    ...     w = pm.Dirichlet("w", np.ones(2))
    ...     mu = pm.Normal("mu", 0, 5, shape=(2, 2))
    ...     delta = pm.Normal("delta", shape=(2, 2, 1))
    ...     y = st.CFUSTMixture(
    ...         "y", w, nu=5, mu=mu, scale=np.eye(2), delta=delta, lower=0, observed=rows
    ...     )
    >>> [variable.name for variable in model.free_RVs]
    ['w', 'mu', 'delta']
    """

    rv_type = CFUSTMixtureRV
    rv_op = CFUSTMixtureRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        observed = without_dims(observed)
        columns = _column_names(observed)
        if columns is not None:
            _check_column_order(columns)
            for side in ("lower", "upper"):
                kwargs[side] = _in_column_order(kwargs.get(side), side, columns)
        if observed is not None and not isinstance(observed, Variable):
            rows = _with_nan(observed, "observed")
            if np.isinf(rows).any():
                raise ValueError("observed holds an infinite value. Give NaN for a missing cell.")
            if all(kwargs.get(key) is None for key in ("size", "shape", "dims")):
                kwargs["shape"] = rows.shape
            kwargs["has_gaps"] = bool(np.isnan(rows).any())
            # PyMC would make a variable for the gaps of an array, but leaves a tensor as it is.
            observed = pt.as_tensor(floatX(rows))
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        w: Any,
        *,
        nu: Any,
        mu: Any,
        scale: Any = None,
        chol: Any = None,
        delta: Any,
        lower: Any = None,
        upper: Any = None,
        labels: Any = None,
        class_of: Any = None,
        method: str = "exact",
        n_points: int | None = None,
        negligible: float = NEGLIGIBLE,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create an unnamed variable. The parameters are those of the class."""
        tcdf.check_options(method, n_points)
        if not 0 <= negligible < 1:
            raise ValueError(f"negligible must be at least 0 and below 1, got {negligible!r}.")
        scale = as_scale_or_cholesky(scale, chol)
        delta = as_tensor(delta, "delta", ("g", "p", "q"))
        if delta.type.shape[-1] == 0:
            raise ValueError("delta needs at least one column. For no skewness, pass zeros.")
        tcdf.check_dimension(delta.type.shape[-1] or 1)
        w = as_tensor(w, "w", ("g",))
        # Classes may have any numbers, against which `_read_classes` checks the labels.
        labels = _as_labels(labels, w.type.shape[-1] if class_of is None else None)
        given = _read_arguments(w, nu, mu, scale, delta, (lower, upper), labels)
        _check_constants(given)
        check_width(kwargs.get("shape"), scale)
        options = MixtureOptions(
            method=method,
            n_points=n_points,
            negligible=negligible,
            class_of=_read_classes(class_of, given),
            has_gaps=kwargs.pop("has_gaps", False),
        )
        return super().dist(list(given), options=options, **kwargs)
