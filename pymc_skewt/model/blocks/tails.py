"""The degrees of freedom nu: each component's own, tied or fixed.

An infinite nu is often the optimum. In the coordinates it is an ordinary point, because
1 / nu = lowest + (highest - lowest) sin^2(angle).
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, xlogy

from pymc_skewt.model.blocks.base import Arrays, Block, Coordinates, Entries, Origin, PullBack
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.parameters import HIGHEST_NU, LOWEST_NU, Parameters

_ABOVE_NU_LOWER = 1 + 1e-9  # at its lower limit itself, the prior on nu has no density
_ANGLE_INFORMATION = 8.0  # one row's. It runs from 4 to 25, with the columns and with nu
_SERIES_FROM = 1e3  # from here on, log(x) - digamma(x) loses more digits than its series


def _log_less_digamma(x: float) -> float:
    if x < _SERIES_FROM:
        return np.log(x) - digamma(x)
    return (0.5 + (1 - 0.1 / x**2) / (12 * x)) / x


class Tails(Block):
    """nu, under a gamma prior on its excess over a lower limit."""

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of an estimated nu."""
        lowest = LOWEST_NU if self.prior is None else self.prior.nu_lower * _ABOVE_NU_LOWER
        return max(LOWEST_NU, lowest), HIGHEST_NU

    @cached_property
    def _share(self) -> np.ndarray:
        """Each component's part in the prior. A tied nu counts once."""
        structure = self.structure
        sharing = structure.n_components if structure.nu == "tied" else 1
        return structure.free["nu"] * structure.fits_nu / sharing

    def _prior_terms(self, nu: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's part of the log density, and its derivative."""
        prior = self.prior
        assert prior is not None
        excess = np.where(self._share > 0, nu - prior.nu_lower, 1.0)
        power = prior.nu_shape - 1
        value = xlogy(power, excess) - prior.nu_rate * excess
        return self._share * value, self._share * (power / excess - prior.nu_rate)

    def log_prior(self, at: Parameters) -> tuple[float, Arrays]:
        values, slope = self._prior_terms(at.nu)
        return values.sum(), {"nu": slope}

    @property
    def normaliser(self) -> float:
        assert self.prior is not None
        of_one = self.prior.nu_shape * np.log(self.prior.nu_rate) - gammaln(self.prior.nu_shape)
        return of_one * self._share.sum()

    def coordinates(self, origin: Origin) -> Coordinates:
        if not self.structure.fits_nu:
            return Coordinates(np.empty(0), lambda point: ({}, lambda at, slope: point))
        entries = Entries.of(self.structure, "nu")
        lowest_nu, highest_nu = self.limits
        lowest = 1 / highest_nu
        width = 1 / lowest_nu - lowest
        start = np.arcsin(np.sqrt(np.clip((1 / origin.at.nu - lowest) / width, 0, 1)))

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            angle = start + entries.spread(point)[0]
            nu = 1 / (lowest + width * np.sin(angle) ** 2)

            def pull_back(at: Parameters, slope: Arrays) -> np.ndarray:
                return entries.collect(slope["nu"] * nu**2 * -width * np.sin(2 * angle))

            return {"nu": nu}, pull_back

        return Coordinates(origin.information(entries, origin.sizes * _ANGLE_INFORMATION), place)

    def _sharing(self) -> list[list[int]]:
        """Return the sets of components that share an estimated nu."""
        components = np.flatnonzero(self._share).tolist()
        if self.structure.nu == "tied" and components:
            return [components]
        return [[k] for k in components]

    def maximise(self, at: Parameters, expected: Expectations) -> Parameters:
        """Solve n (log(nu/2) - digamma(nu/2) + 1 + E[log W - W]) / 2 = the penalty's slope.

        The current score of nu is this expression at the current nu. One-step-late drops the part
        of E[log W] that comes from T_q, which is the part of the score that does.
        """
        if expected.nu_update == "ecme" or not self._share.any():
            return at
        sums = expected.sums
        score = sums.d_nu[:, 0] if expected.nu_update == "osl" else sums.d_nu.sum(1)
        at_old = np.array([_log_less_digamma(x) for x in at.nu / 2])
        constants = score - 0.5 * sums.counts * (self.problem.penalty + at_old)

        def slope(log_nu: float, count: float, constant: float, sharing: list[int]) -> float:
            value = 0.5 * count * _log_less_digamma(np.exp(log_nu) / 2) + constant
            if self.prior is not None:
                _, prior_slope = self._prior_terms(np.exp(log_nu))
                value += prior_slope[sharing].sum()
            return value

        lowest, highest = self.limits
        log_lowest, log_highest = np.log(self.limits)
        nu = at.nu.copy()
        for sharing in self._sharing():
            count, constant = sums.counts[sharing].sum(), constants[sharing].sum()
            their_slope = partial(slope, count=count, constant=constant, sharing=sharing)
            if their_slope(log_highest) >= 0:
                nu[sharing] = highest
            elif their_slope(log_lowest) <= 0:
                nu[sharing] = lowest
            else:
                nu[sharing] = np.exp(brentq(their_slope, log_lowest, log_highest))
        return replace(at, nu=nu)
