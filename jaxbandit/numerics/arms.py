"""Small operations on arrays with one entry an arm."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.core.pytree import Numeric

Tree = TypeVar("Tree")


def is_arm(arm: Numeric, num_arms: int) -> Array:
    """The mask [K, ...] that is true at `arm`."""
    arm = jnp.asarray(arm, jnp.int32)
    return lax.broadcasted_iota(jnp.int32, (num_arms, *arm.shape), 0) == arm[None]


def with_arm(arms: Tree, arm: Array, one: Tree) -> Tree:
    """A tree of arrays with one entry an arm, in which those of `arm` are now `one`."""
    return jax.tree.map(lambda each, new: jnp.where(is_arm(arm, len(each)), new, each), arms, one)


def is_dominant(probabilities: Array) -> Array:
    """Marks the one arm, if any, whose probability is near enough to 1 for 1 - p to cancel."""
    return probabilities > 0.75


def largest_and_rest(probabilities: Array) -> tuple[Array, Array]:
    """max p and 1 - max p, the second as a sum over the other arms when it is small."""
    largest = probabilities.max()
    others = jnp.where(is_dominant(probabilities), 0, probabilities).sum()
    return largest, jnp.where(is_dominant(largest), others, 1 - largest)
