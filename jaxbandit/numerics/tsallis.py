"""FTRL with one Tsallis regulariser, and the Tsallis entropy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.numerics.arms import is_dominant, largest_and_rest
from jaxbandit.numerics.iteration import iterate
from jaxbandit.numerics.powers import exp2, power, power_near_one


class TsallisSolution(NamedTuple):
    """q_a = (gaps_a + offset)^-order, summing to 1."""

    q: Array
    offset: Array


class _Expansion(NamedTuple):
    """The unnormalised weights at an offset, and the sums that give their two derivatives."""

    offset: Array
    weights: Array
    inverses: Array  # of gaps + offset
    total: Array
    first: Array  # sum(weights * inverses)
    second: Array  # sum(weights * inverses^2)


def solve_tsallis(gaps: Array, order: float | Array, guess: float | Array = 1.0) -> TsallisSolution:
    """Minimise <gaps, q> - sum(q^alpha)/alpha over the simplex, where order = 1/(1 - alpha).

    `gaps` are the cumulative losses over beta, less their minimum. `guess` is last round's
    offset; from there one evaluation of the powers and a second-order correction usually do. From
    further off, Newton steps come first. If they do not converge, the answer is NaN.
    """
    return _solve(*(jnp.asarray(each, float) for each in (gaps, order, guess)))


@jax.custom_jvp
@jax.jit
def _solve(gaps: Array, order: Array, guess: Array) -> TsallisSolution:
    # The final correction is used within this distance, and leaves an error below its cube.
    tolerance = 0.03 if gaps.dtype == jnp.float32 else 2e-5

    def expand(offset: Array) -> _Expansion:
        weights = power(gaps + offset, -order)
        inverses = 1 / (gaps + offset)
        slopes = weights * inverses
        sums = weights.sum(), slopes.sum(), (slopes * inverses).sum()
        return _Expansion(offset, weights, inverses, *sums)

    def is_far(at: _Expansion) -> Array:
        return jnp.abs(at.total - 1) > tolerance * at.first * at.offset

    def newton(at: _Expansion) -> _Expansion:
        # total^(-1/order) is concave and nearly linear in the offset, so from below the steps
        # rise to the root, and one step from above lands below it.
        offset = at.offset + at.total / at.first * (power(at.total, 1 / order) - 1)
        return expand(jnp.where(offset > 1, offset, 1))

    at = iterate(newton, is_far, expand(guess), most=50, usually=2)
    # The root of total - order * first * step + order (order + 1)/2 * second * step^2 = 1.
    excess, slope = at.total - 1, order * at.first
    root = jnp.sqrt(slope**2 - 2 * order * (order + 1) * at.second * excess)
    step = jnp.where(is_far(at), jnp.nan, 2 * excess / (slope + root))
    change = step * at.inverses
    q = at.weights * (1 - order * change * (1 - (order + 1) / 2 * change))
    return TsallisSolution(q, at.offset + step)


@_solve.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[TsallisSolution, TsallisSolution]:
    """The implicit function theorem on log q = -order log(gaps + offset) and sum(q) = 1."""
    (gaps, order, _), (d_gaps, d_order, _) = primals, tangents
    q, offset = solution = _solve(*primals)
    slopes = order * q / (gaps + offset)
    at_fixed_offset = -slopes * d_gaps - q * jnp.log(gaps + offset) * d_order
    d_offset = at_fixed_offset.sum() / slopes.sum()
    return solution, TsallisSolution(at_fixed_offset - slopes * d_offset, d_offset)


def tsallis_residual(gaps: Array, order: float | Array, solution: TsallisSolution) -> Array:
    """The largest relative error in the conditions for a minimum, from freshly computed powers."""
    exact = (gaps + solution.offset) ** -order
    negligible = jnp.finfo(exact.dtype).tiny ** 0.5
    error = (jnp.abs(solution.q - exact) / (exact + negligible)).max()
    return jnp.maximum(error, jnp.abs(solution.q.sum() - 1))


def tsallis_entropy(q: Array, log2_q: Array, alpha: float | Array) -> Array:
    """(sum(q^alpha) - 1)/alpha, accurate when q is nearly all on one arm."""
    largest, rest = largest_and_rest(q)
    dominant = largest * power_near_one(-rest, alpha - 1)
    others = jnp.where(is_dominant(q), 0, exp2(alpha * log2_q) - q).sum()
    return (others + jnp.where(is_dominant(largest), dominant, 0)) / alpha
