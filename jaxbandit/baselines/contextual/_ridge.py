"""The ridge regression that LinUCB, LinTS and SquareCB share.

With A = ridge I + sum x x', a model keeps theta = A^-1 sum loss x, and a matrix R with R'R = A^-1
(Potter's square-root filter). A variance is then a sum of squares, which rounding cannot make
negative as it can with the inverse itself.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.baselines.arguments import Positive, checked_arguments
from jaxbandit.core.context import Context
from jaxbandit.core.pytree import static
from jaxbandit.policies.linear_contextual import LinearContextual


class State(NamedTuple):
    theta: Array  # [models, d]
    root: Array  # [models, d, d]: R
    seen: Array  # the number of losses
    sound: Array


class Ridge(LinearContextual):
    _: KW_ONLY
    ridge: Positive = 1.0
    intercept: bool = static(default=False, kw_only=True)

    failure_causes = "a non-finite loss or feature, or features whose squares overflow"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intercept not in (True, False):
            raise ValueError(f"intercept must be True or False, got {self.intercept!r}")
        self._set(**checked_arguments(self), intercept=bool(self.intercept))

    def init(self) -> State:
        size = self._dimension + self.intercept
        theta, root = self._stacked((jnp.zeros(size), jnp.eye(size) * self.ridge**-0.5))
        return State(theta, root, jnp.int32(0), jnp.array(True))

    def update(
        self,
        state: State,
        arm: ArrayLike,
        loss: ArrayLike,
        context: Context,
        probability: ArrayLike | None = None,
    ) -> tuple[State, dict]:
        """Learn that `arm`, chosen in `context`, lost `loss`. It needs no importance weight."""
        arm, loss = self._feedback(arm, loss, probability)
        state, (x, _) = self._checked(state), self._read(context)
        # For all the arms, as the choice needs them, so that a compiled round computes them once.
        predicted, whitened = self._predictions(state, x)[arm], self._whitened(state, x)[arm]
        model = arm if self._has_model_per_arm else 0
        gain, spread = (state.root[model] * whitened[:, None]).sum(0), 1 + (whitened**2).sum()
        step = gain * ((loss - predicted) / spread)
        shrinking = (whitened / (spread + jnp.sqrt(spread)))[:, None] * gain[None]
        theta, root = state.theta.at[model].add(step), state.root.at[model].add(-shrinking)
        sound = state.sound & jnp.isfinite(step.sum() + spread)
        return State(theta, root, state.seen + 1, sound), {"predicted": predicted}

    def _read(self, context: Context) -> tuple[Array, Array]:
        x, available = super()._read(context)
        if self.intercept:
            x = jnp.concatenate([x, jnp.ones_like(x[..., :1])], -1)
        return x, available

    def _predictions(self, state: State, x: Array) -> Array:
        """<x_a, theta> for each arm."""
        return (state.theta * jnp.atleast_2d(x)).sum(1)

    def _whitened(self, state: State, x: Array) -> Array:
        """R x_a for each arm, [K, d]."""
        if self._has_model_per_arm:
            return jnp.matmul(state.root, x, precision="highest")
        return jnp.matmul(x, state.root[0].T, precision="highest")
