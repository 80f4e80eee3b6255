"""The NUTS engine: its settings, and the phases of a fit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.compiler.rewrites.marginalise import Marginalise
from ppl.compiler.rewrites.seam import Rewrite
from ppl.compiler.rewrites.standardise import Standardise
from ppl.compiler.target import Target
from ppl.engines.chain import ChainEngine
from ppl.engines.chain_work import WarmUp, states_of, with_counter
from ppl.engines.nuts.adaptation import Adaptation, diverged_when_tuned
from ppl.engines.nuts.coordinates import Coordinates, approximation_of, poorly_standardised
from ppl.engines.nuts.dynamics import MAX_MATRIX, Dynamics, effects_of, leapfrog_cost
from ppl.engines.nuts.review import trajectory_warnings
from ppl.engines.nuts.settings import TUNING
from ppl.engines.protocol import Outcome
from ppl.errors import InferenceError, ModelError, require_between, require_choice, require_count
from ppl.inference.chain_starts import nearest_mode
from ppl.inference.gradients import Gradients, has_gradient
from ppl.inference.modes.search import search
from ppl.kernels import nuts
from ppl.runtime.driver import Driver
from ppl.runtime.work import Records, State


def obstacle(target: Target) -> str | None:
    """Why NUTS cannot fit a target, or None if it can."""
    for site in target.layout.sites:
        if site.discrete:
            why = Marginalise().obstacle(target.program)
            return (
                f"NUTS follows gradients, so it cannot sample the discrete unknown {site.name!r}. "
                + (f"It cannot be summed out, because {why}. " if why else "")
                + "Use engine='gibbs', 'metropolis' or 'smc', or leave the choice to engine='auto'."
                + site.line
            )
    if not has_gradient(target):
        return (
            "NUTS follows gradients, and JAX cannot differentiate this model: look for a "
            "lax.while_loop or a callback. Use engine='gibbs', 'metropolis' or 'smc', or leave "
            "the choice to engine='auto'."
        )
    return None


@dataclass(frozen=True)
class NUTS(ChainEngine):
    """The no-U-turn sampler: Hamiltonian Monte Carlo that tunes itself, for continuous unknowns.

    Each transition simulates Hamiltonian dynamics forward and backward until the trajectory turns
    back on itself, and then draws one of its points. The warm-up tunes the step size and the metric
    (the mass matrix).

    Args:
        target_accept: The mean acceptance that the step size is tuned to. From 0.8 up, steps are
            made smaller still if there are divergences.
        max_depth: A trajectory has fewer than ``2**max_depth`` steps.
        metric: ``"diagonal"``, ``"dense"``, ``"low_rank"``, or ``"auto"`` for whichever the
            warm-up shows to be best.
    """

    target_accept: float = TUNING.default_accept
    max_depth: int = 10
    metric: str = "auto"

    needs_gradient: ClassVar[bool] = True
    thins: ClassVar[bool] = False
    _chunk_cost: ClassVar[float] = TUNING.chunk_cost

    def __post_init__(self) -> None:
        accept = require_between("target_accept", self.target_accept, 0, 1)
        object.__setattr__(self, "target_accept", accept)
        object.__setattr__(self, "max_depth", require_count("max_depth", self.max_depth))
        if self.max_depth > TUNING.max_depth_limit:
            raise ModelError(
                f"max_depth must be at most {TUNING.max_depth_limit}, not {self.max_depth}."
            )
        if isinstance(self.metric, str):
            object.__setattr__(self, "metric", self.metric.replace("-", "_"))
        require_choice("metric", self.metric, ("auto", "diagonal", "dense", "low_rank"))

    def rewrites(self, target: Target) -> tuple[Rewrite, ...]:
        return Marginalise(), Standardise()

    def _check(self, target: Target) -> None:
        if reason := obstacle(target):
            raise InferenceError(reason)
        if self.metric == "dense" and target.size > TUNING.max_dense:
            raise ModelError(
                f"metric='dense' is for at most {TUNING.max_dense} unknowns, and this model "
                f"has {target.size}. Use metric='low_rank' or 'auto'."
            )

    def _coordinates(self, target: Target) -> Coordinates | None:
        plain = Dynamics(target, self.max_depth, self.metric == "dense")
        return Coordinates(plain) if Standardise() in target.rewrites else None

    def _dynamics(self, target: Target, state: State) -> Dynamics:
        if coordinates := self._coordinates(target):
            return coordinates.dynamics(approximation_of(state))
        return Dynamics(target, self.max_depth, self.metric == "dense")

    def _adaptation(self, target: Target, state: State) -> Adaptation:
        coordinates = self._coordinates(target)
        revise = coordinates.revise if coordinates else None
        return Adaptation(self._dynamics(target, state), self.metric, self.target_accept, revise)

    def explain(self, target: Target) -> str:
        self._check(target)
        kind = "" if self.metric == "auto" else self.metric.replace("_", "-") + " "
        return (
            f"NUTS on {target.size} continuous coordinates, whose step size and {kind}mass matrix "
            f"are tuned in {self.default_warmup(target)} warm-up transitions."
        )

    def default_warmup(self, target: Target) -> int:
        return max(400, 4 * target.size * (self.metric == "dense"))

    def step_cost(self, target: Target, state: State) -> float:
        return float(state["mean_steps"]) * leapfrog_cost(target, len(state["stretch"]))

    def start(self, target: Target, position: np.ndarray, rng: np.random.Generator) -> State:
        mode = nearest_mode(search(target, self._gradients(target)), position)
        return self._adaptation(target, {}).first_state(position, mode)

    def adapt(
        self, target: Target, state: State, rng: np.random.Generator, done: int, warmup: int
    ) -> tuple[State, int]:
        if not done and (coordinates := self._coordinates(target)):
            point, mapping, spent = coordinates.begin(state["point"][: target.size], rng)
            if mapping:
                block = coordinates.effects.block.coordinates
                state = self._adaptation(target, mapping).first_state(point, None, block) | mapping
            state = state | {"gradients": state["gradients"] + spent}
        return self._adaptation(target, state).advance(state, rng, done, warmup)

    def advance(
        self, target: Target, state: State, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[State, Records]:
        dynamics, total = self._dynamics(target, state), draws * thin
        positions, parts = [], []
        for done in range(0, total, dynamics.rows):
            run = dynamics.run(state, rng, np.zeros(min(total - done, dynamics.rows)))
            state = state | {"point": run.points[-1].copy()}
            positions.append(run.positions[(-done - 1) % thin :: thin].copy())
            parts.append(run.stats)
        stats = {k: np.concatenate([p[k] for p in parts]).reshape(draws, thin) for k in parts[0]}
        # A draw's statistics include the transitions that were thinned out before it.
        steps, endings = stats["n_steps"].astype(np.int64), stats["ending"]
        records = {
            "position": np.concatenate(positions),
            **{name: stats[name][:, -1] for name in ("lp", "energy", "step_size")},
            "acceptance_rate": stats["acceptance_rate"].mean(1),
            "n_steps": steps.sum(1),
            "tree_depth": np.frexp(steps.max(1))[1].astype(np.int64),
            "diverging": (endings >= nuts.DIVERGED).any(1),
            "reached_max_treedepth": (endings == nuts.GROWING).any(1),
            "hit_wall": (endings == nuts.HIT_WALL).any(1),
        }
        spent = steps.sum()
        if (fit := approximation_of(state)) and (coordinates := self._coordinates(target)):
            records["lp"], records["position"], mapping = coordinates.draws_back(
                fit, records["position"], records["lp"]
            )
            spent += mapping
        return state | {"gradients": state["gradients"] + spent}, records

    def run(self, target: Target, driver: Driver) -> Outcome:
        self._check(target)
        return super().run(target, driver)

    def _warm_up(self, target: Target, driver: Driver, warmup: int) -> list[State]:
        """A chain that learnt poor coordinates on its way in from a far start warms up again.

        It starts from where it is, and not from a better chain, which could hide a second mode.
        """
        states = super()._warm_up(target, driver, warmup)
        if not (chains := poorly_standardised(states)):
            return states

        def start() -> list[State]:
            return with_counter([self._untuned(target, states[chain]) for chain in chains])

        units = driver.run("second warm-up", WarmUp(self, warmup), start)
        for chain, again in zip(chains, states_of(units), strict=True):
            better = max(states[chain], again, key=lambda state: state["step_size"])
            states[chain] = better | {"gradients": states[chain]["gradients"] + again["gradients"]}
        return states

    def _untuned(self, target: Target, state: State) -> State:
        """A first state at the chain's position."""
        position = state["point"][: target.size]
        if (fit := approximation_of(state)) and (coordinates := self._coordinates(target)):
            position = coordinates.back(fit, position[np.newaxis])[1][0]
        return self._adaptation(target, {}).first_state(position, None)

    def _gradients(self, target: Target) -> Gradients:
        """The sampler's own kernel, so that nothing else is compiled."""
        key = "nuts", self.max_depth, self.metric == "dense", effects_of(target) is None
        return Gradients(key, self._dynamics(target, {}).evaluate, TUNING.max_searched)

    def with_smaller_steps(self, target: Target, state: State, factor: float) -> State | None:
        if self.target_accept < TUNING.default_accept:
            return None
        steps = {
            "step_size": state["step_size"] * factor,
            "mean_steps": state["mean_steps"] / factor,
        }
        return state | steps

    def _diverged_in_warmup(self, state: State) -> bool:
        return diverged_when_tuned(state)

    def _divergence_remedy(self) -> str:
        return "So may NUTS(target_accept=0.99)." if self.target_accept < 0.99 else ""

    def _moved(self, state: State, best: State) -> State:
        return best | {"gradients": state["gradients"]}

    def review(self, target: Target, outcome: Outcome, states: list[State]) -> None:
        rank = max(len(state["stretch"]) for state in states)
        whole = self.metric != "low_rank" and (target.size <= MAX_MATRIX or rank > target.size / 2)
        outcome.attrs |= {
            "metric": "diagonal" if not rank else "dense" if whole else "low_rank",
            "gradient_evaluations": sum(int(state["gradients"]) for state in states),
        }
        plain = sum(not approximation_of(state) for state in states)
        if plain and Standardise() in target.rewrites:
            outcome.rewrites.append(
                f"{plain} of the {len(states)} chains kept the model's own coordinates."
            )
        outcome.warnings += trajectory_warnings(target, outcome, self.max_depth)
