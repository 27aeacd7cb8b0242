import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxbandit as jb
from jaxbandit.cli.main import main
from tests.results.test_figures import ROUNDS, legend, made

SIZES = np.array([1.0, 2.0, 6.0])


def by_instance(t, instance, policy="a", **others):
    return t * SIZES[instance] ** {"a": 1, "b": 2}[policy]


def interval(values):
    return scipy.stats.ttest_1samp(values, 0).confidence_interval()


@pytest.fixture
def result():
    return made(by_instance, instance=[0, 1, 2], policy="ab")


def test_the_interval_is_over_the_instances_means(result):
    pooled = result.pool("instance")
    assert pooled.labels == ({"policy": "a"}, {"policy": "b"})
    np.testing.assert_allclose(pooled.mean()[0], 3 * ROUNDS)
    np.testing.assert_allclose(np.array(pooled.interval())[:, 1, 0], interval(SIZES**2))
    alone = result.select(policy="b").pool("instance")
    assert alone.labels == ()
    np.testing.assert_array_equal(alone.regret, pooled.select(policy="b").regret)


def test_a_plot_and_a_table_have_one_entry_for_each_policy(result):
    pooled = result.pool("instance")
    ax = pooled.plot(Figure(), band="interval")
    assert (legend(ax), len(ax.figure.axes)) == (["a", "b"], 1)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(1000 * interval(SIZES).high)
    assert "order only" in legend(pooled.plot(Figure(), bound="stochastic"))[1]
    assert rf"a & \textbf{{3,000}} $\pm$ {top - 3000:,.0f} \\" in pooled.to_latex()
    for text in (pooled.to_latex(), str(pooled), pooled._repr_html_()):
        assert "3 runs at each of 3 values of instance" in text
    assert "part of" not in str(made(instance=[0, 1]).pool("instance"))


def test_differences_are_paired_instance_by_instance(result):
    first = result.pool("instance").select(policy="a")
    second = made(by_instance, instance=[2, 0, 1], policy="b").pool("instance").select(policy="b")
    _, low, high = second.difference(first)
    assert (low[0], high[0]) == pytest.approx(interval(SIZES**2 - SIZES))
    for other in (result.select(policy="a", instance=0), made(instance=[0, 1, 7]).pool("instance")):
        with pytest.raises(ValueError, match="pooled over the same values"):
            first.difference(other)


def test_a_failed_run_fails_its_instance_from_then_on(result):
    result.failed_at[2, 1:], result.regret[2, 1:, 2:] = [50, 20], np.nan
    pooled = result.pool("instance")
    assert pooled.failed_at.tolist() == [[0, 20, 0], [0, 0, 0]]
    assert np.isnan(pooled.mean()).tolist() == [[False, False, True, True], [False] * 4]


def test_exports_name_the_pooled_axis(tmp_path):
    pooled = made(policy="ab", env=["=x", "y"]).pool("env")
    pooled.to_csv(tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[:2] == [["policy", "env", "round", "regret"], ["a", "'=x", "1", "1.0"]]
    assert pooled.to_pandas()["env"].tolist() == (["=x"] * 4 + ["y"] * 4) * 2
    pytest.importorskip("xarray")
    assert pooled.to_xarray().regret.sel(policy="b", env="y", round=10) == pytest.approx(10)


def test_a_pooled_result_is_stored_as_pooled(result, tmp_path):
    pooled = result.pool("instance")
    pooled.save(tmp_path / "pooled.npz")
    assert np.load(tmp_path / "pooled.npz")["format_version"] == 3
    for path in (tmp_path / "pooled.npz", Path(__file__).parent / "samples/result-3.npz"):
        assert jb.load(path).to_latex() == pooled.to_latex()
        assert not jb.load(path).difference(pooled).mean.any()
    result.save(tmp_path / "result.npz")
    assert main(["plot", str(tmp_path), "--pool", "instance", f"--out={tmp_path}/t.tex"]) == 0
    assert (tmp_path / "t.tex").read_text() == pooled.to_latex()


def test_a_second_pooling_gives_the_interval_over_the_second_axis():
    twice = made(by_instance, gap=[1, 2], instance=[0, 1, 2]).pool("gap").pool("instance")
    assert np.array(twice.interval())[:, 0] == pytest.approx(interval(SIZES))
    assert "3 runs at each of 2 values of gap at each of 3 values of instance" in str(twice)


def test_what_cannot_be_pooled_says_why(result):
    first, *others = result.config["instances"]
    mixed = result.config | {"instances": [first | {"comparator": "round"}, *others]}
    for given, axis, cause in [
        (result, "seed", "no axis 'seed'"),
        (made(horizon=[1, 2]), "horizon", "different horizons"),
        (dataclasses.replace(result, config=result.config | {"runs": 6}), "instance", "jb.merge"),
        (dataclasses.replace(result, config=mixed), "instance", "one comparator"),
    ]:
        with pytest.raises(ValueError, match=cause):
            given.pool(axis)
    with pytest.raises(ValueError, match="merge the parts first"):
        jb.merge([result.pool("instance")])


def test_a_sweep_over_linear_instances_and_horizons():
    instances = {seed: jb.environments.random_sphere(4, 2, seed=seed) for seed in range(3)}
    pooled = jb.sweep(
        lambda instance: jb.baselines.Uniform(len(instance.features)),
        lambda instance: jb.Stochastic(instance.means),
        {"instance": instances, "horizon": [4, 8]},
        runs=2,
        record=jb.Record(pulls=True),
    ).pool("instance")
    gaps = np.array([each.means.mean() - each.means.min() for each in instances.values()])
    np.testing.assert_allclose(pooled.regret[:, :, -1], np.outer([4, 8], gaps), rtol=1e-5)
    short = pooled.select(horizon=4)
    np.testing.assert_allclose(short.recorded["pulls"].sum(-1), [[1, 2, 3, 4]] * 3)
    assert "means" not in short.config["instances"][0]["environment"]
