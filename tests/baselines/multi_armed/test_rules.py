"""Decision by decision against the transcriptions, on losses that take every branch."""

import functools
from collections import Counter

import jax
import numpy as np
import pytest
import scipy.stats

from jaxbandit import baselines
from jaxbandit.numerics.randomness import RandomBits
from tests.baselines.multi_armed import transcriptions as plain
from tests.baselines.multi_armed.stepping import keys, play

pytestmark = pytest.mark.usefixtures("float64")

K, T = 3, 1200


def heavy(seed, means=(0.6, -0.2, 0.3), scale=0.3):
    return means + scale * np.random.default_rng(seed).standard_t(1.7, (T, K))


def with_rows(losses, rows):
    losses = losses.copy()
    for place, row in rows:
        losses[place] = row
    return losses


def assert_all_taken(seen):
    assert seen
    assert all(seen.values()), seen


def assert_same_distributions(policy, rule, scenarios):
    """Each scenario is (losses, arguments, options), for the policy and for the rule alike."""
    seen = Counter()
    for losses, arguments, options in scenarios:
        played = play(policy(K, *arguments, **options), losses)
        assert played["sound"].all()
        steps = rule(seen, K, *arguments, **options)
        feedback = [(arm, row[arm]) for arm, row in zip(played["arm"], losses, strict=True)]
        expected = [steps.send(each) for each in [None, *feedback[:-1]]]
        np.testing.assert_allclose(played["p"], expected, rtol=1e-8, atol=1e-200)
    assert_all_taken(seen)


def assert_same_choices(scenarios, repeat=1):
    """Each scenario is (losses, policy, rule), and perhaps a log of arms."""
    seen = Counter()
    for losses, policy, rule, *logged in scenarios:
        played = play(policy, losses, *logged)
        assert played["sound"].all()
        arms, suffered = played["arm"], losses[np.arange(T), played["arm"]]
        choices, expected = [], np.full((T, K, 2), np.nan)
        for past in range(0, T, repeat):
            samples = [suffered[:past][arms[:past] == arm] for arm in range(K)]
            found = [rule(seen, past + 1, x) if len(x) else None for x in samples]
            expected[past] = [each or (np.nan, np.nan) for each in found]
            expected[past, :, 1] *= policy.radius_scale
            forced = [(len(samples[arm]), arm) for arm in range(K) if found[arm] is None]
            mean, radius = expected[past].T
            choices += repeat * [min(forced)[1] if forced else np.argmin(mean - radius)]
        np.testing.assert_array_equal(played["chosen"], choices)
        mean, radius, forced = played["info"]
        actual = np.where(forced[..., None], np.nan, np.stack([mean, radius], -1))
        np.testing.assert_allclose(
            actual[repeat - 1 : -1 : repeat], expected[repeat::repeat], rtol=1e-9, atol=1e-11
        )
    assert_all_taken(seen)


def rule(function, *arguments, **options):
    return lambda seen, t, x: function(seen, t, x, *arguments, **options)


KNOBS = {"learning_rate_scale": 3.0, "threshold_scale": 7.0}
RANDOM_LOG = np.random.default_rng(0).integers(K, size=T)


def test_exp3():
    scenarios = [(heavy(0), (), {}), (heavy(1), (), {"horizon": T, "learning_rate_scale": 0.5})]
    assert_same_distributions(baselines.Exp3, plain.exp3, scenarios)


@pytest.mark.parametrize("estimator", ["importance_weighted", "reduced_variance"])
def test_tsallis_inf(estimator):
    scenarios = [
        (heavy(0), (), {"estimator": estimator}),
        (heavy(1), (), {"estimator": estimator, "learning_rate_scale": 0.6}),
    ]
    assert_same_distributions(baselines.TsallisINF, plain.tsallis_inf, scenarios)


def test_htinf():
    scenarios = [(heavy(0), (1.5, 1.0), {}), (heavy(1), (1.05, 0.4), KNOBS), (heavy(2), (2, 3), {})]
    assert_same_distributions(baselines.HTINF, plain.htinf, scenarios)


def test_opt_htinf():
    scenarios = [(heavy(0), (), {}), (heavy(1), (), KNOBS)]
    assert_same_distributions(baselines.OptHTINF, plain.htinf, scenarios)


