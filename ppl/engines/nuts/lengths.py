"""The length of trajectories in a model with many coordinates.

The U-turn criterion sums over the coordinates, so there all trajectories turn at about the same
time: that of the many effects. A slower hyperparameter goes unheard, and moves as a random walk.
"""

import numpy as np

from ppl.engines.nuts.settings import TUNING

_NEAREST = 5  # transitions that show the usual number of steps at a step size


@np.errstate(all="ignore")
def extra_doublings(draws: np.ndarray, log_densities: np.ndarray) -> int:
    """How often trajectories should double after their U-turn, judged by consecutive draws."""
    count, size = draws.shape
    # In a funnel the energy is what mixes slowly, and only new momenta change that.
    if count < TUNING.min_traced or log_densities.var() > TUNING.max_energy_spread * size / 2:
        return 0
    jumps = np.square(np.diff(draws, axis=0)).mean(0) / (2 * (draws - draws[0]).var(0))
    # That is 1 less the autocorrelation. While it is small, a doubling multiplies it by 4.
    expected = np.nan_to_num(jumps, nan=1).min() * 4.0 ** np.arange(TUNING.max_extra_doublings)
    return int(np.sum(expected < 1 - TUNING.slow_autocorrelation))


def without_last_doubling(tuned: float, sizes: np.ndarray, steps: np.ndarray) -> float:
    """The step size to sample with, from the tuned one and the warm-up's last transitions.

    Trajectories that end a doubling just before they turn take twice the steps that they need. So
    if the warm-up shows an edge above which they do not, within the tuning's error, step past it.
    """
    usual = np.median(steps[np.argsort(np.abs(sizes - tuned))[:_NEAREST]])
    edge = sizes[steps >= usual].max()
    is_sharp = np.mean(steps[sizes <= edge] >= usual) > 0.8 and edge < sizes.max()
    is_near = edge < tuned * (1 + TUNING.step_error)
    return max(tuned, 1.01 * edge) if is_sharp and is_near else tuned
