"""Greedy play, mixed with uniform play."""

from dataclasses import KW_ONLY
from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive, number
from jaxbandit.baselines.base import MultiArmed, divisor
from jaxbandit.baselines.multi_armed.index import choose
from jaxbandit.core.arrays import Scalar
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About


class State(NamedTuple):
    round: Array  # the coming round, from 1
    pulls: Array
    totals: CompensatedSum
    sound: Array


class EpsilonGreedy(MultiArmed):
    """Plays uniformly with a small probability, and otherwise the arm of least mean loss.

    An arm that has not been played counts as the best, and ties go to the lowest arm. If some
    arms sleep, both the uniform play and the greedy choice are among the others.

    Args:
        num_arms: K, at least 2.
        exploration: the probability of uniform play, in [0, 1].
        decay_after: if given, round t explores with probability
            exploration * min(1, decay_after / t). The rule of Auer, Cesa-Bianchi and Fischer (2002)
            is exploration=1 and decay_after = c K / d^2, for a d no larger than the least gap.
    """

    exploration: Annotated[Scalar, number(at_least=0, at_most=1)] = 0.1
    _: KW_ONLY
    decay_after: Positive | None = None

    _about = About(
        regime="stochastic",
        knows="nothing; the least gap, to set the decay",
        assumes="bounded losses",
        regret="T; with the decay, K log T / D^2",
        cost="K",
        source="Auer, Cesa-Bianchi, Fischer 2002",
        caveats="The decay has not been compared with the paper.",
    )

    def init(self) -> State:
        pulls, totals = jnp.zeros(self.num_arms, jnp.int32), CompensatedSum.zeros(self.num_arms)
        return State(jnp.int32(1), pulls, totals, jnp.array(True))

    def probabilities(self, state: State) -> Array:
        return self._probabilities_among(state, None)

    def _probabilities_among(self, state: State, available: Array | None) -> Array:
        state, rate = self._checked(state), self.exploration
        if self.decay_after is not None:
            rate = rate * jnp.minimum(1, self.decay_after / divisor(state.round))
        means = state.totals.value / divisor(state.pulls)
        greedy = choose(means, state.pulls == 0, state.pulls, available)
        share = rate / self.num_arms
        if available is not None:
            share = jnp.where(available, rate / available.sum(dtype=float), 0)
        return share + jnp.where(is_arm(greedy, self.num_arms), 1 - rate, 0)

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        played = is_arm(arm, self.num_arms)
        pulls = state.pulls + played.astype(jnp.int32)
        totals = state.totals.add(jnp.where(played, loss, 0))
        sound = state.sound & jnp.isfinite(loss) & jnp.isfinite(totals.value).all()
        return State(state.round + 1, pulls, totals, sound), {"mean": totals.value / divisor(pulls)}
