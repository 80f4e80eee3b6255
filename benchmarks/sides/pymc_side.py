"""PyMC: NUTS through nutpie, and its own SMC."""

from functools import cache

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import data
from benchmarks.sides.common import (
    cpu_timed,
    peak_megabytes,
    report,
    serve,
    summarise,
    timed,
    timed_fits,
)

_WARMUP = {"diag": 400, "low_rank": 800}  # nutpie's defaults


def birds(d):
    eta = d["X"] @ pm.Normal("beta", 0, 2, shape=4)
    pm.Potential("y", pm.logcdf(pm.Normal.dist(), (2 * d["y"] - 1) * eta).sum())


def eight_schools(d):
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", theta, d["sigma"], observed=d["y"])


def kidiq(d):
    beta = pm.Flat("beta", shape=2)
    pm.Normal(
        "y", beta[0] + beta[1] * d["mom_iq"], pm.HalfCauchy("sigma", 2.5), observed=d["kid_score"]
    )


def diamonds(d):
    X = d["X"][:, 1:] - d["X"][:, 1:].mean(0)
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + X @ pm.Normal("b", shape=X.shape[1])
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=d["Y"])


def garch(d):
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Beta("alpha1", 1, 2)
    beta1, start = pm.Uniform("beta1", 0, 1 - alpha1), pt.as_tensor(np.float64(d["sigma1"] ** 2))
    shocks = alpha0 + alpha1 * (d["y"][:-1] - mu) ** 2
    later = pytensor.scan(
        lambda s, v, b: s + b * v, [shocks], [start], [beta1], return_updates=False
    )
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([start[None], later])), observed=d["y"])


def low_dim_gauss_mix(d):
    mu = pm.Normal(
        "mu", 0, 2, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
    )
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    first, second = (pm.logp(pm.Normal.dist(mu[k], sigma[k]), d["y"]) for k in (0, 1))
    pm.Potential("y", pt.logaddexp(pt.log(theta) + first, pt.log1p(-theta) + second).sum())


def gp_pois_regr(d):
    rho, alpha, x = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2), d["x"]
    covariance = alpha**2 * pt.exp(-((x[:, None] - x) ** 2) / (2 * rho**2)) + 1e-10 * np.eye(len(x))
    f = pt.linalg.cholesky(covariance) @ pm.Normal("z", shape=len(x))
    pm.Poisson("k", pt.exp(f), observed=d["k"])


def radon_mn(d):
    b, z = pm.Normal("b", 0, 10, shape=2), pm.Normal("z", shape=d["J"])
    county = pm.Normal("mu", 0, 10) + pm.HalfNormal("sa", 1) * z[d["county_idx"] - 1]
    mean = county + b[0] * d["log_uppm"] + b[1] * d["floor_measure"]
    pm.Normal("y", mean, pm.HalfNormal("sy", 1), observed=d["log_radon"])


def wells_data(d):
    eta = pm.Flat("a") + pm.Flat("b") * (d["dist"] / 100)
    pm.Bernoulli("y", logit_p=eta, observed=d["switched"])


def prime():
    """Fill the cache as for someone who has fitted another model before."""
    with pm.Model() as model:
        mean = np.eye(3) @ pm.Normal("w", shape=3)
        pm.Normal("y", mean, pm.Exponential("s", 1), observed=np.ones(3))
    nutpie.sample(nutpie.compile_pymc_model(model), draws=10, progress_bar=False)


def _compiled(body):
    with pm.Model() as built:
        body()
    return nutpie.compile_pymc_model(built)


def timed_nutpie(body, model, adaptation, **job):
    compiled = cache(lambda: _compiled(body))  # kept for the second fit

    def fit(draws, seed):
        settings = {"adaptation": adaptation, "progress_bar": False, "save_warmup": False}
        result, running = timed(
            nutpie.sample, compiled(), draws=draws, chains=4, seed=seed + 1, **settings
        )
        return result.posterior, running * draws / (_WARMUP[adaptation] + draws)

    timed_fits(fit, model, **job)


