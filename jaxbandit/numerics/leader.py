"""A bound on the sums over pairs of arms in Algorithm 3's bonus, which needs no pairs.

docs/many-arms.md shows that the paper's proof holds with it. Vectors are stored as [d, K].
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.powers import moment_power, power


def leader_moments(vectors: Array, weights: Array, order: ArrayLike) -> Array:
    """At least sum_b weights_b |c_ab|^order for each arm a, and equal to it at order 2.

    c_ab is <v_a, v_b>, for vectors that are whitened under `weights`. The leader L, the first arm
    with the largest weight P, keeps its term. Jensen's inequality bounds the others together:

        P |c_aL|^order + (1 - P)^(1 - order/2) (sum_{b != L} weights_b c_ab^2)^(order/2)
    """
    leader = weights.argmax()
    others = jnp.where(is_arm(leader, len(weights)), 0, weights)
    leading = vectors[:, leader, None]
    squared_length = (leading * leading).sum()
    # A leader at the mean has no direction, and needs none: all its products are 0.
    has_direction = squared_length >= jnp.finfo(vectors.dtype).tiny
    inverse_length = lax.rsqrt(jnp.where(has_direction, squared_length, 1))
    direction = jnp.where(has_direction, leading * inverse_length, 0)
    along = (vectors * direction).sum(0)

    # The sum over the others is c_aa - P c_aL^2, but that difference can be as small as P c_aa,
    # and float32 then loses most of its digits. So add up two parts that cannot cancel. At right
    # angles to the leader the other arms hold all the variance, and along it they hold a share.
    across = vectors - direction * along[None]
    share = (others * along * along).sum()
    other_squares = (across * across).sum(0) + share * along * along

    with_leader = jnp.abs(along) * (squared_length * inverse_length)
    half = jnp.asarray(order, vectors.dtype) / 2
    of_others = power(others.sum(), 1 - half) * power(other_squares, half)
    return weights[leader] * moment_power(with_leader, order) + of_others
