"""Hvt-UCB on features that change."""

import collections
import dataclasses

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.baselines import ContextualHvtUCB, HvtUCB
from tests.baselines.linear import plain
from tests.baselines.linear.helpers import play
from tests.baselines.linear.test_rules import DEPENDENT, GENERAL, HUBER, NOISE, ROUNDS, THETA

OPTIONS = {"parameter_bound": 0.95, "central_moment": 0.1, "radius_scale": 0.001}


def build(longest):
    return ContextualHvtUCB(
        6, 1.4, 0.8, ROUNDS, feature_dimension=3, feature_bound=longest, **OPTIONS
    )


@jax.jit
def play_changing(policy, features, losses, awake):
    def one_round(state, inputs):
        x, row, available = inputs
        context = jb.Context(features=x, available=available)
        arm = policy.select(state, jax.random.key(0), context)
        state, _ = policy.update(state, arm, row[arm], context)
        return state, (arm, x @ state.parameter.value, policy.is_sound(state))

    return jax.lax.scan(one_round, policy.init(), (features, losses, awake))[1]


@pytest.mark.usefixtures("float64")
def test_agrees_with_the_plain_rule_in_every_branch():
    rng, seen = np.random.default_rng(0), collections.Counter()
    features = rng.normal(size=(ROUNDS, 6, 3)) / 2
    awake = (rng.random((ROUNDS, 6)) < 0.6) | (np.arange(6) == 5)
    losses, longest = features @ THETA + NOISE, np.linalg.norm(features, axis=-1).max()
    steps = plain.hvt_ucb(features, losses, seen, 1.4, 0.8, awake=awake, **OPTIONS)
    arms, estimates = zip(*steps, strict=True)
    found = play_changing(build(longest), features, losses, awake)
    assert found[2].all()
    np.testing.assert_array_equal(found[0], arms)
    np.testing.assert_allclose(found[1], estimates, rtol=1e-9, atol=1e-10)
    assert {branch for branch, count in seen.items() if count} == HUBER


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("features", [GENERAL, DEPENDENT])
def test_on_fixed_features_it_plays_as_hvt_ucb(features):
    losses, longest = features @ THETA + NOISE, np.linalg.norm(features, axis=1).max()
    expected = play(HvtUCB(features, 1.4, 0.8, ROUNDS, **OPTIONS), losses)
    shown, awake = np.tile(features, (ROUNDS, 1, 1)), np.ones(losses.shape, bool)
    arms, estimates, _ = play_changing(build(longest), shown, losses, awake)
    np.testing.assert_array_equal(arms, expected["arm"])
    np.testing.assert_allclose(estimates, expected["estimates"], rtol=1e-9, atol=1e-10)


def test_learns_in_a_simulation_with_late_losses_and_sleeping_arms():
    changing = jb.environments.ChangingArms(6, THETA, jb.StudentT(1.8, 0.2))
    env = jb.environments.Sleeping(changing)
    policy = ContextualHvtUCB(
        6, 1.5, env.moment_bound(1.5), 2000, feature_dimension=3, radius_scale=1e-3
    )
    regret = jb.simulate(policy, env, 2000, runs=2, delay=3).regret[:, -1]
    # Each mean is uniform on +-|theta|, so uniform play among about four arms loses about 0.55.
    assert (regret < 0.2 * 0.55 * 2000).all()


def test_keeps_the_contract_and_loads_as_an_agent(tmp_path):
    policy, context = build(1.0), jb.Context(features=GENERAL)
    jb.testing.check_policy(policy, context=context)
    agent = jb.Agent(policy)
    agent.observe(agent.choose(context), 0.3)
    agent.save(tmp_path / "agent.npz")
    assert jb.Agent.load(tmp_path / "agent.npz").choose(context).arm == agent.choose(context).arm


def test_defaults_and_bad_arguments():
    policy = ContextualHvtUCB(6, 2.0, 4.0, 100, feature_dimension=9, feature_bound=3.0)
    assert policy._rule.parameter_bound == pytest.approx(9**0.5 * 2 / 3)
    assert dataclasses.replace(policy, horizon=1000)._rule.delta == 1 / 8000
    with pytest.raises(ValueError, match="feature_bound must be in"):
        build(0.0)
    with pytest.raises(ValueError, match="needs context.features with 9 features, but it has 3"):
        policy.probabilities(policy.init(), jb.Context(features=GENERAL))
    with pytest.warns(UserWarning, match="built for a horizon of 100"):
        policy.check_horizon(101)
