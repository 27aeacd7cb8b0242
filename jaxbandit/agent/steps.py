"""A policy's start, choice and update, compiled once for all the agents whose code is the same."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbandit.game.contract import (
    TracedPolicy,
    check_interface,
    trace_for_any_delay,
    warning_for_late_losses,
)


class Steps:
    """One agent's policy and seed, as arguments of the shared functions.

    Attributes:
        refusal: why the policy cannot take a late loss, if it cannot.
        warning: what to say when it takes one, if anything.
    """

    def __init__(self, policy: Any, seed: int) -> None:
        check_interface("policy", policy)
        shared, self.refusal = trace_for_any_delay(policy)
        self.traced: TracedPolicy = shared.traced
        self.warning = warning_for_late_losses(type(policy), self.traced)
        self._compiled = _compiled(self.traced, jax.enable_x64.value)
        seed_words = np.array(divmod(seed, 2**32), np.uint32)
        self._fixed = jax.device_put((shared.numbers[0], seed_words))

    def start(self) -> Any:
        return self._compiled.start(*self._fixed)

    def choose(self, state: Any, number: int) -> tuple[Array, Array | None]:
        """The arm of the agent's choice of this number, and the distribution if there is one."""
        return self._compiled.choose(*self._fixed, state, np.uint32(number))

    def update(
        self, state: Any, arm: int, loss: float, probability: float | None
    ) -> tuple[Any, Array]:
        """The next state, and whether it is sound."""
        feedback = np.int32(arm), np.float64(loss), np.float64(probability or 1)
        return self._compiled.update(*self._fixed, state, *feedback)


class _Compiled(NamedTuple):
    start: Callable
    choose: Callable
    update: Callable


@functools.lru_cache(maxsize=256)
def _compiled(traced: TracedPolicy, x64: bool) -> _Compiled:
    def key(seed: Array, number: Array | int) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)

    def start(numbers: list, seed: Array) -> Any:
        return traced.given(numbers).init(key(seed, 0))

    def choose(numbers: list, seed: Array, state: Any, number: Array) -> tuple[Array, Array | None]:
        policy = traced.given(numbers)
        p = None if policy.follows == "no" else policy.probabilities(state, None)
        return policy.select(state, key(seed, number), None), p

    def update(numbers: list, seed: Array, state: Any, *feedback: Array) -> tuple[Any, Array]:
        policy = traced.given(numbers)
        after, _ = policy.update(state, *feedback, None)
        return after, policy.is_sound(after, state, key(seed, 0))

    return _Compiled(jax.jit(start), jax.jit(choose), jax.jit(update))
