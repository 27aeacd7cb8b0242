import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.analysis.catalogue import build_policy
from jaxbandit.cli.experiment_file import read_experiment
from tests.contract import FEATURES, NUM_ARMS, Case, Contract, cases

MEANS = np.array([-1, 1, 1, 1]) / 8


class TestAutoINF(Contract):
    case = cases(
        told_nothing=Case(lambda epsilon, sigma: jb.AutoINF(NUM_ARMS)),
        told_a_bound=Case(lambda epsilon, sigma: jb.AutoINF(NUM_ARMS, epsilon, sigma)),
    )


class TestStandardised(Contract):
    case = cases(
        standardised=Case(
            lambda epsilon, sigma: jb.standardise(
                jb.BonusINF(NUM_ARMS, epsilon, 1.0, threshold_scale=10.0)
            )
        )
    )

    def test_a_state_of_another_size_is_refused(self, case, monkeypatch):
        wider = jb.standardise(jb.BonusINF(NUM_ARMS + 1, 1.5, 1.0))
        monkeypatch.setattr("tests.contract.with_one_more_arm", lambda policy: wider)
        super().test_a_state_of_another_size_is_refused(case)


@jax.jit
def play(policy, losses, seed=0):
    """The arms, distributions and infos of a run on a table of losses."""

    def one_round(state, inputs):
        row, draw = inputs
        p = policy.probabilities(state)
        arm = (p.cumsum()[:-1] <= draw).sum()
        state, info = policy.update(state, arm, row[arm])
        return state, (arm, p, info)

    draws = jax.random.uniform(jax.random.key(seed), (len(losses),))
    return jax.lax.scan(one_round, policy.init(), (losses, draws))[1]


def noise(rounds, seed=0):
    return 0.1 * np.random.default_rng(seed).standard_t(2, (rounds, 4))


def transcription(arms, losses, epsilon=None, sigma=None):
    """The distributions by the rule in docs/auto-inf.md, from lists of all the losses."""
    seen, kept = [[] for _ in range(4)], [[] for _ in range(4)]
    means, variances, least_weights = np.full(4, np.inf), np.ones(4), np.ones(4)
    totals, odds = np.zeros(4), np.ones(4)
    drift = evidence = regret = leaders_noise = leaders_swing = 0.0

    def squares(a):
        return np.var(kept[a]) * len(kept[a]) if kept[a] else 0

    for t, (arm, loss) in enumerate(zip(arms, losses, strict=True), 1):
        variance = max(sum(map(squares, range(4))) / t, 1e-60)
        beta = max(math.sqrt(t * variance), (sigma * t) ** (1 / epsilon) if sigma else 0)
        least = means.min()
        gaps = np.array([means[a] - least if kept[a] else 0 for a in range(4)], float)
        w, q = (1 + gaps**2 / variances) ** -4, (1 + 2 * totals / beta) ** -2
        trust = 1 / (1 + (regret / (5 * beta)) ** 4)
        weights = np.max([trust * w, (1.05 - trust) * q, least_weights], 0)
        p = weights / weights.sum()
        yield p

        surprise = loss - means[arm] - drift if kept[arm] else 0
        s = totals[arm] + beta / 2
        estimate = gaps.copy()
        estimate[arm] += np.clip(surprise / p[arm], -s / 8, 4 * s)
        totals = totals + estimate - totals / (2 * t)
        regret = max(regret + p @ (estimate - gaps) - totals.min(), 0)
        totals -= totals.min()
        if evidence > 30 * variance:
            loss -= 0.75 * drift
        x = np.clip(surprise, -beta, beta)
        evidence += (x + drift) ** 2 - x**2
        drift += x / 64

        deviation = math.sqrt(squares(arm) / (len(kept[arm]) + 2) + variance / 8)
        c = gaps[arm] / deviation + 0.1
        z = np.clip(surprise / deviation, -6 - c, 6)
        odds[arm] *= math.exp(min(z**2 - (z + c) ** 2, 100))
        odds[arm] = np.clip(odds[arm], 1, math.sqrt(t) / 0.005)

        if len(seen[arm]) >= 2:
            middle = np.median([min(seen[arm]), loss, max(seen[arm])])
            has_scale = kept[arm] and variance > 1e-60
            kept[arm].append(min(middle, np.mean(kept[arm]) + 8 * beta) if has_scale else middle)
        seen[arm].append(loss)
        n = len(seen[arm])
        own_noise = (squares(arm) + np.ptp(seen[arm]) ** 2) / n
        m = np.mean(kept[arm]) if kept[arm] else loss
        gain = m - min(seen[arm])
        swing = min(max(seen[arm]) - m, gain)
        if means[arm] == least:
            leaders_noise, leaders_swing = own_noise, swing
        if not kept[arm]:
            continue
        means[arm] = m - min(gain, beta) / n
        variances[arm] = (squares(arm) + 16 * variance) / (1.25 * n**2)
        variances[arm] *= np.clip(2 * weights.sum() - 2, 1, 4)
        gap = max(means[arm] - least, 0)
        width = 3 * math.sqrt(min(own_noise, leaders_noise or np.inf))
        budget = 5 * gain + 3 * math.sqrt(squares(arm))
        budget *= 1 - 4 * max(swing, leaders_swing) / gain if gain else 0
        floors = [
            0.005 * odds[arm] / math.sqrt(t),
            20 / 4 * t**-0.75 * max(odds[arm] / 4, 1) * (width / gap if gap > width else 1),
            1.5 / math.sqrt(t) * (swing <= 2e-5 * gap),
            5 / math.sqrt(t) * (n * gap < budget and gain < t * gap),
        ]
        if sigma:
            frequency = min(gap / sigma ** (1 / epsilon), 1) ** (epsilon / (epsilon - 1))
            floors.append((1 + n * frequency / 4) ** -4 / 8)
        least_weights[arm] = min(max(floors) * weights.sum(), 1)


