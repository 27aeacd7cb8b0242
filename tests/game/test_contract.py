"""`simulate`, `Agent` and `check_policy` accept the same policies, and get the same numbers."""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.game.toys import ENV, Coin, variant

ONES = jb.Stochastic([1.0, 1.0])


class ReadsItsField(Coin):
    rate: float = 2.0

    def update(self, state, arm, loss):
        return state + (math.log2(self.rate) if self.rate > 1 else 0.0), {}


class IndexesNumPy(Coin):
    table: np.ndarray

    def update(self, state, arm, loss):
        return state + self.table[arm], {}


class Narrow(Coin):
    step: float = 1.0

    def init(self):
        return jnp.full((), 256, jnp.bfloat16)

    def update(self, state, arm, loss):
        return state + self.step, {}


class Wide(Coin):
    count: np.int64

    def update(self, state, arm, loss):
        return state + float(self.count**2 > 2**33), {}


def adding(first):
    return variant(init=lambda _: first(), update=lambda _, s, arm, loss: (s + loss / 4, {}))()


AFTER_THREE_ROUNDS = {
    "a Python if on a field": (ReadsItsField(), 3),
    "a NumPy field indexed by the arm": (IndexesNumPy(np.array([2.0, 2.0])), 6),
    "a Python float beside a narrow state": (Narrow(), 256),
    "a NumPy integer that is squared": (Wide(np.int64(100_000)), 3),
    "a first state of Python's 0": (adding(lambda: 0), 0.75),
    "a first state of integers": (adding(lambda: jnp.array(0, jnp.int32)), 0.75),
}


@pytest.mark.parametrize("name", AFTER_THREE_ROUNDS)
def test_all_three_accept_it_with_the_same_numbers(name):
    policy, expected = AFTER_THREE_ROUNDS[name]
    with jax.numpy_dtype_promotion("standard"):
        jb.testing.check_policy(policy)
        agent = jb.Agent(policy)
        for _ in range(3):
            agent.observe(agent.choose(), 1.0)
        assert float(agent.state) == float(jb.simulate(policy, ONES, 3).state[0]) == expected


FAULTS = {
    "update cannot be traced": {"update": lambda _, s, arm, loss: (s if loss else -s, {})},
    r"update must return \(state, info\)": {"update": lambda _, s, arm, loss: s},
    r"probabilities must return an array \[2\]": {"probabilities": lambda _, s: jnp.ones(3) / 3},
    "select must return one arm": {"select": lambda _, s, key: jnp.zeros(2, int)},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_all_three_refuse_it_in_the_same_words(fault):
    policy = variant(**FAULTS[fault])()
    for call in (jb.testing.check_policy, jb.Agent, lambda policy: jb.simulate(policy, ENV, 1)):
        with pytest.raises((ValueError, AssertionError), match=f"Mine.{fault}"):
            call(policy)


@pytest.mark.parametrize(("first", "later"), [(0.5, jnp.int32), (300, jnp.int8), (2, bool)])
def test_a_first_state_is_not_rounded_to_the_type_that_update_gives(first, later):
    def update(self, state, arm, loss):
        return arm.astype(later), {"before": state}

    policy = variant(init=lambda _: first, update=update)()
    assert jb.Agent(policy).state == first
    result = jb.simulate(policy, ENV, 1, record=jb.Record(info="before"))
    assert result.recorded["before"].item() == first


class Confident(Coin):
    horizon: int
    is_on: bool = True

    def update(self, state, arm, loss):
        return state + jnp.log(1.0 * self.horizon**2) * float(self.is_on is True), {}


class Periodic(Coin):
    period: int

    def update(self, state, arm, loss):
        return (state + 1) % self.period, {}


def test_swept_fields_compute_what_they_do_alone():
    policies = jb.stack([Confident(1000), Confident(100_000), Confident(1000, False)])
    np.testing.assert_allclose(
        jb.simulate(policies, ENV, 1).state.ravel(), [*np.log([1e6, 1e10]), 0], 1e-6
    )
    rates = jb.stack(map(ReadsItsField, (0.5, 4.0, 4.0)))
    assert jb.simulate(rates, ENV, 1).state.ravel().tolist() == [0, 2, 2]
    assert len(jb.explain(rates, ENV, 1).groups) == 2


@pytest.mark.parametrize(
    "grow", [lambda n: 2**n, lambda n: 1 << n, lambda n: n * 10**8, lambda n: n**9]
)
def test_no_arithmetic_on_a_swept_integer_overflows(grow):
    class Growing(Periodic):
        def update(self, state, arm, loss):
            return state + 1.0 * grow(self.period), {}

    assert len(jb.explain(jb.stack(map(Growing, (3, 40))), ENV, 1, engine="plain").groups) == 2


def test_swept_integers_that_cannot_overflow_share_a_program():
    policies = jb.stack(map(Periodic, (2, 3, 5)))
    assert jb.simulate(policies, ENV, 4).state.ravel().tolist() == [0, 1, 4]
    assert len(jb.explain(policies, ENV, 4).groups) == 1


@pytest.mark.parametrize("arm", [np.float32("nan"), np.float32(0.5), np.uint32(2**32 - 1)])
def test_an_arm_that_is_no_index_fails_the_run(arm):
    policy = variant(select=lambda _, state, key: jnp.asarray(arm))()
    assert jb.simulate(policy, ENV, 3, on_failure="mark").failed_at[0] == 1
    with pytest.raises(ValueError, match="the arm from Mine.select"):
        jb.Agent(policy).choose()


def test_one_arm_is_played():
    class Single(jb.Environment):
        def mean_losses(self, state, round):
            return jnp.ones(1)

        def step(self, state, round, arm, key):
            return state, 1.0

    policy = variant(num_arms=1, probabilities=lambda _, state: jnp.ones(1))()
    assert jb.simulate(policy, Single(), 5).regret[0, -1] == jb.Agent(policy).choose().arm == 0


def test_a_key_is_refused_as_a_seed_and_a_traced_call_in_words():
    with pytest.raises(ValueError, match="seed must be one whole number"):
        jb.simulate(Coin(), ENV, 5, seed=jax.random.key(0))
    with pytest.raises(ValueError, match="simulate runs on the host"):
        jax.vmap(lambda rate: jb.simulate(ReadsItsField(rate), ENV, 5).mean())(jnp.ones(2))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_after_a_fork_the_error_names_the_fix():
    script = """
import os, signal, jaxbandit as jb
policy = jb.baselines.Uniform(2)
agent = jb.Agent(policy)
if not os.fork():
    signal.alarm(60)
    play = lambda: jb.simulate(policy, jb.Stochastic([0.0, 1.0]), 5)
    for call in (agent.choose, lambda: jb.Agent(policy), play):
        try:
            call()
        except RuntimeError as error:
            print("spawn" in str(error), flush=True)
    os._exit(0)
os.wait()
"""
    command = [sys.executable, "-W", "ignore", "-c", script]
    assert subprocess.check_output(command, text=True, timeout=200).split() == ["True"] * 3
