"""The league of the policies that see a context."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbandit as jb
from jaxbandit import environments as envs
from studies.league import forgetting, rank
from studies.notebook import Notebook

HORIZON, RUNS = 20_000, 16
_ARMS, _DIMENSION = 5, 8


class _Customers(jb.Environment):
    """Shows normal features x. Each run draws two vectors u and v for each arm.

    The mean losses start as x @ u, and every regime is a setting of the fields, so that they all
    share a compilation.
    """

    noise: Any
    curvature: float = 0.0  # the weight of ((x @ u)^2 - 1) / sqrt(2) in place of x @ u
    turning: float = 0.0  # radians a round by which u turns towards v
    false_start: float = 0.0  # the number of first rounds in which the means are negated
    click_rate: float = 0.0  # if not 0, a loss is -1 or 0, with about this chance of -1
    unit: float = 1.0
    level: float = 0.0

    num_arms = _ARMS

    def init(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        vectors = jax.random.normal(key, (2, _ARMS, _DIMENSION))
        return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True), jnp.zeros(_ARMS)

    def draw_context(self, state: Any, round: Any, key: jax.Array) -> tuple[Any, jb.Context]:
        (u, v), x = state[0], jax.random.normal(key, (_DIMENSION,))
        round = round.astype(float)
        angle = self.turning * round
        linear = jnp.cos(angle) * (u @ x) + jnp.sin(angle) * (v @ x)
        linear = jnp.where(round <= self.false_start, -linear, linear)
        means = (1 - self.curvature) * linear + self.curvature * (linear**2 - 1) / 2**0.5
        clicks = -self.click_rate * jnp.maximum(1 - means / 2, 0)
        return (state[0], jnp.where(self.click_rate > 0, clicks, means)), jb.Context(shared=x)

    def mean_losses(self, state: Any, round: Any) -> jax.Array:
        return self.level + self.unit * state[1]

    def step(self, state: Any, round: Any, arm: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        mean = state[1][arm]
        click = jnp.where(jax.random.uniform(key) < -mean, -1.0, 0.0)
        loss = jnp.where(self.click_rate > 0, click, self.noise.sample_loss(key, mean, arm))
        return state, self.level + self.unit * loss


class _Problem(NamedTuple):
    env: Any
    dimension: dict[str, int]


def regimes(horizon: int) -> dict[str, _Problem]:
    def customers(index: float = 3.0, skew: float = 0.0, **fields: float) -> _Problem:
        env = _Customers(envs.SkewedPareto(index, 0.5, skew=skew), **fields)
        return _Problem(env, {"shared_dimension": _DIMENSION})

    theta, flights = np.full(_DIMENSION, 0.5 / _DIMENSION**0.5), jb.data.flight_contexts()
    changing = envs.ChangingArms(20, theta, envs.SkewedPareto(1.5, 0.5, skew=0.0))
    return {
        "Mild noise": customers(),
        "Symmetric": customers(1.5),
        "Skewed losses": customers(1.5, 1.0),
        "Skewed gains": customers(1.5, -1.0),
        "Other units": customers(unit=100.0, level=500.0),
        "Clicks": customers(click_rate=0.05),
        "Not linear": customers(curvature=0.8),
        "Drift": customers(turning=np.pi / horizon),
        "False start": customers(false_start=horizon / 5),
        "Changing arms": _Problem(changing, {"feature_dimension": _DIMENSION}),
        "Flights": _Problem(
            jb.Bootstrap(flights.values, contexts=flights.contexts),
            {"shared_dimension": len(flights.context_names)},
        ),
    }


def context_league(notebook: Notebook) -> None:
    def contextual(cls: Any, **options: Any) -> Callable:
        return lambda problem, horizon: cls(problem.env.num_arms, **problem.dimension, **options)

    builders = {
        "AutoLinear": contextual(jb.AutoLinear),
        "forgetful(AutoLinear, 2000)": forgetting(contextual(jb.AutoLinear), 2000),
        **{
            name: contextual(getattr(jb.baselines, name), intercept=True)
            for name in ("LinUCB", "LinTS", "SquareCB")
        },
        "AutoINF": lambda problem: jb.AutoINF(problem.env.num_arms),
        "Uniform": lambda problem: jb.baselines.Uniform(problem.env.num_arms),
    }
    rank(notebook, "context-league", regimes, builders, RUNS, HORIZON)
