"""Logarithms, powers and the inverse error function, as polynomials.

On a CPU, XLA's own spend half their instructions on negative, subnormal and infinite arguments,
and in float64 call a scalar library. These are within a few units in the last place, and keep NaN.
All but `log2` are for float32.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial

from jaxbandit.engine.trace.polynomials import evaluate, fit
from jaxbandit.numerics import powers

_LN2 = math.log(2)
# log2((1 + s)/(1 - s)) / s as a polynomial in s^2.
_ARCTANH_COEFFICIENTS = tuple(2 / _LN2 / (2 * k + 1) for k in range(10))

# A float32's layout.
_PLACES, _BIAS = 23, 127
_ONE, _FRACTION = _BIAS << _PLACES, 2**_PLACES - 1
_MIDDLE_ORDER = 1.5

# With w = -log2(1 - x^2), which in float32 is at most 23, erfinv(x) / x is smooth in sqrt(w + 6).
_ERF_SHIFT, _ERF_MOST = 6.0, 23.0
# Near the common draws, so that few terms cancel there.
_ERF_CENTRE = 3.5


def log2(x: Array) -> Array:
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
    # The bits of NaN and infinity read as a large number, and 0 * x turns that back into NaN.
    return (exponent.astype(jnp.int32).astype(x.dtype) + 0 * x) + small * series


def exp2(x: Array) -> Array:
    x = jnp.where(x > 128, 128, x)
    x = jnp.where(x < -127, -127, x)
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 1.5 * 2^23 leaves a whole number in the low bits, here with the exponent's bias.
    bits = lax.bitcast_convert_type(whole + np.float32(1.5 * 2**_PLACES + _BIAS), jnp.int32)
    scale, fraction = lax.bitcast_convert_type(bits << _PLACES, x.dtype), x - whole
    return scale * (1 + fraction * evaluate(_exp_coefficients(), fraction))


def power_near_one(change: Array, exponent: Array) -> Array:
    logarithm = exponent * change * evaluate(_log_coefficients(), change)
    return logarithm * evaluate(_exp_coefficients(), logarithm)


def moment_power(base: Array, order: Array) -> Array:
    """A float is 2^k m, so its power is 2^(k order) m^order, with no logarithm.

    Each factor is a short polynomial, and neither waits for the other.
    """
    bits = lax.bitcast_convert_type(base, jnp.int32)
    # k order is exact with 23 binary places, and its whole part lies where an exponent does.
    product = ((bits >> _PLACES) - _BIAS) * (order * 2**_PLACES).astype(jnp.int32)
    product = jnp.clip(product, -_ONE, (_BIAS + 1) << _PLACES) + _ONE
    of_whole = lax.bitcast_convert_type(product & ~_FRACTION, base.dtype)
    of_fraction = evaluate(_exp2_of_mantissa_coefficients(), _mantissa(product))
    # The fit holds for orders from 1 to 2 alone.
    shift = jnp.where((order >= 1) & (order <= 2), order - _MIDDLE_ORDER, jnp.nan)
    coefficients = evaluate(_power_coefficients(), shift[None])
    return of_whole * of_fraction * evaluate(coefficients, _mantissa(bits))


def erf_inv(x: Array) -> Array:
    """What `jax.random.normal` applies to a uniform draw. XLA's selects between two polynomials."""
    rest = 1 - x * x
    at = jnp.sqrt(_ERF_SHIFT - powers.log2(rest).astype(x.dtype)) - _ERF_CENTRE
    # In one kernel, the chain of operations is too long for a CPU to overlap its turns.
    at = lax.platform_dependent(at, cpu=lax.optimization_barrier, default=lambda at: at)
    ratio = evaluate(_erf_inv_coefficients(), at)
    return x * jnp.where(rest > 0, ratio, jnp.where(rest == 0, jnp.inf, jnp.nan))


def _mantissa(bits: Array) -> Array:
    """The number in [1, 2) with these binary places."""
    return lax.bitcast_convert_type(bits & _FRACTION | _ONE, jnp.float32)


@functools.cache
def _log_coefficients() -> tuple[float, ...]:
    """log2(1 + f) / f as a polynomial in f."""
    return fit(lambda f: np.log1p(f) / (_LN2 * f), 8, 0.5**0.5 - 1, 2**0.5 - 1)


@functools.cache
def _exp_coefficients() -> tuple[float, ...]:
    """(2^f - 1) / f as a polynomial in f."""
    return fit(lambda f: np.expm1(_LN2 * f) / f, 5, -0.5, 0.5)


@functools.cache
def _exp2_of_mantissa_coefficients() -> tuple[float, ...]:
    """2^(m - 1) as a polynomial in m."""
    return fit(lambda m: 2 ** (m - 1), 5, 1, 2)


@functools.cache
def _power_coefficients() -> np.ndarray:
    """m^(1.5 + shift) as a polynomial, with a row for each power of shift and a column of m."""
    shifts = chebyshev.chebpts1(8) / 2
    rows = [fit(lambda m, shift=shift: m ** (_MIDDLE_ORDER + shift), 6, 1, 2) for shift in shifts]
    return polynomial.polyfit(shifts, rows, len(shifts) - 1).astype(np.float32)


@functools.cache
def _erf_inv_coefficients() -> tuple[float, ...]:
    def ratio(at: np.ndarray) -> np.ndarray:
        x = np.sqrt(1 - 2 ** (_ERF_SHIFT - (at + _ERF_CENTRE) ** 2))
        return scipy.special.erfinv(x) / x

    low, high = (np.sqrt(_ERF_SHIFT + w) - _ERF_CENTRE for w in (0, _ERF_MOST))
    return fit(ratio, 14, low, high)
