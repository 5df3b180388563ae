"""Runs the benchmark's suites, and prints their figures as Markdown."""

from __future__ import annotations

import argparse
import signal
import sys
import tempfile
from pathlib import Path

import chart
import compare
import scale
import slow

SUITES = ["compare", "slow", *scale.STEPS]
SECONDS_MAX = 2 * 3600


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmark.sh", description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--systems", nargs="+", choices=list(compare.MAKERS), default=list(compare.MAKERS))
    parser.add_argument("--rounds", type=int, choices=range(1, 100), metavar="1..99", default=5)
    parser.add_argument("--scale-rounds", type=int, choices=range(1, 100), metavar="1..99", default=3)
    parser.add_argument("--chart", type=Path, help="where to draw the comparison, as SVG")
    parser.add_argument("--scratch", type=Path, default=Path(tempfile.gettempdir()), help="a directory with 60 GiB free")
    options = parser.parse_args()
    # Leaving by an exception unmounts everything on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"gave up after {SECONDS_MAX} s"))
    signal.alarm(SECONDS_MAX)
    scratch = options.scratch.resolve()
    if "compare" in options.suites:
        results = compare.compare(scratch, options.rounds, options.systems)
        compare.report(results)
        if options.chart:
            options.chart.write_text(chart.draw(results))
    if "slow" in options.suites:
        print(flush=True)
        slow.report(scratch)
    for name in scale.STEPS:
        if name in options.suites:
            print(flush=True)
            scale.report(scratch, name, options.scale_rounds)


if __name__ == "__main__":
    main()
