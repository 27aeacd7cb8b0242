"""The loop for a block on a CPU, when a round is mostly matrix products.

    before:  f32[m, n] @ f32[n], for one run
    after:   f32[runs, m, n] @ f32[runs, n]

A library multiplies matrices whose own numbers lie together, so here the runs come first. This is
the program for a block of one run, under `jax.vmap`. Its kernels are vector loops along that run's
own arrays, and so suit a block of any width.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core.pytree import rebuild
from jaxbandit.engine.cpu.program import CpuProgram
from jaxbandit.engine.cpu.tables import with_tables_as_inputs
from jaxbandit.engine.loop import Loop, differs_between_runs
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace.loop_graphs import LoopGraphs


class RunsFirstProgram(CpuProgram):
    """As with any program, the runs are on the last axis of its arguments and results."""

    def __init__(self, loop: Loop, loop_graphs: LoopGraphs) -> None:
        self.tables, loop_graphs = with_tables_as_inputs(loop_graphs)
        super().__init__(loop, loop_graphs)

    def start(self, inputs: Any) -> Any:
        return _for_each_run(super().start, (inputs,), differs_between_runs(self.loop, inputs))

    def advance(self, inputs: Any, carry: Any, done: Array, stops: Array) -> tuple[Any, Any]:
        fixed = differs_between_runs(self.loop, inputs)
        at_first = graphs.depends(self.graphs.start, fixed)
        differs = graphs.fixed_point(self.graphs.step, [*fixed, False, *at_first])[len(fixed) + 1 :]
        # What is the same in all runs, such as a count of rounds, stays out of the vmap. A branch
        # on it is then still skipped, and a write at it is still one slice.
        pairs = zip(jax.tree.leaves(carry), differs, strict=True)
        carry = rebuild(carry, (leaf if flag else leaf[..., :1] for leaf, flag in pairs))
        arguments = inputs, carry, done, stops
        return _for_each_run(super().advance, arguments, [*fixed, *differs, False, False])


def _for_each_run(function: Any, arguments: tuple, differs: list[bool]) -> Any:
    """Call the function on a block of one for each run. The flagged leaves have an axis of runs."""
    pairs = list(zip(jax.tree.leaves(arguments), differs, strict=True))
    leaves = [jnp.moveaxis(leaf, -1, 0)[..., None] if flag else leaf for leaf, flag in pairs]
    axes = [0 if flag else None for flag in differs]
    results = jax.vmap(lambda *one_run: function(*rebuild(arguments, one_run)), axes)(*leaves)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), results)
