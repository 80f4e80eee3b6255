"""The tuning constants that all Markov chain engines share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """When a warm-up estimates the covariance, and from which draws.

    Attributes:
        first: The number of steps before the first estimate.
        growth: Each later one comes after this multiple of the steps before the last.
        forgotten: An estimate ignores this first share of the steps so far.
    """

    first: int
    growth: float
    forgotten: float


@dataclass(frozen=True)
class Tuning:
    """Constants that users do not set. Costs are in nanoseconds, as ``step_cost`` estimates them.

    Attributes:
        max_thinning: The largest thinning that a pilot run may choose.
        max_draw_cost: Thinning stops at this cost for each draw, and so does sampling again
            after divergences.
        max_extension: How many times ``draws`` a fit may take to reach ``ess``.
        max_extended_bytes: The memory that the draws of such a fit may fill.
        chunk_cost: The work of one chunk, between which a fit can be saved or stopped.
        chunk_draws: The allowed numbers of draws in a chunk.
        chunk_elements: The most numbers that one chunk records.
        pilot_draws: The length of a pilot run that measures the autocorrelation time.
        pilot_columns: How many elements of each unknown a pilot run watches.
        gradient_schedule: The warm-up's windows for NUTS.
        walk_schedule: Those for a random walk. It explores little beyond its proposal, so that is
            estimated more often. Without gradients, draws from before it converged would mislead.
        step_size_share: The last part of the warm-up, in which the covariance stays as it is.
        blind_step_share: Without a Laplace approximation, the first step size is this share of the
            one that suits a standard normal distribution.
        gain_decay: The power of a window's age by which changes to the step size shrink.
        window_rows: The range of the number of draws that are kept for an estimate.
        window_elements: Within that range, the most numbers that those draws may hold.
        rows_per_coordinate: The draws that are kept for a whole covariance matrix.
        min_metric_draws: Fewer draws are too few both to fit a metric and to judge it.
        kept_misfit: A metric stays if its misfit on new draws is below this share of a new one's.
        max_ridges: The most coordinates whose ties to all the others are solved for.
        ridge_coupling: Their marginal variance must be this many times the conditional one.
        ridge_steps: The most conjugate-gradient steps for each.
        carried_step_range: Bounds on the first step size under a new metric, as multiples of the
            one that suits a standard normal distribution.
        min_walk_moves: A random walk trusts its draws only after more moves than this.
        draws_per_scale: The effective draws that it needs to estimate variances alone.
        max_walk_step: A cap on its steps, which grow without end on an improper posterior.
        min_compared_warmup: After a shorter warm-up, chains are not compared.
        compared_draws: The length of the run by which they are compared. It is thinned to take a
            twentieth as many steps as the warm-up.
        negligible_log_mass: A chain is stranded if it is this far behind the best, beyond noise.
        step_size_factors: Multiples of the tuned step size, taken in turn after divergences.
        min_judged_draws: A run that stops at a divergence first makes this many draws, to show how
            frequent they are.
        max_curable_share: A larger share of divergent draws is due to the model, and not to the
            step size.
        min_bfmi: A lower Bayesian fraction of missing information (BFMI) indicates a funnel.
        clear_association: The z-score beyond which a scale is named as the cause of a symptom.
    """

    max_thinning: int = 1000
    max_draw_cost: float = 2e7
    max_extension: int = 100
    max_extended_bytes: int = 2**31
    chunk_cost: float = 5e7
    chunk_draws: tuple[int, ...] = (1000, 500, 250, 100, 50, 25, 10, 5, 2, 1)
    chunk_elements: int = 2**20
    pilot_draws: int = 250
    pilot_columns: int = 100
    gradient_schedule: Schedule = Schedule(first=10, growth=1.6, forgotten=0.3)
    walk_schedule: Schedule = Schedule(first=10, growth=1.2, forgotten=0.5)
    step_size_share: float = 0.25
    blind_step_share: float = 0.25
    gain_decay: float = 0.75
    window_rows: tuple[int, int] = (100, 500)
    window_elements: int = 2**20
    rows_per_coordinate: int = 10
    min_metric_draws: int = 5
    kept_misfit: float = 0.7
    max_ridges: int = 4
    ridge_coupling: float = 2.0
    ridge_steps: int = 20
    carried_step_range: tuple[float, float] = (0.01, 1.5)
    min_walk_moves: int = 5
    draws_per_scale: int = 10
    max_walk_step: float = 1e30
    min_compared_warmup: int = 100
    compared_draws: int = 20
    negligible_log_mass: float = 15.0
    step_size_factors: tuple[float, ...] = (0.6, 0.35)
    min_judged_draws: int = 250
    max_curable_share: float = 0.25
    min_bfmi: float = 0.3
    clear_association: float = 2.0


TUNING = Tuning()
