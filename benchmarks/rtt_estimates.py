"""The error of the RTTs that `vsps init` estimates, against measured ones.

Usage: python benchmarks/rtt_estimates.py MATRIX.csv...   (ms; regions name the rows and the columns)
"""

import csv
import sys
from pathlib import Path

import numpy as np

from vsps.tools.starter.regions import REGIONS, estimated_rtt_ms


def main(paths: list[str]) -> None:
    print("| Measurements | Pairs | Median error | 90th percentile | Real RTT twice the estimate or more |")
    print("|---|--:|--:|--:|--:|")
    for path in map(Path, paths):
        (_, *targets), *rows = csv.reader(path.read_text().splitlines())
        cells = ((row[0], to, cell) for row in rows for to, cell in zip(targets, row[1:], strict=True) if cell)
        known = ((a, b, float(ms)) for a, b, ms in cells if a != b and a in REGIONS and b in REGIONS)
        ratios = np.array([estimated_rtt_ms(a, b) / ms for a, b, ms in known])
        median, high = np.percentile(abs(ratios - 1), [50, 90])
        print(f"| {path.stem} | {len(ratios):,} | {median:.0%} | {high:.0%} | {(ratios <= 0.5).mean():.1%} |")


if __name__ == "__main__":
    main(sys.argv[1:])
