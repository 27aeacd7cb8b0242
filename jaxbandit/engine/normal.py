"""The inverse error function, by which `jax.random.normal` turns a uniform draw into a normal."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxbandit.numerics import polynomials
from jaxbandit.numerics.powers import log2

# With w = -log2(1 - x^2), which in float32 is at most 23, erfinv(x) / x is smooth in sqrt(w + 6).
_SHIFT, _MOST = 6.0, 23.0
# Near the common draws, so that few terms cancel there.
_CENTRE = 3.5


def erf_inv(x: Array) -> Array:
    """For float32. It is one polynomial, where XLA selects each coefficient from two."""
    rest = 1 - x * x
    at = jnp.sqrt(_SHIFT - log2(rest)) - _CENTRE
    # As one kernel, the chain is too long for a CPU to overlap its turns.
    at = lax.platform_dependent(at, cpu=lax.optimization_barrier, default=lambda at: at)
    ratio = polynomials.evaluate(_coefficients(), at)
    return x * jnp.where(rest > 0, ratio, jnp.where(rest == 0, jnp.inf, jnp.nan))


@functools.cache
def _coefficients() -> tuple[float, ...]:
    def ratio(at: np.ndarray) -> np.ndarray:
        x = np.sqrt(1 - 2 ** (_SHIFT - (at + _CENTRE) ** 2))
        return scipy.special.erfinv(x) / x

    return polynomials.fit(ratio, 14, _SHIFT**0.5 - _CENTRE, (_SHIFT + _MOST) ** 0.5 - _CENTRE)
