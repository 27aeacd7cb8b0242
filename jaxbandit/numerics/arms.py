"""Small operations on arrays with one entry for each arm."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def is_arm(arm: ArrayLike, num_arms: int) -> Array:
    """The mask [K, ...] that is true at `arm`."""
    arm = jnp.asarray(arm, jnp.int32)
    return lax.broadcasted_iota(jnp.int32, (num_arms, *arm.shape), 0) == arm[None]


def with_arm(tree: Tree, arm: Array, entry: Tree) -> Tree:
    """A tree of [K] arrays, with their values at `arm` replaced by those in `entry`."""
    return jax.tree.map(lambda old, new: jnp.where(is_arm(arm, len(old)), new, old), tree, entry)


def or_nan(value: Array, source: Array) -> Array:
    """`value`, or NaN if `source` is not finite.

    A policy that clips or skips a loss uses this so that a bad loss still marks its run as failed.
    """
    return value + 0 * source


def is_dominant(probabilities: Array) -> Array:
    """Marks the one arm, if any, whose probability is so near 1 that 1 - p would lose digits."""
    return probabilities > 0.75


def largest_and_rest(probabilities: Array) -> tuple[Array, Array]:
    """max p and 1 - max p, the second as a sum over the other arms when it is small."""
    largest = probabilities.max()
    others = jnp.where(is_dominant(probabilities), 0, probabilities).sum()
    return largest, jnp.where(is_dominant(largest), others, 1 - largest)
