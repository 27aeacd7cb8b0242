"""Following a level that all the arms' losses share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_RATE = 1 / 64
# In variances, for each arm: an arm that began luckily disappoints, which looks like a level too.
_ENOUGH_EVIDENCE = 7.5
# Less than all, because the drift may be the leader's own, and its mean must still learn that.
_SHARED = 0.75


class Drift(NamedTuple):
    value: Array  # how far recent losses have been above their arms' means
    evidence: Array  # the squared error that it has saved in predicting them

    def added(self, surprise: Array) -> "Drift":
        """`surprise` is a loss less its arm's mean and less the drift."""
        saved = self.value * (2 * surprise + self.value)
        return Drift(self.value + _RATE * surprise, self.evidence + saved)

    def shared_level(self, variance: Array, num_arms: int) -> Array:
        """What to take off a loss, so that an arm gets no credit for when it was played.

        On i.i.d. losses the drift predicts nothing, its evidence falls, and this is 0.
        """
        is_real = self.evidence > _ENOUGH_EVIDENCE * num_arms * variance
        return jnp.where(is_real, _SHARED * self.value, 0)
