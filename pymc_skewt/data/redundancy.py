"""Find redundant columns: constants, and those that others determine, such as a total.

A relation between columns must hold in every sampled row that has its cells, to within the digits
that were stored. Of the columns in a relation, the one to go is a total of the others, if there is
one, and else the one that weighs most in it. Neither depends on the columns' order or units. Of
two copies of one measurement the one with more gaps goes, and with equally many the later one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import nnls

from pymc_skewt.data.survey import Survey
from pymc_skewt.data.units import robust_scale

# A column's rounding counts as no less and no more than these shares of its spread. The first is
# what arithmetic in float32 leaves. Above the second, a near relation is a thin cluster's shape.
_FINEST_ROUNDING = 5e-7
_COARSEST_ROUNDING = 1e-3
_MOST_DIGITS = 9  # of a number that was printed short; a float32 needs no more
_TYPICAL_SPREADS = 3.0  # a column's precision is that of the cells this near to its median
_CONSTANT_SPACINGS = 4  # a constant that was computed varies by this many floats
# Any k + 1 rows obey some relation among k + 1 columns. This many more make it no accident.
_SPARE_ROWS = 4
# Relations are looked for in this many rows, and then checked in the whole sample.
_SEARCHED_ROWS = 2000
# Where too few rows are complete, relations are built up term by term, to this many.
_MOST_TERMS = 12
_MANY_COLUMNS = 50  # among more, following terms that chance can explain would take too long
# In units of the columns' rounding, errors of rounding have a root mean square under 0.3.
_NULL_BELOW = 0.5
_TIED_WITHIN = 0.01  # two columns weigh the same in a relation, to this share
_NEW_ROW_SLACK = 3.0  # a new row may miss a relation by this many times what the sample may


@dataclass(frozen=True, eq=False)
class Redundancy:
    """Columns that the others determine: ``X[:, dropped] = intercepts + X[:, kept] @ slopes.T``.

    Attributes
    ----------
    kept, dropped : ndarray of int, shapes (k,) and (r,)
        Positions in the table, in rising order.
    intercepts, slopes : ndarray, shapes (r,) and (r, k)
    tolerances : ndarray of shape (r,)
        How far a cell may lie from its formula, in a row of ordinary size.
    centers, spreads : ndarray of shape (k,)
        Of the kept columns. They say what an ordinary size is.
    """

    kept: np.ndarray
    dropped: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray
    tolerances: np.ndarray
    centers: np.ndarray
    spreads: np.ndarray

    def implied(self, kept_values: np.ndarray) -> np.ndarray:
        """Return the dropped columns by their formulas, with NaN where a term is missing."""
        gaps = np.isnan(kept_values)
        result = self.intercepts + np.where(gaps, 0.0, kept_values) @ self.slopes.T
        if gaps.any():
            result[gaps @ (self.slopes != 0).T] = np.nan
        return result

    def contradicted(self, values: np.ndarray) -> np.ndarray:
        """Tell which cells of the dropped columns, in whole rows, differ from their formulas."""
        kept_values = values[:, self.kept]
        misses = np.abs(values[:, self.dropped] - self.implied(kept_values))
        suspect = misses > self.tolerances
        rows = suspect.any(1)
        # Rounding grows with the size of the cells.
        sizes = np.nan_to_num(np.abs(kept_values[rows] - self.centers) / self.spreads)
        for index, terms in enumerate(self.slopes != 0):
            allowed = self.tolerances[index] * sizes[:, terms].max(1, initial=1.0)
            suspect[rows, index] = misses[rows, index] > allowed
        return suspect


class _Relation(NamedTuple):
    """A standardised column as a function of others."""

    intercept: float
    slopes: np.ndarray  # one for each column, and zero for those that play no part
    tolerance: float


def _is_float32(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def _printed_step(values: np.ndarray, size: float) -> float:
    """Return the last digit's worth at `size`, if the values were printed short, or else 0."""
    values = values[values != 0]
    mantissas = values / 10 ** np.floor(np.log10(np.abs(values)))
    for digits in range(1, _MOST_DIGITS + 1):
        if np.allclose(mantissas, mantissas.round(digits - 1), rtol=1e-14, atol=0):
            return 10 ** (np.floor(np.log10(size)) + 1 - digits)
    return 0.0


