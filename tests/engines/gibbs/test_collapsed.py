"""Scalars above a conjugate array, against quadrature of SciPy's compound distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl import dist, observe, sample
from tests.checks import assert_mean, draws_of, fit_quietly

SUCCESSES = stats.betabinom(6, 2.5, 9).rvs(60, random_state=np.random.default_rng(0))


@ppl.model
def litters(successes, power):
    a, b = sample("a", dist.HalfFlat()), sample("b", dist.HalfFlat())
    ppl.factor("prior", -power * jnp.log(a + b))
    observe("y", dist.Binomial(6, sample("p", dist.Beta(a, b), shape=len(successes))), successes)


def assert_matches_grid(idata, log_density, pairs):
    weights = special.softmax(log_density)
    for draws, grid in pairs:
        mean = np.sum(weights * grid)
        assert_mean(idata, draws, mean)
        assert_mean(idata, (draws - mean) ** 2, np.sum(weights * (grid - mean) ** 2))


@pytest.mark.parametrize("scan", ["systematic", pytest.param("random", marks=pytest.mark.study)])
def test_weak_data_and_a_long_tail_mix_at_once(scan):
    engine = ppl.engines.Gibbs(scan=scan)
    idata = ppl.fit(litters(SUCCESSES, 2.5), engine, draws=10_000, thin=1, seed=0)
    assert idata.attrs["ess"] > 5000

    share, log_size = np.meshgrid(np.linspace(0.05, 0.5, 200), np.linspace(-2, 24, 400))
    a, b = share * np.exp(log_size), (1 - share) * np.exp(log_size)
    counts = np.bincount(SUCCESSES)
    log_density = -0.5 * log_size
    log_density += sum(n * stats.betabinom.logpmf(k, 6, a, b) for k, n in enumerate(counts))
    drawn_a, size = draws_of(idata, "a"), draws_of(idata, "a") + draws_of(idata, "b")
    assert_matches_grid(idata, log_density, [(drawn_a / size, share), (np.log(size), log_size)])
    first = np.sum(special.softmax(log_density) * (a + SUCCESSES[0]) / (a + b + 6))
    assert_mean(idata, draws_of(idata, "p")[..., 0], first)


def test_an_improper_posterior_warns_though_its_chains_agree():
    assert "improper" in fit_quietly(litters(SUCCESSES, 0.0), "gibbs", seed=0)[1]


@pytest.mark.study
def test_an_array_that_rounds_onto_its_bounds_misleads_nothing():
    def body():
        a = sample("a", dist.Uniform(0.005, 0.05))
        observe("y", dist.Binomial(5, sample("p", dist.Beta(a, a), shape=4)), [5, 5, 1, 0])

    idata = ppl.fit(ppl.model(body)(), "gibbs", draws=5000, seed=0)
    a = np.linspace(0.005, 0.05, 4001)[1::2]
    log_density = sum(stats.betabinom.logpmf(k, 5, a, a) for k in (5, 5, 1, 0))
    assert_matches_grid(idata, log_density, [(draws_of(idata, "a"), a)])
