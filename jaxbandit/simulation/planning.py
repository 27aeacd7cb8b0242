"""A request, checked and cut into groups and blocks, before any work."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxbandit._version import __version__
from jaxbandit.core import checks
from jaxbandit.core.jaxprs import is_key
from jaxbandit.game.numbers import shape_of
from jaxbandit.game.sharing import CannotShareError, Shared
from jaxbandit.results.description import describe, describe_derived, trace_key
from jaxbandit.results.regret import COMPARATORS
from jaxbandit.simulation.blocks import Group, Layout, Request
from jaxbandit.simulation.instances import Instance, check_instances
from jaxbandit.simulation.machine import Machine
from jaxbandit.simulation.recording import Record, recorded_rounds, recording_bytes
from jaxbandit.simulation.starting import starting_states

# A user's environment that does not set `adaptive` gets the regret against each arm if that takes
# no more than this.
_UNASKED_BY_ARM_BYTES = 2**28


@dataclasses.dataclass
class SimulationPlan:
    horizon: int
    part: tuple[int, int]
    runs: range  # this process's
    rounds: np.ndarray
    record: Record
    machine: Machine
    groups: list[Group]
    layouts: list[Layout]
    config: dict[str, Any]


def plan_experiment(
    instances: Sequence[Instance],
    *,
    horizon: int,
    runs: int,
    seed: int = 0,
    record: Record | None = None,
    check_moments: bool = True,
    devices: Sequence[Any] | None = None,
    part: tuple[int, int] | None = (0, 1),
    comparator: str | None = None,
    state: Any = None,
    engine: str = "fast",
    unasked_bytes: float = _UNASKED_BY_ARM_BYTES,
    trusts_integers: bool = False,
) -> SimulationPlan:
    """The last two arguments are for a checkpoint that an earlier release laid out."""
    if is_key(seed) or np.ndim(seed):
        raise ValueError("seed must be one whole number, such as 0, and not a key or an array")
    checks.choice("engine", engine, "fast", "plain")
    horizon = checks.horizon(horizon)
    runs = checks.integer("runs", runs, at_least=1, at_most=2**32)
    seed = checks.integer("seed", seed, at_least=0, at_most=2**64 - 1)
    if comparator is not None:
        checks.choice("comparator", comparator, *COMPARATORS)
    record = Record() if record is None else record
    if not isinstance(record, Record):
        raise ValueError(
            f"record must be a jb.Record, such as jb.Record(pulls=True), got {record!r}"
        )
    instances = check_instances(instances, horizon, check_moments=check_moments)
    index, parts = _checked_part(part, runs)
    local_runs = range(runs * index // parts, runs * (index + 1) // parts)
    rounds = recorded_rounds(record, horizon, len(instances) * len(local_runs))

    machine = Machine.of(devices)
    alike: dict[tuple, list[int]] = {}
    for number, each in enumerate(instances):
        key = shape_of(each.policy), shape_of(each.environment), each.delay
        alike.setdefault(key, []).append(number)
    most_arms = unasked_bytes / recording_bytes(len(rounds), len(instances) * runs, 1)
    wishes = engine, state is not None, most_arms, trusts_integers
    request = Request(record, comparator, seed, local_runs, machine, *wishes)
    groups = [each for indices in alike.values() for each in _groups(indices, instances, request)]
    config = {
        "horizon": horizon,
        "runs": runs,
        "seed": seed,
        "precision": str(jax.numpy.result_type(float)),
        "record": describe(record._settings() | {"rounds": rounds}),
        "instances": _described(instances, groups),
    }
    if state is not None:
        config["state"] = starting_states(state, groups, len(instances), runs, local_runs)
    layouts = [group.layout(len(groups)) for group in groups]
    return SimulationPlan(
        horizon, (index, parts), local_runs, rounds, record, machine, groups, layouts, config
    )


def _groups(indices: list[int], instances: Sequence[Instance], request: Request) -> Iterator[Group]:
    """One for instances of one shape, unless their code needs the values of their fields."""
    parts: list[list[int]] = []
    try:
        yield Group(indices, instances, request)
    except CannotShareError as error:
        parts = error.parts
    for places in parts:
        yield from _groups([indices[place] for place in places], instances, request)


def _checked_part(part: tuple[int, int] | None, runs: int) -> tuple[int, int]:
    if part is None:
        part = jax.process_index(), jax.process_count()
    if np.shape(part) != (2,):
        raise ValueError(f"part must be a pair (index, count), got {part!r}")
    count = checks.integer("the count of parts", part[1], at_least=1)
    if count > runs:
        raise ValueError(f"{runs} runs cannot be shared among {count} parts; raise runs")
    return checks.integer("the index of a part", part[0], at_least=0, at_most=count - 1), count


def _described(instances: Sequence[Instance], groups: Sequence[Group]) -> list[dict[str, Any]]:
    known: dict[tuple, dict[str, Any]] = {}

    def description(member: Any, side: Shared) -> dict[str, Any]:
        """Our own classes are known by name and numbers, which outlive an upgrade."""
        key = id(member), side.traced.identity.portable
        if key not in known:
            known[key] = describe(member)
            if not side.template.reads_only_fields:
                known[key][trace_key(known[key])] = {
                    "digest": side.traced.identity.portable,
                    "derived": describe_derived(member),
                    "by": f"jaxbandit {__version__}, jax {jax.__version__}",
                }
        return known[key]

    described: list[Any] = [None] * len(instances)
    for group in groups:
        for index in group.indices.tolist():
            policy, env, stream, delay = instances[index]
            described[index] = {
                "policy": description(policy, group.policy),
                "environment": description(env, group.environment),
                "stream": stream,
                "comparator": group.comparator,
            } | ({"delay": delay} if delay else {})
    return described
