"""A nearly G-optimal design on a subset of the arms, inside compiled code."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.baselines.linear._ellipsoid import matmul
from jaxbandit.core.arrays import AnyArray
from jaxbandit.numerics.whitening import squared_norms, whiten

# The largest variance is at most this many times the optimum, which is the rank of the subset.
SLACK = 1.01
_MAX_STEPS = 10_000


def subset_design(vectors: AnyArray, active: Array) -> tuple[Array, Array]:
    """Weights on the active columns of [d, K], and those columns whitened under the weights.

    Each step multiplies the weights by the variances. The weights are NaN if that does not end.
    """
    coordinates = _span(jnp.where(active[None], vectors, 0))
    rank = (coordinates != 0).any(1).sum(dtype=float)

    def is_short(variances: Array) -> Array:
        return variances.max() > SLACK * rank

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        weights, _, variances, steps = carry
        weights = weights * variances / (weights * variances).sum()
        whitened = whiten(coordinates, weights)
        return weights, whitened, squared_norms(whitened), steps + 1

    # Equal, large variances make the first step give uniform weights.
    start = active.astype(float), coordinates, jnp.full(active.shape, 2 * len(vectors), float)
    weights, whitened, variances, _ = lax.while_loop(
        lambda carry: is_short(carry[2]) & (carry[3] < _MAX_STEPS),
        step,
        (*start, jnp.int32(0)),
    )
    return jnp.where(is_short(variances), jnp.nan, weights), whitened


def _span(vectors: Array) -> Array:
    """Coordinates by pivoted Gram-Schmidt, with exact zeros for what is only rounding."""
    rounding = 32 * len(vectors) * float(jnp.finfo(vectors.dtype).eps)
    noise = rounding * jnp.linalg.norm(vectors, axis=0).max()

    def remove_longest(rest: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.linalg.norm(rest, axis=0)
        longest = lengths.argmax()
        direction = jnp.where(lengths[longest] > noise, rest[:, longest] / lengths[longest], 0)
        coordinate = matmul(direction, rest)
        return rest - jnp.outer(direction, coordinate), coordinate

    return lax.scan(remove_longest, vectors, length=len(vectors))[1]
