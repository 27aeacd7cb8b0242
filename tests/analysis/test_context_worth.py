"""`compare` on tables with contexts."""

import html

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.cli.main import main

QUICK = {"algorithms": ["AutoLinear", "AutoINF"], "horizon": 2000, "runs": 8, "quiet": True}
LOG = ["arm", "loss", "propensity"]


def table(slope, rows=3000, seed=0):
    """With a slope of 1, arm a loses 0.5 and b 0.6 on average, and the better of them 0.3."""
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(-1, 1, rows), 0.3 * rng.standard_t(3, (2, rows))
    return {"x": 1000 * x, "a": 0.5 + slope * x + noise[0], "b": 0.6 + noise[1]}


def log_of(columns):
    is_a = np.random.default_rng(1).random(len(columns["x"])) < 0.7
    losses, propensities = np.where(is_a, columns["a"], columns["b"]), np.where(is_a, 0.7, 0.3)
    arms = np.where(is_a, "a", "b")
    return {"x": columns["x"], "arm": arms, "loss": losses, "propensity": propensities}


def test_a_telling_context_is_worth_what_the_best_rule_gains():
    found = jb.compare(table(1), contexts=["x"], **QUICK)
    worth = found.context
    assert repr(found).startswith("The context is worth using: over 2,000 rounds, AutoLinear has")
    assert worth.is_worth_using
    assert worth.held_out.low < 0.2025 < worth.held_out.high
    assert worth.gain.mean == pytest.approx(0.2025, abs=0.03)
    # Both kinds are measured against the best fixed arm.
    assert found.ranking[0].regret.high < 0 < found.ranking[1].regret.mean < 50

    columns = table(1)
    losses, x = np.column_stack([columns["a"], columns["b"]]), columns["x"][:, None]
    given = jb.compare(losses, contexts=x / 1e6, **QUICK)
    assert given.context.gain.mean == pytest.approx(worth.gain.mean, abs=0.005)


def test_a_useless_context_is_not_said_to_be_worth_using():
    for source, options in [(table(0), {}), (log_of(table(0)), {"log": LOG})]:
        found = jb.compare(source, contexts=["x"], **QUICK, **options)
        assert not found.context.is_worth_using
        assert repr(found).startswith("The context is not ")


def test_learning_a_small_table_by_heart_does_not_count():
    rng = np.random.default_rng(0)
    found = jb.compare(rng.normal(size=(40, 2)), contexts=rng.normal(size=(40, 6)), **QUICK)
    assert found.context.gain.low > 0
    assert not found.context.is_worth_using
    assert "may only have learnt these rows' noise" in repr(found).splitlines()[0]


def test_a_log_is_judged_by_replay_and_one_rare_row_does_not_stop_it():
    columns = log_of(table(1))
    found = jb.compare(columns, log=LOG, contexts=["x"], **QUICK)
    assert found.context.is_worth_using
    assert found.context.gain.low < 0.2025 < found.context.gain.high
    assert found.context.replays["AutoINF"].low < 0.52 < found.context.replays["AutoINF"].high
    assert [own.algorithm for own in found.ranking] == ["AutoINF"]
    assert "Best algorithm that ignores the context: AutoINF" in repr(found)

    columns["propensity"][0] = 0.005
    found = jb.compare(columns, log=LOG, contexts=["x"], **QUICK)
    assert found.context.rounds == pytest.approx(900, rel=0.05)
    assert "learnt too seldom" in repr(found)


def test_the_verdict_says_why_it_cannot_judge():
    columns = log_of(table(1))
    del columns["propensity"]
    found = jb.compare(columns, log=LOG[:2], contexts=["x"], **QUICK)
    assert "cannot be judged: the log has no propensities" in repr(found).splitlines()[0]
    found = jb.compare(table(1), contexts=["x"], **QUICK | {"algorithms": ["AutoINF"]})
    assert "cannot be judged: that needs sound runs" in repr(found).splitlines()[0]
    with pytest.raises(ValueError, match="AutoLinear needs contexts"):
        jb.compare(table(1), exclude=["x"], **QUICK)


@pytest.mark.parametrize("is_log", [False, True])
def test_the_command_and_its_report_open_with_the_verdict(is_log, tmp_path, capsys):
    columns = log_of(table(1)) if is_log else table(1)
    for name in {"a", "b", "loss"} & {*columns}:
        columns[name] = -columns[name]
    rows = [columns, *zip(*columns.values(), strict=True)]
    (path := tmp_path / "t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    options = "--contexts x --values rewards --horizon 2000 --runs 8 --algorithm AutoLinear,AutoINF"
    assert main(["compare", str(path), *options.split(), "--out", str(tmp_path / "out")]) == 0
    verdict = capsys.readouterr().out.splitlines()[0]
    assert verdict.startswith("The context is worth using")
    assert "more reward a round" in verdict
    page = html.unescape((tmp_path / "out/report.html").read_text("utf-8"))
    assert f'<div class="verdict"><p>{verdict}</p>' in page
    assert ("replayed on the log" in page) == is_log


def test_a_table_remembers_that_it_held_rewards():
    rewards = jb.read_table(table(0), exclude=["x"], values="rewards", quiet=True)
    found = jb.compare(rewards, **QUICK | {"algorithms": ["AutoINF"]})
    assert "Best arm: b (mean reward 0.59" in repr(found)
    assert jb.estimate_tails(rewards)._meaning.noun == "reward"
