"""Choosing an arm while the losses of earlier choices are still awaited.

Some samplers start by playing each arm in turn until it has a few losses. Their state moves only
when a loss comes, so all the open choices would go to one arm, and an arm that never answers would
get every choice for ever. Such a sampler names the arms that still lack their first losses, in a
method `_starting_arms(state)`. While any loss is awaited, each of those gets the share that it has
in uniform play, and the sampler shares the rest among the other arms.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core.context import Context
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.numerics.sampling import draw_arm
from jaxbandit.policies import calls
from jaxbandit.policies.base import renormalised

# The samplers number their own draws from 0, so this one is independent of them.
_UNUSED_COUNTER = np.uint32(2**32 - 2)


def starting_arms(policy: Any, state: Any) -> Array | None:
    """The mask [K] of the arms that lack their first losses, or None if the policy has no start."""
    has_start = calls._has_current(type(policy), "_starting_arms")
    return policy._starting_arms(state) if has_start else None


def select(
    policy: Any, state: Any, randomness: Any, context: Context | None, is_waiting: ArrayLike
) -> Array:
    """`calls.select`, which it equals unless `is_waiting` and some arm lacks its first losses."""
    starting = starting_arms(policy, state)
    if starting is None:
        return calls.select(policy, state, randomness, context)
    bits = randomness if isinstance(randomness, RandomBits) else RandomBits.from_key(randomness)
    arms, available = len(starting), None if context is None else context.available
    available = jnp.ones(arms, bool) if available is None else available
    words = RandomBits(bits.words(), _UNUSED_COUNTER).words()
    drawn = is_arm(draw_arm(renormalised(jnp.ones(arms), available), words), arms)
    allowed = jnp.where((drawn & starting).any(), drawn, available & ~starting)
    return calls.select(
        policy, state, bits, Context(available=jnp.where(is_waiting, allowed, available))
    )
