"""Medians by counting, which vectorises over runs. XLA's sort does not, on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.numerics.arms import is_arm


def order_statistic(values: Array, rank: int) -> Array:
    """The rank-th least value along axis 0, counting from 1, by bisection on its bits."""
    bits = 8 * values.dtype.itemsize
    integer = np.dtype(f"int{bits}")

    def reorder(keys: Array) -> Array:
        # Negative floats, read as integers, run backwards. This map is its own inverse.
        return jnp.where(keys < 0, keys ^ np.iinfo(integer).max, keys)

    keys = reorder(lax.bitcast_convert_type(values, integer))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low & high) + ((low ^ high) >> 1)
        is_enough = (keys <= middle[None]).sum(0, dtype=jnp.int32) >= rank
        return jnp.where(is_enough, low, middle + 1), jnp.where(is_enough, middle, high)

    _, found = lax.fori_loop(0, bits, halve, (keys.min(0), keys.max(0)))
    return lax.bitcast_convert_type(reorder(found), values.dtype)


def middle_value(values: Array) -> Array:
    """The median along axis 0."""
    rank = (len(values) + 1) // 2
    lower = order_statistic(values, rank)
    if len(values) % 2:
        return lower
    is_repeated = (values <= lower[None]).sum(0, dtype=jnp.int32) > rank
    upper = jnp.where(values > lower[None], values, jnp.inf).min(0)
    return jnp.where(is_repeated, lower, (lower + upper) / 2)


def most_central(points: Array) -> Array:
    """The first column of [d, n] whose lower median distance to the other columns is least.

    Only a point with half the others strictly inside the best radius so far can improve on it.
    Trying the one with the most leaves few medians to be found.
    """
    count = points.shape[1]
    rank = count // 2 + 1  # with the point's own distance of 0
    distances = jnp.asarray(sum((row[:, None] - row[None]) ** 2 for row in points))
    # XLA may round the distance from a to b otherwise than that from b to a, so a point's
    # distances are always read from its row.

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tried = carry[1].argmax()
        radius = order_statistic(distances[tried], rank)
        inside = jnp.minimum(carry[1], (distances < radius).sum(1, dtype=jnp.int32))
        # No point is tried twice, so the loop ends whatever the rounding.
        return radius, jnp.where(is_arm(tried, count), 0, inside)

    start = jnp.zeros((), points.dtype), jnp.full(count, count, jnp.int32)
    radius, _ = lax.while_loop(lambda carry: carry[1].max() >= rank, improve, start)
    return ((distances <= radius).sum(1, dtype=jnp.int32) >= rank).argmax()
