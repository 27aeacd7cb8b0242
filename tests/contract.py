"""What every policy must do. A test module subclasses `Contract` and gives it a `case` fixture."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.core.compat import initial_state
from jaxbandit.core.pytree import arguments
from jaxbandit.numerics.randomness import RandomBits, threefry

FEATURES = np.array([[1.0, 0.0], [0.1, 0.9], [-0.6, 0.7], [-0.3, -0.8]])
NUM_ARMS = len(FEATURES)
HORIZON = 120
LOSSES = FEATURES @ [0.4, -0.2] + 0.2 * np.random.default_rng(0).standard_t(2, (HORIZON, NUM_ARMS))


class Case(NamedTuple):
    # (epsilon, sigma) -> a policy for FEATURES and HORIZON. It may ignore either.
    build: Callable
    # False for an algorithm whose published rule depends on the unit of loss.
    scale_free: bool = True


def cases(**by_name):
    return pytest.fixture(params=list(by_name))(lambda self, request: by_name[request.param])


def has_probabilities(policy):
    return type(policy).probabilities is not jb.Policy.probabilities


def run_key(seed, instance, run):
    """The two words from which `simulate` draws a run."""
    counter = (jnp.asarray(part, jnp.uint32) for part in np.broadcast_arrays(instance, run))
    return threefry((np.uint32(0), np.uint32(seed)), tuple(counter))


def key_of(seed):
    return (jnp.asarray(seed, jnp.uint32),) * 2


def play(policy, losses, key):
    """A user's own scan: the arms played, the distributions, and whether each state was sound."""

    def one_round(state, inputs):
        row, bits = inputs[0], RandomBits(key, inputs[1])
        if type(policy).select is jb.Policy.select:
            arm = policy.select_from_bits(state, bits)
        else:
            arm = policy.select(state, bits.key())
        p = policy.probabilities(state) if has_probabilities(policy) else jnp.eye(NUM_ARMS)[arm]
        state, _ = policy.update(state, arm, row[arm])
        return state, (arm, p, policy.is_sound(state))

    start = initial_state(policy, RandomBits(key, 0).key())
    return jax.lax.scan(one_round, start, (losses, np.arange(1, HORIZON + 1)))[1]


jitted_play = jax.jit(play)


def numpy_state(policy):
    return jax.tree.map(lambda like: np.ones(like.shape, like.dtype), jax.eval_shape(policy.init))


def with_one_more_arm(policy):
    given = dict(arguments(policy))
    if "features" in given:
        changes = {"features": np.vstack([FEATURES, [0.5, 0.5]])}
    else:
        changes = {"num_arms": NUM_ARMS + 1}
    return dataclasses.replace(policy, **changes)


