"""Playing one arm for a block of rounds, as the medians of means do."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.core import checks
from jaxbandit.core.arrays import Scalar


class Block(NamedTuple):
    losses: Array  # [block_length]
    filled: Array

    @classmethod
    def empty(cls, length: int) -> "Block":
        return cls(jnp.zeros(length), jnp.int32(0))

    def record(
        self, planned: Array, arm: Array, loss: Array, *, may_be_late: bool
    ) -> tuple["Block", Array, Array]:
        """The block with this round, its arm, and whether the round counts.

        Rounds of other arms are left out. The first round of a replayed log's block sets its arm.
        A late loss must not, or the arm of one block would be handed on to all later ones.
        """
        block_arm = planned if may_be_late else jnp.where(self.filled == 0, arm, planned)
        used = arm == block_arm
        losses = self.losses.at[self.filled].set(loss)
        return Block(losses, self.filled + used.astype(jnp.int32)), block_arm, used

    def is_full(self) -> Array:
        return self.filled == len(self.losses)

    def cleared(self) -> "Block":
        return self._replace(filled=jnp.int32(0))


def play_block(
    state: Any, arm: Array, loss: Array, probability: Array | None, finish: Callable[[Any], Any]
) -> tuple[Any, Array]:
    """The next state, which `finish` renews after a full block; and whether the round counted."""
    block, arm, used = state.block.record(state.arm, arm, loss, may_be_late=probability is not None)
    state = state._replace(arm=arm, block=block, sound=state.sound & jnp.isfinite(loss))
    # A loop of one turn, because a user's jax.vmap would run a cond's branch in every round.
    return lax.while_loop(lambda state: state.block.is_full(), finish, state), used


def block_length(given: int | None, published: Scalar) -> int:
    if given is not None:
        return given
    if checks.is_traced(published):
        raise ValueError(
            "horizon and delta set the length of a block, which is a shape; to trace them, pass "
            "block_length"
        )
    return math.ceil(published)
