"""SMC beside PyMC and ``particles``: the precision of log Z per second, and the filter's speed."""

import os

import numpy as np

from benchmarks.harness import run
from benchmarks.report import WRONG, figure, table

NEEDS_DATA = True
_LOG_Z = {"himmelblau": -0.89868, "pima": -257.231, "nile": -640.3805}
# The peers run on one core, and are credited with running a copy on each.
_CORES = os.cpu_count()


def _mark(values, problem):
    """Z is estimated without bias, so its log falls short by about half its variance."""
    variance = np.var(values, ddof=1)
    error = abs(np.mean(values) + variance / 2 - _LOG_Z[problem])
    return "" if error <= 5 * np.sqrt(variance / len(values)) + 0.002 else f" {WRONG}**"


def measure(options):
    runs, rows = 5 if options.quick else 20, []
    for problem in ("himmelblau", "pima"):
        row, precisions = [problem], []
        for environment, side in (
            ("pymc", "pymc_side"),
            ("particles", "particles_side"),
            ("ppl", "ours"),
        ):
            found = run(environment, side, "evidence", problem=problem, runs=runs)
            seconds, sd = (
                found["seconds"] / (1 if side == "ours" else _CORES),
                np.std(found["log_z"], ddof=1),
            )
            precisions.append(1 / (sd**2 * seconds))
            row.append(f"± {figure(sd)} in {figure(seconds)} s" + _mark(found["log_z"], problem))
        rows.append([*row, f"**{figure(precisions[2] / max(precisions[:2]), '×')}**"])
    filters = []
    for count, repeats in ((1000, 30), (100_000, 4)):
        theirs = run("particles", "particles_side", "filtering", count=count, runs=repeats)
        ours = run("ppl", "ours", "filtering", count=count, runs=repeats)
        rates = (
            figure(found["rate"] / 1e6) + _mark(found["log_z"], "nile") for found in (theirs, ours)
        )
        filters.append([f"{count:,}", *rates, f"**{figure(ours['rate'] / theirs['rate'], '×')}**"])
    return "\n\n".join(
        [
            table(["Problem", "PyMC", "particles", "ppl", "Over the better peer"], rows),
            "The filter on Nile, in millions of particle-steps a second on one core:",
            table(["Particles", "particles", "ppl", "Ratio"], filters),
        ]
    )
