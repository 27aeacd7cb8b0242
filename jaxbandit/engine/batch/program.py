"""The loops that are compiled for a block of runs."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.core.pytree import rebuild
from jaxbandit.engine.batch.lanes import Batcher
from jaxbandit.engine.batch.rounds import Rounds
from jaxbandit.engine.loop import Loop, differs_between_runs, trace_loop
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace.loop_graphs import LoopGraphs
from jaxbandit.engine.trace.operations import Lanes

# How many rounds are prepared at a time, unless a device has its own rule.
CHUNK = 64


class Program:
    """`start` and `advance` for the lanes of one device."""

    sums_in_stages: ClassVar[bool] = False

    def __init__(self, loop: Loop, loop_graphs: LoopGraphs) -> None:
        self.loop, self.graphs, self.shapes = loop, loop_graphs, trace_loop(loop)
        self.slow: set[str] = set()  # the operations that had no batching rule

    def start(self, inputs: Any) -> Any:
        batcher, fixed = self._enter(inputs)
        return rebuild(self.shapes.carry, map(batcher.full, batcher.run(self.graphs.start, fixed)))

    def advance(self, inputs: Any, carry: Any, done: Array, stops: Array) -> tuple[Any, Any]:
        """Play from round `done` + 1 through the sorted `stops`, with a snapshot at each."""
        batcher, fixed = self._enter(inputs)
        differs = graphs.depends(self.graphs.start, [each.is_batched for each in fixed])
        rounds = Rounds(self.graphs.step, batcher, fixed, jax.tree.leaves(carry), differs)
        chunk, prepare = self._chunk_length(rounds), functools.partial(self._prepare, rounds)

        # A position is the state, the rounds done, how many rounds of the prepared chunk are used
        # up, and that chunk.
        def play_chunk(stop: Array, position: tuple) -> tuple:
            state, done, used, prepared = position
            prepared, used = lax.cond(
                used == chunk,
                lambda: (prepare(done), jnp.int32(0)),
                lambda: (prepared, used),
            )
            end = jnp.minimum(chunk, used + jnp.minimum(stop - done, chunk))
            _, state = lax.while_loop(
                lambda at: at[0] < end,
                lambda at: (at[0] + 1, rounds.play(at[1], prepared, at[0])),
                (used, state),
            )
            return state, done + end - used, end, prepared

        def play_to_next_stop(at: tuple) -> tuple:
            index, position, taken = at
            stop = stops[index]
            position = lax.while_loop(
                lambda position: position[1] < stop, functools.partial(play_chunk, stop), position
            )
            now = [*fixed, Lanes(stop, False), *rounds.whole_carry(position[0])]
            return index + 1, position, self._with_snapshot(taken, index, batcher, now)

        unprepared = jax.tree.map(jnp.zeros_like, jax.eval_shape(prepare, done))
        first = rounds.first, done, jnp.int32(chunk), unprepared
        _, (state, *_), taken = lax.while_loop(
            lambda at: at[1][1] < stops[-1],
            play_to_next_stop,
            (jnp.int32(0), first, self._no_snapshots(stops, batcher)),
        )
        carry = rebuild(carry, map(batcher.full, rounds.whole_carry(state)))
        return carry, rebuild(self.shapes.fields, taken)

    def _chunk_length(self, rounds: Rounds) -> int:
        return CHUNK

    def _prepare(self, rounds: Rounds, done: Array) -> list[Array]:
        return rounds.prepare(done, self._chunk_length(rounds))

    def _enter(self, inputs: Any) -> tuple[Batcher, list[Lanes]]:
        fixed = list(map(Lanes, jax.tree.leaves(inputs), differs_between_runs(self.loop, inputs)))
        width = next(each.array.shape[-1] for each in fixed if each.is_batched)
        return Batcher(width, self.sums_in_stages, self.slow), fixed

    def _no_snapshots(self, stops: Array, batcher: Batcher) -> list[Array]:
        fields = self.graphs.snapshot.outputs
        return [jnp.zeros((len(stops), *each.shape, batcher.width), each.dtype) for each in fields]

    def _with_snapshot(
        self, taken: list, index: Array, batcher: Batcher, now: list[Lanes]
    ) -> list[Array]:
        return [
            lax.dynamic_update_index_in_dim(old, batcher.full(new), index, 0)
            for old, new in zip(taken, batcher.run(self.graphs.snapshot, now), strict=True)
        ]
