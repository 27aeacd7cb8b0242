"""Each fault that `check_environment` promises to find, and the tails that it must let pass."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import environments as envs


class Alternating(jb.Environment):
    num_arms = 2

    def mean_losses(self, state, round):
        return jnp.array([0.0, 1.0]) * (round % 2).astype(float)

    def step(self, state, round, arm, key):
        return state, self.mean_losses(state, round)[arm] + self.noise(key)

    def noise(self, key):
        return jax.random.uniform(key) - 0.5


def variant(**methods):
    return type("Mine", (Alternating,), methods)()


def lomax(key, index):
    return (1 - jax.random.uniform(key)) ** (-1 / index) - 1


WRONG_MEAN = "step gives losses whose mean is not mean_losses"
HOST = random.Random(0)
FAULTS = {
    f"{WRONG_MEAN}: over all rounds arm 0 lost 0.0[12]": {
        "noise": lambda self, key: jax.random.uniform(key) - 0.48
    },
    # A heavy tail that was never centred.
    f"{WRONG_MEAN}: over all rounds arm 0 lost (1.[89]|2)": {
        "noise": lambda self, key: lomax(key, 1.5)
    },
    # The errors cancel over the rounds.
    f"{WRONG_MEAN}: in round 1 arm 1": {
        "step": lambda self, state, round, arm, key: (state, self.mean_losses((), round + 1)[arm])
    },
    r"moment_bound\(2\) is 0.25, but .* on arm 1": {"moment_bound": lambda self, epsilon: 0.25},
    "step must be finite, but gave nan": {
        "noise": lambda self, key: jnp.log(jax.random.uniform(key) - 0.001)
    },
    r"step must return one loss, got shape \[2\]": {"noise": lambda self, key: jnp.zeros(2)},
    r"mean_losses must return an array \[3\]": {"num_arms": 3},
    r"step must return \(state, loss\)": {"step": lambda self, *given: 0.0},
    "step must keep the structure of the state": {
        "step": lambda self, state, round, arm, key: ((*state, arm), 0.0)
    },
    "step is impure": {"noise": lambda self, key: HOST.gauss()},
    "step cannot be traced": {"noise": lambda self, key: float(jax.random.uniform(key))},
    "report must return a dict": {"report": lambda self, state: 1.0},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault):
    with pytest.raises(AssertionError, match=f"Mine.{fault}"):
        jb.testing.check_environment(variant(**FAULTS[fault]), rounds=16)


class Undeclared(jb.Stochastic):
    moment_bound = jb.Environment.moment_bound


@pytest.mark.parametrize(
    "env",
    [
        jb.Stochastic(np.zeros(8), envs.Pareto(1.1)),
        Undeclared(np.zeros(8), envs.SkewedPareto(1.02, skew=1.0)),
        Undeclared(np.zeros(8), envs.SkewedPareto(1.3, skew=-0.8)),
        Undeclared(np.zeros(8), envs.LogNormal(4.0)),
    ],
    ids=lambda env: repr(env.noise),
)
def test_a_heavy_tail_raises_no_false_alarm(env):
    # Each arm is a trial of its own.
    jb.testing.check_environment(env, rounds=4)


def test_a_mean_that_comes_from_unseen_events_needs_a_moment_bound():
    rare = envs.RareDrop(1e-9, 1e9)
    jb.testing.check_environment(jb.Stochastic([0.0, 1.0], rare), rounds=4)
    with pytest.raises(AssertionError, match="rarer than 1 in 16,384, define moment_bound"):
        jb.testing.check_environment(Undeclared([0.0, 1.0], rare), rounds=4)
