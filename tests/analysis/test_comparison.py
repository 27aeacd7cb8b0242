import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxbandit as jb
from jaxbandit.analysis import arms, comparison, findings, report
from jaxbandit.analysis.catalogue import build_policy, parameters_of, policy_class

LOSSES = np.random.default_rng(0).pareto(2.5, (400, 3)) + np.array([1.0, 0.0, 2.0])


def compared(losses=LOSSES, **options):
    table = jb.Table(("a", "b", "c"), losses)
    return comparison.compare(table, **{"algorithms": ["Uniform", "UCB1"], "runs": 4} | options)


@pytest.fixture(scope="module")
def outcome():
    return compared(horizon=300)


def test_the_ranking_is_by_regret_in_the_tables_unit(outcome):
    winner, uniform = outcome.ranking
    expected = 300 * (LOSSES.mean() - LOSSES[:, 1].mean())
    assert (winner.algorithm, winner.knobs) == ("UCB1", {"radius_scale": 1.0})
    assert (uniform.regret.mean, outcome.uniform_regret) == pytest.approx((expected,) * 2, rel=1e-5)
    assert uniform.behind.mean == pytest.approx(expected - winner.regret.mean, rel=1e-5)
    assert findings.best_algorithm(outcome) == "Best algorithm: UCB1"
    assert findings.best_arm(outcome).startswith("Best arm: b ")


def test_the_unit_of_the_table_changes_nothing_else(outcome):
    scaled = compared(LOSSES * 2.0**40, horizon=300)
    np.testing.assert_allclose(scaled.result.regret, outcome.result.regret * 2.0**40, rtol=1e-5)


def test_a_replay_is_judged_on_the_rows_played():
    losses = LOSSES.copy()
    losses[100:, 1] += 50
    replayed = compared(losses, replay=True, horizon=100, algorithms=["Uniform"], sigma=0.1)
    expected = losses[:100].mean(1).sum() - losses[:100, 1].sum()
    assert replayed.ranking[0].regret.mean == pytest.approx(expected, rel=1e-5)
    assert findings.best_arm(replayed).startswith("Best arm: b ")
    assert "no guarantee" in findings.summary(replayed)


def test_a_failed_or_close_algorithm_is_said_to_be(outcome, tmp_path):
    winner, second = outcome.ranking
    failed = dataclasses.replace(outcome, ranking=[winner, second._replace(failed_runs=2)])
    report.write_report(failed, tmp_path, "t")
    assert "2 run(s) failed" in (tmp_path / "report.html").read_text("utf-8")
    close = second._replace(behind=second.behind._replace(low=-1.0))
    verdict = findings.best_algorithm(dataclasses.replace(outcome, ranking=[winner, close]))
    assert "do not separate it from Uniform" in verdict


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("features", [None, np.eye(3)])
def test_the_default_algorithms_suit_the_problem(features, replay):
    names = comparison.default_algorithms(has_features=features is not None, replay=replay)
    for name in names:
        facts = {"num_arms": 3, "features": features, "epsilon": 1.1, "sigma": 1.0, "horizon": 400}
        assert build_policy(name, **facts).num_arms == 3
        about = policy_class(name)._about
        assert "unconfirmed" not in about.caveats
        assert not (replay and about.regime == "stochastic") or name == "GaussianThompson"
    assert names[0] == "AutoINF"
    assert {"BonusINF.practical", "GaussianThompson"} < set(names)
    assert any("features" in parameters_of(name) for name in names) == (features is not None)


def test_dearer_rounds_get_a_shorter_horizon():
    horizons = [comparison.default_horizon(arms, None) for arms in (6, 100, 10**5)]
    assert horizons == [300_000, 20_000, 1000]
    assert comparison.default_horizon(100, np.ones((100, 5))) < 20_000


def test_the_function_takes_what_the_command_takes(outcome, tmp_path):
    frame = pd.DataFrame(-LOSSES, columns=["<b>", "b & c", "c"])
    frame.to_csv(tmp_path / "t.csv", index=False)
    options = {"algorithms": ["Uniform", "UCB1"], "runs": 4, "horizon": 300}
    for source, reading in [
        (LOSSES, {}),
        (frame, {"values": "rewards"}),
        (tmp_path / "t.csv", {"values": "rewards"}),
    ]:
        same = jb.compare(source, **options, **reading)
        np.testing.assert_array_equal(same.result.regret, outcome.result.regret)
    assert "Best arm: b & c " in repr(same)
    for page in (same._repr_html_(), same.tails._repr_html_()):
        assert "<td>&lt;b&gt;</td>" in page
        assert "<b>" not in page
    same.write_report(tmp_path / "out")
    with pytest.raises(ValueError, match="is there already"):
        same.write_report(tmp_path / "out")


def test_a_log_is_played_by_its_weights():
    log = {"arm": list("aaabb"), "loss": [1, 1, 10, 5, 7], "propensity": [1, 1, 0.125, 0.5, 0.5]}
    outcome = jb.compare(log, algorithms=["Uniform"], horizon=100, runs=2, quiet=True)
    assert outcome.means == pytest.approx([8.2, 6])
    assert outcome.ranking[0].regret.mean == pytest.approx(100 * 2.2 / 2, rel=1e-5)
    assert "Best arm: b " in repr(outcome)
    assert "cannot tell it apart from a." in repr(outcome)
    with pytest.raises(ValueError, match="cannot be replayed"):
        jb.compare(outcome.table, replay=True)


