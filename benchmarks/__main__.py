"""``python -m benchmarks [--quick] [section ...]``"""

import argparse
import importlib

from benchmarks import data, report
from benchmarks.harness import Options

SECTIONS = (
    "textbook",
    "nuts",
    "disease_map",
    "groups",
    "size",
    "growth",
    "effects",
    "gibbs",
    "smc",
    "engines",
    "long_runs",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("sections", nargs="*", metavar="section", help=f"of {', '.join(SECTIONS)}")
parser.add_argument("--quick", action="store_true", help="few models, one seed; writes no docs")
parser.add_argument("--seeds", type=int, default=3)
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"no section {unknown.pop()!r}")
options = Options(arguments.quick, 1 if arguments.quick else arguments.seeds)

failed = []
for name in arguments.sections or SECTIONS:
    section = importlib.import_module(f"benchmarks.sections.{name}")
    if section.NEEDS_DATA and not data.FOLDER.is_dir():
        print(f"Skipping {name}: it needs the public data sets, in the folder that PPL_DATA names.")
        continue
    print(f"\n{name}", flush=True)
    text = section.measure(options)
    print(text, flush=True)
    if not options.quick:
        report.publish(name, text)
    if report.WRONG in text:
        failed.append(name)
if failed:
    raise SystemExit(f"Some answers were wrong in: {', '.join(failed)}.")
