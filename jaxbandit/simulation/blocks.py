"""Cutting instances and runs into blocks, each as wide as its device likes."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit.core import host, memory
from jaxbandit.core.pytree import named_leaves, rebuild
from jaxbandit.engine.executable import STOPS_PER_CALL, Executable, Target, compile_game, trace_game
from jaxbandit.engine.game import Game, Inputs, run_keys
from jaxbandit.engine.graph import is_key
from jaxbandit.engine.methods import KEY, trace_environment, trace_policy
from jaxbandit.engine.one_run import size_in_bytes
from jaxbandit.engine.program import CHUNK
from jaxbandit.engine.widths import FEWEST_IN_VECTORS, Lane
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.numbers import Side
from jaxbandit.simulation.recording import Record

# A state is held as input, as output, and twice inside the loop.
_STATE_COPIES = 4
# The rest is for what the estimate misses, and for the results of the call before.
_SHARE_OF_MEMORY = 0.5


class Machine(NamedTuple):
    devices: tuple[Any, ...]  # each block is spread over all of them
    threads: int  # blocks under way at once
    is_cpu: bool

    @classmethod
    def of(cls, devices: Sequence[Any] | None = None) -> "Machine":
        if devices is None:
            chosen = jax.default_device.value
            is_device = isinstance(chosen, jax.Device)
            devices = [chosen] if is_device else jax.local_devices(backend=chosen)
        if not devices:
            raise ValueError("devices must hold at least one device; see jax.local_devices()")
        is_cpu = devices[0].platform == "cpu"
        threads = max(1, host.cores() // len(devices)) if is_cpu else 1
        return cls(tuple(devices), threads, is_cpu)

    @property
    def platform(self) -> str:
        return "cpu" if self.is_cpu else "tpu" if self.devices[0].platform == "tpu" else "cuda"

    def device_bytes(self) -> float:
        """What JAX may use of the smallest device."""
        return min(map(_device_bytes, self.devices))


def _device_bytes(device: Any) -> float:
    # A device that only compiles has no statistics.
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if limit := (device.memory_stats() or {}).get("bytes_limit"):
            return limit
    return getattr(device, "device_memory_bytes_limit", None) or memory.capacity()


class Layout(NamedTuple):
    width: int  # lanes in a block
    mixed: bool  # whether a block may hold runs of several instances


class Block(NamedTuple):
    """The lanes that count. A block is padded to its width by repeating the last."""

    members: np.ndarray  # places in the group
    runs: np.ndarray  # places among this process's runs


class Group:
    """Instances that one compiled program serves."""

    def __init__(
        self,
        indices: list[int],
        instances: Sequence[Instance],
        record: Record,
        comparator: str | None,
        seed: int,
        runs: range,
        machine: Machine,
        has_given_state: bool,
    ) -> None:
        self.indices, self._seed, self._runs = np.array(indices), seed, runs
        self._machine = machine
        policies, environments, streams, delays = zip(*(instances[i] for i in indices), strict=True)
        self._streams, delay = np.array(streams), delays[0]
        self.policy, self.environment = Side(policies), Side(environments)
        fields = tuple(dict.fromkeys([*record.info, *record.worst]))
        policy = trace_policy(self.policy.template, self.policy.shapes, fields, delay > 0)
        environment = trace_environment(self.environment.template, self.environment.shapes)

        self.comparator = comparator or ("average" if environment.adapts else "run")
        measure = "dynamic_regret" if self.comparator == "round" else "regret"
        asks_by_arm = any(getattr(member, "adaptive", True) for member in environments)
        if self.comparator == "average" or (self.comparator == "run" and asks_by_arm):
            measure = "regret_by_arm"
        kept = tuple(name for name, value in record._settings().items() if value is True)
        wanted = measure, kept, tuple(record.info), tuple(record.worst), delay, has_given_state
        self.game = Game(policy, environment, *wanted, machine.platform)
        shapes = Inputs(list(self.policy.shapes), list(self.environment.shapes), KEY)
        self.run = trace_game(self.game, shapes)
        self.state_shapes = {
            name: jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf) else leaf
            for name, leaf in named_leaves(self.run.carry.policy, keys_as_words=False).items()
        }
        self.state_bytes = size_in_bytes(list(self.state_shapes.values()))
        # Each member's leaves, as [runs, ...], if the caller says where the policy starts.
        self.states: list[list[np.ndarray]] = []
        lane = Lane(self.run.working_bytes, self.game.num_arms, machine.is_cpu)
        self._lane = lane._replace(single_kernel=lane.suits_single_kernel())

    def layout(self, groups: int = 1) -> Layout:
        """`groups` is how many groups share the machine."""
        machine = self._machine
        room = _SHARE_OF_MEMORY * machine.device_bytes() / machine.threads - self._shared_bytes()
        if (fitting := int(room // self._lane_bytes())) < 1:
            needed = (self._lane_bytes() + self._shared_bytes()) * machine.threads
            raise ValueError(
                f"a run of this simulation needs {needed / _SHARE_OF_MEMORY / 1e9:,.1f} "
                f"GB of memory, and the device has {machine.device_bytes() / 1e9:,.1f} GB; lower "
                "the horizon, the delay or the number of arms, or record less"
            )
        lane, devices = self._lane, len(machine.devices)
        lanes, batches = len(self._runs), len(self.indices)

        # Mixing instances fills blocks, but gives every lane its own copy of their numbers.
        copied = self.policy.own_bytes + self.environment.own_bytes
        laden = lane._replace(working_bytes=lane.working_bytes + copied)
        mixed = batches > 1 and lanes < laden.best_width() * devices and copied < lane.block_bytes
        if mixed:
            lane, lanes, batches = laden, lanes * batches, 1

        # Spread the lanes evenly over the threads, unless other groups can keep those busy.
        is_small = lanes <= FEWEST_IN_VECTORS and groups >= machine.threads
        threads = 1 if is_small else math.ceil(machine.threads / batches)
        width = lane.width_for(math.ceil(lanes / (threads * devices)))
        if mixed:
            fitting = max(int(room // (self._lane_bytes() + copied)), 1)
        return Layout(math.ceil(width / math.ceil(width / fitting)) * devices, mixed)

    def executable(self, layout: Layout) -> Executable:
        # A checkpoint may have been laid out for another number of devices.
        devices = self._machine.devices[: math.gcd(len(self._machine.devices), layout.width)]
        first = Block(np.zeros(1, int), np.zeros(1, int))
        policy, environment = self.numbers(first, layout)
        inputs = Inputs(policy, environment, self.keys(first, layout))
        unrolls = self._lane.gains_by_unrolling(layout.width // len(devices), self.run.longest_sum)
        target = Target(devices, self._machine.is_cpu, self._lane.single_kernel, unrolls)
        return compile_game(self.game, inputs, target)

    def block_bytes(self, layout: Layout) -> int:
        """What a block takes on each of its devices."""
        lanes = layout.width // math.gcd(len(self._machine.devices), layout.width)
        copied = (self.policy.own_bytes + self.environment.own_bytes) * layout.mixed
        return self._shared_bytes() + lanes * (self._lane_bytes() + copied)

    def _shared_bytes(self) -> int:
        return size_in_bytes([*self.policy.shapes, *self.environment.shapes])

    def _lane_bytes(self) -> int:
        run = self.run
        carry, fields = map(size_in_bytes, (run.round.outputs, run.snapshot.outputs))
        ahead = run.bytes_ahead * (1 if self._machine.is_cpu else CHUNK)
        return _STATE_COPIES * carry + run.working_bytes + STOPS_PER_CALL * fields + ahead

    def count_blocks(self, layout: Layout) -> int:
        batches = 1 if layout.mixed else len(self.indices)
        return batches * math.ceil(len(self.indices) // batches * len(self._runs) / layout.width)

    def blocks(self, layout: Layout) -> list[Block]:
        runs = len(self._runs)
        every = np.arange(len(self.indices) * runs)
        batches = [every] if layout.mixed else np.split(every, len(self.indices))
        return [
            Block(*np.divmod(lanes[start : start + layout.width], runs))
            for lanes in batches
            for start in range(0, len(lanes), layout.width)
        ]

    def numbers(self, block: Block, layout: Layout) -> list[list[np.ndarray]]:
        """The policy's and the environment's."""
        members = _padded(block, layout).members
        return [side.in_lanes(members, layout.mixed) for side in (self.policy, self.environment)]

    def keys(self, block: Block, layout: Layout) -> tuple:
        lanes = _padded(block, layout)
        return tuple(word[lanes] for word in self._keys)

    @functools.cached_property
    def _keys(self) -> tuple:
        """As [members, runs]: hashing a block's few costs as much as hashing thousands."""
        return run_keys(self._seed, self._streams[:, None], np.array(self._runs)[None])

    def given_state(self, block: Block, layout: Layout) -> Any:
        lanes = list(zip(*_padded(block, layout), strict=True))
        leaves = jax.tree.leaves(self.run.carry.policy)

        def in_lanes(index: int, like: Any) -> Any:
            values: Any = np.stack(
                [self.states[member][index][run] for member, run in lanes], like.ndim
            )
            return jax.random.wrap_key_data(values, dtype=like.dtype) if is_key(like) else values

        return rebuild(self.run.carry.policy, (in_lanes(*each) for each in enumerate(leaves)))


def _padded(block: Block, layout: Layout) -> Block:
    lanes = np.minimum(np.arange(layout.width), len(block.runs) - 1)
    return Block(block.members[lanes], block.runs[lanes])
