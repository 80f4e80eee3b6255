"""A logistic likelihood with few logarithms, which are most of its cost as written.

Each row's term is min(m, 0) - log(1 + exp(-|m|)) for its signed logit m. The arguments of the
logarithms lie in [1, 2], so several can be multiplied first, at an error of 1e-16 a row.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ppl.compiler.evaluation import Evaluation
from ppl.compiler.program import Program, Site

_FACTORS = 8


def _sum_and_odds(margins: Any) -> tuple[Any, Any]:
    odds = jnp.exp(-jnp.abs(margins))
    # Padding would be simpler, but XLA fuses it into a loop that it cannot vectorise.
    *parts, rest = lax.split(1 + odds, [len(odds) // _FACTORS] * _FACTORS + [len(odds) % _FACTORS])
    logs = jnp.sum(jnp.log(reduce(operator.mul, parts))) + jnp.sum(jnp.log(rest))
    return jnp.sum(jnp.where(margins > 0, 0.0, margins)) - logs, odds


@jax.custom_jvp
def _sum_log_sigmoid(logits: Any, signs: Any) -> Any:
    return _sum_and_odds(signs * logits)[0]


@_sum_log_sigmoid.defjvp
def _sum_log_sigmoid_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    logits, signs = primals
    total, odds = _sum_and_odds(margins := signs * logits)
    # XLA stores a quotient, and repeats any cheaper work in each of its readers. So divide last.
    return total, jnp.sum(tangents[0] * (signs * jnp.where(margins >= 0, odds, 1.0) / (1 + odds)))


def logistic_total(
    program: Program, site: Site, numbered: Any, repeats: np.ndarray
) -> Callable[[Evaluation], Any] | None:
    """The summed log-likelihood of a ``Bernoulli(logit=...)`` site, if no row has a weight."""
    counted = repeats.reshape(site.shape) > 0
    if numbered.logit is None or (repeats[counted.ravel()] != 1).any():
        return None
    signs = 2.0 * site.filled - 1

    def total(evaluation: Evaluation) -> Any:
        logits = jnp.broadcast_to(evaluation.read(site.parameters)[0], site.shape)
        if not counted.all():
            logits = jnp.where(counted, logits, signs * np.inf)
        value = _sum_log_sigmoid(logits.ravel(), signs.ravel())
        return jnp.where(jnp.isnan(value), -np.inf, value)

    return total