def test_ada_tinf():
    losses = with_rows(heavy(0, (1.0, 0.4, 0.8)), [(900, 3000.0)])
    scenarios = [(losses, (T,), {}), (losses, (T,), KNOBS)]
    assert_same_distributions(baselines.AdaTINF, plain.ada_tinf, scenarios)


def test_uni_inf():
    assert baselines.uniINF is baselines.UniINF
    scenarios = [(heavy(0), (T,), {}), (heavy(1), (T,), KNOBS)]
    assert_same_distributions(baselines.UniINF, plain.uni_inf, scenarios)


def test_omd_lb_ht():
    options = {"failure_probability": 0.05, "threshold_scale": 0.2}
    scenarios = [
        (heavy(0), (1.5, 1.0, T), {}),
        (heavy(1), (2.0, 1.0, T), options | {"learning_rate_scale": 3e4}),
        (heavy(2), (1.2, 0.5, T), options | {"learning_rate_scale": 1e6}),
    ]
    assert_same_distributions(baselines.OMDLBHT, plain.omd_lb_ht, scenarios)


def test_sao_ht():
    calm, late = heavy(0, (0.5, 0.0, 0.05), 0.05), slice(300, None)
    options = {"radius_scale": 4e-3, "learning_rate_scale": 1e3, "failure_probability": 0.01}
    scenarios = [
        (calm, (1.5, 1.0, T), options),
        (with_rows(calm, [(late, [-2.0, 0.0, 0.05])]), (1.5, 1.0, T), options),
        (with_rows(calm, [(late, [6.0, 0.0, 0.05])]), (1.5, 1.0, T), options),
        # Large enough for L to keep and S to skip.
        (
            np.full((T, K), 7.0),
            (2.0, 1.0, T),
            options | {"radius_scale": 0.2, "threshold_scale": 0.9, "learning_rate_scale": 30},
        ),
    ]
    assert_same_distributions(baselines.SAOHT, plain.sao_ht, scenarios)


def test_ucb1():
    coins = (np.random.default_rng(0).random((T, K)) < [0.5, 0.4, 0.6]).astype(float)
    assert_same_choices(
        [
            (coins, baselines.UCB1(K), plain.ucb1),
            (heavy(0), baselines.UCB1(K, radius_scale=2.0), plain.ucb1, RANDOM_LOG),
        ]
    )


def test_truncated_mean():
    build = functools.partial(baselines.RobustUCB, K, horizon=T, capacity=16)
    assert_same_choices(
        [
            (heavy(0), build(1.5, 1.0), rule(plain.truncated, 1.5, 1.0)),
            (heavy(1), build(1.2, 0.7, radius_scale=0.1), rule(plain.truncated, 1.2, 0.7)),
            (heavy(2), baselines.RobustUCB(K, 2, 0.5), rule(plain.truncated, 2, 0.5), RANDOM_LOG),
        ]
    )


def test_median_of_means():
    build = functools.partial(baselines.RobustUCB, K, estimator="median_of_means", horizon=T)
    losses = with_rows(heavy(1), [(20, 1e13)])
    narrow = build(1.2, 1.0, central_moment=0.3, radius_scale=0.1)
    assert_same_choices(
        [
            (heavy(0), build(1.5, 1.0), rule(plain.median_of_means, 1.5, 2**0.5)),
            (losses, narrow, rule(plain.median_of_means, 1.2, 0.3)),
        ]
    )


def test_catoni():
    build = functools.partial(baselines.RobustUCB, K, 2, estimator="catoni", horizon=T)
    # Arms whose first root is far from 0, where Newton's method alone diverges.
    distant = with_rows(heavy(1, (300.0, 300.2, 300.1)), [(5, 1e6), (700, -1e4)])
    assert_same_choices(
        [
            (heavy(0), build(1.0), rule(plain.catoni, 1.0)),
            (distant, build(0.1, radius_scale=3.0), rule(plain.catoni, 0.1)),
        ]
    )


def test_robust_moss():
    losses = with_rows(heavy(0), [(slice(K), 2.0)])
    tuned = baselines.RobustMOSS(K, 2, 0.5, T, margin=3.0, radius_scale=0.5, threshold_scale=0.3)
    assert_same_choices(
        [
            (losses, baselines.RobustMOSS(K, 1.5, 1.0, T), rule(plain.robust_moss, K, 1.5, 1.0, T)),
            (losses, tuned, rule(plain.robust_moss, K, 2, 0.5, T, 1.1, 3.0, 0.3), RANDOM_LOG),
        ]
    )


