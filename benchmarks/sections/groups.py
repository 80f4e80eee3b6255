"""A default NUTS fit of 10,000 groups of 5, beside the first release."""

import statistics
import subprocess

from benchmarks.data import ROOT
from benchmarks.harness import WORK, run
from benchmarks.report import WRONG, agree, figure, table

NEEDS_DATA = False
_RELEASE = "18376a1"


def _release():
    """A folder that holds the released package, from this repository's history."""
    folder = WORK / "releases" / _RELEASE
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", _RELEASE, "ppl"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def measure(options):
    sources = {f"At {_RELEASE}": _release(), "Now": ROOT}
    job, found = {"groups": 1000 if options.quick else 10_000}, {side: [] for side in sources}
    for seed in range(options.seeds):
        for side, source in sources.items():
            found[side].append(
                run("ppl", "any_release", "fit", source=str(source), seed=seed, **job)
            )
    rows = [
        [
            side,
            *(" / ".join(figure(r[key]) for r in runs) for key in ("seconds", "megabytes", "ess")),
        ]
        for side, runs in found.items()
    ]
    pairs = list(zip(*found.values(), strict=True))
    ratio = statistics.median(old["seconds"] / new["seconds"] for old, new in pairs)
    right = all(agree(old["moments"], new["moments"]) for old, new in pairs)
    verdict = "The answers agree." if right else f"{WRONG}: the answers differ.**"
    summary = f"The median fit is **{figure(ratio, '×')}** as fast. {verdict}"
    return f"{table(['Version', 'Seconds', 'Peak MB', 'ESS'], rows)}\n\n{summary}"
