"""Say so where a user's own covariates leave a fit's adapted prior far too wide.

That prior draws each Sigma toward the fit's. If the user's model explains much of what the fit took
for noise, the prior alone keeps the scales too large.
"""

import warnings

import numpy as np
import pymc as pm
import xarray as xr

from pymc_skewt.bayes.context.graph import ADAPTED
from pymc_skewt.bayes.likelihood import Observations
from pymc_skewt.bayes.parameters import FEATURE, Unknowns, free_variables
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.results import own_model
from pymc_skewt.model.blocks import Blocks, Problem
from pymc_skewt.model.parameters import Parameters

# A model that explains nothing more than the fit keeps its variances well within this factor.
_NARROWER = 3.0


def warn_of_wide_prior(
    posterior: xr.Dataset, model: pm.Model, unknowns: Unknowns, rows: Observations
) -> None:
    """Warn if a component has narrowed, and its prior adds over a standard error to a variance."""
    structure = unknowns.structure
    free_scale = model.named_vars.get(free_variables(structure).get("scale"))
    if free_scale is None or not getattr(free_scale.tag, ADAPTED, False):
        return
    has_covariates = any(map(own_model.differs_by_row, own_model.mixtures_in(model)))
    if not (unknowns.prior.adapted and has_covariates):
        return
    if any(name not in posterior for name in ("scale", "delta", FEATURE)):
        return
    start = unknowns.start
    scale, delta = (posterior[name].median(SAMPLE_DIMS).to_numpy() for name in ("scale", "delta"))
    found = Parameters(start.weights, start.mu, scale, delta, start.nu)
    ratios = _variances(start.covariance) / _variances(found.covariance)

    block = Blocks(Problem(structure, unknowns.prior)).scales
    sizes = len(rows.values) * start.weights[:, None]
    from_prior = _variances(block.psi) / ((sizes + block.count[:, None]) * _variances(scale))
    too_wide = (ratios > _NARROWER) & (from_prior > np.sqrt(2 / sizes))
    if not too_wide.any():
        return
    k, column = np.unravel_index(np.argmax(from_prior * too_wide), too_wide.shape)
    feature = posterior[FEATURE].to_numpy().tolist()[column]
    warnings.warn(
        f"The fit's prior is far too wide for this model, and inflates its scales. In column "
        f"{feature!r}, component {k} has {ratios[k, column]:.0f} times less variance than in the "
        f"fit, and about {min(from_prior[k, column], 1):.0%} of its scale comes from the prior. "
        "Fit with your covariates, as covariates= or groups=, and use component_priors(fit, X=X).",
        UserWarning,
        stacklevel=5,
    )


def _variances(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)
