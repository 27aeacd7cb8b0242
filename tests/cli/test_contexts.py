"""Contexts in experiment files."""

import pytest

import jaxbandit as jb
from jaxbandit.cli.experiment_file import read_experiment
from jaxbandit.cli.main import main


def write(folder, text):
    rows = (f"{i % 3},{i * 7 % 5},{i * 3 % 7 / 2},{i * 5 % 11 / 4}\n" for i in range(20))
    (folder / "it.csv").write_text("x_size,x_load,a,b\n" + "".join(rows))
    (folder / "it.toml").write_text(text)
    return folder / "it.toml"


def test_each_environment_fills_in_the_dimension(tmp_path):
    text = """
        [policies.LinUCB]
        alpha = 2
        [environments.Replay]
        table = "it.csv"
        contexts = ["x_*"]
        [environments.Sleeping]
        env = { type = "ChangingArms", num_arms = 4, theta = [1, 2, 3] }
        [environments.flight_contexts]
        [environments.Stochastic]
        features = [[1, 0], [0, 1], [1, 1]]
        theta = [1, 2]
    """
    plan = read_experiment(write(tmp_path, text))
    envs = [build(horizon=10) for build in plan.environments.values()]
    table, changing, flights, fixed = (plan.policies["LinUCB"](env=e, horizon=10) for e in envs)
    assert envs[0].contexts[:2].tolist() == [[0, 0], [1, 2]]
    assert (table.num_arms, table.shared_dimension, table.alpha) == (2, 2, 2)
    assert (changing.feature_dimension, flights.shared_dimension) == (3, 4)
    assert fixed.features.tolist() == [[1, 0], [0, 1], [1, 1]]
    assert fixed.policy.feature_dimension == 2


def test_a_run_equals_the_same_simulation_in_python(tmp_path):
    text = """
        horizon = 50
        runs = 2
        [policies.SquareCB]
        [environments.Bootstrap]
        table = "it.csv"
        contexts = "x_*"
    """
    assert main(["run", str(write(tmp_path, text)), "--out", str(tmp_path / "out")]) == 0
    table = jb.read_table(tmp_path / "it.csv", contexts=["x_*"])
    policy = jb.baselines.SquareCB(2, shared_dimension=2)
    expected = jb.simulate(policy, jb.Bootstrap(table.values, contexts=table.contexts), 50, 2)
    found = jb.load(tmp_path / "out" / "result.npz")
    assert found.regret[..., -1].ravel() == pytest.approx(expected.regret[..., -1].ravel())


def test_columns_need_a_file(tmp_path):
    text = '[policies.LinTS]\n[environments.Bootstrap]\ntable = [[1, 2]]\ncontexts = ["x_*"]'
    with pytest.raises(ValueError, match="the table must be a file"):
        read_experiment(write(tmp_path, text)).environments(horizon=10)
