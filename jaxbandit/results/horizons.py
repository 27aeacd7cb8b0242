"""Results of several horizons as one.

Each instance then has its own row of `rounds`. A shorter row repeats its first point, so that the
last point of every row is at its horizon.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxbandit.results import states
from jaxbandit.results.contents import Contents
from jaxbandit.results.description import describe
from jaxbandit.results.labels import Label


def join[Result: Contents](results: Sequence[Result], labels: Sequence[Label]) -> Result:
    """One result from one for each horizon, with the instances in the order of `labels`."""
    longest = max(results, key=lambda result: result.config["horizon"])
    points = max(len(result.rounds) for result in results)
    sources = {
        tuple(label.values()): (result, place, np.arange(-points, 0).clip(-len(result.rounds)))
        for result in results
        for place, label in enumerate(result.labels)
    }
    rows = [sources[tuple(label.values())] for label in labels]
    recorded = {
        name: _stack(
            [
                own.recorded[name][place][:, taken] if name in own.recorded else None
                for own, place, taken in rows
            ]
        )
        for name in dict.fromkeys(name for result in results for name in result.recorded)
    }
    return dataclasses.replace(
        longest,
        rounds=np.stack([own.rounds[taken] for own, _, taken in rows]),
        regret=np.stack([own.regret[place][:, taken] for own, place, taken in rows]),
        failed_at=np.stack([own.failed_at[place] for own, place, _ in rows]),
        recorded=recorded,
        state=states.of_instances([states.select(own.state, place) for own, place, _ in rows]),
        labels=tuple(labels),
        config=longest.config | {"instances": [own.config["instances"][i] for own, i, _ in rows]},
    )


def alone[Result: Contents](result: Result, horizon: int) -> Result:
    """Instances that all have this horizon, as if no other had been played."""
    kept = is_distinct(result.rounds[0])
    rounds = result.rounds[0, kept]
    record = result.config["record"] | {"rounds": describe(rounds)}
    return dataclasses.replace(
        result,
        rounds=rounds,
        regret=result.regret[:, :, kept],
        recorded={name: values[:, :, kept] for name, values in result.recorded.items()},
        config=result.config | {"horizon": horizon, "record": record},
    )


def is_distinct(rounds: np.ndarray) -> np.ndarray:
    """False at the points that only fill up a row."""
    return np.diff(rounds, prepend=0) > 0


def _stack(rows: list[np.ndarray | None]) -> np.ndarray:
    """Padded, since the arms and even the kind of environment may depend on the horizon."""
    present = [row for row in rows if row is not None]
    dtype = np.result_type(*{row.dtype for row in present})
    shape = np.max([row.shape for row in present], 0)
    padding = np.nan if jax.dtypes.issubdtype(dtype, np.floating) else 0
    stacked = np.full((len(rows), *shape), padding, dtype)
    for place, row in enumerate(rows):
        if row is not None:
            stacked[place][tuple(map(slice, row.shape))] = row
    return stacked
