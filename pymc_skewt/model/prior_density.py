"""A prior as the fitter takes it: with a mode, and in the fitter's units."""

import numpy as np

from pymc_skewt.data.units import Units
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure


def check_has_mode(prior: ResolvedPrior, structure: Structure) -> None:
    """Refuse a prior whose density is unbounded, since no MAP estimate then exists."""
    for name, unbounded in (
        ("concentration", structure.n_components > 1 and prior.concentration.min() < 1),
        ("nu_shape", structure.fits_nu and prior.nu_shape < 1),
    ):
        if unbounded:
            raise ValueError(
                f"The prior's {name} is below 1, so its density has no maximum and there is no "
                f"MAP estimate. Use {name} >= 1 to fit."
            )


def standardise_prior(prior: ResolvedPrior, units: Units) -> ResolvedPrior:
    """Express the prior in the fitter's units."""
    return prior.rescaled(1 / units.spread, -units.shift / units.spread)


def log_jacobian(structure: Structure, units: Units) -> float:
    """Return the log prior density in the fitter's units less that in the data's."""
    log = np.log(units.spread)
    log_units = {"mu": log, "scale": log[:, None] + log, "delta": log[:, None]}
    if structure.design is not None:
        log_units["coef"] = log[:, None]
    total = 0.0
    for name, log_unit in log_units.items():
        numbers = structure.numbering[name]
        distinct, first = np.unique(numbers, return_index=True)
        free_entries = first[distinct >= 0]  # tied ones count once
        total += np.broadcast_to(log_unit, numbers.shape).ravel()[free_entries].sum()
    return float(total)
