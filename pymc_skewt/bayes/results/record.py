"""What a trace keeps of its fit, so that later questions need only the trace and the rows."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_skewt import compat
from pymc_skewt.bayes.fits import class_names, label_text
from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.data.screening import Screen, describe_ignored
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.tables import Table, check_columns, read_table
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import Limits

_DIMS = {
    "lower": FEATURE,
    "upper": FEATURE,
    "label_names": "label",
    "cluster_of": COMPONENT,
    "column_names": "table_column",
    "is_fitted": "table_column",
    "wild_lower": "table_column",
    "wild_upper": "table_column",
}


@dataclass(frozen=True)
class Record:
    """Arrays for the trace's ``constant_data``. Each is None where it does not apply.

    The last four run along the user's whole table, of which an automatic fit may have set some
    columns and cells aside.
    """

    lower: NDArray | None = None
    upper: NDArray | None = None
    label_names: NDArray | None = None
    cluster_of: NDArray | None = None
    column_names: NDArray | None = None
    is_fitted: NDArray | None = None
    wild_lower: NDArray | None = None
    wild_upper: NDArray | None = None

    @classmethod
    def of(cls, fit: Any, limits: Limits | None) -> "Record":
        """Describe a fit, whose modelled columns have these limits."""
        found: dict[str, Any] = {} if limits is None else limits._asdict()
        names = class_names(fit)
        if names is not None:
            found["label_names"] = np.array([label_text(name) for name in names])
        if hasattr(fit, "cluster_of_"):
            found["cluster_of"] = fit.cluster_of_
        columns = np.arange(fit.n_features_in_)
        is_fitted = np.isin(columns, fit.fitted_columns_)
        if not is_fitted.all():
            found["is_fitted"] = is_fitted.astype(int)
            if hasattr(fit, "feature_names_in_"):
                found["column_names"] = np.array(fit.feature_names_in_.tolist())
        if np.isfinite(getattr(fit, "wild_bounds_", np.inf)).any():
            found["wild_lower"], found["wild_upper"] = fit.wild_bounds_
        return cls(**found)

    @classmethod
    def read(cls, idata: Any) -> "Record":
        """Return what a trace has recorded."""
        constants = _constants(idata)
        names = [field.name for field in fields(cls)]
        return cls(
            **{name: constants[name].to_numpy() for name in names if _is_ours(constants, name)}
        )

    def add_to(self, idata: Any) -> Any:
        """Return a trace with this record. A name that the model's own data have is left alone."""
        constants = _constants(idata)
        arrays = {
            name: (_DIMS[name], value)
            for name, value in vars(self).items()
            if value is not None and name not in constants
        }
        if not arrays:
            return idata
        constants = constants.assign(arrays)
        posterior = compat.get_group(idata, "posterior")
        shared = {dim: posterior[dim] for dim in constants.dims if dim in posterior.coords}
        return compat.with_group(idata, "constant_data", constants.assign_coords(shared))

    def read_rows(self, X: Any, p: int, names: tuple[str, ...] | None) -> NDArray[np.float64]:
        """Return rows as the fit saw them, for a model of p columns with these names."""
        table = read_table(X)
        if self.is_fitted is None:
            check_columns(table, p, names)
            return self._without_wild_cells(table)
        whole = None if self.column_names is None else tuple(map(str, self.column_names))
        check_columns(table, len(self.is_fitted), whole)
        return self._without_wild_cells(table)[:, self.is_fitted.astype(bool)]

    def _without_wild_cells(self, table: Table) -> NDArray[np.float64]:
        if self.wild_lower is None or self.wild_upper is None:
            return table.values
        screen = Screen(wild=(self.wild_lower, self.wild_upper))
        source = InMemory(Chunk(table.values), Workers(), table.names)
        for message in describe_ignored(screen, source):
            warnings.warn(message, UserWarning, stacklevel=5)
        return screen.apply(table.values)


def _constants(idata: Any) -> xr.Dataset:
    if not hasattr(idata, "constant_data"):
        return xr.Dataset()
    return compat.get_group(idata, "constant_data")


def _is_ours(constants: xr.Dataset, name: str) -> bool:
    return name in constants and constants[name].dims == (_DIMS[name],)
