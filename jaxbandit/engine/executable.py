"""Compiling a loop for the devices at hand, once."""

import contextlib
import functools
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbandit.core import jaxprs
from jaxbandit.core.pytree import rebuild
from jaxbandit.engine.batch.program import CHUNK, Program
from jaxbandit.engine.cpu import libraries, options, single_kernel
from jaxbandit.engine.cpu.program import CpuProgram
from jaxbandit.engine.cpu.runs_first import RunsFirstProgram
from jaxbandit.engine.cpu.tables import TableMaker
from jaxbandit.engine.gpu.chunked import ChunkedProgram, gpu_programs
from jaxbandit.engine.loop import Footprint, Loop, differs_between_runs, trace_loop
from jaxbandit.engine.plain import PlainProgram, plain_footprint
from jaxbandit.engine.trace.loop_graphs import loop_graphs

STOPS_PER_CALL = 64


class Target(NamedTuple):
    devices: tuple[Any, ...]
    platform: str | None  # that the fast engine writes for, or None for the plain engine
    single_kernel: bool = False  # on a CPU, if the loop's operations allow it
    unrolls: bool = True  # on a CPU, whether LLVM may unroll loops before it vectorises them
    tables: bool = True  # whether the runs of a block share their inputs, and tables made from them


class Executable(NamedTuple):
    """In a block, each leaf of the carry has a last axis of runs, and so may each of the inputs."""

    first_carry: Callable
    programs: tuple[jax.stages.Compiled, ...]  # the usual one, and any that replays its chunks
    input_shardings: Any
    carry_shardings: Any
    chunk: int  # a call should end at a recorded round, or at a multiple of this
    slow: frozenset[str]  # the operations that went through jax.vmap
    tables: Callable[[Any], list]  # from the inputs, what the programs take beside them
    call: Callable[..., Any]  # call(program, *arguments) runs one of the programs

    def start(self, inputs: Any) -> Any:
        return self.call(self.first_carry, (inputs, self.tables(inputs)))

    def advance(
        self, inputs: Any, carry: Any, done: int, stops: np.ndarray
    ) -> tuple[Any, dict[str, np.ndarray], int]:
        """Play through the sorted `stops`. Gives a snapshot at each, and the chunks replayed."""
        snapshots: dict[str, np.ndarray] = {}
        inputs = inputs, self.tables(inputs)
        replayed, program, ends = 0, self.programs[0], stops
        while done < stops[-1]:
            first = int(np.searchsorted(stops, done, "right"))
            ahead = np.concatenate([ends[first:], np.repeat(ends[-1], first)])
            # A GPU's program may stop early, and so also says which round it reached.
            carry, taken, *reached = self.call(program, inputs, carry, np.int32(done), ahead)
            done = int(np.asarray(reached[0]).min() if reached else ahead[-1])
            for field, values in taken.items():
                kept = snapshots.setdefault(field, np.empty(values.shape, values.dtype))
                kept[first:] = np.asarray(values)[: len(kept) - first]
            program, ends = self.programs[0], stops
            if reached and done < stops[-1]:
                end = min((done // self.chunk + 1) * self.chunk, stops[stops > done][0])
                replayed, program, ends = replayed + 1, self.programs[1], np.minimum(stops, end)
        return carry, snapshots, replayed


def footprint(loop: Loop, platform: str | None, tables: bool = True) -> Footprint:
    if platform is not None:
        # `compile_loop` will meet the same failure, and warn of it.
        with contextlib.suppress(Exception):
            return loop_graphs(loop, platform, tables).footprint
    return plain_footprint(loop)


def compile_loop(loop: Loop, inputs: Any, target: Target) -> Executable:
    """`inputs` are those of a block. If the fast engine fails, the plain one takes over."""
    shapes = tuple(jax.tree.leaves(jaxprs.like(inputs)))
    return _compiled(loop, shapes, target, jax.enable_x64.value)


@functools.lru_cache(maxsize=64)
def _compiled(loop: Loop, shapes: tuple, target: Target, x64: bool) -> Executable:
    inputs = rebuild(loop.inputs, shapes)
    if target.platform is None:
        return _compile(loop, [PlainProgram(loop)], inputs, target)
    try:
        graphs = loop_graphs(loop, target.platform, target.tables)
        for_cpu = RunsFirstProgram if graphs.footprint.runs_first else CpuProgram
        is_cpu = target.platform == "cpu"
        programs = [for_cpu(loop, graphs)] if is_cpu else gpu_programs(loop, graphs)
        return _compile(loop, programs, inputs, target)
    except Warning:  # One that the caller has turned into an error.
        raise
    except Exception as error:
        plain = _compiled(loop, shapes, Target(target.devices, None), x64)
        warnings.warn(
            "jaxbandit could not batch this code with its fast engine, so it uses the plain one, "
            "which gives the same draws and is slower. The fault is jaxbandit's, so please report "
            f'it; engine="plain" avoids this warning ({error!r:.200}, with JAX {jax.__version__})',
            stacklevel=2,
        )
        return plain


def _compile(
    loop: Loop, programs: Sequence[Program | PlainProgram], inputs: Any, target: Target
) -> Executable:
    mesh, trace = Mesh(np.array(target.devices), ("runs",)), trace_loop(loop)
    usual = programs[0]
    tables = usual.tables if isinstance(usual, RunsFirstProgram) else None
    inputs = inputs, jaxprs.like([*tables.outputs] if tables else [])
    pairs = list(zip(jax.tree.leaves(inputs), differs_between_runs(loop, inputs), strict=True))
    width = next(leaf.shape[-1] for leaf, differs in pairs if differs)

    def by_runs(leaf: Any) -> PartitionSpec:
        return PartitionSpec(*[None] * (leaf.ndim - 1), "runs")

    def for_block(tree: Any, *leading: int) -> Any:
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*leading, *x.shape, width), x.dtype), tree
        )

    def shardings(specs: Any) -> Any:
        return jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)

    def lower(function: Callable, arguments: tuple, specs: tuple, results: Any) -> Any:
        function, result_specs = jax.jit(function), jax.tree.map(by_runs, results)
        if len(target.devices) > 1:
            # Each device plays its own runs in its own loops.
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=result_specs, check_vma=False
            )
        placed = jax.jit(
            function, in_shardings=shardings(specs), out_shardings=shardings(result_specs)
        )
        return placed.lower(*arguments)

    shared = PartitionSpec()
    input_specs = rebuild(inputs, (by_runs(x) if differs else shared for x, differs in pairs))
    carry, snapshots = for_block(trace.carry), for_block(trace.fields, STOPS_PER_CALL)
    carry_specs = jax.tree.map(by_runs, carry)
    done, stops = (jax.ShapeDtypeStruct(shape, np.int32) for shape in [(), (STOPS_PER_CALL,)])

    def lower_all() -> Iterator[tuple[str, Any]]:
        yield "start", lower(programs[0].start, (inputs,), (input_specs,), carry)
        for program in programs:
            results = [carry, snapshots]
            if isinstance(program, ChunkedProgram):
                results.append(for_block(done))
                if len(target.devices) > 1 and len(programs) > 1:
                    program.across_devices = "runs"
            specs = input_specs, carry_specs, shared, shared
            yield (
                "advance",
                lower(program.advance, (inputs, carry, done, stops), specs, (*results,)),
            )

    def compile_all(chosen: dict[str, Any] | None) -> list[jax.stages.Compiled]:
        """Each function is compiled in another thread, while this one lowers the next."""
        with ThreadPoolExecutor(2) as threads:
            jobs = []
            for name, lowered in lower_all():
                if chosen and target.single_kernel:
                    single_kernel.mark(lowered.compiler_ir(), name)
                jobs.append(threads.submit(lowered.compile, chosen))
        return [job.result() for job in jobs]

    # Matrix products may be in float64 though the loop is not, and JAX would narrow them.
    has_float64 = isinstance(usual, Program) and any(
        value.dtype == np.float64 for each in usual.graphs.step.walk() for value in each.outputs
    )
    with jax.enable_x64(jax.enable_x64.value or has_float64):
        if target.platform == "cpu":
            wanted = options.wanted(target.unrolls, isinstance(usual, RunsFirstProgram))
            start, *advances = options.compile_with_options(compile_all, wanted)
        else:
            start, *advances = compile_all(None)
    slow = set(usual.slow) if isinstance(usual, Program) else {"everything"}
    if isinstance(usual, RunsFirstProgram):
        slow.discard("dot_general")  # It is meant to reach a library through jax.vmap.
    may_deadlock = target.devices[0].platform == "cpu" and any(
        map(libraries.calls_a_threaded_library, (trace.start, trace.step, trace.snapshot))
    )
    return Executable(
        start,
        tuple(advances),
        shardings(input_specs[0]),
        shardings(carry_specs),
        CHUNK if isinstance(usual, ChunkedProgram) else 1,
        frozenset(slow),
        TableMaker(tables, shardings(shared)) if tables else lambda inputs: [],
        libraries.leaving_a_thread_free if may_deadlock else operator.call,
    )
