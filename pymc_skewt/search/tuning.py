"""Every number that steers a search, each with its reason.

Seconds are estimates from `model.costs`, never a clock's. The numbers that make one start, or that
define the model, stand beside their formulas instead.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The searches read one instance, `TUNING`."""

    # --- Many starts for a named model (named/multistart.py) ---

    #: Starts are screened on as many rows as an E-step covers in this time,
    screen_seconds: float = 5e-4
    #: but on no fewer than these, or noise would rank them,
    screen_rows: int = 1200
    #: and on between so many rows for each parameter. More would not rank them better.
    screen_rows_per_parameter: tuple[int, int] = (10, 75)
    #: In each round of screening, this share of the starts takes so many steps.
    screen_rounds: tuple[tuple[float, int], ...] = ((1, 15), (0.5, 15), (0.25, 30))
    #: Starts are cheap if one step of each takes under this long in all. On so few rows the best
    #: optima have hard edges, which show late, so every start that has a hope goes on.
    cheap_seconds: float = 7e-3
    patient_rounds: tuple[tuple[float, int], ...] = ((1, 14), (1, 14), (1, 20), (1, 40))
    #: A new leader then gets variants of its own, up to this many times in all.
    mutant_waves: int = 3
    #: In each later round, on the whole sample, so many of the starts take so many steps.
    sample_rounds: tuple[tuple[int, int], ...] = ((4, 15), (2, 30), (1, 200))
    #: A nested family's leader has only to be a good start.
    nested_rounds: tuple[tuple[int, int], ...] = ((2, 8), (1, 16))
    #: A start has no hope once it trails by this much, and by so many times its latest gain.
    race_margin: float = 4.0
    race_catch_up: float = 10.0
    #: From this dimension on, the exact t-CDF costs ten times as much, and screening is sequential.
    rough_dimension: int = 4
    #: That flatters some starts, so after it more of them get exact steps.
    rounds_after_rough: tuple[tuple[int, int], ...] = (
        (12, 10),
        (8, 14),
        (4, 30),
        (2, 40),
        (1, 200),
    )
    #: A climb that only has to rank its start ends with this tolerance.
    ranking_tol: float = 0.03
    #: Climbs that end this close have found the same optimum.
    same_optimum: float = 1e-2
    #: The most that a race's leader is taken to have left to gain.
    unfinished: float = 5.0
    #: The floor under Sigma is this much higher on a part of the rows.
    subsample_floors: float = 100.0
    #: With `n_init`, a start is screened for this many steps: enough for most to end.
    lone_start_steps: int = 150
    #: The first takes so many steps without skew, which give the clusters their own shapes.
    symmetric_steps: int = 10
    #: A nested family then gets this many starts, before its fit is a start in turn.
    nested_starts: int = 4
    #: A Hessian that would take longer is not measured.
    hessian_seconds: float = 1.0
    #: With a t-CDF of two dimensions or more, the last digits would then take most of the time.
    costly_tol: float = 1e-2

    # --- Cutting and joining (automatic/pieces.py) ---

    #: Cells are pulled in from this many robust standard deviations on.
    reach: float = 4.0
    #: A table is first cut into this many pieces: enough for some twenty groups.
    first_pieces: int = 64
    #: With so many pieces for each group, hardly any piece straddles two groups.
    pieces_per_group: int = 3
    #: A smaller piece has no shape to judge it by.
    rows_per_piece: int = 10
    #: It is cut finer if the groups found call for this many times as many pieces,
    worth_recutting: float = 1.25
    #: unless it has this many. Joining costs their square, and the walk can still add components.
    most_pieces: int = 500
    #: k-means has nearly settled after so many steps in one piece, and in all. EM does the rest.
    halving_steps: int = 5
    kmeans_steps: int = 10
    #: The spread within pieces is at least this share of the total, which a 0/1 column needs.
    least_within_spread: float = 0.1
    #: A column counts by its total spread over that within pieces, but at most this many times.
    most_emphasis: float = 4.0
    #: This share of the variance within pieces is added to each, or ties would look like groups.
    blur: float = 0.1
    #: Fewer rows are outliers, and no group.
    fewest_group_rows: int = 5

    # --- Piles (automatic/piles.py) ---

    #: The end of a column is a pile if this share of its cells,
    pile_share: float = 0.1
    #: and this many,
    fewest_pile_rows: int = 20
    #: span under so many standard deviations within pieces. Those of a half-normal span 0.2.
    pile_width: float = 0.1
    #: Its floor is this share of the variance within pieces. Gates are found alike from 0.1 to 1.
    pile_floor: float = 0.4
    #: Clusters are counted with this much more, so that a pile and its tail overlap.
    pile_blur: float = 2.5
    #: A column is all piles if its step is this many standard deviations within pieces.
    coarse_step: float = 2.0
    #: Its floor is this share of what the prior adds for rounding, and so binds only in a runaway.
    rounding_floor: float = 0.8

    # --- The walk over sizes and shapes (automatic/models.py and moves.py) ---

    #: The budget at `effort=1`.
    budget_seconds: float = 60.0
    #: A sample with more cells is large: runs are costly, and one start is about as good as many.
    #: "A large table" below is one with such a sample.
    large_cells: int = 25_000
    #: All kinds of start and shape are tried up to this many components,
    few_components: int = 6
    #: if their centres have at most this many coordinates. Beyond, that takes seconds.
    few_coordinates: int = 60
    #: So many splits are tried there, and so many of a trial's best run to their ends.
    splits: int = 5
    winners: int = 2
    #: Elsewhere so many splits are tried, and everywhere so many merges.
    few_moves: int = 2
    #: A start's tails: heavy enough to forgive outliers, and light enough to keep its shape.
    start_nu: float = 12.0
    #: From this many columns on, a run begins with EM steps, which mend a whole Sigma at once.
    wide_columns: int = 8
    wide_warm_up: int = 3
    #: A trial has this many steps. A candidate is then dropped if it trails by the margin,
    trial_steps: int = 10
    trial_margin: float = 15.0
    #: and by this many times what it gained in the last half of them.
    catch_up: float = 2.0
    #: Scores this close are those of one fit.
    same_score: float = 0.3
    #: A run has at most this many steps, and ends with about 0.5% of this tolerance left to gain.
    run_steps: int = 50
    candidate_tol: float = 10.0
    #: On a large table it also ends where a step promises less than this for each row.
    sample_rise_a_row: float = 3e-4
    #: A component with less than this share of a row is skipped there, which costs about as much.
    negligible: float = 1e-6
    #: Components whose squared Mahalanobis distance exceeds this, and chance, are never merged.
    apart: float = 36.0
    #: With `n_clusters`, a large table gets this many components for each, and for one more.
    components_a_cluster: int = 2
    #: A size within this of the best score, for each thousand rows, may try a larger q.
    contender_margin: float = 30.0
    #: A larger q is not tried if a run, or a pass over a million rows, would take longer.
    widening_run_seconds: float = 0.7
    widening_pass_seconds: float = 4.0

    # --- The vote for a given number of clusters (automatic/voting.py) ---

    #: Clusters that overlap less are beyond dispute, and need no vote.
    beyond_dispute: float = 0.05
    #: Each component costs this much more: of two fits that tie, the smaller clusters better.
    extra_component: float = 7.0
    #: A fit's vote falls by a factor e for this much less merit a row.
    vote_width: float = 0.03
    #: Information favours clusters of equal size. Beyond this many rows, the density decides.
    most_voting_rows: int = 1000

    # --- Rare populations (automatic/rare.py) ---

    #: They are looked for among this many rows, of which a population of 0.01% has ten.
    wider_rows: int = 100_000
    #: This share, the worst explained, holds a rare population and many more outliers.
    worst_share: float = 0.04
    #: The fit climbs on those rows first, if the table has over this many times as many.
    wider_climb_ratio: float = 2.0
    #: So many of each component's rows show whether it spans two populations.
    rows_per_component: int = 100
    #: A new component is at least this squared Mahalanobis distance, and chance, from the others,
    distinct: float = 16.0
    #: and gains this much for each coordinate of its centre: about BIC's price.
    birth_price: float = 3.0

    # --- The automatic fit's last run (automatic/choice.py) ---

    #: A run that takes under this long goes on to this tolerance.
    quick_seconds: float = 2.0
    final_tol: float = 1e-4
    #: A longer one takes no step that promises under a tenth of a parameter's sampling noise,
    rise_a_parameter: float = 0.05
    #: within these bounds for each row. GaussianMixture stops at the upper. Below the lower, a fit
    #: to millions of rows would take hundreds of passes to creep along a ridge.
    rise_a_row: tuple[float, float] = (5e-6, 1e-3)
    #: It has converged when a fresh climb gains less than this many such steps.
    rises_in_tolerance: float = 20.0
    #: It skips no component that could change a figure.
    final_negligible: float = 1e-10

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
    #: Its logarithm has a prior that keeps it near 1 when the rows say little, and these bounds.
    log_temperature_sd: float = 0.25
    log_temperatures: tuple[float, float] = (-1.0, 3.0)


TUNING = Tuning()
