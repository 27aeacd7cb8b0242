"""Uniform play."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.base import MultiArmed
from jaxbandit.numerics.randomness import RandomBits, fine_integer_below
from jaxbandit.policies.base import About


class State(NamedTuple):
    sound: Array


class Uniform(MultiArmed):
    """Plays every arm with probability 1/K for ever: the regret of not learning.

    >>> policy = jb.baselines.Uniform(num_arms=4)
    >>> print(policy.probabilities(policy.init()))
    [0.25 0.25 0.25 0.25]
    """

    _about = About(
        regime="none", knows="nothing", assumes="nothing", regret="T", cost="1", source="-"
    )

    def init(self) -> State:
        return State(jnp.array(True))

    def probabilities(self, state: State) -> Array:
        self._checked(state)
        return jnp.full(self.num_arms, 1 / self.num_arms, float)

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        return State(state.sound & jnp.isfinite(loss)), {}

    def select_from_bits(self, state: State, bits: RandomBits) -> Array:
        return fine_integer_below(bits.words(), self.num_arms)