def test_adar_ucb():
    sparse = heavy(1) * (np.random.default_rng(2).random((T, K)) < [0.8, 1, 1])
    assert_same_choices(
        [
            (heavy(0), baselines.AdaRUCB(K, horizon=T), plain.adar_ucb),
            (sparse, baselines.AdaRUCB(K, horizon=T, radius_scale=0.1), plain.adar_ucb),
        ],
        repeat=2,
    )


@jax.jit
def perturbations(policy, keys):
    return jax.vmap(lambda key: policy._perturbations(RandomBits.from_key(key).words()))(keys)


@pytest.mark.parametrize(
    ("epsilon", "c", "spread"), [(1.5, 1.0, 1.0), (2, 0.3, 4.0), (1.1, 2, 0.5)]
)
def test_ape2(epsilon, c, spread):
    policy, losses = baselines.APE2(K, epsilon, T, loss_scale=c, radius_scale=spread), heavy(0)
    played, draws = play(policy, losses), np.asarray(perturbations(policy, keys(T)))
    samples, found, overruled = [[] for _ in range(K)], np.zeros((K, 2)), 0
    for t, arm in enumerate(played["arm"]):
        mean, beta = found.T
        assert arm == (t if t < K else np.argmin(mean - spread * beta * draws[t]))
        overruled += t >= K and arm != np.argmin(mean)
        samples[arm].append(losses[t, arm])
        found[arm] = plain.ape2(np.array(samples[arm]), epsilon, c)
        assert abs(played["info"].mean[t] - found[:, 0]).max() < 1e-11
    assert overruled
    assert played["sound"].all()


@pytest.mark.parametrize(
    ("name", "shape", "law"),
    [
        ("gumbel", None, scipy.stats.gumbel_r()),
        ("gev", 0.4, scipy.stats.genextreme(-0.4)),
        ("weibull", 0.7, scipy.stats.weibull_min(0.7)),
        ("gamma", 2.5, scipy.stats.gamma(2.5)),
        ("pareto", 3.0, scipy.stats.pareto(3.0)),
        ("frechet", 3.0, scipy.stats.invweibull(3.0)),
    ],
)
def test_ape2_draws_independently_from_the_named_law(name, shape, law):
    policy = baselines.APE2(K, 1.5, T, perturbation=name, shape=shape)
    draws = np.asarray(perturbations(policy, keys(T)))
    assert scipy.stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-3
    assert scipy.stats.spearmanr(draws[:, 0], draws[:, 1]).pvalue > 1e-3


def test_uniform_draws_each_arm_alike():
    arms = play(baselines.Uniform(K), heavy(0))["arm"]
    assert scipy.stats.chisquare(np.bincount(arms, minlength=K)).pvalue > 1e-3


def first_unsound(played):
    first = np.argmin(played["sound"])
    assert not played["sound"][first:].any()
    return first + 1


def test_an_overflow_of_the_truncated_means_buffer_marks_the_run():
    # Sample j counts until 2 ln t passes j / 25, and all are on one arm.
    policy = baselines.RobustUCB(K, 2, 1.0, horizon=T, capacity=16)
    j = np.arange(1, T + 1)
    waiting = [
        np.sum((j[:t] / 25 >= 2 * np.log(t + 1)) & (j[:t] / 25 < 2 * np.log(T + 1))) for t in j
    ]
    played = play(policy, np.full((T, K), 5.0), np.zeros(T, int))
    assert first_unsound(played) == np.argmax(np.array(waiting) > 16) + 1 > 1


def test_an_overflow_of_adar_ucbs_buffer_marks_the_run():
    # Every x is over the threshold that the y set, so the pair after the buffer's 226 is too many.
    losses = np.tile([[100.0], [1.0]], (T // 2, K))
    assert first_unsound(play(baselines.AdaRUCB(K, horizon=T), losses, np.zeros(T, int))) == 2 * 227


@pytest.mark.parametrize(
    "build",
    [
        functools.partial(baselines.APE2, K, 1.5),
        functools.partial(baselines.RobustUCB, K, 1.5, 1.0),
    ],
)
def test_stepping_past_the_horizon_of_a_sized_state_marks_the_run(build):
    assert first_unsound(play(build(horizon=10), heavy(0))) == 11
