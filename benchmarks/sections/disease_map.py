"""A BYM2 map of 1,921 areas beside nutpie: the smallest effective size per CPU second."""

import statistics

from benchmarks.harness import run
from benchmarks.report import WRONG, agree, figure, table

NEEDS_DATA = True
_LIMIT = 600  # seconds for one side's process
_SIDES = {
    "ppl": ("ppl", "our_fits", {}),
    "nutpie": ("pymc", "pymc_side", {"adaptation": "diag"}),
}


def measure(options):
    job = {"draws": 250 if options.quick else 1000, "limit": _LIMIT}
    found = {side: [] for side in _SIDES}
    for seed in range(options.seeds):
        for side, (environment, module, settings) in _SIDES.items():
            result = run(environment, module, "disease_map", seed=seed, **job, **settings)
            found[side].append(result | {"rate": result["ess"] / result["cpu_seconds"]})
    keys = "cpu_seconds", "gradients", "ess", "rate"
    rows = [
        [side, *(" / ".join(figure(result[key]) for result in runs) for key in keys)]
        for side, runs in found.items()
    ]
    ours, theirs = (statistics.median(r["rate"] for r in runs) for runs in found.values())
    right = all(agree(a["moments"], b["moments"]) for a, b in zip(*found.values(), strict=True))
    verdict = "The answers agree." if right else f"{WRONG}: the answers differ.**"
    headings = ["Sampler", "CPU seconds", "Gradients", "ESS", "ESS per CPU second"]
    summary = f"The ratio of the medians is **{figure(ours / theirs, '×')}**. {verdict}"
    return f"{table(headings, rows)}\n\n{summary}"
