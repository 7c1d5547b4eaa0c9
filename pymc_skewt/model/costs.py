"""Rough costs of an E-step, for sizing chunks and searches and for refusing hopeless fits.

They come from a formula, not a clock, so that a fit does not depend on the machine's load.
"""

from pymc_skewt.density import pair_seconds
from pymc_skewt.density.pieces import pattern_seconds
from pymc_skewt.model.structure import Structure

#: The t-CDF's points from four dimensions on: while fits are compared, and in a last run. A fixed
#: number is smoother than the kernel's own choice row by row.
COARSE_POINTS = 128
FIT_POINTS = 512

_FIRST_COARSE = 4  # the dimension from which those points make the t-CDF's rule a coarse one
_FIRST_LATTICE = 6  # and from which the kernel's own rule is a lattice
#: A run on this many times a sample's rows first measures its curvature on the sample.
GUIDED_ROWS_RATIO = 5
_SECONDS_PER_ENTRY = 2e-10  # of a p x p matrix, for one row
_SECONDS_PER_MATRIX_ENTRY = 1e-8  # of one that NumPy writes and factorises
_SECONDS_PER_CALL = 5e-6  # of LAPACK
_SECONDS_PER_PARAMETER = 5e-7  # for each entry of Sigma, in the step and its coordinates
_SECONDS_TO_DECOMPOSE = 4e-9  # for each of p^3: a step's inverses, and its share of eigenvectors
_SECONDS_PER_STEP = 2e-4  # spent in Python, whatever the rows
_SECONDS_PER_COMPONENT = 2e-5  # spent on a component of few columns, whatever the rows
_SECONDS_PER_VALLEY = 6e-4  # to measure one, between two groups
# A quasi-Newton run takes so many E-steps, and so many more for each parameter.
_STEPS = 30
_STEPS_PER_PARAMETER = 3

# For one run; a search takes a few times as long.
_WARN_MINUTES = 2
_REFUSE_MINUTES = 10

# A chunk fits the processor's cache, and ends soon enough for Ctrl-C to be seen.
_MOST_CHUNK_ROWS = 4096
_FEWEST_CHUNK_ROWS = 8
_CHUNK_SECONDS = 0.05


#: The shares of the rows that have 0, 1, ... censored cells.
Censored = tuple[float, ...]


def lattice_share(q: int, censored: Censored, coarse: bool = True) -> float:
    """Return the share of the rows whose t-CDF has a noisy rule. `coarse` is for given points."""
    first = _FIRST_COARSE if coarse else _FIRST_LATTICE
    return sum(censored[max(0, first - q) :])


def final_points(q: int, censored: Censored) -> int:
    """Return the points for a fit's last run: 0 if the kernel's own rule is smooth on all rows."""
    return FIT_POINTS if lattice_share(q, censored, coarse=False) else 0


def row_seconds(shape: tuple[int, ...], n_points: int | None, censored: Censored = (1,)) -> float:
    """Estimate the time of the E-step for one row, when Delta has this shape (g, p, q)."""
    g, p, q = shape
    cdf = sum(share * pair_seconds(0, size, n_points) for size, share in enumerate(censored, q))
    return g * (cdf + _SECONDS_PER_ENTRY * p * p)


def chunk_rows(shape: tuple[int, ...], n_points: int | None, censored: Censored = (1,)) -> int:
    """Return the number of rows in one chunk."""
    rows = int(_CHUNK_SECONDS / row_seconds(shape, n_points, censored))
    return max(_FEWEST_CHUNK_ROWS, min(_MOST_CHUNK_ROWS, rows))


def run_seconds(
    structure: Structure, n_rows: int, n_points: int, censored: Censored, max_iter: int = 10**9
) -> float:
    """Estimate the time of one run to convergence."""
    steps = min(_STEPS + _STEPS_PER_PARAMETER * structure.n_parameters, 2 * max_iter)
    return steps * (_SECONDS_PER_STEP + n_rows * row_seconds(structure.shape, n_points, censored))


def determinant_seconds(p: int) -> float:
    """Estimate the time to fill a p x p matrix and find its determinant, within a stack."""
    return _SECONDS_PER_CALL + _SECONDS_PER_MATRIX_ENTRY * p * p


def tree_seconds(g: int) -> float:
    """Estimate the time to merge g components into a tree, on a sample's rows."""
    return _SECONDS_PER_VALLEY * g * g


def step_seconds(
    structure: Structure, n_rows: int, n_points: int, censored: Censored, n_patterns: int = 1
) -> float:
    """Estimate the time of one E-step, with the step that follows it and its share of a start."""
    g, p, q = structure.shape
    pair = sum(share * pair_seconds(p, size, n_points) for size, share in enumerate(censored, q))
    matrices = (
        _SECONDS_PER_COMPONENT + _SECONDS_PER_PARAMETER * p * p + _SECONDS_TO_DECOMPOSE * p**3
    )
    patterns = n_patterns * pattern_seconds(p)
    return _SECONDS_PER_STEP + g * (matrices + patterns + n_rows * pair)


def check_affordable(
    structure: Structure,
    n_rows: int,
    n_points: int,
    censored: Censored,
    max_iter: int,
    q_given: bool,
) -> str | None:
    """Refuse a default q that would take very long; return a warning for other long fits."""
    minutes = run_seconds(structure, n_rows, n_points or FIT_POINTS, censored, max_iter) / 60
    if minutes < _WARN_MINUTES:
        return None
    cost = f"One run at q = {structure.q} on {n_rows} rows may take about {minutes:.0f} minutes."
    if len(censored) > 1:
        return (
            f"{cost} Each censored cell adds a dimension to its row's t-CDF, and some rows have "
            f"{len(censored) - 1}. Use a smaller q or fewer limits; n_jobs spreads it over threads."
        )
    cure = "Use family='cfust' with a smaller q (3 or less is much faster), or family='restricted'"
    if (
        minutes > _REFUSE_MINUTES
        and structure.family == "cfust"
        and structure.q > 3
        and not q_given
    ):
        raise ValueError(f"{cost} {cure}; or pass q={structure.q} to go ahead.")
    return f"{cost} {cure if structure.q > 1 else 'n_jobs spreads it over threads'}."