def test_arms_with_common_rounds_are_compared_row_by_row(outcome):
    interval = scipy.stats.ttest_1samp(LOSSES[:, 1], 0).confidence_interval()
    assert f"95% interval {interval.low:.6g} to {interval.high:.6g};" in findings.best_arm(outcome)
    assert "cannot tell" not in findings.best_arm(outcome)
    rng = np.random.default_rng(1)
    noise = rng.normal(0, 50, (200, 1)) + rng.normal(size=(200, 3))
    losses = noise - noise.mean(0) + [0, 0.02, 1]
    found = arms.from_rounds(losses)
    assert found.leaders == [0, 1]
    paired = scipy.stats.ttest_rel(losses[:, 2], losses[:, 0]).confidence_interval()
    assert (found.behind.low[2], found.behind.high[2]) == pytest.approx(paired)


def log_of(samples, weights=None):
    firsts = [[own[0] for own in samples]]
    return jb.Table(tuple(range(len(samples))), firsts, samples=samples, weights=weights)


def test_arms_of_a_log_are_compared_as_independent_samples():
    # Of equal sizes and spreads, and with no skew, so that each arm has Student's interval.
    half = np.random.default_rng(0).normal(size=100)
    first, second = np.r_[half, -half], np.r_[half, -half] + 1
    found = arms.from_log(log_of([first, second]))
    welch = scipy.stats.ttest_ind(second, first, equal_var=False).confidence_interval()
    assert (found.behind.low[1], found.behind.high[1]) == pytest.approx(welch, abs=1e-3)
    for few in ([0.0], [0.0, 0.0, 0.0]):
        assert arms.from_log(log_of([few, [0.0, 1.0] * 50])).leaders == [0, 1]


@pytest.mark.parametrize("least", [1e-2, 1e-5, 1e-9])
def test_equal_arms_are_seldom_told_apart_for_one_heavy_row(least):
    rng = np.random.default_rng(3)
    weights = [np.r_[1 / least, np.full(199, 2.0)], np.full(200, 2.0)]
    logs = (log_of(list(rng.normal(size=(2, 200))), weights) for _ in range(600))
    assert np.mean([len(arms.from_log(log).leaders) == 1 for log in logs]) < 0.07


def test_the_percentiles_and_effective_rows_of_a_log_follow_its_weights():
    log = log_of([np.array([1.0, 2, 10]), np.array([5.0, 7])], [np.array([1.0, 1, 8]), np.ones(2)])
    outcome = jb.compare(log, algorithms=["Uniform"], horizon=100, runs=2)
    np.testing.assert_allclose(outcome.spread, [[10, 5], [10, 7], [3, 2], [100 / 66, 2]])
    assert "effective rows" in outcome._repr_html_()


def test_rewards_are_shown_as_rewards_after_the_verdict(outcome):
    rewards = jb.compare(5 - LOSSES, values="rewards", algorithms="Uniform", runs=4, horizon=300)
    best = 5 - LOSSES[:, 1]
    low, high = scipy.stats.ttest_1samp(best, 0).confidence_interval()
    algorithm, arm, *_ = str(rewards).splitlines()
    assert algorithm == "Best algorithm: Uniform"
    assert f"mean reward {best.mean():.6g}, 95% interval {low:.6g} to {high:.6g};" in arm
    assert (rewards.spread.median[1], rewards.spread.percentile_99[1]) == tuple(
        np.sort(best)[[199, 395]]
    )
    assert "cannot tell" not in str(rewards) + str(outcome)
    close = compared(LOSSES - LOSSES.mean(0) + [0, 0.01, 0.02], horizon=300, algorithms="Uniform")
    assert "ranked on arms that the table cannot tell apart" in str(close).splitlines()[2]


@pytest.mark.parametrize("values", ["losses", "rewards"])
def test_beta_thompson_plays_zeros_and_ones_as_they_are(values):
    assert "BetaThompson" in comparison.default_algorithms(
        has_features=False, replay=False, is_binary=True
    )
    losses = (np.random.default_rng(0).random((400, 3)) < [0.6, 0.3, 0.5]).astype(float)
    table, size = losses if values == "losses" else 1 - losses, {"horizon": 300, "runs": 4}
    found = jb.compare(table, values=values, algorithms=["Uniform", "BetaThompson"], **size).result
    direct = jb.simulate(jb.baselines.BetaThompson(3), jb.Bootstrap(losses), **size)
    np.testing.assert_allclose(found.regret[1], direct.regret, rtol=1e-5)
    uniform = 300 * (losses.mean() - losses[:, 1].mean())
    assert found.mean()[0, -1] == pytest.approx(uniform, rel=1e-5)


def test_a_weighted_interval_covers_the_mean_that_the_log_hides():
    rng = np.random.default_rng(2)
    losses = rng.normal(size=(1000, 600))
    propensities = np.where(losses > 0, 0.2, 0.8)
    seen = rng.random(losses.shape) < propensities
    samples, weights = (
        [x[m] for x, m in zip(own, seen, strict=True)] for own in (losses, 1 / propensities)
    )
    _, low, high = arms.from_log(log_of(samples, weights)).loss
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(0.95, abs=0.02)