def _rounding(cells: np.ndarray, center: float, spread: float) -> float:
    """Return the step between a column's stored values, as a share of its spread."""
    typical = cells[np.abs(cells - center) <= _TYPICAL_SPREADS * spread]
    if not typical.any():
        return _FINEST_ROUNDING
    size = np.abs(typical).max()
    step = _printed_step(typical, size)
    if _is_float32(typical):
        step = max(step, 2 * float(np.spacing(np.float32(size))))
    return float(np.clip(step / spread, _FINEST_ROUNDING, _COARSEST_ROUNDING))


def _constant_tolerances(survey: Survey) -> np.ndarray:
    """Return how far each column may vary and yet be a constant."""
    tolerances = []
    for ends in np.column_stack([survey.lowest, survey.highest]):
        size = np.abs(ends).max()
        # Whole numbers are exact, however large.
        single = _is_float32(ends) and (ends % 1).any()
        tolerances.append(_CONSTANT_SPACINGS * np.spacing(np.float32(size) if single else size))
    return np.array(tolerances, float)


def _row_sizes(rows: np.ndarray) -> np.ndarray:
    """Return what to divide each row by, so that one outlier does not look like a line."""
    return np.fmax.reduce(np.abs(rows), axis=1, initial=1.0)


def _regress(rows: np.ndarray, target: int, terms: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, intercept first, and each row's residual over the row's size.

    The residual is NaN in a row that lacks a cell, and in all if too few have every cell.
    """
    cells = rows[:, [target, *terms]]
    usable = ~np.isnan(cells).any(1)
    if usable.sum() < len(terms) + 1 + _SPARE_ROWS:
        return np.zeros(len(terms) + 1), np.full(len(rows), np.nan)
    sizes = _row_sizes(cells)
    response = cells[:, 0] / sizes
    design = np.column_stack([np.ones(len(rows)), cells[:, 1:]]) / sizes[:, None]
    coefficients = np.linalg.lstsq(design[usable], response[usable])[0]
    return coefficients, response - design @ coefficients


def _relation(
    rows: np.ndarray, rounding: np.ndarray, target: int, candidates: list[int]
) -> _Relation | None:
    """Return the formula for a column in the candidates, if it holds in every row."""
    slopes = np.abs(_regress(rows, target, candidates)[0][1:])
    noise = rounding[target] + slopes @ rounding[candidates]
    # A slope below the noise is usually rounding, but may be that of a very small part.
    for least_slope in (noise, _COARSEST_ROUNDING * noise):
        terms = [j for j, slope in zip(candidates, slopes, strict=True) if slope > least_slope]
        coefficients, residuals = _regress(rows, target, terms)
        tolerance = rounding[target] + np.abs(coefficients[1:]) @ rounding[terms]
        if terms and np.fmax.reduce(np.abs(residuals)) <= tolerance:
            all_slopes = np.zeros(rows.shape[1])
            all_slopes[terms] = coefficients[1:]
            return _Relation(intercept=coefficients[0], slopes=all_slopes, tolerance=tolerance)
    return None


def _null_vectors(complete: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return the combinations of columns that are constant in complete rows, one in each row."""
    weights = 1 / _row_sizes(complete)
    centred = complete - np.average(complete, axis=0, weights=weights**2)
    scaled = centred * weights[:, None] / rounding
    _, singular, directions = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    return directions[singular < _NULL_BELOW * np.linalg.norm(weights)] / rounding


def _residuals_in_own_rows(cells: np.ndarray, present: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Regress each column on an orthonormal basis, in the rows where that column is present."""
    coefficients = cells.T @ basis
    gappy = ~present.all(0)
    if gappy.any():  # in their rows the basis is not orthonormal
        size = basis.shape[1]
        products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
        grams = (present[:, gappy].T @ products).reshape(-1, size, size)
        grams += 1e-12 * np.eye(size)  # for a column with fewer cells than the basis has vectors
        coefficients[gappy] = np.linalg.solve(grams, coefficients[gappy][..., None])[..., 0]
    return (cells - basis @ coefficients.T) * present


def _partial_correlations(rows: np.ndarray, terms: list[int], residuals: np.ndarray) -> np.ndarray:
    """Return each column's squared partial correlation with the residuals, given the terms."""
    usable = ~np.isnan(residuals)
    rows = rows[usable]
    residuals = residuals[usable]
    present = ~np.isnan(rows)
    sizes = _row_sizes(rows[:, terms])[:, None]
    basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), rows[:, terms]]) / sizes)[0]
    rest = np.where(present, rows, 0.0) / sizes
    rest = _residuals_in_own_rows(rest, present, basis)
    squares = (rest**2).sum(0) * (residuals**2 @ present)
    enough = present.sum(0) >= len(terms) + 2 + _SPARE_ROWS
    return np.where(enough & (squares > 0), (residuals @ rest) ** 2 / (squares + 1e-300), 0.0)


