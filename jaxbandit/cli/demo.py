"""`jaxbandit demo`."""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxbandit.analysis.catalogue import build_policy
from jaxbandit.cli.options import claim, simulation_options, unused_folder
from jaxbandit.core import display, files
from jaxbandit.data.flights import flight_carriers
from jaxbandit.environments.tables import Bootstrap
from jaxbandit.results.regret import against
from jaxbandit.results.result import Result
from jaxbandit.simulation.sweep import sweep

_PAPERS = "BonusINF", "BonusExp2", "LinearHTSPM"
_PANELS = {
    "Told nothing": ["AutoINF", "GaussianThompson"],
    "Practical constants": [f"{name}.practical" for name in _PAPERS],
    "The paper's constants": list(_PAPERS),
}
_COLOURS = {
    "AutoINF": "#882255",
    "GaussianThompson": "#E69F00",
    "BonusINF": "#0072B2",
    "BonusExp2": "#D55E00",
    "LinearHTSPM": "#009E73",
}
_EPSILON = 1.5
_OUTPUTS = ["result.npz", "regret.png", "regret.pdf"]


@click.command()
@simulation_options(horizon="1e6", runs="8", out="jaxbandit-demo, numbered if it exists")
def demo(
    horizon: int | None, runs: int | None, seed: int | None, out: Path | None, overwrite: bool
) -> None:
    """Run AutoINF, Thompson sampling and the paper's algorithms on real flight delays."""
    horizon, runs, out = horizon or 10**6, runs or 8, out or unused_folder("jaxbandit-demo")
    claim(out, _OUTPUTS, overwrite=overwrite)
    flights = flight_carriers()
    env = Bootstrap(flights.values)
    sigma, best = env.moment_bound(_EPSILON), env.means.argmin()
    click.echo(
        f"Which of {env.num_arms} airlines leaves New York on time? Each round, pick one and lose "
        f"its delay in a random hour of 2013.\nThe best is {flights.names[best]}, "
        f"{env.means[best]:.2f} minutes late on average. "
        f"epsilon = {_EPSILON}, sigma = {sigma:.0f}.\n"
    )
    facts: dict[str, Any] = {
        "features": flights.features,
        "epsilon": _EPSILON,
        "sigma": sigma,
        "horizon": horizon,
    }
    names = [name for panel in _PANELS.values() for name in panel]
    policies = {name: build_policy(name, num_arms=env.num_arms, **facts) for name in names}
    began = time.monotonic()
    result = sweep(policies, env, horizon=horizon, runs=runs, seed=seed or 0)
    seconds = time.monotonic() - began

    uniform = result.rounds * (env.means.mean() - env.means[best])
    result.save(out / _OUTPUTS[0])
    _draw(result, uniform, [out / name for name in _OUTPUTS[1:]])
    click.echo(
        f"Regret in minutes after {horizon:,} rounds, {against(result._comparators())}, "
        f"over {runs} runs\n{_table(result, uniform)}"
    )
    click.echo(f"\nSimulated in {seconds:.0f} s. Wrote {', '.join(_OUTPUTS)} in {out}")


def _table(result: Result, uniform: np.ndarray) -> str:
    rows = [("", "mean", "95% interval", "share of uniform")]
    rows.append(("Uniform play", display.amount(uniform[-1]), "exact", "100.0%"))
    for label, *curves in zip(result.labels, result.mean(), *result.interval(), strict=True):
        mean, low, high = (curve[-1] for curve in curves)
        interval = "-" if np.isnan(low) else f"{display.amount(low)} to {display.amount(high)}"
        rows.append((label["policy"], display.amount(mean), interval, f"{mean / uniform[-1]:.1%}"))
    return display.aligned(rows)


def _draw(result: Result, uniform: np.ndarray, paths: list[Path]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    axes = figure.subplots(1, len(_PANELS), sharey=True)
    # All play about uniformly at first, so a long horizon shows only its last four decades.
    first = np.searchsorted(result.rounds, result.rounds[-1] / 10**4)
    for ax, (title, names) in zip(axes, _PANELS.items(), strict=True):
        algorithms = [name.removesuffix(".practical") for name in names]
        ax.set_prop_cycle(color=[_COLOURS[algorithm] for algorithm in algorithms])
        for name, algorithm in zip(names, algorithms, strict=True):
            result.select(policy=name).plot(ax, label=algorithm, scale="loglog")
        ax.plot(result.rounds, uniform, "--", color="0.45", linewidth=1.1, label="Uniform play")
        ax.set(title=title, ylabel=f"Regret (minutes of delay)\n{against(result._comparators())}")
        ax.set_xlim(left=result.rounds[first])
        ax.legend(frameon=False, loc="upper left")
        ax.label_outer()
    axes[0].set_ylim(uniform[first] / 2, 2 * uniform[-1])
    figure.supxlabel(
        f"Departure delays of 9 airlines, New York, 2013. Mean of {len(result.run_numbers)} runs; "
        "the dark band is its 95% interval, and the light band holds 90% of runs.",
        fontsize="small",
        color="0.3",
    )
    for path in paths:
        with files.replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:], dpi=200)
