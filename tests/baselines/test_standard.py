"""Thompson sampling, KL-UCB and epsilon-greedy, against SciPy and their published regret."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxbandit as jb
from jaxbandit.baselines import KLUCB, BetaThompson, EpsilonGreedy, GaussianThompson, LinearThompson
from jaxbandit.baselines.multi_armed.kl_ucb import kl_radius
from jaxbandit.baselines.multi_armed.thompson import gamma
from jaxbandit.numerics.randomness import RandomBits
from tests.contract import FEATURES, NUM_ARMS, Case, Contract, cases

DRAWS = 40_000


def unit(epsilon, sigma):
    return sigma ** (1 / epsilon)


class TestStandardBaselines(Contract):
    case = cases(
        BetaThompson=Case(lambda e, s: BetaThompson(NUM_ARMS, clip=True), scale_free=False),
        GaussianThompson=Case(lambda e, s: GaussianThompson(NUM_ARMS)),
        LinearThompson=Case(lambda e, s: LinearThompson(FEATURES, posterior_scale=unit(e, s))),
        KLUCB=Case(lambda e, s: KLUCB(NUM_ARMS, clip=True), scale_free=False),
        EpsilonGreedy=Case(lambda e, s: EpsilonGreedy(NUM_ARMS, 1.0, decay_after=10 * e)),
    )


@jax.jit
def after(policy, arms, losses):
    """The state after a log."""
    log = jnp.asarray(arms), jnp.asarray(losses)
    return jax.lax.scan(lambda state, row: (policy.update(state, *row)[0], ()), policy.init(), log)[
        0
    ]


@jax.jit
def choices(policy, state):
    bits = RandomBits((np.uint32(1), np.uint32(2)), jnp.arange(DRAWS))
    return jax.vmap(lambda t: policy.select_from_bits(state, bits._replace(round=t)))(bits.round)


def assert_share(found, expected):
    assert abs(found.mean() - expected) <= 4 * (expected * (1 - expected) / found.size) ** 0.5


def probability_that_second_is_less(first, second):
    return integrate.quad(lambda u: second.cdf(first.ppf(u)), 0, 1)[0]


def test_gamma_draws_have_their_law_at_any_shape():
    shapes = np.array([1.0, 2.0, 9.0, 300.0, 1e5, 1e8])
    bits = RandomBits((np.uint32(1), np.uint32(2)), np.arange(6 * DRAWS))
    draws = np.asarray(jax.jit(lambda each: gamma(bits, each))(shapes.repeat(DRAWS)), float)
    for shape, sample in zip(shapes, draws.reshape(6, -1), strict=True):
        assert stats.kstest(sample, stats.gamma(shape).cdf).pvalue > 1e-3, shape


def test_beta_thompson_plays_each_arm_as_often_as_it_is_best_in_the_posterior():
    policy = BetaThompson(2)
    state = after(policy, [0, 0, 0, 0, 1], [1.0, 0.0, 0.0, 0.0, 1.0])
    expected = probability_that_second_is_less(stats.beta(2, 4), stats.beta(2, 1))
    assert_share(choices(policy, state) == 1, expected)


def test_beta_thompson_rounds_a_loss_by_a_coin_of_the_runs_own():
    policy = BetaThompson(2)
    state = after(policy, np.ones(DRAWS, int), np.full(DRAWS, 0.3))
    assert state.ones[1] + state.zeros[1] == DRAWS
    assert_share(np.arange(DRAWS) < int(state.ones[1]), 0.3)
    assert policy.init(jax.random.key(1)).coins != policy.init(jax.random.key(2)).coins


@pytest.mark.parametrize(("alpha", "forced"), [(-0.5, 4), (-1.2, 6), (0.5, 2)])
def test_gaussian_thompson_forces_pulls_and_then_draws_from_students_t(alpha, forced):
    policy = GaussianThompson(2, alpha=alpha)
    samples = np.array([[0.0, 3.0, -2.0, 1.0, 0.5, 1.5], [1.5, 1.0, 2.5, 2.0, 1.0, 2.0]])
    arms = np.arange(12) // 6
    state = after(policy, arms, 1000 + samples.ravel())
    freedom = 6 + 2 * alpha - 1
    laws = [stats.t(freedom, x.mean(), (x.var() / freedom) ** 0.5) for x in samples]
    assert_share(choices(policy, state) == 1, probability_that_second_is_less(*laws))
    for pulls in (forced - 1, forced):
        few = state._replace(pulls=np.array([6, pulls], np.int32))
        assert (choices(policy, few) == 1).all() == (pulls < forced)


def test_gaussian_thompson_with_a_known_deviation():
    policy = GaussianThompson(2, noise_level=2.0, posterior_scale=0.5)
    state = after(policy, [0, 0, 0, 0, 1], [0.0, 1.0, 0.0, 1.0, 1.5])
    assert_share(choices(policy, state) == 1, stats.norm.cdf(-1 / (1 / 4 + 1) ** 0.5))


def test_linear_thompson_draws_theta_from_the_ridge_posterior():
    policy = LinearThompson(FEATURES, posterior_scale=0.7, ridge=2.0)
    arms, losses = np.array([0, 1, 1, 2, 0]), np.array([0.5, -0.3, 0.1, -0.4, 0.9])
    inverse = np.linalg.inv(2 * np.eye(2) + FEATURES[arms].T @ FEATURES[arms])
    thetas = np.random.default_rng(0).multivariate_normal(
        inverse @ FEATURES[arms].T @ losses, 0.49 * inverse, 25 * DRAWS
    )
    best, found = (thetas @ FEATURES.T).argmin(1), choices(policy, after(policy, arms, losses))
    for arm in range(NUM_ARMS):
        assert_share(found == arm, (best == arm).mean())


def test_the_kl_bound_is_the_root(precision):
    def radius(mean, divergence):
        def excess(q):
            return special.rel_entr(mean, q) + special.rel_entr(1 - mean, 1 - q) - divergence

        return (
            mean if excess(1e-30) < 0 or not mean else mean - optimize.brentq(excess, 1e-30, mean)
        )

    means = [0, 2**-30, 2**-12, 0.125, 0.5, 0.875, 1 - 2**-8, 1 - 2**-20, 1]
    grid = np.meshgrid(means, 10.0 ** np.arange(-9, 2, 0.5))
    found = jax.jit(kl_radius)(*grid)
    np.testing.assert_allclose(found, np.vectorize(radius, [float])(*grid), rtol=1e-5, atol=3e-7)


def test_kl_ucb_adds_the_log_log_term():
    policy = KLUCB(2, log_log_weight=3.0)
    state = after(policy, np.arange(18) % 2, np.ones(18))
    _, info = policy.update(state, 0, 1.0)
    confidence = np.log(20) + 3 * np.log(np.log(20))
    np.testing.assert_allclose(1 - info.radius, np.exp(-confidence / np.array([10, 9])), rtol=1e-5)


def test_epsilon_greedy_mixes_the_least_mean_with_uniform_play():
    log = [0, 1, 2, 2, 2], [0.5, 0.4, 0.9, 0.0, 0.0]
    for policy, rate in [(EpsilonGreedy(3, 0.3), 0.3), (EpsilonGreedy(3, 1, decay_after=3), 0.5)]:
        expected = rate / 3 + np.array([0, 0, 1 - rate])
        np.testing.assert_allclose(policy.probabilities(after(policy, *log)), expected, rtol=1e-6)
    greedy = EpsilonGreedy(4, 0.0)
    assert greedy.probabilities(after(greedy, *log)).tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("kind", [BetaThompson, KLUCB])
def test_a_loss_outside_the_unit_interval_is_refused_or_clipped_on_request(kind):
    policy, clipping = kind(2), kind(2, clip=True)
    with pytest.raises(ValueError, match=r"loss in \[0, 1\], got 1.5; .* clip=True"):
        policy.update(policy.init(), 0, 1.5)
    for loss in (1.5, -0.1):
        assert not policy.is_sound(after(policy, [0, 1], [loss, 0.0]))
    clipped, exact = after(clipping, [0, 1], [1.5, -2.0]), after(policy, [0, 1], [1.0, 0.0])
    jax.tree.map(np.testing.assert_array_equal, clipped, exact)


@pytest.mark.parametrize(
    ("policy", "env", "horizon", "published"),
    [
        (KLUCB(2), jb.Bernoulli([0.1, 0.2]), 5000, 12.8),
        (BetaThompson(2), jb.Bernoulli([0.1, 0.2]), 20_000, 11.2),
        (GaussianThompson(2), jb.Stochastic([0.0, 1.0], jb.Gaussian([3.0, 0.3])), 100, 18),
    ],
    ids=["KLUCB", "BetaThompson", "GaussianThompson"],
)
@pytest.mark.optimised
def test_published_regret(policy, env, horizon, published):
    runs = min(4096, 2_560_000 // horizon)
    regret = jb.simulate(policy, env, horizon, runs).regret[:, -1]
    assert regret.mean() == pytest.approx(published, rel=0.15)


@pytest.mark.optimised
def test_a_false_start_holds_thompson_sampling_on_a_bad_arm():
    clean = jb.Bernoulli([0.25, 0.05, 0.25, 0.25])
    env = jb.environments.Corrupted(clean, budget=1800, decoy=[0.9, 0.95, 0.9, 0.9])
    regret = jb.simulate(GaussianThompson(4), env, 10_000, 32).regret[:, -1]
    # The gap of 0.2 in each of 8,000 clean rounds, less the 100 that the best arm lost at first.
    assert np.median(regret) == pytest.approx(1500, rel=0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: EpsilonGreedy(2, 1.5), r"exploration must be in \[0, 1\]"),
        (lambda: EpsilonGreedy(2, decay_after=0), "decay_after must be in"),
        (lambda: KLUCB(2, log_log_weight=-1), "log_log_weight must be in"),
        (lambda: BetaThompson(2, clip="yes"), "clip must be True or False"),
        (lambda: GaussianThompson(2, alpha=np.nan), "alpha must be in"),
        (lambda: GaussianThompson(2, noise_level=-1), "noise_level must be in"),
        (lambda: LinearThompson(FEATURES, posterior_scale=0), "posterior_scale must be in"),
        (lambda: LinearThompson([1.0, 2.0]), "features must have shape"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
