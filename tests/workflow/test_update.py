from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl import dist
from tests.checks import assert_evidence, assert_moments, assert_within, fit_quietly
from tests.smc_problems import normal_mean, regression, regression_answer, regression_data

X, Y = regression_data(60, 2)


@cache
def first_fit():
    return ppl.fit(regression(X[:20], Y[:20]), "smc", draws=500, seed=1)


def assert_joint_fit(idata, rows):
    mean, sd, log_z = regression_answer(X[:rows], Y[:rows])
    assert_moments(idata, "beta", mean, sd)
    assert_evidence(idata, log_z)
    stages = idata["stages"]
    assert_within(stages["log_evidence"].values[-1], log_z, stages["log_evidence_se"].values[-1])


@pytest.mark.arviz
def test_updates_from_disk_agree_with_one_joint_fit(tmp_path):
    import arviz as az

    idata = first_fit()
    for rows in (21, 60):
        idata.to_netcdf(path := str(tmp_path / f"{rows}.nc"))
        idata = ppl.update(regression(X[:rows], Y[:rows]), az.from_netcdf(path), seed=1)
        assert_joint_fit(idata, rows)
    assert idata.posterior["beta"].shape == (4, 500, 2)
    predictive = regression_answer(X, Y)[2] - regression_answer(X[:21], Y[:21])[2]
    error = idata["stages"]["log_evidence_se"].values[-1]
    assert_within(idata["stages"]["log_predictive"].values.sum(), predictive, error)


def test_errors_hold_when_few_draws_are_moved_in_many_dimensions():
    # Moves tuned on the draws that they then move about double the mean squared score here.
    @ppl.model
    def means(y):
        ppl.observe("y", dist.Normal(ppl.sample("x", dist.Normal(0, 1), shape=30), 1), y)

    before, after, scores = means(np.r_[np.nan, np.ones(29)]), means(np.ones(30)), []
    idata = fit_quietly(before, "smc", draws=40, seed=0)[0]
    for seed in range(10):
        x = np.random.default_rng(seed).normal([0] + [0.5] * 29, [1] + [0.5**0.5] * 29, (4, 40, 30))
        idata.posterior["x"].values[:] = x
        densities = stats.norm.logpdf(x).sum(-1) + stats.norm.logpdf(1, x[..., 1:]).sum(-1)
        idata.sample_stats["lp"].values[:] = densities
        groups = ppl.update(after, idata, seed=seed)["particle_groups"]
        scores += list((groups["x_mean"].values.mean(0) - 0.5) / groups["x_se"].values)
    law = stats.f(1, 15)
    assert_within(np.mean(np.square(scores)), law.mean(), law.std() / len(scores) ** 0.5)


def test_nothing_new_gives_the_same_posterior():
    assert_joint_fit(ppl.update(regression(X[:20], Y[:20]), first_fit(), seed=2), 20)


def test_a_gap_may_be_filled_in():
    idata = ppl.fit(normal_mean([1, np.nan, 3]), "smc", draws=200, seed=1)
    idata = ppl.update(normal_mean([1, 8, 3]), idata, seed=1)
    assert_moments(idata, "mu", 3, 0.5)
    assert_evidence(idata, stats.multivariate_normal(cov=1 + np.eye(3)).logpdf([1, 8, 3]))


def test_a_discrete_unknown_and_a_factor_that_grows():
    @ppl.model
    def level(y):
        k = ppl.sample("k", dist.Categorical([0.2, 0.3, 0.5]))
        ppl.factor("fit", dist.Normal(k, 1).log_prob(y))

    y = np.array([2.0, 0.5, 1.0, 0.0])
    idata = ppl.update(level(y), ppl.fit(level(y[:1]), "smc", seed=1), seed=1)
    joint = [0.2, 0.3, 0.5] * stats.norm.pdf(y[:, None], [0, 1, 2]).prod(0)
    assert_moments(idata, "k", np.average([0, 1, 2], weights=joint))
    assert_evidence(idata, np.log(joint.sum()))


def nudged(array, index):
    array = array.copy()
    array[index] += 0.01
    return array


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: regression(X, nudged(Y, 3)), r"y\[3\] has changed"),
        (lambda: regression(X, np.where(np.arange(60) == 5, np.nan, Y)), r"y\[5\] has changed"),
        (lambda: regression(nudged(X, (7, 1)), Y), r"X\[7, 1\] has changed"),
        (lambda: regression(X[20:], Y[20:]), r"y\[0\] has changed"),
        (lambda: regression(X[:10], Y[:10]), r"shape \(10,\), and had \(20,\)"),
        (lambda: regression(X, Y, prior_scale=1.01), "has changed"),
        (lambda: regression(X[:, :1], Y), "'beta' has shape"),
        (lambda: normal_mean(Y), "'beta' is an unknown of only one"),
    ],
)
def test_a_changed_past_is_refused(model, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.update(model(), first_fit())


def test_a_changed_prior_is_refused_when_the_draws_are_large():
    idata = ppl.fit(normal_mean([1000.0], 1.0, 500.0), "smc", draws=100, seed=1)
    with pytest.raises(ppl.DataError, match="has changed"):
        ppl.update(normal_mean([1000.0, 1001.0], 1.0, 600.0), idata)


def test_only_an_smc_result_is_updated():
    with pytest.raises(ppl.DataError, match="engine='smc'"):
        ppl.update(normal_mean([1, 2]), ppl.fit(normal_mean([1]), "importance", seed=1))


def test_an_earlier_warning_is_not_forgotten():
    engine = ppl.engines.SMC(schedule=[1])
    idata, text = fit_quietly(normal_mean([1.0], 0.005), engine, draws=100, seed=1)
    assert "schedule" in text
    with pytest.warns(ppl.InferenceWarning, match="was updated had a warning"):
        ppl.update(normal_mean([1.0, 1.0], 0.005), idata, seed=1)


@pytest.mark.arviz
def test_draws_that_rounded_onto_a_bound_are_updated(tmp_path):
    import arviz as az

    @ppl.model
    def coin(y):
        ppl.observe("y", dist.Bernoulli(ppl.sample("p", dist.Beta(0.01, 0.01))), y)

    ppl.fit(coin([1, 1, 1, 1]), "smc", seed=1).to_netcdf(path := str(tmp_path / "coin.nc"))
    idata = ppl.update(coin([1] * 9), az.from_netcdf(path), seed=1)
    assert_moments(idata, "p", 9.01 / 9.02)
    assert_evidence(idata, special.betaln(9.01, 0.01) - special.betaln(0.01, 0.01))


def test_part_of_a_multivariate_observation_is_refused_with_its_cause():
    @ppl.model
    def pairs(y):
        mean = ppl.sample("mean", dist.Normal(0, 1), shape=2)
        ppl.observe("y", dist.MultivariateNormal(mean, np.eye(2)), y)

    idata = ppl.fit(pairs(np.array([[1, np.nan]])), "smc", draws=100, seed=1)
    with pytest.raises(ppl.DataError, match=r"y\[0, 1\] is new, but part of a multivariate"):
        ppl.update(pairs(np.array([[1.0, 2.0]])), idata)
