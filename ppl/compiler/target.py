"""A program as the functions that engines need."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl.compiler.checks import check_fittable
from ppl.compiler.compression import summary_of
from ppl.compiler.evaluation import MANY_STATEMENTS, Evaluation, add_up
from ppl.compiler.layout import Layout
from ppl.compiler.program import Memo, Program, Site
from ppl.compiler.rewrites.seam import Rewrite, Rewritten
from ppl.staging import Staged, map_rows, spec, stage
from ppl.staging.balanced import with_balanced_sums
from ppl.staging.columns import with_columns_contiguous


def finite_or_impossible(log_density: Any) -> Any:
    """NaN and +inf come from overflow or invalid parameters, and count as density 0."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


class Target:
    """The posterior as a density over *positions*.

    A position is one float vector that holds every unknown: the continuous ones mapped to the real
    line, the discrete ones as they are. Its density keeps all constants and includes the Jacobian.

    ``log_density`` and ``value_and_grad`` are JAX functions that are also pytrees. Pass them as
    arguments to a jitted kernel, and models of the same structure share its compiled code. Outside
    JAX, call ``target.log_density.compiled(position)``.
    """

    def __init__(self, program: Program, model: Any = None) -> None:
        self.rewrites: dict[Rewrite, Rewritten] = {}  # in order, from the model's program to this
        check_fittable(program)
        self.program = program
        self.model = model
        self.layout = program.memo("layout", lambda: Layout(program.unknowns))
        self.memo = Memo()  # for what an engine builds during one fit; program.memo outlasts it

    def __reduce__(self) -> tuple[Any, ...]:
        return _of_model, (self.model, tuple(self.rewrites))

    def rewritten(self, rewrites: Iterable[Rewrite]) -> "Target":
        """The target after each of these rewrites that applies; itself if none does."""
        target = self
        for rewrite in rewrites:
            if step := target.program.memo(rewrite, partial(rewrite.apply, target.program)):
                target, earlier = Target(step.program, self.model), target.rewrites
                target.rewrites = earlier | {rewrite: step}
        return target

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.layout.size

    @property
    def discrete(self) -> np.ndarray:
        """Which coordinates of a position hold whole numbers."""
        return self.layout.discrete

    def staged(self, key: str, function: Callable[..., Any], *examples: Any) -> Staged:
        """Stage a function of the program alone, once. By default it takes one position."""
        return self.program.memo(key, lambda: stage(function, *(examples or [spec((self.size,))])))

    def at(self, position: Any) -> tuple[Evaluation, dict[str, Any]]:
        """While staging: the program at a position, and each unknown's prior term."""
        evaluation = Evaluation(self.program)
        return evaluation, self.layout.place(evaluation, position)

    def total_log_likelihood(self, evaluation: Evaluation) -> Any:
        """While staging: the sum of the observed terms and the factors."""
        return self.total(evaluation, self.program.likelihood)

    def total(self, evaluation: Evaluation, sites: Iterable[Site]) -> Any:
        """As ``evaluation.total``, but from sufficient statistics where the data have them."""
        summaries = ((site, summary_of(self.program, site)) for site in sites)
        return add_up(
            summary(evaluation) if summary else evaluation.log_prob(site)
            for site, summary in summaries
        )

    def _joint(self, position: Any) -> Any:
        evaluation, priors = self.at(position)
        return add_up([*priors.values(), self.total_log_likelihood(evaluation)])

    @property
    def log_density(self) -> Staged:
        """position -> log of prior × likelihood; -inf where that is 0, and never NaN."""
        return self.staged("log density", lambda x: finite_or_impossible(self._joint(x)))

    @property
    def value_and_grad(self) -> Staged:
        """position -> (log density, gradient). The gradient is 0 in discrete coordinates."""

        # A long program shrinks when it is staged, and is then far quicker to differentiate.
        looped = len(self.program.sites) >= 2 * MANY_STATEMENTS
        joint: Any = self.log_density if looped else self._joint

        def both(position: Any) -> tuple[Any, Any]:
            value, gradient = jax.value_and_grad(joint)(position)
            return finite_or_impossible(value), gradient

        def build() -> Staged:
            return with_columns_contiguous(with_balanced_sums(stage(both, spec((self.size,)))))

        return self.program.memo("value and gradient", build)

    def constrain(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """The unknowns on their natural scale, for positions with any leading axes.

        Args:
            positions: Of shape (..., size).

        Returns:
            Each unknown's values by name, with the same leading axes.
        """

        def values(position: Any) -> dict[str, Any]:
            evaluation, _ = self.at(position)
            return {site.name: evaluation.value(site) for site in self.layout.sites}

        lead = np.shape(positions)[:-1]
        rows = map_rows(self.staged("constrain", values), np.reshape(positions, (-1, self.size)))
        return {s.name: rows[s.name].reshape(lead + s.shape) for s in self.layout.sites}

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The positions of values of all the unknowns, which share any leading axes.

        Args:
            values: Each unknown's values by name, on its natural scale.

        Returns:
            An array of shape (..., size).
        """

        def position(values: dict[str, Any]) -> Any:
            return self.layout.locate(Evaluation(self.program, values))

        return self.map_values(self.staged("unconstrain", position, self.example_values), values)

    def deterministics(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The recorded values at these unknowns, except those that need a missing observation.

        Args:
            values: Each unknown's values by name, with any leading axes.

        Returns:
            Each `ppl.deterministic` by name, with the same leading axes.
        """
        sites = [s for s in self.program.deterministics if not self.program.gaps_behind(s)]

        def derived(values: dict[str, Any]) -> dict[str, Any]:
            evaluation = Evaluation(self.program, values)
            return {site.name: evaluation.value(site) for site in sites}

        if not sites:
            return {}
        return self.map_values(self.staged("deterministics", derived, self.example_values), values)

    @property
    def example_values(self) -> dict[str, Any]:
        return self.program.example_values()

    def map_values(self, function: Staged, values: Mapping[str, np.ndarray]) -> Any:
        """Apply a staged function of the unknowns to values that share any leading axes."""
        some = self.layout.sites[0]
        lead = np.shape(values[some.name])[: np.ndim(values[some.name]) - len(some.shape)]
        count = int(np.prod(lead))
        rows = {
            s.name: np.asarray(values[s.name], s.dtype).reshape(count, *s.shape)
            for s in self.layout.sites
        }
        return jax.tree.map(lambda x: x.reshape(lead + x.shape[1:]), map_rows(function, rows))


def _of_model(model: Any, rewrites: Iterable[Rewrite]) -> Target:
    return Target(model._program, model).rewritten(rewrites)
