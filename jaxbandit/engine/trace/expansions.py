"""Rewriting one run's equations as simpler ones, which vectorise over runs where XLA's own do not.

    before:  argmin(x)
    after:   min(where(x == min(x), arange(n), n - 1))

A rule takes the equation and its arguments. It returns NotImplemented for a case that it leaves.
"""

import functools
import itertools
import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.jaxprs import is_key, like
from jaxbandit.engine.trace import fast_forms, powers, products
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.engine.trace.graph import Equation, Graph, Value, bind, evaluate
from jaxbandit.numerics.randomness import threefry

_LONGEST_WRITTEN_OUT = 32
_SHORT_SIDE = 64
_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}


def expand(
    graph: Graph,
    arguments: Sequence,
    platform: str,
    runs_first: bool = False,
    tabled: Container[Value] = (),
) -> list:
    """Replay the graph with the rules applied.

    With `runs_first`, a library will take the matrix products. `tabled` are the vectors for which
    products.py may make a table.
    """
    run = functools.partial(expand, platform=platform, runs_first=runs_first)
    makers: dict[Value, tuple[Equation, list]] = {}

    def expanded(function: Callable, *given: Array) -> list:
        return run(trace(function, *given)[0], given)

    def replacement(equation: Equation) -> Callable | None:
        if equation.name == "erf_inv" and equation.outputs[0].dtype == np.float32:
            return powers.erf_inv
        return fast_forms.fast_form(equation, platform) if equation.name == "named" else None

    def rule(equation: Equation, arguments: list) -> Sequence:
        arguments = _with_plain_indices(equation, arguments)
        if equation.name == "dot_general" and platform == "cpu":
            equation = _at_default_precision(equation)
        makers.update(dict.fromkeys(equation.outputs, (equation, arguments)))
        if equation.name == "cond" and (platforms := equation.params.get("platforms")):
            fits = (each is None or platform in each for each in platforms)
            return run(next(itertools.compress(equation.bodies, fits)), arguments[1:])
        if function := replacement(equation):
            return run(trace(function, *like(equation.inputs))[0], arguments)
        if products.multiplications(equation, platform):
            by_table = equation.inputs[0] in tabled
            return products.as_products(equation, arguments, platform, by_table, expanded)
        if equation.name == "dot_general" and runs_first:
            return bind(equation, arguments)
        if equation.params.get("function") == "stays_finite" and (
            function := fast_forms.written_entries(equation, makers)
        ):
            return [function(*arguments)]
        if equation.name == "scan":
            return _scan(equation, arguments, run)
        if equation.name in _RULES and all(value.size for value in equation.inputs):
            results = _RULES[equation.name](equation, *arguments)
            if results is not NotImplemented:
                return results if isinstance(results, list) else [results]
        return bind(equation, arguments, run)

    return evaluate(graph, arguments, rule)


def _at_default_precision(product: Equation) -> Equation:
    """A CPU multiplies in full precision anyway. If told to, it takes a far slower loop."""
    if product.params["precision"] != (lax.Precision.HIGHEST,) * 2:
        return product
    return product._replace(params=product.params | {"precision": None})


def _with_plain_indices(equation: Equation, arguments: list) -> list:
    """Indices as signed integers of full width, so that no later arithmetic on them wraps round."""
    if equation.name == "gather" or equation.name.startswith("scatter"):
        places = range(1, 2)
    elif equation.name in ("dynamic_slice", "dynamic_update_slice"):
        places = range(1 if equation.name == "dynamic_slice" else 2, len(arguments))
    else:
        return arguments

    def widened(index: Array) -> Array:
        if index.dtype.kind == "i" and index.dtype.itemsize >= 4:
            return index
        if index.dtype.itemsize >= 4:
            index = lax.min(index, np.array(2**31 - 1, index.dtype))
        return lax.convert_element_type(index, np.int32)

    return [widened(each) if place in places else each for place, each in enumerate(arguments)]


def _scan(equation: Equation, arguments: list, run: Callable) -> list:
    """As a while loop that reads and writes rows."""
    (body,), length = equation.bodies, equation.params["length"]
    rows = sum(a.shape != b.shape for a, b in zip(equation.inputs, body.inputs, strict=True))
    carried = sum(a.shape == b.shape for a, b in zip(equation.outputs, body.outputs, strict=True))
    first_row = len(arguments) - rows
    constants, tables = arguments[: first_row - carried], arguments[first_row:]

    def turn(count: Any, state: list) -> list:
        index = length - 1 - count if equation.params["reverse"] else count
        current = [
            lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
            for table in tables
        ]
        results = run(body, [*constants, *state[:carried], *current])
        return results[:carried] + [
            lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)
            for table, row in zip(state[carried:], results[carried:], strict=True)
        ]

    def turns(start: Any, count: int, state: list) -> list:
        return functools.reduce(
            lambda state, i: turn(start + np.int32(i), state), range(count), state
        )

    state = arguments[first_row - carried : first_row]
    state += [jnp.zeros(value.shape, value.dtype) for value in equation.outputs[carried:]]
    together = int(equation.params["unroll"]) or max(length, 1)
    looped = length - length % together if length > together else 0
    if looped:
        _, state = lax.while_loop(
            lambda at: at[0] < looped,
            lambda at: (at[0] + together, turns(at[0], together, at[1])),
            (np.int32(0), state),
        )
    return turns(np.int32(looped), length - looped, state)


