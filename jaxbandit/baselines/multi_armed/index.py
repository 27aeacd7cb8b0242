"""Playing the arm whose estimated mean loss, less a confidence radius, is least."""

import abc
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive
from jaxbandit.baselines.base import MultiArmed
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.randomness import RandomBits


class State(NamedTuple):
    round: Array  # the coming round, from 1
    pulls: Array
    samples: Any  # what the estimator keeps of the losses
    arm: Array  # the choice for the coming round
    sound: Array


class Info(NamedTuple):
    """What the next choice rests on. The first two mean nothing for an arm that is forced."""

    mean: Array  # [K]
    radius: Array  # [K]
    forced: Array  # [K], whether the arm has too few samples for an index


class History(NamedTuple):
    """Every loss, for estimators that have no exact summary. A round yet to come has arm -1."""

    arms: Array
    losses: Array

    @classmethod
    def empty(cls, horizon: int) -> "History":
        return cls(jnp.full(horizon, -1, jnp.int32), jnp.zeros(horizon))

    def add(self, round: Array, arm: Array, loss: Array) -> "History":
        return History(self.arms.at[round - 1].set(arm), self.losses.at[round - 1].set(loss))


class IndexPolicy(MultiArmed):
    """Forced arms go first, the least pulled first. Ties go to the lowest arm."""

    _: KW_ONLY
    radius_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("radius_scale",)

    def init(self) -> State:
        pulls = jnp.zeros(self.num_arms, jnp.int32)
        return State(jnp.int32(1), pulls, self._no_samples(), jnp.int32(0), jnp.array(True))

    def probabilities(self, state: State) -> Array:
        return is_arm(self._checked(state).arm, self.num_arms).astype(float)

    def select_from_bits(self, state: State, bits: RandomBits) -> Array:
        return self._checked(state).arm

    def _probabilities_among(self, state: State, available: Array) -> Array:
        state = self._checked(state)
        mean, radius, forced = self._assess(state)
        forced |= state.pulls == 0
        index = jnp.where(forced, 0, mean - self.radius_scale * radius)
        best = choose(index, forced, state.pulls, available)
        return is_arm(jnp.where(available[state.arm], state.arm, best), self.num_arms).astype(float)

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, Info]:
        state = state._replace(
            round=state.round + 1,
            pulls=state.pulls + is_arm(arm, self.num_arms).astype(jnp.int32),
            sound=state.sound & jnp.isfinite(loss) & self._is_within_horizon(state.round),
        )
        state = self._observe(state, arm, loss)
        mean, radius, forced = self._assess(state)
        radius = self.radius_scale * radius
        index = jnp.where(forced, 0, mean - radius)
        sound = state.sound & jnp.isfinite(index).all()
        arm = self._commit(state, arm, choose(index, forced, state.pulls))
        return state._replace(arm=arm, sound=sound), Info(mean, radius, forced)

    def _commit(self, state: State, played: Array, best: Array) -> Array:
        """The arm of the coming round."""
        return best

    @abc.abstractmethod
    def _no_samples(self) -> Any:
        """`State.samples` before the first round."""

    @abc.abstractmethod
    def _observe(self, state: State, arm: Array, loss: Array) -> State:
        """Add the loss to `samples`. `round` and `pulls` have moved on."""

    @abc.abstractmethod
    def _assess(self, state: State) -> Info:
        """The arms' means and radii for the coming round, before `radius_scale`."""


def choose(index: Array, forced: Array, pulls: Array, available: Array | None = None) -> Array:
    """Of the available arms, the least pulled that is forced, or with none, that of least index."""
    if available is not None:
        index, forced = jnp.where(available, index, jnp.inf), forced & available
    rank = jnp.where(forced.any(), jnp.where(forced, pulls.astype(index.dtype), jnp.inf), index)
    return rank.argmin().astype(jnp.int32)
