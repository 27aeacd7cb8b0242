import csv

import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import jaxbandit as jb
from jaxbandit.core import host
from jaxbandit.engine import executable
from jaxbandit.simulation.sweep import build_grid
from tests.results.test_storage import SAMPLES, assert_same
from tests.simulation.toys import ENV, POLICY, Cycle, Poisoned


def gap_env(arms, gap):
    return jb.Stochastic([0.0] + [gap] * (arms - 1), jb.SymmetricPareto(1.8, 0.2))


def bonus_inf(env, epsilon):
    return jb.BonusINF(env.num_arms, epsilon, env.moment_bound(epsilon))


GRID = {"arms": [2, 3], "gap": np.array([0.25, 0.5]), "epsilon": [1.3, 1.6]}
POLICIES = {"=bonus": bonus_inf, "$cycle": lambda arms: Cycle(arms)}


@pytest.fixture(scope="module")
def result():
    record = jb.Record([6, 60], pulls=True)
    before = executable._compiled.cache_info().misses
    result = jb.sweep(POLICIES, gap_env, GRID, horizon=60, runs=6, seed=1, record=record)
    assert executable._compiled.cache_info().misses - before <= 4
    return result


def test_each_point_has_its_own_label_and_regret(result):
    assert result.regret.shape == (16, 6, 2)
    for arms in GRID["arms"]:
        for gap in GRID["gap"]:
            cycle = result.select(policy="$cycle", arms=arms, gap=gap, epsilon=1.6)
            np.testing.assert_allclose(cycle.regret[:, -1], 60 * gap * (1 - 1 / arms), rtol=1e-6)
            assert cycle.recorded["pulls"][0, -1].tolist() == [60 // arms] * arms + [0] * (3 - arms)


def test_a_point_equals_simulate_on_the_same_stream(result):
    envs = [gap_env(3, 0.25)] * 4
    envs[3] = env = gap_env(3, 0.5)
    alone = jb.simulate(
        bonus_inf(env, 1.3), jb.stack(envs), 60, 6, 1, record=jb.Record([6, 60], pulls=True)
    )
    point = result.select(policy="=bonus", arms=3, gap=0.5, epsilon=1.3)
    np.testing.assert_allclose(point.regret, alone.regret[3], rtol=1e-5)


def test_paired_differences_match_a_paired_t_test(result):
    one, other = (result.select(policy="=bonus", arms=3, gap=0.5, epsilon=e) for e in (1.3, 1.6))
    mean, low, high = one.difference(other, level=0.9)
    test = scipy.stats.ttest_rel(one.regret[:, -1], other.regret[:, -1])
    np.testing.assert_allclose([low[-1], high[-1]], test.confidence_interval(0.9))
    np.testing.assert_allclose(mean, one.mean() - other.mean())
    single = scipy.stats.ttest_1samp(one.regret[:, -1], 0).confidence_interval()
    np.testing.assert_allclose(np.array(one.interval())[:, -1], single)


def test_exports_agree_with_the_arrays(result, tmp_path):
    where = {"policy": "=bonus", "arms": 3, "gap": 0.5, "epsilon": 1.3}
    expected = result.select(**where).regret[4, 1]
    assert result.to_xarray().regret.sel(**where, run=4, round=60) == expected
    assert result.to_xarray().pulls.dims[-1] == "arm"
    frame = result.to_pandas().set_index([*where, "run", "round"])
    assert frame.regret[*where.values(), 4, 60] == expected

    result.to_csv(tmp_path / "tidy.csv")
    header, *rows = csv.reader((tmp_path / "tidy.csv").read_text().splitlines())
    assert header == [*where, "run", "round", "regret", "pulls_0", "pulls_1", "pulls_2"]
    assert len(rows) == result.regret.size
    (row,) = [row for row in rows if row[:6] == ["'=bonus", "3", "0.5", "1.3", "4", "60"]]
    assert float(row[6]) == expected


def test_the_plot_has_the_mean_and_both_bands(result):
    chosen = result.select(arms=3, gap=0.5, epsilon=1.3)
    ax = chosen.plot(scale="logx")
    ax.figure.canvas.draw()
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], chosen.mean())
    assert [line.get_label() for line in ax.lines] == ["=bonus", r"\$cycle"]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == chosen.quantile(0.95)[0, -1]
    assert len(ax.collections) == 4


def test_the_summary_names_each_point(result):
    assert "$cycle, arms=2, gap=0.5, epsilon=1.3" in repr(result)
    assert "60 rounds (6 runs, seed 1, float32)" in repr(result)


def test_select_names_what_there_is(result):
    with pytest.raises(ValueError, match=r"values are \[0.25, 0.5\]"):
        result.select(gap=0.3)
    with pytest.raises(ValueError, match="no axis 'gaps'"):
        result.select(gaps=0.5)


