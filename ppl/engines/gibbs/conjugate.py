"""Exact draws for an unknown whose prior is conjugate to the summary of its children."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ppl import dist
from ppl.compiler.evaluation import Evaluation
from ppl.compiler.program import Program, Site
from ppl.compiler.structure import numbered
from ppl.dist.arrays import BELOW_ONE, HUGE, TINY
from ppl.dist.stream import Stream
from ppl.engines.gibbs.summaries import Chances, Precisions, Scales, Shares, Summary
from ppl.engines.gibbs.update import Integrable, Move, Turn, Update, Values, fixed_bounds, listed
from ppl.kernels.conditionals import log_gamma

LARGEST_SHAPE = 1e11  # beyond this a gamma density has lost its digits


def _gamma(shape: Any, rate: Any, found: Any) -> dist.Distribution:
    return dist.Gamma(shape + found[0], rate + found[1][1])


def _symmetric_inverse(matrix: Any) -> Any:
    inverse = jnp.linalg.inv(matrix)
    return 0.5 * (inverse + inverse.mT)


def _wishart(prior: Any, found: Any) -> dist.Distribution:
    scale = _symmetric_inverse(_symmetric_inverse(prior.scale.astype(float)) + found[1])
    return dist.Wishart(prior.df + found[0], scale)


# For a prior and a kind of summary: the conditional's family, the only power of the unknown that a
# summary of scales may have, and the conditional given the prior and the statistics.
PAIRS: dict[tuple[type, type], tuple[str, float | None, Callable[[Any, Any], Any]]] = {
    (dist.Gamma, Scales): ("Gamma", 1, lambda d, s: _gamma(d.concentration, d.rate, s)),
    (dist.ChiSquared, Scales): ("Gamma", 1, lambda d, s: _gamma(0.5 * d.df, 0.5, s)),
    (dist.Exponential, Scales): ("Gamma", 1, lambda d, s: _gamma(1.0, d.rate, s)),
    (dist.HalfFlat, Scales): ("Gamma", 1, lambda d, s: _gamma(1.0, 0.0, s)),
    (dist.InverseGamma, Scales): (
        "InverseGamma",
        -1,
        lambda d, s: dist.InverseGamma(d.concentration - s[0], d.scale + s[1][-1]),
    ),
    (dist.Beta, Chances): ("Beta", None, lambda d, s: dist.Beta(d.a + s[0], d.b + s[1])),
    (dist.Uniform, Chances): ("Beta", None, lambda d, s: dist.Beta(1 + s[0], 1 + s[1])),
    (dist.Dirichlet, Shares): ("Dirichlet", None, lambda d, s: dist.Dirichlet(d.concentration + s)),
    (dist.Wishart, Precisions): ("Wishart", None, _wishart),
}


def is_conjugate(summary: Summary) -> bool:
    """Whether the table has the unknown's prior with this summary."""
    prior = type(numbered(summary.site))
    if (prior, type(summary)) not in PAIRS:
        return False
    if prior is dist.Uniform:
        low, high = fixed_bounds(summary.program, summary.site)
        return bool(np.all(low == 0) and np.all(high == 1))
    return not isinstance(summary, Scales) or summary.powers == {PAIRS[prior, Scales][1]}


def _draw(law: Any, shape: tuple[int, ...], random: Stream) -> Any:
    """As ``law._draw`` for a value of this full shape, but quicker to compile."""

    def logs(*concentrations: Any) -> Any:
        return log_gamma(
            jnp.stack([jnp.broadcast_to(c, shape) for c in concentrations]) * 1.0, random
        )

    if type(law) is dist.Gamma:
        return jnp.where(law.rate > 0, jnp.exp(logs(law.concentration)[0]) / law.rate, np.nan)
    if type(law) is dist.InverseGamma:
        return jnp.where(law.scale > 0, jnp.exp(-logs(law.concentration)[0]) * law.scale, np.nan)
    if type(law) is dist.Beta:
        return jnp.minimum(lax.logistic(jnp.subtract(*logs(law.a, law.b))), BELOW_ONE)
    if type(law) is dist.Dirichlet:
        return jnp.maximum(jax.nn.softmax(logs(law.concentration)[0]), TINY)
    return law._draw(random, shape[: len(shape) - len(law.event_shape)])


def exact_draw(site: Site, law: Any, turn: Turn) -> Move:
    """A move to a draw of this law, held to what floats can hold."""
    value = _draw(law, site.shape, turn.random)
    if site.discrete:
        return Move({site.name: value})
    if not site.event_ndim and isinstance(low := law.support.low, float) and low == 0:
        value = jnp.clip(value, TINY, HUGE)
    sound = jnp.all(jnp.isfinite(value), axis=site.event_axes, keepdims=True)
    return Move({site.name: jnp.where(sound, value, turn.values[site.name])}, failed=~sound.all())


class Conjugate(Integrable):
    """All elements at once, as the summary separates them."""

    def __init__(self, summary: Summary) -> None:
        super().__init__(summary.program, [summary.site])
        self.site, self.summary = summary.site, summary
        self.family, _, self._posterior = PAIRS[type(numbered(self.site)), type(summary)]
        self.method = f"conjugate {self.family}"
        self.reason = f"its {self.site.label} prior with {listed(map(str, summary.uses), 3)}"

    def conditional(self, values: Values) -> Any:
        prior = Evaluation(self.program, values).distribution(self.site)
        return self._posterior(prior, self.summary.statistics(values))

    def apply(self, turn: Turn) -> Move:
        return exact_draw(self.site, self.conditional(turn.values), turn)

    def log_conditional(self, values: Values) -> Any:
        return jnp.sum(self.conditional(values).log_prob(values[self.site.name]))

    def centre(self, values: Values) -> tuple[Values, Any]:
        assert self.family == "Gamma"
        law = self.conditional(values)
        point = jnp.broadcast_to(law.concentration / law.rate, self.site.shape)
        density = jnp.where(law.concentration < LARGEST_SHAPE, law.log_prob(point), np.nan)
        return {self.site.name: point}, jnp.sum(density)


class FromPrior(Update):
    """An unknown without children."""

    method = "prior draw"
    reason = "nothing depends on it"

    def __init__(self, program: Program, site: Site) -> None:
        super().__init__(program, [site])

    def apply(self, turn: Turn) -> Move:
        [site] = self.sites
        return exact_draw(site, self.at(turn.values).distribution(site), turn)
