"""NUTS and ``auto`` beside NumPyro and nutpie: the smallest effective size per second."""

import json
from collections import defaultdict

import numpy as np

from benchmarks import data
from benchmarks.harness import new_cache, run
from benchmarks.report import PAGE, WRONG, agree, figure, geometric_mean, table

NEEDS_DATA = True
# Seconds for a peer's process. On diamonds, a diagonal metric takes over 30 times the gradients of
# nutpie's low-rank one, so the result is not worth waiting for.
_PEER_LIMITS = {"diamonds": 40}
_FAR_BEHIND = 1.5  # a peer this far behind the best in a case is not run there again
_SIDES = {
    "ppl": ("ppl", "our_fits", {"engine": "nuts"}),
    "ppl on 3.11": ("ppl-3.11", "our_fits", {"engine": "nuts"}),
    "auto": ("ppl", "our_fits", {"engine": "auto"}),
    "NumPyro": ("numpyro", "numpyro_side", {}),
    "nutpie": ("pymc", "pymc_side", {"adaptation": "diag"}),
    "nutpie low-rank": ("pymc", "pymc_side", {"adaptation": "low_rank"}),
}
_PEERS = ("NumPyro", "nutpie", "nutpie low-rank")
# These two scripts differ by less than the imports that they share vary.
_RERUNS = {"ppl": 3, "NumPyro": 3}
_CASES = {"first": "First fit", "again": "Script run again", "second": "Throughput"}


def _one_seed(side, model, seed, primed, skipped=()):
    environment, module, settings = _SIDES[side]
    cache = new_cache("side", like=primed if environment == "pymc" else None)
    settings = settings | {"model": model, "seed": seed, "cache": cache}
    if side in _PEERS and model in _PEER_LIMITS:
        settings["limit"] = _PEER_LIMITS[model]
    found = run(environment, module, "fits", second="second" not in skipped, **settings)
    results = list(found.items())
    if side != "auto" and "first" in found and "again" not in skipped:
        for _ in range(_RERUNS.get(side, 1)):
            again = run(environment, module, "fits", second=False, **settings)
            results += [("again", result) for result in again.values()]
    return results


def _one_model(model, seeds, primed):
    """For each side and case, a result for each seed."""
    results = defaultdict(lambda: defaultdict(list))
    sides, skipped = list(_SIDES), defaultdict(list)
    for seed in range(seeds):
        for side in sides:
            for case, result in _one_seed(side, model, seed, primed, skipped[side]):
                results[side][case].append(result)
        if seed == 0:
            for case in _CASES:
                rates = _of_peers(results, lambda cases, case=case: _rate(cases[case]))
                for side in _PEERS:
                    if _FAR_BEHIND * rates.get(side, 0) < max(rates.values()):
                        skipped[side].append(case)
            sides = [s for s in sides if s != "ppl on 3.11" and len(skipped[s]) < len(_CASES)]
    return results


def _median(results, key):
    return float(np.median([result[key] for result in results])) if results else None


def _rate(results):
    return float(np.median([r["ess"] / r["seconds"] for r in results])) if results else None


def _wrong_answers(model, results):
    """Against the published posterior, or where there is none the most precise run of a peer."""
    published = json.loads((data.FOLDER / "reference_posteriors.json").read_text())
    runs = [r for side in _PEERS if side in results for r in results[side]["second"]]
    reference = published.get(model) or max(runs, key=lambda r: r["ess"])["moments"]
    return [
        f"{side} on {model}"
        for side, cases in results.items()
        if not all(agree(r["moments"], reference) for each in cases.values() for r in each)
    ]


def _of_peers(results, measure):
    return {side: value for side in _PEERS if side in results and (value := measure(results[side]))}


def _case_table(everything, case):
    ours = ["ppl", "ppl on 3.11"] + (["auto"] if case != "again" else [])
    rows, ratios = [], defaultdict(dict)
    for model, results in everything.items():
        peers = _of_peers(results, lambda cases: _rate(cases[case]))
        nutpie = max(_PEERS[1:], key=lambda side: peers.get(side, 0))
        low_rank = " (low-rank)" if nutpie == "nutpie low-rank" else ""
        row = [model, figure(peers.get("NumPyro")), figure(peers.get(nutpie)) + low_rank]
        for side in ours:
            rate = _rate(results[side][case])
            ratios[side][model] = rate / max(peers.values())
            chosen = f" {results[side][case][0]['engine']}" if side == "auto" else ""
            row.append(f"{figure(rate)} (**{figure(ratios[side][model], '×')}**){chosen}")
        rows.append(row)
    means = (f"**{figure(geometric_mean(ratios[side].values()), '×')}**" for side in ours)
    rows.append(["geometric mean", "", "", *means])
    return table(["Model", "NumPyro", "nutpie", *ours], rows), ratios["ppl"]


def _script_table(everything):
    def cell(cases):
        seconds = " / ".join(figure(_median(cases[c], "script")) for c in ("first", "again"))
        memory = figure(_median(cases["first"], "megabytes"))
        return f"{seconds} s, {memory} MB" if cases["first"] else "–"

    def lead(results, case):
        peers = _of_peers(results, lambda cases: _median(cases[case], "script"))
        return min(peers.values()) / _median(results["ppl"][case], "script")

    rows = []
    for model, results in everything.items():
        nutpie = min(
            (results[side] for side in _PEERS[1:]),
            key=lambda cases: _median(cases["first"], "script") or np.inf,
        )
        sides = (results["NumPyro"], nutpie, results["ppl"], results["ppl on 3.11"])
        leads = " / ".join(figure(lead(results, case), "×") for case in ("first", "again"))
        rows.append([model, *map(cell, sides), f"**{leads}**"])
    return table(["Model", "NumPyro", "nutpie", "ppl", "ppl on 3.11", "Best peer over ppl"], rows)


def _chart(ratios):
    from matplotlib.figure import Figure

    chart = Figure((7, 3.8), layout="constrained")
    axes = chart.subplots()
    for (case, by_model), marker in zip(ratios.items(), "osD", strict=True):
        axes.plot(list(by_model.values()), list(by_model), marker, label=_CASES[case])
    axes.axvline(1, color="grey")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}×" if f"{x:e}"[0] in "25" else "")
    axes.set_xlabel("NUTS: effective draws a second, over the best peer's")
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    chart.legend(loc="outside upper center", ncols=3, frameon=False)
    chart.savefig(PAGE.with_suffix(".png"), dpi=110)


def measure(options):
    primed = new_cache("primed")
    run("pymc", "pymc_side", "prime", cache=primed)
    models = ["eight_schools", "kidiq"] if options.quick else data.UNKNOWNS
    everything = {model: _one_model(model, options.seeds, primed) for model in models}
    parts, ratios = ["![Ratios to the best peer](benchmarks.png)"], {}
    for case, title in _CASES.items():
        text, ratios[case] = _case_table(everything, case)
        parts += [f"### {title}", text]
    parts += [
        "### Whole script",
        "First run / run again, and peak memory.",
        _script_table(everything),
    ]
    wrong = [w for model, results in everything.items() for w in _wrong_answers(model, results)]
    parts.append(
        f"Seeds: {options.seeds} (the median is shown), and 1 on Python 3.11. "
        + (f"{WRONG} in some run: {', '.join(wrong)}.**" if wrong else "Every answer was right.")
    )
    if not options.quick:
        _chart(ratios)
    return "\n\n".join(parts)
