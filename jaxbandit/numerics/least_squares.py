"""All that a round of a linear policy needs from the features, in one function for each kind.

Vectors are stored as [d, K]. With many arms the engine computes these as matrix products.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.numerics.leader import leader_moments
from jaxbandit.numerics.named import named
from jaxbandit.numerics.whitening import centre, products_with, squared_norms, whiten


def products_and_variances(vectors: ArrayLike, weights: Array, arm: Array) -> tuple[Array, Array]:
    """v_a' S^-1 v_arm and v_a' S^-1 v_a for each arm a, where S = sum_a weights_a v_a v_a'."""
    vectors, weights = jnp.asarray(vectors, float), jnp.asarray(weights, float)
    return _with_derivative(_products_and_variances)(vectors, weights, jnp.asarray(arm, jnp.int32))


def products_and_leader_moments(
    vectors: ArrayLike, weights: Array, arm: Array, order: ArrayLike
) -> tuple[Array, Array]:
    """Each arm's product with `arm`, and `leader_moments`, once centred and whitened."""
    vectors, weights, order = (jnp.asarray(each, float) for each in (vectors, weights, order))
    arm = jnp.asarray(arm, jnp.int32)
    return _with_derivative(_products_and_leader_moments)(vectors, weights, arm, order)


def _products_and_variances(vectors: Array, weights: Array, arm: Array) -> tuple[Array, Array]:
    whitened = whiten(vectors, weights)
    return products_with(whitened, arm), squared_norms(whitened)


def _products_and_leader_moments(
    vectors: Array, weights: Array, arm: Array, order: Array
) -> tuple[Array, Array]:
    whitened = whiten(centre(vectors, weights), weights)
    return products_with(whitened, arm), leader_moments(whitened, weights, order)


@functools.cache
def _with_derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under its name. JAX's own derivative would be another under the same name."""
    marked = jax.custom_jvp(named(function))
    marked.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return marked
