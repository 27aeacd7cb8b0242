"""Replaying a learning policy on a log (Li, Chu, Langford and Wang, 2011), many runs at once."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.analysis.decisions import Decisions
from jaxbandit.core.context import Context
from jaxbandit.core.jaxprs import like
from jaxbandit.core.settings import compiled_settings
from jaxbandit.engine.batch.program import CHUNK
from jaxbandit.engine.executable import STOPS_PER_CALL, Executable, Target, compile_loop, footprint
from jaxbandit.engine.widths import Lane
from jaxbandit.game.contract import ENVIRONMENT_STREAM, RUN_KEY, TracedPolicy
from jaxbandit.game.round import run_keys
from jaxbandit.game.sharing import Shared
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.randomness import RandomBits, tail_uniform
from jaxbandit.simulation.machine import Machine

# The runs that start further down the log, to show how much learning owes to its first rows.
SHIFTED_RUNS = 16
_ROWS_PER_CALL = CHUNK * STOPS_PER_CALL


class Replays(NamedTuple):
    """What the runs found. The shifted runs come after the others, and add nothing to `weights`."""

    weights: np.ndarray  # [rows], the importance weight of each row, averaged over the runs
    means: np.ndarray  # [all runs], each one's own estimate
    rounds: np.ndarray  # [all runs], the rows that it kept
    failed_at: np.ndarray  # [all runs], the first row, from 1, that it could not go on from, or 0


class _Rows(NamedTuple):
    arm: Any
    loss: Any
    propensity: Any
    context: Context | None


class _Inputs(NamedTuple):
    policy: Sequence  # its numbers
    rows: _Rows  # padded, so that logs of about one length share a compilation
    count: Any  # of the real rows
    floor: Any
    typical_loss: Any  # is taken off each loss that is summed, so that a high level costs no digits
    key: tuple
    first_row: Any


class _Carry(NamedTuple):
    state: Any
    rounds: Array
    failed_at: Array
    total_weight: CompensatedSum
    total_loss: CompensatedSum
    weights: Array  # of the rows since the last snapshot


@dataclasses.dataclass(frozen=True)
class _ReplayLoop:
    """One run, as a loop for the engine. Each step is a row of the log."""

    policy: TracedPolicy
    num_arms: int
    rows: _Rows  # their shapes

    @property
    def inputs(self) -> _Inputs:
        whole = jax.ShapeDtypeStruct((), jnp.int32)
        real = jax.ShapeDtypeStruct((), self.rows.loss.dtype)
        return _Inputs(list(self.policy.shapes), self.rows, whole, real, real, RUN_KEY, whole)

    def start(self, inputs: _Inputs) -> _Carry:
        state = self.policy.given(inputs.policy).init(RandomBits(inputs.key, 0).key())
        zero, nothing = jnp.int32(0), CompensatedSum.zeros()
        return _Carry(state, zero, zero, nothing, nothing, jnp.zeros(CHUNK))

    def step(self, inputs: _Inputs, round: Array, carry: _Carry) -> _Carry:
        policy = self.policy.given(inputs.policy)
        place = lax.rem(inputs.first_row + round - 1, inputs.count)
        row = jax.tree.map(lambda column: _at(column, place), inputs.rows)
        arm = policy.select(carry.state, RandomBits(inputs.key, round), row.context)
        is_match = arm == row.arm

        # The logged arm's probability is the expectation of a match, and less noisy than one draw.
        probability = is_match.astype(float)
        if policy.follows == "surely":
            p = policy.probabilities(carry.state, row.context)
            probability = jnp.where(row.arm < 0, 0, _at(p, jnp.maximum(row.arm, 0)))
        weight = probability / row.propensity

        # A match is kept with probability floor / propensity. Each arm's rows then come through at
        # the same rate, so the kept ones have the law of live play.
        coin = tail_uniform(RandomBits(inputs.key, round, ENVIRONMENT_STREAM).words())
        is_kept = is_match & (coin * row.propensity <= inputs.floor)
        state = lax.cond(
            is_kept,
            lambda: policy.update(carry.state, arm, row.loss, probability, row.context)[0],
            lambda: carry.state,
        )

        is_sound = (arm >= 0) & (arm < self.num_arms) & (probability >= 0) & jnp.isfinite(weight)
        is_sound &= policy.is_sound(state, carry.state, RandomBits(inputs.key, 0).key())
        slot = lax.rem(round - 1, np.int32(CHUNK))
        return _Carry(
            state,
            carry.rounds + is_kept.astype(jnp.int32),
            jnp.where(is_sound | (carry.failed_at > 0), carry.failed_at, place + 1),
            carry.total_weight.add(weight),
            carry.total_loss.add(weight * (row.loss - inputs.typical_loss)),
            lax.dynamic_update_index_in_dim(
                carry.weights, weight, slot, 0, allow_negative_indices=False
            ),
        )

    def snapshot(self, inputs: _Inputs, round: Array, carry: _Carry) -> dict[str, Array]:
        return {"weights": carry.weights}


def replay(
    policy: Shared[TracedPolicy],
    log: Decisions,
    contexts: Context | None,
    floor: float,
    runs: int,
    seed: int,
) -> Replays:
    """`contexts` has what the policy is shown in each row. A share `floor` of the rows is kept."""
    count, real = len(log.arms), jnp.result_type(float)
    rows = _Rows(log.arms, log.losses.astype(real), log.propensities.astype(real), contexts)
    length = max(2 ** math.ceil(math.log2(count)), _ROWS_PER_CALL)
    rows = jax.tree.map(lambda column: np.resize(column, (length, *column.shape[1:])), rows)
    loop = _ReplayLoop(policy.traced, len(log.names), like(rows))
    typical_loss = real.type(np.median(log.losses))
    shared = policy.numbers[0], rows, np.int32(count), real.type(floor), typical_loss

    # Shifted runs have streams of their own, so they are the same however many others there are.
    is_shifted = np.arange(runs + SHIFTED_RUNS) >= runs
    numbers = np.concatenate([np.arange(runs), np.arange(SHIFTED_RUNS)])
    first_rows = (is_shifted * numbers * count // SHIFTED_RUNS).astype(np.int32)
    by_run = run_keys(seed, is_shifted, numbers), first_rows
    machine = Machine.of()
    target, width = _layout(loop, machine, len(numbers))
    shared = jax.device_put(shared, target.devices[0])
    blocks = []
    for first in range(0, len(numbers), width):
        lanes = np.arange(first, first + width)
        per_run = jax.tree.map(lambda x, lanes=lanes: x.take(lanes, mode="clip"), by_run)
        inputs = _Inputs(*shared, *per_run)
        blocks.append(_Block(compile_loop(loop, inputs, target), inputs, lanes < runs))

    weights = np.zeros(count)
    with ThreadPoolExecutor(machine.threads) as threads:
        # The host gets its turn between calls, so Ctrl-C works.
        for done in range(0, count, _ROWS_PER_CALL):
            end = min(done + _ROWS_PER_CALL, count)
            jobs = [threads.submit(block.advance, done, end) for block in blocks]
            weights[done:end] = sum(job.result() for job in jobs) / runs

    rounds, failed_at, total_weight, total_loss = (
        np.concatenate(parts)[: len(numbers)]
        for parts in zip(*(block.totals() for block in blocks), strict=True)
    )
    with np.errstate(all="ignore"):
        means = float(typical_loss) + total_loss.astype(float) / total_weight
    return Replays(weights, means, rounds, failed_at)


def luck_of_learning(replays: Replays) -> float:
    """The variance that the mean of the runs has because of what they happened to learn.

    Runs on one log share most of that luck, and those of a deterministic policy share all of it.
    The shifted runs learn from different first rows, so their extra spread shows the shared part.
    """
    in_order, shifted = np.split(replays.means, [-SHIFTED_RUNS])
    unshared = in_order.var(ddof=1) if len(in_order) > 1 else 0.0
    return float(max(shifted.var(ddof=1) - unshared, 0) + unshared / len(in_order))


class _Block:
    """Runs that are played side by side. `is_counted` marks those whose weights are wanted."""

    def __init__(self, executable: Executable, inputs: _Inputs, is_counted: np.ndarray) -> None:
        self._executable, self._is_counted = executable, is_counted
        self._inputs = jax.device_put(inputs, executable.input_shardings)
        self._carry: _Carry = executable.start(self._inputs)
        self._x64 = bool(jax.enable_x64.value)

    def advance(self, done: int, end: int) -> np.ndarray:
        """Play the rows from `done` up to `end`, and give each one's sum of weights."""
        stops = np.minimum(done + CHUNK * np.arange(1, STOPS_PER_CALL + 1), end).astype(np.int32)
        with compiled_settings(self._x64):
            self._carry, taken, _ = self._executable.advance(self._inputs, self._carry, done, stops)
        by_row = taken["weights"].reshape(_ROWS_PER_CALL, -1)[: end - done]
        return by_row[:, self._is_counted].sum(1, dtype=float)

    def totals(self) -> list[np.ndarray]:
        _, rounds, failed_at, weight, loss, _ = self._carry
        return [np.asarray(each) for each in (rounds, failed_at, weight.value, loss.value)]


def _layout(loop: _ReplayLoop, machine: Machine, runs: int) -> tuple[Target, int]:
    """What to compile for, and how many runs a block has."""
    needs = footprint(loop, machine.platform)
    lane = Lane(needs.working_bytes, loop.num_arms, machine.is_cpu)
    lane = lane._replace(runs_first=needs.runs_first, longest_sum=needs.longest_sum)
    lane = lane._replace(single_kernel=lane.suits_single_kernel(runs))
    width = lane.width_for(math.ceil(runs / machine.threads))
    unrolls = lane.gains_by_unrolling(width)
    return Target(machine.devices[:1], machine.platform, lane.single_kernel, unrolls), width


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
