"""AutoINF's centre and scale, for the algorithms that are told a bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core.pytree import Numeric
from jaxbandit.policies.base import Policy
from jaxbandit.policies.framework import BonusFTRL
from jaxbandit.policies.trimmed import TrimmedMoments

# Fewer losses than this give no scale worth dividing by.
_LEAST_KEPT = 8
# How far from the mean a loss can count, in standard deviations of the sum of the earlier ones.
_REACH = 8.0


class State(NamedTuple):
    inner: Any
    moments: TrimmedMoments  # of all the losses, as if of one arm


def standardise(policy: BonusFTRL) -> Policy:
    """`policy`, on losses less the mean of the earlier ones and over their standard deviation.

    Its play then depends on neither their unit nor their level, so build it with epsilon = 2 and
    sigma = 1. A linear policy's features need an intercept. The proofs do not cover it, and
    docs/auto-inf.md says where it loses.

    >>> features = np.array([[1.0, 0.0], [1.0, 0.5], [1.0, 1.0]])
    >>> jb.standardise(jb.LinearHTSPM.practical(features, epsilon=2.0, sigma=1.0)).num_arms
    3
    """
    return Standardised(policy)


class Standardised(Policy):
    """What `standardise` returns."""

    policy: Any

    def __post_init__(self) -> None:
        if not isinstance(self.policy, BonusFTRL):
            raise ValueError(f"policy must be a jb.BonusFTRL, got {self.policy!r:.80}")

    @property
    def num_arms(self) -> int:
        return self.policy.num_arms

    def init(self) -> State:
        return State(self.policy.init(), TrimmedMoments.empty(1))

    def probabilities(self, state: State) -> Array:
        return self.policy.probabilities(state.inner)

    def update(
        self, state: State, arm: Numeric, loss: Numeric, probability: Numeric = None
    ) -> tuple[State, Any]:
        arm, loss = self._feedback(arm, loss, probability)
        moments = jax.tree.map(jnp.asarray, state.moments)
        scale = jnp.sqrt(moments.pooled_variance())
        has_scale = (moments.kept[0] >= _LEAST_KEPT) & (scale != 0)
        centre = moments.mean.value[0]
        standard = jnp.where(has_scale, (loss - centre) / scale, 0 * loss)
        inner, info = self.policy.update(state.inner, arm, standard, probability)
        # Unclipped, a second wild loss would swell the scale and stop all learning.
        reach = jnp.where(has_scale, _REACH * scale * jnp.sqrt(moments.kept[0]), jnp.inf)
        counted = jnp.clip(loss, centre - reach, centre + reach)
        return State(inner, moments.added(counted, jnp.inf)[0]), info

    def is_sound(self, state: State) -> Array:
        return self.policy.is_sound(state.inner) & jnp.isfinite(state.moments.squares.value[0])

    def check_horizon(self, horizon: int) -> None:
        self.policy.check_horizon(horizon)
