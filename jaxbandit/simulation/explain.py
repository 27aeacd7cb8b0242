"""`explain`: what a simulation would compile and need, with no round played."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax

from jaxbandit.core import checks, display
from jaxbandit.core.settings import compiled_settings
from jaxbandit.simulation.gathering import Gatherer
from jaxbandit.simulation.planning import SimulationPlan, plan_experiment
from jaxbandit.simulation.recording import Record
from jaxbandit.simulation.simulate import paired
from jaxbandit.simulation.sweep import Batch, build_grid


class GroupPlan(NamedTuple):
    """Instances that share a compilation.

    Attributes:
        width, blocks: the runs are played in this many blocks, each of this many lanes.
        memory: the bytes that one block takes on a device, by the compiler's count.
        estimate: the same as `simulate` reckons it, before it compiles.
        slow: the operations that have no batching rule, and go through `jax.vmap`. With the
            plain engine that is "everything".
    """

    policy: str
    environment: str
    instances: int
    comparator: str
    width: int
    blocks: int
    memory: int
    estimate: int
    slow: tuple[str, ...]
    programs: tuple[jax.stages.Compiled, ...]


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What `jb.explain` found. Print it for a table.

    Attributes:
        groups: one for each compilation.
        device: the kind of device.
        result_bytes: the memory that the result takes on the host while it is put together.
        advice: what the policies suggest changing, such as an option that suits their size better.
    """

    groups: tuple[GroupPlan, ...]
    device: str
    result_bytes: int
    advice: tuple[str, ...] = ()

    @property
    def programs(self) -> list[jax.stages.Compiled]:
        """Each program that plays rounds. A group's usual one comes before its replay."""
        return [program for group in self.groups for program in group.programs]

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [
            (
                "Policy, environment",
                "Instances",
                "Comparator",
                "Programs",
                "Blocks",
                "Width",
                "MB a block",
                "Slow path",
            )
        ]
        for group in self.groups:
            sizes = len(group.programs), group.blocks, group.width
            rows.append(
                (
                    f"{group.policy}, {group.environment}",
                    f"{group.instances:,}",
                    group.comparator,
                    *(f"{size:,}" for size in sizes),
                    display.amount(group.memory / 1e6),
                    ", ".join(group.slow) or "none",
                )
            )
        memory = display.amount(self.result_bytes / 1e6)
        summary = f"On {self.device}. The result needs {memory} MB of memory."
        return "\n".join([display.aligned(rows), summary, *map(display.printable, self.advice)])


def explain(
    policy: Any,
    env: Any,
    horizon: int | None = None,
    runs: int = 1,
    seed: int = 0,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    record: Record | None = None,
    check_moments: bool = True,
    devices: Sequence[Any] | None = None,
    part: tuple[int, int] | None = None,
    comparator: Literal["average", "run", "round"] | None = None,
    delay: Any = 0,
    state: Any = None,
    engine: Literal["fast", "plain"] = "fast",
) -> Explanation:
    """Check and compile a simulation, and say what it needs, without playing any round.

    It takes the arguments of `simulate`. With a `grid`, or a dict of policies or environments, it
    explains that `sweep`. The real call then finds its programs compiled. `devices` may be ones
    that can only compile.

    >>> plan = jb.explain(jb.baselines.Uniform(2), jb.Stochastic([0.0, 1.0]), 10**9, runs=2)
    >>> len(plan.programs), plan.groups[0].slow
    (1, ())
    """
    request: dict[str, Any] = {"runs": runs, "seed": seed, "check_moments": check_moments}
    request |= {"devices": devices, "part": part, "comparator": comparator, "state": state}
    request["engine"] = engine
    if grid is None and not any(isinstance(side, Mapping) for side in (policy, env)):
        batches = [Batch(checks.horizon(horizon), paired(policy, env, delay)[0], [{}])]
    else:
        _, batches = build_grid(policy, env, grid, horizon, delay)
    with compiled_settings(jax.enable_x64.value):
        plans = [
            plan_experiment(
                each.instances, horizon=each.horizon, record=each.record(record), **request
            )
            for each in batches
        ]
        result_bytes = sum(Gatherer(plan).bytes for plan in plans)
        groups = tuple(group for plan in plans for group in _groups(plan))
    advice = _advice(instance.policy for each in batches for instance in each.instances)
    return Explanation(groups, plans[0].machine.devices[0].device_kind, result_bytes, advice)


def _advice(policies: Iterable[Any]) -> tuple[str, ...]:
    """Each different answer of the policies' `_advice` methods, also of policies inside others."""

    def advises(part: Any) -> bool:
        return callable(getattr(part, "_advice", None))

    parts = filter(advises, jax.tree.leaves(list(policies), is_leaf=advises))
    lines = (f"{type(part).__name__}: {text}" for part in parts if (text := part._advice()))
    return tuple(dict.fromkeys(lines))


def _groups(plan: SimulationPlan) -> Iterable[GroupPlan]:
    for group, layout in zip(plan.groups, plan.layouts, strict=True):
        executable, first = group.executable(layout), plan.config["instances"][group.indices[0]]
        if group.game.delay:
            group.executable(layout, learns=False)
        yield GroupPlan(
            first["policy"]["type"],
            first["environment"]["type"],
            len(group.indices),
            group.comparator,
            layout.width,
            group.count_blocks(layout),
            max(map(_memory, executable.programs)),
            group.block_bytes(layout),
            tuple(sorted(executable.slow)),
            executable.programs,
        )


def _memory(program: jax.stages.Compiled) -> int:
    sizes: Any = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return held - sizes.alias_size_in_bytes
