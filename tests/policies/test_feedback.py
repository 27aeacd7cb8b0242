"""Late losses, logs, awkward states and gradients."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.policies.test_contract import general

FEATURES = np.array([[1.0, 0.0, 2.0], [0.1, 0.9, 0.2], [-0.6, 0.7, -1.2], [-0.3, -0.8, -0.6]])
MEANS = FEATURES @ [0.4, -0.2, 0.1]
BUILDERS = {
    "BonusINF": lambda *moment, **more: jb.BonusINF(4, *moment, **more),
    "BonusExp2": lambda *moment, **more: jb.BonusExp2(FEATURES, *moment, 1000, **more),
    "LinearHTSPM": lambda *moment, **more: jb.LinearHTSPM(FEATURES, *moment, **more),
}
each_algorithm = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def state_after(policy, totals):
    state = policy.init()
    state = state._replace(cumulative_loss=state.cumulative_loss.add(totals).less_minimum())
    return policy.update(state, 0, 0.0)[0]


@each_algorithm
def test_late_estimates_are_unbiased_and_clipped_after_weighting(build, float64):
    policy, earlier = build(1.5, 2.0, threshold_scale=10), np.array([0.1, 0.2, 0.7 - 1e-9, 1e-9])

    @jax.jit
    def infos():
        state = state_after(policy, np.array([0.0, 900, 300, 50]))
        update = jax.vmap(lambda *feedback: policy.update(state, *feedback)[1])
        feedback = jnp.arange(4), MEANS
        return update(*feedback, earlier), update(*feedback)

    late, unweighted = jax.device_get(infos())
    mean, wrong = earlier @ late.estimate, earlier @ unweighted.estimate
    np.testing.assert_allclose(mean - mean[0], MEANS - MEANS[0], atol=1e-9)
    assert not np.allclose(wrong - wrong[0], MEANS - MEANS[0], atol=0.05)
    assert late.clipped.tolist() == [False, False, False, True]


def test_bad_feedback_is_named_on_the_host_and_spoils_a_compiled_state():
    policy = jb.BonusINF(300, 1.5, 1.0)
    state = jax.device_get(jax.jit(policy.init)())
    for feedback, cause in [
        ((jnp.arange(300), 0.1), "arm must be one number"),
        ((1.0, 0.1), "arm must be an integer"),
        ((0, np.zeros(300)), "loss must be one number"),
        ((0, 1e300), "does not fit"),
        *(((0, 0.1, bad), "probability") for bad in (0, 1.1, np.nan, 1e-60, np.ones(300))),
    ]:
        with pytest.raises(ValueError, match=cause):
            policy.update(state, *feedback)
    # The state is NumPy's, and is closed over; 300 does not fit the arm's type.
    update = jax.jit(lambda *feedback: policy.update(state, *feedback))
    after, info = update(np.uint8(3), 1, 0.25)
    assert policy.is_sound(after)
    np.testing.assert_allclose(info.estimate, 4 * (np.arange(300) == 3), rtol=1e-6)
    for bad in (0.0, -0.5, 1.1, np.nan):
        assert not policy.is_sound(update(np.uint8(3), 1, bad)[0])


@each_algorithm
def test_every_method_refuses_a_state_for_other_arms(build):
    policy, state = build(1.5, 1.0), jax.eval_shape(jb.BonusINF(3, 1.5, 1.0).init)
    for method, more in [
        (policy.probabilities, ()),
        (policy.is_sound, ()),
        (policy.select, (jax.random.key(0),)),
        (policy.update, (0, 0.0)),
    ]:
        with pytest.raises(ValueError, match="has 4 arms"):
            jax.eval_shape(method, state, *more)


def test_the_default_is_sound_takes_an_init_with_a_key_and_checks_shapes():
    class Random(jb.Policy):
        def init(self, key):
            return jax.random.normal(key, (3,)).at[0].set(jnp.inf)

    assert Random().is_sound(np.array([np.inf, 0, 1]))
    assert not Random().is_sound(np.array([0, np.inf, 1]))
    with pytest.raises(ValueError, match="shape"):
        Random().is_sound(np.zeros(1))


def test_a_log_may_play_an_arm_of_probability_zero():
    policy = jb.BonusINF(4, 1.01, 1.0, bonus_scale=0, threshold_scale=10)
    state = jax.jit(state_after)(policy, np.array([0, 1e9, 1e9, 1e9]))
    assert policy.probabilities(state)[1] == 0
    for loss in (0.0, 1.0, -100.0):
        after, _ = jax.jit(policy.update)(state, 1, loss)
        np.testing.assert_allclose(policy.probabilities(after), [1, 0, 0, 0], atol=1e-6)


def test_bonus_exp2_warns_past_its_horizon():
    policy = BUILDERS["BonusExp2"](1.5, 1.0)
    policy.check_horizon(1000)
    late = jax.jit(policy.init)()._replace(round=np.int32(1001))
    with pytest.warns(UserWarning, match="horizon of 1,000"):
        jax.eval_shape(lambda: policy.update(late, 0, 0.0))


def test_a_new_algorithm_plays_what_its_hooks_say():
    class Hedge(jb.BonusFTRL):
        num_arms, epsilon, sigma = 2, 2.0, 4.0

        def plan_round(self, round, cumulative_loss, rate_state, last):
            return jb.numerics.shannon_ftrl(cumulative_loss, 1), 1, 5, 0.5

        def estimate_and_bonus(self, plan, p, arm, loss):
            return jax.nn.one_hot(arm, 2) * loss / p, jnp.array([0.0, 0.25])

    policy = Hedge()
    state, update = policy.init(), jax.jit(policy.update)
    # In units of 2, the first estimate is 1, and the second is clipped.
    for loss in (1.0, 50.0):
        state, _ = update(state, 0, loss)
    assert float(policy.probabilities(state)[0]) == pytest.approx(0.25 + 0.5 / (1 + np.exp(1.5)))


def test_replace_equals_building_afresh():
    wider = np.random.default_rng(0).normal(size=(30, 3))
    for replaced, fresh in [
        (dataclasses.replace(policy, features=wider), type(policy)(wider, 1.5, 1.0, *horizon))
        for policy, *horizon in [
            (BUILDERS["BonusExp2"](1.5, 1.0), 1000),
            (BUILDERS["LinearHTSPM"](1.5, 1.0),),
        ]
    ]:
        jax.tree.map(np.testing.assert_array_equal, replaced, fresh)
    assert dataclasses.replace(general(1.5, 1.0), num_arms=5).exploration.tolist() == [0.2] * 5
    given = BUILDERS["LinearHTSPM"](1.5, 1.0, alpha=0.6)
    assert dataclasses.replace(given, features=wider).alpha == 0.6


@each_algorithm
@pytest.mark.optimised
def test_gradients_agree_with_finite_differences(build, float64):
    random = np.random.default_rng(0)
    arms, losses = random.integers(4, size=12), random.normal(size=12)

    def outcome(numbers):
        epsilon, sigma, rate, scale, probability = numbers
        policy = build(epsilon, sigma, learning_rate_scale=rate, threshold_scale=20.0)
        state, _ = jax.lax.scan(
            lambda state, feedback: policy.update(state, *feedback, probability),
            policy.init(),
            (arms, scale * losses),
        )
        return policy.probabilities(state) @ MEANS

    at, both = np.array([1.6, 0.8, 3.0, 1.0, 0.3]), jax.jit(jax.value_and_grad(outcome))
    slopes = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert np.abs(slopes).min() > 1e-5
    np.testing.assert_allclose(both(at)[1], slopes, rtol=1e-5)
