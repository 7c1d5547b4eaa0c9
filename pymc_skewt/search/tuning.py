"""Every number that steers a search, each with its reason.

Seconds are estimates from `model.costs`, never a clock's. The numbers that make one start, or that
define the model, stand beside their formulas instead. `python -m benchmarks.ablation` measures what
each rule earns.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    """The searches read one instance, `TUNING`."""

    # --- Racing, in every search ---

    #: A trial has this many steps. A start is then dropped if it trails by the margin,
    trial_steps: int = 10
    trial_margin: float = 15.0
    #: and by this many times what it gained in the last half of them.
    catch_up: float = 2.0

    # --- Many starts for a named model (named/multistart.py) ---

    #: Starts are screened on so many rows, or noise would rank them,
    screen_rows: int = 1200
    #: and on so many for each parameter if that is more.
    screen_rows_per_parameter: int = 10
    #: With n_init="auto", further starts are tried while all have taken under this long.
    starts_seconds: float = 0.5
    #: Each has at most this many trials, at each stage: enough for most to end,
    most_trials: int = 20
    #: with this tolerance, since it has only to be ranked.
    ranking_tol: float = 0.03
    #: From this dimension on, the exact t-CDF costs ten times as much, and screening is sequential.
    rough_dimension: int = 4
    #: The floor under Sigma is this much higher on a part of the rows.
    subsample_floors: float = 100.0
    #: A Hessian that would take longer is not measured, and a costly t-CDF stops at `ranking_tol`.
    hessian_seconds: float = 1.0

    # --- Cutting and joining (partitions/fragments.py) ---

    #: A table is first cut into this many fragments: enough for some twenty groups.
    first_fragments: int = 64
    #: With so many fragments for each group, hardly any fragment straddles two groups.
    fragments_per_group: int = 3
    #: A smaller fragment has no shape to judge it by.
    rows_per_fragment: int = 10
    #: k-means has nearly settled after so many steps. EM does the rest.
    kmeans_steps: int = 10
    #: A column counts by its total spread over that within fragments, at most this many times.
    most_emphasis: float = 4.0
    #: This share of a variance is added to it, or ties would look like groups.
    blur: float = 0.1

    # --- Columns that crowd at one end (automatic/floors.py) ---

    #: An end is crowded if this share of the cells spans under this share of the spread within
    #: fragments. Those of a half-normal span twice as much.
    crowded_share: float = 0.1
    #: Its floor is this share of the variance within fragments. Gates are alike from 0.1 to 1.
    crowded_floor: float = 0.4
    #: Clusters are counted as if there were this much more, so that a crowd and its tail overlap.
    crowded_blur: float = 2.5

    # --- The loop of moves (automatic/models.py and moves.py) ---

    #: The budget at `effort=1`. Choosing the model may take half, and finishing it the rest.
    budget_seconds: float = 60.0
    #: Of each kind of move, as many proposals are raced as can take a step in this time,
    race_seconds: float = 4e-3
    #: up to this many. Further ones are seldom new.
    most_proposals: int = 3
    #: A move that gains less than this for each row has failed.
    gain_a_row: float = 3e-3
    #: A further direction of skew is not proposed if its step would take longer.
    widening_seconds: float = 0.014
    #: A start's tails: heavy enough to forgive outliers, and light enough to keep its shape.
    start_nu: float = 12.0
    #: A run begins with so many EM steps, which mend a whole Sigma at once.
    warm_up: int = 3
    #: It has at most this many steps, and ends where one promises less than this for each row.
    run_steps: int = 50
    rise_a_row: float = 3e-4
    #: Components whose squared Mahalanobis distance exceeds this, and chance, are apart: they are
    #: never merged, and a rare population must be apart from all others.
    apart: float = 25.0

    # --- A given number of clusters (automatic/choice.py and election.py) ---

    #: There are at most so many components for each cluster, and for one more.
    components_a_cluster: int = 2

    # --- Finishing (automatic/rare.py and choice.py) ---

    #: Most of it is done on this many rows, of which a population of 0.01% has ten.
    wider_rows: int = 100_000
    #: This share, the worst explained, holds a rare population and many more outliers.
    worst_share: float = 0.04
    #: A step that takes under this long is worth taking for less than `rise_a_row`, in proportion.
    dear_step_seconds: float = 0.05

    # --- The classifier (automatic/classes.py) ---

    #: A fit's share of the average falls by a factor e for this much less score a row.
    class_vote_width: float = 0.15
    #: A smaller share, of a fit or of an unlabelled row, is left out.
    negligible_share: float = 0.02
    #: A class needs so many rows for each column, and one more, for a mixture of its own,
    class_rows_per_column: int = 6
    #: which has at most this many components.
    most_class_components: int = 3
    #: The temperature is fitted to this many folds: each refit then has most of the rows.
    folds: int = 4
    #: Its logarithm has a prior that keeps it near 1 when the rows say little.
    log_temperature_sd: float = 0.25


TUNING = Tuning()
