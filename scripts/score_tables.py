"""Score the contextual policies on tables of losses, whose columns x_* are the contexts.

A score is the mean loss above that of least squares fitted to the whole table, as a share of
uniform play's. The baselines get losses scaled to [0, 1], which takes knowing their range.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxbandit as jb
from jaxbandit.core import display


def scores(path: Path, horizon: int, runs: int) -> dict[str, float]:
    table = jb.read_table(path, contexts=["x_*"])
    x, losses = table.contexts, (table.values - table.values.min()) / np.ptp(table.values)
    design = np.column_stack([x, np.ones(len(x))])
    choices = (design @ np.linalg.lstsq(design, losses, rcond=None)[0]).argmin(1)
    fitted = losses[np.arange(len(x)), choices].mean()

    sizes = {"num_arms": losses.shape[1], "shared_dimension": x.shape[1]}
    policies = {"AutoLinear": jb.AutoLinear(**sizes)} | {
        name: getattr(jb.baselines, name)(**sizes, intercept=True)
        for name in ("LinUCB", "LinTS", "SquareCB")
    }
    means = {"the best fixed arm": losses.mean(0).min()}
    for name, policy in policies.items():
        result = jb.simulate(policy, jb.Bootstrap(losses, contexts=x), horizon, runs, seed=1)
        means[name] = losses.min(1).mean() + result.regret[..., -1].mean() / horizon
    return {name: (mean - fitted) / (losses.mean() - fitted) for name, mean in means.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--horizon", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=16)
    options = parser.parse_args()
    found = [scores(path, options.horizon, options.runs) for path in options.tables]
    rows = [["", *(path.name for path in options.tables), "mean"]]
    for name in found[0]:
        own = [each[name] for each in found]
        rows.append([name, *(f"{score:.2f}" for score in [*own, np.mean(own)])])
    print(display.aligned(rows))


if __name__ == "__main__":
    main()
