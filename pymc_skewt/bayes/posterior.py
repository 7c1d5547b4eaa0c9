"""What `sample_posterior` and `laplace` share: the mode they start from, and the result's form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from sklearn.base import clone

from pymc_skewt import compat, tcdf
from pymc_skewt.bayes import pointwise
from pymc_skewt.bayes.likelihood import OBS
from pymc_skewt.bayes.model import Prior, Specification, check_prior, read_fit, specify
from pymc_skewt.bayes.parameters import COMPONENT, DIMS, FEATURE, SKEW, TOTAL_SCALE
from pymc_skewt.bayes.relabelling import relabel
from pymc_skewt.bayes.starts import FREE, Quantities, quantities
from pymc_skewt.model.parameters import Parameters

# Leaving out the pairs of a row and a component that cannot matter lowers the log posterior by at
# most this, and so changes no probability by more than 1%, which 4000 draws could not detect.
# The bound that decides what to leave out is loose: the error is usually a hundred times smaller.
MOST_LOG_ERROR = 0.01


@dataclass(frozen=True)
class Posterior:
    """The posterior near a fit."""

    specification: Specification
    label_names: Any

    @classmethod
    def near(cls, fit: Any, X: Any, labels: Any, prior: Prior, method: str) -> "Posterior":
        """Climb from a fit to the posterior's mode, with none of the fit's shortcuts."""
        fit, X, labels = read_fit(fit, X, labels)
        tcdf.check_options(method, fit.n_points)
        prior = check_prior(fit.prior_ if prior is None else prior)
        adapted = isinstance(prior, str) and fit.prior_ is not None and fit.prior_.adapted
        defaults = type(fit)().get_params()
        reset = ("method", "nu_penalty", "nu_update", "accelerate", "max_iter", "tol", "warm_start")
        settings = {name: defaults[name] for name in reset}
        settings |= {"prior": fit.prior_ if adapted else prior, "init": fit, "n_init": 1}
        mode = clone(fit).set_params(**settings, progressbar=False).fit(X, labels=labels)
        return cls(specify(mode, X, labels, method), getattr(fit, "label_names_", None))

    def model(self, total_scale: bool = True) -> tuple[pm.Model, Quantities]:
        """Return the samplers' model, and the mode's values for those variables that need one."""
        shape, rows = self.specification.unknowns.structure.shape, self.specification.rows
        pairs = len(rows.values) * max(shape[0] - 1, 1)
        model = self.specification.build_for_sampler(total_scale, MOST_LOG_ERROR / pairs)
        mode = self.specification.unknowns.starts
        free = [variable for variable in model.free_RVs if variable.name in mode]
        return model, {v.name: mode[v.name].astype(v.dtype) for v in free}

    def _interchangeable(self) -> list[int]:
        """Return the components that nothing but the data tells apart."""
        unknowns, labels = self.specification.unknowns, self.specification.rows.labels
        if not (unknowns.prior.exchangeable or unknowns.prior.adapted):
            return []
        # Components that are held at the same values can still swap.
        kinds: list[dict[str, Any]] = [{} for _ in unknowns.start.weights]
        for name, k in unknowns.structure.held:
            kinds[k][name] = getattr(unknowns.held, name)[k].tolist()
        for k in () if labels is None else np.unique(labels[labels >= 0]):
            kinds[k]["label"] = k
        commonest = max(kinds, key=kinds.count)
        return [k for k, kind in enumerate(kinds) if kind == commonest]

    def _follow_relabelling(self, idata: Any) -> Any:
        """Derive again the variables that cover only some components, which predictions read."""
        posterior = compat.get_group(idata, "posterior")
        names = [str(name) for name in posterior if str(name).endswith(FREE)]
        arrays = [posterior[name].to_numpy() for name in DIMS]
        results = {name: np.empty_like(posterior[name]) for name in names}
        for draw in np.ndindex(arrays[0].shape[:2]) if names else ():
            at = Parameters(*(array[draw] for array in arrays))
            forms = quantities(at, self.specification.unknowns.structure)
            for name, result in results.items():
                result[draw] = forms[name]
        derived = {name: posterior[name].copy(data=result) for name, result in results.items()}
        return compat.with_group(idata, "posterior", posterior.assign(derived))

    def finish(self, idata: Any, log_likelihood: bool) -> Any:
        """Undo switches of labels, drop the samplers' own variables, and add the other groups."""
        specification, posterior = self.specification, compat.get_group(idata, "posterior")
        idata = relabel(
            compat.with_group(
                idata, "posterior", posterior.drop_vars(TOTAL_SCALE, errors="ignore")
            ),
            self.specification.unknowns.starts,
            component_dim=COMPONENT,
            column_dim=SKEW if specification.unknowns.structure.family == "cfust" else None,
            exchangeable=self._interchangeable(),
        )
        idata = self._follow_relabelling(idata)
        if log_likelihood:
            posterior, obs = compat.get_group(idata, "posterior"), specification.coords[OBS]
            rows = pointwise.log_likelihood(posterior, specification.rows, obs)
            idata = compat.with_group(idata, "log_likelihood", rows)
        constants = xr.Dataset(coords={FEATURE: specification.coords[FEATURE]})
        if (limits := specification.rows.limits) is not None:
            constants = constants.assign(
                lower=(FEATURE, limits.lower), upper=(FEATURE, limits.upper)
            )
        if self.label_names is not None:
            constants = constants.assign(label_names=("label", np.array(self.label_names.tolist())))
        return compat.with_group(idata, "constant_data", constants) if constants else idata
