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
from jaxbandit.numerics.moment_power import moment_power
from jaxbandit.numerics.whitening import squared_norms

_ARMS_AT_ONCE = 64
# Here the pairs would be a jitted step's one array of over 512 bytes. XLA would then share the
# step's kernels among CPU threads, and waking those takes longer than the step.
_TILED_IN_A_STEP = range(16, 29)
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
    if len(weights) not in _TILED_IN_A_STEP:
        return _at_once(vectors, weights, order)
    # The engine reads this name, and takes the default on every device.
    with jax.named_scope("outside_the_engine"):
        return lax.platform_dependent(vectors, weights, order, cpu=_by_tiles, default=_at_once)


def _at_once(vectors: Array, weights: Array, order: Numeric) -> Array:
    first, second = np.triu_indices(len(weights))
    places = np.empty((len(weights),) * 2, int)
    places[first, second] = places[second, first] = np.arange(len(first))
    powers = _powers(_at(vectors, first) * _at(vectors, second), order)
    # Written out, because XLA does not vectorise a reduction that gathers its terms.
    terms = (_at(powers, row) * weight for row, weight in zip(places, weights, strict=True))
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
        powers = _powers((row[:, None] * column[None] for row, column in pairs), order)
        row_sums = sums[rows] + (powers * weights[columns][None]).sum(1)
        column_sums = sums[columns] + (powers * weights[rows][:, None]).sum(0)
        # On the diagonal the second write replaces the first, so the tile counts once.
        for index, values in zip(sides, (row_sums, column_sums), strict=True):
            sums = lax.dynamic_update_index_in_dim(sums, values, index, 0)
        return sums, None

    sums, _ = lax.scan(add_tile, jnp.zeros_like(weights), np.triu_indices(count))
    return sums.ravel()[:num_arms]


def _powers(terms: Iterable[Array], order: Numeric) -> Array:
    return moment_power(jnp.abs(functools.reduce(operator.add, terms)), order)


@jax.jit
def _at(values: Array, places: np.ndarray) -> Array:
    return values.at[..., places].get(mode="promise_in_bounds")
