"""A table as a mixture sees it. The fitter and the PyMC model both start from `prepare`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_skewt import tcdf
from pymc_skewt.data import survey as surveys
from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.density import Limits
from pymc_skewt.model import adaptive, costs
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import MixturePrior, ResolvedPrior
from pymc_skewt.model.prior_density import standardise_prior
from pymc_skewt.model.rounding import Rounding
from pymc_skewt.model.structure import Structure

#: Gives the prior that suits a structure, its parameters and a number of rows.
Adapter = Callable[[Structure, Parameters, float], ResolvedPrior]

# Up to this many rows in memory, a prior's defaults come from all of them.
_MOST_PRIOR_ROWS = 1_000_000


@dataclass(frozen=True)
class PreparedTable:
    """A checked table, its units, and the model to fit to it. Only `sample` is standardised."""

    source: Source
    survey: surveys.Survey
    units: Units
    sample: Chunk
    structure: Structure
    prior: ResolvedPrior | None  # if `adaptive`, only the numbers that a fit leaves as they are
    adaptive: bool
    limits: Limits | None
    held: Parameters | None  # the values of `structure.held`
    known_rounding: Rounding | None = None  # for a part of a sample, that of the whole

    @property
    def sample_is_whole(self) -> bool:
        """Whether the sample can stand in for all rows."""
        return isinstance(self.source, InMemory) and self.survey.n_rows <= surveys.SAMPLE_ROWS

    @property
    def wide(self) -> bool:
        """Whether the rows are so few that the likelihood has no maximum."""
        return len(self.sample.values) <= self.structure.n_features and self.prior is None

    @property
    def n_rows(self) -> int:
        """The number of rows in one pass."""
        return len(self.sample.values) if self.sample_is_whole else self.survey.n_rows

    @cached_property
    def censored(self) -> tuple[float, ...]:
        """The shares of the rows that have 0, 1, ... censored cells."""
        return tuple(np.trim_zeros(self.survey.censored, "b") / self.survey.n_rows)

    @cached_property
    def sample_limits(self) -> Limits | None:
        """The limits in the sample's units."""
        if self.limits is None:
            return None
        return Limits(*self.units.standardise(np.array(self.limits)))

    @cached_property
    def exact(self) -> np.ndarray:
        """The sample's values, with NaN for the censored cells too."""
        values = self.sample.values
        lower, upper = self.sample_limits or (-np.inf, np.inf)
        return np.where((values > lower) & (values < upper), values, np.nan)

    @cached_property
    def pattern_share(self) -> float:
        """The number of patterns of missing and censored cells in the sample, for each row."""
        inexact = np.isnan(self.exact)
        return len(np.unique(inexact[inexact.any(1)], axis=0)) / len(inexact)

    def step_seconds(self, structure: Structure, n_rows: int, n_points: int) -> float:
        """Estimate the time of one step on so many of the table's rows."""
        n_patterns = 1 + int(self.pattern_share * n_rows)
        return costs.step_seconds(structure, n_rows, n_points, self.censored, n_patterns)

    @cached_property
    def rounding(self) -> Rounding:
        """The steps to which the sample's columns were rounded."""
        if self.known_rounding is not None:
            return self.known_rounding
        return Rounding.of(self.sample._replace(values=self.exact))

    @cached_property
    def adapter(self) -> Adapter | None:
        """For `prior="auto"`, what makes its numbers, in the sample's units."""
        if self.prior is None or not self.adaptive:
            return None
        return partial(adaptive.adapt, standardise_prior(self.prior, self.units), self.rounding)


def prepare(
    source: Source,
    structure: Structure,
    prior: MixturePrior | ResolvedPrior | str | None,
    seed: int = 0,
    limits: Limits | None = None,
    held: Parameters | None = None,
    counted: str = "n_components",
) -> PreparedTable:
    """Survey the rows, refuse those that cannot be fitted, choose units and resolve the prior.

    `counted` is the user's name for the number of components, for messages.
    """
    table = surveys.survey_table(source, seed, limits)
    prepared = prepare_surveyed(table, structure, prior, held, counted)
    surveys.check_rank(table.sample, source.names)
    return prepared


def prepare_surveyed(
    table: surveys.Surveyed,
    structure: Structure,
    prior: MixturePrior | ResolvedPrior | str | None,
    held: Parameters | None = None,
    counted: str = "n_components",
) -> PreparedTable:
    """`prepare` for a table that was surveyed, and whose collinear columns the caller sees to."""
    names = table.source.names
    sample = table.sample
    g = structure.n_components
    is_adaptive = isinstance(prior, str)
    # That prior lends each component the others' shape, so it needs no rows for a matrix.
    surveys.check_survey(table.survey, g, names, is_adaptive, counted)
    _check_censored_cells(table.survey, structure.q)
    units = surveys.choose_units(sample, table.survey, structure.scale_type == "spherical", names)
    surveys.check_distinct(sample, g, counted)
    standardised = sample._replace(values=units.standardise(sample.values))
    surveys.check_not_determined(standardised, names)
    return PreparedTable(
        source=table.source,
        survey=table.survey,
        units=units,
        sample=standardised,
        structure=structure,
        prior=None if prior is None else _resolve_prior(prior, table, g),
        adaptive=is_adaptive,
        limits=None if table.limits is None else Limits(*table.limits),
        held=held,
    )


def _check_censored_cells(survey: surveys.Survey, q: int) -> None:
    """Refuse a row whose density needs a t-CDF of too many dimensions."""
    most = np.flatnonzero(survey.censored)[-1]
    if most + q > tcdf.MAX_DIM:
        raise ValueError(
            f"A row of X has {most} cells at or beyond lower and upper. With q = {q}, "
            f"that is above the t-CDF's limit of {tcdf.MAX_DIM} dimensions. Give limits for "
            "fewer columns, or use a smaller q."
        )


def _resolve_prior(
    prior: MixturePrior | ResolvedPrior | str, table: surveys.Surveyed, g: int
) -> ResolvedPrior:
    """Fill in a prior's defaults from the sample, or from all rows where those are at hand."""
    source = table.source
    rows = table.sample
    if isinstance(prior, str):
        prior = MixturePrior()
    elif (
        isinstance(source, InMemory)
        and surveys.SAMPLE_ROWS < source.n_rows <= _MOST_PRIOR_ROWS
        and table.limits is None
    ):
        rows = source.rows
    resolved = prior.resolve(rows.values, g, rows.weights)
    if rows.context is None or not rows.context.covariates.size:
        return resolved
    # A column's own spread may be almost all the covariates' doing.
    within = prior.resolve(surveys.regression_residuals(rows), g, rows.weights)
    return replace(resolved, delta_sd=within.delta_sd, scale_psi=within.scale_psi)
