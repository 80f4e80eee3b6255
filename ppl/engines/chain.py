"""The phases of every Markov chain engine's fit.

Chains warm up, and any that is stranded moves to the best. Pilot runs choose the thinning. Then the
chains sample, and after divergences that smaller steps may cure, they sample again.
"""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ppl.compiler.target import Target
from ppl.engines.chain_work import (
    VALUE,
    Pilot,
    Sampling,
    ShortRun,
    Unrecorded,
    WarmUp,
    collect,
    states_of,
    with_counter,
)
from ppl.engines.protocol import Engine, Outcome
from ppl.inference.chain_starts import starting_positions
from ppl.inference.chains.divergences import divergence_warnings, is_curable
from ppl.inference.chains.settings import TUNING
from ppl.inference.chains.stranded import stranded_chains
from ppl.inference.diagnostics.convergence import smallest_ess
from ppl.inference.gradients import Gradients, plain_gradients
from ppl.inference.modes.search import many_modes_warning
from ppl.runtime.driver import Driver
from ppl.runtime.work import Records, State, stacked_records
from ppl.staging import map_rows
from ppl.stats.chains import autocorrelation_time

__all__ = ["VALUE", "ChainEngine"]


class ChainEngine(Engine):
    """An engine that runs Markov chains. Write ``advance``; the rest has defaults.

    A chain's state is a flat dict of NumPy arrays and numbers.

    Attributes:
        needs_gradient: Whether chains must start where the gradient is finite.
        thins: Whether ``thin=None`` picks the thinning from a pilot run.
    """

    needs_gradient: ClassVar[bool] = False
    thins: ClassVar[bool] = True
    _chunk_cost: ClassVar[float] = TUNING.chunk_cost

    def start(self, target: Target, position: np.ndarray, rng: np.random.Generator) -> State:
        """Make a chain's first state.

        Args:
            target: The posterior to sample.
            position: Where the chain starts, in unconstrained coordinates.
            rng: The source of any random numbers.

        Returns:
            The state. By default it holds the ``"position"`` and its log density, ``"lp"``.
        """
        return {"position": position, "lp": target.log_density.interpreted(position)}

    @abstractmethod
    def advance(
        self, target: Target, state: State, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[State, Records]:
        """Take ``draws × thin`` steps.

        Args:
            target: The posterior to sample.
            state: The chain's state, which must be left unchanged.
            rng: The only source of random numbers to use.
            draws: How many steps to record.
            thin: One step in this many is recorded.

        Returns:
            The new state, and records, which are arrays with ``draws`` rows: ``"position"``, and
            any others for ``sample_stats``. If there is an ``"lp"``, it is the log density at the
            position. Draws that ``"diverging"`` marks raise a warning.
        """

    def adapt(
        self, target: Target, state: State, rng: np.random.Generator, done: int, warmup: int
    ) -> tuple[State, int]:
        """Take some more of the warm-up's steps. By default nothing is tuned.

        Args:
            target: The posterior to sample.
            state: The chain's state, which must be left unchanged.
            rng: The only source of random numbers to use.
            done: The number of steps so far.
            warmup: The length of the whole warm-up.

        Returns:
            The new state, and the number of steps taken, from 1 to ``warmup - done``.
        """
        steps = min(warmup - done, self.chunk_draws(target, state, 1))
        return self.advance(target, state, rng, steps, 1)[0], steps

    def default_warmup(self, target: Target) -> int:
        """Choose the length of the warm-up if the user gives none.

        Args:
            target: The posterior to sample.

        Returns:
            The number of steps.
        """
        return 1000

    def step_cost(self, target: Target, state: State) -> float:
        """Estimate the time of one step without a clock, so that a seed gives the same chunks.

        Args:
            target: The posterior to sample.
            state: A chain's state.

        Returns:
            A rough number of nanoseconds.
        """
        return target.log_density.cost + 20_000

    def review(self, target: Target, outcome: Outcome, states: list[State]) -> None:
        """Add this engine's own attributes and warnings.

        Args:
            target: The posterior that was sampled.
            outcome: The draws, whose ``attrs`` and ``warnings`` may be changed in place.
            states: Each chain's last state.
        """

    def with_smaller_steps(self, target: Target, state: State, factor: float) -> State | None:
        """Shrink the step size. A fit does so after divergences, and then samples again.

        Args:
            target: The posterior to sample.
            state: A chain's state after warm-up.
            factor: What to multiply the step size by.

        Returns:
            The new state, or by default None, which says that there is no step size to change.
        """
        return None

    def chunk_draws(self, target: Target, state: State, thin: int) -> int:
        """Choose how many draws to make in one call of `advance`.

        Args:
            target: The posterior to sample.
            state: A chain's state.
            thin: The steps for each draw.

        Returns:
            A number that divides the usual numbers of draws.
        """
        most = min(
            self._chunk_cost / (self.step_cost(target, state) * thin),
            TUNING.chunk_elements / target.size,
        )
        return next((draws for draws in TUNING.chunk_draws if draws <= most), 1)

    def extends(self, target: Target) -> bool:
        return True

    def run(self, target: Target, driver: Driver) -> Outcome:
        request = driver.request
        warmup = self.default_warmup(target) if request.warmup is None else request.warmup
        states = self._warm_up(target, driver, warmup)
        states, moved = self._move_stranded(target, driver, states, warmup)
        thin = request.thin or 1
        if request.thin is None and self.thins and warmup:
            states, thin = self._choose_thinning(target, driver, states)
        step_cost = max(self.step_cost(target, state) for state in states)
        if warmup:
            outcome, states = self._sample(target, driver, states, thin)
        else:  # nothing was tuned, so the steps stay as they are
            outcome, states = self._draw(target, driver, states, thin, "sampling")
        outcome.attrs |= {"warmup": warmup, "moved_chains": moved}
        outcome.draw_cost = outcome.attrs["thin"] * step_cost
        self._conclude(target, outcome, states)
        if 0 < moved == len(states) - 1:  # they agree only because they were all moved to one
            outcome.warnings.append(many_modes_warning(f"only one of the {len(states)} chains"))
        return outcome

    def _conclude(self, target: Target, outcome: Outcome, states: list[State]) -> None:
        """Add the attributes and warnings that follow from the draws and the last states."""
        stats = outcome.stats
        if "acceptance_rate" in stats:
            outcome.attrs["acceptance_rate"] = float(stats["acceptance_rate"].mean())
        outcome.gradients = self._gradients(target)
        self.review(target, outcome, states)
        if "diverging" in stats:
            outcome.attrs["divergences"] = int(np.count_nonzero(stats["diverging"]))
            outcome.warnings[:0] = divergence_warnings(
                target, outcome.values, stats, self._divergence_remedy()
            )
            walls = np.count_nonzero(stats.pop("hit_wall", False))
            outcome.blocked = 2 * walls > outcome.attrs["divergences"]

    def _divergence_remedy(self) -> str:
        """A sentence on the settings to change, which ends the warning about divergences."""
        return "So may smaller steps."

    def _gradients(self, target: Target) -> Gradients | None:
        """How the mode search and the starts evaluate gradients, if the chains need them."""
        return plain_gradients(target) if self.needs_gradient else None

    def _first_states(self, target: Target, driver: Driver) -> list[State]:
        rng = driver.rng("start")
        positions = starting_positions(target, driver.request, rng, self._gradients(target))
        return [self.start(target, position, rng) for position in positions]

    def _warm_up(self, target: Target, driver: Driver, warmup: int) -> list[State]:
        def start() -> list[State]:
            return with_counter(self._first_states(target, driver))

        return states_of(driver.run("warm-up", WarmUp(self, warmup), start))

    def _move_stranded(
        self, target: Target, driver: Driver, states: list[State], warmup: int
    ) -> tuple[list[State], int]:
        """The states with none stranded, and how many were. Chains that ``init=`` placed stay.

        A stranded chain takes the best chain's state, tuning included. It then runs for as long as
        the warm-up, so that the two become independent.
        """
        placed = driver.request.init is not None
        if placed or len(states) < 2 or warmup < TUNING.min_compared_warmup:
            return states, 0
        count = TUNING.compared_draws
        work = ShortRun(self, count, max(warmup // (20 * count), 1))
        units = driver.run("comparing chains", work, with_counter(states).copy)
        states, records = states_of(units), stacked_records(units, count)
        stranded, best = stranded_chains(*self._densities_and_points(target, records))
        if stranded:
            copies = with_counter([self._moved(states[chain], states[best]) for chain in stranded])
            units = driver.run("moving stranded chains", Unrecorded(self, warmup, 1), copies.copy)
            for chain, state in zip(stranded, states_of(units), strict=True):
                states[chain] = state
        return states, len(stranded)

    def _densities_and_points(
        self, target: Target, records: Records
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From all chains' records: log densities, their points, and a discrete mask."""
        if "position" in records:
            points = records["position"].astype(float)
            if "lp" in records:
                return records["lp"], points, target.discrete
            densities = map_rows(target.log_density, points.reshape(-1, target.size))
            return densities.reshape(points.shape[:2]), points, target.discrete
        densities, sites = records["lp"], target.layout.sites
        blocks = [records[VALUE + site.name].reshape(*densities.shape, site.size) for site in sites]
        discrete = np.repeat([site.discrete for site in sites], [site.size for site in sites])
        return densities, np.concatenate(blocks, axis=2, dtype=float), discrete

    def _moved(self, state: State, best: State) -> State:
        """What a stranded chain's state becomes."""
        return best

    def _sample(
        self, target: Target, driver: Driver, states: list[State], thin: int
    ) -> tuple[Outcome, list[State]]:
        """Sample. After divergences, discard the draws and go on with smaller steps, if that pays.

        So the draws returned come from one step size, and any divergence among them is reported.
        """
        label, current = "sampling", 1.0
        can_shrink = self.with_smaller_steps(target, states[0], 1.0) is not None
        for factor in TUNING.step_size_factors if can_shrink else ():
            if current < 1 or not any(map(self._diverged_in_warmup, states)):
                run, ends = self._draw(target, driver, states, thin, label, stop_on_divergence=True)
                if driver.interrupted or not np.any(run.stats.get("diverging", False)):
                    return run, ends
                cost = thin * np.mean([self.step_cost(target, state) for state in ends])
                if cost > TUNING.max_draw_cost or not is_curable(run.stats):
                    break
                states = ends
            states = [self.with_smaller_steps(target, s, factor / current) or s for s in states]
            label, current = f"sampling, steps × {factor}", factor
        return self._draw(target, driver, states, thin, label)

    def _diverged_in_warmup(self, state: State) -> bool:
        """Whether the tuned step size is already known to diverge, which saves a discarded run."""
        return False

    def _draw(
        self,
        target: Target,
        driver: Driver,
        states: list[State],
        thin: int,
        label: str,
        stop_on_divergence: bool = False,
    ) -> tuple[Outcome, list[State]]:
        """Draw what was asked, and then more until ``ess`` or its cap is reached.

        With ``stop_on_divergence`` it ends soon after the first divergence, for a caller that may
        then discard the run. Called again without that flag, it continues the same run.
        """
        request = driver.request
        draws = request.draws
        affordable = TUNING.max_extended_bytes // (8 * request.chains * target.size)
        most = max(draws, min(TUNING.max_extension * draws, affordable))
        while True:
            work = Sampling(self, draws, thin, stop_on_divergence)
            units = driver.run(label, work, lambda: with_counter(states), partial=True)
            # Cut where the first chain halted, which is the same place when a fit is resumed.
            halt = min(map(work.halt, (unit.state for unit in units)))
            outcome = collect(target, units, draws if driver.interrupted else min(draws, halt))
            if request.ess is None or driver.interrupted or draws >= most or halt <= draws:
                break
            reached = smallest_ess(outcome.values)
            if reached >= request.ess:
                break
            draws = min(most, math.ceil(draws * np.clip(1.1 * request.ess / reached, 1.2, 4)))
        outcome.attrs["thin"] = thin
        return outcome, states_of(units)

    def _choose_thinning(
        self, target: Target, driver: Driver, states: list[State]
    ) -> tuple[list[State], int]:
        """Make pilot runs, each thinned more than the last, to find the autocorrelation time."""
        cost = max(self.step_cost(target, state) for state in states)
        cap = int(np.clip(TUNING.max_draw_cost / cost, 1, TUNING.max_thinning))
        thin = 1
        while True:
            work = Pilot(self, TUNING.pilot_draws, thin)
            units = driver.run(f"pilot, thinned by {thin}", work, with_counter(states).copy)
            states = states_of(units)
            times = autocorrelation_time(
                np.stack([u.records["watched"][: TUNING.pilot_draws] for u in units])
            )
            time = TUNING.pilot_draws if np.isnan(times).all() else float(np.nanmax(times))
            wanted = int(np.clip(round(0.7 * time * thin), 1, cap))
            if time < TUNING.pilot_draws / 25 or wanted <= thin:
                return states, wanted
            thin = min(cap, math.ceil(thin * time / 3))
