"""What `sample_posterior` and `laplace` share: the mode they start from, and the result's form."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import floatX

from pymc_skewt import compat, tcdf
from pymc_skewt.bayes.compiled.coordinates import CompiledPosterior
from pymc_skewt.bayes.context.effects import EFFECT_DIMS, FREE_EFFECTS, Arrays, at_mean
from pymc_skewt.bayes.fits import Prior, has_wider_prior, move_to_mode, prior_of, read_fit
from pymc_skewt.bayes.likelihood import OBS, Observations
from pymc_skewt.bayes.model import Specification, specify
from pymc_skewt.bayes.parameters import DIMS, FEATURE, FORMS, SKEW, TOTAL_SCALE, free_variables
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS, relabel
from pymc_skewt.bayes.results import pointwise
from pymc_skewt.bayes.results.clusters import component_means, with_clusters, with_clusters_by_row
from pymc_skewt.bayes.results.draws import components_by_draw
from pymc_skewt.bayes.results.ordering import in_safe_order
from pymc_skewt.bayes.results.record import Record
from pymc_skewt.bayes.starts import Quantities, quantities
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior

# Leaving out the pairs of a row and a component that cannot matter lowers the log posterior by at
# most this, and so changes no probability by more than 1%, which 4000 draws could not detect.
# The bound that decides what to leave out is loose: the error is usually a hundred times smaller.
MOST_LOG_ERROR = 0.01


@dataclass(frozen=True)
class Posterior:
    """The posterior near a fit."""

    specification: Specification
    record: Record

    @classmethod
    def near(
        cls, fit: Any, X: Any, labels: Any, prior: Prior, method: str, own_model: bool = False
    ) -> "Posterior":
        """Start at the mode nearest to a fit. For a user's model, a MAP fit is taken as it is."""
        mixture, X, known = read_fit(fit, X, labels, miss_labels=not own_model)
        tcdf.check_options(method, mixture.n_points)
        as_it_is = own_model and mixture.prior_ is not None
        mode = mixture if as_it_is else move_to_mode(fit, X, known, prior)
        specification = specify(mode, X, known.numbers, method, class_of=known.class_of)
        if as_it_is and has_wider_prior(mixture):  # as `component_priors` gives it
            unknowns = replace(specification.unknowns, prior=cast(ResolvedPrior, prior_of(fit)))
            specification = replace(specification, unknowns=unknowns)
        return cls(specification=specification, record=Record.of(fit, specification.rows.limits))

    @property
    def _negligible(self) -> float:
        other_components = max(self.specification.unknowns.structure.n_components - 1, 1)
        return MOST_LOG_ERROR / (len(self.specification.rows.values) * other_components)

    def compiled(self) -> CompiledPosterior:
        """Return the posterior as a compiled function, whose position zero is the mode."""
        unknowns = self.specification.unknowns
        rows = self.specification.rows
        return CompiledPosterior.of(unknowns, rows, self._negligible)

    def compiled_prior(self) -> CompiledPosterior:
        """Return what `compiled` adds to the log-likelihood: the log prior and the Jacobian."""
        rows = self.specification.rows
        no_rows = Observations(rows.values[:0], contexts=rows.contexts and rows.contexts.take([]))
        return CompiledPosterior.of(self.specification.unknowns, no_rows, self._negligible)

    def model(self, total_scale: bool = True) -> tuple[pm.Model, Quantities]:
        """Return the posterior as a graph, and the mode's values for its free variables."""
        model = self.specification.build_for_sampler(total_scale, self._negligible)
        mode = self.specification.unknowns.starts
        return model, {v.name: mode[v.name].astype(v.dtype) for v in model.free_RVs}

    def variable_names(self) -> list[str]:
        """Name the variables of the result."""
        free = free_variables(self.specification.unknowns.structure).values()
        clusters = [] if self.record.cluster_of is None else ["cluster_weights", "cluster_mean"]
        return list(dict.fromkeys([*DIMS, "mean", *free, *self.effect_names(), *clusters]))

    def effect_names(self) -> list[str]:
        """Name the variables that covariates and groups add."""
        effects = self.specification.unknowns.effects
        return [] if effects is None else effects.names

    def as_dataset(self, draws: Parameters, free_effects: Arrays, like: xr.Dataset) -> xr.Dataset:
        """Name draws of the parameters, and derive the others. `like` has the chains and draws."""
        structure = self.specification.unknowns.structure
        coords = self.specification.coords
        draws, effects = self.specification.unknowns.published(draws, free_effects)
        arrays = quantities(draws, structure) | {"mean": component_means(draws)}
        result = xr.Dataset(attrs=like.attrs)
        for name in dict.fromkeys([*DIMS, "mean", *free_variables(structure).values()]):
            unnamed = [f"{name}_dim_{axis}" for axis in range(arrays[name].ndim - 2)]
            dims = FORMS.get("mu" if name == "mean" else name, unnamed)
            result[name] = (*SAMPLE_DIMS, *dims), floatX(arrays[name])
        for name, array in effects.items():
            result[name] = (*SAMPLE_DIMS, *EFFECT_DIMS[name]), floatX(array)
        labels = coords | {dim: like[dim].to_numpy() for dim in SAMPLE_DIMS}
        return result.assign_coords(
            {dim: list(labels.get(str(dim), range(size))) for dim, size in result.sizes.items()}
        )

    def observed_data(self) -> xr.Dataset:
        """Return the group that holds the rows."""
        coords = {dim: self.specification.coords[dim] for dim in (OBS, FEATURE)}
        rows = floatX(self.specification.rows.values)
        return xr.Dataset({"y": ((OBS, FEATURE), rows)}, coords=coords)

    def interchangeable(self) -> list[int]:
        """Return the components that nothing but the data tells apart."""
        unknowns = self.specification.unknowns
        rows = self.specification.rows
        if not (unknowns.prior.exchangeable or unknowns.prior.adapted):
            return []
        # Components that are held at the same values can still swap.
        kinds: list[dict[str, Any]] = [{} for _ in unknowns.start.weights]
        for name, k in unknowns.structure.held:
            kinds[k][name] = getattr(unknowns.held, name)[k].tolist()
        classes = np.arange(len(kinds)) if rows.class_of is None else rows.class_of
        if rows.labels is not None:
            for k in np.flatnonzero(np.isin(classes, rows.labels)).tolist():
                kinds[k]["label"] = classes[k]
        commonest = max(kinds, key=kinds.count)
        return [k for k, kind in enumerate(kinds) if kind == commonest]

    def relabelled(self, posterior: xr.Dataset) -> xr.Dataset:
        """Undo switches of labels, drop the samplers' own variables, and add the clusters."""
        unknowns = self.specification.unknowns
        aligned = relabel(
            compat.make_trace(posterior=self._comparable(posterior)),
            unknowns.starts | vars(unknowns.start),
            column_dim=SKEW if unknowns.structure.family == "cfust" else None,
            exchangeable=self.interchangeable(),
        ).posterior
        # A variable that covers only some components lacks their dimension, so it is derived again.
        draws = Parameters(*(aligned[name].to_numpy().astype(float) for name in DIMS))
        free_effects = {name: aligned[name].to_numpy() for name in FREE_EFFECTS if name in aligned}
        result = self.as_dataset(draws, free_effects, like=posterior)
        cluster_of = self.record.cluster_of
        contexts = self.specification.rows.contexts
        if cluster_of is None:
            return result
        if contexts is None:
            return with_clusters(result, cluster_of)
        return with_clusters_by_row(result, cluster_of, components_by_draw(result, contexts))

    def _comparable(self, posterior: xr.Dataset) -> xr.Dataset:
        """Keep what is to be relabelled, at the mean covariates, so that no origin decides."""
        posterior = posterior.drop_vars(TOTAL_SCALE, errors="ignore")
        effects = self.specification.unknowns.effects
        if effects is None:
            return posterior
        published = Parameters(*(posterior[name].to_numpy() for name in DIMS))
        arrays = {name: posterior[name].to_numpy() for name in effects.names}
        average = vars(at_mean(effects.coding, published, arrays))
        common = {name: posterior[name].copy(data=average[name]) for name in DIMS}
        return posterior[list(effects.starts)].assign(common)

    def log_likelihood(self, posterior: xr.Dataset) -> xr.Dataset:
        """Return the group that holds each row's log-likelihood in each draw."""
        obs = self.specification.coords[OBS]
        return pointwise.log_likelihood(posterior, self.specification.rows, obs)

    def finish(self, idata: Any) -> Any:
        """Relabel the draws, and add what the trace keeps of the fit."""
        posterior = self.relabelled(compat.get_group(idata, "posterior"))
        idata = compat.with_group(idata, "posterior", posterior)
        return in_safe_order(self.record.add_to(idata))
