"""The log likelihood of any rows under each of several components."""

import numpy as np

from pymc_skewt import tcdf

from .cells import OBSERVED
from .evaluation import Components, evaluate, label_rows
from .pairs import write_screened
from .pieces import cut
from .screening import could_pay, make_screen


def _some(labels: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    return None if labels is None else labels[rows]


def _unscreened(
    y: np.ndarray,
    codes: np.ndarray | None,
    components: Components,
    method: int,
    n_points: int,
    negligible: float,
    labels: np.ndarray | None,
) -> np.ndarray:
    result = np.empty((len(components.nu), len(y)))
    for piece in cut(y, codes, components.delta.shape, n_points):
        found = evaluate(label_rows(piece, labels), components, method, n_points, negligible)
        result[:, piece.rows] = found.log_joint.reshape(len(result), -1)[:, piece.lanes]
    return result


def log_joint(
    y: np.ndarray,
    codes: np.ndarray | None,
    components: Components,
    method: str = "exact",
    n_points: int | None = None,
    negligible: float = 0.0,
    labels: np.ndarray | None = None,
) -> np.ndarray:
    """Return log(weight * likelihood), (g, n), of rows y (n, p) whose cells have these `codes`.

    It is -inf for a component other than a row's label, and may be so for one with less than
    `negligible` times the likelihood of the row's best.
    """
    code, points = tcdf.check_options(method, n_points)
    screen, complete = None, np.ones(len(y), bool)
    if could_pay(components.delta.shape, len(y), negligible):
        if codes is not None:
            complete = (codes == OBSERVED).all(axis=1)
        screen = make_screen(components, int(complete.sum()), negligible)
    if screen is None:
        return _unscreened(y, codes, components, code, points, negligible, labels)

    result = np.full((len(components.nu), len(y)), -np.inf)
    places = np.flatnonzero(complete)
    rows = slice(None) if codes is None else places
    write_screened(y[rows], _some(labels, rows), components, screen, negligible, result, places)
    if codes is not None:
        rest = ~complete
        result[:, rest] = _unscreened(
            y[rest], codes[rest], components, code, points, negligible, _some(labels, rest)
        )
    return result


def component_logpdf(
    y: np.ndarray,
    mu: np.ndarray,
    scale: np.ndarray,
    delta: np.ndarray,
    nu: np.ndarray,
    method: str = "exact",
    n_points: int | None = None,
    codes: np.ndarray | None = None,
) -> np.ndarray:
    """Return the log likelihood (g, n) of rows y (n, p) under each of g components.

    Cells are observed unless `codes` (n, p) says otherwise. All but the missing must be finite.
    """
    components = Components.of(np.ones(len(nu)), mu, scale, delta, nu)
    return log_joint(y, codes, components, method, n_points)


def logpdf(
    y: np.ndarray,
    mu: np.ndarray,
    scale: np.ndarray,
    delta: np.ndarray,
    nu: float,
    method: str = "exact",
    n_points: int | None = None,
    codes: np.ndarray | None = None,
) -> np.ndarray:
    """Return `component_logpdf` (n,) for one component."""
    stacked = np.asarray(mu)[None], np.asarray(scale)[None], np.asarray(delta)[None]
    return component_logpdf(y, *stacked, np.array([nu]), method, n_points, codes)[0]
