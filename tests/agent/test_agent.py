import concurrent.futures
import inspect
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbandit as jb
from jaxbandit.agent import storage

SAMPLE = Path(__file__).parent / "samples" / "agent-1.npz"
FEATURES = np.array([[1.0, 0.0], [0.1, 0.9], [-0.6, 0.7]])
POLICY = jb.BonusINF.practical(3, 1.5, 2.0)


class Counter(jb.Policy):
    """A user's policy with three arguments, a random start, weak types and no distribution."""

    num_arms: int = jb.static(default=3)
    prior: float = 0.0

    def init(self, key):
        return {"key": key, "count": 0, "total": 0, "last": jnp.zeros(3, jnp.bfloat16)}

    def select(self, state, key):
        return jax.random.randint(key, (), 0, self.num_arms)

    def update(self, state, arm, loss):
        last = state["last"].at[arm].set(loss.astype(jnp.bfloat16))
        return state | {
            "count": state["count"] + 1,
            "total": state["total"] + loss,
            "last": last,
        }, {}


class Punctual(Counter):
    def update(self, state, arm, loss, probability=None):
        if probability is not None:
            raise ValueError("Punctual takes no late loss")
        return super().update(state, arm, loss)


def play(agent, rounds):
    choices = []
    for _ in range(rounds):
        choices.append(agent.choose())
        agent.observe(choices[-1], 0.5 * choices[-1].arm - 0.4)
    return choices


def test_losses_in_any_order_are_weighted_by_the_probability_of_their_choice():
    agent, state, update = jb.Agent(POLICY, seed=3), POLICY.init(), jax.jit(POLICY.update)
    random, waiting = np.random.default_rng(0), []
    for _ in range(300):
        choice = agent.choose()
        expected = np.asarray(POLICY.probabilities(state))[choice.arm]
        assert choice.probability == pytest.approx(expected, rel=1e-4)
        waiting.append(choice)
        if len(waiting) > 20:
            late = waiting.pop(random.integers(len(waiting)))
            agent.observe(late, late.arm - 1)
            state, _ = update(state, late.arm, late.arm - 1, late.probability)
    assert agent.open_choices == tuple(waiting)
    assert agent.probabilities()[0] > 0.9


def test_a_refused_call_leaves_the_agent_as_it_was():
    agent = jb.Agent(POLICY)
    done, dropped, waiting = (agent.choose() for _ in range(3))
    agent.observe(done, 1.0)
    agent.discard(dropped)
    state = agent.state
    for choice, loss, cause in [
        (done, 0.0, "already"),
        (dropped.id, 0.0, "already"),
        (4, 0.0, "did not make"),
        (waiting._replace(probability=0.1), 0.0, "did not make"),
        ("3", 0.0, "choose"),
        *((waiting, bad, "loss") for bad in (np.nan, np.inf, 1e300, None, "1", [1.0, 2.0])),
    ]:
        with pytest.raises(ValueError, match=cause):
            agent.observe(choice, loss)
    assert agent.state is state
    assert agent.open_choices == (waiting,)


def test_a_loss_that_would_spoil_the_state_is_refused():
    agent = jb.Agent(Counter())
    agent.observe(agent.choose(), 3e38)
    with pytest.raises(ValueError, match="cannot go on"):
        agent.observe(choice := agent.choose(), 3e38)
    agent.observe(choice, -3e38)
    assert agent.state["total"] == 0


def test_threads_lose_nothing_and_compile_nothing_more(monkeypatch):
    with jax.enable_x64(True):
        agent = jb.Agent(Counter())
    play(agent, 1)
    for method in ("select", "update"):
        monkeypatch.setattr(Counter, method, None)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        choices = [each for part in pool.map(play, [agent] * 8, [50] * 8) for each in part]
    assert sorted(choice.id for choice in choices) == list(range(2, 402))
    assert int(agent.state["count"]) == 401
    assert agent.state["total"].dtype == np.float64


def test_a_policy_that_refuses_late_losses_takes_those_on_time(tmp_path):
    agent = jb.Agent(Punctual())
    play(agent, 3)
    first, second = agent.choose(), agent.choose()
    agent.save(tmp_path / "agent.npz")
    agent = jb.Agent.load(tmp_path / "agent.npz", Punctual())
    agent.observe(second, 1.0)
    with pytest.raises(ValueError, match="Punctual takes no late loss"):
        agent.observe(first, 1.0)
    assert agent.state["count"] == 4


