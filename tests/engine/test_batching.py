"""Each rule, and random small programs, against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jaxbandit.engine.batch import lanes
from jaxbandit.engine.cpu.barriers import with_barriers, with_words_paired
from jaxbandit.engine.trace import expansions, graph, operations
from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.engine.trace.operations import Lanes
from jaxbandit.numerics.pairwise import absolute_moments
from tests.engine.forms import in_fast_form

pytestmark = pytest.mark.optimised(False)

WIDTH = 6


def counted_loop(x, m, i, key):
    def step(at):
        return at[0] + 1, at[1] + m[at[0] % 3], at[2] * 2, at[3].at[at[0] + i].add(x[0])

    return lax.while_loop(
        lambda at: at[0] < i, step, (jnp.int32(0), x, jnp.float32(1), jnp.tile(x, 20))
    )


def nested_control(x, m, i, key):
    def halve(y):
        return lax.while_loop(lambda y: jnp.abs(y).max() > 0.1, lambda y: y / 2, y)

    def outer(at):
        return at[0] + 1, lax.cond(at[1][0] > 0, halve, lambda y: 1 - y, at[1])

    return lax.while_loop(lambda at: at[0] < i, outer, (jnp.int32(-1), x))


def scans(x, m, i, key):
    def step(total, row):
        return total * 0.5 + row * x[0], total.sum()

    return [
        lax.scan(step, x, m, **options)
        for options in ({}, {"reverse": True}, {"unroll": 2}, {"unroll": True})
    ], lax.fori_loop(0, 3, lambda n, y: y.at[n].mul(x[n + 1]), x)


def samplers(x, m, i, key):
    r, (first, second) = jax.random, jax.random.split(key)
    return (
        r.normal(first, (2, 3)), r.bits(second, (3,), jnp.uint8), r.bits(key, (), jnp.uint16),
        r.key_data(r.fold_in(key, i)), r.key_data(r.split(key, (2, 3))), r.categorical(key, x),
        r.randint(key, (2,), 0, 7), r.permutation(key, x), r.gumbel(key), r.choice(key, x),
        jax.vmap(r.uniform)(r.split(key, 3)), r.uniform(r.split(key, 4)[i]),
        r.uniform(r.key_data(key)), r.uniform(r.key(i)),
    )  # fmt: skip


def writes(x, m, i, key):
    long = jnp.tile(x, 20)
    return (
        x.at[i].set(9.0), x.at[i].add(1.0), x.at[i].mul(3.0), x.at[i].min(0.0), x.at[i].max(0.0),
        x.at[i].subtract(1.0), x.at[i].set(9.0, mode="clip"), m.at[i].set(x), m.at[i, i].add(1.0),
        m.at[:, i].add(x[:3]), m.at[1:, i].set(0.0), long.at[20 * i].add(1.0), x.at[2].set(m[0, 0]),
        x.at[jnp.stack([i, i, 1])].add(m[:, 0]), x.at[1:3].set(m[0, :2]), x.at[i].apply(jnp.sin),
        lax.dynamic_update_slice(m, x[None, :2], (i, i)),
        lax.dynamic_update_slice(m, x[None], (i, i)),
        lax.dynamic_update_slice(x, m[0], (i,)), lax.dynamic_update_slice(x, m[0, :1], (i,)),
    )  # fmt: skip


def reads(x, m, i, key):
    long, pair = jnp.tile(x, 20), jnp.stack([i, 1])
    return (
        x[i], m[i], m[:, i], m[i, i], long[20 * i], lax.dynamic_slice(m, (i, i), (2, 2)), x[pair],
        m[pair, pair], m[:, pair], jnp.take(x, i, mode="fill"), x[np.array([3, 0])],
        jnp.take_along_axis(m, jnp.stack([pair] * 3), 1, mode="clip"),
        lax.dynamic_slice(x, (i,), (5,)),
    )  # fmt: skip


def shapes(x, m, i, key):
    return (
        m.T, m.reshape(5, 3), m.reshape(-1, order="F"), m[::2, 1:], m[::-1], x[:, None] * m.T,
        jnp.concatenate([x, m[0]]), jnp.stack([x, m[1]], 1), jnp.pad(m, 1), jnp.split(x, [2]), [*m],
        jnp.pad(x, 1, constant_values=m[0, 0]), jnp.tile(m, (2, 3)), jnp.diagonal(m),
        jnp.roll(x, i),
        lax.bitcast_convert_type(x, jnp.uint16), lax.optimization_barrier((x, m)), x[:0].sum(),
    )  # fmt: skip


def reductions(x, m, i, key):
    long, ties = (x[:, None, None] * m[None]).reshape(-1), jnp.round(m)
    gap = jnp.where(jnp.arange(5, dtype=i.dtype) == i, jnp.nan, x)
    return (
        m.sum(), m.max(0), m.min(1), m.prod(1), (m > 0).all(1), (m > 0).any(), long.sum(),
        long.max(), jnp.outer(long, x).min(), ties.argmin(1), ties.argmax(), gap.argmin(),
        gap.argmax(), (m > 0).argmax(1), m.cumsum(1), lax.cummax(x, reverse=True), m.cumprod(0),
        lax.cummin(x), long.cumsum(), jnp.sort(m), jnp.argsort(x), lax.top_k(x, 2),
    )  # fmt: skip


def products(x, m, i, key):
    square, wide = m @ m.T + jnp.eye(3, dtype=m.dtype), jnp.outer(jnp.tile(x, 13), jnp.tile(x, 13))
    return (
        x @ x, m @ x, x[:3] @ m, jnp.einsum("ab,ab->b", m, m), jnp.einsum("ab,cb->bca", m, m),
        jnp.einsum("ab,ba", m, m.T), wide @ wide[0] / 100, jnp.linalg.solve(square, x[:3]),
        jnp.linalg.cholesky(square),
    )  # fmt: skip


def branches(x, m, i, key):
    def costly(y):
        return jnp.sin(jnp.outer(jnp.tile(y, 4), m[0])).sum(0)

    return (
        lax.cond(i > 1, lambda: (x, 1.0), lambda: (m[0], 2.0)),
        lax.switch(i, [jnp.negative, costly, lambda y: costly(2 * y)], x),
        lax.cond(x[0] > 0, costly, lambda y: costly(-y), x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        jax.nn.relu(x), jax.checkpoint(jnp.sin)(x), jax.grad(lambda y: (y * y)[i])(x),
        lax.select(i > 0, x, m[0]), lax.clamp(m[0, 0], x, m[0, 0] + 1), lax.select_n(i % 3, *m),
    )  # fmt: skip


def random_program(seed):
    """A chain of operations on vectors, each of which may read any earlier value."""
    operations = [
        lambda a, b, i: a + b,
        lambda a, b, i: jnp.tanh(a * b),
        lambda a, b, i: jnp.where(a > b + 0.1, a, -b),
        lambda a, b, i: a - b.mean(),
        lambda a, b, i: jax.nn.softmax(a),
        lambda a, b, i: a.at[i].add(b[i - 1]),
        lambda a, b, i: a * (a @ b) / 5,
        lambda a, b, i: a[::-1].cumsum() / 3,
        lambda a, b, i: jnp.sort(a),
        lambda a, b, i: lax.cond(a[0] > 0.1, lambda: a * b, lambda: b),
        lambda a, b, i: lax.fori_loop(0, i, lambda _, c: jnp.cos(c + b), a),
        lambda a, b, i: lax.scan(lambda c, y: (c / 2 + y, c), a[0], b)[1],
    ]

    def program(x, m, i, key):
        values, random = (
            [x, *m, jax.random.uniform(key, (5,), x.dtype)],
            np.random.default_rng(seed),
        )
        for _ in range(14):
            a, b = (values[-1 - int(random.triangular(0, 0, len(values)))] for _ in range(2))
            values.append(operations[random.integers(len(operations))](a, b, i))
        return values[-4:]

    program.__name__ = f"random_program_{seed}"
    return program


RULES = [counted_loop, nested_control, scans, samplers, writes, reads, shapes, reductions]
RULES += [products, branches]
PROGRAMS = [*RULES, *map(random_program, range(6))]


def arguments(seed):
    random = np.random.default_rng(seed)
    x, m = (random.normal(size=(*shape, WIDTH)).astype(np.float32) for shape in ([5], [3, 5]))
    indices = np.int32([0, 2, 4, -1, 7, -9])
    return x, m, indices, jax.random.split(jax.random.key(seed), WIDTH)


def in_lanes(function, given, flags):
    shapes = [jax.ShapeDtypeStruct(each.shape[:-1], each.dtype) for each in given]
    traced, _ = trace(function, *shapes)
    expanded, _ = trace(lambda *own: expand(traced, own, "cpu"), *shapes)
    batcher = lanes.Batcher(WIDTH)

    def batched(*given):
        values = [
            Lanes(x if flag else x[..., 0], flag) for x, flag in zip(given, flags, strict=True)
        ]
        results = batcher.run(expanded, values)
        assert [each.is_batched for each in results] == graph.depends(expanded, flags)
        return list(map(batcher.full, results))

    return with_barriers(trace(batched, *given)[0], given), batcher.slow


def assert_equals_vmap(function, batch, flag_sets):
    """The runs differ in the flagged arguments, and share the others."""

    def both(*given):
        return [batch(function, given, flags)[0] for flags in flag_sets]

    given = arguments(0)
    by_vmap = jax.jit(jax.vmap(function, -1, -1))
    for flags, found in zip(flag_sets, jax.jit(both)(*given), strict=True):
        shared = (x if flag else x[..., [0] * WIDTH] for x, flag in zip(given, flags, strict=True))
        expected = jax.tree.leaves(by_vmap(*shared))
        for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            np.testing.assert_allclose(ours, theirs, 2e-4, 2e-5, err_msg=f"{number} at {flags}")


@pytest.mark.parametrize("function", PROGRAMS, ids=lambda function: function.__name__)
def test_lanes_equal_vmap(function):
    flag_sets = [(True, True, True, True), (True, False, False, False), (False, False, True, False)]
    assert_equals_vmap(function, in_lanes, flag_sets if function in RULES else flag_sets[::2])


def test_wide_random_bits_and_a_sampler_with_no_rule(float64):
    def function(x, m, i, key):
        return jax.random.bits(key, (3,), jnp.uint64) >> 40, jax.random.gamma(key, x * x + 0.5)

    assert_equals_vmap(function, in_lanes, [(True, True, True, True)])


def test_the_inverse_error_function_is_right_to_the_last_digits():
    tails = 1 - 2 ** np.linspace(-24, 0, 2000)
    x = np.float32([*tails, *-tails, *np.linspace(-1, 1, 2001), 1e-20, 2, np.inf, np.nan])
    traced, _ = trace(lax.erf_inv, x)
    expanded, _ = trace(lambda x: expand(traced, [x], "cpu"), x)
    assert "erf_inv" not in {equation.name for equation in expanded.walk()}
    (found,) = jax.jit(lambda x: graph.replay(expanded, [x]))(x)
    # Without a fused multiply-add, 1 - x^2 loses digits in the tails, as it does in XLA's.
    exact = scipy.special.erfinv(x.astype(float))
    np.testing.assert_allclose(found, exact, rtol=1e-5)
    np.testing.assert_allclose(found[abs(x) < 0.9], exact[abs(x) < 0.9], rtol=1e-6)


@pytest.mark.parametrize("arms", [5, 20, 70, 530])
def test_the_fast_sums_over_pairs_equal_the_plain_ones(arms):
    random = np.random.default_rng(0)
    given = (
        np.float32(random.normal(size=(3, arms))),
        np.float32(random.random(arms)),
        np.float32(1.3),
    )
    expected = np.abs(np.float64(given[0].T @ given[0])) ** 1.3 @ given[1]
    for compute in (jax.jit(absolute_moments), in_fast_form(absolute_moments)):
        np.testing.assert_allclose(compute(*given), expected, 1e-5)


def test_the_programs_reach_every_rule_and_only_the_rest_is_slow():
    given, seen, slow = arguments(0), set(), set()
    for function in RULES:
        shapes = (jax.ShapeDtypeStruct(each.shape[:-1], each.dtype) for each in given)
        seen |= {equation.name for equation in trace(function, *shapes)[0].walk()}
        jax.eval_shape(lambda *x, f=function: slow.update(in_lanes(f, x, [True] * 4)[1]), *given)
    # Only some versions of JAX have these.
    assert {*lanes._RULES, *expansions._RULES} - seen <= {"unstack", "stack", "tile"}
    assert {"cholesky", "top_k", "dot_general"} <= slow
    assert not slow & {"while", "cond", "scan", "gather", "random_bits", "argmin", "sort"}


def test_every_elementwise_name_is_one_of_jaxs():
    unknown = {name for name in operations.ELEMENTWISE_COSTS if not hasattr(lax, f"{name}_p")}
    assert unknown <= {"add_any", "log2"}


def test_a_costly_shared_value_gets_one_barrier_and_a_cheap_one_none():
    def barriers(shared):
        def function(x):
            value = shared(x)
            return value * 2, value * 3

        traced, _ = trace(function, x := np.ones((4, 8), np.float32))
        placed, _ = trace(lambda x: with_barriers(traced, [x]), x)
        return sum(equation.name == "optimization_barrier" for equation in placed.equations)

    assert (barriers(jnp.sin), barriers(jnp.negative)) == (1, 0)


def test_pairing_words_changes_no_table():
    random = np.random.default_rng(0)
    words = [random.integers(0, 2**32, size, np.uint32) for size in (5, 5, 5, 3, 5)]
    tables = [words[0], np.ones(5, np.float32), *words[1:]]
    traced, _ = trace(with_words_paired, tables)

    def placed(tables):
        return with_barriers(traced, tables)

    assert [each.name for each in trace(placed, tables)[0].equations].count("reduce") == 1
    for found, table in zip(jax.jit(placed)(tables), tables, strict=True):
        np.testing.assert_array_equal(found, table, strict=True)
