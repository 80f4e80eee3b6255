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


COUNTS = np.array([3, 2, 1, 7, 4, 1])


@ppl.model
def rates(centre, width):
    m, a = sample("m", dist.Normal(centre, width)), sample("a", dist.LogNormal(1, 0.5))
    prior = dist.Gamma(a, a * jnp.exp((centre - m) / width))
    observe("y", dist.Poisson(sample("rate", prior, shape=len(COUNTS))), COUNTS)


@pytest.mark.parametrize(
    ("centre", "width", "warmup"), [(0, 1e-9, None), (2e9, 1, 0), (0, 1e-5, 0)]
)
def test_scalars_of_any_place_and_scale_mix(centre, width, warmup):
    start = {"m": centre, "a": 3.0, "rate": COUNTS}
    idata = ppl.fit(rates(centre, width), "gibbs", warmup=warmup, init=start, thin=1, seed=0)
    z, log_a = np.meshgrid(np.linspace(-2, 4, 200), np.linspace(-2, 4, 200))
    a = np.exp(log_a)
    log_density = stats.norm.logpdf(z) + stats.norm.logpdf(log_a, 1, 0.5)
    log_density += sum(stats.nbinom.logpmf(k, a, a / (a + np.exp(z))) for k in COUNTS)
    pairs = [((draws_of(idata, "m") - centre) / width, z), (np.log(draws_of(idata, "a")), log_a)]
    assert_matches_grid(idata, log_density, pairs)


@pytest.mark.parametrize("by_mean", [False, True])
def test_scalars_that_underflow_warn(by_mean):
    def body():
        a = sample("a", dist.Gamma(0.001, 0.001))
        b = sample("b", dist.LogNormal(0, 1) if by_mean else dist.Gamma(0.001, 0.001))
        rate = sample("rate", dist.Gamma(a, a / b if by_mean else b), shape=8)
        observe("y", dist.Poisson(50 * rate), np.zeros(8, int))

    idata, text = fit_quietly(ppl.model(body)(), "gibbs", thin=1, seed=0)
    assert "nearer a bound than floating point" in text
    assert draws_of(idata, "a").max() < 1e5


def test_more_trials_than_the_marginal_has_digits_for():
    def body():
        p = sample("p", dist.Beta(2, sample("b", dist.LogNormal(28, 1))), shape=len(COUNTS))
        observe("y", dist.Binomial(10**12, p), COUNTS)

    idata = ppl.fit(ppl.model(body)(), "gibbs", seed=0)
    log_b = np.linspace(23, 32, 500)
    chance = special.expit(log_b - np.log(1e12))  # the Poisson limit is exact to 1e-11
    log_density = stats.norm.logpdf(log_b, 28)
    log_density += sum(stats.nbinom.logpmf(k, 2, chance) for k in COUNTS)
    assert_matches_grid(idata, log_density, [(np.log(draws_of(idata, "b")), log_b)])
