"""Every built-in policy among sleeping arms: it plays rightly, or is refused in words."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxbandit as jb
from jaxbandit import baselines as b
from jaxbandit.analysis import catalogue
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies import calls
from tests.baselines.linear import plain as linear
from tests.baselines.linear.helpers import build
from tests.baselines.multi_armed import transcriptions as plain

K, T = 4, 300
FEATURES = np.array([[1.0, 0.0], [0.1, 0.9], [-0.6, 0.7], [-0.3, -0.8]])
_RNG = np.random.default_rng(0)
LOSSES = FEATURES @ [0.4, -0.2] + 0.3 * _RNG.standard_t(1.5, (T, K))
# The last arm comes late, the first sleeps in round 1, and in some rounds only one is awake.
AWAKE = (_RNG.random((T, K)) < 0.6) & ((np.arange(T) >= 40)[:, None] | (np.arange(K) < 3))
AWAKE[0] = False, True, True, False
AWAKE[~AWAKE.any(1), 1] = True

REFUSED = {"SAOHT", "MENU", "SupBTC", "SupBMM", "MEDPEVariant"}
# These choose among the available arms afresh. The others renormalise their distribution.
CHOOSE = {"UCB1", "KLUCB", "RobustUCB", "RobustMOSS", "AdaRUCB", "EpsilonGreedy"}
CHOOSE |= {"OFUL", "TOFU", "HeavyOFUL", "HvtUCB"}


def named(name):
    options = {"clip": True} if "clip" in catalogue.parameters_of(name) else {}
    facts = {"num_arms": K, "features": FEATURES, "epsilon": 1.5, "sigma": 1.0, "horizon": T}
    return catalogue.build_policy(name, **facts, **options)


def distribution(policy, state, available):
    context = jb.Context(available=None if available is None else jnp.asarray(available))
    return calls.probabilities(policy, state, context)


@jax.jit
def _play(policy, losses, awake):
    def one_round(state, inputs):
        row, available, key = inputs
        context = jb.Context(available=available)
        arm = calls.select(policy, state, key, context)
        seen, probability = {"arm": arm}, None
        if calls.follows(type(policy)) == "no":
            seen["unmasked"] = policy.select(state, key)
        else:
            seen["p"] = distribution(policy, state, available)
            seen["unmasked"], probability = policy.probabilities(state), seen["p"][arm]
        state, _ = calls.update(policy, state, arm, row[arm], context, probability)
        return state, seen | {"sound": policy.is_sound(state)}

    keys = jax.random.split(jax.random.key(0), len(losses))
    return jax.lax.scan(one_round, policy.init(), (losses, awake, keys))[1]


def play(policy):
    return jax.device_get(_play(policy, LOSSES, AWAKE))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", sorted(set(catalogue.policy_classes()) - REFUSED))
def test_plays_only_available_arms(name):
    found = play(named(name))
    assert found["sound"].all()
    assert AWAKE[range(T), found["arm"]].all()
    if "p" not in found:
        # A sampler makes the same draws, so its best arm stays the best if that is awake.
        is_awake = AWAKE[range(T), found["unmasked"]]
        assert 0 < is_awake.sum() < T
        np.testing.assert_array_equal(found["arm"][is_awake], found["unmasked"][is_awake])
    elif name in CHOOSE:
        np.testing.assert_allclose((found["p"] * AWAKE).sum(1), 1)
        np.testing.assert_allclose(found["p"][AWAKE.all(1)], found["unmasked"][AWAKE.all(1)])
    else:
        weights = found["unmasked"] * AWAKE
        np.testing.assert_allclose(found["p"], weights / weights.sum(1, keepdims=True))


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_elimination_and_blocks_are_refused_in_words(name):
    env = jb.environments.Sleeping(jb.Stochastic(FEATURES @ [0.4, -0.2]))
    with pytest.raises(ValueError, match=f"{name} cannot play among sleeping arms: it .* Use "):
        jb.simulate(named(name), env, T)


CATONI = b.RobustUCB(K, 2.0, 1.0, estimator="catoni", horizon=T, radius_scale=0.2)
INDEX_RULES = {
    "UCB1": (b.UCB1(K, radius_scale=0.5), plain.ucb1, ()),
    "truncated": (b.RobustUCB(K, 1.5, 1.0, radius_scale=0.2), plain.truncated, (1.5, 1.0)),
    "catoni": (CATONI, plain.catoni, (1.0,)),
    "RobustMOSS": (b.RobustMOSS(K, 1.5, 1, T, radius_scale=0.2), plain.robust_moss, (K, 1.5, 1, T)),
}


def best_available(found, samples, available, radius_scale):
    """`found` has each arm's (mean, radius), or None if the arm must be played."""
    arms = np.flatnonzero(available)
    if forced := [arm for arm in arms if found[arm] is None]:
        return min(forced, key=lambda arm: len(samples[arm]))
    return min(arms, key=lambda arm: found[arm][0] - radius_scale * found[arm][1])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", INDEX_RULES)
def test_an_index_rule_plays_its_best_available_arm(name):
    policy, rule, arguments = INDEX_RULES[name]
    samples, seen = [[] for _ in range(K)], collections.Counter()
    for t, arm in enumerate(play(policy)["arm"]):
        found = [rule(seen, t + 1, np.array(x), *arguments) if x else None for x in samples]
        assert arm == best_available(found, samples, AWAKE[t], policy.radius_scale), t
        samples[arm].append(LOSSES[t, arm])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", ["median_of_means", "AdaRUCB"])
