"""`jb.evaluate`, against sums done by hand, a NumPy replay, and live play on full tables."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.data.table import Log

NAMES = "oslo", "lima", "pune"
MEANS = np.array([0.0, 0.3, 0.6])
SLOPES = np.array([1.0, 0.0, -1.0])


class Fixed(jb.Policy):
    """Its state is its distribution."""

    num_arms: int = jb.static(default=3)

    def init(self):
        return jnp.full(self.num_arms, 1 / self.num_arms)

    def probabilities(self, state):
        return state

    def update(self, state, arm, loss):
        return state, {}


class Drawn(Fixed):
    """The same, but it does not say so."""

    def select(self, state, key):
        return jax.random.categorical(key, jnp.log(state))


class Greedy(jb.Policy):
    """Tries each arm once, and then follows the best mean. It often sticks to a wrong one."""

    num_arms: int = jb.static(default=3)

    def init(self):
        return jnp.zeros(self.num_arms), jnp.zeros(self.num_arms)

    def select(self, state, key):
        totals, pulls = state
        return jnp.where(pulls > 0, totals / jnp.maximum(pulls, 1), -jnp.inf).argmin()

    def update(self, state, arm, loss):
        return (state[0].at[arm].add(loss), state[1].at[arm].add(1)), {}


class BySign(jb.ContextualPolicy):
    num_arms: int = jb.static(default=3)

    def init(self):
        return ()

    def select(self, state, key, context):
        return jnp.where(context.shared[0] > 0, 2, 0)

    def update(self, state, arm, loss, context):
        return state, {}


def log_of(arms, losses, propensities, contexts=None, names=("0", "1", "2")):
    log = Log(np.asarray(arms), np.asarray(losses, float), propensities)
    return jb.Table(names, np.zeros((1, len(names))), contexts=contexts, log=log)


def logged(rng, shares=(1 / 3,) * 3, rows=2000, noise=None, slopes=0 * SLOPES, **options):
    """The arms' mean losses are MEANS + slopes * x."""
    x, arms = rng.uniform(-1, 1, (rows, 1)), rng.choice(3, rows, p=shares)
    noise = rng.normal(size=rows) if noise is None else noise(rows)
    losses = MEANS[arms] + slopes[arms] * x[:, 0] + noise
    return log_of(arms, losses, np.array(shares)[arms], x, **options)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def covers(found, truth):
    return found.low <= truth <= found.high


def test_the_estimates_of_a_fixed_state_are_the_textbook_sums():
    log = log_of([0, 1, 2] * 50, [1, 0, 2] * 50, np.array([0.5, 0.25, 0.8] * 50))
    state = jnp.array([2 / 3, 1 / 3, 0])  # Its weights are 4/3, 4/3 and 0.
    with pytest.warns(UserWarning, match="weights average"):
        jb.evaluate(Fixed(), log, state=jnp.array([0.0, 0.0, 1.0]))
    found = jb.evaluate(Fixed(), log, state=state)
    assert (found.mean, found.effective_rows) == pytest.approx((1 / 2, 100))
    assert found.rounds is None
    assert jb.evaluate(Fixed(), log, state=state, estimator="plain").mean == pytest.approx(4 / 9)
    # Each arm always loses the same, so the model is right, and the weights hardly matter.
    robust = jb.evaluate(Fixed(), log, state=state, estimator="doubly robust")
    assert robust.mean == pytest.approx(2 / 3, abs=0.005)


def test_the_doubly_robust_model_narrows_the_interval_and_is_fitted_on_other_rows(rng):
    log = logged(rng, slopes=3 * SLOPES, noise=lambda rows: 0.1 * rng.normal(size=rows))
    log = dataclasses.replace(log, log=log.log._replace(losses=log.log.losses + 100))
    state = jnp.array([0.5, 0.0, 0.5])
    found = [
        jb.evaluate(Fixed(), log, state=state, estimator=name)
        for name in ("doubly robust", "self-normalised", "plain")
    ]
    widths = [each.high - each.low for each in found]
    assert all(covers(each, 100.3) for each in found)
    assert 5 * widths[0] < widths[1] < widths[2] / 5

    # A model with as many features as an arm has rows would fit its own rows' noise perfectly.
    log = logged(rng, rows=300)
    wide = dataclasses.replace(log, contexts=rng.normal(size=(300, 100)), context_names=())
    widths = [
        (found := jb.evaluate(Fixed(), each, state=state, estimator="doubly robust")).high
        - found.low
        for each in (log, wide)
    ]
    assert widths[1] > widths[0]


