"""A policy's start, choice and update, compiled once for all the agents whose code is the same."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.agent.packing import Packing
from jaxbandit.core.context import Context
from jaxbandit.engine.cpu.options import OPTIONS, compile_with_options
from jaxbandit.game.contract import TracedPolicy, trace_for_any_delay, warning_for_late_losses

# A log is learnt in pieces of this many rows, so that one compilation serves logs of any length.
_ROWS_AT_ONCE = 4096

Packed = dict[str, Any]


class Steps:
    """One agent's policy and seed, for contexts of one shape. States go in and out packed.

    Attributes:
        refusal: why the policy cannot take a late loss, if it cannot.
        warning: what to say when it takes one, if anything.
    """

    def __init__(self, policy: Any, seed: int, context: Context | None) -> None:
        shared, self.refusal = trace_for_any_delay(policy, context=context)
        self.traced: TracedPolicy = shared.traced
        self.context, self.warning = context, warning_for_late_losses(type(policy), self.traced)
        self._shared = _shared_steps(self.traced, jax.enable_x64.value)
        self.packing = self._shared.state
        seed_words = np.array(divmod(seed, 2**32), np.uint32)
        self._fixed = jax.device_put(self._shared.fixed.pack((shared.numbers[0], seed_words)))
        self._float = jnp.result_type(float)

    def start(self) -> Packed:
        return self._shared.start(self._fixed)

    def probabilities(self, state: Packed, context: Context | None) -> np.ndarray:
        return np.array(self._shared.probabilities(self._fixed, state, context))

    def choose(
        self, state: Packed, number: int, is_waiting: bool, context: Context | None
    ) -> tuple[int, float | None]:
        """The arm of the agent's choice of this number, and its probability if that is known."""
        turn = np.array([number, is_waiting], np.uint32)
        answer = self._shared.choose(self._fixed, state, turn, context)
        arm, probability = np.asarray(answer).tolist()
        return int(arm), None if self.traced.follows == "no" else probability

    def update(
        self, state: Packed, arm: int, loss: float, probability: float | None, context: Any
    ) -> tuple[Packed, bool]:
        """The next state, and whether it is sound."""
        feedback = np.array([arm, loss, probability or 1], self._float)
        state, is_sound = self._shared.update(self._fixed, state, feedback, context)
        return state, bool(np.asarray(is_sound))

    def learn(self, state: Packed, feedback: np.ndarray, contexts: Any) -> tuple[Packed, int]:
        """The state after rows of (arm, loss, probability), and how many rows left it sound."""
        for start in range(0, len(feedback), _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, len(feedback) - start)
            places = start + np.minimum(np.arange(_ROWS_AT_ONCE), count - 1)
            rows = jax.tree.map(
                functools.partial(np.take, indices=places, axis=0), (feedback, contexts)
            )
            state, good = self._shared.learn(self._fixed, state, rows, np.int32(count))
            if good < count:
                return state, start + int(good)
        return state, len(feedback)


class _SharedSteps:
    """The jitted functions. An arm travels as a float, beside its probability, to save an array."""

    def __init__(self, traced: TracedPolicy) -> None:
        self._traced = traced
        self.fixed = Packing.of((list(traced.shapes), jax.ShapeDtypeStruct((2,), np.uint32)))
        self.state = Packing.of(traced.methods["init"].result)
        jit = functools.partial(jax.jit, compiler_options=_compiler_options())
        self.start, self.probabilities = jit(self._start), jit(self._probabilities)
        self.choose, self.update, self.learn = (
            jit(self._choose),
            jit(self._update),
            jit(self._learn),
        )

    def _open(self, fixed: Packed, number: Array | int) -> tuple[TracedPolicy, Array]:
        """The policy, and the key of a choice. That of number 0 is for `init`."""
        numbers, seed = self.fixed.unpack(fixed)
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return self._traced.given(numbers), jax.random.fold_in(key, number)

    def _start(self, fixed: Packed) -> Packed:
        policy, key = self._open(fixed, 0)
        return self.state.pack(policy.init(key))

    def _probabilities(self, fixed: Packed, state: Packed, context: Any) -> Array:
        return self._open(fixed, 0)[0].probabilities(self.state.unpack(state), context)

    def _choose(self, fixed: Packed, state: Packed, turn: Array, context: Any) -> Array:
        (policy, key), is_waiting = self._open(fixed, turn[0]), turn[1] != 0
        arm = policy.select(self.state.unpack(state), key, context, is_waiting)
        probability = (
            0 if policy.follows == "no" else self._probabilities(fixed, state, context)[arm]
        )
        return jnp.array([arm.astype(float), probability], float)

    def _update(self, fixed: Packed, state: Packed, feedback: Array, context: Any) -> tuple:
        after, is_sound = self._learn_one(fixed, self.state.unpack(state), feedback, context)
        return self.state.pack(after), is_sound

    def _learn(self, fixed: Packed, state: Packed, rows: tuple, count: Array) -> tuple:
        def one_row(at: tuple) -> tuple:
            good, _, state = at
            row = jax.tree.map(lambda column: column[good], rows)
            state, is_sound = self._learn_one(fixed, state, *row)
            return good + is_sound.astype(jnp.int32), is_sound, state

        start = jnp.int32(0), jnp.array(True), self.state.unpack(state)
        good, _, after = lax.while_loop(lambda at: (at[0] < count) & at[1], one_row, start)
        return self.state.pack(after), good

    def _learn_one(self, fixed: Packed, state: Any, feedback: Array, context: Any) -> tuple:
        (policy, key), (arm, loss, probability) = self._open(fixed, 0), feedback
        after, _ = policy.update(state, arm.astype(jnp.int32), loss, probability, context)
        return after, policy.is_sound(after, state, key)


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """On a CPU, the engine's. They keep a step in one thread, as waking others takes longer."""

    def tried(chosen: dict[str, Any]) -> dict[str, Any]:
        jax.jit(jnp.negative).lower(np.float32(0)).compile(chosen)
        return chosen

    return compile_with_options(tried, OPTIONS) if jax.default_backend() == "cpu" else None


@functools.lru_cache(maxsize=256)
def _shared_steps(traced: TracedPolicy, x64: bool) -> _SharedSteps:
    return _SharedSteps(traced)
