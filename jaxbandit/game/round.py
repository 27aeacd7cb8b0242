"""The rules of one run of a policy against an environment: its start, a round, and a snapshot.

This is what a simulation means. Both engines compute these three functions, for many runs at once.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.context import Context
from jaxbandit.core.jaxprs import like
from jaxbandit.core.pytree import named_leaves
from jaxbandit.game.contract import (
    CONTEXT_STREAM,
    ENVIRONMENT_STREAM,
    RUN_KEY,
    TracedEnvironment,
    TracedPolicy,
)
from jaxbandit.game.records import AUDIT, Audit, Feedback, Records
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.named import after
from jaxbandit.numerics.randomness import RandomBits, threefry


class Inputs(NamedTuple):
    """What never changes in a run."""

    policy: Sequence  # its numbers
    environment: Sequence
    key: tuple
    state: Any = None  # where the policy starts, if not from its `init`


class Carry(NamedTuple):
    """All that a run remembers. Checkpoints store the leaves under these names."""

    policy: Any
    environment: Any
    # Sums of gaps, the mean losses above each round's least: of the play, and of each fixed arm.
    played: CompensatedSum
    fixed: CompensatedSum | None
    failed_at: Array  # the first bad round, or 0
    kept: dict[str, Array]
    waiting: Feedback | None  # the losses that are on their way, in a ring
    audit: Audit | None


@dataclasses.dataclass(frozen=True)
class Game:
    policy: TracedPolicy
    environment: TracedEnvironment
    records: Records
    delay: int
    has_given_state: bool
    # False for the game of the first `delay` rounds, in which no loss has reached the policy yet.
    learns: bool = True

    def __post_init__(self) -> None:
        claimed = self.policy.methods.get("probabilities")
        if claimed and claimed.result.shape != (self.environment.num_arms,):
            raise ValueError(
                f"the policy's probabilities have shape {list(claimed.result.shape)}, but the "
                f"environment's mean losses have shape [{self.environment.num_arms}]: "
                "they need the same number of arms"
            )

    @property
    def inputs(self) -> Inputs:
        """Their shapes."""
        state = like(self.policy.methods["init"].result) if self.has_given_state else None
        return Inputs(list(self.policy.shapes), list(self.environment.shapes), RUN_KEY, state)

    def start(self, inputs: Inputs) -> Carry:
        policy, env = self._players(inputs)
        policy_key, env_key = (bits.key() for bits in _randomness(inputs, 0))
        state, failed_at = policy.init(policy_key), jnp.int32(0)
        if self.has_given_state:
            failed_at = (~policy.is_sound(inputs.state, state, policy_key)).astype(jnp.int32)
            state = inputs.state
        # If the means never move, each fixed arm's sum is its gap times the rounds.
        sums_each_arm = env.moves and self.records.measure != "dynamic_regret"
        return Carry(
            state,
            env.init(env_key),
            CompensatedSum.zeros(),
            CompensatedSum.zeros(env.num_arms) if sums_each_arm else None,
            failed_at,
            self.records.blank(env.num_arms, policy.methods["update"].result[1], env.context),
            _empty_ring(self.delay, policy.learns_from(env.context)) if self.delay else None,
            Audit.zeros() if policy.follows == "claimed" else None,
        )

    def step(self, inputs: Inputs, round: Array, carry: Carry) -> Carry:
        """Play one round. They count from 1."""
        policy, env = self._players(inputs)
        policy_bits, env_bits = _randomness(inputs, round)

        # The environment shows a context and settles its means. The policy picks an arm, and that
        # arm loses.
        context_key = RandomBits(inputs.key, round, CONTEXT_STREAM).key()
        env_state, context = env.draw_context(carry.environment, round, context_key)
        available = context.available if context else None
        gaps = _gaps(env.mean_losses(env_state, round), available)
        arm = policy.select(carry.policy, policy_bits, context, is_waiting=self.delay > 0)
        env_state, loss = env.step(env_state, round, arm, env_bits)

        # Regret is counted on the distribution that the arm came from, if the policy states one.
        if policy.follows == "no":
            p = (jnp.arange(env.num_arms, dtype=arm.dtype) == arm).astype(float)
            regret = _at(gaps, arm)
        else:
            p = policy.probabilities(carry.policy, context)
            regret = jnp.where(_is_distribution(p), (p * gaps).sum(), jnp.nan)
        played = Feedback(arm, loss, _at(p, arm), context)
        is_sound = (arm >= 0) & (arm < env.num_arms) & jnp.isfinite(loss) & jnp.isfinite(regret)
        if available is not None:
            is_sound &= _at(available, arm)

        # The policy learns the loss of `delay` rounds ago. Once the regret is known, nothing else
        # reads the old state, and the update can overwrite it.
        arrived = played._replace(loss=after(loss, regret), context=policy.learns_from(context))
        waiting = carry.waiting
        if waiting:
            arrived, waiting = _exchange(waiting, round, arrived)
        state, info = policy.update(carry.policy, *arrived) if self.learns else (carry.policy, None)
        is_sound &= policy.is_sound(state, carry.policy, _randomness(inputs, 0)[0].key())

        return Carry(
            state,
            env_state,
            carry.played.add(regret),
            carry.fixed and carry.fixed.add(gaps),
            jnp.where(is_sound | (carry.failed_at > 0), carry.failed_at, round),
            self.records.after_round(carry.kept, played, p, info),
            waiting,
            carry.audit and carry.audit.after_round(p, gaps, _at(gaps, arm), regret),
        )

    def snapshot(self, inputs: Inputs, round: Array, carry: Carry) -> dict[str, Array]:
        """What is recorded after a round."""
        _, env = self._players(inputs)
        measure, regret = self.records.measure, carry.played.value
        if carry.fixed:
            by_arm = carry.played.minus(carry.fixed)
            regret = by_arm if measure == "regret_by_arm" else by_arm.max()
        elif measure == "regret_by_arm":
            regret -= round.astype(float) * _gaps(env.mean_losses(carry.environment, round))
        fields = carry.kept | {measure: regret}
        if "state" in self.records.flags:
            fields |= named_leaves(carry.policy)
        if carry.audit:
            fields[AUDIT] = carry.audit.summary()
        return self.records.with_report(fields, env.report(carry.environment))

    def _players(self, inputs: Inputs) -> tuple[TracedPolicy, TracedEnvironment]:
        return self.policy.given(inputs.policy), self.environment.given(inputs.environment)


def run_keys(seed: int, instances: np.ndarray, runs: np.ndarray) -> tuple:
    """A key for each run. Threefry is a permutation, so no two (instance, run) share one."""
    seed_words = np.array([seed >> 32], np.uint32), np.array([seed & 0xFFFFFFFF], np.uint32)
    return threefry(seed_words, (instances.astype(np.uint32), runs.astype(np.uint32)))


def _randomness(inputs: Inputs, round: Array | int) -> tuple[RandomBits, RandomBits]:
    """The policy's bits and the environment's. Those of round 0 are for `init`."""
    return RandomBits(inputs.key, round), RandomBits(inputs.key, round, ENVIRONMENT_STREAM)


def _gaps(means: Array, available: Array | None = None) -> Array:
    return means - (means if available is None else jnp.where(available, means, jnp.inf)).min()


def _is_distribution(p: Array) -> Array:
    return jnp.abs(jnp.where(p < 0, jnp.inf, p).sum() - 1) < 1e-3


def _empty_ring(delay: int, context: Context | None) -> Feedback:
    one = Feedback(jnp.int32(0), jnp.zeros(()), jnp.ones(()), jax.tree.map(jnp.zeros_like, context))
    return jax.tree.map(lambda value: jnp.broadcast_to(value, (delay + 1, *value.shape)), one)


def _exchange(ring: Feedback, round: Array, new: Feedback) -> tuple[Feedback, Feedback]:
    """Put a round's feedback in the ring. Returns the oldest that it holds, and the ring."""
    # With a spare slot, the ring is read after it is written, so XLA need not copy it.
    slot, oldest = (lax.rem(round + ahead, np.int32(len(ring.arm))) for ahead in range(2))
    ring = jax.tree.map(
        lambda old, one: lax.dynamic_update_index_in_dim(old, one, slot, 0), ring, new
    )
    return jax.tree.map(lambda values: _at(values, oldest), ring), ring


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
