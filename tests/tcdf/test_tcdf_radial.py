"""The Gauss rules of q = 2 and 3 are as accurate as they claim, where each is stretched most."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_skewt.tcdf import logcdf
from pymc_skewt.tcdf.radial import GAUSS_RULES

# Distances from a foot to the vertex, on either side of each change of rule.
STARTS = [np.sqrt(least) * side for _, _, least in GAUSS_RULES for side in (0.999, 1.001)]


def independent_given_the_radius(x, nu):
    """Return T for an identity scale, as one integral over the radius."""

    def integrand(radii):
        return special.ndtr(np.outer(radii, x)).prod(1) * law.pdf(radii)

    law = stats.chi(nu, scale=nu**-0.5)
    return integrate.fixed_quad(integrand, 0, law.isf(1e-18), n=120)[0]


@pytest.mark.parametrize("nu", [2.0, 3.0, 4.0, 12.0])
@pytest.mark.parametrize("others", [[0.0], [1.5], [-0.8], [1.0, 2.0], [-0.7, 0.9], [-1.0, -1.0]])
def test_each_rule_at_the_ends_of_its_range(nu, others):
    others = np.array(others)
    for start in STARTS:
        # The rule is chosen by the limit over sqrt(1 + |x|^2 / nu).
        limit = start * np.sqrt((nu + others @ others) / (nu - start**2))
        x = np.r_[-limit, np.where(others == 0, limit, others)]
        found = np.exp(logcdf(x, np.eye(len(x)), nu).value)
        assert found == pytest.approx(independent_given_the_radius(x, nu), rel=2e-12, abs=0)
