"""The functions of numerics/least_squares.py as matrix products, for many arms in float32.

    before:  d passes of Gram-Schmidt over the [d, K] vectors of each run
    after:   S = weights @ table;  variances = S^-1 @ table, with v_a v_a' for each arm

The table is made once, and one product serves all the runs of a block. Where runs cannot share
it, each multiplies the vectors themselves, which takes twice the arithmetic.

Forming S loses twice as many digits as Gram-Schmidt does. So it is done in float64, which has more
than twice the digits, and float64 simulations keep Gram-Schmidt.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.engine.trace.graph import Equation
from jaxbandit.numerics.powers import moment_power, power

_RANKS = {"products_and_variances": [2, 1, 0], "products_and_leader_moments": [2, 1, 0, 0]}
# The others have no fast products in float64.
_PLATFORMS = "cpu", "cuda", "rocm"
# Under these, Gram-Schmidt with the runs in the vector lanes is faster.
_FEWEST_ARMS, _FEWEST_NUMBERS = 64, 2048
_LARGEST_TABLE = 2**27
_LINE = 16  # float32 numbers in a cache line
# Up to this, a variance that is summed in float32 is within about 1e-4 of itself.
_MOST_CANCELLATION = 1000
# A matrix is halved until it is this small, or in this many parts, which bounds the compiled code.
_MOST_BY_ROWS, _MOST_PARTS = 12, 8
# The diagonal of S grows by the size of its rounding, so that a factor exists however uneven the
# weights are, and by a tiny number, for a coordinate that is zero for every arm.
_RIDGE, _TINY = 2.0**-50, 1e-37


def multiplications(equation: Equation, platform: str) -> int:
    """About how many the products take for one run, or 0 if the equation is not for this file."""
    ranks = [len(value.shape) for value in equation.inputs]
    if equation.name != "named" or ranks != _RANKS.get(equation.params["function"]):
        return 0
    vectors = equation.inputs[0]
    dimension, arms = vectors.shape
    is_large = arms >= _FEWEST_ARMS and vectors.size >= _FEWEST_NUMBERS
    suits = is_large and vectors.dtype == np.float32 and platform in _PLATFORMS
    return arms * dimension**2 if suits else 0


def table_bytes(equation: Equation) -> int:
    """What the equation's table would take, or 0 if that is too much."""
    dimension, arms = equation.inputs[0].shape
    size = 8 * arms * (dimension + 1) * (dimension + 2) // 2
    return size if size <= _LARGEST_TABLE else 0


def as_products(
    equation: Equation, arguments: list, platform: str, by_table: bool, expanded: Callable
) -> list[Array]:
    """The equation's results. `expanded(function, *arrays)` calls a function in its fast form."""
    vectors, weights, arm, *order = arguments
    if equation.params["function"] == "products_and_variances":
        with jax.enable_x64(True):
            # On a GPU a branch would wait for the host.
            form = platform, by_table, platform == "cpu"
            variances, (with_arm,) = _under_inverse(vectors, weights, [arm], *form)
            return [with_arm.astype(np.float32), jnp.maximum(variances, 0).astype(np.float32)]

    leader, largest, rest = expanded(_leader, weights)
    with jax.enable_x64(True):
        # A coordinate of ones centres the others, and adds 1 / sum(weights) to every product.
        lifted = lax.concatenate([jnp.ones_like(vectors[:1]), vectors], 0)
        form = platform, by_table, False  # The subtractions below need every digit.
        variances, products = _under_inverse(lifted, weights, [arm, leader], *form)
        shift = 1 / weights.astype(np.float64).sum()
        with_arm, with_leader = (each - shift for each in products)
        other_squares = jnp.maximum(
            variances - shift - largest.astype(np.float64) * with_leader**2, 0
        )
        with_arm, with_leader, other_squares = (
            each.astype(np.float32) for each in (with_arm, with_leader, other_squares)
        )
    return [with_arm, *expanded(_leader_bound, largest, rest, with_leader, other_squares, *order)]


