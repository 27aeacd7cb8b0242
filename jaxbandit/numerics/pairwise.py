"""The sums over pairs of arms in Algorithm 3's bonus. Vectors are stored as [d, K].

The K x K matrix is symmetric, so only one triangle is computed.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.pytree import Numeric
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.whitening import squared_norms

_ARMS_AT_ONCE = 64
# If one array has more numbers than this, XLA shares a jitted step's kernels among CPU threads, and
# waking those takes longer than the step.
_SMALL_ARRAY = 128
# With more arms, the pieces would be many and the step long anyway.
_ARMS_IN_PIECES = 25
_LONGEST_SIDE = 64
# Tiles on the diagonal are computed whole, so fewer would waste much of the symmetry.
_FEWEST_SIDES = 4
# Past this, padding to whole sides wastes little, and they fill the vectors of a lone run.
_MOST_SHORT_SIDES = 7


@jax.custom_jvp
def absolute_moments(vectors: Array, weights: Array, order: Numeric) -> Array:
    """sum_b weights_b |<v_a, v_b>|^order for each arm a, for whitened vectors."""
    # At order 2 the sum is v_a' I v_a, which takes O(K d) in place of O(K^2 d).
    return lax.cond(
        order == 2, lambda: squared_norms(vectors), lambda: _over_pairs(vectors, weights, order)
    )


# The shortcut does not know how the sum changes with the order.
absolute_moments.defjvp(lambda primals, tangents: jax.jvp(_over_pairs, primals, tangents))


def _over_pairs(vectors: Array, weights: Array, order: Numeric) -> Array:
    if len(weights) > _ARMS_AT_ONCE:
        return _by_tiles(vectors, weights, order)
    whole = functools.partial(_by_distances, at_once=len(weights))
    if vectors.size > _SMALL_ARRAY or len(weights) > _ARMS_IN_PIECES:
        return whole(vectors, weights, order)
    in_pieces = functools.partial(_by_distances, at_once=_SMALL_ARRAY // len(weights))
    return lax.platform_dependent(vectors, weights, order, cpu=in_pieces, default=whole)


def _by_distances(vectors: Array, weights: Array, order: Numeric, at_once: int) -> Array:
    """With the arms on a circle, the pairs of `at_once` distances at a time."""
    num_arms = len(weights)
    arms, terms = np.arange(num_arms), []
    for least in range(0, num_arms // 2 + 1, at_once):
        steps = [n for n in arms if least <= min(n, num_arms - n) < least + at_once]
        partners = np.add.outer(steps, arms) % num_arms
        codes = np.minimum(arms, partners) * num_arms + np.maximum(arms, partners)
        pairs, places = np.unique(codes, return_inverse=True)
        sizes = _size(_at(vectors, pairs // num_arms) * _at(vectors, pairs % num_arms))
        # A loop that gathers is not unrolled, and so would wait out each logarithm.
        powers = power(lax.optimization_barrier(sizes), order)
        # Written out, because XLA does not vectorise a reduction that gathers its terms.
        rows = zip(places.reshape(codes.shape), partners, strict=True)
        terms += [_at(powers, own) * _at(weights, others) for own, others in rows]
    return functools.reduce(operator.add, terms)


def _by_tiles(vectors: Array, weights: Array, order: Numeric) -> Array:
    """One tile at a time, so that memory grows as K and the compiled code not at all."""
    num_arms = len(weights)
    count = max(-(-num_arms // _LONGEST_SIDE), _FEWEST_SIDES)
    side = _LONGEST_SIDE if count > _MOST_SHORT_SIDES else -(-num_arms // count)

    padding = 0, count * side - num_arms
    vectors = jnp.pad(vectors, ((0, 0), padding)).reshape(-1, count, side).swapaxes(0, 1)
    weights = jnp.pad(weights, padding).reshape(count, side)

    def add_tile(sums: Array, sides: tuple[Numeric, Numeric]) -> tuple[Array, None]:
        rows, columns = sides
        pairs = zip(vectors[rows], vectors[columns], strict=True)
        powers = power(_size(row[:, None] * column[None] for row, column in pairs), order)
        row_sums = sums[rows] + (powers * weights[columns][None]).sum(1)
        column_sums = sums[columns] + (powers * weights[rows][:, None]).sum(0)
        # On the diagonal the second write replaces the first, so the tile counts once.
        for index, values in zip(sides, (row_sums, column_sums), strict=True):
            sums = lax.dynamic_update_index_in_dim(sums, values, index, 0)
        return sums, None

    sums, _ = lax.scan(add_tile, jnp.zeros_like(weights), np.triu_indices(count))
    return sums.ravel()[:num_arms]


def _size(terms: Iterable[Array]) -> Array:
    """The absolute value of their sum."""
    return jnp.abs(functools.reduce(operator.add, terms))


@jax.jit
def _at(values: Array, places: np.ndarray) -> Array:
    return values.at[..., places].get(mode="promise_in_bounds")
