"""Hierarchies and paths, centred or non-centred by hand, with and without the standardisation."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
from jax import lax

import ppl
from benchmarks import data
from benchmarks.sides.common import peak_megabytes, report, serve
from benchmarks.sides.ours import sampling_time
from ppl import dist
from tests.textbook_hierarchies import volatility


def _effects(centred, size, mean_sd, spread):
    mu, tau = ppl.sample("mu", dist.Normal(0, mean_sd)), ppl.sample("tau", spread)
    if centred:
        return ppl.sample("a", dist.Normal(mu, tau), shape=size)
    return mu + tau * ppl.sample("z", dist.Normal(0, 1), shape=size)


def _schools(centred):
    rows = data.load("eight_schools")
    means = _effects(centred, 8, 5, dist.HalfCauchy(5))
    ppl.observe("y", dist.Normal(means, rows["sigma"]), rows["y"])


def _radon(centred):
    rows = data.load("radon_mn")
    mean = _effects(centred, 85, 10, dist.HalfNormal(1))[rows["county_idx"] - 1]
    mean += ppl.sample("b", dist.Normal(0, 10)) * rows["floor_measure"]
    ppl.observe("y", dist.Normal(mean, ppl.sample("s", dist.HalfNormal(1))), rows["log_radon"])


def _poisson(centred):
    rng = np.random.default_rng(0)
    exposure = rng.lognormal(1, 2, 300)
    rates = jnp.exp(_effects(centred, 300, 2, dist.HalfNormal(1)))
    ppl.observe(
        "y", dist.Poisson(exposure * rates), rng.poisson(exposure * rng.lognormal(0, 0.5, 300))
    )


def _logistic(centred, size=500):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(size), 5), rng.standard_normal(5 * size)
    logit = _effects(centred, size, 2, dist.HalfNormal(1))[group]
    logit += ppl.sample("b", dist.Normal(0, 2)) * x
    y = rng.logistic(0.5 * x + rng.standard_normal(size)[group]) > 0
    ppl.observe("y", dist.Bernoulli(logit=logit), y)


def _non_centred_volatility(y):
    mu, phi = ppl.sample("mu", dist.Normal(0, 5)), ppl.sample("phi", dist.Beta(20, 1.5))
    shocks = ppl.sample("s", dist.HalfNormal(1)) * ppl.sample("z", dist.Normal(0, 1), shape=len(y))
    first = shocks[0] / jnp.sqrt(1 - phi**2)
    later = lax.scan(lambda h, shock: (phi * h + shock,) * 2, first, shocks[1:])[1]
    ppl.observe("y", dist.Normal(0, jnp.exp((mu + jnp.append(first, later)) / 2)), y)


def _build(model, centred, **size):
    if model != "volatility":
        return ppl.model(lambda: globals()["_" + model](centred, **size))()
    returns = data.simulated_returns(*size.values())
    return volatility(returns) if centred else ppl.model(_non_centred_volatility)(returns["y"])


def efficiency(model, centred, rewrite, seeds):
    built = _build(model, centred)
    fits = [ppl.fit(built, "nuts", seed=seed, rewrite=rewrite).attrs for seed in range(seeds)]
    report(
        ess=np.median([1000 * fit["ess"] / fit["gradient_evaluations"] for fit in fits]),
        divergences=int(sum(fit["divergences"] for fit in fits)),
    )


def growth(model, size):
    settings = {"chains": 1, "warmup": 40, "draws": 40}
    # Chunks that divide the draws, so that every step that is timed is also counted.
    with mock.patch.object(ppl.engines.ChainEngine, "chunk_draws", lambda *_: 20):
        idata, seconds = sampling_time(_build(model, True, size=size), "nuts", **settings)
    report(step=seconds / float(idata.sample_stats["n_steps"].sum()), megabytes=peak_megabytes())


if __name__ == "__main__":
    serve(globals())
