"""What every environment must do."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.core.pytree import arguments
from jaxbandit.numerics.randomness import RandomBits, threefry
from jaxbandit.simulation.stacking import shape_of
from tests.contract import run_key

HORIZON, RUNS = 40, 3
FEATURES = np.array([[1.0, 0.0], [0.2, 0.9], [-0.6, 0.5]])
MEANS = FEATURES @ [0.4, -0.2]
TABLE = np.random.default_rng(0).standard_t(2, (HORIZON, 3))


def circle(round, speed):
    angle = speed * round.astype(float)
    return jnp.array([jnp.cos(angle), jnp.sin(angle)])


# Each takes a number in (0, 1], which may be traced.
BUILDERS = {
    "Stochastic": lambda x: jb.Stochastic(x * MEANS, jb.Gaussian([x, 0.0, 2.0])),
    "Bootstrap": lambda x: jb.Bootstrap(x * TABLE),
    "Replay": lambda x: jb.Replay(x * TABLE),
    "Empirical": lambda x: envs.Empirical([x * TABLE[: 9 + arm, arm] for arm in range(3)]),
    "Bernoulli": lambda x: envs.Bernoulli([0.5 * x, 0.6, x]),
    "TwoPoint": lambda x: envs.TwoPoint(x * MEANS, 1 + x, x),
    "LowerBound": lambda x: envs.LowerBound(3, 1 + x, x / 4, best_arm=1),
    "NegativeTail": lambda x: envs.NegativeTail(x * MEANS, 3 * x, x / 4),
    "Oblivious": lambda x: envs.Oblivious(
        circle, HORIZON, jb.StudentT(2 + x), features=x * FEATURES, parameters={"speed": x}
    ),
    "Switching": lambda x: envs.Switching([MEANS, -x * MEANS], 8 * x, envs.Stable(1 + x, skew=x)),
    "Drifting": lambda x: envs.Drifting([MEANS, -x * MEANS, MEANS[::-1]], 8 * x, envs.LogNormal(x)),
    "StochasticallyConstrained": lambda x: envs.StochasticallyConstrained(
        [0.0, x / 4, x / 2], envs.BernoulliNoise()
    ),
    "Punisher": lambda x: envs.Punisher(MEANS, x, envs.SkewedPareto(2 + x, skew=x), memory=7 * x),
    "Punisher, linear": lambda x: envs.Punisher(
        MEANS, x, envs.Pareto(2 + x), features=x * FEATURES
    ),
    "Corrupted": lambda x: envs.Corrupted(jb.Bootstrap(x * TABLE), 9 * x * x),
    "Corrupted, adaptive": lambda x: envs.Corrupted(
        jb.Stochastic(x * MEANS, jb.SymmetricPareto(2 + x)),
        5 * x * x,
        "adaptive",
        memory=3,
        features=FEATURES,
    ),
}
each_environment = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


class Seen(NamedTuple):
    loss: jax.Array


class Wanderer(jb.Policy):
    """Plays the arm that the digits of its summed losses name, so any slip changes the play."""

    num_arms: int = jb.static(default=3)

    def init(self):
        return jnp.zeros(())

    def select_from_bits(self, state, bits):
        return (jnp.abs(state) * 97.3137).astype(jnp.int32) % self.num_arms

    def update(self, state, arm, loss):
        return state + loss + 0.1237, Seen(loss)

    def is_sound(self, state):
        return jnp.isfinite(state)


class _Drawn(NamedTuple):
    streams: list

    def words(self, stream=0):
        return self.streams[stream]


def step_through(env, keys):
    policy = Wanderer()

    def one_round(states, inputs):
        (learnt, state), (round, key) = states, inputs
        arm, means = policy.select_from_bits(learnt, None), env.mean_losses(state, round)
        state, loss = env.step(state, round, arm, key)
        learnt, _ = policy.update(learnt, arm, loss)
        return (learnt, state), (means[arm] - means, loss, env.report(state))

    start = policy.init(), env.init(None)
    return jax.lax.scan(one_round, start, (jnp.arange(1, HORIZON + 1), keys))[1]


def test_every_environment_is_listed():
    classes = [getattr(envs, name) for name in envs.__all__ if name != "Environment"]
    public = {c for c in classes if isinstance(c, type) and issubclass(c, jb.Environment)}
    with_contexts = {envs.ChangingArms, envs.Sleeping}  # tests/game/test_contexts.py has these
    assert {type(build(1.0)) for build in BUILDERS.values()} == public - with_contexts


# Compiling is slow, and these add no code to a round that another case, or the policies' contract,
# does not run.
_COVERED = {"Stochastic", "Bootstrap", "Replay", "Bernoulli", "TwoPoint", "LowerBound"}


@pytest.mark.parametrize("name", sorted(BUILDERS.keys() - _COVERED))
def test_a_simulated_stack_equals_stepping_each_run(name, float64, monkeypatch):
    members = [BUILDERS[name](0.5), BUILDERS[name](0.875)]
    record = jb.Record(np.arange(1, HORIZON + 1), info="loss")
    result = jb.simulate(Wanderer(), jb.stack(members), HORIZON, RUNS, seed=3, record=record)

    # In place of a key, hand `step` the very bits that the simulator draws for the round.
    monkeypatch.setattr(RandomBits, "from_key", _Drawn)
    stepped = jax.jit(jax.vmap(step_through, (None, 0)))
    for index, env in enumerate(members):
        keys = run_key(3, index, np.arange(RUNS)[:, None])
        rounds = np.arange(1, HORIZON + 1, dtype=np.uint32)[None]
        bits = [threefry(keys, (rounds, np.uint32(stream))) for stream in (1, 2)]
        excess, losses, reported = jax.device_get(stepped(env, bits))
        np.testing.assert_allclose(result.recorded["loss"][index], losses, atol=1e-12)
        by_arm = excess.cumsum(1)
        best = by_arm.mean(0).argmax(1)
        expected = by_arm[:, np.arange(HORIZON), best]
        np.testing.assert_allclose(result.regret[index].mean(0), expected.mean(0), atol=1e-12)
        if not env.adaptive:
            np.testing.assert_allclose(result.regret[index], by_arm.max(2), atol=1e-12)
        for field, values in reported.items():
            np.testing.assert_allclose(result.recorded[field][index], values, atol=1e-12)


@each_environment
def test_passes_the_public_check(build):
    jb.testing.check_environment(build(0.875), rounds=8)


@each_environment
def test_can_be_built_from_traced_numbers(build, float64):
    traced = jax.jit(build)(0.875)
    assert shape_of(traced) == shape_of(build(0.875)) == shape_of(build(0.5))
    for ours, theirs in zip(*map(jax.tree.leaves, (traced, build(0.875))), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


@each_environment
def test_moment_bound_refuses_tracers_and_bad_orders(build):
    with pytest.raises(ValueError, match="on the host"):
        jax.eval_shape(lambda env: env.moment_bound(1.5), build(1.0))
    with pytest.raises(ValueError, match=r"epsilon must be in \(1, 2\]"):
        build(1.0).moment_bound(2.5)


@each_environment
def test_refuses_an_array_of_arms(build):
    def step(env, arm):
        return env.step(env.init(None), 1, arm, jax.random.key(0))

    for arms in (np.array([1]), np.arange(3)):
        with pytest.raises(ValueError, match="arm must be one number"):
            jax.eval_shape(step, build(1.0), arms)


@each_environment
def test_replace_equals_building_afresh(build):
    old, new = build(0.5), build(0.875)
    derived = getattr(new, "_derived", None) or {}
    replaced = dataclasses.replace(old, **{k: v for k, v in arguments(new) if k not in derived})
    jax.tree.map(np.testing.assert_array_equal, replaced, new)


def test_replace_renews_a_default_and_keeps_a_choice():
    constrained = envs.StochasticallyConstrained([0.0, 0.25])
    assert dataclasses.replace(constrained, means=[0.0, 0.5]).shift == 0.5
    chosen = dataclasses.replace(constrained, shift=0.75)
    assert dataclasses.replace(chosen, means=[0.0, 0.5]).shift == 0.75
    corrupted = envs.Corrupted(jb.Stochastic([0.0, 1.0]), 100)
    assert dataclasses.replace(corrupted, env=jb.Stochastic([2.0, 3.0])).decoy.tolist() == [3, 2]


@pytest.mark.parametrize("narrow", [np.int8, np.uint8])
def test_arms_and_rounds_may_be_narrow_integers(narrow):
    levels = np.arange(300.0)
    table = np.arange(300.0)[:, None] + 1000 * levels[None]
    expected = [
        (jb.Stochastic(levels, jb.Gaussian(0 * levels)), 100),
        (jb.Bootstrap([levels, levels]), 100),
        (envs.Switching(table, 1), 100_126),
        (envs.Corrupted(jb.Stochastic(levels), 299 * 200), 199),
        (envs.Punisher(levels, 1.0), 100),
    ]

    @jax.jit
    def losses(members, round, arm):
        return [env.step(env.init(None), round, arm, jax.random.key(0))[1] for env in members]

    members, values = zip(*expected, strict=True)
    np.testing.assert_array_equal(losses(members, narrow(127), narrow(100)), values)


def test_a_round_is_one_whole_number():
    env = envs.Switching([MEANS, -MEANS], 2)
    for round in (np.arange(1, 4), 2.5, -1, np.int64(2**32 + 1)):
        with pytest.raises(ValueError, match="round must be"):
            env.mean_losses((), round)


def test_a_state_of_another_environment_is_refused():
    clean = jb.Stochastic(MEANS)
    watching = envs.Corrupted(jb.Stochastic([0.0, 1.0]), 1, "adaptive")
    for env, other in [
        (envs.Punisher(MEANS, 1.0), envs.Punisher([0.0, 1.0], 1.0)),
        (envs.Corrupted(clean, 1, "adaptive"), watching),
        (envs.Corrupted(clean, 1, "adaptive"), envs.Corrupted(clean, 1)),
    ]:
        with pytest.raises(ValueError, match="state"):
            env.mean_losses(other.init(None), 1)


@each_environment
@pytest.mark.parametrize("method", ["mean_losses", "step"])
def test_a_subclass_inherits_no_false_moment_bound(build, method):
    env = build(1.0)
    parent = type(env)

    def tenfold(self, *given):
        return jax.tree.map(lambda leaf: 10 * leaf, getattr(parent, method)(self, *given))

    louder = type("Louder", (parent,), {method: tenfold})(**dict(arguments(env)))
    if parent is envs.Oblivious and method == "mean_losses":
        same = dataclasses.replace(env, features=10 * env.features)
        assert louder.moment_bound(1.5) == pytest.approx(same.moment_bound(1.5), rel=1e-5)
    else:
        with pytest.raises(NotImplementedError, match=f"Louder has its own {method}"):
            louder.moment_bound(1.5)


def test_a_subclass_may_build_on_the_inherited_moment_bound():
    class Doubled(jb.Stochastic):
        def step(self, state, round, arm, key):
            return state, 2 * super().step(state, round, arm, key)[1]

        def moment_bound(self, epsilon):
            return 2**epsilon * super().moment_bound(epsilon)

    class Named(jb.Stochastic):
        title = "the same losses"

    assert Doubled([0.0, 3.0]).moment_bound(2.0) == 36
    assert Named([0.0, 3.0]).moment_bound(2.0) == 9


def test_no_shortcut_overrules_a_newer_step():
    class Quick(jb.Stochastic):
        def step_from_bits(self, state, round, arm, bits):
            return state, 1.0

    bits = RandomBits.from_key(jax.random.key(0))
    for parent in (jb.Stochastic, Quick):
        newer = type("Newer", (parent,), {"step": lambda self, state, *_: (state, 7.0)})
        assert newer(MEANS).step_from_bits((), 1, 0, bits)[1] == 7


def test_only_those_that_watch_the_play_are_adaptive():
    adaptive = {name for name, build in BUILDERS.items() if build(1.0).adaptive}
    assert adaptive == {"Punisher", "Punisher, linear", "Corrupted, adaptive"}


def test_a_subclass_with_its_own_means_is_adaptive_and_loses_them():
    class Rising(jb.Stochastic):
        def mean_losses(self, state, round):
            return round * jnp.asarray(self.means)

    env = Rising([1.0, 2.0])
    assert env.adaptive
    assert jax.jit(env.step)((), 5, 1, jax.random.key(0))[1] == 10