def _stepwise_relation(
    rows: np.ndarray, rounding: np.ndarray, target: int, barred: list[int]
) -> _Relation | None:
    """Add the terms that explain a column best, each time in the rows that have them all."""
    terms: list[int] = []
    residuals = _regress(rows, target, terms)[1]
    while len(terms) < _MOST_TERMS and not np.isnan(residuals).all():
        gains = _partial_correlations(rows, terms, residuals)
        gains[[target, *terms, *barred]] = 0
        # A term that explains no more than the best of so many would by chance ends the search.
        by_chance = 2 * np.log(len(gains)) / np.count_nonzero(~np.isnan(residuals))
        if len(gains) <= _MANY_COLUMNS:  # few rows may not tell a total's first part from chance
            by_chance = min(by_chance, 1 / _MOST_TERMS)
        if gains.max() <= by_chance:
            return None
        terms.append(int(gains.argmax()))
        coefficients, residuals = _regress(rows, target, terms)
        noise = rounding[target] + np.abs(coefficients[1:]) @ rounding[terms]
        if np.fmax.reduce(np.abs(residuals)) <= noise:
            return _relation(rows, rounding, target, terms)
    return None


def _searched(rows: np.ndarray) -> np.ndarray:
    """Return enough of the rows to find a relation in."""
    most = max(_SEARCHED_ROWS, 2 * rows.shape[1])
    return rows[np.random.default_rng(0).permutation(len(rows))[:most]]


def _relations_by_rank(rows: np.ndarray, rounding: np.ndarray) -> tuple[dict[int, _Relation], bool]:
    """Return the relations that the complete rows show, and whether there can be no other."""
    p = rows.shape[1]
    complete = rows[~np.isnan(rows).any(1)]
    if len(complete) < p + _SPARE_ROWS:
        return {}, False
    if not len(_null_vectors(_searched(complete), rounding)):
        return {}, True
    targets = _choose_dropped(_null_vectors(complete, rounding), gaps=np.zeros(p))
    others = [column for column in range(p) if column not in targets]
    found = {}
    for target in targets:
        relation = _relation(rows, rounding, target, others)
        if relation is not None:
            found[target] = relation
    # One that fails in the other rows was an accident, and may have hidden a true one.
    return found, len(found) == len(targets)


