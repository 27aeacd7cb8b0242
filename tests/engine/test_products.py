"""Matrix products in place of Gram-Schmidt, and blocks that keep their runs first."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbandit as jb
from jaxbandit.engine.cpu.tables import TableMaker
from jaxbandit.engine.trace import graph, products
from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.numerics.least_squares import products_and_leader_moments, products_and_variances
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.machine import Machine
from jaxbandit.simulation.planning import plan_experiment

pytestmark = pytest.mark.optimised(False)

ARMS, DIMENSION, ORDER = 200, 15, 1.3
FEATURES = np.random.default_rng(0).normal(size=(ARMS, DIMENSION)).astype(np.float32)
ENV = jb.Stochastic(FEATURES[:, 0] / 10, jb.SymmetricPareto(1.8, 0.1))
EVEN = np.full(ARMS, 1 / ARMS)


def as_products(function, platform, by_table, *example):
    traced, _ = trace(function, *example)
    tabled = traced.inputs[:1] if by_table else ()
    fast, _ = trace(lambda *given: expand(traced, given, platform, tabled=tabled), *example)
    assert "dot_general" in {equation.name for equation in fast.equations}
    with jax.enable_x64(True):
        return jax.jit(lambda *given: graph.replay(fast, given)).lower(*example).compile()


def weights_with(*heavy):
    """The first arms have these weights, and the others share the rest unevenly."""
    rest = np.random.default_rng(1).dirichlet(np.ones(ARMS - len(heavy)))
    return np.float32([*heavy, *rest * (1 - sum(heavy))])


def assert_products(found, expected, arm):
    """A product can cancel to nothing, so its error is set against the lengths of its factors."""
    lengths = np.sqrt(expected.diagonal().clip(1) * expected[arm, arm])
    np.testing.assert_allclose(found / lengths, expected[arm] / lengths, 0, 1e-5)


@pytest.mark.parametrize(("platform", "by_table"), [("cpu", True), ("cpu", False), ("cuda", True)])
def test_the_products_equal_direct_linear_algebra(platform, by_table):
    # A dependent column of the features becomes a row of zeros.
    vectors, arm = np.pad(FEATURES.T, [(0, 1), (0, 0)]), np.int32(7)
    example, order = (vectors, weights_with(), arm), np.float32(ORDER)
    uncentred = as_products(products_and_variances, platform, by_table, *example)
    centred = as_products(products_and_leader_moments, platform, by_table, *example, order)
    for heavy in (), (0.9,), (0.999,), (1 - 1e-7,), (0.6, 0.4 - 1e-7):
        weights = weights_with(*heavy)
        x, p = FEATURES.astype(float), weights.astype(float)
        c = x @ np.linalg.solve((x.T * p) @ x, x.T)
        with_arm, variances = uncentred(vectors, weights, arm)
        assert_products(with_arm, c, arm)
        np.testing.assert_allclose(variances, c.diagonal(), 1e-4)

        x, leader = x - p @ x / p.sum(), p.argmax()
        c, others = x @ np.linalg.solve((x.T * p) @ x, x.T), np.arange(ARMS) != leader
        bound = p[others].sum() ** (1 - ORDER / 2) * (c[:, others] ** 2 @ p[others]) ** (ORDER / 2)
        with_arm, moments = centred(vectors, weights, arm, order)
        assert_products(with_arm, c, arm)
        np.testing.assert_allclose(moments, p[leader] * abs(c[leader]) ** ORDER + bound, 1e-4, 1e-8)


def test_a_derivative_keeps_gram_schmidt():
    def total(weights):
        return products_and_variances(FEATURES.T, weights, 0)[1] @ lax.stop_gradient(weights)

    traced, _ = trace(jax.grad(total), weights_with())
    assert not any(products.multiplications(equation, "cpu") for equation in traced.walk())
    # With the outer weights fixed, the slope of trace(S^-1 S) is minus each arm's variance.
    expected = -products_and_variances(FEATURES.T, weights_with(), 0)[1]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(weights_with()), expected, 1e-3)


def exp2(features=FEATURES):
    return jb.BonusExp2.practical(features, 1.5, 1.0, 40, exploration=EVEN)


def leader():
    return jb.LinearHTSPM.practical(FEATURES, 1.5, 1.0, bonus="leader", exploration=EVEN)


class Network(jb.Policy):
    """Trains in every third round, on a batch of the rounds that it has kept."""

    hidden: int = jb.static()
    num_arms = ARMS

    def init(self, key):
        first = jax.random.normal(key, (DIMENSION, self.hidden)) / 4
        weights = first, jnp.ones(self.hidden) / self.hidden
        return weights, jnp.zeros((3, DIMENSION)), jnp.zeros(3), jnp.int32(0)

    def predict(self, weights, features):
        return jnp.tanh(features @ weights[0]) @ weights[1]

    def probabilities(self, state):
        return jax.nn.softmax(-self.predict(state[0], FEATURES))

    def update(self, state, arm, loss):
        weights, seen, losses, count = state
        seen = seen.at[count % 3].set(jnp.asarray(FEATURES)[arm])
        losses = losses.at[count % 3].set(jnp.clip(loss, -1, 1))

        def trained():
            slopes = jax.grad(lambda w: ((self.predict(w, seen) - losses) ** 2).sum())(weights)
            return jax.tree.map(lambda old, slope: old - 0.01 * slope, weights, slopes)

        return (lax.cond(count % 3 == 2, trained, lambda: weights), seen, losses, count + 1), {}


@pytest.mark.parametrize(
    ("build", "runs", "is_cpu"),
    [
        (exp2, 5, True),
        (lambda: jb.stack([exp2(), exp2(FEATURES[::-1])]), 2, True),
        (leader, 5, True),
        (leader, 5, False),
        (lambda: Network(32), 5, True),
    ],
    ids=["table", "own features", "leader", "leader on a GPU", "network"],
)
def test_a_simulation_equals_the_plain_one(build, runs, is_cpu, monkeypatch):
    monkeypatch.setattr(Machine, "of", lambda _: Machine((jax.devices()[0],), 1, is_cpu))
    request = build(), ENV, 40, runs
    options = {"record": jb.Record([7, 40], pulls=True), "check_moments": False}
    (group,) = jb.explain(*request, **options).groups
    assert " dot(" in group.programs[0].as_text()
    assert not is_cpu or group.width * group.blocks <= 5
    fast, plain = (jb.simulate(*request, **options, engine=each) for each in ("fast", "plain"))
    np.testing.assert_array_equal(fast.recorded["pulls"], plain.recorded["pulls"])
    np.testing.assert_allclose(fast.regret, plain.regret, 1e-5)


def test_only_a_round_that_is_mostly_products_keeps_its_runs_first():
    def runs_first(policy):
        instances = [Instance(policy, ENV, 0)]
        plan = plan_experiment(instances, horizon=40, runs=64, check_moments=False)
        return plan.groups[0]._lane.runs_first

    assert runs_first(Network(32))
    assert not runs_first(Network(2))
    assert not runs_first(exp2(FEATURES[:, :3]))


@pytest.mark.parametrize(("platform", "asks"), [("cpu", False), ("cuda", True)])
def test_only_a_gpu_is_asked_for_full_precision(platform, asks):
    x = np.ones((80, 80), np.float32)
    product, _ = trace(lambda x: jnp.matmul(x, x, precision="highest"), x)
    lowered = jax.jit(lambda x: expand(product, [x], platform)).lower(x).as_text()
    assert "dot_general" in lowered
    assert ("HIGHEST" in lowered) == asks


def test_equal_inputs_share_a_table_which_is_freed_with_them():
    making, _ = trace(lambda x: [x * x], np.zeros(3, np.float32))
    maker = TableMaker(making, None)
    first, equal, other = (jnp.array([1.0, 2.0, last]) for last in (3.0, 3.0, 4.0))
    assert maker([first])[0] is maker([equal])[0]
    np.testing.assert_array_equal(maker([other])[0], [1, 4, 16])
    table = weakref.ref(maker([first])[0])
    del first, equal
    gc.collect()
    assert table() is None