@pytest.mark.parametrize("bound", [(), (1.5, 0.05)])
def test_plays_the_documented_rule(bound, float64):
    losses = MEANS + noise(900) / 4
    losses[:, 3] = 0.25  # flat
    losses[300:, 1] -= 0.5  # a change
    losses[500:] += 1  # a level that all share
    losses[[700, 701, 702]] += 50  # beyond the reach
    arms, p, info = jax.device_get(play(jb.AutoINF(4, *bound), losses))
    expected = list(transcription(arms, losses[np.arange(900), arms], *bound))
    np.testing.assert_allclose(p, expected, rtol=1e-6)
    assert info.clipped.any()
    assert info.trust.min() < 0.99


ROUNDS = 20_000


def regret(losses, means, seed=0, policy=None):
    p = np.asarray(play(policy or jb.AutoINF(4), losses, seed)[1], float)
    np.testing.assert_allclose(p.sum(1), 1, rtol=1e-5)
    means = np.broadcast_to(means, losses.shape)
    return (p * means).sum() - means.sum(0).min()


def test_the_level_and_the_unit_change_nothing(float64):
    losses = MEANS + noise(900)
    arms, p, _ = play(jb.AutoINF(4), losses)
    for unit, level in [(1, 5), (1, -1e4), (1e-12, 1e-9), (1e12, 1e13)]:
        moved = play(jb.AutoINF(4), unit * losses + level)
        np.testing.assert_array_equal(moved[0], arms)
        np.testing.assert_allclose(moved[1], p, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_learns_in_float32_in_any_unit(unit):
    search = 80 / 4 * ROUNDS ** (1 / 4) * (MEANS - MEANS.min()).sum()
    assert regret(unit * (MEANS + noise(ROUNDS) + 100), MEANS) < search + 100


@pytest.mark.parametrize("loss", [0.0, 0.1, -7e8])
def test_equal_constant_losses_are_played_evenly(loss):
    _, p, _ = play(jb.AutoINF(4), np.full((ROUNDS, 4), loss))
    np.testing.assert_allclose(p, 0.25, atol=1e-3)


@pytest.mark.parametrize("means", [[0.0, 1, 1, 1], [3.0, 3, 4, 4]])
def test_constant_losses_cost_what_their_floor_does(means):
    pulls = 2 * 1.5 * math.sqrt(ROUNDS)
    expected = pulls * (np.array(means) - min(means)).sum()
    assert regret(np.tile(means, (ROUNDS, 1)), means) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("rows", "wild"), [([0], 1e9), ([0], -1e9), ([0], 1e30), ([5000, 6000], 1e9)]
)
def test_wild_losses_do_no_lasting_harm(rows, wild):
    losses = MEANS + noise(ROUNDS)
    losses[rows] = wild
    assert max(regret(losses, MEANS, seed) for seed in range(6)) < 300


def rare_gains(seed, jitter):
    random = np.random.default_rng(seed)
    losses = jitter * random.normal(size=(ROUNDS, 4))
    losses[:, 0] += 0.2 - 10 * (random.random(ROUNDS) < 0.05)
    return losses, [-0.3, 0, 0, 0]