def test_a_select_of_ones_own_inherits_no_probability():
    class Stubborn(jb.BonusINF):
        def select(self, state, key):
            return jnp.int32(2)

    assert jb.Agent(Stubborn(3, 1.5, 1.0)).choose()[:2] == (2, None)


def test_no_choice_is_made_past_a_horizon_in_silence():
    agent = jb.Agent(jb.BonusExp2(FEATURES, 1.5, 1.0, horizon=2))
    play(agent, 2)
    with pytest.warns(UserWarning, match="horizon of 2"):
        agent.choose()


def test_a_state_that_changes_shape_is_named():
    class Growing(Counter):
        def update(self, state, arm, loss):
            return state | {"last": jnp.zeros(4)}, {}

    with pytest.raises(ValueError, match=r"Growing\.update must keep the shapes"):
        jb.Agent(Growing())


@pytest.mark.parametrize("policy", [POLICY, Counter()], ids=["built in", "a user's"])
def test_a_loaded_agent_goes_on_as_it_would_have(policy, tmp_path):
    with jax.enable_x64(policy is POLICY):
        agent = jb.Agent(policy, seed=2**63 + 1)
    waiting = agent.choose()
    play(agent, 10)
    for _ in range(2):
        agent.save(tmp_path / "agent.npz")
    loaded = jb.Agent.load(tmp_path / "agent.npz", None if policy is POLICY else policy)
    assert loaded.open_choices == (waiting,)
    for each in (agent, loaded):
        each.observe(waiting, 1.0)
    assert [each[:2] for each in play(loaded, 20)] == [each[:2] for each in play(agent, 20)]
    assert jax.tree.all(jax.tree.map(lambda a, b: str(a) == str(b), loaded.state, agent.state))


def built_in_policies():
    known = {"num_arms": 3, "features": FEATURES, "epsilon": 1.5, "sigma": 2.0, "horizon": 5000}
    classes = [getattr(module, name) for module in (jb, jb.baselines) for name in module.__all__]
    for cls in dict.fromkeys(classes):
        if isinstance(cls, type) and jb.Policy in cls.__mro__[1:] and not inspect.isabstract(cls):
            names = inspect.signature(cls).parameters
            if cls is not jb.HTSPM:
                yield cls(**{name: known[name] for name in known if name in names})


@pytest.mark.parametrize(
    "policy", list(built_in_policies()), ids=lambda policy: type(policy).__name__
)
def test_every_built_in_policy_is_rebuilt_from_its_arguments(policy, tmp_path):
    storage.write(tmp_path / "agent.npz", policy, {}, {}, None)
    rebuilt = storage.Saved(tmp_path / "agent.npz").policy(None)
    assert jax.tree.structure(rebuilt) == jax.tree.structure(policy)
    for new, old in zip(jax.tree.leaves(rebuilt), jax.tree.leaves(policy), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-14)


def test_load_wants_the_very_policy_where_it_cannot_rebuild_it(tmp_path):
    path = tmp_path / "agent.npz"
    scheduled = jb.BonusINF(3, 1.5, 1.0, beta_schedule=optax.constant_schedule(50.0))
    jb.Agent(scheduled).save(path)
    for policy, cause in [(None, "pass it"), (Counter(), "holds a BonusINF"), (POLICY, "=1.0")]:
        with pytest.raises(ValueError, match=cause):
            jb.Agent.load(path, policy)
    assert jb.Agent.load(path, scheduled).policy is scheduled


def test_other_files_are_neither_loaded_nor_replaced(tmp_path):
    path, agent = tmp_path / "other.npz", jb.Agent(Counter())
    with np.load(SAMPLE) as file:
        np.savez(path, **dict(file) | {"format_version": 3})
    with pytest.raises(ValueError, match="upgrade"):
        jb.Agent.load(path)
    np.savez(path, mine=[1])
    for call in (jb.Agent.load, agent.save):
        with pytest.raises(ValueError, match="is not a"):
            call(path)


def test_the_sample_of_version_1_goes_on():
    with np.load(SAMPLE) as file:
        assert json.loads(file["agent"].item())["chosen"] == 12
    agent, fresh = jb.Agent.load(SAMPLE), jb.Agent(jb.BonusExp2(FEATURES, 1.5, 2.0, 100), seed=7)
    waiting = fresh.choose(), fresh.choose()
    play(fresh, 10)
    assert [choice.arm for choice in agent.open_choices] == [choice.arm for choice in waiting]
    np.testing.assert_allclose(agent.probabilities(), fresh.probabilities(), rtol=1e-5)
    assert [each.arm for each in play(agent, 20)] == [each.arm for each in play(fresh, 20)]
