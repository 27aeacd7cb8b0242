"""Logarithms and powers for the inner loop, where they are most of the cost.

On a CPU, XLA's own spend half their instructions on negative, subnormal and infinite arguments,
and in float64 call a scalar library. These are within a few units in the last place, and keep NaN.
A GPU has instructions for them.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.pytree import Numeric
from jaxbandit.numerics.polynomials import evaluate, fit

_LN2 = math.log(2)
# log2((1 + s)/(1 - s)) / s as a polynomial in s^2.
_ARCTANH_COEFFICIENTS = tuple(2 / _LN2 / (2 * k + 1) for k in range(10))


def power(base: Numeric, exponent: Numeric) -> Array:
    """base ** exponent for a finite base >= 0. Zero counts as half the least normal number."""
    return exp2(jnp.asarray(exponent, float) * log2(base))


def power_near_one(change: Array, exponent: Numeric) -> Array:
    """(1 + change) ** exponent - 1 without cancellation, for |change| <= 1/4, |exponent| <= 1."""
    exponent = jnp.asarray(exponent, change.dtype)
    if change.dtype != jnp.float32:
        return jnp.expm1(exponent * jnp.log1p(change))
    logarithm = exponent * change * evaluate(_log_coefficients(), change)
    return logarithm * evaluate(_exp_coefficients(), logarithm)


def log2(x: Numeric) -> Array:
    """The base-2 logarithm of a finite x >= 0. Zero counts as half the least normal number."""
    return _log2(jnp.asarray(x, float))


def exp2(x: Numeric) -> Array:
    """2 ** x."""
    return _exp2(jnp.asarray(x, float))


@jax.custom_jvp
@jax.jit
def _log2(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_log2_by_polynomial, default=_log2_natively)


@jax.custom_jvp
@jax.jit
def _exp2(x: Array) -> Array:
    if x.dtype != jnp.float32:
        return _exp2_natively(x)
    return lax.platform_dependent(x, cpu=_exp2_by_polynomial, default=_exp2_natively)


def _log2_natively(x: Array) -> Array:
    limits = jnp.finfo(x.dtype)
    return jnp.where(x < limits.tiny, limits.minexp - 1, jnp.log(x) * (1 / _LN2))


def _exp2_natively(x: Array) -> Array:
    return jnp.exp(_LN2 * x)


def _log2_by_polynomial(x: Array) -> Array:
    digits, integer = jnp.finfo(x.dtype).nmant, np.dtype(f"i{x.dtype.itemsize}")
    # x = 2^exponent * mantissa, with the mantissa in [sqrt(1/2), sqrt(2)).
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(integer)) >> digits
    mantissa = lax.bitcast_convert_type(bits - (exponent << digits), x.dtype)
    if x.dtype == jnp.float32:
        small = mantissa - 1
        series = evaluate(_log_coefficients(), small)
    else:
        small = (mantissa - 1) / (mantissa + 1)
        series = evaluate(_ARCTANH_COEFFICIENTS, small * small)
    # The bits of NaN and infinity read as a large number; 0 * x restores the NaN.
    return (exponent.astype(jnp.int32).astype(x.dtype) + 0 * x) + small * series


def _exp2_by_polynomial(x: Array) -> Array:
    x = jnp.where(x > 128, 128, x)
    x = jnp.where(x < -127, -127, x)
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 1.5 * 2^23 leaves a whole number in the low bits, here with the exponent's bias of 127.
    bits = lax.bitcast_convert_type(whole + np.float32(1.5 * 2**23 + 127), jnp.int32)
    scale, fraction = lax.bitcast_convert_type(bits << 23, x.dtype), x - whole
    return scale * (1 + fraction * evaluate(_exp_coefficients(), fraction))


_log2.defjvps(lambda tangent, _, x: tangent / (_LN2 * jnp.where(x == 0, jnp.inf, x)))
_exp2.defjvps(lambda tangent, result, _: tangent * _LN2 * result)


@functools.cache
def _log_coefficients() -> tuple[float, ...]:
    """log2(1 + f) / f as a polynomial in f."""
    return fit(lambda f: np.log1p(f) / (_LN2 * f), 8, 0.5**0.5 - 1, 2**0.5 - 1)


@functools.cache
def _exp_coefficients() -> tuple[float, ...]:
    """(2^f - 1) / f as a polynomial in f."""
    return fit(lambda f: np.expm1(_LN2 * f) / f, 5, -0.5, 0.5)
