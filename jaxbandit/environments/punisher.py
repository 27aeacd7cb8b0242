"""An adversary that watches the learner."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.arrays import AnyArray, ArrayField, Scalar
from jaxbandit.environments.base import NoisyEnvironment
from jaxbandit.environments.linear import checked_features
from jaxbandit.environments.noise import Noise
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum


class RecentPlay(NamedTuple):
    """Which arm has been played most of late."""

    pulls: CompensatedSum  # [K], each discounted by its age
    favourite: Array  # the first arm with the most, or -1 before any play

    @classmethod
    def start(cls, num_arms: int) -> "RecentPlay":
        return cls(CompensatedSum.zeros(num_arms), jnp.int32(-1))

    def after(self, arm: ArrayLike, memory: Scalar) -> "RecentPlay":
        played = is_arm(arm, len(self.pulls.value)).astype(float)
        pulls = self.pulls.add(played - self.pulls.value / memory)
        return RecentPlay(pulls, pulls.value.argmax().astype(jnp.int32))

    def favourite_of(self, num_arms: int) -> Array:
        """The favourite, unless the state was made for other arms."""
        if (shape := jnp.shape(self.pulls.value)) != (num_arms,):
            raise ValueError(
                f"the environment has {num_arms} arms, but the state has shape {list(shape)}; "
                "start from its own init, and batch with jax.vmap"
            )
        return self.favourite


class Punisher(NoisyEnvironment):
    """Adds `penalty` to the mean of the favourite: the arm played most of late.

    A pull that is s rounds older than the latest counts (1 - 1/memory)^s. A tie goes to the first
    arm, and round 1 has no favourite.

    Args:
        memory: about how many rounds are remembered. At 1, the favourite is the last arm played.
        features: those of a linear instance. The favourite a then moves theta by
            penalty * phi_a / |phi_a|^2, so arms like it are punished too and the means stay linear.

    >>> env = jb.environments.Punisher([0.0, 0.25], penalty=0.5)
    >>> state, _ = env.step(env.init(jax.random.key(0)), 1, 0, jax.random.key(1))
    >>> env.mean_losses(state, 2).tolist()
    [0.5, 0.25]
    """

    means: ArrayField
    penalty: Scalar
    noise: Noise | None = None
    _: KW_ONLY
    memory: Scalar = 100.0
    features: AnyArray | None = None

    def __post_init__(self) -> None:
        means = checks.array("means", self.means, "arms")
        self._set(
            means=means,
            penalty=checks.number("penalty", self.penalty, at_least=0),
            memory=checks.number("memory", self.memory, at_least=1),
            features=checked_features(self.features, means=means),
        )
        self._accept_noise()

    @property
    def num_arms(self) -> int:
        return len(self.means)

    @property
    def adaptive(self) -> bool:
        return True

    def init(self, key: Array) -> RecentPlay:
        return RecentPlay.start(self.num_arms)

    def mean_losses(self, state: RecentPlay, round: ArrayLike) -> Array:
        favourite = state.favourite_of(self.num_arms)
        if self.features is None:
            shares = is_arm(favourite, self.num_arms).astype(float)
        else:
            features = jnp.asarray(self.features)
            shares = jnp.where(favourite >= 0, _shares(features, features[favourite]), 0)
        return jnp.asarray(self.means) + self.penalty * shares

    def _observe(self, state: RecentPlay, round: ArrayLike, arm: ArrayLike) -> RecentPlay:
        return state.after(arm, self.memory)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"means": self.means}

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        if self.features is None:
            return self.means, self.means + self.penalty
        features = np.asarray(self.features, float)
        least = most = np.zeros(self.num_arms)
        for favourite in features:
            shares = _shares(features, favourite)
            least, most = np.minimum(least, shares), np.maximum(most, shares)
        return self.means + self.penalty * least, self.means + self.penalty * most


def _shares(features: AnyArray, favourite: AnyArray) -> AnyArray:
    """Each arm's part of the penalty. No theta can punish an arm at the origin."""
    length = (favourite * favourite).sum()
    return (features * favourite[None]).sum(1) / (length + (length == 0).astype(float))
