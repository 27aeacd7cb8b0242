"""Compiling a game for the devices at hand, once."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbandit.engine import single_kernel
from jaxbandit.engine.chunked import ChunkedProgram
from jaxbandit.engine.game import Carry, Game, Inputs
from jaxbandit.engine.graph import like
from jaxbandit.engine.one_run import OneRun, one_run
from jaxbandit.engine.program import CHUNK, PlainProgram, Program
from jaxbandit.engine.unrolling import has_solver

STOPS_PER_CALL = 64

# Options for this compilation alone: no global setting changes. They bear on speed, not on results.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(
        [
            # Blocks already keep every core busy, and handing half a kernel to another thread
            # costs more than the kernel.
            "cpu-parallel-task-assigner",
            # It drops optimization barriers before fusion, which then recomputes what they protect.
            "cse_barrier_expander",
            # It cannot compile a loop that still has barriers.
            "small-while-loop-hoisting",
        ]
    ),
    # The default order leaves many kernels ready at once, and XLA hands those to other threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # A library call for each small reduction is several times slower than XLA's own loop.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # XLA stops at 256 bits even where the CPU has AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # They lengthen the compilation, and the rounds are no faster for them.
    "xla_llvm_disable_expensive_passes": True,
}
_NO_UNROLLING = {"xla_backend_optimization_level": 1}


class Executable(NamedTuple):
    start: Callable
    programs: tuple[jax.stages.Compiled, ...]  # the usual one, and any that replays its chunks
    place: Callable[[Any], Any]  # puts a tree with lanes last on the devices
    slow: frozenset[str]  # the operations that went through jax.vmap
    chunk: int  # a call must end at a recorded round, or at a multiple of this

    def advance(
        self, inputs: Inputs, carry: Carry, done: int, stops: np.ndarray
    ) -> tuple[Carry, dict[str, np.ndarray], int]:
        """Play through the sorted `stops`. Gives a snapshot at each, and the chunks replayed."""
        snapshots: dict[str, np.ndarray] = {}
        replayed, program, ends = 0, self.programs[0], stops
        while done < stops[-1]:
            first = int(np.searchsorted(stops, done, "right"))
            ahead = np.concatenate([ends[first:], np.repeat(ends[-1], first)])
            carry, taken, *early = program(inputs, carry, np.int32(done), ahead)
            done = int(np.asarray(early[0]).min() if early else ahead[-1])
            for field, values in taken.items():
                kept = snapshots.setdefault(field, np.empty(values.shape, values.dtype))
                kept[first:] = np.asarray(values)[: len(kept) - first]
            program, ends = self.programs[0], stops
            if early and done < stops[-1]:
                end = min((done // self.chunk + 1) * self.chunk, stops[stops > done][0])
                replayed, program, ends = replayed + 1, self.programs[1], np.minimum(stops, end)
        return carry, snapshots, replayed


class Target(NamedTuple):
    devices: tuple[Any, ...]
    is_cpu: bool
    single_kernel: bool  # if its operations allow it
    unrolls: bool = True  # whether LLVM may unroll loops before it vectorises them


@contextlib.contextmanager
def own_settings(x64: bool) -> Iterator[None]:
    """Set aside, in this thread, the caller's settings that do not suit a compiled simulation."""
    with (
        jax.enable_x64(x64),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.set_mesh(None),
    ):
        yield


def trace_game(game: Game, inputs: Inputs) -> OneRun:
    """`inputs` are one run's shapes."""
    try:
        return one_run(game, inputs)
    except Exception as error:
        plain = one_run(dataclasses.replace(game, platform=None), inputs)
        _warn_of_vmap(error)
        return plain


def compile_game(game: Game, inputs: Inputs, target: Target) -> Executable:
    leaves, structure = jax.tree.flatten(like(inputs))
    return _compiled(game, structure, tuple(leaves), target, jax.enable_x64.value)


@functools.lru_cache(maxsize=64)
def _compiled(game: Game, structure: Any, leaves: tuple, target: Target, x64: bool) -> Executable:
    inputs = structure.unflatten(leaves)
    own = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), inputs)
    try:
        run = one_run(game, own)
        kinds = [Program] if target.is_cpu else [ChunkedProgram, *[Program] * has_solver(run.round)]
        return _compile([kind(game, run, target.is_cpu) for kind in kinds], inputs, target)
    except Exception as error:
        game = dataclasses.replace(game, platform=None)
        program = PlainProgram(game, one_run(game, own), target.is_cpu)
        plain = _compile([program], inputs, target._replace(single_kernel=False))
        _warn_of_vmap(error)
        return plain._replace(slow=frozenset({"everything"}))


