"""The products phi_a' V^-1 phi_b, without forming or inverting V.

Vectors are stored as [d, K]. Gram-Schmidt under the weights p gives vectors whose plain inner
products are those products. It loses only half as many digits as a solve with V, makes no LAPACK
call for each run, and has no matrix product that a GPU could round to TF32.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The last 8 coordinates are unrolled. Any before them are handled in at most 4 scans, each over a
# shorter array, so the compiled code stays small however large d is.
_SINGLE_COLUMNS = 8
_STAGES = 4


def centre(vectors: np.ndarray | Array, weights: Array) -> Array:
    """Subtract the mean under `weights`."""
    centred = jnp.asarray(vectors) - _weighted_sums(vectors, weights)
    # An arm with nearly all the weight is left with mostly rounding error. A second pass mends it.
    return centred - _weighted_sums(centred, weights)


def whiten(vectors: np.ndarray | Array, weights: Array) -> Array:
    """Map the vectors so that their second moment under `weights` is the identity.

    A coordinate that is zero for every arm stays zero.
    """

    def eliminate(rest: Array, index: int | Array) -> tuple[Array, Array]:
        pivot = rest[index]
        products = _weighted_sums(rest, pivot * weights)
        is_zero = products[index, 0] == 0
        # The inner `where` keeps the gradient finite.
        scale = jnp.where(is_zero, 0, lax.rsqrt(jnp.where(is_zero, 1, products[index, 0])))
        unit = pivot * scale
        return rest - (products * scale) * unit[None], unit

    rest, weights = jnp.asarray(vectors, float), jnp.asarray(weights, float)
    stage, finished = math.ceil((len(rest) - _SINGLE_COLUMNS) / _STAGES), []
    while len(rest):
        count = max(min(stage, len(rest) - _SINGLE_COLUMNS), 1)
        if count == 1:
            rest, unit = eliminate(rest, 0)
            finished.append(unit[None])
        else:
            rest, units = lax.scan(eliminate, rest, jnp.arange(count))
            finished.append(units)
        rest = rest[count:]
    return jnp.concatenate(finished)


def products_with(vectors: Array, arm: Array) -> Array:
    """The inner product of each arm's vector with that of `arm`."""
    vectors = jnp.asarray(vectors)
    return (vectors * vectors[:, jnp.asarray(arm, jnp.int32), None]).sum(0)


def squared_norms(vectors: Array) -> Array:
    return (vectors * vectors).sum(0)


def _weighted_sums(vectors: np.ndarray | Array, weights: Array) -> Array:
    """sum_a weights_a v_a, as a column [d, 1]."""
    return (jnp.asarray(vectors) * weights[None]).sum(1, keepdims=True)
