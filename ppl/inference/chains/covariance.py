"""Estimate a sampler's covariance again at the end of a warm-up window.

NUTS has gradients, from which `MetricAdapter` learns a metric in few draws, whether it moves the
whole position or a block inside Gibbs. A random walk has only its draws, so `refitted_walk` blends
their covariance with its current proposal. That serves Metropolis, PMMH and walks inside Gibbs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl.inference.chains.settings import TUNING
from ppl.inference.chains.windows import Window
from ppl.kernels.metric import Metric, cheapest_rank, extended, fitted_scale, fitted_within


def window_capacity(size: int, dense: bool = False) -> int:
    """How many draws to keep for an estimate.

    Args:
        size: The number of coordinates.
        dense: Whether a whole matrix must be estimated, however many coordinates there are.

    Returns:
        The number of rows.
    """
    fewest, most = TUNING.window_rows
    if dense:
        return max(TUNING.rows_per_coordinate * size, most)
    return int(np.clip(TUNING.window_elements // size, fewest, most))


def walk_scale(size: int) -> float:
    """The best step of a random walk, in standard deviations (Gelman, Roberts and Gilks 1996).

    Args:
        size: The number of coordinates that move together.

    Returns:
        The multiple of the covariance's factor to propose with.
    """
    return 2.38 / math.sqrt(max(size, 1))


def walk_acceptance(size: int) -> float:
    """The acceptance rate at `walk_scale`, which falls from 0.44 in one dimension to 0.234.

    Args:
        size: The number of coordinates that move together.

    Returns:
        The rate to tune the steps to.
    """
    return 0.234 + 0.206 / size


@np.errstate(all="ignore")
def refitted_walk(factor: np.ndarray, draws: np.ndarray, window: Window) -> np.ndarray:
    """Blend a random walk's covariance with that of its draws, by how often it has moved.

    Args:
        factor: A matrix L for the covariance L·Lᵀ that the tuned proposal implies, or a vector of
            standard deviations.
        draws: The rows that the window has kept.
        window: The window that has ended.

    Returns:
        A factor of the same shape. It is the old one if the draws have run off towards infinity.
    """
    size, changes = len(factor), np.diff(draws, axis=0).any(1)
    if not changes.any():
        return factor
    # The rows may be thinned, and then more of them differ than steps were accepted.
    moves = window.remembered_steps * min(changes.mean(), walk_acceptance(size))
    # A walk takes about `size` moves for each effective draw, and a matrix needs `size` of those.
    needed = TUNING.min_walk_moves + size * (size if factor.ndim == 2 else TUNING.draws_per_scale)
    weight = moves / (moves + needed)
    offsets = math.sqrt(weight / len(draws)) * (draws - draws.mean(0))
    if not np.abs(offsets).max() < TUNING.max_walk_step:
        return factor * min(TUNING.max_walk_step / np.abs(factor).max(), 1)
    if factor.ndim == 1:
        return np.sqrt(np.sum(offsets**2, axis=0) + (1 - weight) * factor**2)
    return covariance_factor(np.vstack([offsets, math.sqrt(1 - weight) * factor.T]))


def covariance_factor(rows: np.ndarray) -> np.ndarray:
    """Factorise by QR, which unlike Cholesky's method cannot fail on a thin ridge.

    Args:
        rows: A matrix A, with at least as many rows as columns.

    Returns:
        A lower triangular L with L·Lᵀ = Aᵀ·A.
    """
    return np.linalg.qr(rows).R.T


@dataclass(frozen=True)
class MetricAdapter:
    """Fits the metric of NUTS to draws and gradients, and chooses its rank by cross-validation.

    Attributes:
        max_rank: The most directions by which the metric may differ from a diagonal one.
        price: The cost of each direction, as a share of a leapfrog step's. It is 0 for a metric
            that is applied as a whole matrix.
        dense: Whether to keep every direction, once there are more draws than coordinates.
        ridges: From draws, gradients and scales, it gives a basis of directions to try first.
    """

    max_rank: int
    price: float = 0.0
    dense: bool = False
    ridges: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None

    @np.errstate(all="ignore")
    def refitted(
        self, old: Metric, draws: np.ndarray, gradients: np.ndarray, last: bool = False
    ) -> Metric:
        """The metric for the next window.

        Args:
            old: The metric so far.
            draws: The positions that the window has kept.
            gradients: Those of the log density at the draws.
            last: Whether this is the last fit. Before it, a metric that suits is left alone.

        Returns:
            A new metric, or ``old`` itself if there is none better.
        """
        # A chain that has not moved keeps its metric, so that its step size goes on shrinking.
        if len(draws) < TUNING.min_metric_draws or (draws == draws[0]).all():
            return old
        try:
            if not last and old.suits(draws, gradients):
                return old
            new = self._choose(old, draws, gradients)
        except np.linalg.LinAlgError:  # the draws have overflowed
            return old
        return new if np.isfinite(new.log_volume) else old

    def _choose(self, old: Metric, draws: np.ndarray, gradients: np.ndarray) -> Metric:
        """The metric that does best on the newest draws, when fitted to those before them."""
        scale = fitted_scale(draws, gradients, old.scale)
        if not self.max_rank:
            return Metric.diagonal(scale)
        size, cut = len(scale), len(draws) - max(len(draws) // 3, 3)
        held_out = draws[cut:], gradients[cut:]
        basis = self.ridges(draws, gradients, scale) if self.ridges else np.zeros((0, size))
        earlier = draws[:cut], gradients[:cut]
        trial = extended(fitted_within(*earlier, scale, basis), *earlier).truncated(self.max_rank)
        rank = cheapest_rank(trial, *held_out, self.price)
        if old.misfit(*held_out) < TUNING.kept_misfit * trial.truncated(rank).misfit(*held_out):
            return old
        if self.dense and len(draws) > size:
            rank = size
        new = fitted_within(draws, gradients, scale, basis)
        return (extended(new, draws, gradients) if rank > new.rank else new).truncated(rank)


@np.errstate(all="ignore")
def carried_step_size(
    step_size: float, old: Metric, new: Metric, gradients: np.ndarray, exact_step: float = 0.0
) -> float:
    """A step size that is about as stable under a new metric as the tuned one was under the old.

    Args:
        step_size: As tuned under the old metric.
        old: The old metric.
        new: The new metric.
        gradients: Those that the window has kept.
        exact_step: Up to this size, the integrator makes no error on a standard normal.

    Returns:
        The step size, at most a little more than suits a standard normal distribution.
    """
    recent = gradients[len(gradients) // 2 :]
    ratio = np.nan_to_num(np.divide(old.stiffness(recent), new.stiffness(recent)), nan=1)
    lowest, highest = np.multiply(TUNING.carried_step_range, len(new.scale) ** -0.25)
    return float(np.clip(step_size * ratio, lowest, max(highest, exact_step)))
