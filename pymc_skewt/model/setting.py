"""A table as a mixture sees it. The fitter and the PyMC model both start from `prepare`."""

from dataclasses import dataclass

from pymc_skewt.data import survey as surveys
from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.model.prior import MixturePrior, ResolvedPrior
from pymc_skewt.model.structure import Structure

# Up to this many rows in memory, a prior's defaults come from all of them.
_MOST_PRIOR_ROWS = 1_000_000


@dataclass(frozen=True)
class Setting:
    """Checked data, their units and the model. Only `sample` is standardised."""

    source: Source
    survey: surveys.Survey
    units: Units
    sample: Chunk
    structure: Structure
    prior: ResolvedPrior | None

    @property
    def complete(self) -> bool:
        """Whether the sample can stand in for all rows."""
        return isinstance(self.source, InMemory) and self.survey.n_rows <= surveys.SAMPLE_ROWS

    @property
    def wide(self) -> bool:
        """Whether the rows are so few that the likelihood has no maximum."""
        return len(self.sample.values) <= self.structure.n_features and self.prior is None

    @property
    def n_rows(self) -> int:
        """The number of rows in one pass."""
        return len(self.sample.values) if self.complete else self.survey.n_rows


def prepare(
    source: Source, structure: Structure, prior: MixturePrior | ResolvedPrior | None, seed: int = 0
) -> Setting:
    """Survey the rows, refuse those that cannot be fitted, choose units and resolve the prior."""
    survey, g = surveys.take_survey(source), structure.n_components
    surveys.check_survey(survey, g, source.names)
    rows = sample = surveys.take_sample(source, survey, seed)
    units = surveys.choose_units(sample, survey, structure.scale_type == "spherical", source.names)
    surveys.check_rank(sample, g, source.names)
    if isinstance(source, InMemory) and surveys.SAMPLE_ROWS < source.n_rows <= _MOST_PRIOR_ROWS:
        rows = source.rows
    resolved = None if prior is None else prior.resolve(rows.values, g, rows.weights)
    sample = sample._replace(values=units.standardise(sample.values))
    return Setting(source, survey, units, sample, structure, resolved)
