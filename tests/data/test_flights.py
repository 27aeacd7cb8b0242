import jax
import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb


def test_the_carriers():
    flights = jb.data.flight_carriers()
    means = flights.values.mean(0)
    assert flights.values.shape == (3529, 9)
    assert (flights.names[means.argmin()], means.min().round(3)) == ("US", 2.877)


def test_the_contexts_beat_the_best_airport_on_held_out_rows():
    flights, seen = jb.data.flight_contexts(), 6115 - 3073
    contexts, later = np.insert(flights.contexts, 0, 1, axis=1), flights.values[seen:]
    predicted = contexts[seen:] @ np.linalg.lstsq(contexts[:seen], flights.values[:seen])[0]
    assert later.mean(0).min() == pytest.approx(8.80, abs=0.005)
    assert np.choose(predicted.argmin(1), later.T).mean() == pytest.approx(7.42, abs=0.005)
    # Nothing had left before the year's first hour of departures.
    assert flights.contexts[0].tolist() == [5, 0, 0, 0]


def test_the_groups_and_their_rough_linear_fit():
    flights = jb.data.flight_groups()
    assert len(flights.names) == 73
    assert min(map(len, flights.samples)) >= 1000
    assert (flights.features.sum(1) == 4).all()
    row = flights.features[flights.names.index("US LGA before 10h")]
    assert set(np.array(flights.feature_names)[row == 1]) == {
        "intercept",
        "US",
        "LGA",
        "before 10h",
    }
    means = np.array([sample.mean() for sample in flights.samples])
    errors = means - flights.features @ np.linalg.lstsq(flights.features, means)[0]
    assert 1 - errors.var() / means.var() == pytest.approx(0.89, abs=0.005)


def test_each_arm_draws_evenly_from_its_own_sample():
    env = jb.environments.Empirical([[1.0, 2.0], [10.0, 20.0, 30.0]])
    keys = jax.random.split(jax.random.key(0), 6000)
    draw = jax.jit(jax.vmap(lambda arm, key: env.step((), 1, arm, key)[1], (None, 0)))
    for arm, sample in enumerate(env.samples):
        values, counts = np.unique(draw(arm, keys), return_counts=True)
        np.testing.assert_array_equal(values, sample)
        np.testing.assert_allclose(counts / 6000, 1 / len(sample), atol=0.02)
    assert env.moment_bound(2) == pytest.approx(1400 / 3)
    corrupted = jb.environments.Corrupted(env, 1e6, decoy=[1.5, 21.0])
    assert corrupted.moment_bound(2) == pytest.approx((11**2 + 21**2 + 31**2) / 3)
    assert jb.simulate(jb.baselines.Uniform(2), corrupted, 10).regret[0, -1] == 97.5


@pytest.mark.parametrize("environment", [jb.Bootstrap, jb.Replay])
def test_a_dataframe_is_a_table_unless_it_holds_its_rounds(environment):
    frame = pd.DataFrame(jb.data.flight_carriers().values)
    assert environment(frame).num_arms == 9
    with pytest.raises(ValueError, match="'index' looks like a round counter"):
        environment(frame.reset_index())
    for rounds in (frame.reset_index(), frame.assign(tick=frame.index * 0.5)):
        with pytest.raises(ValueError, match=r"'(index|tick)' looks like a round counter"):
            environment(rounds.sample(frac=1, random_state=0))
    with pytest.raises(ValueError, match="'index' looks like a round counter"):
        environment(frame.reset_index().sample(5, random_state=0))
    with pytest.raises(ValueError, match="masked"):
        environment(np.ma.masked_equal([[1, 2], [3, -1]], -1))
