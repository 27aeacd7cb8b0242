"""The sums over pairs in numerics/pairwise.py, from one triangle of their symmetric matrix."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.numerics.powers import moment_power

_MOST_AT_ONCE = 64
_LONGEST_SIDE = 64
# Tiles on the diagonal are computed whole, so fewer would waste much of the symmetry.
_FEWEST_SIDES = 4
# Past this, padding to whole sides wastes little, and they fill the vectors of a lone run.
_MOST_SHORT_SIDES = 7


def sums_over_pairs(vectors: Array, weights: Array, order: Array) -> Array:
    return (_at_once if len(weights) <= _MOST_AT_ONCE else _by_tiles)(vectors, weights, order)


def _at_once(vectors: Array, weights: Array, order: Array) -> Array:
    first, second = np.triu_indices(len(weights))
    places = np.empty((len(weights),) * 2, int)
    places[first, second] = places[second, first] = np.arange(len(first))
    powers = _powers(_at(vectors, first) * _at(vectors, second), order)
    # Written out, because XLA does not vectorise a reduction that gathers its terms.
    terms = (_at(powers, row) * weight for row, weight in zip(places, weights, strict=True))
    return functools.reduce(operator.add, terms)


def _by_tiles(vectors: Array, weights: Array, order: Array) -> Array:
    """One tile at a time, so that memory grows as K and the compiled code not at all."""
    length = len(weights)
    count = max(-(-length // _LONGEST_SIDE), _FEWEST_SIDES)
    side = _LONGEST_SIDE if count > _MOST_SHORT_SIDES else -(-length // count)

    padding = 0, count * side - length
    vectors = jnp.pad(vectors, ((0, 0), padding)).reshape(-1, count, side).swapaxes(0, 1)
    weights = jnp.pad(weights, padding).reshape(count, side)

    def add_tile(sums: Array, sides: tuple[Array, Array]) -> tuple[Array, None]:
        rows, columns = sides
        pairs = zip(vectors[rows], vectors[columns], strict=True)
        powers = _powers((row[:, None] * column[None] for row, column in pairs), order)
        row_sums = sums[rows] + (powers * weights[columns][None]).sum(1)
        column_sums = sums[columns] + (powers * weights[rows][:, None]).sum(0)
        # On the diagonal the second write replaces the first, so the tile counts once.
        for index, values in zip(sides, (row_sums, column_sums), strict=True):
            sums = lax.dynamic_update_index_in_dim(sums, values, index, 0)
        return sums, None

    sums, _ = lax.scan(add_tile, jnp.zeros_like(weights), np.triu_indices(count))  # type: ignore[arg-type]
    return sums.ravel()[:length]


def _powers(terms: Iterable[Array], order: Array) -> Array:
    return moment_power(jnp.abs(functools.reduce(operator.add, terms)), order)


@jax.jit
def _at(values: Array, places: np.ndarray) -> Array:
    return values.at[..., places].get(mode="promise_in_bounds")
