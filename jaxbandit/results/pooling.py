"""Pooling over an axis, such as that of random instances.

Runs on one instance share its difficulty, so they are not independent draws from the law of the
instances, but the instances' means are. A pooled result therefore has those means where another
has its runs, and every interval, plot and table treats them as it treats runs.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxbandit.results import export, labels
from jaxbandit.results.contents import Contents
from jaxbandit.results.regret import against


def pool[Result: Contents](result: Result, axis: str) -> Result:
    values = labels.values_of(result.labels, axis)
    if axis == "horizon":
        raise ValueError("regrets at different horizons cannot be pooled; select one horizon")
    if result._is_part():
        raise ValueError("this is only a part of the runs; join the parts with jb.merge, then pool")
    left = [name for name in result.labels[0] if name != axis]
    groups = labels.groups(result.labels, left)
    if any([result.labels[place][axis] for place in group] != values for group in groups):
        raise ValueError(f"to be pooled, every setting needs the same values of {axis!r}")
    # Indexing by this turns [instances, ...] into [settings, values, ...], or [values, ...].
    places = np.array(groups if left else groups[0])

    def means(array: np.ndarray) -> np.ndarray:
        return export.widened(array).mean(1, np.float64)[places]

    never = np.iinfo(result.failed_at.dtype).max
    first_failure = np.where(result.failed_at > 0, result.failed_at, never).min(1)
    pooled = [*result.config.get("pooled", []), {"axis": axis, "values": values}]
    instances = [_pooled_instance(result, group, axis) for group in groups]
    firsts = [group[0] for group in groups]
    return dataclasses.replace(
        result,
        rounds=result.rounds[firsts] if result.rounds.ndim > 1 else result.rounds,
        regret=means(result.regret),
        failed_at=np.where(first_failure < never, first_failure, 0)[places],
        run_numbers=np.arange(len(values)),
        recorded={name: means(array) for name, array in result.recorded.items()},
        labels=tuple({name: result.labels[i][name] for name in left} for i in firsts if left),
        config=result.config | {"instances": instances, "pooled": pooled},
        state=None,
    )


def partners(own: Contents, other: Contents) -> list[int] | slice:
    """Where `other` has each of the runs, or of the pooled values, of `own`."""
    mine, theirs = (
        {each["axis"]: set(each["values"]) for each in side.config.get("pooled", [])}
        for side in (own, other)
    )
    if list(mine.items()) != list(theirs.items()):
        raise ValueError(
            "results can be paired only if they are pooled over the same values of the same axis, "
            f"but one is pooled over {mine or 'nothing'} and the other over {theirs or 'nothing'}"
        )
    if not mine:
        return slice(None)
    return [other._samples()[1].index(value) for value in own._samples()[1]]


def _pooled_instance(result: Contents, group: list[int], axis: str) -> dict[str, Any]:
    """An entry of `config["instances"]`: what its members have in common, and the members."""
    members = [result.config["instances"][place] for place in group]
    every = result._comparators()
    comparators = [every[place] for place in group]
    if len(set(comparators)) > 1:
        raise ValueError(
            f"along {axis!r} regret is {against(comparators)}, and these cannot be pooled; "
            "give sweep one comparator="
        )

    def common(side: str) -> dict[str, Any]:
        first, *others = (member[side] for member in members)
        same = {k: v for k, v in first.items() if all(each.get(k) == v for each in others)}
        return {"type": "Several"} | same

    return {
        "policy": common("policy"),
        "environment": common("environment"),
        "stream": members[0]["stream"],
        "comparator": comparators[0],
        "members": members,
    } | ({"delay": delay} if (delay := members[0].get("delay")) else {})