def _warn_of_vmap(error: Exception) -> None:
    warnings.warn(
        f"jaxbandit could not batch this code's trace under JAX {jax.__version__}, so it uses "
        f"plain vmap, which is slower; the draws are the same ({error!r:.200})",
        stacklevel=2,
    )


def _compile(programs: Sequence[Program], inputs: Inputs, target: Target) -> Executable:
    mesh = Mesh(np.array(target.devices), ("runs",))

    def layout(leaf: Any) -> PartitionSpec:
        if leaf.shape[-1] == 1:
            return PartitionSpec()
        return PartitionSpec(*[None] * (leaf.ndim - 1), "runs")

    def sharding(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: NamedSharding(mesh, layout(leaf)), tree)

    def lower(function: Callable, results: Any, lanes: tuple, *shared: Any) -> Any:
        function = jax.jit(function)
        if len(target.devices) > 1:
            # Each device runs its own lanes and its own loops.
            function = jax.shard_map(
                function,
                mesh=mesh,
                in_specs=(*jax.tree.map(layout, lanes), *[PartitionSpec()] * len(shared)),
                out_specs=jax.tree.map(layout, results),
                check_vma=False,
            )
        everywhere = [NamedSharding(mesh, PartitionSpec())] * len(shared)
        placed = jax.jit(
            function, in_shardings=(*sharding(lanes), *everywhere), out_shardings=sharding(results)
        )
        return placed.lower(*lanes, *shared)

    def in_lanes(tree: Any, *leading: int) -> Any:
        width = inputs.key[0].shape
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(leading + x.shape + width, x.dtype), tree
        )

    usual = programs[0]
    carry, taken = in_lanes(usual.run.carry), in_lanes(usual.run.fields, STOPS_PER_CALL)
    rounds = jax.ShapeDtypeStruct((), np.int32), jax.ShapeDtypeStruct((STOPS_PER_CALL,), np.int32)

    def lower_all() -> Iterator[tuple[str, Any]]:
        yield "start", lower(usual.start, carry, (inputs,))
        for program in programs:
            reached = []
            if isinstance(program, ChunkedProgram):
                reached = [in_lanes(rounds[0])]
                is_needed = len(target.devices) > 1 and len(programs) > 1
                program.across_devices = "runs" if is_needed else None
            results = carry, taken, *reached
            yield "advance", lower(program.advance, results, (inputs, carry), *rounds)

    start, *advances = _side_by_side(lower_all, target)
    return Executable(
        start,
        tuple(advances),
        lambda tree: jax.device_put(tree, sharding(tree)),
        frozenset(usual.slow),
        CHUNK if isinstance(usual, ChunkedProgram) else 1,
    )


def _side_by_side(
    lower_all: Callable[[], Iterator[tuple[str, Any]]], target: Target
) -> list[jax.stages.Compiled]:
    """Compile each named function in another thread, while this one lowers the next."""

    def compile_all(is_tuned: bool) -> list[jax.stages.Compiled]:
        options = _CPU_OPTIONS | ({} if target.unrolls else _NO_UNROLLING) if is_tuned else None
        with ThreadPoolExecutor(2) as threads:
            jobs = []
            for name, lowered in lower_all():
                if is_tuned and target.single_kernel:
                    single_kernel.mark(lowered.compiler_ir(), name)
                jobs.append(threads.submit(lowered.compile, options))
        return [job.result() for job in jobs]

    if not target.is_cpu:
        return compile_all(is_tuned=False)
    try:
        return compile_all(is_tuned=True)
    except jax.errors.JaxRuntimeError as error:
        # XLA does not promise to keep its options from one version to the next.
        plain = compile_all(is_tuned=False)
        warnings.warn(
            f"JAX {jax.__version__} refused jaxbandit's CPU options, so this simulation will be "
            f"slower; its results are unaffected ({str(error).splitlines()[0]})",
            stacklevel=2,
        )
        return plain
