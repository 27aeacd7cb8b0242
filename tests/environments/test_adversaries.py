"""The punisher and corruption, against plain transcriptions of their rules."""

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.environments.corruption import CorruptionState
from jaxbandit.environments.punisher import RecentPlay
from jaxbandit.numerics.compensated import CompensatedSum
from tests.environments.playing import distance_from_linear, means_at, play

FEATURES = np.array([[1.0, 0.0], [0.0, 0.0], [2.0, 0.9], [-0.6, 0.5]])
MEANS = FEATURES @ [0.4, -0.2]
# In streaks, so that the favourite keeps changing.
ARMS = np.repeat(*np.random.default_rng(0).integers([[0], [1]], [[4], [9]], (2, 80)))[:300]


def favourites(memory):
    """That of each round after the first."""
    for now in range(1, len(ARMS)):
        weights = (1 - 1 / memory) ** np.arange(now)[::-1]
        yield np.bincount(ARMS[:now], weights).argmax()


@pytest.mark.parametrize("memory", [1, 4.5, 30])
def test_the_punisher_raises_the_favourite(memory, float64):
    expected = np.tile(MEANS, (len(ARMS), 1))
    expected[np.arange(1, len(ARMS)), list(favourites(memory))] += 0.7
    for features in (None, np.eye(4)):
        env = envs.Punisher(MEANS, 0.7, memory=memory, features=features)
        means, losses, _ = play(env, ARMS)
        np.testing.assert_allclose(means, expected, atol=1e-15)
        np.testing.assert_allclose(losses, expected[np.arange(len(ARMS)), ARMS], atol=1e-15)
        assert env.moment_bound(1.5) == pytest.approx((MEANS.max() + 0.7) ** 1.5)


def test_the_linear_punisher_moves_theta(float64):
    env = envs.Punisher(MEANS, 0.7, memory=4.5, features=FEATURES)
    moves = [phi / (phi @ phi) if phi.any() else phi for phi in FEATURES]
    thetas = np.array([0.4, -0.2]) + 0.7 * np.array([[0, 0], *(moves[a] for a in favourites(4.5))])
    means = play(env, ARMS)[0]
    np.testing.assert_allclose(means, thetas @ FEATURES.T, atol=1e-14)
    assert env.moment_bound(1.5) == pytest.approx(np.abs(means).max() ** 1.5)


def test_a_long_memory_still_counts_single_pulls_in_float32():
    start = RecentPlay(CompensatedSum.of(np.array([2.0**25, 2.0**25 + 40])), np.int32(1))
    after = jax.lax.fori_loop(0, 50, lambda _, recent: recent.after(0, 1e30), start)
    assert after.favourite == 0


def test_upfront_corruption_spends_its_budget_exactly():
    env = envs.Corrupted(jb.Stochastic([0.0, 0.25, 1.0]), budget=2.5)
    means, losses, reported = play(env, [0, 1, 2, 0, 2])
    expected = [[1, 0.75, 0], [1, 0.75, 0], [0.5, 0.5, 0.5], [0, 0.25, 1], [0, 0.25, 1]]
    assert means.tolist() == expected
    assert losses.tolist() == [1, 0.75, 0.5, 0, 1]
    assert reported["corruption_spent"].tolist() == [1, 2, 2.5, 2.5, 2.5]


@pytest.mark.parametrize("budget", [0, 0.3, 17.77, 1e300])
@pytest.mark.parametrize("strategy", ["upfront", "adaptive"])
def test_corruption_follows_its_rule(strategy, budget, float64):
    decoy = np.array([0.1, -0.9, 0.0, 0.5])
    env = envs.Corrupted(jb.Stochastic(MEANS), budget, strategy, decoy=decoy, memory=4.5)
    expected, left = [], budget
    for favourite in [None, *favourites(4.5)]:
        attack = (decoy - MEANS) * (strategy == "upfront" or favourite == MEANS.argmin())
        if np.abs(attack).max() > left:
            attack *= left / np.abs(attack).max()
        left -= np.abs(attack).max()
        left = max(left, 0)
        expected.append(MEANS + attack)
    means, _, reported = play(env, ARMS)
    np.testing.assert_allclose(means, expected, atol=1e-12)
    spent = np.abs(means - MEANS).max(1).cumsum()
    np.testing.assert_allclose(reported["corruption_spent"], spent, atol=1e-12)
    assert reported["corruption_spent"].max() <= budget
    largest = max(np.abs(means).max(), np.abs(MEANS).max())
    assert env.moment_bound(1.5) == pytest.approx(largest**1.5)


def test_equal_means_leave_nothing_to_spend():
    means, _, reported = play(envs.Corrupted(jb.Stochastic([1.0] * 3), 2), [0, 1, 2, 0, 2])
    assert (means == 1).all()
    assert not reported["corruption_spent"].any()


