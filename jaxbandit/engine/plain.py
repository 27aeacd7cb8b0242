"""The plain engine: `jax.vmap` over a scan of the loop, with none of our graphs or rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.core import jaxprs
from jaxbandit.core.pytree import rebuild
from jaxbandit.engine.loop import Footprint, Loop, can_vmap, differs_between_runs, trace_loop


class PlainProgram:
    """`start` and `advance` for a block. The runs are on the last axis of the carry and results."""

    def __init__(self, loop: Loop) -> None:
        self.loop, trace = loop, trace_loop(loop)
        self._can_vmap = all(map(can_vmap, (trace.start, trace.step, trace.snapshot)))

    def start(self, inputs: Any) -> Any:
        return self._for_each_run(lambda inputs, _: self.loop.start(inputs), inputs, ())

    def advance(self, inputs: Any, carry: Any, done: Array, stops: Array) -> tuple[Any, Any]:
        """Play from round `done` + 1 through the sorted `stops`, with a snapshot at each."""

        def one_run(inputs: Any, carry: Any) -> tuple[Any, Any]:
            def play_to(at: tuple, stop: Array) -> tuple:
                done, carry = at
                carry = lax.fori_loop(
                    done,
                    stop,
                    lambda before, carry: self.loop.step(inputs, before + 1, carry),
                    carry,
                )
                return (stop, carry), self.loop.snapshot(inputs, stop, carry)

            snapshots: dict[str, Array]
            (_, carry), snapshots = lax.scan(play_to, (done, carry), stops)
            return carry, snapshots

        return self._for_each_run(one_run, inputs, carry)

    def _for_each_run(self, function: Callable, inputs: Any, carry: Any) -> Any:
        leaves, differs = jax.tree.leaves(inputs), differs_between_runs(self.loop, inputs)

        def one_run(arguments: tuple) -> Any:
            pairs = zip(leaves, arguments[0], strict=True)
            given = (shared if mine is None else mine for shared, mine in pairs)
            return function(rebuild(self.loop.inputs, given), arguments[1])

        per_run = [leaf if flag else None for leaf, flag in zip(leaves, differs, strict=True)]
        runs_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (per_run, carry))
        results = jax.vmap(one_run)(runs_first) if self._can_vmap else lax.map(one_run, runs_first)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)


def plain_footprint(loop: Loop) -> Footprint:
    trace = trace_loop(loop)
    made = (each.aval for equation in jaxprs.walk(trace.step) for each in equation.outvars)
    largest = max(jaxprs.size_in_bytes(aval) for aval in made if hasattr(aval, "dtype"))
    return Footprint(max(jaxprs.size_in_bytes(trace.carry), 2 * largest))