@pytest.mark.parametrize("jitter", [0, 0.2, 1])
def test_finds_rare_gains(jitter):
    # Never finding them costs 6,000.
    assert max(regret(*rare_gains(seed, jitter), seed) for seed in range(16)) < 1200


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("drop", "probability"),
    [(10, 0.05), (4, 0.1)],
    ids=["too few at first", "under the floors' cost"],
)
def test_does_not_give_up_an_arm_with_rare_gains(drop, probability):
    env = jb.environments.NegativeTail([0.1, 0, 0.3, 0.2, 0.4, 0.5, 0.5], drop, probability)
    result = jb.simulate(jb.AutoINF(7), env, 60_000, runs=256, record=jb.Record(points=1))
    # Giving it up costs 6,000.
    assert (result.regret > 3500).sum() <= 2


def test_a_bound_finds_rare_gains_that_faint_noise_hides():
    def worst(policy):
        return max(regret(*rare_gains(seed, 0.002), seed, policy) for seed in range(16))

    assert worst(jb.AutoINF(4, 1.5, 1.7)) < 1200 < 5000 < worst(jb.AutoINF(4))


def chance_after(gain, swing=0.0):
    """The first arm's probability, long after one gain. The others each swung up and down once."""
    arms = np.minimum(np.arange(4001) % 40, 3)
    losses = 0.2 * (arms == 0) + 0.02 * np.random.default_rng(0).normal(size=len(arms))
    losses[2001:2004] += swing
    losses[2041:2044] -= swing
    losses[3200] -= gain
    return learn(jb.AutoINF(4), arms, losses)[0]


@jax.jit
def learn(policy, *feedback):
    state, _ = jax.lax.scan(lambda state, one: policy.update(state, *one), policy.init(), feedback)
    return policy.probabilities(state)


def test_waits_for_a_gain_that_it_has_seen_once_but_not_for_an_absurd_one():
    assert chance_after(50) == pytest.approx(5 / math.sqrt(4001), rel=0.1)
    assert max(chance_after(0), chance_after(1e9)) < 0.02


def test_does_not_wait_for_a_gain_that_the_leaders_noise_could_give():
    assert chance_after(8, swing=2) < 0.02 < 0.07 < chance_after(8)


def test_every_run_follows_a_switch():
    means = np.tile(MEANS, (ROUNDS, 1))
    means[:4000] *= -1
    # Following at once would gain 1,000 on the best arm.
    assert max(regret(means + noise(ROUNDS, seed), means, seed) for seed in range(16)) < -300


def test_a_level_that_all_arms_share_costs_little():
    phases = np.searchsorted(np.cumsum(1.6 ** np.arange(30)), np.arange(ROUNDS))
    means = MEANS / 2 + 2 * (phases % 2)[:, None]
    # Raw means favour whichever arm was played while the level was low.
    regrets = [regret(means + noise(ROUNDS, seed), means, seed) for seed in range(16)]
    assert np.mean(regrets) < 400


@pytest.mark.parametrize("num_arms", [4, 60])
def test_independent_losses_show_no_shared_level(num_arms):
    env = jb.Stochastic(np.linspace(0, 0.5, num_arms), jb.SymmetricPareto(2.3, 0.5))
    state = jb.simulate(jb.AutoINF(num_arms), env, 4000, 64, record=jb.Record(state=True)).state
    assert (state.drift.value != 0).all()
    assert (state.drift.shared_level(state.plan.variance, num_arms) == 0).all()


def test_rare_large_losses_do_not_pass_for_a_change():
    losses = noise(ROUNDS) / 10
    losses[:, 1:] += 10 * (np.random.default_rng(1).random((ROUNDS, 3)) < 0.03) - 0.1
    # In 97 rounds of 100 the other arms are the better. Believing that costs 4,000.
    assert max(regret(losses, [0, 0.2, 0.2, 0.2], seed) for seed in range(8)) < 1000


def test_returns_to_an_arm_that_began_badly():
    means = np.tile(MEANS, (ROUNDS, 1))
    means[:100, 0] = 0.5
    regrets = [regret(means + noise(ROUNDS, seed), means, seed) for seed in range(16)]
    # Never returning costs 4,900.
    assert np.mean(regrets) < 1000


def test_returns_to_an_arm_whose_bad_start_swelled_its_variance():
    means = np.tile(MEANS, (ROUNDS, 1))
    means[:30, 0] += 30
    # Never returning costs 4,100.
    assert max(regret(means, means, seed) for seed in range(8)) < 1000


