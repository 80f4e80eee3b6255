"""Write the figures into docs/benchmarks.md."""

import math
import re

import numpy as np

from benchmarks.data import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
WRONG = "**Wrong"  # begins the words for an answer that failed its check
_Z = 5  # standard errors by which two answers may differ


def figure(value, unit=""):
    """Three significant digits for large numbers, and two below 10."""
    if value is None or not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.{3 if value >= 10 else 2}g}")
    return (f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}") + unit


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def agree(first, second):
    """Whether two summaries have the same means and sds, within their Monte Carlo errors."""
    for name in first.keys() & second.keys():
        a, b = first[name], second[name]
        error = np.hypot(a["mcse"], b["mcse"])
        # The error of an sd is taken as twice that of the mean, which allows for heavy tails.
        for key, allowed in (("mean", _Z * error), ("sd", 2 * _Z * error)):
            if not np.all(np.abs(np.subtract(a[key], b[key])) <= allowed):
                return False
    return True


def publish(section, text):
    """Replace one section's figures."""
    start, end = f"<!-- {section} -->", f"<!-- /{section} -->"
    page, count = re.subn(
        f"(?s){start}.*{end}", lambda _: f"{start}\n{text}\n{end}", PAGE.read_text()
    )
    if not count:
        raise SystemExit(f"{PAGE} has no {start} marker.")
    PAGE.write_text(page)
