"""The sums over pairs of arms in Algorithm 3's bonus. Vectors are stored as [d, K]."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbandit.numerics.named import named
from jaxbandit.numerics.powers import moment_power
from jaxbandit.numerics.whitening import squared_norms

# So that memory grows as K, and not as K^2.
_ARMS_AT_ONCE = 64


@jax.custom_jvp
def absolute_moments(vectors: Array, weights: Array, order: ArrayLike) -> Array:
    """sum_b weights_b |<v_a, v_b>|^order for each arm a, for whitened vectors."""
    # At order 2 the sum is v_a' I v_a, which takes O(K d) in place of O(K^2 d).
    return lax.cond(
        order == 2,
        lambda: squared_norms(vectors),
        lambda: named(_sums_over_pairs)(vectors, weights, jnp.asarray(order, vectors.dtype)),
    )


def _sums_over_pairs(vectors: Array, weights: Array, order: ArrayLike) -> Array:
    def of_arm(vector: Array) -> Array:
        products = (vector[:, None] * vectors).sum(0)
        return (weights * moment_power(jnp.abs(products), order)).sum()

    return lax.map(of_arm, vectors.T, batch_size=min(len(weights), _ARMS_AT_ONCE))


# The shortcut at order 2 does not know how the sum changes with the order.
absolute_moments.defjvp(lambda primals, tangents: jax.jvp(_sums_over_pairs, primals, tangents))
