"""Users' own code: the compile cache, checkpoints, subclasses, errors and JAX's settings.

Unless a test says otherwise, arm 0 loses 0 and arm 1 loses 1, so regret is the weight on arm 1.
"""

import dataclasses
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.core import files
from jaxbandit.engine import executable
from jaxbandit.engine.batch import lanes

ENV = jb.Stochastic([0.0, 1.0])
SETTINGS = {"share": 0.1, "weights": np.array([0.9, 0.1])}


def regret(policy, env=ENV, horizon=100, **options):
    return jb.simulate(policy, env, horizon, **options).mean()[-1]


class Stateless(jb.Policy):
    num_arms = 2

    def init(self):
        return jnp.zeros(())

    def update(self, state, arm, loss):
        return state, {}


class Mix(Stateless):
    def probabilities(self, state):
        return jnp.array([1 - SETTINGS["share"], SETTINGS["share"]])


def test_code_is_compiled_again_exactly_when_its_trace_changes(monkeypatch):
    class Weighted(Stateless):
        def probabilities(self, state):
            return jnp.asarray(SETTINGS["weights"], float)

    monkeypatch.setitem(SETTINGS, "weights", np.array([0.9, 0.1]))
    assert regret(Mix()) == regret(Weighted()) == pytest.approx(10)
    before = executable._compiled.cache_info().misses
    assert regret(Mix()) == pytest.approx(10)
    assert executable._compiled.cache_info().misses == before
    monkeypatch.setitem(SETTINGS, "share", 0.5)
    SETTINGS["weights"][:] = 0.5
    assert regret(Mix()) == regret(Weighted()) == pytest.approx(50)


def test_a_function_in_a_built_in_sees_a_new_global(monkeypatch):
    env = jb.environments.Oblivious(lambda round: jnp.array([0.0, SETTINGS["share"]]), 100)
    assert regret(jb.baselines.Uniform(2), env) == pytest.approx(5)
    monkeypatch.setitem(SETTINGS, "share", 0.5)
    assert regret(jb.baselines.Uniform(2), env) == pytest.approx(25)


def test_a_checkpoint_refuses_changed_numbers_and_no_other_edit(tmp_path, monkeypatch):
    def probabilities(self, state):
        """The same, in other words."""
        second = SETTINGS["share"] + 0 * len([jnp.sin(state)])
        return jnp.array([1 - second, second])

    update = lambda self, state, arm, loss: (state, {"new": loss})  # noqa: E731
    reworded = type("Mix", (Stateless,), {"probabilities": probabilities, "update": update})
    assert regret(Mix(), checkpoint=tmp_path) == regret(reworded(), checkpoint=tmp_path)
    monkeypatch.setitem(SETTINGS, "share", 0.5)
    with pytest.raises(ValueError, match="code of .*policy.* has changed"):
        regret(Mix(), checkpoint=tmp_path)


def test_a_checkpoint_sees_a_field_that_is_worked_out_from_a_global(tmp_path, monkeypatch):
    class Derived(Stateless):
        share: float = dataclasses.field(init=False)

        def __post_init__(self):
            object.__setattr__(self, "share", SETTINGS["share"])

        def probabilities(self, state):
            return jnp.array([1 - self.share, self.share])

    assert regret(Derived(), checkpoint=tmp_path) == regret(Derived(), checkpoint=tmp_path)
    monkeypatch.setitem(SETTINGS, "share", 0.5)
    with pytest.raises(ValueError, match="a constant that it reads, has changed"):
        regret(Derived(), checkpoint=tmp_path)


def test_a_checkpoint_of_another_jax_is_checked_by_playing_again(tmp_path, monkeypatch):
    regret(Mix(), checkpoint=tmp_path)
    arrays = files.read_arrays(tmp_path / "manifest.npz")
    manifest = json.loads(arrays["manifest"].tobytes())
    manifest["config"]["instances"][0]["policy"]["trace"] = {"digest": "0", "by": "jax 0.1"}
    text = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    files.write_arrays(tmp_path / "manifest.npz", arrays | {"manifest": text})
    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "share", 0.5)
        with pytest.raises(ValueError, match="first 100 rounds now play differently"):
            regret(Mix(), checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="first 100 rounds play the same"):
        assert regret(Mix(), checkpoint=tmp_path) == pytest.approx(10)
    assert regret(Mix(), checkpoint=tmp_path) == pytest.approx(10)


def test_regret_follows_the_select_of_a_subclass():
    class AlwaysFirst(jb.baselines.Uniform):
        def select(self, state, key):
            return 0

    assert regret(AlwaysFirst(2)) == 0


def test_probabilities_that_select_ignores_are_found_out():
    class Both(Mix):
        chance: float

        def probabilities(self, state):
            return super().probabilities(state)

        def select(self, state, key):
            return jax.random.bernoulli(key, self.chance)

    assert regret(Both(0.1), horizon=1000, runs=8) == pytest.approx(100)
    with pytest.warns(UserWarning, match="Both.select does not follow"):
        result = jb.simulate(Both(0.2), ENV, 1000, 8, record=jb.Record(pulls=True))
    np.testing.assert_allclose(result.regret, result.recorded["pulls"][..., 1], atol=1e-3)


def test_play_follows_the_probabilities_of_a_subclass():
    class Exploring(jb.baselines.UCB1):
        def probabilities(self, state):
            return 0.5 * super().probabilities(state) + 0.25

    result = jb.simulate(Exploring(2), ENV, 1000, runs=16, record=jb.Record(pulls=True))
    assert result.recorded["pulls"][:, -1, 1].mean() == pytest.approx(250, abs=20)


