"""Hierarchies and paths under NUTS, as they are written, against quadrature."""

import json

import numpy as np
import pytest
from scipy import special, stats

import ppl
from models.eight_schools import EFFECTS, ERRORS, eight_schools
from ppl import dist
from ppl.runtime import storage
from tests.checks import assert_mean, assert_moments, compilations, draws_of, fit_quietly
from tests.posteriordb import centred_schools
from tests.runtime.test_checkpoint import assert_same_fit, tasks  # noqa: F401


def assert_quantiles(idata, draws, grid, log_density, levels=(0.01, 0.1, 0.5, 0.9)):
    """The share of the draws below each quantile of a density on an even grid."""
    density = np.exp(log_density - log_density.max())
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    for level in levels:
        assert_mean(idata, 1.0 * (draws < np.interp(level, cdf, grid)), level)


def schools_log_tau(errors):
    """A grid of log tau, and its log density with mu and theta integrated out."""
    grid = np.linspace(-14, 6, 1001)
    covariances = 25 + np.eye(8) * (np.exp(2 * grid)[:, None, None] + np.square(errors))
    squares = np.linalg.solve(covariances, np.array(EFFECTS, float)) @ EFFECTS
    log_likelihood = -0.5 * (np.linalg.slogdet(covariances)[1] + squares)
    return grid, log_likelihood + stats.halfcauchy(scale=5).logpdf(np.exp(grid)) + grid


def test_the_neck_of_a_funnel_is_reached_with_one_compilation():
    with compilations() as compiled:
        idata = ppl.fit(centred_schools(), "nuts", seed=0, draws=4000)
    assert compiled.count("jit(transitions)") <= 1
    assert set(idata.posterior.data_vars) == {"mu", "tau", "theta"}
    [rewrite] = json.loads(idata.attrs["rewrites"])
    assert "'theta'" in rewrite and "'tau'" in rewrite and rewrite in ppl.explain(centred_schools())
    assert_quantiles(idata, np.log(draws_of(idata, "tau")), *schools_log_tau(ERRORS))
    assert idata.attrs["ess"] > 0.06 * idata.attrs["gradient_evaluations"]


def test_the_recorded_density_is_that_of_the_model():
    idata, _ = fit_quietly(centred_schools(), "nuts", seed=1, draws=50)
    mu, tau, theta = (draws_of(idata, name)[0, -1] for name in ("mu", "tau", "theta"))
    expected = stats.norm(0, 5).logpdf(mu) + stats.halfcauchy(scale=5).logpdf(tau) + np.log(tau)
    expected += (
        stats.norm(mu, tau).logpdf(theta).sum() + stats.norm(theta, ERRORS).logpdf(EFFECTS).sum()
    )
    assert idata.sample_stats["lp"].values[0, -1] == pytest.approx(expected)


def test_without_a_warm_up_a_chain_starts_at_init_as_the_model_is_written():
    init = {"mu": 300.0, "tau": 1e-3, "theta": np.full(8, 300.0)}
    idata, _ = fit_quietly(centred_schools(), "nuts", seed=0, draws=5, warmup=0, init=init)
    assert np.abs(draws_of(idata, "theta")[:, 0] - 300).max() < 5
    assert "4 of the 4 chains kept" in idata.attrs["rewrites"]


@pytest.mark.parametrize("keeps_map", [True, False])
def test_a_poorly_tuned_chain_warms_up_again(monkeypatch, keeps_map):
    warm_up = ppl.engines.ChainEngine._warm_up

    def spoil_one(engine, target, *arguments):
        *states, last = warm_up(engine, target, *arguments)
        last = last if keeps_map else engine._untuned(target, last)
        return [*states, last | {"step_size": 0.01}]

    monkeypatch.setattr(ppl.engines.ChainEngine, "_warm_up", spoil_one)
    idata = ppl.fit(centred_schools(), "nuts", seed=0)
    assert idata.sample_stats["step_size"].values.min() > 0.1
    assert "kept" not in idata.attrs["rewrites"]
    assert_quantiles(idata, np.log(draws_of(idata, "tau")), *schools_log_tau(ERRORS))


