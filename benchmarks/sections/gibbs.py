"""Gibbs beside JAGS, compilation aside, and the growth of a sweep's time."""

import shutil

import numpy as np

from benchmarks.harness import run
from benchmarks.report import WRONG, agree, figure, table

NEEDS_DATA = True


def _beside_jags(seeds):
    rows = []
    for model in ("pumps", "birds", "mixture"):
        count = 5 * seeds if model == "pumps" else seeds  # a tenth of a second is hard to time
        theirs = [run("ppl", "jags", "sweeps", model=model, seed=seed) for seed in range(count)]
        ours = run("ppl", "ours", "sweeps", model=model, seeds=count)["runs"]
        rates = [np.median([r["ess"] / r["seconds"] for r in runs]) for runs in (theirs, ours)]
        same = all(agree(a["moments"], b["moments"]) for a, b in zip(theirs, ours, strict=True))
        ratio = f"**{figure(rates[1] / rates[0], '×')}**"
        rows.append([model, *map(figure, rates), ratio, "agree" if same else f"{WRONG}**"])
    return table(["Model", "JAGS", "ppl", "Ratio", "Answers"], rows)


def measure(options):
    compared = "JAGS is not installed. On Debian: `apt-get install jags`."
    if shutil.which("jags"):
        compared = _beside_jags(options.seeds)
    rows = []
    for what, size in () if options.quick else (("labels", 10_000), ("groups", 1000)):
        small, large = run("ppl", "ours", "sweep_times", what=what, sizes=[size, 10 * size])[
            "seconds"
        ]
        rows.append(
            [
                f"{size:,} to {10 * size:,} {what}",
                f"{figure(small * 1e3)} to {figure(large * 1e3)} ms",
                figure(large / small, "×"),
            ]
        )
    return compared + "\n\n" + table(["Size", "One sweep", "Growth"], rows)