def test_the_budget_ends_in_the_right_round_past_2_to_the_24():
    whole = 2**26 + 1
    env = envs.Corrupted(jb.Stochastic([0.0, 0.5]), 0.5 * whole + 0.125)
    assert means_at(env, whole + np.arange(3))[:, 0].tolist() == [0.5, 0.125, 0]
    spent = env.report(CorruptionState(np.int32(2**25), None))["corruption_spent"]
    assert spent == 2**24


@pytest.mark.parametrize("intercept", [None, 2.0])
def test_linear_corruption_stays_linear_and_reverses_the_order(intercept, float64):
    instance = envs.random_sphere(4, 2, intercept=intercept, seed=1)
    env = envs.Corrupted(jb.Stochastic(instance.means), 7.3, features=instance.features)
    means = means_at(env, np.arange(1, 30))
    assert distance_from_linear(means, instance.features) < 1e-12
    np.testing.assert_allclose(np.diff(means[0]), -np.diff(instance.means))
    np.testing.assert_array_equal(means[-1], instance.means)


def test_corruption_shifts_the_losses_of_a_table():
    clean = jb.Bootstrap([[1.0, 4.0], [-3.0, 0.0]])
    env, arms = envs.Corrupted(clean, 30.0), np.arange(20) % 2
    shifts = np.where(arms, -3, 3) * (np.arange(20) < 10)
    np.testing.assert_array_equal(play(env, arms)[1], play(clean, arms)[1] + shifts)
    far = envs.Corrupted(clean, 30.0, decoy=[-5, 2])
    assert far.moment_bound(2.0) == (3**2 + 7**2) / 2


@pytest.mark.parametrize(
    ("clean", "spike"), [(envs.Bernoulli([0.1, 0.8]), 1), (envs.LowerBound(2, 2.0, 0.25), -2)]
)
def test_corrupted_two_point_losses_keep_their_values(clean, spike):
    env = envs.Corrupted(clean, 10_000 * np.ptp(clean.means))
    losses = play(env, np.zeros(20_000, int))[1]
    assert set(losses) == {0, spike}
    np.testing.assert_allclose(losses.reshape(2, -1).mean(1), clean.means[::-1], atol=0.03)
    assert env.moment_bound(2.0) == pytest.approx(clean.moment_bound(2.0))


CLEAN = jb.Stochastic(MEANS)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: envs.Punisher(MEANS, -1), "penalty must be in"),
        (lambda: envs.Punisher(MEANS, 1, memory=0.5), "memory must be in"),
        (lambda: envs.Punisher([0.2, 0.6], 0.5, envs.BernoulliNoise()), "arm 1 reaches 1.1"),
        (lambda: envs.Punisher(MEANS + 1, 1, features=FEATURES), "means must be linear"),
        (lambda: envs.Punisher([0, 1], 1, features=FEATURES), "4 rows, but means has 2 arms"),
        (lambda: envs.Corrupted(CLEAN, -1), "budget must be in"),
        (lambda: envs.Corrupted(CLEAN, 1, "late"), "strategy must be one of"),
        (lambda: envs.Corrupted(MEANS, 1), "built-in stochastic environment"),
        (lambda: envs.Corrupted(jb.Replay(FEATURES), 1), "built-in stochastic environment"),
        (lambda: envs.Corrupted(CLEAN, 1, decoy=[0, 1]), "decoy has 2 means"),
        (lambda: envs.Corrupted(CLEAN, 1, decoy=MEANS + 1, features=FEATURES), "decoy must be li"),
        (lambda: envs.Corrupted(envs.Bernoulli([0, 1]), 9, decoy=[2, 0]), "pass a decoy within"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_badly_scaled_features_are_still_seen_to_be_linear():
    env = envs.Punisher(MEANS, 0.0, features=FEATURES * [1e-12, 1e12])
    assert env.moment_bound(2.0) == pytest.approx(MEANS.max() ** 2)


def test_a_subclass_can_be_corrupted_unless_its_methods_would_be_ignored():
    class Named(jb.Stochastic):
        title = "the same losses"

    class Rising(jb.Stochastic):
        def mean_losses(self, state, round):
            return round * self.means

    plain, named = (
        envs.Corrupted(cls([0.0, 1.0], jb.Gaussian()), 5) for cls in (jb.Stochastic, Named)
    )
    played = plain.init(None), 1, 0, jax.random.key(0)
    assert named.step(*played)[1] == plain.step(*played)[1] != 1
    with pytest.raises(ValueError, match="would ignore the mean_losses of Rising"):
        envs.Corrupted(Rising([0.0, 1.0]), 5)
