"""The tuning constants of NUTS."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Constants of NUTS that users do not set.

    Attributes:
        max_dense: The most coordinates for which a dense metric may be asked.
        max_searched: The most coordinates for which modes are searched first. With more, dispersed
            chains find them as well as a few optimisation runs do.
        max_depth_limit: The largest ``max_depth`` that may be asked.
        default_accept: The default ``target_accept``. A lower one asks for large steps, so they are
            not reduced after divergences.
        max_saturated: The share of trajectories that may reach the maximum depth without a warning.
        step_range: Bounds on the step size, which runs off on an improper posterior.
        early_share: In this first part of the warm-up the metric is poor, and long trajectories
            would be wasted.
        early_depth: So their depth is at most this.
        chunk_cost: The work of one chunk, in estimated nanoseconds. Large models take about a
            quarter of the estimate, and a call of their kernel has the overhead of several steps.
        costly_gradient: If a gradient costs this much, draws are mapped back without one.
        step_error: About how far off a tuned step size may be, as a share of it.
        slow_autocorrelation: Above this, a coordinate gains more by trajectories of twice the
            length than they cost. So they double again after their U-turn.
        max_extra_doublings: The most times that they do.
        min_traced: The fewest draws by which that is judged.
        max_energy_spread: They do not if the log density's variance is above this many times that
            of a normal distribution, as in a funnel, where only new momenta can help.
        similar_step: A divergence in warm-up counts against the tuned step size if its own was at
            most this multiple of it.
        refit_draws: The most draws that a standardisation of effects is fitted to.
        plausible_drop: A new fit must keep the chain's log density within so many standard
            deviations of where it was.
        exact_misfit: The Fisher divergence for each effect below which it is not fitted again.
        passable_misfit: With a costly gradient, below this it waits for its last fit.
        hopeless_misfit: Above this a chain gives it up for a window, if it finds no better one.
        fallback_coupling: It does for good if the other unknowns are so many times freer without.
        funnel_coupling: A small non-centred model is standardised once some coordinate's marginal
            variance is this many times its conditional variance.
        poor_step: A chain warms up again if its step size is below this share of the largest that
            a standardisation gave.
    """

    max_dense: int = 2000
    max_searched: int = 50
    max_depth_limit: int = 30
    default_accept: float = 0.8
    max_saturated: float = 0.05
    step_range: tuple[float, float] = (1e-100, 1e10)
    early_share: float = 0.2
    early_depth: int = 7
    chunk_cost: float = 3e8
    costly_gradient: float = 3e5
    step_error: float = 0.05
    slow_autocorrelation: float = 0.5
    max_extra_doublings: int = 2
    min_traced: int = 75
    max_energy_spread: float = 3.0
    similar_step: float = 1.3
    refit_draws: int = 32
    plausible_drop: float = 4.0
    exact_misfit: float = 0.003
    passable_misfit: float = 0.03
    hopeless_misfit: float = 10.0
    fallback_coupling: float = 4.0
    funnel_coupling: float = 8.0
    poor_step: float = 0.4


TUNING = Tuning()
