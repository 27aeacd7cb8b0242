"""x^epsilon for one epsilon and many x, as the pairs of arms in Algorithm 3's bonus need it.

A float is 2^k m, so its power is 2^(k epsilon) m^epsilon. Each factor is a short polynomial, and
neither waits for the other. On a CPU that is faster than a logarithm and an exponential.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial

from jaxbandit.core.pytree import Numeric
from jaxbandit.numerics.polynomials import evaluate, fit
from jaxbandit.numerics.powers import power

# A float32's layout.
_PLACES, _BIAS = 23, 127
_ONE, _FRACTION = _BIAS << _PLACES, 2**_PLACES - 1
_MIDDLE_ORDER = 1.5


def moment_power(base: Array, order: Numeric) -> Array:
    """base ** order, for a finite base >= 0 and one order in [1, 2]. Under 2^-124 it may be 0."""
    if base.dtype != jnp.float32:
        return power(base, order)
    return _in_float32(base, jnp.asarray(order, base.dtype))


@jax.custom_jvp
@jax.jit
def _in_float32(base: Array, order: Array) -> Array:
    return lax.platform_dependent(base, order, cpu=_by_factors, default=power)


_in_float32.defjvp(lambda primals, tangents: jax.jvp(power, primals, tangents))


def _by_factors(base: Array, order: Array) -> Array:
    bits = lax.bitcast_convert_type(base, jnp.int32)
    # k epsilon is exact with 23 binary places, and its whole part lies where an exponent does.
    product = ((bits >> _PLACES) - _BIAS) * (order * 2**_PLACES).astype(jnp.int32)
    product = jnp.clip(product, -_ONE, (_BIAS + 1) << _PLACES) + _ONE
    of_whole = lax.bitcast_convert_type(product & ~_FRACTION, base.dtype)
    of_fraction = evaluate(_exp2_coefficients(), _mantissa(product))
    # A traced order has not been checked, and the fit holds for no other.
    shift = jnp.where((order >= 1) & (order <= 2), order - _MIDDLE_ORDER, jnp.nan)
    coefficients = evaluate(_power_coefficients(), shift[None])
    return of_whole * of_fraction * evaluate(coefficients, _mantissa(bits))


def _mantissa(bits: Array) -> Array:
    """The number in [1, 2) with these binary places."""
    return lax.bitcast_convert_type(bits & _FRACTION | _ONE, jnp.float32)


@functools.cache
def _exp2_coefficients() -> tuple[float, ...]:
    """2^(m - 1) as a polynomial in m."""
    return fit(lambda m: 2 ** (m - 1), 5, 1, 2)


@functools.cache
def _power_coefficients() -> np.ndarray:
    """m^(1.5 + shift) as a polynomial, with a row for each power of shift and a column of m."""
    shifts = chebyshev.chebpts1(8) / 2
    rows = [fit(lambda m, shift=shift: m ** (_MIDDLE_ORDER + shift), 6, 1, 2) for shift in shifts]
    return polynomial.polyfit(shifts, rows, len(shifts) - 1).astype(np.float32)
