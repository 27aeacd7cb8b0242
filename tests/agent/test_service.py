"""An agent as a service meets it: names, contexts, logs, crashes, copies and other processes."""

import copy
import pickle
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbandit as jb
from tests.agent.test_agent import FEATURES, POLICY, Counter, play
from tests.game.test_contexts import Descent, X

NAMES = "oslo", "lima", "pune"
SAMPLE = Path(__file__).parent / "samples" / "agent-2.npz"


def test_arms_have_names_and_only_available_ones_are_played():
    agent, by_loss = (jb.Agent(POLICY, arms=NAMES) for _ in range(2))
    for _ in range(30):
        p = agent.probabilities()
        choice = agent.choose(available=["pune", "oslo"])
        assert choice.name == agent.arms[choice.arm] != "lima"
        assert choice.probability == pytest.approx(p[choice.arm] / (p[0] + p[2]), 1e-5)
        agent.observe(choice, reward=0.5)
        by_loss.observe(by_loss.choose(available=[True, False, True]), -0.5)
    np.testing.assert_array_equal(agent.probabilities(), by_loss.probabilities())
    for available, fault in [(["rome"], "no arm 'rome'"), ([], "no arm is"), ("oslo", "a list")]:
        with pytest.raises(ValueError, match=fault):
            agent.choose(available=available)
    with pytest.raises(ValueError, match="either loss= or reward="):
        agent.observe(agent.choose(), 1.0, reward=1.0)
    with pytest.raises(ValueError, match="2 names, but the policy has 3"):
        jb.Agent(POLICY, arms=NAMES[:2])


def test_a_late_loss_brings_its_context_even_through_a_restart(tmp_path):
    agent, buffer = jb.Agent(Descent(), arms=NAMES), np.zeros(2)
    agent.save(tmp_path / "unused.npz")
    assert not jb.Agent.load(tmp_path / "unused.npz", Descent()).state.any()
    choices = []
    for x in X[:4]:
        buffer[:] = x
        choices.append(agent.choose(jb.Context(shared=buffer), available=NAMES[: len(choices) + 1]))
    agent.save(tmp_path / "agent.npz")
    agent, state = jb.Agent.load(tmp_path / "agent.npz", Descent()), Descent().init()
    assert [each.name for each in agent.open_choices] == [each.name for each in choices]
    for choice, x in zip(choices[::-1], X[3::-1], strict=True):
        agent.observe(choice, 1.0)
        state, _ = Descent().update(state, choice.arm, 1.0, jb.Context(x), choice.probability)
    np.testing.assert_allclose(agent.state, state, 1e-5)


def test_a_log_is_learnt_by_name_as_its_rows_would_be_one_by_one():
    random = np.random.default_rng(0)
    arms, x = random.integers(3, size=5000), random.normal(size=(5000, 2)).round(3)
    losses, p = (x[:, 0] * arms).round(3), np.array([0.5, 0.3, 0.2])[arms]
    columns = {"arm": np.array(NAMES)[arms], "loss": losses, "propensity": p}
    log = jb.read_table(columns | {"a": x[:, 0], "b": x[:, 1]}, contexts=["a", "b"], quiet=True)
    agent, weights = jb.Agent(Descent(0.001), arms=NAMES[::-1]), np.zeros((3, 2))
    agent.learn(log)
    for arm, row, loss, probability in zip(2 - arms, x, losses, p, strict=True):
        weights[arm] -= 0.001 * row * (weights[arm] @ row - loss) / (0.5 + probability)
    np.testing.assert_allclose(agent.state, weights, 1e-3, 1e-5)
    with pytest.raises(ValueError, match="arms=log.names"):
        jb.Agent(POLICY).learn(log)
    with pytest.warns(UserWarning, match="no propensities"):
        jb.Agent(POLICY, arms=NAMES).learn(
            jb.read_table({"arm": columns["arm"], "loss": losses}, quiet=True)
        )


def test_a_log_that_would_spoil_the_state_is_refused_whole():
    agent = jb.Agent(Counter())
    log = {"arm": [0, 1, 2, 0], "loss": [1.5, 3e38, 3e38, 2.5]}
    with pytest.raises(ValueError, match="in row 3 of the log"):
        agent.learn(jb.read_table(log, log=["arm", "loss"], quiet=True))
    assert agent.state["count"] == 0


def test_choices_that_waited_too_long_are_dropped_or_learnt_as_timeouts(monkeypatch):
    agent, now = jb.Agent(Counter()), time.time()
    choices = []
    for age in (100, 50, 40, 0):
        monkeypatch.setattr(time, "time", lambda age=age: now - age)
        choices.append(agent.choose())
    assert agent.expire(60) == (choices[0],)
    with pytest.raises(ValueError, match="cannot go on"):
        agent.expire(30, loss=3e38)
    assert agent.expire(30, loss=2.0) == tuple(choices[1:3])
    assert (agent.open_choices, agent.state["total"]) == ((choices[3],), 4)


