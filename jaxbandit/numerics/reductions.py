"""Sums and extremes over arms or dimensions that stay vectorised over runs, however many there are.

On a CPU, XLA vectorises a reduction over the trailing runs only if it can unroll it. A longer one
is up to seven times slower for each term, so there it is cut into stages of short ones.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_LONGEST_UNROLLED = 32
_GROUP = 16


def total(values: Array, axis: int = 0) -> Array:
    return _reduce(jnp.sum, jnp.add, values, axis)


def least(values: Array, axis: int = 0) -> Array:
    return _reduce(jnp.min, jnp.minimum, values, axis)


def greatest(values: Array, axis: int = 0) -> Array:
    return _reduce(jnp.max, jnp.maximum, values, axis)


def _reduce(reduction: Callable, combine: Callable, values: Array, axis: int) -> Array:
    at_once = functools.partial(reduction, axis=axis)
    if values.shape[axis] <= _LONGEST_UNROLLED:
        return at_once(values)

    def in_stages(values: Array) -> Array:
        length = values.shape[axis]
        if length <= _LONGEST_UNROLLED:
            return at_once(values)
        # The terms left over are reduced apart, because a kernel that pads is not vectorised.
        grouped = length - length % _GROUP
        shape = (*values.shape[:axis], _GROUP, -1, *values.shape[axis + 1 :])
        groups = lax.slice_in_dim(values, 0, grouped, axis=axis).reshape(shape)
        result = in_stages(lax.optimization_barrier(at_once(groups)))
        if grouped == length:
            return result
        return combine(result, at_once(lax.slice_in_dim(values, grouped, length, axis=axis)))

    return lax.platform_dependent(values, cpu=in_stages, default=at_once)