def fits(model, **job):
    rows = data.load(model)
    timed_nutpie(lambda: globals()[model](rows), model, **job)


def large(model, rows, warmup, draws):
    d = data.large(model, rows)

    def body():
        if model == "logistic":
            logit = d["X"] @ pm.Normal("beta", 0, 2, shape=20)
        else:
            logit = pm.Normal("mu", 0, 2)
            for name in ("person", "item"):
                sd = pm.HalfNormal("sd_" + name, 1)
                logit += pm.Normal(name, 0, sd, shape=int(d[name].max()) + 1)[d[name]]
        pm.Bernoulli("y", logit_p=logit, observed=d["y"].astype(int))

    settings = {"tune": warmup, "draws": draws, "chains": 2, "seed": 1, "progress_bar": False}
    result, seconds = timed(lambda: nutpie.sample(_compiled(body), save_warmup=False, **settings))
    usage = {"seconds": seconds, "megabytes": peak_megabytes()}
    report(**usage, **summarise(result.posterior, data.LARGE_UNKNOWNS[model]))


def disease_map(draws, seed, adaptation):
    def fit():
        edges, population, accidents, typical = data.traffic_map()
        with pm.Model() as model:
            intercept, spread = pm.Normal("intercept"), pm.HalfNormal("spread")
            share, local = pm.Beta("share", 0.5, 0.5), pm.Normal("local", shape=len(accidents))
            # pm.ICAR sums to 0 only softly, which is another model and a stiffer one. So the field
            # takes ZeroSumNormal's coordinates, and a potential replaces that density.
            smooth = pm.ZeroSumNormal("smooth", shape=len(accidents))
            steps = smooth[edges[:, 0]] - smooth[edges[:, 1]]
            pm.Potential("icar", ((smooth**2).sum() - (steps**2).sum()) / 2)
            effect = pt.sqrt(share / typical) * smooth + pt.sqrt(1 - share) * local
            pm.Poisson("y", population * pt.exp(intercept + spread * effect), observed=accidents)
        settings = {"adaptation": adaptation, "progress_bar": False}
        compiled = nutpie.compile_pymc_model(model)
        return nutpie.sample(compiled, draws=draws, chains=4, seed=seed + 1, **settings)

    prime()
    result, seconds = cpu_timed(fit)
    groups = result.warmup_sample_stats, result.sample_stats
    usage = {"cpu_seconds": seconds, "gradients": sum(int(g["n_steps"].sum()) for g in groups)}
    report(**usage, **summarise(result.posterior, data.MAP_UNKNOWNS))


def evidence(problem, runs):
    """The kernel of ``sample_smc`` with its defaults, driven directly so that it compiles once."""
    with pm.Model():
        if problem == "pima":
            X, y = data.pima()
            pm.Bernoulli("y", logit_p=X @ pm.Normal("x", 0, 10, shape=5), observed=y)
        else:
            x = pm.Normal("x", 0, 3, shape=2)
            pm.Potential("h", -data.himmelblau(x[0], x[1]) - pm.logp(pm.Normal.dist(0, 3), x).sum())
        kernel = pm.smc.IMH()
    scale, size = (10, 5) if problem == "pima" else (3, 2)

    def once(seed):
        rng = np.random.default_rng(seed)
        kernel._reset_state()
        kernel.rng, kernel.start = rng, {"x": rng.normal(0, scale, (kernel.draws, size))}
        kernel._initialize_kernel()
        kernel.setup_kernel()
        while kernel.beta < 1:
            kernel.update_beta_and_weights()
            kernel.step()
        return float(kernel.log_marginal_likelihood)

    once(runs)
    values, seconds = timed(lambda: [once(seed) for seed in range(runs)])
    report(log_z=values, seconds=seconds / runs)


if __name__ == "__main__":
    serve(globals())