@pytest.mark.parametrize(
    ("policy", "grid", "cause"),
    [
        (POLICY, {"gap": [1]}, "no function.*has a parameter"),
        (bonus_inf, {"epsilon": [1.5, 1.5]}, "repeats"),
        (bonus_inf, {"epsilon": 1.5}, "list of values"),
        (bonus_inf, {"epsilon": [[1.5]]}, "dict from label"),
        (bonus_inf, {"epsilon": [1.5, 3.0]}, "at the point {'epsilon': 3.0}"),
        (lambda epsilon, sigma: POLICY, {"epsilon": [1.5]}, "sigma.*add it to the grid"),
        (lambda run: POLICY, {"run": [1]}, "rename"),
        (POLICY, {"horizon": [5]}, "give the horizon once"),
        (POLICY, {"horizon": [5.5]}, "whole number"),
        (bonus_inf, {"epsilon": np.array([np.nan])}, "NaN"),
        (POLICY, None, "needs a grid"),
    ],
)
def test_a_bad_grid_is_named(policy, grid, cause):
    with pytest.raises(ValueError, match=cause):
        jb.sweep(policy, ENV, grid, horizon=10)


def test_a_float32_axis_is_labelled_as_it_is_printed_and_passed_as_it_is():
    grid = {"gap": np.float32([0.1, 0.2])}
    labels, (batch,) = build_grid(Cycle(), lambda gap: gap_env(3, gap), grid, 10)
    assert labels == [{"gap": 0.1}, {"gap": 0.2}]
    assert float(batch.instances[0].environment.means[1]) == float(np.float32(0.1))


def by_horizon(horizons=(30, 6.0), **options):
    """The call behind the sample of format 2. The cycle loses 2/3 of 1 / horizon a round."""
    return jb.sweep(
        Cycle(),
        lambda horizon, scale: jb.Stochastic(np.array([0, 1, 1]) * scale / horizon, ENV.noise),
        {"scale": [3, 6], "horizon": horizons},
        runs=4,
        record=jb.Record([3, 12], info=["loss"]),
        **options,
    )


def test_the_horizon_is_an_axis(tmp_path, monkeypatch):
    # With one core, the whole and its parts get blocks of one width, and so round alike.
    monkeypatch.setattr(host, "cores", lambda: 1)
    result = by_horizon(checkpoint=tmp_path)
    assert [tuple(label.values()) for label in result.labels] == [(3, 30), (3, 6), (6, 30), (6, 6)]
    assert result.rounds.tolist() == [[3, 12, 30], [3, 3, 6]] * 2
    np.testing.assert_allclose(result.mean()[:, -1], [2, 2, 4, 4], rtol=1e-5)

    alone = jb.sweep(
        Cycle(),
        lambda scale: jb.Stochastic(np.array([0, 1, 1]) * scale / 6, ENV.noise),
        {"scale": [3, 6]},
        horizon=6,
        runs=4,
        record=jb.Record([3, 6], info=["loss"]),
    )
    chosen = result.select(horizon=6)
    assert chosen.config.pop("selected") == {"horizon": "6"}
    assert_same(chosen, alone)

    result.save(tmp_path / "out.npz")
    assert_same(jb.load(tmp_path / "out.npz"), result)
    assert_same(by_horizon(checkpoint=tmp_path), result)
    assert_same(jb.merge([by_horizon(part=(index, 2)) for index in (1, 0)]), result)
    assert not result.difference(by_horizon([6, 30])).mean.any()
    stored = jb.load(SAMPLES / "result-2.npz")
    assert (stored.labels, stored.rounds.tolist()) == (result.labels, result.rounds.tolist())
    np.testing.assert_allclose(stored.regret, result.regret, rtol=1e-5)

    rows = result.to_pandas().query("scale == 6 and run == 0")
    assert rows["round"].tolist() == [3, 12, 30, 3, 6]
    np.testing.assert_allclose(rows.regret, [0.4, 1.6, 4, 2, 4], rtol=1e-5)
    assert result.to_xarray().sel(horizon=6)["round"][-1] == 6
    line = result.plot(Figure(), x="horizon").lines[1]
    np.testing.assert_allclose(line.get_xydata(), [[6, 4], [30, 4]], rtol=1e-5)


def test_a_failure_at_one_horizon_keeps_the_others():
    def env(horizon):
        return Poisoned(float(horizon == 5))

    with pytest.raises(jb.SimulationError, match="horizon=5") as raised:
        jb.sweep(Cycle(), env, {"horizon": [5, 6]})
    np.testing.assert_allclose(raised.value.result.mean()[:, -1], [np.nan, 1.6], rtol=1e-5)
