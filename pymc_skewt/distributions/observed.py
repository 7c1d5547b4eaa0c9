"""Read the ``observed`` rows of a distribution from any kind of table."""

from functools import wraps
from typing import Any

from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable

from pymc_skewt.data.containers import has_columns, refuse_unknown
from pymc_skewt.data.tables import read_table
from pymc_skewt.ops.arguments import without_dims


def as_array(data: Any, name: str) -> Any:
    """Return a table's cells as float64, with NaN for the gaps, and other data as they are."""
    if not has_columns(data):
        if not isinstance(data, Variable):
            refuse_unknown(data, name)
        return data
    try:
        return read_table(data, strict=False).values
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}") from error


class ReadsTables(Continuous):
    """A distribution whose ``observed`` may be any table that the estimators take."""

    # help() still lists dims, initval and the rest.
    @wraps(Continuous.__new__)  # type: ignore[misc]
    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        observed = as_array(without_dims(observed), "observed")
        return super().__new__(cls, name, *args, observed=observed, **kwargs)
