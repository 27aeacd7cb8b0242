"""In float32: learning, and the published figures."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import baselines
from tests.baselines.multi_armed import transcriptions as plain
from tests.baselines.multi_armed.stepping import play

T = 2000
EASY = [0.9, 0.1] + 0.1 * np.random.default_rng(0).standard_t(2.5, (4, T, 2))
LEARNERS = [
    baselines.UCB1(2),
    baselines.Exp3(2),
    baselines.HTINF(2, 1.8, 1.0),
    baselines.OptHTINF(2),
    baselines.AdaTINF(2, T),
    baselines.UniINF(2, T),
    baselines.OMDLBHT(2, 2, 1.0, T, learning_rate_scale=1e4),
    baselines.SAOHT(2, 2, 1.0, T, radius_scale=0.01),
    baselines.RobustUCB(2, 2, 1.0, estimator="median_of_means", horizon=T, radius_scale=0.3),
    baselines.RobustUCB(2, 2, 1.0, estimator="catoni", horizon=T),
    baselines.RobustMOSS(2, 2, 1.0, T),
    baselines.AdaRUCB(2, horizon=T, radius_scale=0.3),
    baselines.APE2(2, 1.8, T),
]


@pytest.mark.parametrize("policy", LEARNERS, ids=lambda policy: type(policy).__name__)
def test_learns_an_easy_instance(policy):
    """Tsallis-INF and the truncated mean learn in the published figures below."""
    runs = [play(policy, losses, seed=seed) for seed, losses in enumerate(EASY)]
    assert all(run["sound"].all() for run in runs)
    assert np.mean([run["arm"][T // 2 :] == 0 for run in runs]) < 0.125


def test_omd_lb_ht_takes_steps_that_are_too_small_for_a_float32():
    arguments = 2, 2.0, 1.0, 1e8
    played = play(baselines.OMDLBHT(*arguments), EASY[0])
    steps = plain.omd_lb_ht(Counter(), *arguments)
    feedback = [(arm, row[arm]) for arm, row in zip(played["arm"], EASY[0], strict=True)]
    expected = np.array([steps.send(each) for each in [None, *feedback[:-1]]])
    assert np.abs(np.diff(expected[:, 1])).max() < 1e-8 < 4e-7 < expected[-1, 1] - 0.5
    np.testing.assert_allclose(played["p"], expected, rtol=0, atol=1.2e-7)


def test_one_huge_loss_does_not_blur_later_blocks_of_the_median_of_means():
    losses = EASY[0].copy()
    losses[4] = 1e9
    policy = baselines.RobustUCB(2, 2, 1.0, estimator="median_of_means", horizon=T)
    mean = play(policy, losses, np.zeros(T, int))["info"].mean[-1, 0]
    assert mean == pytest.approx(
        plain.median_of_means(Counter(), T + 1, losses[:, 0], 2, 1)[0], 1e-5
    )


class Coins(jb.Environment):
    """Bernoulli losses, with the means [rounds, K] of a table."""

    means: np.ndarray
    adaptive = False

    def mean_losses(self, state, round):
        return jnp.asarray(self.means)[round - 1]

    def step(self, state, round, arm, key):
        return state, jax.random.bernoulli(key, self.mean_losses(state, round)[arm]).astype(float)


@pytest.mark.parametrize(
    ("estimator", "stochastic", "constrained"),
    [
        ("importance_weighted", [138, 226, 294], [150, 238, 306]),
        ("reduced_variance", [101, 147, 184], [101, 143, 177]),
    ],
)
@pytest.mark.optimised
def test_tsallis_inf_has_the_regret_that_honda_et_al_plot(estimator, stochastic, constrained):
    """Figures 1 and 2 of Honda, Ito and Tsuchiya (ALT 2023), read by eye."""
    gap, horizon = 0.125, 10_000
    phase = np.repeat(np.arange(20), np.ceil(1.6 ** np.arange(20)).astype(int))[:horizon]
    least = np.full(horizon, (1 - gap) / 2), np.where(phase % 2, 0, 1 - gap)
    envs = jb.stack(Coins(best[:, None] + gap * (np.arange(8) > 0)) for best in least)
    policy = baselines.TsallisINF(num_arms=8, estimator=estimator)
    result = jb.simulate(policy, envs, horizon, runs=200, record=jb.Record([2000, 5000, horizon]))
    np.testing.assert_allclose(result.mean(), [stochastic, constrained], rtol=0.15)


class GeneralisedPareto(jb.Environment):
    """Rewards of location -1 and shape 0.2, as losses."""

    scales: np.ndarray
    adaptive = False

    def mean_losses(self, state, round):
        return 1 - self.scales / 0.8

    def step(self, state, round, arm, key):
        tail = 1 - jax.random.uniform(key)
        return state, 1 - self.scales[arm] * (tail**-0.2 - 1) / 0.2


@pytest.mark.optimised
def test_robust_ucb_has_the_regret_that_agrawal_et_al_plot():
    """The product of Figures 1 and 2 of Agrawal, Juneja and Koolen (COLT 2021)."""
    policy, env = (
        baselines.RobustUCB(2, epsilon=1.7, sigma=7.0),
        GeneralisedPareto(np.array([2.0, 1.0])),
    )
    result = jb.simulate(policy, env, 10_000, runs=100, record=jb.Record([2500, 5000, 10_000]))
    np.testing.assert_allclose(result.mean(), [683, 1087, 1612], rtol=0.1)
