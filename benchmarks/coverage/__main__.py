"""python -m benchmarks.coverage [--seeds 200] [--only TEXT]..."""

import argparse
import functools
import sys

import loky

from benchmarks.coverage import ratios, splitting, study
from benchmarks.coverage.regimes import REGIMES

parser = argparse.ArgumentParser(
    prog="python -m benchmarks.coverage", description="Count the intervals that miss the truth."
)
parser.add_argument("--seeds", type=int, default=200, help="for each regime (default 200)")
parser.add_argument(
    "--only", action="append", metavar="TEXT", help="the regimes whose label has this; repeatable"
)
options = parser.parse_args()
everything = [*REGIMES, *ratios.CONTESTS, *splitting.TAILS]
texts = [text.lower() for text in options.only or [""]]
chosen = [each for each in everything if any(text in each.label.lower() for text in texts)]
if options.seeds < 1:
    parser.error(f"--seeds must be at least 1, got {options.seeds}")
for text in texts:
    if not any(text in each.label.lower() for each in chosen):
        parser.error(f"no regime has {text!r}: {'; '.join(each.label for each in everything)}")

rows: list[study.Row] = []
print(study.HEADER, flush=True)
with loky.ProcessPoolExecutor(2, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
    for regime in chosen:
        estimate, count = study.KINDS[type(regime)]
        found = pool.map(functools.partial(estimate, regime), range(options.seeds))
        for row in count(regime, found):
            print(row, flush=True)
            rows.append(row)
covered, unmarked = study.totals(rows)
share = f" ({covered / unmarked:.1%})" if unmarked else ""
print(
    f"\nOver {len(chosen)} regimes with {options.seeds} seeds each, {covered:,} of {unmarked:,} "
    f"unmarked intervals hold the truth{share}."
)
if split := study.split_rows(rows):
    covered, unmarked = study.totals(split)
    made = sum(row.seeds for row in split)
    print(
        f"Of splitting's {made:,} estimates, {unmarked:,} are ok, and {covered:,} of those hold it."
    )
sys.exit("\n".join(f"FAILED: {each}" for each in study.failures(rows)) or 0)
