"""The score by which models are chosen: a log-likelihood, less a price for what was fitted.

BIC charges in full for parameters that the prior has shrunk, and so picks too few components. Here
a parameter counts by the share of it that the rows decide, and skewness only where it is not zero.
"""

import numpy as np

from pymc_skewt.model.blocks.base import Entries
from pymc_skewt.model.blocks.groups import group_log_prior, occam_factor
from pymc_skewt.model.blocks.scales import scale_count
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Structure

# The price of one parameter. AIC's is 1, which a search over many optima overfits, and BIC's is
# log(n) / 2. Held-out scores are flat from 1.5 to 2 on tables of some hundred rows.
_LEAST_PRICE = 1.5
_PRICE_PER_LOG_ROW = 0.28
_PRIOR_SHARE = 0.5  # of the prior's cost, which the count of parameters partly holds already
# For each beyond the second: of two fits that tie, the smaller clusters better.
_COMPONENT_PRICE = 3.0
_SKEWED = 0.05  # a column of Delta with a smaller squared Mahalanobis length has shrunk to zero
# With fewer rows than this for each column, a plane parts almost any two sets of rows (Cover 1965),
# and Sigma narrows across it. A further centre then gains by chance, and so counts for more.
_ROWS_A_COLUMN = 2.0
_NU_SHARE = 0.5  # of a parameter: the prior on nu is worth about as much as a component's rows


def skew_columns(at: Parameters) -> np.ndarray:
    """Return the number of columns of each component's Delta that have not shrunk to zero."""
    return (at.skew_lengths(at.covariance) > _SKEWED).sum(1)


def effective_parameters(structure: Structure, at: Parameters, n: float) -> float:
    """Count the parameters of a fit to n rows under `prior="auto"`."""
    g, p, q = structure.shape
    kind = structure.scale_type
    crowding = max(1.0, _ROWS_A_COLUMN * p / n)
    of_weights_and_mu = p + (g - 1) * (p + 1) * crowding
    rows = np.array([n / g]) if kind == "tied" else at.shares * n
    entries = p if kind == "diag" else p * (p + 1) / 2
    of_scale = entries * np.sum(rows / (rows + scale_count(p, structure)))
    of_delta = p * skew_columns(at).sum()
    of_q = 0.5 * q  # of two fits that use the same columns of Delta, the one with fewer spare wins
    of_nu = _NU_SHARE * (g if structure.nu == "free" else 1)
    of_covariates = 0
    if structure.design is not None:
        of_covariates = Entries.of(structure, "coef", "weight_coef").size
    return float(of_weights_and_mu + of_scale + of_delta + of_q + of_nu + of_covariates)


def price(n: float) -> float:
    """Return the price of one parameter in a fit to n rows."""
    return max(_LEAST_PRICE, _PRICE_PER_LOG_ROW * np.log(n))


def score(structure: Structure, at: Parameters, n: float, likelihood: float, value: float) -> float:
    """Return the score of a fit with this log-likelihood and this value of the objective.

    Higher is better.
    """
    if value == -np.inf:
        return -np.inf
    of_groups = group_log_prior(at)  # their effects are integrated out, and not counted
    prior_cost = likelihood - value + of_groups
    cost = price(n) * effective_parameters(structure, at, n) + _PRIOR_SHARE * prior_cost
    cost += occam_factor(at, n) - of_groups
    return float(likelihood - cost - _COMPONENT_PRICE * max(0, structure.n_components - 2))
