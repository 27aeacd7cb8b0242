"""Logarithms and powers. They are most of a round's cost, so the engine has fast forms of them."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.numerics.named import named

_LN2 = math.log(2)


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """base ** exponent for a finite base >= 0. Zero counts as half the least normal number."""
    return exp2(jnp.asarray(exponent, float) * log2(base))


def moment_power(base: Array, order: ArrayLike) -> Array:
    """`power` for many bases and one order in [1, 2]. A result under 2^-124 may be 0."""
    return _moment_power(base, jnp.asarray(order, base.dtype))


def power_near_one(change: Array, exponent: ArrayLike) -> Array:
    """(1 + change) ** exponent - 1 without cancellation, for |change| <= 1/4, |exponent| <= 1."""
    return _power_near_one(change, jnp.asarray(exponent, change.dtype))


def log2(x: ArrayLike) -> Array:
    """The base-2 logarithm of a finite x >= 0. Zero counts as half the least normal number."""
    return _log2(jnp.asarray(x, float))


def exp2(x: ArrayLike) -> Array:
    """2 ** x."""
    return _exp2(jnp.asarray(x, float))


# Each has its own derivative, since JAX's would be another function under the same name.


@jax.custom_jvp
@named
def _log2(x: Array) -> Array:
    limits = jnp.finfo(x.dtype)
    return jnp.where(x < limits.tiny, limits.minexp - 1, jnp.log(x) * (1 / _LN2))


@jax.custom_jvp
@named
def _exp2(x: Array) -> Array:
    return jnp.exp(_LN2 * x)


@jax.custom_jvp
@named
def _moment_power(base: Array, order: Array) -> Array:
    return power(base, order)


@jax.custom_jvp
@named
def _power_near_one(change: Array, exponent: Array) -> Array:
    return jnp.expm1(exponent * jnp.log1p(change))


_log2.defjvps(lambda tangent, _, x: tangent / (_LN2 * jnp.where(x == 0, jnp.inf, x)))
_exp2.defjvps(lambda tangent, result, _: tangent * _LN2 * result)
_moment_power.defjvp(lambda primals, tangents: jax.jvp(power, primals, tangents))
_power_near_one.defjvps(
    lambda tangent, result, change, exponent: tangent * exponent * (1 + result) / (1 + change),
    lambda tangent, result, change, _: tangent * (1 + result) * jnp.log1p(change),
)
