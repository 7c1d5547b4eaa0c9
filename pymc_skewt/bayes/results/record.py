"""What a trace keeps of its fit, so that later questions need only the trace and the rows."""

import json
import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_skewt import compat
from pymc_skewt.bayes.context.effects import RowContexts
from pymc_skewt.bayes.fits import class_names, label_text
from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.data.context import Coding
from pymc_skewt.data.redundancy import Redundancy
from pymc_skewt.data.screening import Screen, describe_ignored
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.tables import check_columns, read_table
from pymc_skewt.data.wild import set_aside
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import Limits
from pymc_skewt.mixture.knowns import bounds_if_any
from pymc_skewt.mixture.storage.encoding import decode, encode

_DIMS: dict[str, tuple[str, ...]] = {
    "lower": (FEATURE,),
    "upper": (FEATURE,),
    "label_names": ("label",),
    "cluster_of": (COMPONENT,),
    "context_coding": (),
    "column_names": ("table_column",),
    "is_fitted": ("table_column",),
    "wild_lower": ("table_column",),
    "wild_upper": ("table_column",),
    "table_lower": ("table_column",),
    "table_upper": ("table_column",),
    "formula_intercepts": ("redundant_column",),
    "formula_slopes": ("redundant_column", "fitted_column"),
    "formula_tolerances": ("redundant_column",),
    "formula_centers": ("fitted_column",),
    "formula_spreads": ("fitted_column",),
}
# The fields of a `Redundancy` that are stored, each after "formula_".
_FORMULAS = ("intercepts", "slopes", "tolerances", "centers", "spreads")


@dataclass(frozen=True)
class Record:
    """Arrays for the trace's ``constant_data``. Each is None where it does not apply.

    Those from `column_names` on describe all the modelled columns, of which an automatic fit may
    have set some columns and cells aside.
    """

    lower: NDArray | None = None
    upper: NDArray | None = None
    label_names: NDArray | None = None
    cluster_of: NDArray | None = None
    context_coding: NDArray | None = None  # as the JSON text of a saved fit
    column_names: NDArray | None = None
    is_fitted: NDArray | None = None
    wild_lower: NDArray | None = None
    wild_upper: NDArray | None = None
    table_lower: NDArray | None = None
    table_upper: NDArray | None = None
    formula_intercepts: NDArray | None = None
    formula_slopes: NDArray | None = None
    formula_tolerances: NDArray | None = None
    formula_centers: NDArray | None = None
    formula_spreads: NDArray | None = None

    @classmethod
    def of(cls, fit: Any, limits: Limits | None) -> "Record":
        """Describe a fit, whose modelled columns have these limits."""
        found: dict[str, Any] = {} if limits is None else limits._asdict()
        names = class_names(fit)
        if names is not None:
            found["label_names"] = np.array([label_text(name) for name in names])
        if hasattr(fit, "cluster_of_"):
            found["cluster_of"] = fit.cluster_of_
        if (coding := fit._coding()) is not None:
            found["context_coding"] = np.array(json.dumps(encode(coding)))
        n_columns, column_names = fit._header()
        columns = np.arange(n_columns)
        is_fitted = np.isin(columns, fit._screen().select(columns))
        if not is_fitted.all():
            found["is_fitted"] = is_fitted.astype(int)
            found |= {"table_lower": fit.lower_, "table_upper": fit.upper_}
            found |= {f"formula_{name}": getattr(fit.redundancy_, name) for name in _FORMULAS}
            if column_names is not None:
                found["column_names"] = np.array(column_names)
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

    @property
    def coding(self) -> Coding | None:
        """What the fit is conditioned on, if anything."""
        if self.context_coding is None:
            return None
        return decode(json.loads(self.context_coding.item()), Coding)

    def split(self, X: Any) -> tuple[Any, RowContexts | None]:
        """Return a table's modelled columns, unread, and its rows' context if the fit has one."""
        coding = self.coding
        if coding is None:
            return X, None
        modelled, context = coding.split(X)
        return modelled, RowContexts(coding, context)

    def screen(self, limits: Limits | None) -> Screen:
        """Return what the fit set aside, given the limits of the fitted columns."""
        wild: Any = None if self.wild_lower is None else (self.wild_lower, self.wild_upper)
        if self.is_fitted is None or self.formula_slopes is None:
            return Screen(wild=wild, limits=limits if self.is_fitted is None else None)
        kept = np.flatnonzero(self.is_fitted)
        formulas = {name: getattr(self, f"formula_{name}") for name in _FORMULAS}
        redundancy = Redundancy(kept=kept, dropped=np.flatnonzero(self.is_fitted == 0), **formulas)
        bounds = np.array([self.table_lower, self.table_upper])
        bounds[:, kept] = limits or [[-np.inf], [np.inf]]
        return Screen(wild=wild, redundancy=redundancy, limits=bounds_if_any(*bounds))

    def whole_names(self, fitted: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """Name the whole table's columns, given the names of the fitted ones."""
        if self.is_fitted is None:
            return fitted
        return None if self.column_names is None else tuple(map(str, self.column_names))

    def read_rows(
        self, X: Any, p: int, names: tuple[str, ...] | None, keep_wild: bool = False
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return whole rows, and those rows as a fit of p columns with these names saw them."""
        table = read_table(X)
        is_fitted = np.ones(p, bool) if self.is_fitted is None else self.is_fitted.astype(bool)
        check_columns(table, len(is_fitted), self.whole_names(names))
        limits: Any = None if self.lower is None else (self.lower, self.upper)
        screen = self.screen(limits)
        source = InMemory(Chunk(table.values), Workers(), table.names)
        for message in describe_ignored(screen, source, wild_too=not keep_wild):
            warnings.warn(message, UserWarning, stacklevel=4)
        trusted = table.values if keep_wild else set_aside(screen.wild, table.values)
        return table.values, trusted.compress(is_fitted, axis=1)


def _constants(idata: Any) -> xr.Dataset:
    if not hasattr(idata, "constant_data"):
        return xr.Dataset()
    return compat.get_group(idata, "constant_data")


def _is_ours(constants: xr.Dataset, name: str) -> bool:
    return name in constants and constants[name].dims == _DIMS[name]
