"""The loop of every solver."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.numerics.named import named


def iterate[Estimate](
    step: Callable[[Estimate], Estimate],
    is_far: Callable[[Estimate], Array],
    start: Estimate,
    *,
    most: int,
    usually: int,
) -> Estimate:
    """Apply `step` while `is_far`, at most `most` times. The caller checks where it ended.

    `usually` steps are nearly always enough from a warm start.
    """
    end, _ = solver_loop(
        lambda carry: is_far(carry[0]) & (carry[1] < most),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (start, jnp.int32(0)),
        usually,
    )
    return end


def solver_loop[Estimate](
    goes_on: Callable[[Estimate], Array],
    step: Callable[[Estimate], Estimate],
    start: Estimate,
    usually: int,
) -> Estimate:
    """`lax.while_loop`, for a loop that ends whatever it starts from.

    `usually` changes no result. On a GPU, where a loop is costly, the engine writes out that many
    steps, and plays the rounds again with the whole loop if they were too few.
    """

    @named
    def solver(start: Estimate, usually: int) -> Estimate:
        return lax.while_loop(goes_on, step, start)

    return solver(start, usually)
