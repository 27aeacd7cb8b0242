"""Looks for cliffs: the cost on either side of sizes at which the simulator changes its ways.

Those are the main limits in `widths`, `lanes`, `pairs` and `products` under `engine/`, and in
`sampling` and `whitening` under `numerics/`. Sizes that no vector divides stand among them.
"""

import argparse
import functools
import itertools
import sys

from benchmarks import workloads
from benchmarks.scaling import Curve, by_arms, by_dimension, by_runs, trace
from jaxbandit.core import display

CLIFF = 2
# In a brief timing, noise alone can set a program this far from itself.
_DOUBTFUL, _CAREFUL_SECONDS = 1.5, 1.0


def _by_arms_in(name: str, dimension: int, sizes: list[int]) -> Curve:
    workload = functools.partial(workloads.sized, name, dimension=dimension, runs=64)
    curve = by_arms(name, sizes)
    return curve._replace(name=f"{curve.name}, d = {dimension}", workload=workload)


def _heavy(runs: int) -> workloads.Workload:
    return workloads.sized("BonusExp2", 80, 32, runs)


_RUNS = [1, 2, 3, 5, 8, 9, 15, 16, 17, 31, 32, 33, 47, 48, 49, 63, 64, 65, 97, 127, 128, 129]
_RUNS += [255, 256, 257, 511, 512, 513, 1023, 1024, 1025, 2047, 2048, 2049, 4095, 4096, 4097]
_ARMS = [2, 3, 4, 7, 8, 9, 15, 16, 17, 31, 32, 33, 47, 48, 63, 64, 65, 127, 128, 129]
_ARMS += [255, 256, 257, 448, 449, 511, 512, 513, 999, 1024]
_DIMENSIONS = [2, 3, 4, 5, 7, 8, 9, 12, 13, 16, 17, 31, 32, 33, 63, 64]
_CURVES = [
    by_runs("BonusINF", _RUNS),
    by_runs("BonusExp2", _RUNS),
    by_runs("LinearHTSPM", _RUNS),
    Curve("BonusExp2 by runs, K = 80, d = 32", _RUNS[:18], 1, _heavy),
    by_arms("BonusINF", [*_ARMS, 2047, 2990, 3000, 8191, 8193]),
    by_arms("BonusExp2", [*_ARMS, 2047, 2990, 3000, 8191, 8193]),
    by_arms("LinearHTSPM", [*_ARMS, 1975, 1976]),
    by_arms("LinearHTSPM", [*_ARMS, 1975, 1976], epsilon=2),
    _by_arms_in("BonusExp2", 24, [63, 64, 85, 86, 127, 128]),
    _by_arms_in("BonusExp2", 64, [255, 256, 511, 512, 513, 999]),
    _by_arms_in("LinearHTSPM", 32, [255, 256, 511, 512, 513, 999]),
    by_dimension("BonusExp2", _DIMENSIONS),
    by_dimension("LinearHTSPM", _DIMENSIONS),
]


def steepest(rows: list[dict], power: int) -> tuple[float, int, int]:
    """The largest step between neighbours that the job does not explain, and the two sizes.

    Growth under 1 is no cliff, since few runs or arms cost little less than more. A larger job
    that takes less time in all is one.
    """
    steps = []
    for before, row in itertools.pairwise(rows):
        rise = row["growth"] * (row["size"] / before["size"]) ** power
        steps.append((max(row["growth"], 1 / rise), before["size"], row["size"]))
    return max(steps)


def _time_steep_steps_again(curve: Curve, rows: list[dict], precision: str) -> None:
    """The longer timing stands, whether it is higher or lower."""
    for before, row in itertools.pairwise(rows):
        step, *sizes = steepest([before, row], curve.power)
        if step > _DOUBTFUL:
            _, again = trace(curve._replace(sizes=sizes), precision, _CAREFUL_SECONDS)
            row["growth"] = again["growth"]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.neighbours", description=__doc__)
    parser.add_argument("--only", default="", help="a part of the names of the curves to time")
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    parser.add_argument("--quick", action="store_true", help="two sizes, to check that it works")
    options = parser.parse_args(arguments)
    curves = [curve for curve in _CURVES if options.only in curve.name]
    if not curves:
        parser.error(f"--only matches none of: {'; '.join(curve.name for curve in _CURVES)}")
    steps = []
    for curve in curves:
        sizes = curve.sizes[:2] if options.quick else curve.sizes
        rows = list(trace(curve._replace(sizes=sizes), options.precision))
        if not options.quick:
            _time_steep_steps_again(curve, rows, options.precision)
        step, smaller, larger = steepest(rows, curve.power)
        steps.append(step)
        costs = ", ".join(f"{row['size']}: {display.amount(row['ns a round'])}" for row in rows)
        print(f"{curve.name}: steepest {step:.2f}, from {smaller} to {larger}")
        print(f"  ns a round: {costs}", flush=True)
    return int(max(steps) > CLIFF and not options.quick)


if __name__ == "__main__":
    sys.exit(main())
