"""Drawing an arm from a distribution."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.numerics.randomness import Words, fine_integer_below, uniform

# Just under 2^31, so that probabilities whose sum is rounded up still fit in an int32.
_TICKETS = 0.998 * 2**31
_ARMS_AT_ONCE = 32
_GROUP = 16


@jax.jit
def draw_arm(probabilities: Array, words: Words) -> Array:
    """Draw an arm with 64 random bits.

    A running sum of floats near 1 cannot hold an arm of probability 1e-7. So each arm gets a whole
    number of tickets, rounded at random to stay unbiased, and those add up exactly. An arm of
    probability 0 gets none.
    """
    tickets = (jnp.asarray(probabilities, float) * _TICKETS + uniform(words[1])).astype(jnp.int32)
    # The rounding took the top 23 bits of the second word; the other 9 refine the draw.
    arm, _ = _find_ticket(tickets, (words[0], words[1] << 23))
    return arm


def _find_ticket(tickets: Array, words: Words) -> tuple[Array, Array]:
    """The row that holds the winning ticket, and the ticket's place within that row."""
    if len(tickets) <= _ARMS_AT_ONCE:
        return _search(tickets, fine_integer_below(words, tickets.sum(dtype=jnp.int32)))
    groups = jnp.pad(tickets, (0, -len(tickets) % _GROUP)).reshape(-1, _GROUP)
    group, place = _find_ticket(groups.sum(1, dtype=jnp.int32), words)
    member, place = _search(groups[group], place)
    return group * _GROUP + member, place


def _search(tickets: Array, winner: Array) -> tuple[Array, Array]:
    # Written out, this is one kernel; XLA's cumsum is several, and quadratic on a CPU.
    ends = list(itertools.accumulate(tickets[:-1]))
    if not ends:
        return jnp.zeros_like(winner), winner
    row = functools.reduce(operator.add, [(end <= winner).astype(jnp.int32) for end in ends])
    start = functools.reduce(jnp.maximum, [jnp.where(end <= winner, end, 0) for end in ends])
    return row, winner - start