@functools.cache
def trained():
    policy = jb.AutoINF(4)
    state, update = policy.init(), jax.jit(policy.update)
    for round, row in enumerate(MEANS + noise(40)):
        state, _ = update(state, round % 4, row[round % 4])
    return policy, jax.device_get(state)


def test_late_estimates_are_unbiased():
    policy, state = trained()
    earlier, losses = np.float32([0.1, 0.2, 0.3, 0.4]), np.float32([0.5, -0.25, 0.0, 1.0])
    update = jax.jit(jax.vmap(lambda *feedback: policy.update(state, *feedback)[1]))
    mean = earlier @ np.asarray(update(np.arange(4), losses, earlier).estimate)
    np.testing.assert_allclose(mean - mean[0], losses - losses[0], atol=1e-5)


def test_the_moments_still_move_in_float32_after_a_hundred_million_pulls():
    policy, state = trained()
    old = 10**8
    moments = state.moments._replace(
        pulls=np.int32([old, 10, 10, 10]),
        mean=jb.numerics.CompensatedSum.of([-5.0, 0, 0, 0]),
        squares=jb.numerics.CompensatedSum.of([old, 1.0, 1, 1]),
        lowest=np.float32([-9, -1, -1, -1]),
    )
    no_level = state.drift._replace(evidence=np.float32(-1e9))
    state = state._replace(round=np.int32(old), moments=moments, drift=no_level)
    state = jax.lax.fori_loop(0, 10**4, lambda _, state: policy.update(state, 0, -6.0)[0], state)
    assert state.moments.mean.value[0] + 5 == pytest.approx(-1e-4, rel=0.01)
    assert state.moments.squares.value[0] - old == pytest.approx(1e4, rel=0.01)


def test_bad_arguments_and_states_are_named():
    for arguments, cause in [
        ({"epsilon": 1.5}, "both or neither"),
        ({"sigma": 1.0}, "both or neither"),
        ({"epsilon": 1.0, "sigma": 1.0}, "epsilon"),
        ({"epsilon": 1.5, "sigma": 0.0}, "sigma"),
        ({"floor_scale": 0.0}, "floor_scale"),
        ({"variance_scale": -1.0}, "variance_scale"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jb.AutoINF(4, **arguments)
    with pytest.raises(ValueError, match="3 arms"):
        jb.AutoINF(3).update(trained()[1], jnp.int32(0), 0.0)


def test_a_standardised_linear_policy_learns_the_same_at_any_level(float64):
    features = np.column_stack([np.ones(4), FEATURES])
    policy = jb.standardise(jb.BonusExp2.practical(features, 2.0, 1.0, 900))
    losses = FEATURES @ [0.4, -0.2] + noise(900)
    p = play(policy, losses)[1]
    np.testing.assert_allclose(play(policy, 1000 * losses + 5000)[1], p, rtol=1e-6)
    assert p[-1, 2] > 0.7
    for wild in (1e6, -1e6):
        moments = policy.init().moments
        for loss in [*losses[:20, 0], wild, wild]:
            state = policy.init()._replace(moments=moments)
            moments = jax.jit(type(policy).update)(policy, state, 0, loss)[0].moments
        assert moments.pooled_variance() < 100 * losses[:20, 0].var()
    with pytest.raises(ValueError, match="BonusFTRL"):
        jb.standardise(jb.AutoINF(4))


def test_the_catalogue_tells_it_nothing():
    policy = build_policy("AutoINF", num_arms=3, epsilon=1.5, sigma=2.0, horizon=10)
    assert (policy.num_arms, policy.epsilon, policy.sigma) == (3, None, None)


def test_an_experiment_file_tells_it_only_what_is_written(tmp_path):
    def built(lines):
        path = tmp_path / "it.toml"
        path.write_text(f"[environments.Stochastic]\nmeans = [0, 1]\n[policies.AutoINF]\n{lines}")
        plan = read_experiment(path)
        policy = plan.policies["AutoINF"](env=plan.environments(horizon=10), horizon=10)
        return policy.num_arms, policy.epsilon, policy.sigma

    assert built("") == (2, None, None)
    assert built("epsilon = 1.5\nsigma = 3") == (2, 1.5, 3)
    for half in ("epsilon = 1.5", "sigma = 3"):
        with pytest.raises(ValueError, match=r"policies\.AutoINF: .* both or neither"):
            built(half)
