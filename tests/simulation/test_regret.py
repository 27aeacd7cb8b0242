"""Comparators, late losses, and what a run records and starts from."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.simulation.toys import ENV, POLICY, Cycle, Poisoned

EVERY_ROUND = jb.Record(range(1, 31), arms=True, losses=True)


class Drawn(jb.Environment):
    """Each run has its own order of the means."""

    num_arms = 3

    def init(self, key):
        return jax.random.permutation(key, jnp.array([0.0, 1.0, 3.0]))

    def mean_losses(self, state, round):
        return state

    def step(self, state, round, arm, key):
        return state, self.mean_losses(state, round)[arm]


class Rotating(Drawn):
    def step(self, state, round, arm, key):
        return jnp.roll(state, 1), state[arm]


class Shuffling(Drawn):
    def step(self, state, round, arm, key):
        return jax.random.permutation(key, state), state[arm]


class Vengeful(Drawn):
    adaptive = False  # which is not so

    def step(self, state, round, arm, key):
        return state.at[arm].add(0.1), state[arm]


class Alternating(jb.Stochastic):
    adaptive = False

    def mean_losses(self, state, round):
        return jnp.roll(jnp.asarray(self.means), round)


@pytest.mark.parametrize(
    ("env", "default"),
    [(Drawn(), "run"), (Rotating(), "run"), (Shuffling(), "average"), (Vengeful(), "average")],
    ids=lambda value: type(value).__name__,
)
def test_the_default_comparator_is_read_from_the_trace(env, default):
    plan = jb.simulation.planning.plan_experiment(
        [jb.simulation.instances.Instance(Cycle(), env, 0)], horizon=5, runs=1
    )
    assert plan.config["instances"][0]["comparator"] == default


@pytest.mark.parametrize("comparator", ["average", "run", "round"])
def test_each_comparator_is_its_definition(comparator):
    class Telling(Shuffling):
        def init(self, key):
            return super().init(key), jnp.zeros(3)

        def mean_losses(self, state, round):
            return state[0]

        def step(self, state, round, arm, key):
            return (jax.random.permutation(key, state[0]), state[0]), state[0][arm]

        def report(self, state):
            return {"means": state[1]}

    result = jb.simulate(Cycle(), Telling(), 30, 5, record=EVERY_ROUND, comparator=comparator)
    means, lost = result.recorded["means"], result.recorded["losses"].cumsum(1)
    fixed = means.cumsum(1)
    best = {
        "average": fixed[:, np.arange(30), fixed.mean(0).argmin(1)],
        "run": fixed.min(2),
        "round": means.min(2).cumsum(1),
    }[comparator]
    np.testing.assert_allclose(result.mean(), (lost - best).mean(0), atol=1e-4)
    assert result.comparator == comparator


def test_means_that_a_subclass_moves_and_means_drawn_once():
    assert jb.simulate(jb.baselines.Uniform(3), Alternating([0.0, 1, 2]), 30).regret[
        0, -1
    ] == pytest.approx(0, abs=1e-4)
    result = jb.simulate(Cycle(), Drawn(), 30, 8)
    np.testing.assert_allclose(result.regret[:, -1], 40)
    assert result.recorded["regret_by_arm"].shape == (8, 30, 3)


@pytest.mark.parametrize(
    "env",
    [
        jb.Stochastic([1e6, 1e6 + 0.01, 1e6]),
        jb.Bootstrap(1e9 + np.arange(12.0).reshape(4, 3)),
        jb.environments.Switching(1e7 + np.eye(3) / 3, 5),
        jb.environments.StochasticallyConstrained([0, 0.01, 0.01], shift=1e6),
        jb.environments.Corrupted(jb.Stochastic([1e6, 1e6 + 0.01, 1e6]), 1.0),
    ],
    ids=lambda env: type(env).__name__,
)
def test_gaps_that_float32_loses_are_refused(env):
    with pytest.raises(ValueError, match="float32 cannot resolve"):
        jb.simulate(Cycle(), env, 10)


def test_the_run_goes_on_after_the_last_recorded_round():
    result = jb.simulate(Cycle(), Poisoned(0.01), 2000, record=jb.Record([1]), on_failure="mark")
    assert result.failed_at[0] > 1


class Diary(jb.Policy):
    """Favours each arm in turn, and keeps the last feedback."""

    num_arms = 3

    def init(self, key):
        return {"seen": 0, "arm": 0, "loss": 0, "probability": 0, "key": key}

    def probabilities(self, state):
        return jnp.roll(jnp.array([0.5, 0.3, 0.2]), state["seen"])

    def update(self, state, arm, loss, probability=None):
        last = {
            "arm": arm,
            "loss": loss,
            "probability": 1.0 if probability is None else probability,
        }
        return state | last | {"seen": state["seen"] + 1}, {}


@pytest.mark.parametrize("delay", [1, 7])
def test_a_loss_arrives_late_with_the_probability_of_its_choice(delay):
    record = jb.Record(range(1, 31), arms=True, losses=True, probabilities=True, state=True)
    kept = jb.simulate(Diary(), ENV, 30, 4, record=record, delay=delay).recorded
    chances = np.take_along_axis(kept["probabilities"], kept["arms"][..., None], 2)[..., 0]
    assert (kept["state['seen']"] == np.maximum(np.arange(1, 31) - delay, 0)).all()
    for name, sent in {"arm": kept["arms"], "loss": kept["losses"], "probability": chances}.items():
        np.testing.assert_array_equal(kept[f"state['{name}']"][:, delay:], sent[:, :-delay])
    assert len(np.unique(kept["state['key']"][:, 0], axis=0)) == 4


@pytest.mark.optimised
def test_the_losses_that_wait_are_not_copied_in_each_round():
    (program,) = jb.explain(Diary(), ENV, 30, 64, delay=5000).programs
    text = program.as_text()
    loops = text[: text.index("ENTRY")]
    assert "[5001," in loops
    assert not re.search(r"\[5001,\d+\]\S* copy\(", loops)


def test_a_subclass_that_drops_the_probability_is_warned():
    class Forgetful(Diary):
        def update(self, state, arm, loss):
            return super().update(state, arm, loss)

    with pytest.warns(UserWarning, match="Forgetful.update takes no `probability`"):
        jb.simulate(Forgetful(), ENV, 3, delay=1)


def test_a_policy_of_three_arguments_takes_late_losses():
    record = jb.Record(range(1, 31), losses=True, info="loss")
    kept = jb.simulate(Cycle(), ENV, 30, record=record, delay=2).recorded
    np.testing.assert_array_equal(kept["loss"][:, 2:], kept["losses"][:, :-2])


def test_the_delay_is_an_axis_and_each_instance_keeps_its_state(tmp_path):
    def swept(**options):
        policies = {"diary": Diary(), "cycle": Cycle()}
        return jb.sweep(policies, ENV, {"delay": [0, 7]}, horizon=30, runs=4, **options)

    swept(part=(0, 2)).save(tmp_path / "part.npz")
    for result in (swept(), jb.merge([tmp_path / "part.npz", swept(part=(1, 2))])):
        (counts,) = jax.tree.leaves(result.select(policy="cycle").state)
        assert counts.tolist() == [[30] * 4, [23] * 4]
    assert (
        swept(state=result.state).select(policy="diary", delay=7).state["seen"].tolist() == [46] * 4
    )


def test_a_run_starts_from_a_given_state():
    first = jb.simulate(POLICY, ENV, 30, 4, record=EVERY_ROUND)
    update, state = jax.jit(POLICY.update), POLICY.init()
    for arm, loss in zip(first.recorded["arms"][2], first.recorded["losses"][2], strict=True):
        state, _ = update(state, arm, loss)
    ends = jax.vmap(POLICY.probabilities)(first.state)
    np.testing.assert_allclose(ends[2], POLICY.probabilities(state), 1e-4)

    def opening(state, **options):
        record = jb.Record([1], probabilities=True)
        result = jb.simulate(POLICY, ENV, 5, 4, 1, record=record, state=state, **options)
        return result.recorded["probabilities"][:, 0]

    np.testing.assert_allclose(opening(first.state), ends, 1e-6)
    np.testing.assert_allclose(opening(first.state, part=(1, 2)), ends[2:], 1e-6)
    np.testing.assert_allclose(opening(state), [ends[2]] * 4, 1e-4)
    with pytest.raises(ValueError, match=r"cumulative_loss.value has shape \[4\]"):
        jb.simulate(POLICY, ENV, 5, 3, state=jb.BonusINF(4, 1.5, 1.0).init())
    with pytest.raises(ValueError, match="not of this policy"):
        opening(Cycle().init())
