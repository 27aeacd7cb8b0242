"""The very program that a GPU gets, run on the CPU."""

import json
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.analysis.catalogue import algorithm_table, build_policy, parameters_of
from jaxbandit.engine.gpu import chunked, rows, unrolling
from jaxbandit.engine.trace import graph
from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.engine.trace.loop_graphs import loop_graphs
from jaxbandit.numerics.iteration import iterate
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.machine import Machine
from jaxbandit.simulation.planning import plan_experiment
from tests.engine import test_batching as batching
from tests.policies.test_traces import TRACES
from tests.simulation.toys import ENV, POLICY, Cycle

pytestmark = pytest.mark.optimised(False)


@pytest.fixture
def on_gpu(monkeypatch):
    def simulate(*arguments, device=None, call=jb.simulate, **options):
        with monkeypatch.context() as patch:
            machine = Machine((device or jax.devices()[0],), 1, False)
            patch.setattr(Machine, "of", lambda _: machine)
            return call(*arguments, **options)

    return simulate


def in_rows(function, given, flags):
    def one_run(*own):
        traced, _ = trace(function, *own)
        expanded, _ = trace(lambda *own: expand(traced, own, "cpu"), *own)
        # A state's flags are for inputs and outputs alike, so the results are padded inputs.
        blanks = [graph.Value(each.shape, each.dtype) for each in expanded.outputs]
        padded = expanded._replace(inputs=(*expanded.inputs, *blanks))
        split = rows.in_rows(padded, [False] * len(blanks), 10**5)
        return graph.replay(split, [*own, *[None] * len(blanks)])

    return batching.in_lanes(one_run, given, flags)


@pytest.mark.parametrize("name", ["writes", "reads", "shapes", "reductions", "products"])
def test_rows_equal_vmap(name):
    batching.assert_equals_vmap(getattr(batching, name), in_rows, [(True,) * 4])


def test_rows_are_read_back_from_a_large_array_and_through_a_barrier():
    def function(x):
        table = x[:, None] * x[None] + x[:, None]
        ordered, table = jnp.sort(table), table[2:4].sum(0)
        return jax.lax.optimization_barrier((ordered[0] - table, x[0], ordered))

    x = np.random.default_rng(0).normal(size=9).astype(np.float32)
    traced, _ = trace(function, x)
    blanks = [graph.Value(each.shape, each.dtype) for each in traced.outputs]
    split = rows.in_rows(traced._replace(inputs=(*traced.inputs, *blanks)), [False] * 3, 10**5)
    results = jax.jit(lambda x: graph.replay(split, [x, None, None, None]))(x)
    for result, expected in zip(results, jax.jit(function)(x), strict=True):
        np.testing.assert_allclose(result, expected, 1e-5, 1e-6)
    assert [each for each in split.equations if each.name == "slice" and each.inputs[0].size == 81]


class Follower(jb.Policy):
    """Feeds a policy a recorded play, and tells its probabilities."""

    inner: jb.Policy
    arms: np.ndarray
    losses: np.ndarray

    def init(self):
        return self.inner.init(), jnp.int32(0)

    def select(self, state, key):
        return self.arms[state[1]]

    def update(self, state, arm, loss):
        after, _ = self.inner.update(state[0], arm, self.losses[state[1]])
        return (after, state[1] + 1), {"p": self.inner.probabilities(state[0])}


@pytest.mark.parametrize("name", ["bonus_inf_two_arms", "bonus_exp2", "linear_ht_spm_one_hot"])
def test_it_follows_the_traces(name, on_gpu):
    (play,) = (json.loads(path.read_text()) for path in TRACES if path.stem == name)
    inner = getattr(jb, play["policy"])(**play["arguments"])
    policy = Follower(inner, np.int32(play["arms"]), np.array(play["losses"]))
    record = jb.Record([check["round"] for check in play["checks"]], info="p")
    result = on_gpu(
        policy, jb.Stochastic(np.zeros(inner.num_arms)), len(policy.arms), record=record
    )
    expected = [check["probabilities"] for check in play["checks"]]
    np.testing.assert_allclose(result.recorded["p"][0], expected, rtol=5e-4)


def test_it_plays_as_the_cpu_does(on_gpu):
    options = {"record": jb.Record([1, 2, 64, 65, 300], pulls=True), "delay": 2}
    gpu, cpu = (play(POLICY, ENV, 333, 40, **options) for play in (on_gpu, jb.simulate))
    np.testing.assert_array_equal(gpu.recorded["pulls"], cpu.recorded["pulls"])
    np.testing.assert_allclose(gpu.regret, cpu.regret, rtol=1e-4)
    assert (gpu.state.round == 332).all()


