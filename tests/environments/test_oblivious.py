import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import environments as envs
from tests.environments.playing import means_at, play

LAST = 2**31 - 2
PEAK = 1.0
ROWS = np.array([[0.0, 1.0], [2.0, 0.0], [-3.0, 0.5]])
FEATURES = np.array([[1.0, 0.0], [0.2, 0.9], [-0.6, 0.5]])


@pytest.mark.parametrize("period", [1, 3, 2**24 + 1, LAST])
def test_switching_and_drifting_are_exact_at_any_round(period):
    edges = [k * period + offset for k in (0, 1, 2, 3, 100) for offset in (0, 1, 2)]
    rounds = np.clip([*edges, 2**24 + 1, 2**30 + 7, LAST - 1, LAST], 1, LAST)
    phase, elapsed = np.divmod(rounds - 1, period)
    switched = means_at(envs.Switching(ROWS, period), rounds)
    np.testing.assert_array_equal(switched, ROWS[phase % 3])
    progress = (elapsed / period)[:, None]
    drifted = (1 - progress) * ROWS[phase % 3] + progress * ROWS[(phase + 1) % 3]
    np.testing.assert_allclose(means_at(envs.Drifting(ROWS, period), rounds), drifted, atol=1e-6)


def test_each_row_may_have_a_period_of_its_own():
    lengths, rounds = [4, 1, 7], np.arange(1, 31)
    phase = np.resize(np.repeat([0, 1, 2], lengths), 30)
    np.testing.assert_array_equal(means_at(envs.Switching(ROWS, lengths), rounds), ROWS[phase])
    corners = np.cumsum([1, *lengths * 3])
    lines = [np.interp(rounds, corners, np.resize(column, 10)) for column in ROWS.T]
    drifted = means_at(envs.Drifting(ROWS, np.array(lengths)), rounds)
    np.testing.assert_allclose(drifted, np.transpose(lines), atol=1e-6)


def test_a_simulation_meets_uneven_change_points():
    outage = envs.Switching([[0.0, 1.0], [9.0, 1.0], [0.0, 1.0]], [10, 3, 50])
    result = jb.simulate(jb.baselines.Uniform(2), outage, 20, runs=2, comparator="round")
    np.testing.assert_allclose(result.regret[..., -1], 17 * 0.5 + 3 * 4)


@pytest.mark.parametrize("regime", [envs.Switching, envs.Drifting])
def test_a_cycles_moment_bound_is_that_of_its_worst_row(regime):
    assert regime(ROWS, 5, jb.Gaussian([1.0, 2.0])).moment_bound(2.0) == pytest.approx(9 + 1)
    assert regime(ROWS, 5, jb.Gaussian([1.0, 4.0])).moment_bound(2.0) == pytest.approx(1 + 16)