def _find_relations(rows: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return vectors, one in each row, that span the combinations of columns that are constant."""
    p = rows.shape[1]
    found, exhaustive = _relations_by_rank(rows, rounding)
    if not exhaustive:
        searched = _searched(rows)
        for target in sorted(set(range(p)) - set(found)):
            relation = _stepwise_relation(searched, rounding, target, barred=list(found))
            if relation is not None:
                found[target] = relation
    vectors = [np.eye(p)[target] - relation.slopes for target, relation in found.items()]
    return np.reshape(vectors, (-1, p))


def _is_total(basis: np.ndarray, column: int) -> bool:
    """Tell whether the relations make a column a sum of others, with no negative term."""
    # Columns of this projection obey the relations, and no others.
    stand_ins = np.eye(len(basis)) - basis @ basis.T
    others = np.delete(stand_ins, column, axis=1)
    slopes, miss = nnls(others, stand_ins[:, column], maxiter=100 * len(basis))
    return bool(miss < _COARSEST_ROUNDING and slopes.sum() < 1 / _COARSEST_ROUNDING)


def _choose_dropped(relations: np.ndarray, gaps: np.ndarray) -> list[int]:
    """Choose a column to go for each relation, given each column's number of gaps."""
    remaining = np.arange(relations.shape[1])
    basis = orth(relations.T) if len(relations) else relations.T
    dropped = []
    while basis.shape[1]:
        weights = (basis**2).sum(1)
        choices = np.flatnonzero(weights > _COARSEST_ROUNDING * weights.max())
        totals = [choice for choice in choices if _is_total(basis, int(choice))]
        if totals:
            choices = np.array(totals)
        choices = choices[weights[choices] >= (1 - _TIED_WITHIN) * weights[choices].max()]
        chosen = max(choices, key=lambda choice: (gaps[remaining[choice]], choice))
        dropped.append(int(remaining[chosen]))
        # What is left are the relations in which that column plays no part.
        basis = np.delete(basis @ null_space(basis[[chosen]]), chosen, axis=0)
        remaining = np.delete(remaining, chosen)
    return dropped


def _determined_columns(rows: np.ndarray, rounding: np.ndarray) -> dict[int, _Relation]:
    """Return the standardised columns to drop, each with its formula in those that stay."""
    relations = _find_relations(rows, rounding)
    dropped = _choose_dropped(relations, np.isnan(rows).sum(0))
    if not dropped:
        return {}
    solved = np.abs(np.linalg.solve(relations[:, dropped], relations))
    solved[:, dropped] = 0
    formulas = {}
    for target, slopes in zip(dropped, solved, strict=True):
        terms = np.flatnonzero(slopes > _COARSEST_ROUNDING * rounding[target]).tolist()
        relation = _relation(rows, rounding, target, terms)
        if relation is not None:
            formulas[target] = relation
    return formulas


def find_redundancy(exact: np.ndarray, survey: Survey) -> Redundancy | None:
    """Return the redundant columns, or None if there is none, or nothing else.

    `exact` is a sample of distinct rows, with NaN for each missing, censored or wild cell.
    """
    p = exact.shape[1]
    if (survey.lowest > survey.highest).any():
        return None  # a column with no cells, which is refused
    tolerances = _constant_tolerances(survey)
    constant = survey.highest - survey.lowest <= tolerances
    intercepts = np.where(constant, survey.lowest, 0.0)
    slopes = np.zeros((p, p))
    dropped = constant.copy()

    if len(exact) < p + _SPARE_ROWS and survey.n_rows >= _SPARE_ROWS * len(exact):
        exact = np.tile(exact, (_SPARE_ROWS, 1))  # a few rows that keep recurring are no accident
    centers, spreads = robust_scale(exact)
    varying = np.flatnonzero(~constant & (np.fmax.reduce(exact) > np.fmin.reduce(exact)))
    with np.errstate(over="ignore"):
        rows = (exact[:, varying] - centers[varying]) / spreads[varying]
    if len(varying) > 1 and not np.isinf(rows).any():
        rounding = np.array([_rounding(exact[:, j], centers[j], spreads[j]) for j in varying])
        for index, relation in _determined_columns(rows, rounding).items():
            j = varying[index]
            dropped[j] = True
            slopes[j, varying] = relation.slopes * spreads[j] / spreads[varying]
            intercepts[j] = centers[j] + relation.intercept * spreads[j] - slopes[j] @ centers
            tolerances[j] = _NEW_ROW_SLACK * relation.tolerance * spreads[j]
    if not dropped.any() or dropped.all():
        return None
    return Redundancy(
        kept=np.flatnonzero(~dropped),
        dropped=np.flatnonzero(dropped),
        intercepts=intercepts[dropped],
        slopes=slopes[dropped][:, ~dropped],
        tolerances=tolerances[dropped],
        centers=centers[~dropped],
        spreads=spreads[~dropped],
    )
