"""A chain's standardised coordinates: learnt early in its warm-up, and then frozen.

The approximation that defines them is part of the chain's state, and an argument of the compiled
kernel. The same kernel evaluates the model as written, and maps draws back to the model's
coordinates, so that a fit compiles once. Only a costly likelihood pays for a second compilation.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl.compiler.rewrites.standardise import Approximation, Standardisation, find_effects
from ppl.compiler.target import Target
from ppl.engines.nuts.dynamics import Dynamics, effects_of, metric_of
from ppl.engines.nuts.settings import TUNING
from ppl.inference.likelihood_fit import LikelihoodFit
from ppl.kernels import nuts
from ppl.kernels.rowwise import in_turn
from ppl.runtime.work import State
from ppl.staging import Staged, spec, stage
from ppl.staging.background import add_chore

# What the kernel's function gives: a density and its gradient, or the model's density and position.
_AS_WRITTEN, _STANDARDISED, _MAP_BACK = map(np.array, (0.0, 1.0, 2.0))
_PREFIX = "standardisation/"


def _stage(target: Target, effects: Standardisation) -> Staged:
    def function(fit: Approximation, task: Any, point: Any) -> tuple[Any, Any]:
        mapped = task != _AS_WRITTEN

        def back(point: Any) -> tuple[Any, Any]:
            # The inner choice keeps any NaN of an unused map out of the gradient.
            position, log_jacobian = effects.back(fit, jnp.where(mapped, point, fit.reference))
            return jnp.where(mapped, position, point), jnp.where(mapped, log_jacobian, 0.0)

        (position, log_jacobian), pull = jax.vjp(back, point)
        value, gradient = target.value_and_grad(position)
        [gradient] = pull((gradient, jnp.ones(())))
        return (
            jnp.where(task == _MAP_BACK, jnp.fmax(value, nuts.UNUSABLE / 10), value + log_jacobian),
            jnp.where(task == _MAP_BACK, position, gradient),
        )

    return stage(function, effects.blank, spec(), spec((target.size,)))


def approximation_of(state: State) -> Approximation | None:
    """None for a chain that samples the model as it is written."""
    if _PREFIX + "reference" not in state:
        return None
    return Approximation(*(state[_PREFIX + field] for field in Approximation._fields))


def _with_approximation(state: State, fit: Approximation | None) -> State:
    others = {key: value for key, value in state.items() if not key.startswith(_PREFIX)}
    return others | ({} if fit is None else {_PREFIX + k: v for k, v in fit._asdict().items()})


def poorly_standardised(states: list[State]) -> list[int]:
    """The chains whose steps are far smaller than those that a standardisation gave another."""
    best = max((state["step_size"] for state in states if approximation_of(state)), default=0)
    return [i for i, state in enumerate(states) if state["step_size"] < TUNING.poor_step * best]


def _coupling(draws: np.ndarray, gradients: np.ndarray) -> float:
    """How tightly the other coordinates hold the least free one.

    A coordinate's variance times that of its gradient is 1 if it is normal and independent of the
    rest. In general it is about the ratio of its marginal to its conditional variance.
    """
    return float(np.max(draws.var(0) * gradients.var(0), initial=1))


def _is_in_a_funnel(state: State, fits_left: int) -> bool:
    """Judged only in the last two windows that may change coordinates, which have enough draws.

    Both halves of the window must show it, since one excursion into a tail can inflate a variance.
    """
    halves = (np.array_split(state[name], 2) for name in ("draws", "slopes"))
    return fits_left <= 3 and min(map(_coupling, *halves)) > TUNING.funnel_coupling


@dataclass(frozen=True)
class Coordinates:
    """Learns and applies the standardisation of a target's normal effects."""

    plain: Dynamics

    @property
    def effects(self) -> Standardisation:
        found = find_effects(self.plain.target.program)
        assert found is not None
        return found

    @property
    def _deferred(self) -> bool:
        """Whether the map is built and compiled only once a chain turns out to need it."""
        return effects_of(self.plain.target) is None

    def _bound(self, fit: Approximation, task: np.ndarray) -> Dynamics:
        def build() -> Staged:
            if self._is_costly:
                add_chore(lambda: self._map_alone(self.effects.blank, self.effects.block.probes))
            add_chore(lambda: self._learner.prepare())
            return _stage(self.plain.target, self.effects)

        staged = self.plain.target.program.memo("standardised", build)
        return replace(self.plain, function=staged.partial(fit, task))

    def dynamics(self, fit: Approximation | None) -> Dynamics:
        """In the coordinates that an approximation defines, or in the model's."""
        if fit is None:
            return self.plain if self._deferred else self._bound(self.effects.blank, _AS_WRITTEN)
        return self._bound(fit, _STANDARDISED)

    def back(self, fit: Approximation, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the model's log density and position."""
        return self._bound(fit, _MAP_BACK).evaluate(points)

    def draws_back(
        self, fit: Approximation, points: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """As `back`, for points whose log density is known. It also counts the gradients taken."""
        if not self._is_costly:
            return *self.back(fit, points), len(points)
        results = self._map_alone(fit, points)
        return heights - results[:, -1], results[:, :-1], 0

    @property
    def _is_costly(self) -> bool:
        return self.plain.target.value_and_grad.cost >= TUNING.costly_gradient

    def _map_alone(self, fit: Approximation, points: np.ndarray) -> np.ndarray:
        """For each row, the model's position and then the log Jacobian."""
        target, effects = self.plain.target, self.effects
        back = target.staged("map back", effects.back, effects.blank, spec((target.size,)))
        return in_turn(back.partial(fit), points)

    @property
    def _learner(self) -> LikelihoodFit:
        return self.plain.target.program.memo("likelihood fit", lambda: LikelihoodFit(self.effects))

    def _with_block(self, points: np.ndarray, values: Any) -> np.ndarray:
        points = points.copy()
        points[..., self.effects.block.coordinates] = values
        return points

    def _plausible(self, fit: Approximation, points: np.ndarray, height: float) -> np.ndarray:
        """Whether each point maps to about the model's density ``height``, or above."""
        size = len(self.effects.block.coordinates)
        return self.back(fit, points)[0] >= height - TUNING.plausible_drop * (3 + np.sqrt(size))

    @np.errstate(all="ignore")
    def begin(
        self, position: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, State, int]:
        """From a starting position: a first point, the state that maps it, and the work done.

        Where no normal approximation holds yet, the chain begins in the model's coordinates.
        """
        if self._deferred:
            return position, {}, 0
        written, size = self.dynamics(None), len(self.effects.block.coordinates)

        def mean(fit: Approximation) -> np.ndarray:
            return self.back(fit, self._with_block(fit.reference[np.newaxis], 0))[1][0]

        fit, spent = self._learner.at_mode(position, lambda x: written.evaluate(x)[0], mean, rng)
        if fit is None:
            return position, {}, spent
        # A draw from the approximation, shrunk if the likelihood finds it implausible.
        draws = np.outer(0.5 ** np.arange(3), rng.standard_normal(size))
        points = self._with_block(np.tile(position, (len(draws), 1)), draws)
        plausible = self._plausible(fit, points, written.evaluate(fit.reference[None])[0][0] - size)
        if not plausible.any():
            return position, {}, spent + 4
        return points[plausible.argmax()], _with_approximation({}, fit), spent + 4

    @np.errstate(all="ignore")
    def revise(self, state: State, fits_left: int, rng: np.random.Generator) -> State:
        """At the end of a window. The metric's last fit is in coordinates that are frozen."""
        if fits_left < 2:
            return state
        old, misfit = approximation_of(state), 0.0
        if not old and self._deferred and not _is_in_a_funnel(state, fits_left):
            return state
        if old:
            # The gradient of a standard normal density is minus the point.
            errors = (state["draws"] + state["slopes"])[:, self.effects.block.coordinates]
            can_wait = fits_left > 2 and self._is_costly
            enough = TUNING.passable_misfit if can_wait else TUNING.exact_misfit
            if (misfit := np.square(errors).mean()) < enough:
                return state
        state = self._refitted(state, old, rng)
        if (fit := approximation_of(state)) is None:
            return state
        if old and fit.reference is old.reference and not misfit < TUNING.hopeless_misfit:
            return self._moved(state, None, self._in_model(state, fit))
        return self._if_worse_as_written(state, fit) if fits_left == 2 else state

    def _in_model(self, state: State, fit: Approximation) -> np.ndarray:
        return self.back(fit, self._recent(state, len(state["draws"])))[1]

    def _recent(self, state: State, count: int) -> np.ndarray:
        """Some of the window's later draws, and then the chain's point."""
        draws = state["draws"][len(state["draws"]) // 3 : -1]
        return np.vstack([draws[:: len(draws) // count + 1], state["point"][: draws.shape[1]]])

    def _refitted(self, state: State, old: Approximation | None, rng: np.random.Generator) -> State:
        chosen = self._recent(state, TUNING.refit_draws)
        heights, positions = self.back(old, chosen) if old else (state["point"][-2:-1], chosen)
        fit, spent = self._learner.at_draws(positions, old or self.effects.blank, rng)
        state = state | {"gradients": state["gradients"] + spent + len(chosen) + 4}
        if fit is None:
            return state
        # The same points suit the new map, unless they were making up for a poor old one.
        kept = self._recent(state, len(state["draws"]))
        size = len(self.effects.block.coordinates)
        fresh = self._with_block(kept, rng.standard_normal((len(kept), size)))
        last = np.array([kept[-1], fresh[-1]])
        values = self.dynamics(fit).evaluate(last)[0]
        values[~self._plausible(fit, last, heights[-1] - 0.05 * size)] = -np.inf
        if old and values[0] > values[1] - 3 * np.sqrt(size):
            return self._moved(state, fit, kept)
        return self._moved(state, fit, fresh) if values[1] > -np.inf else state

    def _moved(self, state: State, fit: Approximation | None, points: np.ndarray) -> State:
        """The state in other coordinates, at the last of these points, if that is possible."""
        values, gradients = self.dynamics(fit).evaluate(points)
        state = state | {"gradients": state["gradients"] + len(points)}
        # The metric is fitted to these next, so none may be far out in a tail.
        usable = values > values[-1] - 100 - points.shape[1]
        if usable.sum() < 0.8 * len(points):
            return state
        white = metric_of(state).white_gradients(gradients[-1])
        point = np.concatenate([points[-1], white, values[-1:], values[-1:]])
        moved = {"point": point, "draws": points[usable], "slopes": gradients[usable]}
        return _with_approximation(state, fit) | moved

    def _if_worse_as_written(self, state: State, fit: Approximation) -> State:
        """Go back to the model's coordinates if the effects hold the others less tightly there."""
        draws, slopes = (self._outside(state[name]) for name in ("draws", "slopes"))
        if (standardised := _coupling(draws, slopes)) < TUNING.fallback_coupling:
            return state
        positions = self._in_model(state, fit)
        written = _coupling(draws, self._outside(self.dynamics(None).evaluate(positions)[1]))
        state = state | {"gradients": state["gradients"] + 2 * len(positions)}
        if TUNING.fallback_coupling * written < standardised:
            return self._moved(state, None, positions)
        return state

    def _outside(self, rows: np.ndarray) -> np.ndarray:
        return np.delete(rows, self.effects.block.coordinates, axis=1)
