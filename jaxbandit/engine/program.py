"""A game for a block of runs: the loops that are compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.pytree import rebuild
from jaxbandit.engine import graph as graphs
from jaxbandit.engine.barriers import with_barriers, with_words_paired
from jaxbandit.engine.game import Carry, Game, Inputs
from jaxbandit.engine.graph import Graph
from jaxbandit.engine.lanes import Batcher
from jaxbandit.engine.one_run import OneRun
from jaxbandit.engine.operations import Lanes
from jaxbandit.engine.rounds import Rounds

# The rounds that a GPU computes ahead. A recorded round ends its chunk, and the rest of that chunk
# is played in vain.
CHUNK = 64
# A CPU computes ahead what fits in part of its cache.
_CPU_BYTES_AHEAD, _LONGEST_CPU_CHUNK = 3 * 2**15, 256


class Program:
    """`start` and `advance` for one device's lanes.

    Every leaf of the carry has a last axis of lanes. So has each input, or else an axis of 1.
    """

    def __init__(self, game: Game, run: OneRun, is_cpu: bool) -> None:
        self.run, self._is_cpu, self._has_given_state = run, is_cpu, game.has_given_state
        self.slow: set[str] = set()

    def start(self, inputs: Inputs) -> Carry:
        batcher, fixed = self._enter(inputs)
        leaves = map(batcher.full, batcher.run(self.run.start, fixed))
        return rebuild(self.run.carry, leaves)

    def advance(
        self, inputs: Inputs, carry: Carry, done: Array, stops: Array
    ) -> tuple[Carry, dict[str, Array]]:
        """Play from round `done` + 1 through the sorted `stops`, with a snapshot at each."""
        if not self._is_cpu:
            return self._advance(inputs, carry, done, stops)
        graph, result = graphs.trace(self._advance, inputs, carry, done, stops)
        leaves = with_barriers(graph, jax.tree.leaves((inputs, carry, done, stops)), done >> 31)
        return rebuild(result, leaves)

    def _enter(self, inputs: Inputs) -> tuple[Batcher, list[Lanes]]:
        width = len(inputs.key[0])
        fixed = [
            Lanes(leaf, True) if leaf.shape[-1] > 1 else Lanes(leaf[..., 0], False)
            for leaf in jax.tree.leaves(inputs[:2])
        ]
        return Batcher(width, self._is_cpu, self.slow), fixed + [Lanes(k, True) for k in inputs.key]

    def _advance(
        self, inputs: Inputs, carry: Carry, done: Array, stops: Array
    ) -> tuple[Carry, dict[str, Array]]:
        run, (batcher, fixed) = self.run, self._enter(inputs)
        rounds = Rounds(run, batcher, fixed, jax.tree.leaves(carry), self._own_leaves(carry))
        fitting = _CPU_BYTES_AHEAD // max(rounds.bytes_ahead, 1)
        chunk = int(np.clip(fitting, 1, _LONGEST_CPU_CHUNK)) if self._is_cpu else CHUNK

        def prepare(done: Array) -> list[Array]:
            tables = rounds.prepare(done, chunk)
            return with_words_paired(tables) if self._is_cpu else tables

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

        def play_to(at: tuple) -> tuple:
            index, position, taken = at
            stop = stops[index]
            position = lax.while_loop(
                lambda position: position[1] < stop, functools.partial(play_chunk, stop), position
            )
            now = [*fixed, Lanes(stop, False), *rounds.lanes(position[0])]
            return index + 1, position, self._with_snapshot(taken, index, batcher, now)

        unprepared = jax.tree.map(jnp.zeros_like, jax.eval_shape(prepare, done))
        blank = self._no_snapshots(stops, batcher)
        _, (state, *_), taken = lax.while_loop(
            lambda at: at[1][1] < stops[-1],
            play_to,
            (jnp.int32(0), (rounds.first, done, jnp.int32(chunk), unprepared), blank),
        )
        carry = rebuild(carry, map(batcher.full, rounds.lanes(state)))
        return carry, rebuild(run.fields, taken)

    def _no_snapshots(self, stops: Array, batcher: Batcher) -> list[Array]:
        fields = self.run.snapshot.outputs
        return [jnp.zeros((len(stops), *each.shape, batcher.width), each.dtype) for each in fields]

    def _with_snapshot(
        self, taken: list, index: Array, batcher: Batcher, now: list[Lanes]
    ) -> list[Array]:
        return [
            lax.dynamic_update_index_in_dim(old, batcher.full(new), index, 0)
            for old, new in zip(taken, batcher.run(self.run.snapshot, now), strict=True)
        ]

    def _own_leaves(self, carry: Carry) -> list[bool]:
        """Which leaves the caller may have set run by run."""
        given = len(jax.tree.leaves(carry.policy)) * self._has_given_state
        return [index < given for index in range(len(jax.tree.leaves(carry)))]


class PlainProgram(Program):
    """The same by `jax.vmap` alone, for a JAX whose traces the interpreter cannot follow."""

    def start(self, inputs: Inputs) -> Carry:
        leaves = self._batched(self.run.start, inputs, [], [])
        return rebuild(self.run.carry, leaves)

    def advance(
        self, inputs: Inputs, carry: Carry, done: Array, stops: Array
    ) -> tuple[Carry, dict[str, Array]]:
        run, state = self.run, jax.tree.leaves(carry)

        def play_to(at: tuple, stop: Array) -> tuple:
            state = lax.fori_loop(
                at[0],
                stop,
                lambda t, state: self._batched(run.round, inputs, [t + 1], state),
                at[1],
            )
            return (stop, state), self._batched(run.snapshot, inputs, [stop], state)

        taken: list
        (_, state), taken = lax.scan(play_to, (done, state), stops)
        return rebuild(carry, state), rebuild(run.fields, taken)

    def _batched(self, graph: Graph, inputs: Inputs, shared: list, state: list) -> list:
        fixed = self._enter(inputs)[1]
        axes = [-1 if each.is_batched else None for each in fixed]
        return jax.vmap(
            lambda own, state: graphs.replay(graph, [*own, *shared, *state]), (axes, -1), -1
        )([each.array for each in fixed], state)
