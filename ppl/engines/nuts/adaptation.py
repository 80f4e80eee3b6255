"""One chain's warm-up under NUTS.

Within a window the step size follows the acceptance rate, by the Robbins-Monro method. At the end
of each, the metric is fitted again to the draws and their gradients. The step size for sampling is
the geometric mean over the later part of the last stretch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppl.engines.nuts.dynamics import MAX_MATRIX, Dynamics, Run, leapfrog_cost, metric_of
from ppl.engines.nuts.lengths import extra_doublings, without_last_doubling
from ppl.engines.nuts.settings import TUNING
from ppl.inference.chains.covariance import MetricAdapter, carried_step_size, window_capacity
from ppl.inference.chains.ridges import ridge_basis
from ppl.inference.chains.settings import TUNING as CHAIN_TUNING
from ppl.inference.chains.windows import Window
from ppl.inference.modes.search import Mode
from ppl.kernels import nuts
from ppl.kernels.metric import Metric, first_scale
from ppl.runtime.work import State

# The columns of a state's "history", which has a row for each transition of the current window.
HISTORY = ("n_steps", "ending", "step_size")


@dataclass(frozen=True)
class Adaptation:
    """Tunes a chain's metric and step size.

    During warm-up a state keeps recent positions as ``"draws"``, and their gradients as
    ``"slopes"``. In the last stretch, a large model's ``"trace"`` has positions and log densities.

    Attributes:
        dynamics: The compiled transitions.
        kind: The engine's ``metric`` setting.
        goal: The acceptance rate to aim for.
        revise: Before each fit of the metric, it may move the state and its draws to new
            coordinates. It is also given the number of fits that are left.
    """

    dynamics: Dynamics
    kind: str
    goal: float
    revise: Callable[[State, int, np.random.Generator], State] | None = None

    def first_state(
        self, position: np.ndarray, mode: Mode | None, standardised: np.ndarray | None = None
    ) -> State:
        """Start a chain.

        Args:
            position: Where it starts.
            mode: A nearby mode, whose Laplace approximation gives the first metric.
            standardised: The coordinates that should be about standard normal, if any.

        Returns:
            The chain's state.
        """
        size, (value, gradient) = len(position), self.dynamics.evaluate(position[np.newaxis])
        step_size, curvature = size**-0.25, 0.0  # which suits a standard normal distribution
        if mode is None:
            unexpected = gradient[0].copy()
            if standardised is not None and self._is_large:
                unexpected[standardised] += position[standardised]
                step_size, curvature = nuts.MAX_FITTED_STEP, 1.0
            metric = Metric.diagonal(first_scale(unexpected))
            step_size *= CHAIN_TUNING.blind_step_share
        else:
            metric = Metric.of_covariance(mode.factor)
            if self.kind == "diagonal":
                metric, step_size = metric.truncated(0), step_size * metric.stretch.min()
            elif not self._directions_are_free:
                metric = metric.truncated(np.sum(np.abs(np.log(metric.stretch)) > math.log(2) / 2))
        return metric._asdict() | {
            "point": np.concatenate([position, metric.white_gradients(gradient[0]), value, value]),
            "step_size": step_size,
            "curvature": curvature,
            "mean_steps": 32.0,  # a guess, by which the first chunk is sized
            "gradients": 1,
            "draws": np.zeros((0, size)),
            "slopes": np.zeros((0, size)),
            "history": np.zeros((0, len(HISTORY))),
        }

    def advance(
        self, state: State, rng: np.random.Generator, done: int, warmup: int
    ) -> tuple[State, int]:
        """Make some transitions, all within one window.

        Args:
            state: The chain's state.
            rng: The source of random numbers.
            done: The number of transitions so far.
            warmup: The length of the whole warm-up.

        Returns:
            The new state, and the number of transitions made.
        """
        window = Window.at(done, warmup)
        state, run = self._tune_step_size(state, rng, window, done, warmup)
        count = len(run.points)
        if window.fits_left:
            state = self._remember(state, run, window, done)
        elif self._is_large:
            state = _with_trace(state, run)
        if done + count < window.end:
            return state, count
        if window.fits_left:
            if self.revise:
                state = self.revise(state, window.fits_left, rng)
            return self._close_window(state, last=window.fits_left == 1), count
        return self._finished(state), count

    def _tune_step_size(
        self, state: State, rng: np.random.Generator, window: Window, done: int, warmup: int
    ) -> tuple[State, Run]:
        """Transitions up to the window's end, or until a chunk's work is done."""
        ages = np.arange(done, window.end) - window.begin  # gains start afresh with each metric
        gains = (3 if window.begin == 0 else 2) / (ages + 2.0) ** CHAIN_TUNING.gain_decay
        early = window.end <= TUNING.early_share * warmup
        budget = TUNING.chunk_cost / leapfrog_cost(self.dynamics.target, len(state["stretch"]))
        depth = TUNING.early_depth if early else None
        run = self.dynamics.run(state, rng, gains, self.goal, depth=depth, budget=budget)
        stats = run.stats
        change = gains[len(run.points) - 1] * (stats["acceptance_rate"][-1] - self.goal)
        rows = np.stack([stats[name] for name in HISTORY], 1)
        history = np.concatenate([state["history"][: done - window.begin], rows])
        return state | {
            "point": run.points[-1].copy(),
            "step_size": np.clip(stats["step_size"][-1] * math.exp(change), *TUNING.step_range),
            "gradients": state["gradients"] + int(stats["n_steps"].sum()),
            "mean_steps": history[:, HISTORY.index("n_steps")].mean(),
            "history": history,
        }, run

    def _remember(self, state: State, run: Run, window: Window, done: int) -> State:
        capacity = window_capacity(len(state["scale"]), self.kind == "dense")
        new = {"draws": run.positions, "slopes": metric_of(state).plain_gradients(run.forces)}
        return state | {
            name: window.remember(state[name], rows, done, capacity) for name, rows in new.items()
        }

    def _close_window(self, state: State, last: bool) -> State:
        """The state with a metric fitted to its ``"draws"`` and ``"slopes"``."""
        old, draws, slopes = metric_of(state), state["draws"], state["slopes"]
        adapter, spent = self._adapter(state, last), []

        def ridges(*window: np.ndarray) -> np.ndarray:
            basis, count = ridge_basis(self.dynamics.evaluate, *window)
            spent.append(count)
            return basis

        if last and 2 * len(draws) < len(old.scale):  # too few draws to span the space
            adapter = replace(adapter, ridges=ridges)
        new = adapter.refitted(old, draws, slopes, last)
        state = state | {"gradients": state["gradients"] + sum(spent)}
        if self._is_large and len(recent := slopes[len(slopes) // 2 :]) > 1:
            curvature = np.square(new.stiffness(recent)) / recent[1:].size
            state = state | {"curvature": np.nan_to_num(curvature, posinf=0)}
        if last:
            state = state | {"draws": draws[:0].copy(), "slopes": slopes[:0].copy()}
        if new is old:
            return state
        exact_step = nuts.MAX_FITTED_STEP if self._is_large else 0.0
        step_size = carried_step_size(state["step_size"], old, new, slopes, exact_step)
        return _with_metric(state, new) | {"step_size": step_size}

    def _finished(self, state: State) -> State:
        """The state with the step size and the length of trajectory that it will sample with."""
        steps, _, sizes = state["history"].T
        later = slice(len(sizes) // 3, None)
        size = np.exp(np.log(np.append(sizes[later], state["step_size"])).mean())
        if not self._is_large:
            return state | {"step_size": size}
        extra = extra_doublings(state["trace"][:, :-1], state["trace"][:, -1])
        return {name: value for name, value in state.items() if name != "trace"} | {
            "step_size": without_last_doubling(size, sizes, steps),
            "extra_doublings": extra,
            "mean_steps": min(state["mean_steps"] * 2**extra, 2**self.dynamics.max_depth - 1),
        }

    @property
    def _is_large(self) -> bool:
        """Whether the number of coordinates, and not the worst of them, sets steps and U-turns."""
        return self.dynamics.target.size > MAX_MATRIX

    @property
    def _directions_are_free(self) -> bool:
        """Whether the metric is a whole matrix, so that a step costs the same at any rank."""
        return self.kind == "dense" or (self.kind == "auto" and not self._is_large)

    def _adapter(self, state: State, last: bool) -> MetricAdapter:
        target, max_rank = self.dynamics.target, self.dynamics.most_rank
        if self._directions_are_free:
            return MetricAdapter(max_rank, dense=self.kind == "dense")
        if self.kind == "diagonal" or (not last and self._moves_easily(state)):
            return MetricAdapter(0)
        return MetricAdapter(max_rank, leapfrog_cost(target, 1) / leapfrog_cost(target) - 1)

    def _moves_easily(self, state: State) -> bool:
        """A low-rank fit is expensive, and can wait while a chain moves as on a standard normal."""
        size = len(state["scale"])
        easy = state["mean_steps"] < 5 * size**0.25 and state["step_size"] > 0.8 * size**-0.25
        return self.kind == "auto" and not len(state["stretch"]) and easy


def _with_trace(state: State, run: Run) -> State:
    rows = np.column_stack([run.positions, run.stats["lp"]])
    trace = np.vstack([state.get("trace", rows[:0]), rows])
    return state | {"trace": trace[-window_capacity(len(state["scale"])) :]}


def _with_metric(state: State, metric: Metric) -> State:
    point, size = state["point"].copy(), len(metric.scale)
    point[size:-2] = metric.white_gradients(metric_of(state).plain_gradients(point[size:-2]))
    return state | metric._asdict() | {"point": point}


def diverged_when_tuned(state: State) -> bool:
    """Look for a divergence in the warm-up's last stretch, at about the step size that it chose.

    Args:
        state: A chain's state after warm-up.

    Returns:
        Whether there was one.
    """
    last = dict(zip(HISTORY, state["history"].T, strict=True))
    usual = last["step_size"] < TUNING.similar_step * state["step_size"]
    return bool(np.any(usual & (last["ending"] == nuts.DIVERGED)))
