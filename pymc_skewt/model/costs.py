"""Rough costs of an E-step, for sizing chunks and searches and for refusing hopeless fits.

They come from a formula, not a clock, so that a fit does not depend on the machine's load.
"""

from pymc_skewt.model.structure import Structure

#: Lattice points while starts are screened, and afterwards. A fixed number is smoother than
#: the kernel's own choice row by row.
SCREEN_POINTS, FIT_POINTS = 128, 512

_SECONDS_BY_Q = (0.0, 3e-8, 7e-7, 3e-6)  # of the t-CDF for one row
_SECONDS_PER_POINT = 1.5e-8  # for each dimension of each lattice point
_TYPICAL_POINTS = 1024
_SECONDS_PER_ENTRY = 1e-9  # of a p x p matrix, for one row
_SECONDS_PER_ROW = 1e-8
_SECONDS_PER_STEP = 2e-4  # spent in Python, whatever the rows
_STEPS, _STEPS_PER_PARAMETER = 30, 3  # E-steps that a quasi-Newton run takes

_WARN_MINUTES, _REFUSE_MINUTES = 2, 10  # for one run; a search takes a few times as long

# A chunk fits the processor's cache, and ends soon enough for Ctrl-C to be seen.
_MOST_CHUNK_ROWS, _FEWEST_CHUNK_ROWS, _CHUNK_SECONDS = 4096, 8, 0.05


def row_seconds(shape: tuple[int, ...], n_points: int | None) -> float:
    """Estimate the time of the E-step for one row, when Delta has this shape (g, p, q)."""
    g, p, q = shape
    lattice = _SECONDS_PER_POINT * q * (n_points or _TYPICAL_POINTS)
    cdf = _SECONDS_BY_Q[q] if q < len(_SECONDS_BY_Q) else lattice
    return g * (cdf + _SECONDS_PER_ROW + _SECONDS_PER_ENTRY * p * p)


def chunk_rows(shape: tuple[int, ...], n_points: int | None) -> int:
    """Return the number of rows in one chunk."""
    rows = int(_CHUNK_SECONDS / row_seconds(shape, n_points))
    return max(_FEWEST_CHUNK_ROWS, min(_MOST_CHUNK_ROWS, rows))


def run_seconds(
    structure: Structure, n_rows: int, n_points: int = 0, max_iter: int = 10**9
) -> float:
    """Estimate the time of one run to convergence."""
    steps = min(_STEPS + _STEPS_PER_PARAMETER * structure.n_parameters, 2 * max_iter)
    return steps * (_SECONDS_PER_STEP + n_rows * row_seconds(structure.shape, n_points))


def check_affordable(
    structure: Structure, n_rows: int, n_points: int, max_iter: int, q_given: bool
) -> str | None:
    """Refuse a default q that would take very long; return a warning for other long fits."""
    minutes = run_seconds(structure, n_rows, n_points or FIT_POINTS, max_iter) / 60
    if minutes < _WARN_MINUTES:
        return None
    cost = f"One run at q = {structure.q} on {n_rows} rows may take about {minutes:.0f} minutes."
    cure = "Use family='cfust' with a smaller q (3 or less is much faster), or family='restricted'"
    if (
        minutes > _REFUSE_MINUTES
        and structure.family == "cfust"
        and structure.q > 3
        and not q_given
    ):
        raise ValueError(f"{cost} {cure}; or pass q={structure.q} to go ahead.")
    return f"{cost} {cure if structure.q > 1 else 'n_jobs spreads it over threads'}."