def _under_inverse(
    vectors: Array, weights: Array, arms: list[Array], platform: str, by_table: bool, rough: bool
) -> tuple[Array, list[Array]]:
    """v_a' S^-1 v_a for each a, and v_a' S^-1 v_b for each b in `arms`.

    With `rough`, the first may be summed in float32 while S is far from singular.
    """
    vectors, weights = (lax.convert_element_type(each, np.float64) for each in (vectors, weights))
    if by_table:
        table, places = _table(vectors)
        # Stored both ways, or the library would transpose it in every round.
        moment = _at(lax.dot(weights, lax.optimization_barrier(table.T)), places)
    else:
        moment = lax.dot(vectors * weights[None], vectors.T)
    root = _inverse_root(moment, platform)
    inverse = lax.dot(root.T, root)
    products = [lax.dot((inverse * _take(vectors, arm, 1)).sum(0), vectors) for arm in arms]
    if not by_table:
        return (lax.dot(root, vectors) ** 2).sum(0), products

    rows, columns = np.triu_indices(len(inverse))
    # The table has each pair of coordinates once, where the sum has it twice.
    counts = np.where(rows == columns, 1.0, 2.0)
    pairs, table = (
        _at(inverse.ravel(), rows * len(inverse) + columns) * counts,
        _with_odd_rows(table),
    )
    if not rough:
        return lax.dot(pairs, table)[: len(weights)], products
    # The terms of a variance can be about this many times as large as their sum.
    cancellation = (moment * inverse * np.eye(len(inverse))).sum()
    quick = lax.dot(pairs.astype(np.float32), table.astype(np.float32))
    variances = lax.cond(
        cancellation < _MOST_CANCELLATION,
        lambda: quick,
        lambda: lax.dot(pairs, table).astype(np.float32),
    )
    return variances[: len(weights)], products


def _table(vectors: Array) -> tuple[Array, np.ndarray]:
    """A row for each pair of coordinates, and for each entry of S the number of its row."""
    rows, columns = np.triu_indices(len(vectors))
    places = np.empty((len(vectors),) * 2, np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return _at(vectors, rows) * _at(vectors, columns), places


def _with_odd_rows(table: Array) -> Array:
    """Padded, since rows whose length is a power of two evict each other from the cache."""
    return lax.pad(
        table, np.float64(0), [(0, 0, 0), (0, (_LINE - table.shape[1]) % (2 * _LINE), 0)]
    )


def _inverse_root(moment: Array, platform: str) -> Array:
    """R with R' R = S^-1."""
    identity = np.eye(len(moment))
    moment = moment * (1 + _RIDGE * len(moment) * identity) + _TINY * identity
    if platform != "cpu":
        factor = lax.linalg.cholesky(moment, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    # LAPACK is slow for small matrices, and starts threads that fight with ours.
    return _root_by_halves(moment, max(_MOST_BY_ROWS, -(-len(moment) // _MOST_PARTS)))


def _root_by_halves(moment: Array, most_by_rows: int) -> Array:
    """The inverse of Cholesky's factor L, from those of two blocks and some matrix products."""
    if len(moment) <= most_by_rows:
        return _root_by_rows(moment)
    half = len(moment) // 2
    first = _root_by_halves(moment[:half, :half], most_by_rows)
    corner = lax.dot(moment[half:, :half], first.T)  # of L
    second = _root_by_halves(moment[half:, half:] - lax.dot(corner, corner.T), most_by_rows)
    top = lax.concatenate([first, jnp.zeros_like(corner.T)], 1)
    bottom = lax.concatenate([-lax.dot(second, lax.dot(corner, first)), second], 1)
    return lax.concatenate([top, bottom], 0)


def _root_by_rows(moment: Array) -> Array:
    """With S = L L', Cholesky's elimination turns [S, I] into [L', L^-1]."""
    given = lax.concatenate([moment, np.eye(len(moment))], 1)

    def eliminate(at: tuple[Array, Array]) -> tuple[Array, Array]:
        index, rows = at
        row = _take(given, index, 0)[0] - (rows * _take(rows, index, 1)).sum(0)
        row *= 1 / jnp.sqrt(_take(row, index, 0))
        return index + 1, lax.dynamic_update_index_in_dim(
            rows, row, index, 0, allow_negative_indices=False
        )

    start: tuple = np.int32(0), jnp.zeros_like(given)
    _, rows = lax.while_loop(lambda at: at[0] < len(moment), eliminate, start)
    return rows[:, len(moment) :]


def _take(values: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(values, index, axis, allow_negative_indices=False)


def _at(values: Array, places: np.ndarray) -> Array:
    return values.at[places.astype(np.int32)].get(mode="promise_in_bounds")


def _leader(weights: Array) -> tuple[Array, Array, Array]:
    """The first arm with the largest weight, that weight, and the sum of the others."""
    leader = weights.argmax()
    others = jnp.where(jnp.arange(len(weights)) == leader, 0, weights)
    return leader, weights.max(), others.sum()


def _leader_bound(
    largest: Array, rest: Array, with_leader: Array, other_squares: Array, order: Array
) -> Array:
    of_others = power(rest, 1 - order / 2) * power(other_squares, order / 2)
    return largest * moment_power(jnp.abs(with_leader), order) + of_others
