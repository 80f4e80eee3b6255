"""ppl's side of the comparisons with other NUTS samplers. It imports only what a script would."""

import importlib
from functools import cache

import jax.numpy as jnp

import ppl
from benchmarks import data
from benchmarks.sides.common import cpu_timed, report, serve, summarise, timed, timed_fits
from models.birds import birds
from ppl import dist
from tests import latent_states, posteriordb, textbook_hierarchies


def build(name, rows):
    if name in latent_states.MODELS:
        return latent_states.MODELS[name][0](rows)
    if name in data.TEXTBOOK:
        return getattr(textbook_hierarchies, name)(rows)
    return birds(rows["X"], rows["y"]) if name == "birds" else posteriordb.MODELS[name](rows)


def fits(model, **job):
    rows = data.textbook(model) if model in data.TEXTBOOK else data.load(model)
    built = cache(lambda: build(model, rows))

    def fit(draws, seed):
        result, running = timed(ppl.fit, built(), draws=draws, seed=seed)
        # Resampled particles look independent, so ArviZ's ESS would flatter them.
        assert result.attrs["engine"] != "smc"
        if result.attrs["warnings"] != "[]":
            report(warned=True)
        return result.posterior, running * draws / (result.attrs.get("warmup", 0) + draws)

    timed_fits(fit, model, **job)


def disease_map(draws, seed):
    @ppl.model
    def bym2(edges, population, accidents, typical):
        intercept = ppl.sample("intercept", dist.Normal(0, 1))
        spread = ppl.sample("spread", dist.HalfNormal(1))
        share = ppl.sample("share", dist.Beta(0.5, 0.5))
        smooth = ppl.sample("smooth", dist.ICAR(edges, len(accidents)))
        local = ppl.sample("local", dist.Normal(0, 1), shape=len(accidents))
        effect = jnp.sqrt(share / typical) * smooth + jnp.sqrt(1 - share) * local
        ppl.observe("y", dist.Poisson(population * jnp.exp(intercept + spread * effect)), accidents)

    importlib.import_module("arviz")
    idata, seconds = cpu_timed(lambda: ppl.fit(bym2(*data.traffic_map()), draws=draws, seed=seed))
    usage = {"cpu_seconds": seconds, "gradients": int(idata.attrs["gradient_evaluations"])}
    report(**usage, **summarise(idata.posterior, data.MAP_UNKNOWNS))


if __name__ == "__main__":
    serve(globals())
