"""A user's neural network: as a policy for `simulate`, and in their own vmap and loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxbandit as jb
from benchmarks.yardsticks.plain_jax import play


class Network(jb.Policy):
    """Predicts each arm's loss from its features, and takes a gradient step in every round."""

    features: Array
    hidden: tuple[int, ...] = jb.static()

    @property
    def num_arms(self) -> int:
        return len(self.features)

    def init(self, key: Array) -> list:
        sizes = self.features.shape[1], *self.hidden, 1
        layers = zip(jax.random.split(key, len(sizes)), sizes, sizes[1:], strict=False)
        return [(jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, m, n in layers]

    def predict(self, layers: list, inputs: Array) -> Array:
        for weights, bias in layers[:-1]:
            inputs = jnp.tanh(inputs @ weights + bias)
        return (inputs @ layers[-1][0] + layers[-1][1])[..., 0]

    def probabilities(self, state: list) -> Array:
        return jax.nn.softmax(-5 * self.predict(state, self.features))

    def update(self, state: list, arm: Array, loss: Array) -> tuple[list, dict]:
        def error(layers: list) -> Array:
            return (self.predict(layers, self.features[arm]) - jnp.clip(loss, -3, 3)) ** 2

        return jax.tree.map(lambda old, slope: old - slope / 100, state, jax.grad(error)(state)), {}


def by_hand(policy: Any, means: Array, runs: int) -> Callable[[int], Array]:
    """A function from the horizon to each run's regret."""

    def run(key: Array, horizon: int) -> Array:
        def step(t: Array, carry: tuple) -> tuple:
            state, regret = carry
            p = policy.probabilities(state)
            state, _ = policy.update(state, *play(jax.random.fold_in(key, t), p, means))
            return state, regret + p @ (means - means.min())

        return lax.fori_loop(0, horizon, step, (policy.init(key), 0.0))[1]

    keys, batched = jax.random.split(jax.random.key(0), runs), jax.jit(jax.vmap(run, (0, None)))
    return lambda horizon: batched(keys, horizon).block_until_ready()
