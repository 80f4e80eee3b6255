"""ppl's side of the comparison with NumPyro and nutpie. It imports only what a script would."""

import numpy as np

import ppl
from benchmarks import data
from benchmarks.sides.common import first_and_second_fit, serve, summarise
from models.birds import birds
from tests.posteriordb import MODELS

_REPEATS = 100


def build(name, rows):
    return birds(rows["X"], rows["y"]) if name == "birds" else MODELS[name](rows)


def fits(model, engine, seed, second):
    rows, built, chosen, shares = data.load(model), [], [], []

    def fit(draws, seed):
        if not built:
            built.append(build(model, rows))
        idata = ppl.fit(built[0], engine, draws=draws, seed=seed)
        chosen.append(idata.attrs["engine"])
        return idata

    def effective_share(moments):
        """Resampled draws look independent, so see how far their means really vary."""
        others = [fit(1000, 1000 * (seed + 1) + repeat).posterior for repeat in range(_REPEATS)]
        errors = {n: np.std([o[n].values.mean((0, 1)) for o in others], 0, ddof=1) for n in moments}
        return min(np.min(moments[n]["sd"] / errors[n].ravel()) ** 2 for n in moments) / 4000

    def honest(posterior, names):
        summary = summarise(posterior, names) | {"engine": chosen[0]}
        if chosen[0] in ("importance", "smc"):
            shares.append(shares[0] if shares else effective_share(summary["moments"]))
            summary["ess"] = min(summary["ess"], shares[0] * 4 * posterior.sizes["draw"])
        return summary

    longer = (lambda: fit(5000, seed + 100)) if second else None
    first_and_second_fit(lambda: fit(1000, seed), longer, data.UNKNOWNS[model], honest)


if __name__ == "__main__":
    serve(globals())
