"""Following the regularised leader of importance-weighted losses."""

import abc
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive
from jaxbandit.baselines.base import MultiArmed
from jaxbandit.numerics.arms import is_arm, or_nan
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.tsallis import solve_tsallis
from jaxbandit.policies.sleeping import leader_among


class State(NamedTuple):
    round: Array  # the coming round, from 1
    cumulative_loss: CompensatedSum  # the sum of loss estimates, shifted to have minimum 0
    learning_rate: Array
    probabilities: Array
    offset: Any  # the solver's warm start
    rate_state: Any  # what an adaptive learning rate has accumulated


class Info(NamedTuple):
    """The round just played."""

    learning_rate: Array
    estimate: Array  # [K]


class SkipInfo(NamedTuple):
    """The round just played, by a policy that skips large losses."""

    learning_rate: Array
    threshold: Array  # on the size of the loss, for the arm played
    clipped: Array  # whether the loss was skipped


class Leader(MultiArmed):
    """One round. By default the regulariser is the 1/2-Tsallis entropy, and no loss is skipped."""

    _: KW_ONLY
    learning_rate_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("learning_rate_scale",)

    def init(self) -> State:
        zeros = CompensatedSum.zeros(self.num_arms)
        return self._plan(jnp.int32(1), zeros, 1.0, self._first_rate_state())

    def probabilities(self, state: State) -> Array:
        return self._checked(state).probabilities

    def _probabilities_among(self, state: State, available: Array) -> Array:
        state = self._checked(state)
        scaled_loss = state.learning_rate * state.cumulative_loss.value
        return leader_among(state.probabilities, scaled_loss, available)

    def is_sound(self, state: State) -> Array:
        # Normalising spreads a NaN in any arm's total to every arm.
        return jnp.isfinite(self._checked(state).probabilities[0])

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, Any]:
        p = self._when_drawn(state, arm, probability)
        estimate, rate_state, info = self._learn(state, arm, loss, p)
        cumulative_loss = state.cumulative_loss.add(or_nan(estimate, loss)).less_minimum()
        return self._plan(state.round + 1, cumulative_loss, state.offset, rate_state), info

    def _plan(self, round: Array, totals: CompensatedSum, offset: Any, rate_state: Any) -> State:
        rate = self.learning_rate_scale * self._learning_rate(round.astype(float), rate_state)
        return State(round, totals, rate, *self._follow(rate * totals.value, offset), rate_state)

    def _first_rate_state(self) -> Any:
        return ()

    def _follow(self, scaled_loss: Array, offset: Any) -> tuple[Array, Any]:
        """The distribution and the next warm start, from eta times the cumulative loss."""
        return solve_tsallis(scaled_loss, 2.0, offset)

    def _learn(self, state: State, arm: Array, loss: Array, p: Array) -> tuple[Array, Any, Any]:
        """The loss estimate [K], the next rate state and the info, for an arm drawn with `p`."""
        estimate = jnp.where(is_arm(arm, self.num_arms), loss / p, 0)
        return estimate, (), Info(state.learning_rate, estimate)

    @abc.abstractmethod
    def _learning_rate(self, round: Array, rate_state: Any) -> Array:
        """The published rate."""