def _first_extreme(equation: Equation, values: Array) -> Array:
    """argmin or argmax, as an extreme and the first place that holds it."""
    (axis,), dtype = equation.params["axes"], equation.outputs[0].dtype
    # Computed twice, the values might round differently, and none would equal the extreme.
    values = lax.optimization_barrier(values)
    extreme = (jnp.min if equation.name == "argmin" else jnp.max)(values, axis, keepdims=True)
    is_found = values == extreme
    if jnp.issubdtype(values.dtype, jnp.floating):
        is_found |= values != values
    places = lax.broadcasted_iota(dtype, values.shape, axis)
    return jnp.where(is_found, places, values.shape[axis] - 1).min(axis)


def _running(equation: Equation, values: Array) -> Any:
    """XLA's running sum is quadratic on a CPU."""
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    if values.shape[axis] > _LONGEST_WRITTEN_OUT:
        return NotImplemented
    rows = _cut(values, [1] * values.shape[axis], axis)[::order]
    return lax.concatenate(list(itertools.accumulate(rows, _RUNNING[equation.name]))[::order], axis)


def _product(equation: Equation, left: Array, right: Array) -> Any:
    """A product with a short side as a sum, which needs no library and no TF32."""
    (summed, shared), out = equation.params["dimension_numbers"], equation.outputs[0]
    inner = tuple(left.shape[axis] for axis in summed[0])
    if min(math.prod(inner), out.size) > _SHORT_SIDE or out.dtype.itemsize < 4:
        return NotImplemented
    free = itertools.count(len(inner) + len(shared[0]))

    def spread(values: Array, side: int) -> Array:
        common = [*summed[side], *shared[side]]
        others = [axis for axis in range(values.ndim) if axis not in common]
        places = [*range(len(common)), *itertools.islice(free, len(others))]
        values = lax.transpose(lax.convert_element_type(values, out.dtype), common + others)
        return lax.broadcast_in_dim(values, inner + out.shape, places)

    return lax.reduce_sum(spread(left, 0) * spread(right, 1), range(len(inner)))


def _read_one(equation: Equation, table: Array, index: Array) -> Any:
    """A gather from one place, as the dynamic slice that `x[i]` gives."""
    numbers, params = equation.params["dimension_numbers"], equation.params
    axes, sizes = numbers.start_index_map, params["slice_sizes"]
    if index.size != len(axes) or numbers.operand_batching_dims or is_key(table):
        return NotImplemented
    pieces = _cut(index.reshape(-1).astype(int), [1] * len(axes), 0)
    given = {axis: each.reshape(()) for axis, each in zip(axes, pieces, strict=True)}
    starts = [given.get(axis, jnp.zeros((), int)) for axis in range(table.ndim)]
    found = lax.dynamic_slice(table, starts, sizes, allow_negative_indices=False)
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        for axis, start in given.items():
            is_inside = (start >= 0) & (start <= table.shape[axis] - sizes[axis])
            found = lax.select(is_inside, found, lax.full_like(found, params["fill_value"]))
    return found.reshape(equation.outputs[0].shape)


def _cut(values: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    ends = itertools.pairwise([0, *itertools.accumulate(map(int, sizes))])
    return [lax.slice_in_dim(values, start, end, axis=axis) for start, end in ends]


def _unstack(equation: Equation, values: Array) -> list[Array]:
    axis = equation.params["axis"]
    return [lax.squeeze(row, [axis]) for row in _cut(values, [1] * values.shape[axis], axis)]


def _stack(equation: Equation, *rows: Array) -> Array:
    axis = equation.params["axis"]
    return lax.concatenate([lax.expand_dims(row, [axis]) for row in rows], axis)


def _tile(equation: Equation, values: Array) -> Array:
    shape = list(itertools.chain(*zip(equation.params["reps"], values.shape, strict=True)))
    spread = lax.broadcast_in_dim(values, shape, range(1, len(shape), 2))
    return lax.reshape(spread, equation.outputs[0].shape)


def _random(equation: Equation, key: Array, folded: Any = None) -> Any:
    """JAX's default generator, written out: on a CPU its own is a loop."""
    params, out = equation.params, equation.outputs[0]
    is_default = str(key.dtype) == "key<fry>" and jax.threefry_partitionable.value
    if not is_default or params.get("num_streams", 1) != 1 or out.size >= 2**32:
        return NotImplemented
    counter = folded
    if folded is None:
        counter = lax.iota(np.uint32, math.prod(params["shape"])).reshape(params["shape"])
    data = jax.random.key_data(key)
    words = [
        lax.broadcast_in_dim(lax.index_in_dim(data, i, -1, False), out.shape, range(key.ndim))
        for i in range(2)
    ]
    high, low = threefry((words[0], words[1]), (np.uint32(0), jnp.broadcast_to(counter, out.shape)))
    if equation.name != "random_bits":
        pair = [lax.expand_dims(word, [-1]) for word in (high, low)]
        return jax.random.wrap_key_data(lax.concatenate(pair, high.ndim), impl="threefry2x32")
    if params["bit_width"] == 64:
        return high.astype(out.dtype) << 32 | low.astype(out.dtype)
    return (high ^ low).astype(out.dtype)


_RULES: dict[str, Callable] = {
    "argmin": _first_extreme,
    "argmax": _first_extreme,
    "gather": _read_one,
    "dot_general": _product,
    "split": lambda equation, x: _cut(x, equation.params["sizes"], equation.params["axis"]),
    "stack": _stack,
    "unstack": _unstack,
    "tile": _tile,
    **dict.fromkeys(_RUNNING, _running),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in"), _random),
}
