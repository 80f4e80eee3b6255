"""Learn the normal approximation of the likelihood that a standardisation of effects rests on.

The best one has the likelihood's gradient and Hessian averaged over the posterior, as in Gaussian
variational inference. The Hessian comes from finite differences of the gradient, a colour of
columns at a time. A normal likelihood is matched exactly, its unknown scale included.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl.compiler.rewrites.standardise import Approximation, Standardisation
from ppl.compiler.rewrites.standardise.sparsity import symmetric_colouring
from ppl.kernels.looped import LONG
from ppl.kernels.rowwise import in_turn
from ppl.kernels.sparse_cholesky import minimum_degree, unpivoted_lu
from ppl.staging import Rows, spec, stage


@dataclass(frozen=True)
class Tuning:
    """The constants of the fit.

    Attributes:
        evaluations: The gradients that one Hessian may take, if it needs no more at one point.
        elements: And the numbers that they may hold.
        points: The fewest and most draws at which to average it. With fewer, their mean is used.
        step: Of a finite difference, in standard deviations. It is small so that directions which
            the likelihood does not see, as between confounded effects, keep a curvature of 0.
        unexplained: A covariate counts as a noise scale if a common factor leaves less than this
            share of its effect on the gradient unexplained.
        newton_steps: The most, in the search for a first point.
    """

    evaluations: int = 96
    elements: int = 2**22
    points: tuple[int, int] = (4, 16)
    step: float = 1e-4
    unexplained: float = 0.3
    newton_steps: int = 30


TUNING = Tuning()
_MAX_DENSE = 200
_SHIFTS = np.array([1e-9, 1e-7, 1e-5, 1e-4, *10 ** np.arange(-3, 3, 0.5)])
_FRACTIONS = np.array([1, 4, 2, *0.5 ** np.arange(1, 6), *0.25 ** np.arange(4, 9)])


class LikelihoodFit:
    """Fits approximations for one model. Each method also counts the gradients that it took."""

    def __init__(self, standardisation: Standardisation) -> None:
        self._blank, self._block = standardisation.blank, standardisation.block
        self._pattern, self._complete = standardisation.pattern, standardisation.complete
        self._rows, self._columns = self._pattern.nonzero()
        self._diagonal = self._rows == self._columns
        self._colours, *self._read_at = symmetric_colouring(self._pattern)
        block, count = self._block, self._block.predictor_count

        def gradient(row: Any) -> Any:
            position, given = jnp.split(row, [block.layout.size])
            values = block.linearised(position, jnp.zeros(block.coordinates.shape))
            predictors = jnp.where(jnp.isnan(given), values[len(values) - count :], given)
            return jnp.append(predictors, jax.grad(block.likelihood, 1)(position, predictors))

        staged = stage(gradient, spec((block.layout.size + count,)))
        # A long row fills the vector registers alone, and its scatters are slow in a batch.
        self._on_rows: Callable[[np.ndarray], np.ndarray] = (
            partial(in_turn, staged)
            if staged.structure.graph.largest >= LONG
            else Rows(staged, 16, calls=40 + 8 * (self._colours.max(initial=0) + 1))
        )

    def _each(self, positions: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        """For each row, the predictors (NaN asks for the position's own), and the gradient."""
        return np.hsplit(self._on_rows(np.hstack([positions, given])), 2)

    def prepare(self) -> None:
        """Trace or compile the likelihood's gradient before it is needed."""
        if count := self._block.predictor_count:
            self._each(self._block.probes[:1], np.full((1, count), np.nan))

    def _gradients(self, positions: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """At positions and predictors whose leading axes broadcast together."""
        lead = np.broadcast_shapes(positions.shape[:-1], predictors.shape[:-1])
        rows = (np.broadcast_to(x, (*lead, x.shape[-1])) for x in (positions, predictors))
        found = self._each(*(x.reshape(-1, x.shape[-1]) for x in rows))[1]
        return found.reshape(*lead, -1)

    @np.errstate(all="ignore")
    def at_draws(
        self, draws: np.ndarray, old: Approximation, rng: np.random.Generator, whole: bool = True
    ) -> tuple[Approximation | None, int]:
        """The approximation around these positions, or None if the gradient is not finite.

        Unless ``whole``, it holds only while the unknowns outside the block stay where they are.
        """
        fit = self._blank._replace(reference=draws.mean(0))
        if not (size := len(fit.centre)):
            return fit, 0
        predictors, gradients = self._each(draws, np.full((len(draws), size), np.nan))
        centre, spread = predictors.mean(0), predictors.std(0)
        followed = len(self._block.covariates) * whole
        each = 2 * (self._colours.max() + 1 + followed)
        count = min(TUNING.evaluations, TUNING.elements // draws.shape[1]) // each
        if min(count, len(draws)) >= TUNING.points[0]:
            chosen = np.linspace(0, len(draws) - 1, min(count, len(draws), TUNING.points[1]))
            positions, points = (x[chosen.astype(int)] for x in (draws, predictors))
        else:  # what is missing from the pattern averages out over random signs
            repeats = 1 if self._complete else TUNING.points[1]
            positions, points = (np.tile(x, (repeats, 1)) for x in (fit.reference, centre))

        widths = self._widths(old.curvature, 1 + np.abs(centre))
        curvatures = self._curvatures(positions, points, TUNING.step * widths, rng)
        fit = fit._replace(centre=centre, step_length=np.array(float(whole)))
        spent = len(draws) + each * len(points)
        if whole:
            widths = self._widths(curvatures.mean(0), spread if len(draws) > 1 else widths)
            offset = widths * rng.choice([-1.0, 1.0], size)
            ends = centre + np.array([offset, -offset])
            at_ends = self._gradients(fit.reference, ends)
            local = curvatures.mean(0) @ (offset[self._rows] * offset[self._columns])
            if len(draws) > 1 and (at_ends[1] - at_ends[0]) @ offset > 4 * abs(local):
                # The curvature lies in kinks, as of a Laplace likelihood, which small steps miss.
                curvatures = self._curvatures(positions, points, widths, rng)
                spent += each * len(points)
            if followed:
                indices = self._block.covariates.indices
                steps = 1e-6 * (1e-3 + np.abs(fit.reference) + draws.std(0))[indices]
                shifts = np.zeros((followed, draws.shape[1]))
                shifts[np.arange(followed), indices] = steps
                fit = self._with_log_factor(fit, shifts, ends, at_ends, widths)
                fit = self._with_cross(fit, shifts, positions, points)
            spent += 2 + 2 * followed
        shifted = self._block.covariates.distances(draws, fit.reference)[1] @ fit.cross
        curvatures *= self._unscaling(fit, positions)[:, self._rows]
        fit = fit._replace(
            gradient=(gradients * self._unscaling(fit, draws) - shifted).mean(0),
            curvature=curvatures.mean(0),
        )
        if not all(np.isfinite(field).all() for field in fit):
            return None, spent
        return fit._replace(curvature=self._positive_definite(fit.curvature, centre)), spent

    def _with_log_factor(
        self,
        fit: Approximation,
        shifts: np.ndarray,
        points: np.ndarray,
        gradients: np.ndarray,
        widths: np.ndarray,
    ) -> Approximation:
        """Find the covariates that only rescale the likelihood, from its gradient at two points."""
        moved, weights = fit.reference + shifts, widths * self._block.in_likelihood
        steps = self._block.covariates.distances(moved, fit.reference)[0].sum(1)
        changes = (self._gradients(moved[:, None], points) - gradients) * weights
        gradients = gradients * weights
        difference = gradients[0] - gradients[1]
        rates = (changes[:, 0] - changes[:, 1]) @ difference / (difference @ difference)
        left = np.sum((changes - rates[:, None, None] * gradients) ** 2, axis=(1, 2))
        rescales = left < TUNING.unexplained * np.sum(changes**2, axis=(1, 2))
        return fit._replace(log_factor=np.where(rescales, np.log1p(rates) / steps, 0.0))

    def _with_cross(
        self, fit: Approximation, shifts: np.ndarray, positions: np.ndarray, points: np.ndarray
    ) -> Approximation:
        """Find how else the gradient changes with each covariate."""
        up, down = positions[:, None] + shifts, positions[:, None] - shifts
        above, below = (
            self._gradients(x, points[:, None]) * self._unscaling(fit, x) for x in (up, down)
        )
        steps = self._block.covariates.distances(up, down)[1].sum(-1, keepdims=True)
        return fit._replace(cross=np.where(steps == 0, 0, (above - below) / steps).mean(0))

    def _unscaling(self, fit: Approximation, positions: np.ndarray) -> np.ndarray:
        logs = self._block.covariates.distances(positions, fit.reference)[0] @ fit.log_factor
        return np.where(self._block.in_likelihood, np.exp(-logs)[..., np.newaxis], 1)

    def _widths(self, curvature: np.ndarray, most: np.ndarray) -> np.ndarray:
        """The standard deviations that the likelihood alone implies, up to a limit."""
        return np.maximum(np.fmin(np.abs(curvature[self._diagonal]) ** -0.5, most), 1e-100)

    def _curvatures(
        self, positions: np.ndarray, points: np.ndarray, steps: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """For each point, the entries of minus the Hessian, by central differences."""
        steps = steps * rng.choice([-1.0, 1.0], points.shape)
        seeds = self._colours == np.arange(self._colours.max() + 1)[:, np.newaxis]
        offsets = np.array([seeds * steps[:, None], seeds * -steps[:, None]])
        up, down = self._gradients(positions[:, None], points[:, None] + offsets)
        rows, columns = self._read_at
        return (down - up)[:, self._colours[columns], rows] / (2 * steps[:, columns])

    def _positive_definite(self, curvature: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """With a positive diagonal, and the other entries shrunk as little as will do."""
        diagonal = np.maximum(np.abs(curvature[self._diagonal]), 1e-12 / (1 + centre**2))
        if self._diagonal.all():
            return diagonal
        scales = np.sqrt(diagonal[self._rows] * diagonal[self._columns])
        correlations = np.clip(curvature / scales, -1, 1)
        for shift in _SHIFTS:
            if self._factorises(shrunk := np.where(self._diagonal, 1, correlations / (1 + shift))):
                return shrunk * scales
        return self._diagonal * scales

    @cached_property
    def _ranks(self) -> np.ndarray:
        return np.argsort(minimum_degree(self._pattern))

    def _factorises(self, entries: np.ndarray) -> bool:
        from scipy import sparse

        try:
            if self._pattern.shape[0] <= _MAX_DENSE:
                matrix = np.zeros(self._pattern.shape)
                matrix[self._rows, self._columns] = entries
                return bool(np.linalg.cholesky(matrix)[-1, -1] > 0)
            ordered = sparse.csc_array(
                (entries, (self._ranks[self._rows], self._ranks[self._columns]))
            )
            return bool(unpivoted_lu(ordered).U.diagonal().min() > 0)
        except (np.linalg.LinAlgError, RuntimeError):  # SuperLU's error for a pivot of 0
            return False

    def at_mode(
        self,
        position: np.ndarray,
        log_density: Callable[[np.ndarray], np.ndarray],
        mean: Callable[[Approximation], np.ndarray],
        rng: np.random.Generator,
    ) -> tuple[Approximation | None, int]:
        """Laplace's approximation given the unknowns outside the block, by damped Newton steps.

        ``log_density`` takes rows of the model's positions. ``mean`` gives the reference position
        with the block at its approximate conditional mean.
        """
        old, spent, height = self._blank, 0, log_density(position[np.newaxis])[0]
        enough = 0.1 + 0.01 * len(self._block.coordinates)
        for _ in range(TUNING.newton_steps):
            fit, count = self.at_draws(position[np.newaxis], old, rng, whole=False)
            if fit is None:
                return None, spent + count
            trials = position + np.outer(_FRACTIONS, mean(fit) - position)
            heights = log_density(trials)
            old, spent, gain = fit, spent + count + len(trials), heights.max() - height
            if gain > 0:
                position, height = trials[heights.argmax()], heights.max()
            if not gain > enough:
                break
        fit, count = self.at_draws(position[np.newaxis], old, rng)
        return fit, spent + count
