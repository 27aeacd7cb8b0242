"""What a policy that learns no more would play in each row of a log."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.context import Context
from jaxbandit.core.jaxprs import is_key, size_in_bytes
from jaxbandit.core.pytree import named_leaves, rebuild
from jaxbandit.engine.loop import can_vmap
from jaxbandit.game.contract import TracedPolicy
from jaxbandit.game.round import run_keys
from jaxbandit.game.sharing import Shared
from jaxbandit.numerics.randomness import RandomBits

# Rows are taken in pieces of one size, so that one compilation serves logs of any length.
_MOST_ROWS_AT_ONCE, _BYTES_AT_ONCE = 4096, 2**26
# A long log needs fewer draws a row, since their noise averages out over the rows.
_ENOUGH_DRAWS = 2**20


def checked_state(policy: Shared[TracedPolicy], state: Any) -> Any:
    """The state in the types that the policy was traced with."""
    shapes = policy.traced.methods["init"].result
    expected = named_leaves(shapes, keys_as_words=False)
    # A result that was loaded from a file has its state by name.
    is_named = isinstance(state, dict) and state.keys() == expected.keys()
    given = state if is_named else named_leaves(state)
    if given.keys() != expected.keys():
        raise ValueError(
            f"state is not of this policy: it has {', '.join(given) or 'no arrays'}, and the "
            f"policy's has {', '.join(expected) or 'none'}; pass agent.state or policy.init()"
        )

    def checked(name: str, like: Any) -> Array:
        if is_key(like):
            leaf = jax.random.wrap_key_data(given[name], dtype=like.dtype)
        else:
            leaf = jnp.asarray(given[name], like.dtype)
        if leaf.shape != like.shape:
            raise ValueError(
                f"{name} has shape {list(leaf.shape)}, but this policy needs {list(like.shape)}; "
                "pass the state of one run of this policy"
            )
        return leaf

    state = rebuild(shapes, (checked(*each) for each in expected.items()))
    if not _is_sound(policy.traced, policy.numbers[0], state):
        raise ValueError("the policy cannot play from this state, which is that of a failed run")
    return state


def distributions(
    policy: Shared[TracedPolicy],
    state: Any,
    contexts: Context | None,
    shape: tuple[int, int],
    runs: int,
    seed: int,
) -> Iterator[tuple[slice, np.ndarray]]:
    """The policy's distribution in each row, as pieces of an array of `shape`, [rows, K].

    Where it has no closed form, the shares of up to `runs` draws stand in for it. Each row has
    draws of its own, so their noise is among what an interval over the rows allows for.
    """
    count, num_arms = shape
    draws = 1 if policy.traced.follows == "surely" else min(runs, math.ceil(_ENOUGH_DRAWS / count))
    size = int(np.clip(_BYTES_AT_ONCE // (size_in_bytes(state) + 1), 1, _MOST_ROWS_AT_ONCE))
    keys = np.stack(run_keys(seed, np.zeros(draws), np.arange(draws)), 1)
    play = functools.partial(_play, policy.traced, num_arms, policy.numbers[0], state)
    for start in range(0, count, size):
        rows = np.arange(start, start + size, dtype=np.int32)
        shown = jax.tree.map(
            functools.partial(np.take, indices=rows, axis=0, mode="clip"), contexts
        )
        total = sum(np.asarray(play(key, rows, shown), float) for key in keys)
        yield slice(start, start + size), np.divide(total, draws)[: count - start]


@functools.partial(jax.jit, static_argnums=0)
def _is_sound(traced: TracedPolicy, numbers: Sequence, state: Any) -> Array:
    policy, key = traced.given(numbers), jax.random.key(0, impl="threefry2x32")
    return policy.is_sound(state, policy.init(key), key)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _play(
    traced: TracedPolicy,
    num_arms: int,
    numbers: Sequence,
    state: Any,
    key: Array,
    rows: Array,
    contexts: Context | None,
) -> Array:
    """[rows, K]: the probabilities, or else 1 at an arm that is drawn."""
    policy, has_closed_form = traced.given(numbers), traced.follows == "surely"

    def one_row(given: tuple) -> Array:
        row, context = given
        if has_closed_form:
            return policy.probabilities(state, context)
        arm = policy.select(state, RandomBits((key[0], key[1]), row + 1), context)
        return jnp.arange(num_arms, dtype=arm.dtype) == arm

    if can_vmap(traced.methods["probabilities" if has_closed_form else "select"].jaxpr):
        return jax.vmap(one_row)((rows, contexts))
    return lax.map(one_row, (rows, contexts))