@pytest.mark.usefixtures("float64")
class Contract:
    def test_passes_the_public_check(self, case):
        jb.testing.check_policy(case.build(1.5, 1.0), losses=LOSSES)

    def test_a_new_epsilon_or_sigma_does_not_retrace(self, case):
        chex.clear_trace_counter()
        counted = jax.jit(chex.assert_max_traces(lambda *given: jitted_play(*given), n=1))
        for epsilon, sigma in [(1.5, 1.0), (1.2, 3), (2, np.float32(0.5))]:
            counted.trace(case.build(epsilon, sigma), LOSSES, key_of(0))

    def test_plays_the_same_in_any_unit_of_loss(self, case):
        if not case.scale_free:
            pytest.skip("the published rule is not scale-free")
        arms, p, _ = jitted_play(case.build(1.5, 1.0), LOSSES, key_of(0))
        for unit in (1e-6, 1e6):
            scaled = jitted_play(case.build(1.5, unit**1.5), unit * LOSSES, key_of(0))
            np.testing.assert_array_equal(scaled[0], arms)
            np.testing.assert_allclose(scaled[1], p, rtol=1e-8)

    @pytest.mark.thorough
    def test_can_be_built_and_played_under_vmap(self, case):
        settings = [(1.5, 1.0, 0), (1.3, 0.7, 1), (2.0, 2.0, 2)]
        built_inside = jax.vmap(lambda e, s, seed: play(case.build(e, s), LOSSES, key_of(seed)))
        arms, p, _ = jax.jit(built_inside)(*map(np.array, zip(*settings, strict=True)))
        for index, (epsilon, sigma, seed) in enumerate(settings):
            alone = jitted_play(case.build(epsilon, sigma), LOSSES, key_of(seed))
            assert len(np.unique(alone[0])) > 1
            np.testing.assert_allclose(alone[1].sum(1), 1, rtol=1e-10)
            np.testing.assert_array_equal(arms[index], alone[0])
            np.testing.assert_allclose(p[index], alone[1], rtol=1e-8)

    @pytest.mark.parametrize("bad", [np.nan, np.inf])
    def test_a_non_finite_loss_is_not_hidden(self, case, bad):
        losses = LOSSES.copy()
        losses[50] = bad
        _, _, is_sound = jitted_play(case.build(1.5, 1.0), losses, key_of(0))
        assert is_sound[:50].all()
        assert not is_sound[50:].any()

    def test_bad_feedback_on_the_host_is_an_error(self, case):
        policy = case.build(1.5, 1.0)
        state = numpy_state(policy)
        for arm, loss, cause in [(NUM_ARMS, 0.0, "arm"), (-1, 0.0, "arm"), (0, np.nan, "loss")]:
            with pytest.raises(ValueError, match=cause):
                policy.update(state, arm, loss)

    def test_an_array_for_one_round_is_refused_under_jit(self, case):
        policy = case.build(1.5, 1.0)
        state = numpy_state(policy)
        for size in (1, NUM_ARMS):
            with pytest.raises(ValueError, match="arm"):
                jax.eval_shape(policy.update, state, np.zeros(size, int), 0.5)
            with pytest.raises(ValueError, match="loss"):
                jax.eval_shape(policy.update, state, 0, np.zeros(size))

    def test_a_state_of_another_size_is_refused(self, case):
        policy = case.build(1.5, 1.0)
        fitting, other = numpy_state(policy), numpy_state(with_one_more_arm(policy))
        if jax.tree.map(np.shape, fitting) == jax.tree.map(np.shape, other):
            pytest.skip("the state does not depend on the number of arms")
        uses = [
            policy.is_sound,
            lambda state: policy.select(state, jax.random.key(0)),
            lambda state: policy.update(state, 0, 0.5),
        ]
        for use in uses + [policy.probabilities] * has_probabilities(policy):
            with pytest.raises(ValueError, match="arms"):
                jax.eval_shape(use, other)

    def test_takes_a_numpy_state_a_narrow_arm_and_a_probability_or_says_why_not(self, case):
        policy = case.build(1.5, 1.0)
        state = numpy_state(policy)

        def one_round(key, arm, loss):
            return policy.select(state, key), policy.update(state, arm, loss)[0]

        _, after = jax.eval_shape(one_round, jax.random.key(0), np.uint8(1), 0.5)
        chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
        refusal = "probability"
        try:
            jax.eval_shape(lambda p: policy.update(state, 1, 0.5, probability=p), 0.25)
        except ValueError as error:
            refusal = str(error)
        assert "probability" in refusal

    def test_replace_equals_building_afresh(self, case):
        old, new = case.build(1.5, 1.0), case.build(1.8, 0.6)
        # Only what the case passes to the constructor is replaced; defaults must follow from it.
        cls, passed = type(new), {}
        signature = inspect.signature(cls.__init__)

        def note(*values, **named):
            passed.update(list(signature.bind(*values, **named).arguments.items())[1:])

        with mock.patch.object(cls, "__init__", note):
            case.build(1.8, 0.6)
        chex.assert_trees_all_equal(dataclasses.replace(old, **passed), new)

    def test_does_not_play_past_its_horizon_in_silence(self, case):
        policy = case.build(1.5, 1.0)
        policy.check_horizon(HORIZON)
        if getattr(policy, "horizon", None) is not None:
            with pytest.raises((ValueError, UserWarning), match="horizon"):
                policy.check_horizon(100 * HORIZON)

    def test_a_simulated_stack_equals_stepping_each_run(self, case):
        policies = [case.build(1.5, 1.0), case.build(1.8, 0.6)]
        result = jb.simulate(
            jb.stack(policies), jb.Replay(LOSSES), HORIZON, runs=3, seed=7, check_moments=False
        )
        for policy, regret in zip(policies, result.regret, strict=True):
            p = np.asarray(jitted_play(policy, LOSSES, run_key(7, 0, 2))[1])
            expected = np.cumsum((p * LOSSES).sum(1)) - np.cumsum(LOSSES, 0).min(1)
            np.testing.assert_allclose(regret[2], expected[result.rounds - 1], rtol=1e-8, atol=1e-9)