def test_constrained_phases_grow_by_1_6_to_the_last_round():
    lengths = [-(-(16**j) // 10**j) for j in range(44)]
    assert lengths[:7] == [1, 2, 3, 5, 7, 11, 17]
    ends = np.cumsum(lengths)
    assert ends[-1] < LAST < ends[-1] + 1.6 * lengths[-1]
    env = envs.StochasticallyConstrained([0.0, 0.125, 0.125])
    alternating = np.array([[0.875, 1, 1], [0, 0.125, 0.125]] * 22)
    np.testing.assert_array_equal(means_at(env, ends), alternating)
    np.testing.assert_array_equal(means_at(env, ends + 1), alternating[::-1])


def test_constrained_bernoulli_losses():
    env = envs.StochasticallyConstrained([0.0, 0.3], envs.BernoulliNoise())
    arms = np.arange(20_000) % 2
    means, losses, _ = play(env, arms)
    means = means[np.arange(len(arms)), arms].astype(float).round(5)
    assert set(losses) == {0, 1}
    for mean in (0, 0.3, 0.7, 1):
        drawn = losses[means == mean]
        assert abs(drawn.mean() - mean) <= 4 * (mean * (1 - mean) / len(drawn)) ** 0.5
    assert env.moment_bound(1.5) == 1


def test_constrained_takes_any_shift_and_features_with_an_intercept():
    instance = envs.random_sphere(5, 2, intercept=0.0)
    env = envs.StochasticallyConstrained(instance.means, shift=-4, features=instance.features)
    np.testing.assert_allclose(means_at(env, [1, 2]), [instance.means - 4, instance.means], 1e-6)
    assert env.moment_bound(2.0) == pytest.approx((instance.means.min() - 4) ** 2)


def blip(round, at, height):
    return jnp.array([jnp.where(round == at, height, 0.5), 0.0])


def test_moment_bound_looks_at_every_round_and_no_more():
    horizon = 2**21 + 5
    for at, expected in [(1, 9), (2**20, 9), (2**20 + 1, 9), (horizon, 9), (horizon + 1, 0.25)]:
        env = envs.Oblivious(blip, horizon, jb.Gaussian(), parameters={"at": at, "height": -3.0})
        assert env.moment_bound(2.0) == pytest.approx(expected + 1)


@pytest.mark.parametrize("horizon", [100, 2**23])
def test_moment_bound_sees_the_new_value_of_a_global(horizon, monkeypatch):
    env = envs.Oblivious(lambda t: jnp.array([0.0, jnp.where(t == horizon, PEAK, 0.0)]), horizon)
    for height in (2.0, 3.0):
        monkeypatch.setitem(globals(), "PEAK", height)
        assert env.moment_bound(2.0) == height**2


def test_a_function_sees_exact_rounds_and_may_give_theta():
    at = 2**24 + 1
    env = envs.Oblivious(blip, at + 1, features=FEATURES, parameters={"at": at, "height": 2.0})
    expected = np.outer([np.nan, 0.5, 2, 0.5, np.nan], FEATURES[:, 0])
    np.testing.assert_allclose(means_at(env, [0, at - 1, at, at + 1, at + 2]), expected, 1e-6)
    assert env.num_arms == 3


def test_bernoulli_means_that_no_constructor_saw_give_no_loss():
    def build(height):
        parameters = {"at": 2, "height": height}
        return envs.Oblivious(blip, 3, envs.BernoulliNoise(), parameters=parameters)

    assert np.isnan(play(jax.jit(build)(1.5), [0, 0, 0])[1]).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="arm 0 reaches 1.5"):
        jax.eval_shape(lambda: build(1.5))


def pair(round):
    return jnp.array([1 / (round - 7), 0.0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: envs.Switching([0, 1], 5), r"means must have shape \[phases, arms\]"),
        (lambda: envs.Switching(ROWS, 0), "period must be at least 1"),
        (lambda: envs.Switching(ROWS, [5, 5]), "for each of the 3 rows of means, got 2"),
        (lambda: envs.Switching(ROWS, [5, 0, 5]), r"period\[1\] must be at least 1"),
        (lambda: envs.Switching(ROWS, [2**30] * 3), "the sum of period must be at most"),
        (lambda: envs.Drifting(ROWS, 2.5), "period must be a whole number"),
        (lambda: envs.Drifting(ROWS, 2**31), "period must be at most"),
        (lambda: envs.Drifting(ROWS, 5, envs.BernoulliNoise()), "arm 0 reaches -3"),
        (
            lambda: envs.StochasticallyConstrained([0, 0.5], envs.BernoulliNoise(), shift=0.6),
            "arm 1 reaches 1.1",
        ),
        (
            lambda: envs.StochasticallyConstrained(FEATURES[:, 0], features=FEATURES),
            "must have an intercept",
        ),
        (lambda: envs.Oblivious(ROWS, 5), "function must be a function"),
        (lambda: envs.Oblivious(lambda t: 0.5, 5), "must return a vector"),
        (lambda: envs.Oblivious(lambda t: [0.5], 5), "at least 2 arms"),
        (lambda: envs.Oblivious(lambda t: [0, 1 if t > 2 else 0], 5), "must be traceable"),
        (lambda: envs.Oblivious(lambda t: ROWS[t], 5), "must be traceable"),
        (lambda: envs.Oblivious(pair, 5, features=np.eye(3)), "theta, of length 3"),
        (lambda: envs.Oblivious(pair, 5, parameters=[1]), "parameters must be a dict"),
        (lambda: envs.Oblivious(pair, 5, parameters={"a": 2**31}), "must fit in an int32"),
        (lambda: envs.Oblivious(pair, 9).moment_bound(2), "is not in round 7"),
        (
            lambda: jb.simulate(jb.BonusINF(2, 2, 1), envs.Oblivious(pair, 5), 6),
            "ends at round 5, before the horizon of 6",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
