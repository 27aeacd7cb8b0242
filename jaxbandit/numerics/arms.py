"""Small operations that policies share, most of them on arrays with one entry for each arm."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def is_arm(arm: ArrayLike, num_arms: int) -> Array:
    """The mask [K, ...] that is true at `arm`."""
    arm = jnp.asarray(arm, jnp.int32)
    return lax.broadcasted_iota(jnp.int32, (num_arms, *arm.shape), 0) == arm[None]


def with_arm[Tree](tree: Tree, arm: Array, entry: Tree) -> Tree:
    """A tree of [K] arrays, with their values at `arm` replaced by those in `entry`."""
    return jax.tree.map(lambda old, new: jnp.where(is_arm(arm, len(old)), new, old), tree, entry)


def or_nan(value: Array, source: Array) -> Array:
    """`value`, or NaN if `source` is not finite.

    A policy that clips or skips a loss uses this so that a bad loss still marks its run as failed.
    """
    return value + 0 * source


@jax.custom_jvp
def stop_gradient_unless[Tree](condition: Array, values: Tree) -> Tree:
    """`values`, which count as constants in a derivative wherever `condition` is false.

    Apply it to the inputs of a formula whose slope can be infinite where its result is unused or
    flat. Otherwise `jax.grad` multiplies that infinity by zero and gets NaN.
    """
    return values


@stop_gradient_unless.defjvp
def _mask_tangents(primals: tuple, tangents: tuple) -> tuple:
    condition, values = primals
    return values, jax.tree.map(lambda tangent: jnp.where(condition, tangent, 0), tangents[1])


def is_dominant(probabilities: Array) -> Array:
    """Marks the one arm, if any, whose probability is so near 1 that 1 - p would lose digits."""
    return probabilities > 0.75


def largest_and_rest(probabilities: Array) -> tuple[Array, Array]:
    """max p and 1 - max p, the second as a sum over the other arms when it is small."""
    largest = _largest(probabilities)
    others = jnp.where(is_dominant(probabilities), 0, probabilities).sum()
    return largest, jnp.where(is_dominant(largest), others, 1 - largest)


@jax.custom_jvp
def _largest(values: Array) -> Array:
    return values.max()


# JAX's own derivative looks for the entries that equal the maximum. XLA may compute the entries a
# second time for that, with other rounding, and then none is found and the gradient is NaN.
_largest.defjvps(lambda tangent, _, values: tangent[values.argmax()])
