"""Each fault that `check_policy` promises to find, in a policy that has it alone."""

import itertools
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb


class Softmax(jb.Policy):
    num_arms: int = jb.static(default=3)
    rate: float = 0.1

    def init(self):
        return {"totals": jnp.zeros(self.num_arms), "last": 0}

    def probabilities(self, state):
        return jax.nn.softmax(-self.rate * state["totals"])

    def select(self, state, key):
        return (jax.random.uniform(key) > self.probabilities(state).cumsum()[:-1]).sum()

    def update(self, state, arm, loss):
        return {"totals": state["totals"].at[arm].add(loss), "last": loss}, {}


class Pair(NamedTuple):
    totals: jax.Array
    last: jax.Array


def variant(**methods):
    return type("Mine", (Softmax,), methods)()


def in_place(self, state, arm, loss):
    state["last"] = loss
    return state, {}


def counting(self, state, arm, loss):
    object.__setattr__(self, "rate", self.rate / 2)
    return state, {}


def logging(self, state, arm, loss):
    LOG.append(loss)
    return state, {}


def host_draw(self, state, key):
    return jax.pure_callback(
        lambda _: np.int32(next(CLOCK) % 7 % 3),
        jnp.int32(0),
        state["last"],
        vmap_method="sequential",
    )


LOG, CLOCK, HOST = [], itertools.count(), random.Random(0)
THIRDS = np.full(3, 1 / 3)
FAULTS = {
    "probabilities must .* sum to 1, but in round 1 .* sum is 0.9": {
        "probabilities": lambda self, state: jnp.full(3, 0.3)
    },
    "probabilities must be non-negative .* least is -0.1": {
        "probabilities": lambda self, state: jnp.array([0.6, 0.5, -0.1])
    },
    r"probabilities must return an array \[3\], got \[2\]": {
        "probabilities": lambda self, state: jnp.full(2, 0.5)
    },
    "select does not follow probabilities: in round 1 it gave arm 0 in 100.0%": {
        "probabilities": Softmax.probabilities,
        "select": lambda self, state, key: self.probabilities(state).argmax(),
    },
    "select does not follow probabilities: over all rounds": {
        "probabilities": lambda self, state: THIRDS + np.array([0.02, -0.02, 0]),
        "select": lambda self, state, key: (3 * jax.random.uniform(key)).astype(int),
    },
    "select leaves the range of arms, 0 to 2: 3": {
        "probabilities": jb.Policy.probabilities,
        "select": lambda self, state, key: (3.001 * jax.random.uniform(key)).astype(int),
    },
    "select leaves .*: -1, or a number that is not whole": {"select": lambda self, state, key: 1.5},
    r"update must keep the shapes of the state, but turns state from \[1\] into \[2\]": {
        "init": lambda self: jnp.zeros(1),
        "update": lambda self, state, arm, loss: (jnp.append(state, loss), {}),
    },
    r"update must return \(state, info\)": {
        "init": lambda self: Pair(jnp.zeros(3), 0.0),
        "update": lambda self, state, arm, loss: state,
    },
    "update gave a state that is not sound in round 1": {
        "update": lambda self, state, arm, loss: ({**state, "last": 0 * loss / (0 * loss)}, {})
    },
    "select is impure: two calls": {"select": lambda self, state, key: HOST.randrange(3)},
    "init is impure: two calls": {"init": lambda self: np.random.default_rng().random(3)},
    "update is impure: it changes its object or its state in place": {"update": in_place},
    "update is impure: it changes its object": {"update": counting},
    "update is impure: it stores a traced value": {"update": logging},
    "select or update is impure": {"select": host_draw},
    "probabilities cannot be traced: .* Python `if`": {
        "probabilities": lambda self, state: THIRDS if state["last"] > 0 else None
    },
    "update cannot be traced: .* Python `if`": {
        "update": lambda self, state, arm, loss, probability=None: (state, probability or {})
    },
    "update raised NotImplementedError": {"update": jb.Policy.update},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault):
    with pytest.raises(AssertionError, match=f"Mine.{fault}"):
        jb.testing.check_policy(variant(**FAULTS[fault]))


def test_a_sound_policy_passes_with_a_key_in_init_and_a_short_horizon():
    def check_horizon(self, horizon):
        if horizon > 10:
            raise ValueError("past the horizon")

    def update(self, state, arm, loss):
        return {**state, "last": jnp.where(state["last"] < 10, state["last"] + 1, jnp.nan)}, {}

    def init(self, key):
        return {"totals": jax.random.uniform(key, (3,)), "last": 0.0, "key": key}

    jb.testing.check_policy(variant(init=init, update=update, check_horizon=check_horizon))


def test_a_plain_class_passes():
    class Plain:
        num_arms, rate = 3, 0.1
        init, select, update = Softmax.init, Softmax.select, Softmax.update
        probabilities = Softmax.probabilities

    jb.testing.check_policy(Plain())
    del Plain.num_arms
    with pytest.raises(AssertionError, match="Plain.init needs num_arms"):
        jb.testing.check_policy(Plain())


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="not its class"):
        jb.testing.check_policy(Softmax)
    with pytest.raises(ValueError, match="losses has 2 columns, but the policy has 3 arms"):
        jb.testing.check_policy(Softmax(), losses=np.zeros((5, 2)))
