"""Following a level that all the arms' losses share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_RATE = 1 / 64  # the weight of the newest loss in the drift
# The evidence needed, in variances for each arm. It grows with the arms because an arm whose first
# losses were lucky then runs above its mean, which also looks like a drift.
_ENOUGH_EVIDENCE = 7.5
# The share of the drift that is taken off a loss. It is below 1 because only the leader may have
# changed, and then the leader's mean must still follow.
_SHARED = 0.75


class Drift(NamedTuple):
    value: Array  # how far recent losses have been above their arms' means
    evidence: Array  # by how much the drift has lowered the squared error of predicting losses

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
