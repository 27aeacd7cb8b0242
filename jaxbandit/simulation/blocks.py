"""Cutting instances and runs into blocks, each as wide as its device likes."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit.core import compat
from jaxbandit.core.jaxprs import is_key, size_in_bytes
from jaxbandit.core.pytree import named_leaves, rebuild
from jaxbandit.engine.batch.program import CHUNK
from jaxbandit.engine.executable import STOPS_PER_CALL, Executable, Target, compile_loop, footprint
from jaxbandit.engine.loop import trace_loop
from jaxbandit.engine.widths import FEWEST_FOR_TABLES, FEWEST_IN_VECTORS, Lane
from jaxbandit.game.contract import trace_environment, trace_policy
from jaxbandit.game.records import Records
from jaxbandit.game.round import Game, Inputs, run_keys
from jaxbandit.game.sharing import Shared, trace_together
from jaxbandit.simulation.instances import Instance, warn_of_mismatch
from jaxbandit.simulation.machine import Machine
from jaxbandit.simulation.recording import Record

# A state is held as input, as output, and twice inside the loop.
_STATE_COPIES = 4
# A table of products is stored in two layouts, and may be in float32 as well.
_TABLE_COPIES = 3
# The rest is for what the estimate misses, and for the results of the call before.
_SHARE_OF_MEMORY = 0.5


class Request(NamedTuple):
    """What all the groups of a simulation have in common."""

    record: Record
    comparator: str | None
    seed: int
    runs: range  # this process's
    machine: Machine
    engine: str
    has_given_state: bool
    # The most arms for which an environment that does not say gets the regret against each arm.
    most_arms_unasked: float
    trusts_integers: bool  # whether swept integers share a program, even where they may overflow


class Layout(NamedTuple):
    width: int  # lanes in a block
    mixed: bool  # whether a block may hold runs of several instances


class Block(NamedTuple):
    """A block's runs. It is padded to its width by repeating the last."""

    members: np.ndarray  # places in the group
    runs: np.ndarray  # places among this process's runs


