"""A stochastic environment whose means an adversary changes, within a budget."""

from dataclasses import KW_ONLY, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks, compat
from jaxbandit.core.arrays import AnyArray, Scalar
from jaxbandit.core.pytree import DERIVED, RenewsDefaults, static
from jaxbandit.environments.base import (
    BuiltInEnvironment,
    StationaryEnvironment,
    as_round,
)
from jaxbandit.environments.linear import checked_features, has_intercept
from jaxbandit.environments.punisher import RecentPlay
from jaxbandit.numerics.randomness import RandomBits

# The largest float32 that an int32 holds.
_MOST_TRACED_ROUNDS = 2**31 - 128
# Corrupted takes the means and the noise of its `env`, and calls none of these.
_BYPASSED = (
    "init",
    "mean_losses",
    "step",
    "step_from_bits",
    "moment_bound",
    "report",
    "check_horizon",
)


class CorruptionState(NamedTuple):
    attacks: Array  # rounds attacked so far, whether or not the budget covered them
    recent: RecentPlay | None


class Corrupted(BuiltInEnvironment, RenewsDefaults):
    """`env`, but an attacked round has the means `decoy`, until `budget` is spent.

    A round costs max_a |its mean of a - env's mean of a|, whichever arm is played. The last attack
    goes only as far towards the decoy as the budget lasts. Regret is measured on the corrupted
    means, and the cost so far is reported as "corruption_spent".

    Args:
        env: a stochastic environment. Its losses shift with the means, but Bernoulli and spike
            losses keep their values and change their probabilities.
        strategy: "upfront" attacks from round 1. "adaptive" attacks whenever the arm played most
            of late is a best arm of `env`.
        decoy: by default the mirror image max(means) + min(means) - means, which reverses the
            order of the arms.
        memory: for "adaptive", as in `Punisher`.
        features: those of a linear instance. The default decoy is then -means if the features have
            no intercept, since the mirror image would not be linear.

    >>> env = jb.environments.Corrupted(jb.Stochastic([0.0, 0.5]), budget=0.75)
    >>> [env.mean_losses(env.init(None), t).tolist() for t in (1, 2, 3)]
    [[0.5, 0.0], [0.25, 0.25], [0.0, 0.5]]
    """

    env: StationaryEnvironment
    budget: Scalar
    strategy: str = static(default="upfront")
    _: KW_ONLY
    decoy: AnyArray = DERIVED
    memory: Scalar = 100.0
    features: AnyArray | None = None
    # The budget is held as a count of attacks, so no sum of costs can drift.
    _cost: Scalar = field(init=False)
    _whole_attacks: int | Array = field(init=False)
    _last_share: Scalar = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.env, StationaryEnvironment):
            raise ValueError(
                "env must be a built-in stochastic environment, such as jb.Stochastic or "
                f"jb.Bootstrap, got {self.env!r:.80}"
            )
        if bypassed := compat.rewritten(self.env, *_BYPASSED):
            raise ValueError(
                f"Corrupted would ignore the {bypassed[0]} of {type(self.env).__name__}; env must "
                "be a built-in stochastic environment, which may have your own noise law"
            )
        if self.env._has_contexts:
            raise ValueError("Corrupted moves fixed means, so env cannot have contexts")
        checks.choice("strategy", self.strategy, "upfront", "adaptive")
        self._set(
            budget=checks.number("budget", self.budget, at_least=0),
            memory=checks.number("memory", self.memory, at_least=1),
            features=checked_features(self.features, **{"env.means": self.env.means}),
        )
        self._set(decoy=self._checked_decoy())
        self._divide_budget()
        if not checks.is_traced(self):
            try:
                self.env._check_means(*self._mean_limits())
            except ValueError as error:
                raise ValueError(f"{error}; pass a decoy within those limits") from None

    def _checked_decoy(self) -> AnyArray:
        means = self.env.means
        if self.decoy is None:
            can_mirror = self.features is None or has_intercept(self.features)
            level = checks.array_module(means, can_mirror).where(
                can_mirror, means.max() + means.min(), 0
            )
            return level - means
        decoy = checks.array("decoy", self.decoy, "arms")
        if len(decoy) != len(means):
            raise ValueError(f"decoy has {len(decoy)} means, but env has {len(means)} arms")
        checked_features(self.features, decoy=decoy)
        return decoy

    def _divide_budget(self) -> None:
        change = self.decoy - self.env.means
        cost = checks.array_module(change).abs(change).max()
        xp = checks.array_module(cost, self.budget)
        most = checks.MAX_HORIZON if xp is np else _MOST_TRACED_ROUNDS
        with np.errstate(over="ignore"):
            attacks = xp.minimum(self.budget / xp.where(cost == 0, 1, cost), most)
        whole = xp.floor(attacks)
        self._set(_cost=cost, _whole_attacks=whole.astype(np.int32), _last_share=attacks - whole)

    @property
    def num_arms(self) -> int:
        return self.env.num_arms

    @property
    def adaptive(self) -> bool:
        return self.strategy == "adaptive" or super().adaptive

    def init(self, key: Array) -> CorruptionState:
        recent = RecentPlay.start(self.num_arms) if self.strategy == "adaptive" else None
        return CorruptionState(jnp.int32(0), recent)

    def mean_losses(self, state: CorruptionState, round: ArrayLike) -> Array:
        earlier = as_round(round) - 1 if state.recent is None else state.attacks
        share = jnp.where(earlier == self._whole_attacks, self._last_share, 0)
        partial = self.env.means + share * (self.decoy - self.env.means)
        attacked = jnp.where(earlier < self._whole_attacks, self.decoy, partial)
        return jnp.where(self._is_attacking(state), attacked, self.env.means)

    def report(self, state: CorruptionState) -> dict[str, Array]:
        so_far = jnp.minimum(state.attacks.astype(float) * self._cost, self.budget)
        is_spent = (state.attacks > self._whole_attacks) & (self._cost > 0)
        return {"corruption_spent": jnp.where(is_spent, self.budget, so_far)}

    def _is_attacking(self, state: CorruptionState) -> Array:
        if (state.recent is None) != (self.strategy == "upfront"):
            raise ValueError("the state is of another strategy; start from this environment's init")
        if state.recent is None:
            return jnp.array(True)
        favourite, means = state.recent.favourite_of(self.num_arms), jnp.asarray(self.env.means)
        return (favourite >= 0) & (means[favourite] == means.min())

    def _observe(self, state: CorruptionState, round: ArrayLike, arm: ArrayLike) -> CorruptionState:
        recent = state.recent and state.recent.after(arm, self.memory)
        return CorruptionState(state.attacks + self._is_attacking(state).astype(jnp.int32), recent)

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        return self.env._draw_loss(bits, mean, arm)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"decoy": self.decoy, **self.env._means_to_resolve()}

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        means = self.env.means
        furthest = means + (1 if self._whole_attacks else self._last_share) * (self.decoy - means)
        return np.minimum(means, furthest), np.maximum(means, furthest)

    def _largest_moment(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        return self.env._largest_moment(lowest, highest, epsilon)
