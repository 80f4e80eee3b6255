"""Run the compiled transitions from a chain's state."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from ppl.compiler.rewrites.standardise import Standardisation, Standardise, deferred, find_effects
from ppl.compiler.target import Target
from ppl.dist.stream import new_seeds
from ppl.kernels import nuts
from ppl.kernels.metric import Metric
from ppl.runtime.work import State
from ppl.staging import Staged

MAX_MATRIX = 40  # up to this many coordinates, every metric is applied as one matrix


class Run(NamedTuple):
    """Some transitions. A point is position, whitened gradient, log density and energy."""

    points: np.ndarray
    stats: dict[str, np.ndarray]

    @property
    def positions(self) -> np.ndarray:
        return self.points[:, : self.points.shape[1] // 2 - 1]

    @property
    def forces(self) -> np.ndarray:
        return self.points[:, self.points.shape[1] // 2 - 1 : -2]


def metric_of(state: State) -> Metric:
    return Metric(*(state[field] for field in Metric._fields))


def effects_of(target: Target) -> Standardisation | None:
    """The normal effects that the chains are to standardise from the start, if any."""
    wanted = Standardise() in target.rewrites and not deferred(target.program)
    return find_effects(target.program) if wanted else None


def leapfrog_cost(target: Target, rank: int = 0) -> float:
    """A rough time for one step in nanoseconds."""
    mapping = effects.cost if (effects := effects_of(target)) else 0
    return 2 * target.value_and_grad.cost + mapping + 500 + (15 + rank) * target.size


@lru_cache(maxsize=2)
def _no_directions(blocks: int, size: int) -> Any:
    """Kept on the device, which saves a copy of megabytes at each call."""
    return jax.device_put(np.zeros((blocks, nuts.BLOCK, size)))


@dataclass(frozen=True)
class Dynamics:
    """The one compiled program of a fit: its shapes depend on these settings alone."""

    target: Target
    max_depth: int
    dense: bool
    function: Staged | None = None  # the log density and its gradient, if not the target's own

    @property
    def rows(self) -> int:
        """The most transitions in one call. Every call, however short, fills arrays this long."""
        size = self.target.size
        return 1000 if size <= 16 else 500 if size <= 32 else min(max(2**17 // size, 4), 250)

    @property
    def most_rank(self) -> int:
        size = self.target.size
        return size if self.dense else min(size, 256, max(16, 2**19 // size))

    def _factor(self, metric: Metric) -> nuts.Factor:
        size = self.target.size
        if size <= MAX_MATRIX:
            return nuts.Dense(metric.white_gradients(np.eye(size)))
        blocks = -(-self.most_rank // nuts.BLOCK)
        if not metric.rank:
            unused = _no_directions(blocks, size), np.zeros((blocks, nuts.BLOCK))
            return nuts.LowRank(metric.scale, *unused, np.int64(0))
        directions, excess = np.zeros((blocks * nuts.BLOCK, size)), np.zeros(blocks * nuts.BLOCK)
        directions[: metric.rank], excess[: metric.rank] = metric.directions, metric.stretch - 1
        return nuts.LowRank(
            metric.scale,
            directions.reshape(blocks, nuts.BLOCK, size),
            excess.reshape(blocks, nuts.BLOCK),
            np.int64(-(-metric.rank // nuts.BLOCK)),
        )

    def run(
        self,
        state: State,
        rng: np.random.Generator,
        gains: np.ndarray,
        goal: float = 0.0,
        depth: int | None = None,
        budget: float = np.inf,
    ) -> Run:
        """A transition for each gain, up to `rows` of them, or until ``budget`` steps are taken."""
        size, count = self.target.size, min(len(gains), self.rows)
        # Seeds first, so that a transition's random numbers do not depend on how many follow it.
        seeds, noise = new_seeds(rng, self.rows), np.zeros((self.rows, size + 1))
        rng.standard_normal(out=noise[:count])
        noise[:count, -1] = gains[:count]
        most_steps = 2 ** min(depth or self.max_depth, self.max_depth) - 1
        optional = (state.get(name, 0) for name in ("curvature", "extra_doublings"))
        settings = count, budget, goal, *nuts.Stepping(state["step_size"], most_steps, *optional)
        factor = self._factor(metric_of(state))
        records = self._call(factor, state["point"], settings, noise, seeds)
        records = records[: np.count_nonzero(records[:, 2 * size + nuts.COLUMNS.index("n_steps")])]
        stats = dict(zip(nuts.COLUMNS, records[:, 2 * size :].T.copy(), strict=True))
        return Run(records[:, : 2 * size + 2], stats)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient at each row; -inf where either is not finite."""
        size = self.target.size
        results = np.empty((len(positions), size + 1))
        noise, seeds = np.zeros((self.rows, size + 1)), np.zeros(self.rows, np.uint64)
        for start in range(0, len(positions), self.rows):
            count = min(self.rows, len(positions) - start)
            noise[:count, :size] = positions[start : start + count]
            settings = count, np.inf, 0, *nuts.Stepping(size=0, most=1)
            records = self._call(self._unit, np.zeros(2 * size + 2), settings, noise, seeds)
            results[start : start + count] = records[:count, size : 2 * size + 1]
        return np.where(results[:, -1] > nuts.UNUSABLE, results[:, -1], -np.inf), results[:, :-1]

    @cached_property
    def _unit(self) -> nuts.Factor:
        return self._factor(Metric.diagonal(np.ones(self.target.size)))

    def _call(
        self, factor: nuts.Factor, point: np.ndarray, settings: tuple[float, ...], *random: Any
    ) -> np.ndarray:
        function, numbers = self.function or self.target.value_and_grad, np.array(settings, float)
        return np.asarray(
            nuts.transitions(function, factor, point, numbers, *random, max_depth=self.max_depth)
        )
