"""What all baselines must do with states, logs, `dataclasses.replace` and subclasses."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import baselines as b
from jaxbandit.analysis.catalogue import build_policy
from jaxbandit.core import pytree
from tests.baselines.linear import helpers
from tests.baselines.multi_armed.stepping import keys, play
from tests.contract import FEATURES

NAMES = sorted({getattr(b, name).__name__ for name in b.__all__})
CONTEXTUAL = [name for name in NAMES if issubclass(getattr(b, name), jb.ContextualPolicy)]


def build(name, features=FEATURES, epsilon=1.5, sigma=1.0, horizon=100, **options):
    facts = {"num_arms": len(features), "features": features, "horizon": horizon}
    return build_policy(name, epsilon=epsilon, sigma=sigma, **facts, **options)


def blank_state(policy):
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), jax.eval_shape(policy.init))


@pytest.mark.parametrize("name", NAMES)
def test_a_numpy_state_can_be_closed_over_and_one_for_other_arms_is_refused(name):
    policy, fewer = build(name), build(name, FEATURES[:3])
    state = blank_state(policy)
    after, _ = jax.eval_shape(lambda arm, p: policy.update(state, arm, 0.5, probability=p), 0, 0.5)
    assert jax.tree.map(np.shape, state) == jax.tree.map(lambda leaf: leaf.shape, after)
    if name == "Uniform" or name in CONTEXTUAL:  # its state is the same for any number of arms
        return
    calls = [
        fewer.is_sound,
        functools.partial(fewer.select, key=keys(1)[0]),
        functools.partial(fewer.update, arm=0, loss=0.5),
    ]
    has_closed_form = type(fewer).probabilities is not jb.Policy.probabilities
    for call in [*calls, fewer.probabilities] if has_closed_form else calls:
        with pytest.raises(ValueError, match="which has 3 arms"):
            call(state)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("APE2", {"horizon": 50}),
        ("MENU", {"block_length": 3}),
        *((name, {"features": np.eye(4)}) for name in ["OFUL", *CONTEXTUAL]),
    ],
)
def test_a_state_of_other_sizes_is_refused(name, change):
    with pytest.raises(ValueError, match="does not have the shapes"):
        build(name).is_sound(blank_state(build(name, **change)))


@pytest.mark.parametrize("name", NAMES)
def test_replacing_an_argument_equals_building_afresh(name):
    def built(**changes):
        policy = build(name, **changes)
        return policy.policy if name in CONTEXTUAL else policy

    policy = built()
    changes = {"features": 3 * FEATURES[:3], "epsilon": 1.9, "sigma": 9.0, "horizon": 5000}
    for argument, value in changes.items():
        if hasattr(policy, argument):
            replaced = dataclasses.replace(policy, **{argument: value})
            found, expected = map(jax.tree.flatten, (replaced, built(**{argument: value})))
            np.testing.assert_equal(found[0], expected[0])
            assert found[1] == expected[1]


def test_replacing_keeps_what_was_given():
    policy = dataclasses.replace(build("MENU", central_moment=0.3, block_length=5), sigma=9.0)
    assert (policy.central_moment, policy.block_length) == (0.3, 5)


@pytest.mark.parametrize("name", [*helpers.WITH_MOMENTS, "Exp2"])
def test_a_linear_baseline_warns_past_its_horizon(name):
    build(name).check_horizon(100)
    with pytest.warns(UserWarning, match="built for a horizon of 100.*horizon=101"):
        build(name).check_horizon(101)


@pytest.mark.parametrize("name", ["Exp3", "TsallisINF", "HTINF", "AdaTINF", "UniINF"])
def test_a_log_may_keep_playing_an_arm_that_was_given_up(name):
    # With no skipping, each loss is weighted by a probability that the last one made smaller.
    options = {} if name in ("Exp3", "TsallisINF") else {"threshold_scale": 1e30}
    losses = np.tile([[1.0], [1.0], [0.0]], (400, 2))
    played = play(build(name, FEATURES[:2], **options), losses, np.ones(1200, int))
    assert played["sound"].all()
    np.testing.assert_allclose(played["p"][-1], [1, 0], atol=1e-3)


def test_phased_elimination_leaves_out_an_arm_that_it_cannot_draw():
    policy = b.MEDPEVariant(np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]), 1.5, 1.0)
    played = jax.jit(lambda arm: policy.update(policy.init(), arm, 1.0)[0].played)
    assert (played(0), played(2)) == (1, 0)


@pytest.mark.parametrize("name", ["SupBTC", "SupBMM"])
def test_the_levels_do_not_favour_the_first_arm(name):
    policy, means = build(name, np.eye(3), horizon=3000), np.array([0.1, 0.5, 0.5])
    for listed in (means, means[::-1]):
        arms = helpers.play(policy, np.tile(listed, (3000, 1)))["arm"]
        np.testing.assert_allclose(np.bincount(arms, minlength=3), 1000, rtol=0.15)


class Exploring(b.Exp3):
    """Its fields mean what it likes, whatever they mean in other baselines."""

    epsilon: float = 0.5

    def probabilities(self, state):
        return (1 - self.epsilon) * super().probabilities(state) + self.epsilon * jnp.eye(2)[1]


class Counting(b.Exp3):
    def init(self):
        return super().init(), 0

    def probabilities(self, state):
        return super().probabilities(state[0])

    def update(self, state, arm, loss):
        inner, info = super().update(state[0], arm, loss)
        return (inner, state[1] + 1), info


@pytest.mark.parametrize(("subclass", "p"), [(Exploring, 0.75), (Counting, 0.5)])
def test_a_subclass_is_weighted_by_the_probabilities_that_it_plays(subclass, p):
    policy = subclass(2)
    _, info = jax.jit(lambda: policy.update(policy.init(), 1, 0.3))()
    np.testing.assert_allclose(info.estimate, [0, 0.3 / p], rtol=1e-6)


@pytest.mark.parametrize("name", ["Uniform", "UCB1", "APE2", "OFUL", "Exp3"])
def test_a_subclass_draws_from_the_probabilities_that_it_wrote(name):
    original = build(name)
    subclass = type("Last", (type(original),), {"probabilities": lambda *_: jnp.eye(4)[3]})
    arguments = (each.name for each in dataclasses.fields(original) if each.init)
    policy = subclass(**{each: getattr(original, each) for each in arguments})
    draw = jax.jit(jax.vmap(lambda key: policy.select(blank_state(policy), key)))
    assert (draw(keys(20)) == 3).all()


class Redeclaring(b.Exp3):
    learning_rate_scale: float = 2.0
    horizon: int = jb.static(default=100)
    delta: float = -1.0


def test_a_field_keeps_its_check_when_a_subclass_declares_it_again():
    policy = Redeclaring(2, horizon=1e3)
    assert (type(policy.horizon), policy.horizon, policy.delta) == (int, 1000, -1)
    with pytest.raises(ValueError, match="learning_rate_scale must be in"):
        Redeclaring(2, learning_rate_scale=0)


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_is_checked(name):
    policy = build(name)
    for argument, _ in pytree.arguments(policy):
        with pytest.raises(ValueError, match=argument):
            dataclasses.replace(policy, **{argument: np.nan})