@pytest.mark.parametrize("rows", [2000, 9001])
def test_a_replay_is_that_of_li_and_others(rng, rows):
    log = logged(rng, rows=rows)
    totals, pulls, kept = np.zeros(3), np.zeros(3), []
    for arm, loss in zip(*log.log[:2], strict=True):
        if arm == np.where(pulls > 0, totals / np.maximum(pulls, 1), -np.inf).argmin():
            totals[arm], pulls[arm] = totals[arm] + loss, pulls[arm] + 1
            kept.append(loss)
    found = jb.evaluate(Greedy(), log)
    assert found.mean == pytest.approx(np.mean(kept))
    assert found.rounds == round(found.effective_rows) == len(kept)


@pytest.mark.parametrize("shares", [(1 / 3,) * 3, (0.1, 0.2, 0.7)])
def test_a_replay_covers_live_play_though_all_its_runs_learn_alike(rng, shares):
    rounds = round(2000 * min(shares))
    totals, pulls, runs = np.zeros((4000, 3)), np.zeros((4000, 3)), np.arange(4000)
    for _ in range(rounds):
        arms = np.where(pulls > 0, totals / np.maximum(pulls, 1), -np.inf).argmin(1)
        totals[runs, arms] += MEANS[arms] + rng.normal(size=4000)
        pulls[runs, arms] += 1
    truth = pulls.mean(0) @ MEANS / rounds

    found = [jb.evaluate(Greedy(), logged(rng, shares), seed=seed) for seed in range(100)]
    means = np.array([each.mean for each in found])
    assert abs(means.mean() - truth) < 3 * means.std() / 10
    assert np.mean([each.rounds for each in found]) == pytest.approx(rounds, rel=0.02)
    assert np.mean([covers(each, truth) for each in found]) >= 0.88
    assert np.mean([each.high - each.low for each in found]) < 1.6 * 2 * 1.96 * means.std()


@pytest.mark.parametrize("estimator", ["self-normalised", "plain", "doubly robust"])
def test_a_fixed_state_is_covered_under_heavy_tails_and_an_uneven_logger(rng, estimator):
    state, hits = np.array([0.7, 0.2, 0.1]), []
    for _ in range(200):
        log = logged(rng, (0.05, 0.15, 0.8), noise=lambda rows: rng.standard_t(1.8, rows))
        found = jb.evaluate(Fixed(), log, state=state, estimator=estimator)
        hits.append(covers(found, state @ MEANS))
    assert 0.91 <= np.mean(hits) < 1


def test_a_policy_with_no_closed_form_is_judged_by_its_draws(rng):
    log, state = logged(rng), np.array([0.7, 0.2, 0.1])
    exact, drawn = (jb.evaluate(each, log, state=state) for each in (Fixed(), Drawn()))
    assert drawn.mean == pytest.approx(exact.mean, abs=0.015)
    assert 0.9 * exact.effective_rows < drawn.effective_rows != exact.effective_rows
    assert drawn.mean == jb.evaluate(Drawn(), log, state=state).mean
    assert drawn.mean != jb.evaluate(Drawn(), log, state=state, seed=1).mean


def test_each_row_is_judged_in_its_own_context(rng):
    log = logged(rng, slopes=SLOPES)
    arms, losses, _ = log.log
    expected = losses[arms == np.where(log.contexts[:, 0] > 0, 2, 0)].mean()
    assert jb.evaluate(BySign(), log, state=()).mean == pytest.approx(expected)
    assert jb.evaluate(BySign(), log, runs=1).mean == pytest.approx(expected)


def test_a_contextual_learner_finds_what_the_context_is_worth(rng, precision):
    log = logged(rng, slopes=SLOPES, noise=lambda rows: 0.2 * rng.normal(size=rows))
    x = np.linspace(-1, 1, 1001)[:, None]
    best = (MEANS + x * SLOPES).min(1).mean()
    found = jb.evaluate(jb.AutoLinear(3, shared_dimension=1), log)
    assert best < found.high < best + 0.1 < MEANS.min()