def test_a_checkpoint_gives_the_same_draws(tmp_path, tasks):  # noqa: F811
    settings = {"seed": 2, "chains": 2, "warmup": 100}
    unbroken = ppl.fit(centred_schools(), "nuts", checkpoint=tmp_path, **settings)
    for path in (saves := storage.segment_paths(tmp_path))[len(saves) // 3 :]:
        path.unlink()
    assert_same_fit(ppl.fit(centred_schools(), "nuts", checkpoint=tmp_path, **settings), unbroken)


@pytest.mark.parametrize(("shrink", "used"), [(1, False), (30, True)])
def test_a_small_non_centred_model_is_standardised_only_if_the_data_make_a_funnel(shrink, used):
    errors = np.divide(ERRORS, shrink)
    idata = ppl.fit(eight_schools(errors, EFFECTS), "nuts", seed=0)
    assert ("chains kept" not in idata.attrs["rewrites"]) == used
    assert_quantiles(idata, np.log(draws_of(idata, "tau")), *schools_log_tau(errors), [0.1, 0.9])


def test_a_path_whose_noise_may_vanish_matches_quadrature():
    @ppl.model
    def local_level(y):
        step, noise = (ppl.sample(name, dist.Uniform(0, 3)) for name in ("step", "noise"))
        ppl.state_space(
            "x", "y", initial=dist.Normal(0, 2), value=y,
            transition=lambda x, t: dist.Normal(x, step),
            emission=lambda x, t: dist.Normal(x, noise),
        )  # fmt: skip

    rng = np.random.default_rng(0)
    y = rng.normal(size=40).cumsum() + 0.4 * rng.normal(size=40)
    step, noise = np.meshgrid(*[np.arange(0.005, 3, 0.01)] * 2)
    mean, variance, log_density = 0.0, 4.0, 0.0
    for value in y:  # the Kalman filter
        total = variance + noise**2
        log_density += stats.norm.logpdf(value, mean, np.sqrt(total))
        mean, variance = (
            mean + variance / total * (value - mean),
            variance * noise**2 / total + step**2,
        )
    weights = np.exp(log_density - log_density.max())
    idata = ppl.fit(local_level(y), seed=0)
    assert idata.attrs["engine"] == "nuts"
    for name, grid in (("step", step), ("noise", noise)):
        centre = np.average(grid, weights=weights)
        assert_moments(
            idata, name, centre, np.average((grid - centre) ** 2, weights=weights) ** 0.5
        )


def test_chains_go_back_to_the_model_if_the_effects_are_far_from_normal():
    @ppl.model
    def outliers(y):
        tau = ppl.sample("tau", dist.LogNormal(0, 1))
        ppl.observe("y", dist.Normal(ppl.sample("a", dist.Cauchy(0, tau), shape=len(y)), 0.05), y)

    y = np.array([-900, -2.1, -1.0, -0.4, 0.2, 0.7, 1.5, 3.0, 2000])
    idata = ppl.fit(outliers(y), "nuts", seed=0)
    assert "4 of the 4 chains kept" in idata.attrs["rewrites"]
    grid = np.linspace(-5, 6, 1101)
    # The Voigt profile is a Cauchy density convolved with a normal one.
    log_density = np.log(special.voigt_profile(y, 0.05, np.exp(grid)[:, None])).sum(1) - grid**2 / 2
    assert_quantiles(idata, np.log(draws_of(idata, "tau")), grid, log_density, [0.1, 0.5, 0.9])


@pytest.mark.study
def test_calibration_on_a_hierarchy():
    @ppl.model
    def rates(trials, y):
        mu, tau = ppl.sample("mu", dist.Normal(0, 1)), ppl.sample("tau", dist.HalfNormal(1))
        a = ppl.sample("a", dist.Normal(mu, tau), shape=len(trials))
        ppl.observe("y", dist.Binomial(trials, logit=a), y)

    assert ppl.calibrate(rates([1, 2, 5, 10, 50, 200], np.zeros(6)), "nuts", seed=0).passed


@pytest.mark.study
def test_calibration_on_a_path():
    @ppl.model
    def counts(y):
        phi, s = ppl.sample("phi", dist.Beta(4, 2)), ppl.sample("s", dist.HalfNormal(0.5))
        ppl.state_space(
            "x", "y", initial=dist.Normal(0, 1), value=y,
            transition=lambda x, t: dist.Normal(phi * x, s),
            emission=lambda x, t: dist.Poisson(log_rate=1 + x),
        )  # fmt: skip

    assert ppl.calibrate(counts(np.zeros(15)), "nuts", seed=0).passed