class Halving(Cycle):
    """Its solver needs one step, but nine in rounds 100 and 200 of some runs."""

    def init(self):
        return jnp.int32(0), jnp.zeros(3), jnp.int32(0)

    def select(self, state, key):
        return state[2] % 3

    def update(self, state, arm, loss):
        round, totals, steps = state
        start = jnp.where((round % 100 == 99) & (round < 200) & (loss > 0), 512.0, 2.0), steps
        _, steps = iterate(
            lambda at: (at[0] / 2, at[1] + 1), lambda at: at[0] > 1, start, most=20, usually=1
        )
        totals = jax.lax.cond(loss > 0, lambda: totals.at[arm].add(loss), lambda: totals)
        return (round + 1, totals, steps), {"steps": steps}


def test_a_chunk_whose_solver_ran_short_is_replayed(on_gpu, monkeypatch):
    monkeypatch.setattr(unrolling, "_WORTH_A_KERNEL", 0)
    record = jb.Record([10, 99, 100, 101, 250, 400], info="steps")
    gpu, cpu = (play(Halving(), ENV, 400, 16, record=record) for play in (on_gpu, jb.simulate))
    assert gpu.provenance["replayed_chunks"] == 2
    assert cpu.recorded["steps"][:, -1].max() > 400
    np.testing.assert_array_equal(gpu.recorded["steps"], cpu.recorded["steps"])
    np.testing.assert_allclose(gpu.state[1], cpu.state[1], rtol=1e-5)
    assert len(on_gpu(Halving(), ENV, 400, 16, record=record, call=jb.explain).programs) == 2


def device(gigabytes):
    return types.SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 1e9}
    )


def planned(on_gpu, policy, env, gigabytes=80, **options):
    request = {"horizon": 100, "runs": 4096, "check_moments": False} | options
    plan = on_gpu(
        [Instance(policy, env, 0)], device=device(gigabytes), call=plan_experiment, **request
    )
    return plan.groups[0], plan.layouts[0]


LIGHT = [name for name, about in algorithm_table() if about.cost in ("1", "K")]


@pytest.mark.parametrize("name", [*LIGHT, "RobustUCB", "BonusExp2", "LinearHTSPM"])
def test_a_chunk_never_waits_for_the_host_or_calls_a_library(name, on_gpu, monkeypatch):
    # Rows change no loop or branch, and arrays are quicker to trace.
    monkeypatch.setattr(chunked, "_MOST_EQUATIONS", 0)
    features = np.random.default_rng(0).normal(size=(70, 16))
    facts = {"num_arms": 70, "features": features, "epsilon": 1.5, "sigma": 1.0, "horizon": 100}
    policy = build_policy(
        name, **facts, **({"clip": True} if "clip" in parameters_of(name) else {})
    )
    group, layout = planned(on_gpu, policy, jb.Stochastic(features[:, 0], jb.StudentT(1.8)))
    program, block = (
        chunked.gpu_programs(group.game, loop_graphs(group.game, "cuda"))[0],
        group.blocks(layout)[0],
    )
    inputs = group.inputs(block, layout)
    carry = jax.eval_shape(program.start, inputs)
    traced, _ = trace(program.advance, inputs, carry, np.int32(0), np.int32([100]))

    def length(loop):
        test = loop.bodies[0].equations
        return test[0].inputs[1].constant if len(test) == 1 else None

    chunks = [
        each for each in traced.walk() if each.name == "while" and length(each) == chunked.CHUNK
    ]
    inside = [each for loop in chunks for each in loop.bodies[1].walk()]
    assert inside
    assert not [
        each for each in inside if each.name == "cond" or (each.bodies and length(each) is None)
    ]
    assert not [
        each.name for each in inside if re.search("callback|dot_general|chol|solve", each.name)
    ]
    assert not program.slow


def test_a_block_is_narrowed_to_the_devices_memory(on_gpu):
    policy, env = jb.baselines.Uniform(500), jb.Stochastic(np.arange(500.0))
    options = {"record": jb.Record(points=2, pulls=True), "runs": 100_000}
    for gigabytes in (0.1, 4):
        group, layout = planned(on_gpu, policy, env, gigabytes, **options)
        # The buffer of 64 snapshots alone.
        assert 0.1 < layout.width * 64 * 500 * 4 / (gigabytes * 1e9) < 0.5
        assert group.block_bytes(layout) <= 0.5e9 * gigabytes
    with pytest.raises(ValueError, match="GB of memory, and the device has"):
        planned(on_gpu, policy, env, 1e-4, **options)
