"""The rules of a round, on both engines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.core import memory
from jaxbandit.engine.trace.loop_graphs import loop_graphs
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.planning import plan_experiment
from tests.game.toys import ENV, Coin, variant

on_both_engines = pytest.mark.parametrize("engine", ["fast", "plain"])


@on_both_engines
def test_update_sees_only_losses_that_were_played(engine):
    def update(self, state, arm, loss):
        jax.debug.callback(lambda loss: seen.extend(np.ravel(loss).tolist()), loss)
        return state + 1, {"slack": 0 * loss - 3}

    seen, record = [], jb.Record(range(1, 6), worst="slack")
    env = jb.Stochastic([2.0, 3.0])
    result = jb.simulate(variant(update=update)(), env, 5, delay=2, record=record, engine=engine)
    assert set(seen) <= {2, 3}
    assert result.state[0] == 3
    assert result.recorded["worst_slack"][0].tolist() == [-np.inf, -np.inf, -3, -3, -3]


def test_fields_with_a_taken_name_replace_nothing():
    class Reporting(jb.Stochastic):
        def report(self, state):
            return {"regret": jnp.float32(-8), "told": jnp.float32(-9)}

    info = {"regret": -7.0, "pulls": -6.0, "told": -5.0}
    policy = variant(update=lambda _, state, arm, loss: (state, info))()
    record = jb.Record(points=1, pulls=True, info=list(info))
    result = jb.simulate(policy, Reporting([0.0, 1.0]), 10, record=record, comparator="round")
    assert (result.regret.item(), result.recorded.pop("pulls").sum()) == (5, 10)
    assert {name: values.item() for name, values in result.recorded.items()} == {
        "info_regret": -7,
        "info_pulls": -6,
        "told": -5,
        "report_regret": -8,
        "report_told": -9,
    }


def test_a_checkpoint_sees_a_change_to_a_field_named_trace(tmp_path):
    class Leaning(Coin):
        trace: float

    jb.simulate(Leaning(0.25), ENV, 8, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="trace was 0.25 and is now 0.75"):
        jb.simulate(Leaning(0.75), ENV, 8, checkpoint=tmp_path)


def test_the_engines_share_a_checkpoint_of_a_users_code_with_no_warning(tmp_path):
    def update(self, state, arm, loss):
        return state.at[arm].add(1), {}

    policy = variant(init=lambda _: jnp.zeros(2, jnp.bfloat16), update=update)()
    fast = jb.simulate(policy, ENV, 10, 3, checkpoint=tmp_path)
    plain = jb.simulate(policy, ENV, 10, 3, checkpoint=tmp_path, engine="plain")
    np.testing.assert_array_equal(fast.state, plain.state, strict=True)


class Buffer(Coin):
    """Writes each loss to one slot, and `poison` in round 5."""

    slots: int = jb.static()
    poison: float = 0.0

    def init(self):
        return jnp.full(self.slots, jnp.inf), jnp.int32(0)

    def update(self, state, arm, loss):
        written = jnp.where(state[1] == 4, self.poison, loss)
        return (state[0].at[2 * state[1] + arm].set(written), state[1] + 1), {}


@on_both_engines
def test_a_bad_entry_of_a_large_buffer_fails_the_run_in_its_round(engine):
    policies = jb.stack(Buffer(500, poison) for poison in (1.0, np.inf, -np.inf, np.nan))
    result = jb.simulate(policies, ENV, 20, 2, on_failure="mark", engine=engine)
    assert result.failed_at.tolist() == [[0, 0], [0, 0], [5, 5], [5, 5]]
    spoilt = np.where(np.arange(500) == 400, np.nan, 0), 0
    again = jb.simulate(Buffer(500), ENV, 3, state=spoilt, on_failure="mark", engine=engine)
    assert again.failed_at.tolist() == [1]


@pytest.mark.parametrize("delay", [0, 1])
def test_a_round_touches_only_the_written_slot_of_a_buffer(delay):
    (group,) = plan_experiment([Instance(Buffer(9999), ENV, 0, delay)], horizon=9, runs=1).groups
    step = loop_graphs(group.game, "cpu").step
    (buffer,) = (value for value in step.inputs if value.size == 9999)
    readers = [each.name for each in step.equations if {buffer, step.outputs[0]} & {*each.inputs}]
    assert readers == ["scatter", "gather"]


class Many(jb.Environment):
    num_arms: int = jb.static()

    def mean_losses(self, state, round):
        return jnp.linspace(0, 1, self.num_arms)

    def step(self, state, round, arm, key):
        return state, self.mean_losses(state, round)[arm]


def test_regret_by_arm_is_kept_where_it_is_needed_asked_for_or_small(monkeypatch):
    def measure(env, runs, **options):
        instances = [Instance(jb.baselines.Uniform(env.num_arms), env, 0)]
        plan = plan_experiment(instances, horizon=1000, runs=runs, **options)
        return plan.groups[0].game.records.measure

    asking = type("Asking", (Many,), {"adaptive": True})
    assert measure(Many(5000), 16_384) == "regret"
    assert measure(Many(5), 16) == measure(asking(5000), 16_384) == "regret_by_arm"
    assert measure(ENV, 16, record=jb.Record(regret_by_arm=True)) == "regret_by_arm"
    monkeypatch.setattr(memory, "capacity", lambda: 1e10)
    with pytest.raises(ValueError, match='comparator="run" does without it'):
        jb.simulate(jb.baselines.Uniform(5000), Many(5000), 1000, 16_384, comparator="average")
