"""What NUTS does only with many coordinates, against exact answers."""

import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl import dist
from ppl.engines.nuts import coordinates
from ppl.kernels.rowwise import in_turn
from tests.checks import assert_moments, draws_of, fit_quietly


def test_steps_do_not_shrink_with_the_number_of_independent_coordinates():
    sds = np.exp(np.random.default_rng(0).normal(size=3000))
    model = ppl.model(lambda: ppl.sample("x", dist.Normal(1, sds)))()
    idata, _ = fit_quietly(model, "nuts", seed=0, chains=2, warmup=150, draws=300)
    assert idata.sample_stats["n_steps"].values.max() == 7  # leapfrog steps take 15 to 31
    squares = np.mean(((draws_of(idata, "x") - 1) / sds) ** 2, axis=2)
    idata.posterior["squares"] = ("chain", "draw"), squares
    assert_moments(idata, "squares", 1, np.sqrt(2 / len(sds)))


def test_a_hyperparameter_of_many_effects_matches_quadrature():
    @ppl.model
    def rates(trials, successes):
        weight = ppl.sample("weight", dist.LogNormal(2, 1))
        chances = ppl.sample("chances", dist.Beta(weight / 4, weight * 3 / 4), shape=len(trials))
        ppl.observe("y", dist.Binomial(trials, chances), successes)

    rng = np.random.default_rng(0)
    trials = rng.integers(5, 30, 600)
    successes = rng.binomial(trials, rng.beta(3, 9, 600))
    idata = ppl.fit(rates(trials, successes), "nuts", seed=0)
    grid = np.linspace(4, 40, 500)
    terms = stats.betabinom(trials, grid[:, None] / 4, grid[:, None] * 3 / 4).logpmf(successes)
    mass = special.softmax(terms.sum(1) + stats.lognorm(1, scale=np.exp(2)).logpdf(grid))
    assert_moments(idata, "weight", mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2))


def test_draws_mapped_back_without_the_likelihood_have_the_models_density(monkeypatch):
    @ppl.model
    def groups(group, offset, y):
        spread = ppl.sample("spread", dist.HalfNormal(1))
        effects = ppl.sample("effects", dist.Normal(0, spread), shape=5000)
        ppl.observe("y", dist.Bernoulli(logit=effects[group] + offset), y)

    rng = np.random.default_rng(0)
    group, offset = rng.integers(5000, size=50_001), rng.normal(size=50_001)
    y, mapped = rng.logistic(rng.normal(size=5000)[group] + offset) > 0, []
    monkeypatch.setattr(
        coordinates, "in_turn", lambda f, rows: mapped.extend(rows) or in_turn(f, rows)
    )
    model = groups(group, offset, y)
    idata, _ = fit_quietly(model, "nuts", seed=0, chains=1, warmup=50, draws=9, thin=2)
    assert len(mapped) >= 9
    spread, effects = (draws_of(idata, name)[0] for name in ("spread", "effects"))
    expected = stats.halfnorm.logpdf(spread) + np.log(spread)
    expected += stats.norm(0, spread[:, None]).logpdf(effects).sum(1)
    expected += stats.bernoulli(special.expit(effects[:, group] + offset)).logpmf(y).sum(1)
    assert idata.sample_stats["lp"].values[0] == pytest.approx(expected, rel=1e-12)
