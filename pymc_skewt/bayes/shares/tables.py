"""Read a study's counts and design, and refuse those from which nothing can be learned."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_LISTED = 5  # labels in a message
# Of a singular value to the largest: above the rounding of a float32 column.
_RANK_TOLERANCE = 1e-6


def read_counts(counts: Any) -> pd.DataFrame:
    """Return a frame of whole numbers, with a row for each group and a column for each cluster."""
    frame = _as_frame(counts, "counts")
    if frame.shape[1] < 2:
        raise ValueError(
            f"counts needs a column for each of at least two clusters, got {frame.shape[1]}. For "
            "one population, add a column for all the other cells."
        )
    for label, column in frame.items():
        if column.dtype.kind not in "iuf":
            raise ValueError(f"counts must hold numbers, but its column {label!r} does not.")
    values = frame.to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) | (values < 0) | (values != np.round(values))
    if wrong.any():
        row, place = np.argwhere(wrong)[0]
        raise ValueError(
            f"counts must hold whole numbers of cells, not shares or gaps, but has "
            f"{values[row, place]:g} for {_text(frame.index[row])} in "
            f"{_text(frame.columns[place])}."
        )
    empty = frame.index[values.sum(axis=1) == 0]
    if len(empty):
        raise ValueError(f"counts has no cells for {_listed(empty)}. Leave those rows out.")
    return pd.DataFrame(values.astype(np.int64), frame.index, frame.columns)


def read_design(design: Any, counts: pd.DataFrame) -> pd.DataFrame:
    """Return a column of numbers for each term, with the rows in the order of the counts."""
    frame = _as_frame(design, "design")
    if not frame.shape[1]:
        raise ValueError("design needs at least one column, such as each group's condition.")
    has_index = isinstance(design, pd.DataFrame | pd.Series)
    frame = _in_order_of(counts.index, frame, has_index)
    terms = pd.concat([_terms_of(column) for _, column in frame.items()], axis=1)
    if terms.columns.has_duplicates:
        twice = terms.columns[terms.columns.duplicated()]
        raise ValueError(f"design gives two terms the name {_listed(twice)}. Rename a column.")
    _check_estimable(terms)
    return terms


def _as_frame(table: Any, name: str) -> pd.DataFrame:
    if hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping | np.ndarray | list | tuple):
        raise TypeError(f"{name} must be a data frame or an array, got {type(table).__name__}.")
    try:
        frame = pd.DataFrame(table).infer_objects()
    except ValueError as error:
        raise ValueError(f"{name} must be a table with a row for each group: {error}") from None
    for kind, labels in (("row", frame.index), ("column", frame.columns)):
        if labels.has_duplicates:
            twice = labels[labels.duplicated()].unique()
            raise ValueError(f"{name} has more than one {kind} for {_listed(twice)}.")
    return frame


def _in_order_of(groups: pd.Index, design: pd.DataFrame, has_index: bool) -> pd.DataFrame:
    """Match the rows by their labels, or by position if one table has none."""
    if len(design) == len(groups) and groups.isin(design.index).all():
        return design.reindex(groups)
    unlabelled = [_is_default(index) for index in (groups, design.index)]
    if len(design) == len(groups) and any(unlabelled):
        if has_index:
            warnings.warn(
                "Only one of counts and design names its rows, so they are matched by position. "
                "Give both the groups' names as their index to be sure of the match.",
                UserWarning,
                stacklevel=4,
            )
        return design.set_axis(groups)
    if any(unlabelled):
        raise ValueError(
            f"The rows of design do not match those of counts: it has {len(design)}, for "
            f"{len(groups)} groups."
        )
    lacking = groups[~groups.isin(design.index)]
    extra = design.index[~design.index.isin(groups)]
    causes = [f"design lacks {_listed(lacking)}"] if len(lacking) else []
    causes += [f"counts lacks {_listed(extra)}"] if len(extra) else []
    raise ValueError(f"The rows of design do not match those of counts: {' and '.join(causes)}.")


def _is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _terms_of(column: pd.Series) -> pd.DataFrame:
    """Return numbers as they are, or else an indicator of each level but the first."""
    name = column.name
    is_number = column.dtype.kind in "biuf"
    gaps = ~np.isfinite(column.to_numpy(float, na_value=np.nan)) if is_number else column.isna()
    if gaps.any():
        raise ValueError(
            f"design's column {_text(name)} is missing or infinite for "
            f"{_listed(column.index[gaps])}."
        )
    if column.nunique() < 2:
        raise ValueError(
            f"design's column {_text(name)} is the same for every group, so it has no effect to "
            "estimate. Leave it out: the model has an intercept of its own."
        )
    if is_number:
        return column.astype(float).to_frame(str(name))
    levels = column.astype("category").cat.remove_unused_categories().cat.categories
    return pd.DataFrame({f"{name}[{level}]": column == level for level in levels[1:]}, dtype=float)


def _check_estimable(terms: pd.DataFrame) -> None:
    """Refuse a design that leaves no variation between groups, or cannot tell two terms apart."""
    n_groups, n_terms = terms.shape
    standard = ((terms - terms.mean()) / terms.std()).to_numpy()
    if np.linalg.matrix_rank(standard, rtol=_RANK_TOLERANCE) + 1 >= n_groups:
        raise ValueError(
            f"design has no replicate: its {n_terms} term(s) and the intercept can fit the "
            f"{n_groups} groups exactly, so the variation between samples cannot be learned. Give "
            "it more samples or fewer terms."
        )
    for count, term in enumerate(terms.columns, start=1):
        if np.linalg.matrix_rank(standard[:, :count], rtol=_RANK_TOLERANCE) < count:
            raise ValueError(
                f"design's term {term!r} is confounded with those before it, which determine it, "
                "so their effects cannot be told apart. Leave one of those columns out."
            )


def _text(label: Any) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)


def _listed(labels: pd.Index) -> str:
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return ", ".join(map(_text, labels[:_LISTED])) + more
