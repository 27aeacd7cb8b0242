"""A round for a block of runs."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.core.jaxprs import size_in_bytes
from jaxbandit.engine.batch.lanes import Batcher
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace import hoisting
from jaxbandit.engine.trace.graph import Graph
from jaxbandit.engine.trace.operations import Lanes


class Rounds:
    """A block's round, without what is computed once or ahead.

    Its *state* is those leaves of the carry that a round changes. A leaf that is the same in all
    runs, such as a count of rounds, has no axis of lanes there.
    """

    def __init__(
        self, step: Graph, batcher: Batcher, fixed: list[Lanes], carry: list, differs: list[bool]
    ) -> None:
        """`differs` says which leaves of the carry can differ between runs at the start."""
        self.batcher = batcher
        marked = graphs.fixed_point(step, [*(each.is_batched for each in fixed), False, *differs])
        self._carry = [
            Lanes(leaf if is_batched else leaf[..., 0], is_batched)
            for leaf, is_batched in zip(carry, marked[len(fixed) + 1 :], strict=True)
        ]
        round, *before = step.inputs[len(fixed) :]
        self._changes = [new is not old for old, new in zip(before, step.outputs, strict=True)]
        stays = [not changes for changes in self._changes]
        self.stages = hoisting.split(
            step._replace(outputs=tuple(itertools.compress(step.outputs, self._changes))),
            [*step.inputs[: len(fixed)], *itertools.compress(before, stays)],
            round,
        )
        self.once = batcher.run(self.stages.once, [*fixed, *itertools.compress(self._carry, stays)])
        state = list(itertools.compress(self._carry, self._changes))
        self.first = [each.array for each in state]
        self._is_state_batched = [each.is_batched for each in state]
        ahead, is_once_batched = self.stages.ahead, [each.is_batched for each in self.once]
        self._is_ahead_batched = graphs.depends(ahead, [*is_once_batched, False])
        self.bytes_ahead = sum(
            size_in_bytes(value) * (batcher.width if is_batched else 1)
            for value, is_batched in zip(ahead.outputs, self._is_ahead_batched, strict=True)
        )

    def prepare(self, done: Array, count: int) -> list[Array]:
        """What the next `count` rounds need that depends on no state, with the rounds first."""

        def of_round(round: Array) -> list[Array]:
            results = self.batcher.run(self.stages.ahead, [*self.once, Lanes(round, False)])
            return [each.array for each in results]

        return jax.vmap(of_round)(done + jnp.arange(1, count + 1, dtype=jnp.int32))

    def row(self, prepared: Sequence[Array], index: Array) -> list[Lanes]:
        """What was prepared for one round."""
        rows = (
            lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
            for table in prepared
        )
        return list(map(Lanes, rows, self._is_ahead_batched))

    def play(self, state: Sequence[Array], prepared: Sequence[Array], index: Array) -> list[Array]:
        flags = self._is_state_batched
        arguments = [*self.once, *self.row(prepared, index), *map(Lanes, state, flags)]
        return self.batcher.arrays(flags, self.batcher.run(self.stages.each, arguments))

    def whole_carry(self, state: Sequence[Array]) -> list[Lanes]:
        changing = map(Lanes, state, self._is_state_batched)
        pairs = zip(self._carry, self._changes, strict=True)
        return [next(changing) if changes else leaf for leaf, changes in pairs]
