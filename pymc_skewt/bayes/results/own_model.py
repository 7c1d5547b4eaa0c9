"""Read the graph of a user's own model: its mixtures, and what its likelihood uses."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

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
from pymc_skewt.bayes.context.effects import RowContexts
from pymc_skewt.bayes.context.graph import CONTEXTS
from pymc_skewt.bayes.parameters import DIMS
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.starts import FREE
from pymc_skewt.density import Limits
from pymc_skewt.distributions.mixture import CFUSTMixtureRV, MixtureArguments, is_constant_zero


def mixtures_in(model: pm.Model) -> list[TensorVariable]:
    """Return a model's observed `CFUSTMixture` variables."""
    observed = dict.fromkeys(model.observed_RVs)  # PyMC 5's posterior predictive lists them twice
    return [rv for rv in observed if isinstance(rv.owner.op, CFUSTMixtureRV)]


def arguments_of(mixture: TensorVariable) -> MixtureArguments:
    """Return the tensors that a `CFUSTMixture` variable was given."""
    return MixtureArguments(*mixture.owner.inputs[2:])


def observed_rows(model: pm.Model, mixture: TensorVariable) -> NDArray | None:
    """Return the rows that a variable observes, or None if a graph computes them."""
    try:
        return np.asarray(extract_obs_data(model.rvs_to_values[mixture]))
    except TypeError:
        return None


def contexts_of(model: pm.Model) -> RowContexts | None:
    """Return the context of the rows that `component_priors` was given, if it was."""
    return getattr(model["mu"].tag, CONTEXTS, None) if "mu" in model.named_vars else None


def check_contexts(model: pm.Model, given: RowContexts | None) -> None:
    """Refuse rows whose context is not the one for which a model was built."""
    own = contexts_of(model)
    if own is None or given is None:
        return
    pairs = zip(own.context, given.context, strict=True)
    if not all(a.shape == b.shape and np.allclose(a, b) for a, b in pairs):
        raise ValueError(
            "X's covariates or groups are not those for which the model was built. Build it again "
            "for these rows, with component_priors(fit, X=X)."
        )


def differs_by_row(mixture: TensorVariable) -> bool:
    """Tell whether a `CFUSTMixture` variable was given weights or locations for each row."""
    given = arguments_of(mixture)
    return not all([*given.w.type.broadcastable[:-1], *given.mu.type.broadcastable[:-2]])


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
    return compile_in_python(list(values.values()), graphs)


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


def log_likelihood(idata: Any, model: pm.Model) -> xr.Dataset:
    """Return the group that holds each observation's log-likelihood in each draw."""
    with compat.python_back_end():
        return pm.compute_log_likelihood(
            idata, model=model, extend_inferencedata=False, progressbar=False
        )


def with_log_prior(model: pm.Model, idata: Any) -> Any:
    """Return a trace with each free variable's log prior density, which has no Jacobian.

    A variable's entries are summed, so that the group stays true when the draws are relabelled.
    """
    posterior = compat.get_group(idata, "posterior")
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    by_value = conditional_logp(values)
    terms = [by_value[value].sum() for value in values.values()]
    function = compile_in_python(list(values.values()), terms)
    draws = [posterior[rv.name].transpose(*SAMPLE_DIMS, ...).to_numpy() for rv in values]
    result = np.empty((*draws[0].shape[:2], len(draws)))
    for at in np.ndindex(result.shape[:2]):
        result[at] = function(*(array[at] for array in draws))
    group = xr.Dataset(
        {rv.name: (SAMPLE_DIMS, result[..., place]) for place, rv in enumerate(values)},
        coords={dim: posterior[dim] for dim in SAMPLE_DIMS},
    )
    return compat.with_group(idata, "log_prior", group)


def compile_in_python(inputs: list[TensorVariable], outputs: Any) -> Callable:
    """Return a function that runs too few times to be worth a compiler."""
    with compat.python_back_end():
        return pytensor.function(
            inputs, outputs, on_unused_input="ignore", allow_input_downcast=True
        )