class Group:
    """Instances that one compiled program serves."""

    def __init__(self, indices: list[int], instances: Sequence[Instance], request: Request) -> None:
        """Raises `CannotShareError` if their code needs several programs."""
        self.indices, self._request = np.array(indices), request
        policies, environments, streams, delays = zip(*(instances[i] for i in indices), strict=True)
        self._streams, record = np.array(streams), request.record
        info = tuple(dict.fromkeys([*record.info, *record.worst]))
        together = functools.partial(trace_together, trusts_integers=request.trusts_integers)
        self.environment: Shared = together(environments, trace_environment)
        env = self.environment.traced
        options = {"info": info, "is_late": delays[0] > 0, "context": env.context}
        self.policy: Shared = together(policies, functools.partial(trace_policy, **options))
        warn_of_mismatch(policies[0], self.policy.traced, env.context, delays[0])

        default = "round" if env.context else "average" if env.adapts else "run"
        self.comparator = request.comparator or default
        flags = tuple(name for name, value in record._settings().items() if value is True)
        records = Records(self._measure(environments), flags, (*record.info,), (*record.worst,))
        self.game = Game(self.policy.traced, env, records, delays[0], request.has_given_state)
        self.shapes = trace_loop(self.game)
        self.state_shapes = {
            name: jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf) else leaf
            for name, leaf in named_leaves(self.shapes.carry.policy, keys_as_words=False).items()
        }
        # Each member's leaves, as [runs, ...], if the caller says where the policy starts.
        self.states: list[list[np.ndarray]] = []

        self._platform = request.machine.platform if request.engine == "fast" else None
        self._footprint = footprint(self.game, self._platform)
        lane = Lane(self._footprint.working_bytes, env.num_arms, request.machine.is_cpu)
        lane = lane._replace(
            runs_first=self._footprint.runs_first, longest_sum=self._footprint.longest_sum
        )
        lanes = len(indices) * len(request.runs)
        self._lane = lane._replace(single_kernel=lane.suits_single_kernel(lanes))

    def _measure(self, environments: Sequence[Any]) -> str:
        if self.comparator == "round":
            if self._request.record.regret_by_arm:
                raise ValueError(
                    "regret_by_arm is against fixed arms, so it does not go with the comparator "
                    '"round"; pass comparator="run" or "average"'
                )
            return "dynamic_regret"
        asked = set(map(compat.asks_for_regret_by_arm, environments))
        is_cheap = self.environment.traced.num_arms <= self._request.most_arms_unasked
        is_wanted = (
            self._request.record.regret_by_arm or True in asked or (None in asked and is_cheap)
        )
        return "regret_by_arm" if is_wanted or self.comparator == "average" else "regret"

    def layout(self, groups: int = 1) -> Layout:
        """`groups` is how many groups share the machine."""
        machine = self._request.machine
        room = _SHARE_OF_MEMORY * machine.device_bytes() / machine.threads - self._shared_bytes()
        if (fitting := int(room // self._lane_bytes())) < 1:
            needed = (self._lane_bytes() + self._shared_bytes()) * machine.threads
            raise ValueError(
                f"a run of this simulation needs {needed / _SHARE_OF_MEMORY / 1e9:,.1f} "
                f"GB of memory, and the device has {machine.device_bytes() / 1e9:,.1f} GB; lower "
                "the horizon, the delay or the number of arms, or record less"
            )
        lane, devices = self._lane, len(machine.devices)
        lanes, batches = len(self._request.runs), len(self.indices)

        # Mixing instances fills blocks, but gives every lane a copy of its instance's numbers.
        copied = self._copied_bytes() if batches > 1 else 0
        with_copy = lane._replace(working_bytes=lane.working_bytes + copied)
        has_room = lanes < with_copy.best_width() * devices and copied < lane.block_bytes
        if mixed := batches > 1 and has_room:
            lane, lanes, batches = with_copy, lanes * batches, 1
            fitting = max(int(room // (self._lane_bytes() + copied)), 1)

        # Spread the lanes evenly over the threads, unless other groups can keep those busy.
        is_small = lanes <= FEWEST_IN_VECTORS and groups >= machine.threads
        threads = 1 if is_small else math.ceil(machine.threads / batches)
        width = lane.width_for(math.ceil(lanes / (threads * devices)))
        return Layout(math.ceil(width / math.ceil(width / fitting)) * devices, mixed)

    def executable(self, layout: Layout, *, learns: bool = True) -> Executable:
        """With `learns` false, that of the first `delay` rounds."""
        # A checkpoint may have been laid out for another number of devices.
        devices = self._request.machine.devices
        devices = devices[: math.gcd(len(devices), layout.width)]
        width = layout.width // len(devices)
        unrolls = self._lane.gains_by_unrolling(width)
        shares_inputs = not layout.mixed or len(self.policy.numbers) == 1
        tables = not self._footprint.table_bytes or (shares_inputs and width >= FEWEST_FOR_TABLES)
        first = Block(np.zeros(1, int), np.zeros(1, int))
        return compile_loop(
            dataclasses.replace(self.game, learns=learns),
            self.inputs(first, layout),
            Target(devices, self._platform, self._lane.single_kernel, unrolls, tables),
        )

    def block_bytes(self, layout: Layout) -> int:
        """What a block takes on each of its devices."""
        lanes = layout.width // math.gcd(len(self._request.machine.devices), layout.width)
        copied = self._copied_bytes() if layout.mixed else 0
        return self._shared_bytes() + lanes * (self._lane_bytes() + copied)

    def _shared_bytes(self) -> int:
        numbers = size_in_bytes([self.policy.template.shapes, self.environment.template.shapes])
        return numbers + _TABLE_COPIES * self._footprint.table_bytes

    def _copied_bytes(self) -> int:
        """What a lane needs besides, when its block holds several instances."""
        sides = self.policy, self.environment
        copied = size_in_bytes([side.template.shapes for side in sides if len(side.numbers) > 1])
        if self._footprint.table_bytes and len(self.policy.numbers) > 1:
            copied += footprint(self.game, self._platform, tables=False).working_bytes
        return copied

    def _lane_bytes(self) -> int:
        carry, fields = size_in_bytes(self.shapes.carry), size_in_bytes(self.shapes.fields)
        ahead = self._footprint.bytes_ahead * (1 if self._request.machine.is_cpu else CHUNK)
        held = _STATE_COPIES * carry + STOPS_PER_CALL * fields
        return held + size_in_bytes(self.game.inputs.state) + self._footprint.working_bytes + ahead

    def count_blocks(self, layout: Layout) -> int:
        batches = 1 if layout.mixed else len(self.indices)
        lanes = len(self.indices) // batches * len(self._request.runs)
        return batches * math.ceil(lanes / layout.width)

    def blocks(self, layout: Layout) -> list[Block]:
        runs = len(self._request.runs)
        every = np.arange(len(self.indices) * runs)
        batches = [every] if layout.mixed else np.split(every, len(self.indices))
        return [
            Block(*np.divmod(lanes[start : start + layout.width], runs))
            for lanes in batches
            for start in range(0, len(lanes), layout.width)
        ]

    def inputs(self, block: Block, layout: Layout, numbers: Sequence | None = None) -> Inputs:
        """`numbers` are the policy's and the environment's, if the caller has them already."""
        lanes = np.minimum(np.arange(layout.width), len(block.runs) - 1)
        members, runs = block.members[lanes], block.runs[lanes]
        sides = self.policy, self.environment
        policy, env = numbers or [_numbers(side, members, layout.mixed) for side in sides]
        key = tuple(word[members, runs] for word in self._keys)
        return Inputs(policy, env, key, self._given_state(members, runs) if self.states else None)

    @functools.cached_property
    def _keys(self) -> tuple:
        """All of them, as [members, runs]. Hashing them block by block would be slower."""
        runs = np.array(self._request.runs)
        return run_keys(self._request.seed, self._streams[:, None], runs[None])

    def _given_state(self, members: np.ndarray, runs: np.ndarray) -> Any:
        def by_lane(index: int, like: Any) -> Any:
            each = [self.states[m][index][run] for m, run in zip(members, runs, strict=True)]
            values: Any = np.stack(each, like.ndim)
            return jax.random.wrap_key_data(values, dtype=like.dtype) if is_key(like) else values

        state = self.shapes.carry.policy
        return rebuild(state, (by_lane(*each) for each in enumerate(jax.tree.leaves(state))))


def _numbers(side: Shared, members: np.ndarray, mixed: bool) -> list[np.ndarray]:
    """With a last axis of lanes if those can differ in them, and otherwise as for one run."""
    if len(side.numbers) > 1 and mixed:
        columns = zip(*side.numbers[members.min() : members.max() + 1], strict=True)
        return [np.stack(column, -1)[..., members - members.min()] for column in columns]
    return side.numbers[members[0] if len(side.numbers) > 1 else 0]
