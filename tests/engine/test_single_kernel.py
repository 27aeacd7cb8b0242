"""A simulation compiled as one CPU kernel plays as it does in many, and can do without."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import executable
from jaxbandit.engine.cpu import options, single_kernel
from jaxbandit.engine.widths import Lane
from tests.simulation.toys import Cycle

FEATURES = np.random.default_rng(0).normal(size=(7, 3))
ENV = jb.Stochastic(FEATURES[:, 0] / 10, jb.SymmetricPareto(1.8, 0.1))
POLICIES = [
    jb.BonusINF.practical(7, 1.5, 1.0),
    jb.BonusExp2(FEATURES, 1.5, 1.0, horizon=200),
    jb.LinearHTSPM(FEATURES, 1.5, 1.0),
]


@pytest.fixture
def is_one_kernel(monkeypatch):
    """For each program compiled from now on, whether all of `advance` is one marked call."""
    seen, compile_all = [], executable._compile

    def watched(*arguments):
        compiled = compile_all(*arguments)
        text = compiled.programs[0].as_text()
        seen.append(bool(re.search("to_apply=%advance.*xla_cpu_small_call", text)))
        return compiled

    monkeypatch.setattr(executable, "_compile", watched)
    monkeypatch.setattr(executable, "_compiled", executable._compiled.__wrapped__)
    return seen


def play(policy):
    return jb.simulate(policy, ENV, 200, 5, record=jb.Record(pulls=True))


def assert_same_play(first, second):
    np.testing.assert_array_equal(first.recorded["pulls"], second.recorded["pulls"])
    np.testing.assert_allclose(first.regret, second.regret, rtol=1e-4)


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: type(policy).__name__)
def test_one_kernel_plays_as_many_do(policy, is_one_kernel, monkeypatch):
    in_one = play(policy)
    monkeypatch.setattr(Lane, "suits_single_kernel", lambda lane, lanes: False)
    in_many = play(policy)
    assert is_one_kernel == [True, False]
    assert_same_play(in_one, in_many)


def test_xla_still_emits_a_marked_call_as_one_kernel(monkeypatch, tmp_path):
    """The mark is no public interface of XLA, and a lone run is 10 times slower without it."""
    monkeypatch.setattr(executable, "_compiled", executable._compiled.__wrapped__)
    monkeypatch.setitem(options.OPTIONS, "xla_dump_to", str(tmp_path))
    monkeypatch.setitem(options.OPTIONS, "xla_dump_hlo_module_re", ".*advance.*")
    jb.explain(jb.baselines.UCB1(7), ENV, 200)
    # XLA writes an object file for the marked call, and others for any kernels beside it.
    (emitted,) = tmp_path.glob("*advance*obj-file*")
    assert "obj-file.call" in emitted.name


def test_an_argument_whose_use_xla_removes_does_not_abort_the_process():
    class Outside(Cycle):
        def select(self, state, key):
            return -1

    assert jb.simulate(Outside(2), jb.Stochastic([0.0, 1.0]), 3, on_failure="mark").failed_at == 1


def test_a_refused_option_costs_that_option_alone(is_one_kernel, monkeypatch):
    tuned = play(POLICIES[0])
    monkeypatch.setitem(options.OPTIONS, "xla_cpu_no_such_option", True)
    with pytest.warns(UserWarning, match="CPU option xla_cpu_no_such_option, which"):
        plain = play(POLICIES[0])
    assert is_one_kernel == [True, True]
    assert_same_play(tuned, plain)


def test_the_rarer_operations_work_in_one_kernel(is_one_kernel):
    class Curves(Cycle):
        def update(self, state, arm, loss):
            x = jnp.stack([loss, loss / 3])[::-1]
            return state + 1, {"curves": jnp.stack([curve(x) for curve in curves])}

    curves = [jnp.tanh, jax.nn.sigmoid, jnp.exp2, jnp.round, jax.lax.round]
    curves += [lambda x: jnp.log2(1 + x * x), lambda x: jax.lax.erf_inv(jnp.tanh(x) / 2)]
    record = jb.Record(range(1, 6), losses=True, info="curves")
    kept = jb.simulate(Curves(7), ENV, 5, record=record).recorded
    x = np.stack([kept["losses"] / 3, kept["losses"]], -1)
    np.testing.assert_allclose(kept["curves"], np.stack([f(x) for f in curves], -2), 1e-4, 1e-6)
    assert is_one_kernel == [True]


@pytest.mark.parametrize(("operation", "is_supported"), [(jnp.exp, True), (jnp.sort, False)])
def test_only_supported_operations_are_marked(operation, is_supported):
    @jax.jit
    def inner(values):
        return operation(jax.lax.optimization_barrier(values))

    module = jax.jit(lambda values: inner(values)).lower(np.ones(3, np.float32)).compiler_ir()
    before = str(module)
    assert single_kernel.mark(module, "inner") is is_supported
    assert (str(module) != before) is is_supported
    assert ("optimization_barrier" not in str(module)) is is_supported


def test_a_column_read_at_each_runs_own_arm_is_stored_with_the_lanes_last():
    features = np.random.default_rng(0).normal(size=(20, 3))
    env = jb.Stochastic(features[:, 0] / 10, jb.Gaussian())
    (program,) = jb.explain(jb.baselines.OFUL(features), env, 100, 256).programs
    layouts = re.findall(r"\]\{([\d,]+)\} fusion\(", program.as_text())
    assert "2,1,0" in layouts
    assert set(layouts) <= {"0", "1,0", "2,1,0"}


def test_the_hash_that_draws_an_arm_is_computed_once_for_both_its_words():
    (program,) = jb.explain(POLICIES[0], ENV, 200, 256).programs
    rotations = re.findall(r"u32\[\d+,\d+\]\S* shift-left\(", program.as_text())
    # A hash has 20, less one that is the same in all rounds. The second hash is the noise's.
    assert len(rotations) // 19 == 2