def test_objects_may_hold_keys_and_an_epsilon_that_is_no_moment_order():
    class Seeded(Stateless):
        key: jax.Array
        epsilon: float = 0.1

        def probabilities(self, state):
            share = self.epsilon * jax.random.uniform(self.key, dtype=float)
            return jnp.array([1 - share, share])

    keys = list(jax.random.split(jax.random.key(3)))
    result = jb.simulate(jb.stack(map(Seeded, keys)), ENV, 100)
    np.testing.assert_allclose(
        result.mean()[:, -1], [10 * jax.random.uniform(k) for k in keys], 1e-5
    )


def faulty(**methods):
    return type("Mine", (Mix,), methods)()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (faulty(update=lambda _, s, arm, loss: (s if loss > 0 else -s, {})), "Mine.update.*`if`"),
        (faulty(update=lambda _, s, arm, loss: s), r"Mine.update must return \(state, info\)"),
        (
            faulty(init=lambda _: (0.0, 0.0), update=lambda _, s, arm, loss: s),
            r"Mine.update must return \(state, info\)",
        ),
        (faulty(update=lambda _, s, arm, loss: ((s,), {})), "Mine.update must keep the structure"),
        (
            faulty(update=lambda _, s, arm, loss: (s[None], {})),
            r"Mine.update must keep the shapes .* turns state from \[\]",
        ),
        (faulty(update=lambda _, s, arm, loss: (np.sin(loss), {})), "Mine.update.*NumPy"),
        (faulty(select=lambda _, s, key: int(s)), "Mine.select.*float.., int"),
        (faulty(select=lambda _, s, key: jnp.zeros(2, int)), "Mine.select must return one arm"),
        (
            type("Mine", (jb.Policy,), {"init": lambda p: jnp.ones(p.num_arms), "select": 0}),
            "the policy must be an object",
        ),
        (
            type(
                "Mine", (jb.Policy,), {"init": lambda p: jnp.ones(p.num_arms), "probabilities": id}
            )(),
            r"Mine.init needs num_arms.*jb.static\(\)",
        ),
    ],
)
def test_an_error_names_the_class_the_method_and_the_fix(policy, message):
    with pytest.raises(ValueError, match=message):
        regret(policy)


def test_a_trace_that_defeats_the_interpreter_is_played_by_vmap(monkeypatch):
    policy, env = jb.baselines.Exp3(2), jb.Stochastic([0.0, 1.0], jb.Gaussian())
    expected = jb.simulate(policy, env, 50, 3)
    monkeypatch.setattr(executable, "_compiled", executable._compiled.__wrapped__)
    monkeypatch.setitem(lanes._RULES, "reduce_sum", lambda *_: {}["new parameter"])
    with pytest.warns(UserWarning, match="uses the plain one.*fault is jaxbandit's.*new parameter"):
        np.testing.assert_allclose(jb.simulate(policy, env, 50, 3).regret, expected.regret, 1e-4)


def test_explain_names_the_slow_path_and_plays_nothing():
    class Solving(Stateless):
        def probabilities(self, state):
            return jnp.linalg.cholesky(jnp.eye(2) / 4 + state).sum(0)

        def update(self, state, arm, loss):
            jax.debug.callback(played.append, arm)
            return 0 * loss, {}

    played = []
    plan = jb.explain(Solving(), ENV, horizon=10**9, runs=64)
    assert not played
    (group,), (program,) = plan.groups, plan.programs
    assert isinstance(program, jax.stages.Compiled)
    assert group.width * group.blocks >= 64
    assert "cholesky" in group.slow
    assert "cholesky" in str(plan)


def test_the_users_jax_settings_do_not_matter():
    script = """
import jax, jaxbandit as jb
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.set_mesh(jax.make_mesh((2,), ("data",)))
for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_check_tracer_leaks"):
    jax.config.update(name, True)
jax.config.update("jax_transfer_guard", "disallow")
jax.config.update("jax_default_prng_impl", "rbg")
record = jb.Record(info="radius", worst="radius")
print(jb.simulate(jb.baselines.UCB1(2), jb.Stochastic([0.0, 9.0]), 20, 4, record=record).mean()[-1])
"""
    assert float(subprocess.check_output([sys.executable, "-c", script], timeout=200)) == 9


def test_blocks_that_call_lapack_at_once_do_not_wait_for_each_other():
    script = """
import jax, jax.numpy as jnp, jaxbandit as jb

class Solving(jb.Policy):
    num_arms = 4
    def init(self):
        return jnp.tile(jnp.eye(20), (4, 1, 1))
    def probabilities(self, state):
        return jax.nn.softmax(0 * jnp.linalg.solve(state, jnp.ones((4, 20, 1))).sum((1, 2)))
    def update(self, state, arm, loss):
        return state.at[arm].add(1.0), {}

print(jb.simulate(Solving(), jb.Stochastic([0.0, 1.0, 1.0, 2.0]), 40, 512).mean()[-1])
"""
    assert float(subprocess.check_output([sys.executable, "-c", script], timeout=200)) == 40


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_only_a_type_checker_imports():
    class Annotated(jb.baselines.Uniform):
        share: Unknown = 0.25  # noqa: F821

        def probabilities(self, state: Unknown) -> Unknown:  # noqa: F821
            return jnp.array([1 - self.share, self.share])

        def update(self, state: Unknown, arm, loss, probability=None):  # noqa: F821
            return state, {}

    def environment(gap: Unknown):  # noqa: F821
        return jb.Stochastic([0.0, gap])

    result = jb.sweep(Annotated(2), environment, {"gap": [1.0, 2.0]}, horizon=100)
    np.testing.assert_allclose(result.mean()[:, -1], [25, 50], rtol=1e-5)
    assert jb.Agent(Annotated(2)).choose().probability in (0.25, 0.75)
