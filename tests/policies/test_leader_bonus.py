"""`LinearHTSPM(bonus="leader")`: its rule, its practical constants, and the files around it."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxbandit as jb
from jaxbandit.results.description import describe, first_difference

FEATURES = np.random.default_rng(0).normal(size=(7, 3))


def ftrl(totals, alpha, beta, alpha_bar, beta_bar):
    """The minimiser with two Tsallis entropies, by bisection for each arm inside a root search."""

    def weights(offset):
        low, high = np.full(len(totals), -100.0), np.zeros(len(totals))
        for _ in range(60):
            middle = (low + high) / 2
            pull = beta * np.exp((alpha - 1) * middle) + beta_bar * np.exp((alpha_bar - 1) * middle)
            is_low = pull > totals - totals.min() + offset
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.exp(low)

    least = beta + beta_bar
    return weights(brentq(lambda offset: weights(offset).sum() - 1, least, least * len(totals)))


def transcription(x, e, design, arms, losses, beta_bar):
    """p_t and b_t of Algorithm 3 with the leader's bonus, for sigma = 1 and alpha = 1/2."""
    (num_arms, d), alpha = x.shape, 0.5
    totals, beta = np.zeros(num_arms), (512 * d) ** 0.5 * 2 ** (alpha - 1) / (1 - alpha)
    for arm, loss in zip(arms, losses, strict=True):
        q = ftrl(totals, alpha, beta, (e - 1) * (1 - alpha), beta_bar)
        q_star = min(q.max(), 1 - q.max())
        s = (1 - alpha) * beta * q_star ** (alpha - 1) / 8
        p = (1 - 4 * d / s**2) * q + 4 * d / s**2 * design
        centred = x - p @ x
        c = centred @ np.linalg.solve((centred.T * p) @ centred, centred.T)
        top, with_leader = p.max(), c[p.argmax()]
        moments = top * abs(with_leader) ** e
        moments += (1 - top) ** (1 - e / 2) * (c.diagonal() - top * with_leader**2) ** (e / 2)
        yield p, s ** (1 - e) * moments
        totals += np.where(abs(c[arm] * loss) > s, 0, c[arm] * loss) - s ** (1 - e) * moments
        ratio = q_star ** (1 - alpha) / (1 - alpha)
        z, w = ratio ** (e - 1) * d ** (e / 2) * (1 - top) ** (2 - e), d * ratio**2
        beta += (beta ** (1 - e) * z + w / beta**2) * alpha / ((q**alpha).sum() - 1)


def test_the_rule_is_that_of_a_numpy_transcription(float64):
    random = np.random.default_rng(1)
    arms = random.integers(7, size=60)
    # The best arm changes halfway, so that the leader does.
    losses = 2 * FEATURES[arms, 0] * np.repeat([1, -2], 30) + random.standard_t(2, 60)
    design = random.dirichlet(np.ones(7))
    policy = jb.LinearHTSPM(FEATURES, 1.4, 1.0, bonus="leader", beta_bar=3.0, exploration=design)

    def step(state, feedback):
        after, info = policy.update(state, *feedback)
        return after, (policy.probabilities(state), info.bonus)

    p, bonus = jax.jit(lambda: jax.lax.scan(step, policy.init(), (arms, losses))[1])()
    expected = np.array(list(transcription(FEATURES, 1.4, design, arms, losses, 3.0)))
    assert len(set(expected[:, 0].argmax(1))) > 1
    np.testing.assert_allclose(np.stack([p, bonus], 1), expected, rtol=1e-8)


def test_the_practical_knobs_follow_the_number_of_arms_for_the_leader_alone():
    def knobs(num_arms, **options):
        features = np.linspace(-1, 1, num_arms)[:, None]
        policy = jb.LinearHTSPM.practical(features, 2.0, 1.0, **options)
        return pytest.approx((policy.threshold_scale, policy.beta_bar_scale))

    assert knobs(1600) == (9.6, 0.0011)
    assert knobs(4, bonus="leader") == (9.6, 0.0011)
    assert knobs(32, bonus="leader") == (4.8 * np.log(32), 0.0011 / 2)
    assert knobs(1600, bonus="leader") == (24, 0.0011 / 100)
    assert knobs(1600, bonus="leader", threshold_scale=2) == (2, 0.0011 / 100)


def test_an_unknown_bonus_is_refused():
    for build in (jb.LinearHTSPM, jb.LinearHTSPM.practical):
        with pytest.raises(ValueError, match="bonus must be one of 'pairs', 'leader', got 'lead'"):
            build(FEATURES, 1.5, 1.0, bonus="lead")


class Subclass(jb.LinearHTSPM):
    pass


@pytest.mark.parametrize("cls", [jb.LinearHTSPM, Subclass])
def test_files_from_before_the_field_match_the_pairs_and_not_the_leader(cls):
    policy = cls(FEATURES, 1.5, 1.0)
    stored = {name: value for name, value in describe(policy).items() if name != "bonus"}
    for same in (policy, cls(FEATURES, 1.5, 1.0, bonus="pairs"), dataclasses.replace(policy)):
        assert first_difference(stored, describe(same)) is None
    leader = describe(dataclasses.replace(policy, bonus="leader"))
    assert first_difference(stored, leader) == "bonus was the default and is now 'leader'"


def test_an_agent_keeps_its_bonus(tmp_path):
    jb.Agent(jb.LinearHTSPM(FEATURES, 1.5, 1.0, bonus="leader")).save(path := tmp_path / "it.npz")
    assert jb.Agent.load(path).policy.bonus == "leader"
    with pytest.raises(ValueError, match="saved with bonus='leader'"):
        jb.Agent.load(path, jb.LinearHTSPM(FEATURES, 1.5, 1.0))


def test_explain_points_to_the_leader_only_where_the_pairs_are_costly():
    many = np.linspace(-1, 1, 300)[:, None]
    slow = jb.LinearHTSPM(many, 1.5, 1.0)
    plan = jb.explain(jb.standardise(slow), jb.Stochastic(0.5 * many[:, 0]), 10, engine="plain")
    assert len(plan.advice) == 1
    assert 'Pass bonus="leader"' in str(plan).splitlines()[-1]
    for change in ({"bonus": "leader"}, {"epsilon": 2.0}, {"features": many[:200]}):
        assert dataclasses.replace(slow, **change)._advice() is None
