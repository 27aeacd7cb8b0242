"""Regret on cases small enough to work out on paper."""

import itertools

import jax.numpy as jnp
import numpy as np

import jaxbandit as jb
from jaxbandit import environments as envs

EVERY_ROUND = np.arange(1, 7)


class Loyal(jb.Policy):
    """Plays arm 1 with probability `share`; or, as far as it is loyal, its last arm again."""

    share: float
    loyalty: float = 0.0
    num_arms: int = jb.static(default=2)

    def init(self):
        return jnp.asarray(self.share, float)

    def probabilities(self, state):
        return jnp.stack([1 - state, state])

    def update(self, state, arm, loss):
        return self.loyalty * arm.astype(float) + (1 - self.loyalty) * self.share, {}


def simulate(policy, env, runs):
    return jb.simulate(policy, env, 6, runs, record=jb.Record(EVERY_ROUND, pulls=True))


def test_switching():
    # The play loses   0.75 1.5 2 2.5 3.25 4
    # arm 0 loses      0    0   2 4   4    4
    # and arm 1 loses  1    2   2 2   3    4
    result = simulate(Loyal(0.75), envs.Switching([[0, 1], [2, 0]], 2, jb.Gaussian()), 2)
    assert result.regret.tolist() == [[0.75, 1.5, 0, 0.5, 0.25, 0]] * 2


def test_corruption_counts_regret_on_the_corrupted_means():
    # The means are (1, 0), (1, 0), (0.5, 0.5), and then (0, 1).
    result = simulate(Loyal(0.75), envs.Corrupted(jb.Stochastic([0, 1]), 2.5), 2)
    assert result.regret.tolist() == [[0.25, 0.5, 0.5, 0.25, 0, 0.75]] * 2
    assert result.recorded["corruption_spent"].tolist() == [[1, 2, 2.5, 2.5, 2.5, 2.5]] * 2


def test_the_best_arm_is_chosen_after_averaging_over_runs():
    # Each run keeps its first arm. The other arm is never punished, and so is that run's best.
    result = simulate(Loyal(0.5, 1.0), envs.Punisher([0, 0.25], 1.0, memory=1), 2000)
    took_arm_1 = result.recorded["pulls"][:, :1, 1]
    assert 0.45 < took_arm_1.mean() < 0.55
    # But on average arm 0 is best, and the runs that kept it have no regret after round 1.
    np.testing.assert_array_equal(result.regret, 0.125 + took_arm_1 * 1.25 * (EVERY_ROUND - 1))


def test_regret_against_the_punisher_is_the_expectation_over_every_history():
    share, loyalty, means, penalty = 0.3, 0.6, np.array([0, 0.25]), 1.0
    by_arm = np.zeros((6, 2))
    for arms in itertools.product((0, 1), repeat=6):
        likelihood, p, excess = 1.0, share, []
        for index, arm in enumerate(arms):
            now = means + penalty * (np.arange(2) == (arms[index - 1] if index else -1))
            excess.append(now[arm] - now)
            likelihood *= p if arm else 1 - p
            p = loyalty * arm + (1 - loyalty) * share
        by_arm += likelihood * np.cumsum(excess, 0)
    regret = simulate(Loyal(share, loyalty), envs.Punisher(means, penalty, memory=1), 2000).regret
    error = np.abs(regret.mean(0, float) - by_arm.max(1))
    assert (error < 1e-6 + 4 * regret.std(0) / 2000**0.5).all()