def test_so_do_the_rules_with_a_long_forced_start(name):
    rounds, rng = 2400, np.random.default_rng(1)
    losses, awake = (rng.permutation(np.resize(each, (rounds, K))) for each in (LOSSES, AWAKE))
    if name == "AdaRUCB":
        policy, rule = b.AdaRUCB(K, horizon=rounds, radius_scale=0.1), plain.adar_ucb
    else:
        policy = b.RobustUCB(K, 1.5, 1.0, estimator=name, horizon=rounds, radius_scale=0.1)
        rule = functools.partial(plain.median_of_means, e=1.5, v=2**0.5)
    arms = np.asarray(_play(policy, losses, awake)["arm"])
    suffered, seen, by_index = losses[range(rounds), arms], collections.Counter(), 0
    counts = np.cumsum(arms[:, None] == np.arange(K), 0)[range(rounds), arms]
    for t in range(1, rounds, 13):
        samples = [suffered[:t][arms[:t] == arm] for arm in range(K)]
        assessed_at, used = t + 1, samples
        if name == "AdaRUCB":
            if counts[t - 1] % 2 and awake[t, arms[t - 1]]:
                assert arms[t] == arms[t - 1]  # It finishes a pair if it can.
                continue
            assessed_at = 2 + np.flatnonzero(counts[:t] % 2 == 0).max(initial=-1)
            used = [x[: len(x) // 2 * 2] for x in samples]
        found = [rule(seen, assessed_at, x) if len(x) else None for x in used]
        assert arms[t] == best_available(found, samples, awake[t], 0.1), t
        by_index += None not in found
    assert by_index > 20


LINEAR_RULES = {
    "OFUL": (linear.oful, {"noise_level": 1.0, "ridge": 0.4, "delta": 0.1, "radius_scale": 0.8}),
    "TOFU": (linear.tofu, {"ridge": 0.5, "radius_scale": 0.1, "threshold_scale": 0.7}),
    "HeavyOFUL": (linear.heavy_oful, {"central_moment": 0.1, "radius_scale": 3e-3, "ridge": 3.0}),
    "HvtUCB": (linear.hvt_ucb, {"central_moment": 0.1, "radius_scale": 1e-3}),
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", LINEAR_RULES)
def test_a_linear_rule_plays_its_best_available_arm(name, monkeypatch):
    masks = iter(AWAKE)

    def optimistic(x, theta, matrix, beta):
        bounds = x @ theta - beta * linear.deviations(x, matrix)
        return linear.first_least(np.where(next(masks), bounds, np.inf))

    monkeypatch.setattr(linear, "optimistic", optimistic)
    rule, options = LINEAR_RULES[name]
    options, moments = options | {"parameter_bound": 0.9}, () if name == "OFUL" else (1.5, 1.0)
    steps = rule(FEATURES, LOSSES, collections.Counter(), *moments, **options)
    found = play(build(name, FEATURES, horizon=T, **options))
    np.testing.assert_array_equal(found["arm"], [arm for arm, _ in steps])


def after(policy, arms, losses):
    state, update = policy.init(), jax.jit(policy.update)
    for arm, loss in zip(arms, losses, strict=True):
        state, _ = update(state, arm, loss)
    return state


def test_the_greedy_and_the_kl_rule_pass_over_a_sleeping_leader():
    log, available = ([0, 1, 2, 3], [0.0, 0.9, 0.4, 0.6]), [False, True, True, True]
    for policy, expected in [
        (b.EpsilonGreedy(K, 0.3), [0, 0.1, 0.8, 0.1]),
        (b.EpsilonGreedy(K, 0.0), [0, 0, 1, 0]),
        (b.KLUCB(K), [0, 0, 1, 0]),
    ]:
        found = distribution(policy, after(policy, *log), available)
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["Exp3", "Exp2", "BonusExp2", "standardised"])
def test_weights_that_underflow_on_every_available_arm_keep_their_ratio(name):
    # The optimal design explores only the first two of these arms.
    features, behind = (
        [[1.0, 0.0], [0.0, 1.0], [0.3, 0.3], [0.4, 0.1]],
        np.array([0, 0, 500, 501.0]),
    )
    totals = CompensatedSum.of
    if name == "Exp3":
        policy = b.Exp3(K, horizon=T)
        state = policy._plan(jnp.int32(1), totals(behind / policy.init().learning_rate), (), ())
    elif name == "Exp2":
        policy = b.Exp2(features, T)
        state = policy._state(totals(behind))
    else:
        policy = jb.BonusExp2(features, 2.0, 1.0, T)
        first = policy.init()
        state = policy._state_for_round(first.round, totals(behind * first.plan.beta), (), None)
        if name == "standardised":
            policy = jb.standardise(policy)
            state = policy.init()._replace(inner=state)
    assert not policy.probabilities(state)[2:].any()
    p = distribution(policy, state, [False, False, True, True])
    np.testing.assert_allclose(p, [0, 0, *special.softmax([0, -1])], rtol=1e-3)
    assert policy.is_sound(jax.jit(policy.update)(state, 3, 5.0, p[3])[0])
