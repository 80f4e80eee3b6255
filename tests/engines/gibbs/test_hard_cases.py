"""Small models on which a careless Gibbs sampler is wrong or frozen.

Independent cases share a model, and so a compilation.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl import dist, observe, sample
from tests.checks import assert_mean, assert_moments, draws_of, fit_quietly

study = pytest.mark.study


def fit(body, engine="gibbs", **settings):
    return ppl.fit(ppl.model(body)(), engine, seed=0, **settings)


def explain(body):
    return ppl.explain(ppl.model(body)(), "gibbs")


def test_structure_decides_and_values_are_not_positions():
    def body():
        for name, x in {"b": np.array([1.0, 2, 3]), "b_reversed": np.array([3.0, 2, 1])}.items():
            observe(f"y_{name}", dist.Normal(x * sample(name, dist.Normal(0, 1)), 1), x)
        c = sample("c", dist.Normal(0, 1))
        observe("plain", dist.Normal(c, 1), 1.0)
        observe("squared", dist.Normal(c**2, 1), 2.0)
        observe("y_k", dist.Normal(sample("k", dist.DiscreteUniform(1, 2)), 1), 2.0)
        z = sample("z", dist.Bernoulli(0.5), shape=1000)
        observe("y_z", dist.Normal(2 * z, 1), np.full(1000, 2.0))

    assert "1000 independent elements at once" in explain(body)
    idata = fit(body)
    for name in ("b", "b_reversed"):
        assert_moments(idata, name, 0.933333, 0.258199)
    assert_moments(idata, "c", 0.762067)
    assert_moments(idata, "k", 1.622459)
    z = draws_of(idata, "z")
    assert z.dtype.kind == "i"
    assert_mean(idata, z.mean(-1), 0.880797)
    assert_mean(idata, z[..., :500] * z[..., 500:], 0.880797**2, slack=0.005)


def test_bounds_that_move_and_counts_without_bounds():
    def body():
        a = sample("a", dist.Uniform(0, 1))
        sample("b", dist.Uniform(0, a))
        observe("y", dist.Uniform(0, sample("theta", dist.Uniform(0, 10))), [1, 2, 4])
        observe("seen", dist.Binomial(sample("n", dist.Poisson(10)), 0.5), 7)
        observe("counts", dist.Poisson(sample("rate", dist.HalfFlat())), [2, np.nan, 4])

    idata = fit(body, draws=3000)
    assert np.all(draws_of(idata, "b") < draws_of(idata, "a"))
    for name, mean in {"a": 0.5, "b": 0.25, "theta": 5.714286}.items():
        assert_moments(idata, name, mean)
    assert_moments(idata, "n", 12, 5**0.5)
    assert_moments(idata, "rate", 3.5, 7**0.5 / 2)


def test_values_fixed_by_their_parents_do_not_freeze():
    def body():
        above = sample("above", dist.Bernoulli(1.0 * (sample("x", dist.Normal(0, 1)) > 0)))
        observe("y", dist.Bernoulli(0.2 + 0.4 * above), 1)
        k = sample("k", dist.DiscreteUniform(0, 2))
        observe("w", dist.Normal(sample("within", dist.Uniform(k, k + 1)), 1), 0.0)

    idata = fit(body, init={"x": -1.0, "above": 0, "k": 2, "within": 2.5})
    assert_moments(idata, "above", 0.75)
    assert_moments(idata, "k", np.average([0, 1, 2], 0, np.diff(special.ndtr([0, 1, 2, 3]))))


@study
def test_multinomial_unknowns_also_with_an_unknown_total():
    p = np.array([0.2, 0.3, 0.5])

    def body():
        fixed = sample("fixed", dist.Multinomial(6, p), shape=(2, 3))
        observe("y", dist.Poisson(1.0 + fixed[:, 0]), [4, 0])
        free = sample("free", dist.Multinomial(sample("total", dist.Poisson(5)), p))
        observe("seen", dist.Binomial(free[2], 0.5), 1)

    idata, first = fit(body), np.arange(7)[:, None]
    weights = stats.binom.pmf(first, 6, 0.2) * stats.poisson.pmf([4, 0], 1 + first)
    mean = (first * weights).sum(0) / weights.sum(0)
    assert_moments(idata, "fixed", np.column_stack([mean, np.outer(6 - mean, p[1:] / 0.8)]))
    assert_moments(idata, "free", [1.0, 1.5, 2.25])


def test_occupancy():
    seen = np.array([0, 0, 2, 1, 0, 3, 0, 0, 1, 0, 2, 0] * 3)

    def body():
        psi, p = sample("psi", dist.Uniform(0, 1)), sample("p", dist.Beta(1, 1))
        z = sample("z", dist.Bernoulli(psi), shape=len(seen))
        observe("seen", dist.Binomial(3, z * p), seen)

    assert explain(body).count("conjugate Beta") == 2
    psi, p = np.meshgrid(*[np.linspace(0.0025, 0.9975, 200)] * 2)
    weights = np.prod([psi * stats.binom.pmf(y, 3, p) + (1 - psi) * (y == 0) for y in seen], 0)
    idata = fit(body, draws=3000)
    assert_moments(idata, "psi", np.average(psi, None, weights))
    assert_moments(idata, "p", np.average(p, None, weights))


@study
def test_n_mixture():
    rng = np.random.default_rng(0)
    seen = rng.binomial(rng.poisson(4, (40, 1)), 0.6, (40, 3))

    def body():
        rate, p = sample("rate", dist.Gamma(2, 0.5)), sample("p", dist.Beta(2, 2))
        observe("seen", dist.Binomial(sample("n", dist.Poisson(rate), shape=(40, 1)), p), seen)

    rate, p, n = np.linspace(1.5, 14, 126), np.linspace(0.1, 0.9, 81), np.arange(50)
    given_n = stats.binom.pmf(seen[..., None, None], n[:, None], p).prod(1)
    weights = (stats.poisson.pmf(n, rate[:, None]) @ given_n).prod(0)
    weights *= np.outer(stats.gamma.pdf(rate, 2, scale=2), p * (1 - p))
    idata = fit(body)
    assert_moments(idata, "rate", np.average(rate, 0, weights.sum(1)))
    assert_moments(idata, "p", np.average(p, 0, weights.sum(0)))


@study
def test_a_constraint_on_many_coupled_labels():
    field = np.linspace(-1, 1, 12)

    def body():
        z = sample("z", dist.Bernoulli(logit=field), shape=12)
        ppl.factor("three", jnp.where(z.sum() == 3, 0.0, -np.inf))

    states = np.array([s for s in itertools.product([0, 1], repeat=12) if sum(s) == 3])
    assert_moments(fit(body), "z", np.average(states, 0, np.exp(states @ field)))


def test_vague_priors_and_matrices():
    y = np.random.default_rng(0).normal(size=(12, 2)) @ [[1, 0.5], [0, 2]]

    def body():
        tau = sample("tau", dist.Gamma(0.001, 0.001), shape=2)  # the second has no data
        observe("y", dist.Normal(0, tau[0] ** -0.5), y[:, 0])
        precision = sample("precision", dist.Wishart(3, np.eye(2)))
        observe("pairs", dist.MultivariateNormal(0.0, precision=precision), y)
        observe("class", dist.Categorical(sample("w", dist.Dirichlet(np.full(3, 0.01)))), [0, 2, 2])

    idata = fit(body)
    tau = draws_of(idata, "tau")
    assert np.all(tau > 0) and np.isfinite(idata.sample_stats["lp"]).all()
    assert_mean(idata, tau[..., 0], 6.001 / (0.001 + y[:, 0] @ y[:, 0] / 2))
    assert_mean(idata, tau[..., 1] < 1e-100, special.gammainc(0.001, 1e-103))
    assert_moments(idata, "precision", 15 * np.linalg.inv(np.eye(2) + y.T @ y))
    assert_mean(idata, draws_of(idata, "w")[..., 0], 1.01 / 3.03)


def test_probit_with_an_offset_a_prior_mean_and_a_gap():
    x, y = np.array([-1.0, 0.5, 2, 1, 3]), np.array([0, 1, 1, np.nan, 0])

    def body():
        observe("y", dist.Bernoulli(probit=1.5 + x * sample("b", dist.Normal(1, 2))), y)

    b = np.linspace(-6, 6, 1201)
    chances = special.ndtr((2 * y - 1) * (1.5 + x * b[:, None]))
    weights = stats.norm.pdf(b, 1, 2) * np.nanprod(chances, 1)
    mean = np.average(b, 0, weights)
    assert_moments(
        fit(body, draws=10_000), "b", mean, np.average((b - mean) ** 2, 0, weights) ** 0.5
    )


def test_an_improper_conditional_warns():
    def body():
        observe(
            "y", dist.Normal(sample("a", dist.Flat()) + sample("b", dist.Flat()), 0.3), [1.0, 2]
        )

    assert "is improper" in fit_quietly(ppl.model(body)(), "gibbs", seed=0, thin=1)[1]


@study
def test_values_that_round_onto_a_bound_warn():
    def body():
        a = sample("a", dist.Uniform(0.005, 0.05), shape=2)
        observe("y", dist.Binomial(5, sample("p", dist.Beta(a[0], a[1]), shape=4)), [5, 5, 0, 5])

    assert "floating point can hold" in fit_quietly(ppl.model(body)(), "gibbs", seed=0, thin=1)[1]


@study
@pytest.mark.parametrize("prior", [dist.Beta(0.03, 0.03), dist.Gamma(0.002, 1)])
def test_a_pooled_slice_that_stops_short_of_a_bound_warns(prior):
    def body():
        for i in range(45):
            observe(f"y{i}", dist.Normal(sample(f"x{i}", prior), 1), 0.5)

    assert "one array" in fit_quietly(ppl.model(body)(), "gibbs", seed=0, thin=1)[1]


def u_shaped():
    p = sample("p", dist.Beta(0.02, 0.02), shape=20)
    observe("y", dist.StudentT(4, p, 1), np.full(20, 0.5))


def test_a_slice_keeps_the_mass_that_rounds_onto_a_bound():
    idata = fit(u_shaped, draws=3000)
    assert_mean(idata, (draws_of(idata, "p") > 0.5).mean(-1), 0.5)


@study
def test_a_block_whose_values_round_onto_a_bound_warns():
    engine = ppl.engines.Gibbs(updates={"p": "nuts"})
    assert "biases 'p'" in fit_quietly(ppl.model(u_shaped)(), engine, seed=0, thin=1)[1]


@pytest.mark.parametrize("count", [45, pytest.param(500, marks=study)])
def test_scalars_made_in_a_loop_share_one_update(count):
    def body():
        for i in range(count):
            observe(f"y{i}", dist.Poisson(sample(f"x{i}", dist.Gamma(2, 1))), i % 5)

    assert len(explain(body).splitlines()) == 2
    idata, _ = fit_quietly(ppl.model(body)(), "gibbs", seed=0, draws=500)
    for i in (0, 7, count - 1):
        assert_moments(idata, f"x{i}", (2 + i % 5) / 2, (2 + i % 5) ** 0.5 / 2)


@study
def test_a_path_and_a_distribution_of_ones_own():
    class Logistic(dist.Distribution):
        def log_prob(self, x):
            return -x - 2 * jnp.logaddexp(0, -x)

    def body():
        sample("own", Logistic())
        ppl.state_space(
            "x",
            "y",
            initial=dist.Normal(0, 1),
            transition=lambda x, t: dist.Normal(x, 1),
            emission=lambda x, t: dist.Normal(x, 1),
            value=[1.0, 0, 2],
        )

    idata = fit(body)
    assert_moments(idata, "own", 0, np.pi / 3**0.5)
    assert_mean(idata, draws_of(idata, "x")[..., 2], 1.307692)