def test_arms_are_matched_by_name(rng):
    log, state = logged(rng, names=NAMES), np.array([1.0, 0.0, 0.0])
    of_pune = log.log.losses[log.log.arms == 2].mean()
    found = jb.evaluate(Fixed(), log, state=state, arms=["pune", "oslo", "lima"])
    assert found.mean == pytest.approx(of_pune)
    assert "'pune', 'oslo'" in repr(found)
    with pytest.warns(UserWarning, match="took the state's arms to be 'oslo'.*arms=agent.arms"):
        assert jb.evaluate(Fixed(), log, state=state).arms == NAMES
    # A policy may have only some of the log's arms, and arms that it never plays may be unknown.
    some = jb.evaluate(Fixed(2), log, arms=["pune", "lima"])
    assert some.mean == pytest.approx(log.log.losses[log.log.arms > 0].mean())
    spare = jb.evaluate(Fixed(), log, state=state, arms=["pune", "rome", "lima"])
    assert spare.mean == pytest.approx(of_pune)
    # Numbers are the policy's own, in whatever order the log has them.
    numbered = dataclasses.replace(log, names=("2.0", "1.0", "0.0"))
    assert jb.evaluate(Fixed(), numbered, state=state).mean == pytest.approx(of_pune)


def test_a_log_that_cannot_answer_says_why(rng):
    log, uniform = logged(rng), Fixed().init()
    arms, losses, propensities = log.log
    for options in ({}, {"state": uniform}):
        with pytest.raises(ValueError, match="no propensities"):
            jb.evaluate(Fixed(), log_of(arms, losses, None), **options)
        with pytest.raises(ValueError, match="never played the arm '1'"):
            jb.evaluate(
                Fixed(), log_of(arms % 2, losses, propensities, names=("0", "2")), **options
            )
    rare = log_of(arms, losses, np.concatenate([[1e-5], propensities[1:]]))
    with pytest.raises(
        ValueError, match="too few rows.*0.02 of 2,000.*1e-05, the least propensity"
    ):
        jb.evaluate(Fixed(), rare)
    with pytest.warns(UserWarning, match="too few rows to be trusted, 1.1 in effect"):
        found = jb.evaluate(Fixed(), rare, floor=1 / 3)
    assert found.rounds == pytest.approx(2000 / 3, rel=0.03)
    assert covers(found, MEANS.mean())
    assert "too few rows" in repr(found)


def test_a_logger_that_shuns_an_arm_in_some_contexts_is_noticed(rng):
    x = rng.uniform(-1, 1, (2000, 1))
    arms = np.where(x[:, 0] > 0, 0, rng.integers(3, size=2000))
    log = log_of(arms, MEANS[arms] + rng.normal(size=2000), np.where(x[:, 0] > 0, 1, 1 / 3), x)
    with pytest.warns(UserWarning, match="weights average 0.[45].*never or hardly ever played"):
        jb.evaluate(BySign(), log, state=())


def test_a_row_that_ruins_the_state_is_named(rng):
    log = logged(rng)
    log.log.losses[:] = -3e38
    with pytest.raises(ValueError, match=r"Greedy cannot go on from row \d+ of the log"):
        jb.evaluate(Greedy(), log)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": np.zeros((5, 3))}, "takes a log of decisions"),
        ({"policy": Fixed}, "not its class"),
        ({"policy": Fixed(4)}, "has 4 arms, but the log has 3.*never played"),
        ({"policy": jb.AutoLinear(3, shared_dimension=2)}, "with 2 features, but it has 1"),
        ({"arms": ["oslo", "lima"]}, "2 names, but the policy has 3"),
        ({"arms": ["oslo", "oslo", "lima"]}, "different names"),
        ({"arms": {*NAMES}}, "must list the names"),
        ({"arms": range(3)}, "none of the arms"),
        ({"arms": ["Oslo", "lima", "pune"]}, "never played the arm 'Oslo'"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"estimator": "ips"}, "estimator must be"),
        ({"estimator": "plain"}, "pass state="),
        ({"state": np.ones(3) / 3, "floor": 0.1}, "floor is for a replay"),
        ({"state": np.ones((8, 3)) / 3}, "state of one run"),
        ({"state": (1, 2)}, "state is not of this policy"),
        ({"state": np.full(3, np.nan)}, "failed run"),
        ({"state": np.ones(3)}, "does not always give a distribution"),
    ],
)
def test_bad_arguments(rng, options, message):
    with pytest.raises(ValueError, match=message):
        jb.evaluate(**{"policy": Fixed(), "log": logged(rng, names=NAMES)} | options)
