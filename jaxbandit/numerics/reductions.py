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
    return _reduce(jnp.sum, 0, values, axis)


def least(values: Array, axis: int = 0) -> Array:
    """The minimum of floats."""
    return _reduce(jnp.min, jnp.inf, values, axis)


def greatest(values: Array, axis: int = 0) -> Array:
    """The maximum of floats."""
    return _reduce(jnp.max, -jnp.inf, values, axis)


def _reduce(reduction: Callable, neutral: float, values: Array, axis: int) -> Array:
    at_once = functools.partial(reduction, axis=axis)
    if values.shape[axis] <= _LONGEST_UNROLLED:
        return at_once(values)

    def in_stages(values: Array) -> Array:
        while (length := values.shape[axis]) > _GROUP:
            left = -(-length // _GROUP)
            group = -(-length // left)
            padding = [
                (0, group * left - length, 0) if i == axis else (0, 0, 0)
                for i in range(values.ndim)
            ]
            values = lax.pad(values, jnp.array(neutral, values.dtype), padding)
            shape = (*values.shape[:axis], group, left, *values.shape[axis + 1 :])
            values = lax.optimization_barrier(at_once(values.reshape(shape)))
        return at_once(values)

    return lax.platform_dependent(values, cpu=in_stages, default=at_once)