def test_a_sampler_spreads_its_first_choices_and_outlives_an_arm_that_never_answers():
    policy = jb.baselines.GaussianThompson(3)
    agent = jb.Agent(policy)
    assert {agent.choose().arm for _ in range(30)} == {0, 1, 2}
    agent, arms = jb.Agent(policy), []
    for turn in range(100):
        arms.append((choice := agent.choose()).arm)
        agent.discard(choice) if choice.arm == 1 else agent.observe(choice, np.sin(turn))
    assert 15 < arms.count(1) < 55
    record = jb.Record(range(1, 31), arms=True)
    late = jb.simulate(policy, jb.Stochastic([0.0, 0.1, 0.2]), 30, delay=50, record=record)
    assert set(late.recorded["arms"][0]) == {0, 1, 2}


def test_no_id_from_before_a_crash_is_given_out_again(tmp_path):
    agent = jb.Agent(POLICY)
    saved = agent.choose()
    agent.save(tmp_path / "agent.npz")
    lost = [agent.choose()]
    assert (saved.id, lost[0].id) == (1, 2)
    for _ in range(3):
        agent = jb.Agent.load(tmp_path / "agent.npz")
        new = agent.choose()
        assert new.id < 2**53
        for choice in lost:
            with pytest.raises(ValueError, match="made after the save"):
                agent.observe(choice.id, 0.0)
        agent.observe(saved.id, 0.0)
        lost.append(new)


def test_an_equal_choice_of_another_agent_is_refused():
    mine, other = jb.Agent(POLICY), jb.Agent(POLICY)
    choice, foreign = mine.choose(), other.choose()
    assert choice == foreign
    with pytest.raises(ValueError, match="another agent's"):
        mine.observe(pickle.loads(pickle.dumps(foreign)), 0.0)
    mine.observe(pickle.loads(pickle.dumps(choice)), 0.0)


def test_a_save_keeps_the_work_of_another_agent_that_it_displaces(tmp_path):
    path = tmp_path / "agent.npz"
    jb.Agent(POLICY).save(path)
    first, second = jb.Agent.load(path), jb.Agent.load(path)
    play(first, 3)
    first.save(path)
    with pytest.warns(UserWarning, match="kept as agent.displaced-"):
        second.save(path)
    second.save(path)
    (kept,) = set(tmp_path.iterdir()) - {path}
    assert (jb.Agent.load(kept).state.round, jb.Agent.load(path).state.round) == (4, 1)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_goes_on_alike_and_apart(clone):
    agent = jb.Agent(Counter(), seed=4, arms=NAMES)
    waiting = agent.choose()
    play(agent, 3)
    twin = clone(agent)
    twin.observe(waiting, 1.0)
    assert (agent.open_choices, agent.state["count"], twin.state["count"]) == ((waiting,), 3, 4)
    assert [each.name for each in play(twin, 9)] == [each.name for each in play(agent, 9)]


def test_a_subclass_keeps_its_attributes_through_a_load_and_a_copy(tmp_path):
    class Counting(jb.Agent):
        def __init__(self, policy, seed=0):
            super().__init__(policy, seed)
            self.calls = 0

    Counting(POLICY).save(tmp_path / "agent.npz")
    agent = Counting.load(tmp_path / "agent.npz")
    agent.calls += 3
    assert copy.deepcopy(agent).calls == 3


def test_agents_of_one_kind_compile_once_whatever_their_numbers(tmp_path):
    def listen(event, duration, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    play(jb.Agent(POLICY), 1)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        agent = jb.Agent(jb.BonusINF(3, 1.2, 7.0), seed=9)
        play(agent, 1)
        agent.save(tmp_path / "agent.npz")
        play(jb.Agent.load(tmp_path / "agent.npz"), 1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def nested():
    return jb.forgetful(jb.standardise(jb.BonusINF(3, 2.0, 1.0)), window=4)


def test_wrappers_around_built_ins_load_from_the_file_alone(tmp_path):
    linear = jb.with_context(jb.AutoLinear(3, feature_dimension=2), jb.Context(features=FEATURES))
    for policy in (linear, nested()):
        agent = jb.Agent(policy)
        play(agent, 6)
        agent.save(tmp_path / "agent.npz")
        loaded = jb.Agent.load(tmp_path / "agent.npz")
        assert [each[:2] for each in play(loaded, 9)] == [each[:2] for each in play(agent, 9)]
    other = jb.forgetful(jb.standardise(jb.BonusINF(3, 2.0, 5.0)), window=4)
    with pytest.raises(ValueError, match="saved with sigma=1.0"):
        jb.Agent.load(tmp_path / "agent.npz", other)


def sample_agent():
    agent = jb.Agent(nested(), seed=7, arms=NAMES)
    play(agent, 10)
    agent.choose(available=["lima", "pune"])
    return agent


def test_the_sample_of_version_2_goes_on():
    agent, fresh = jb.Agent.load(SAMPLE), sample_agent()
    assert [each.name for each in agent.open_choices] == [each.name for each in fresh.open_choices]
    np.testing.assert_allclose(agent.probabilities(), fresh.probabilities(), rtol=1e-5)
    assert [each.name for each in play(agent, 20)] == [each.name for each in play(fresh, 20)]
