import jax
import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.environments import Empirical


def decisions(rows=300, arms=("red", "green", "blue")):
    rng = np.random.default_rng(0)
    columns = {"arm": rng.choice(arms, rows), "loss": rng.pareto(2, rows).round(4)}
    return pd.DataFrame(columns | {"propensity": rng.uniform(0.1, 1, rows).round(2)})


SECONDS = pd.to_datetime(np.sort(np.random.default_rng(1).integers(200, size=300)), unit="s")
FORMS = {
    "plain": lambda log: log,
    "sorted": lambda log: log.sort_values("arm", kind="stable"),
    "rounds": lambda log: log.assign(round=range(300)),
    "seconds that tie": lambda log: log.assign(time=SECONDS),
    "days": lambda log: log.assign(day=np.arange(300) // 50),
    "context": lambda log: log.assign(age=np.arange(300) * 7 % 41, city=["x", "y"] * 150),
    "users": lambda log: log.assign(time=SECONDS, who=[f"user {i}" for i in range(300)]),
    "other names": lambda log: log.rename(columns={"arm": "Chosen action", "propensity": "p"}),
}


@pytest.mark.parametrize("arms", [("red", "green", "blue"), (0, 1)])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_log_is_read_as_samples_of_each_arm(form, is_weighted, arms, saved):
    log = decisions(arms=arms)
    frame = FORMS[form](log if is_weighted else log.drop(columns="propensity"))
    for source in (frame, saved(frame.to_csv(sep=";", decimal=","))):
        with pytest.warns(UserWarning, match="read a log"):
            table = jb.read_table(source)
        assert sorted(table.names) == sorted(map(str, arms))
        assert (table.weights is not None) == is_weighted
        for name, own in log.groupby("arm"):
            arm = table.names.index(str(name))
            np.testing.assert_array_equal(table.samples[arm], own.loss)
            np.testing.assert_array_equal(table.values[:, arm], own.loss[: len(table)])
            if is_weighted:
                np.testing.assert_allclose(table.weights[arm], 1 / own.propensity)


def test_columns_are_known_without_telling_names(saved):
    path = saved("route,won\nbus,True\ntram,False\nbus,False\ntram,True\nbus,true\n")
    table = jb.read_table(path, values="rewards", quiet=True)
    assert [own.tolist() for own in table.samples] == [[-1, 0, -1], [0, -1]]
    log = decisions(arms=(3, 5)).rename(columns={"arm": "banner", "propensity": "pscore"})
    assert sorted(jb.read_table(log, quiet=True).names) == ["3", "5"]


@pytest.mark.parametrize("arms", [("x", "y"), (3, 5)])
def test_several_measures_are_not_taken_for_arms_in_silence(arms):
    log = decisions(arms=arms).set_axis(["server", "lag", "load"], axis=1)
    with pytest.warns(UserWarning, match=r"log=\['server', 'lag'\]"):
        jb.read_table(log)
    assert jb.read_table(log, log=["server", "lag", "load"], quiet=True).weights is not None


def outcomes(kind, rows=300):
    rng = np.random.default_rng(2)
    return {
        "bits": rng.integers(2, size=rows),
        "flags": rng.random(rows) < 0.3,
        "whole": rng.integers(20, 900, rows),
        "fractions": rng.pareto(2, rows).round(3),
    }[kind]


@pytest.mark.parametrize("kind", ["bits", "flags", "whole", "fractions"])
@pytest.mark.parametrize("arms", [(0, 1, 2), (101, 205, 307, 412), range(1, 31)])
@pytest.mark.parametrize("headings", [("ad", "converted"), ("ad_id", "y"), ("ad", "y")])
def test_numbered_arms_under_any_heading_are_read_or_pointed_out(headings, arms, kind, saved):
    log = decisions(arms=arms).assign(loss=outcomes(kind))
    frame = log[["arm", "loss"]].set_axis(headings, axis=1)
    for source in (frame.assign(round=range(300)), saved(frame.iloc[:, ::-1].to_csv(index=False))):
        table = jb.read_table(source, quiet=True)
        if headings == ("ad", "y") and table.samples is None:
            assert "log=['ad', 'y']" in "".join(table.notes)
            table = jb.read_table(source, log=headings, quiet=True)
        found = dict(zip(table.names, map(list, table.samples), strict=True))
        assert found == {str(arm): list(own.loss) for arm, own in log.groupby("arm")}


def test_numbered_arms_beside_a_context_are_asked_for():
    log = decisions(arms=(0, 1, 2)).set_axis(["variant", "revenue", "age"], axis=1)
    with pytest.raises(ValueError, match=r"log=\['variant', 'revenue'\]"):
        jb.read_table(log.assign(age=np.arange(300) * 7 % 41).iloc[:, ::-1])


def test_wide_tables_of_whole_numbers_raise_no_doubt():
    rng = np.random.default_rng(0)
    for values in (
        rng.binomial(1, [0.02, 0.5, 0.6], (500, 3)),
        rng.poisson([1, 2, 5], (500, 3)),
        rng.integers(1, 6, (500, 3)),
        rng.pareto([1.5, 2, 3], (500, 3)) // 0.05,
    ):
        table = jb.read_table(pd.DataFrame(values, columns=["red", "green", "blue"]))
        np.testing.assert_array_equal(table.values, values)


def test_a_space_that_does_not_break_makes_no_new_arm(saved):
    path = saved("arm,loss\nSão\xa0Paulo,1\nLima,2\nSão Paulo,3\n")
    assert jb.read_table(path, quiet=True).names == ("São Paulo", "Lima")


def test_a_propensity_is_no_arm_in_any_form():
    wide = {"a": [1.5, 0.5, 2.5], "b": [2.5, 3.5, 0.5], "propensity": [0.5, 0.25, 0.3]}
    long = pd.DataFrame(wide).reset_index().melt(["index", "propensity"])
    for source in (wide, long):
        assert jb.read_table(source, quiet=True).names == ("a", "b")


def test_what_a_log_cannot_do():
    table = jb.read_table(decisions(), quiet=True)
    for environment in (jb.Bootstrap, jb.Replay):
        with pytest.raises(ValueError, match=r"Empirical\(table.samples, table.weights\)"):
            environment(table)
    with pytest.raises(ValueError, match="prices need common rounds"):
        jb.read_table(decisions(), values="prices")
    with pytest.raises(ValueError, match=r"row 1, column 'propensity'.*got 0;"):
        jb.read_table(decisions().assign(propensity=np.arange(300) / 300))


def test_weighted_draws_have_the_weights_shares():
    weights = [np.array([5.0, 0.0, 1.0, 0.25, 3.75]), np.array([1.0, 3.0])]
    env = Empirical([np.arange(5.0), [10.0, 20.0]], weights)
    keys = jax.random.split(jax.random.key(0), 100_000)
    draw = jax.jit(jax.vmap(lambda arm, key: env.step((), 1, arm, key)[1], (None, 0)))
    for arm, own in enumerate(weights):
        shares = (np.asarray(draw(arm, keys))[:, None] == env.samples[arm]).mean(0)
        np.testing.assert_allclose(shares, own / own.sum(), rtol=0.05)
    assert env.moment_bound(2) == pytest.approx((100 + 3 * 400) / 4)


@pytest.mark.parametrize("weights", [[[1], [1]], [[1, -1], [1]], [[1, 1], [0]], [[1, np.nan], [1]]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        Empirical([[1.0, 2.0], [3.0]], weights)
