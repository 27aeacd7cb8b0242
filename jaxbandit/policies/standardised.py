"""Estimating the level and scale of the losses, for algorithms that otherwise need a bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core.context import Context
from jaxbandit.numerics.arms import or_nan, stop_gradient_unless
from jaxbandit.policies import calls
from jaxbandit.policies.base import Policy
from jaxbandit.policies.framework import BonusFTRL, Info
from jaxbandit.policies.framework import State as InnerState
from jaxbandit.policies.trimmed import TrimmedMoments

# Fewer losses than this give no scale worth dividing by.
_LEAST_KEPT = 8
# How far from the mean a loss can count, in standard deviations of the sum of the earlier ones.
_LOSS_CAP = 8.0


class State(NamedTuple):
    inner: InnerState
    moments: TrimmedMoments  # of all the losses, as if of one arm


def standardise(policy: BonusFTRL) -> Policy:
    """`policy`, fed each loss minus the earlier losses' mean, over their standard deviation.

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

    policy: BonusFTRL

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

    def _probabilities_among(self, state: State, available: Array) -> Array:
        return calls.probabilities(self.policy, state.inner, Context(available=available))

    def update(
        self, state: State, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[State, Info]:
        arm, loss = self._feedback(arm, loss, probability)
        moments = jax.tree.map(jnp.asarray, state.moments)
        centre, variance = moments.mean.value[0], moments.pooled_variance()
        has_scale = (moments.kept[0] >= _LEAST_KEPT) & (variance != 0)
        deviation, variance = stop_gradient_unless(has_scale, (loss - centre, variance))
        scale = jnp.sqrt(variance)
        standard = jnp.where(has_scale, deviation / scale, or_nan(jnp.zeros(()), loss))
        inner, info = self.policy.update(state.inner, arm, standard, probability)
        # Trimming sets one huge loss aside. Unclipped, a second would swell the scale for good.
        cap = jnp.where(has_scale, _LOSS_CAP * scale * jnp.sqrt(moments.kept[0]), jnp.inf)
        counted = jnp.clip(loss, centre - cap, centre + cap)
        return State(inner, moments.added(counted, jnp.inf)[0]), info

    def is_sound(self, state: State) -> Array:
        return self.policy.is_sound(state.inner) & jnp.isfinite(state.moments.squares.value[0])

    def check_horizon(self, horizon: int) -> None:
        self.policy.check_horizon(horizon)
