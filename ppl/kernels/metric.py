"""Learn a metric for Hamiltonian dynamics from draws and their gradients.

The metric minimises the Fisher divergence from the whitened posterior to a standard normal
(Seyboldt, Carlson and Carpenter, arXiv 2603.18845). For a normal distribution that is exact from a
few more points than dimensions, whether or not the chain has converged. Draws and gradients are
arrays with a row for each point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Tuning:
    """Constants of the metric's fit.

    Attributes:
        ridge: Added to the diagonal of scatter matrices, so that few draws give a usable fit.
        max_scale: A bound on scales and their reciprocals, which run off on an improper posterior.
        good_misfit: A metric suits the draws if its Fisher divergence is below this,
        good_misfit_share: and also below this much for each coordinate.
    """

    ridge: float = 1e-5
    max_scale: float = 1e100
    good_misfit: float = 0.1
    good_misfit_share: float = 0.03


TUNING = Tuning()


class Metric(NamedTuple):
    """A factor L of the inverse mass matrix: a diagonal one, with a correction of low rank.

    Attributes:
        scale: The diagonal, which is applied last.
        directions: Orthonormal rows, the most distorted first.
        stretch: The multiple by which each direction is lengthened.
    """

    scale: np.ndarray
    directions: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        """Make a metric without directions.

        Args:
            scale: A standard deviation for each coordinate.

        Returns:
            The metric.
        """
        return cls(scale, np.zeros((0, len(scale))), np.zeros(0))

    @classmethod
    def of_covariance(cls, factor: np.ndarray) -> "Metric":
        """Make a metric of full rank.

        Args:
            factor: A square matrix.

        Returns:
            The metric whose inverse mass is ``factor @ factor.T``.
        """
        scale = np.sqrt(
            np.linalg.norm(factor, axis=1) / np.linalg.norm(np.linalg.inv(factor), axis=0)
        )
        axes, stretch, _ = np.linalg.svd(factor / scale[:, np.newaxis])
        return _sorted(scale, axes.T, stretch)

    @property
    def rank(self) -> int:
        """The number of directions."""
        return len(self.stretch)

    @property
    def log_volume(self) -> float:
        """The log determinant of L."""
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def truncated(self, rank: int) -> "Metric":
        """Drop the least distorted directions.

        Args:
            rank: How many to keep.

        Returns:
            The metric with the same scales.
        """
        return Metric(self.scale, self.directions[:rank], self.stretch[:rank])

    def _stretched(self, rows: np.ndarray, power: int) -> np.ndarray:
        if not self.rank:
            return rows
        return rows + (rows @ self.directions.T * (self.stretch**power - 1)) @ self.directions

    def white_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """Whiten differences of positions.

        Args:
            offsets: One difference x, or rows of them.

        Returns:
            L⁻¹·x for each.
        """
        return self._stretched(offsets / self.scale, -1)

    def white_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Whiten gradients.

        Args:
            gradients: One gradient g, or rows of them.

        Returns:
            Lᵀ·g for each. So the identity matrix gives L.
        """
        return self._stretched(gradients * self.scale, 1)

    def plain_gradients(self, white: np.ndarray) -> np.ndarray:
        """Undo `white_gradients`.

        Args:
            white: One whitened gradient, or rows of them.

        Returns:
            The gradients with respect to the position.
        """
        return self._stretched(white, -1) / self.scale

    def _whitened(self, draws: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.white_offsets(_centred(draws)), self.white_gradients(_centred(gradients))

    def misfit(self, draws: np.ndarray, gradients: np.ndarray) -> float:
        """Measure how far the whitened posterior is from a standard normal distribution.

        Args:
            draws: Positions.
            gradients: Those of the log density there.

        Returns:
            Half the Fisher divergence at the best overall scale, which the step size makes up for.
        """
        x, g = self._whitened(draws, gradients)
        return float(np.sqrt(np.vdot(x, x) * np.vdot(g, g)) + np.vdot(x, g)) / len(x)

    def suits(self, draws: np.ndarray, gradients: np.ndarray) -> bool:
        """Check whether a new fit is worth making.

        Args:
            draws: Positions.
            gradients: Those of the log density there.

        Returns:
            Whether the misfit is too small for any other metric to be much better.
        """
        x, g = self._whitened(draws, gradients)
        size = np.sqrt(np.vdot(x, x) * np.vdot(g, g))
        limit = min(TUNING.good_misfit * len(x), TUNING.good_misfit_share * size)
        return bool(size + np.vdot(x, g) < limit)

    def stiffness(self, gradients: np.ndarray) -> float:
        """Measure the curvature, to which a stable step size is inversely proportional.

        Args:
            gradients: Those of the log density at some draws.

        Returns:
            The spread of the whitened gradients.
        """
        return float(np.linalg.norm(self.white_gradients(_centred(gradients))))


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.sum(0) / len(rows)


def _sorted(scale: np.ndarray, directions: np.ndarray, stretch: np.ndarray) -> Metric:
    order = np.argsort(-np.abs(np.log(stretch)))
    return Metric(scale, directions[order], stretch[order])


def first_scale(gradient: np.ndarray) -> np.ndarray:
    """Guess a diagonal metric before there are any draws.

    Args:
        gradient: That of the log density at the start.

    Returns:
        A scale for each coordinate, at most 1.
    """
    return 1 / np.sqrt(np.clip(np.abs(gradient), 1, TUNING.max_scale))


def fitted_scale(draws: np.ndarray, gradients: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Fit a diagonal metric.

    Args:
        draws: Positions.
        gradients: Those of the log density there.
        previous: The scales so far, which coordinates that did not move keep.

    Returns:
        A scale for each coordinate: the square root of its sd over its gradient's sd.
    """
    spread = np.linalg.norm(_centred(draws - draws[0]), axis=0)
    slopes = np.linalg.norm(_centred(gradients - gradients[0]), axis=0)
    # Where the density is flat or exponential up to an edge, only the draws show its width.
    curved = slopes > 1e-9 * np.abs(gradients[0])
    scale = np.where(curved, np.sqrt(spread / slopes), spread / np.sqrt(len(draws)))
    return np.where((scale > 1 / TUNING.max_scale) & (scale < TUNING.max_scale), scale, previous)


def fitted(draws: np.ndarray, gradients: np.ndarray, scale: np.ndarray) -> Metric:
    """Fit the directions of a metric.

    Args:
        draws: Positions.
        gradients: Those of the log density there.
        scale: The metric's diagonal.

    Returns:
        The best metric whose directions lie in the span of the draws and the gradients.
    """
    x, g = _centred(draws) / scale, _centred(gradients) * scale
    basis = None
    if 2 * len(x) < len(scale):
        both = np.concatenate([x, g])
        lengths, mixtures = np.linalg.eigh(both @ both.T)
        kept = lengths > 1e-11 * lengths[-1]
        basis = (mixtures[:, kept] / np.sqrt(lengths[kept])).T @ both
        x, g = x @ basis.T, g @ basis.T
    # With Cg = R·Rᵀ, the solution of S·Cg·S = Cx is R⁻ᵀ·(Rᵀ·Cx·R)^½·R⁻¹.
    root = np.linalg.cholesky(_scatter(g))
    squares, axes = np.linalg.eigh(root.T @ _scatter(x) @ root)
    half = np.linalg.solve(root.T, axes * np.maximum(squares, TUNING.ridge**2) ** 0.25)
    variances, axes = np.linalg.eigh(half @ half.T)
    stretch = np.sqrt(np.maximum(variances, 1e-15 * variances.max(initial=0)))
    return _sorted(scale, axes.T if basis is None else axes.T @ basis, stretch)


def fitted_within(
    draws: np.ndarray, gradients: np.ndarray, scale: np.ndarray, basis: np.ndarray
) -> Metric:
    """Fit the directions of a metric in a subspace, which takes few draws.

    Args:
        draws: Positions.
        gradients: Those of the log density there.
        scale: The metric's diagonal.
        basis: Orthonormal rows, in units of ``scale``.

    Returns:
        The best metric whose directions lie in their span.
    """
    if not len(basis):
        return Metric.diagonal(scale)
    small = fitted(draws @ (basis / scale).T, gradients @ (basis * scale).T, np.ones(len(basis)))
    return Metric(scale, small.directions @ basis, small.stretch)


def extended(metric: Metric, draws: np.ndarray, gradients: np.ndarray) -> Metric:
    """Fit further directions, at right angles to a metric's own.

    Args:
        metric: The scales, and the directions to keep.
        draws: Positions.
        gradients: Those of the log density there.

    Returns:
        The metric with the new directions after its own.
    """
    scale, known = metric.scale, metric.directions
    if metric.rank:
        draws, gradients = _centred(draws), _centred(gradients)  # or rounding would undo this
        draws = draws - draws @ (known / scale).T @ (known * scale)
        gradients = gradients - gradients @ (known * scale).T @ (known / scale)
    more = fitted(draws, gradients, scale)
    return Metric(
        scale, np.vstack([known, more.directions]), np.append(metric.stretch, more.stretch)
    )


def _scatter(rows: np.ndarray) -> np.ndarray:
    scatter = rows.T @ rows
    return scatter + (TUNING.ridge + 1e-15 * scatter.trace()) * np.eye(len(scatter))


@np.errstate(all="ignore")
def cheapest_rank(metric: Metric, draws: np.ndarray, gradients: np.ndarray, price: float) -> int:
    """Choose how many directions to keep, by the work that one effective draw then takes.

    A trajectory must be as long as the widest direction. Its step size goes as the inverse fourth
    root of the summed squares of the curvatures, since that sum sets the variance of the error in
    energy. The work is the number of steps that follows, times the cost of each.

    Args:
        metric: The candidate.
        draws: Positions that it was not fitted to.
        gradients: Those of the log density there.
        price: The cost of one direction, as a share of that of a step without any.

    Returns:
        The fewest leading directions with which that work is about least.
    """
    others = max(len(metric.scale) - metric.rank, 1)

    def variances(rows: np.ndarray, power: int) -> tuple[np.ndarray, float]:
        """Along each direction at each rank, and the mean along all other directions."""
        along = np.sum((rows @ metric.directions.T) ** 2, axis=0)
        stretched = np.tri(metric.rank + 1, metric.rank, -1, dtype=bool)
        rest = max(np.vdot(rows, rows) - along.sum(), 0) / others
        return np.where(stretched, along * metric.stretch**power, along), rest

    widths, other_width = variances(_centred(draws) / metric.scale, -2)
    curvatures, other_curvature = variances(_centred(gradients) * metric.scale, 2)
    length = np.sqrt(widths.max(1, initial=other_width))
    steps = length * (np.sum(curvatures**2, axis=1) + others * other_curvature**2) ** 0.25
    work = np.nan_to_num(steps * (1 + price * np.arange(len(steps))), nan=np.inf)
    # Directions that have a price must gain more than the standard error of a width.
    return int(np.argmax(work <= work.min() * (1 + (price > 0) / np.sqrt(2 * len(draws)))))
