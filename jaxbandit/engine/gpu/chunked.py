"""The program for a GPU: chunks of a fixed number of rounds, each round in a few kernels.

Within a chunk nothing waits for the host. If a solver needed more steps than it was given, the
program stops before that chunk, and the ordinary `Program` plays it. A recorded round ends its
chunk, and the rest of that chunk is computed and thrown away.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.jaxprs import like
from jaxbandit.core.pytree import rebuild
from jaxbandit.engine.batch.program import CHUNK, Program
from jaxbandit.engine.batch.rounds import Rounds
from jaxbandit.engine.gpu import rows
from jaxbandit.engine.gpu.unrolling import has_solver, unrolled
from jaxbandit.engine.loop import Loop
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace import hoisting
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.engine.trace.graph import Value
from jaxbandit.engine.trace.loop_graphs import LoopGraphs
from jaxbandit.engine.trace.operations import Lanes

# Larger shared arrays are passed on their own.
_LARGEST_PACKED = 128
# Compile time grows faster than the round: docs/performance.md has the measurements.
_MOST_EQUATIONS = 7500


def gpu_programs(loop: Loop, loop_graphs: LoopGraphs) -> list[Program]:
    """The program that plays the rounds, and then any that replays the chunks it gives up on."""
    ordinary = Program(loop, loop_graphs)
    # A chunk computes rounds and branches whose results it drops, and those must go unnoticed.
    if any(map(graphs.needs_real_values, loop_graphs.step.equations)):
        return [ordinary]
    return [ChunkedProgram(loop, loop_graphs), *[ordinary] * has_solver(loop_graphs.step)]


class ChunkedProgram(Program):
    across_devices: str | None = None  # a mesh's axis, whose devices must all stop together

    def advance(  # type: ignore[override]
        self, inputs: Any, carry: Any, done: Array, stops: Array
    ) -> tuple[Any, Any, Array]:
        """As `Program.advance`, but it may stop early, and so also gives the rounds done.

        Chunks end at the stops and at multiples of CHUNK, so which are replayed does not depend on
        how the rounds are shared among calls.
        """
        batcher, fixed = self._enter(inputs)
        leaves = jax.tree.leaves(carry)
        rounds = Rounds(self.graphs.step, batcher, fixed, leaves, [True] * len(leaves))
        players, which = [_Player(rounds, {})], 0
        # Computing both sides of a branch is costly in a large round. If all runs always take the
        # same side, each side gets a loop of its own.
        if not players[0].is_in_rows and (choice := _choice(rounds)):
            index, count, which = choice
            players = [_Player(rounds, {index: number}) for number in range(count)]

        def play_chunk(at: tuple) -> tuple:
            state, done, index, taken, _ = at
            count = jnp.minimum(stops[index] - done, CHUNK - done % CHUNK)
            prepared = rounds.prepare(done, CHUNK)
            plays = [lambda each=each: each.play(state, prepared, count) for each in players]
            after, overran = lax.switch(which, plays)
            is_good = ~overran.any()
            if self.across_devices:
                is_good = lax.pmin(is_good.astype(jnp.int32), self.across_devices) > 0
            state = [lax.select(is_good, *pair) for pair in zip(after, state, strict=True)]
            done += jnp.where(is_good, count, 0)
            taken = self._with_snapshot(
                taken, index, batcher, [*fixed, Lanes(done, False), *rounds.whole_carry(state)]
            )
            return state, done, index + (done == stops[index]).astype(jnp.int32), taken, is_good

        start = (
            rounds.first,
            done,
            jnp.int32(0),
            self._no_snapshots(stops, batcher),
            jnp.array(True),
        )
        state, done, _, taken, _ = lax.while_loop(
            lambda at: (at[1] < stops[-1]) & at[-1], play_chunk, start
        )
        carry = rebuild(carry, map(batcher.full, rounds.whole_carry(state)))
        return carry, rebuild(self.shapes.fields, taken), jnp.full(batcher.width, done)


def _choice(rounds: Rounds) -> tuple[Value, int, Any] | None:
    """A branch that all runs take in all rounds: its index, the number of branches, and which."""
    each = rounds.stages.each
    shared = {
        value: given.array
        for value, given in zip(each.inputs, rounds.once, strict=False)
        if not given.is_batched
    }
    for equation in each.equations:
        if equation.name == "cond" and equation.inputs[0] in shared:
            return equation.inputs[0], len(equation.bodies), shared[equation.inputs[0]]
    return None


class _Player:
    """The rounds of one chunk."""

    def __init__(self, rounds: Rounds, taken: dict[Value, int]) -> None:
        each, self._rounds = rounds.stages.each, rounds
        state = each.inputs[len(each.inputs) - len(each.outputs) :]
        flat, _ = trace(lambda *given: unrolled(each, given, taken), *like(each.inputs))
        # Hoist again, and all of it: unrolling has brought work on shared numbers out of the loops
        # and branches, and even one such operation would be a kernel in every round.
        stages = hoisting.split(flat, flat.inputs[: len(rounds.once)], Value((), np.int32), cheap=0)
        # A kernel takes a limited number of arrays, so the shared numbers travel together.
        self._once, unpack = _packed(rounds.batcher.run(stages.once, rounds.once))

        def round(once: list, is_played: Array, ahead: list, state: list, overran: Array) -> list:
            *after, overruns = graphs.replay(stages.each, [*unpack(once), *ahead, *state])
            after = [lax.select(is_played, *pair) for pair in zip(after, state, strict=True)]
            return [*after, overran | (is_played & overruns)]

        flag = jax.ShapeDtypeStruct((), bool)
        once = [jax.ShapeDtypeStruct(each.shape, each.array.dtype) for each in self._once]
        ahead = list(like(rounds.stages.ahead.outputs))
        self._graph, _ = trace(round, once, flag, ahead, list(like(state)), flag)
        self._apart = [False] * (len(state) + 1)
        apart = [rows.is_small(value) for value in self._graph.outputs]
        if any(equation.name == "triangular_solve" for equation in self._graph.equations):
            return  # The library takes whole arrays, and joining rows for it costs more kernels.
        with contextlib.suppress(rows.TooLargeError):
            self._graph, self._apart = rows.in_rows(self._graph, apart, _MOST_EQUATIONS), apart

    @property
    def is_in_rows(self) -> bool:
        return any(self._apart)

    def play(
        self, state: Sequence[Array], prepared: Sequence[Array], count: Array
    ) -> tuple[list, Array]:
        batcher = self._rounds.batcher
        state = [*state, jnp.zeros(batcher.width, bool)]

        # The rows travel in one table of words, so that a kernel reads few arrays.
        pieces = [
            list(leaf.reshape(-1, batcher.width)) if is_apart else [leaf]
            for leaf, is_apart in zip(state, self._apart, strict=True)
        ]
        is_row = [flag for piece, flag in zip(pieces, self._apart, strict=True) for _ in piece]
        parts = list(itertools.chain(*pieces))
        # A count for each lane, since comparing with one shared count would be a kernel of its own.
        counts = lax.optimization_barrier(jnp.full(batcher.width, count))
        sizes = (part.dtype.itemsize for part in itertools.compress(parts, is_row))
        word = np.dtype(f"u{max([4, *sizes])}")

        def stored(parts: list) -> tuple:
            numbers = lax.optimization_barrier(list(itertools.compress(parts, is_row)))
            table = jnp.stack([_as_words(row, word) for row in numbers]) if numbers else None
            return table, [part for part, flag in zip(parts, is_row, strict=True) if not flag]

        def loaded(store: tuple) -> list:
            table, others = iter(() if store[0] is None else store[0]), iter(store[1])
            return [
                _from_words(next(table), part.dtype) if flag else next(others)
                for part, flag in zip(parts, is_row, strict=True)
            ]

        def turn(index: Array, store: tuple) -> tuple:
            ahead, now = self._rounds.row(prepared, index), (Lanes(x, True) for x in loaded(store))
            arguments = [*self._once, Lanes(index < counts, True), *ahead, *now]
            return stored(list(map(batcher.full, batcher.run(self._graph, arguments))))

        _, store = lax.while_loop(
            lambda at: at[0] < CHUNK,
            lambda at: (at[0] + 1, turn(*at)),
            (jnp.int32(0), stored(parts)),
        )
        left = iter(loaded(store))
        *state, overran = (
            jnp.stack([next(left) for _ in piece]).reshape(leaf.shape) if is_apart else next(left)
            for leaf, piece, is_apart in zip(state, pieces, self._apart, strict=True)
        )
        return state, overran


def _as_words(values: Array, word: np.dtype) -> Array:
    if values.dtype != bool:
        values = lax.bitcast_convert_type(values, np.dtype(f"u{values.dtype.itemsize}"))
    return values.astype(word)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "b":
        return words != 0
    return lax.bitcast_convert_type(words.astype(f"u{dtype.itemsize}"), dtype)


def _packed(values: Sequence[Lanes]) -> tuple[list[Lanes], Any]:
    """Small shared floats as one array, and the function that gives one run the values back."""
    floats = [v.array.dtype for v in values if v.array.dtype in (np.float32, np.float64)]
    dtype = max(floats, key=floats.count, default=np.float32)
    is_packed = [
        not v.is_batched and v.array.dtype == dtype and 0 < v.array.size <= _LARGEST_PACKED
        for v in values
    ]
    members = list(itertools.compress(values, is_packed))
    pack = jnp.concatenate([jnp.zeros(1, dtype), *(each.array.ravel() for each in members)])
    others = [value for value, flag in zip(values, is_packed, strict=True) if not flag]

    def unpack(arrays: list) -> list:
        ends = itertools.pairwise(
            itertools.accumulate((each.array.size for each in members), initial=1)
        )
        rest = iter(arrays[1:])
        return [
            arrays[0][slice(*next(ends))].reshape(value.shape) if flag else next(rest)
            for value, flag in zip(values, is_packed, strict=True)
        ]

    return [Lanes(lax.optimization_barrier(pack), False), *others], unpack
