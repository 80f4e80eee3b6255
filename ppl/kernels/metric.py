"""Learn a metric for Hamiltonian dynamics from draws and their gradients.

The metric minimises the Fisher divergence from the whitened posterior to a standard normal
(Seyboldt, Carlson and Carpenter, arXiv 2603.18845). For a normal law that is exact from a few more
points than dimensions, whether or not the chain has converged.
"""

from typing import NamedTuple

import numpy as np

_RIDGE = 1e-5
_MILD_STRETCH = 4.0
_EXTREME = 1e100  # on an improper posterior the scales would grow without end


class Metric(NamedTuple):
    """The factor L of the inverse mass: ``scale`` after a ``stretch`` along each direction.

    The directions are orthonormal rows, the most distorted first.
    """

    scale: np.ndarray
    directions: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        return cls(scale, np.zeros((0, len(scale))), np.zeros(0))

    @classmethod
    def of_covariance(cls, factor: np.ndarray) -> "Metric":
        """The metric whose inverse mass is ``factor @ factor.T``."""
        scale = np.sqrt(
            np.linalg.norm(factor, axis=1) / np.linalg.norm(np.linalg.inv(factor), axis=0)
        )
        axes, stretch, _ = np.linalg.svd(factor / scale[:, np.newaxis])
        return _sorted(scale, axes.T, stretch)

    @property
    def rank(self) -> int:
        return len(self.stretch)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def truncated(self, rank: int) -> "Metric":
        return Metric(self.scale, self.directions[:rank], self.stretch[:rank])

    def _stretched(self, rows: np.ndarray, power: int) -> np.ndarray:
        if not self.rank:
            return rows
        return rows + (rows @ self.directions.T * (self.stretch**power - 1)) @ self.directions

    def white_offsets(self, offsets: np.ndarray) -> np.ndarray:
        return self._stretched(offsets / self.scale, -1)

    def white_gradients(self, gradients: np.ndarray) -> np.ndarray:
        return self._stretched(gradients * self.scale, 1)

    def plain_gradients(self, white: np.ndarray) -> np.ndarray:
        return self._stretched(white, -1) / self.scale

    def misfit(self, draws: np.ndarray, gradients: np.ndarray) -> float:
        """The Fisher divergence at the best overall scale, which the step size makes up for."""
        x, g = self.white_offsets(_centred(draws)), self.white_gradients(_centred(gradients))
        return float(np.sqrt(np.vdot(x, x) * np.vdot(g, g)) + np.vdot(x, g)) / len(x)

    def suits(self, draws: np.ndarray, gradients: np.ndarray) -> bool:
        """Whether the divergence is too small for any other metric to be much better."""
        x, g = self.white_offsets(_centred(draws)), self.white_gradients(_centred(gradients))
        size = np.sqrt(np.vdot(x, x) * np.vdot(g, g))
        return bool(size + np.vdot(x, g) < min(0.1 * len(x), 0.03 * size))

    def stiffness(self, gradients: np.ndarray) -> float:
        """The spread of the whitened gradients. A stable step size is inversely proportional."""
        return float(np.linalg.norm(self.white_gradients(_centred(gradients))))


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.sum(0) / len(rows)


def _sorted(scale: np.ndarray, directions: np.ndarray, stretch: np.ndarray) -> Metric:
    order = np.argsort(-np.abs(np.log(stretch)))
    return Metric(scale, directions[order], stretch[order])


def first_scale(gradient: np.ndarray) -> np.ndarray:
    """A guess from one gradient."""
    return 1 / np.sqrt(np.clip(np.abs(gradient), 1, _EXTREME))


def fitted_scale(draws: np.ndarray, gradients: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The best diagonal metric. Coordinates that did not move keep their previous scale."""
    spread = np.linalg.norm(_centred(draws - draws[0]), axis=0)
    slopes = np.linalg.norm(_centred(gradients - gradients[0]), axis=0)
    # Where the density is flat or exponential up to an edge, only the draws show its width.
    curved = slopes > 1e-9 * np.abs(gradients[0])
    scale = np.where(curved, np.sqrt(spread / slopes), spread / np.sqrt(len(draws)))
    return np.where((scale > 1 / _EXTREME) & (scale < _EXTREME), scale, previous)


def fitted(draws: np.ndarray, gradients: np.ndarray, scale: np.ndarray) -> Metric:
    """The best metric that differs from a diagonal one only where there are draws or gradients."""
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
    half = np.linalg.solve(root.T, axes * np.maximum(squares, _RIDGE**2) ** 0.25)
    variances, axes = np.linalg.eigh(half @ half.T)
    stretch = np.sqrt(np.maximum(variances, 1e-15 * variances.max(initial=0)))
    return _sorted(scale, axes.T if basis is None else axes.T @ basis, stretch)


def _scatter(rows: np.ndarray) -> np.ndarray:
    scatter = rows.T @ rows
    return scatter + (_RIDGE + 1e-15 * scatter.trace()) * np.eye(len(scatter))


def widened(metric: Metric, draws: np.ndarray, whole: bool = False) -> Metric:
    """The metric stretched to the draws' spread, where that is wider than chance explains.

    Where the posterior is not normal, the Fisher metric leaves the draws wider than 1. Trajectories
    then turn with the other coordinates before they have crossed these, which mix slowest.
    With ``whole`` it may take on any direction, and otherwise only its scales change.
    """
    white = metric.white_offsets(_centred(draws))
    count, size = white.shape
    if not (whole and metric.rank):
        if np.abs(np.log(metric.stretch)).max(initial=0) > np.log(_MILD_STRETCH):
            return metric  # new scales would put its directions out of line
        excess = np.maximum(white.var(0) / (1 + np.sqrt(2 / count)) ** 2, 1)
        return metric._replace(scale=metric.scale * np.sqrt(excess))
    variances, axes = np.linalg.eigh(white.T @ white / count)
    excess = np.maximum(variances / (1 + np.sqrt(size / count)) ** 2, 1)
    factor = metric.white_gradients(np.eye(size)) @ axes * np.sqrt(excess)
    return Metric.of_covariance(factor) if excess.max() > 1.2 else metric


def useful_rank(metric: Metric, draws: np.ndarray, gradients: np.ndarray, price: float) -> int:
    """How many directions pay, judged on draws that the metric was not fitted to.

    Each must lower the log of the Fisher divergence along it by ``price``, on average.
    """
    x = np.sum((_centred(draws) / metric.scale @ metric.directions.T) ** 2, axis=0)
    g = np.sum((_centred(gradients) * metric.scale @ metric.directions.T) ** 2, axis=0)
    gains = np.log((x + g) / (x / metric.stretch**2 + g * metric.stretch**2))
    return int(np.argmax(np.cumsum([0, *(np.nan_to_num(gains) - price)])))
