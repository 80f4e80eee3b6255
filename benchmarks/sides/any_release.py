"""A fit by the copy of ppl in a given folder. It uses only what every release has."""

import importlib
import sys

import numpy as np

from benchmarks.sides.common import peak_megabytes, report, serve, summarise, timed


def fit(source, groups, seed):
    sys.path.insert(0, source)
    ppl, dist, _ = map(importlib.import_module, ("ppl", "ppl.dist", "arviz"))
    assert ppl.__file__.startswith(f"{source}/ppl/")

    @ppl.model
    def varying(group, x, y):
        z = ppl.sample("z", dist.Normal(0, 1), shape=groups)
        beta = ppl.sample("beta", dist.Normal(0, 2), shape=2)
        eta = beta[0] + beta[1] * x + ppl.sample("spread", dist.HalfNormal(1)) * z[group]
        ppl.observe("y", dist.Bernoulli(logit=eta), y)

    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(groups), 5), rng.standard_normal(5 * groups)
    y = rng.logistic(0.5 * x + rng.standard_normal(groups)[group]) > 0
    idata, seconds = timed(lambda: ppl.fit(varying(group, x, y), "nuts", seed=seed))
    report(seconds=seconds, megabytes=peak_megabytes())
    report(**summarise(idata.posterior, ["beta", "spread"]))


if __name__ == "__main__":
    serve(globals())
