"""Replaying one run's graph for a block of runs, each in a lane on the last axis.

    before:  f32[K] * f32[], for one run
    after:   f32[K, lanes] * f32[lanes]

Each lane gets what its run would get alone. With the runs last, every kernel is a vector loop over
them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.engine.batch import indexing
from jaxbandit.engine.loop import vmap_changes
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.engine.trace.graph import Equation, Graph
from jaxbandit.engine.trace.operations import REDUCTIONS, Lanes, is_elementwise

# On a CPU, XLA vectorises a reduction over the runs only if it can unroll it.
_LONGEST_UNROLLED, _GROUP = 32, 16
# A branch of fewer operations than this is cheaper to compute than to skip.
_CHEAP_BRANCH = 100
# The other elementwise operations broadcast a scalar by themselves.
_WANT_EQUAL_SHAPES = "select_n", "add_any", "clamp"


@dataclasses.dataclass(frozen=True)
class Batcher:
    width: int
    sums_in_stages: bool = True
    slow: set[str] = dataclasses.field(default_factory=set)  # the operations that had no rule
    active: Array | None = None  # in a branch or a loop, the lanes whose results will be kept
    # Pairs (new, old) of arrays that differ in the active lanes alone.
    masked: list[tuple[Array, Array]] = dataclasses.field(default_factory=list)

    def run(self, graph: Graph, arguments: Sequence[Lanes]) -> list[Lanes]:
        return graphs.evaluate(graph, arguments, self._rule, lambda x: Lanes(x, False))

    def call(self, function: Callable, *arguments: Lanes) -> list[Lanes]:
        """Batch a function of one run."""
        shapes = (jax.ShapeDtypeStruct(each.shape, each.array.dtype) for each in arguments)
        return self.run(trace(function, *shapes)[0], arguments)

    def full(self, value: Lanes) -> Array:
        if value.is_batched:
            return value.array
        return lax.broadcast_in_dim(
            value.array, (*value.shape, self.width), range(len(value.shape))
        )

    def _rule(self, equation: Equation, arguments: list[Lanes]) -> Sequence[Lanes]:
        name, arrays = equation.name, [each.array for each in arguments]
        if not any(each.is_batched for each in arguments):
            return [Lanes(result, False) for result in graphs.bind(equation, arrays)]
        if name == "optimization_barrier":
            kept = zip(graphs.bind(equation, arrays), arguments, strict=True)
            return [Lanes(array, each.is_batched) for array, each in kept]
        if name in ("while", "cond"):
            return (self._while if name == "while" else self._cond)(equation, arguments)
        rule = Batcher._elementwise if is_elementwise(equation) else _RULES.get(name)
        results = rule(self, equation, *arguments) if rule else NotImplemented
        if results is NotImplemented:
            self.slow.add(name)
            results = self._without_a_rule(equation, arguments)
        return [
            Lanes(each, True)
            for each in (results if isinstance(results, list | tuple) else [results])
        ]

    def _without_a_rule(self, equation: Equation, arguments: list[Lanes]) -> Sequence[Array]:
        def one_run(per_run: list) -> Sequence[Array]:
            pairs = zip(arguments, per_run, strict=True)
            return graphs.bind(equation, [x.array if mine is None else mine for x, mine in pairs])

        per_run = [each.array if each.is_batched else None for each in arguments]
        if not vmap_changes(equation.name, equation.inputs):
            return jax.vmap(one_run, -1, -1)(per_run)
        results = lax.map(one_run, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), per_run))
        return [jnp.moveaxis(result, 0, -1) for result in results]

    def _elementwise(self, equation: Equation, *arguments: Lanes) -> Any:
        shape = (*equation.outputs[0].shape, self.width)

        def spread(value: Lanes) -> Array:
            is_fine_as_scalar = not value.array.shape and equation.name not in _WANT_EQUAL_SHAPES
            if is_fine_as_scalar or (value.is_batched and value.array.shape == shape):
                return value.array
            axes = [*range(len(value.shape)), *[len(shape) - 1] * value.is_batched]
            return lax.broadcast_in_dim(value.array, shape, axes)

        return graphs.bind(equation, list(map(spread, arguments)))

    def _along_leading_axes(self, equation: Equation, *arguments: Lanes) -> Any:
        return graphs.bind(equation, list(map(self.full, arguments)))

    def _reduce(self, equation: Equation, value: Lanes) -> Array:
        def over(values: Array, axes: Sequence[int]) -> Array:
            return equation.primitive.bind(values, **equation.params | {"axes": tuple(axes)})

        def in_stages(values: Array, axis: int) -> Array:
            length = values.shape[axis]
            if length <= _LONGEST_UNROLLED:
                return over(values, [axis])
            # The terms left over are reduced apart, because a kernel that pads is not vectorised.
            grouped = length - length % _GROUP
            shape = (*values.shape[:axis], _GROUP, grouped // _GROUP, *values.shape[axis + 1 :])
            groups = lax.slice_in_dim(values, 0, grouped, axis=axis).reshape(shape)
            result = in_stages(lax.optimization_barrier(over(groups, [axis])), axis)
            if grouped == length:
                return result
            rest = over(lax.slice_in_dim(values, grouped, length, axis=axis), [axis])
            return REDUCTIONS[equation.name](result, rest)

        axes, (before,), (after,) = equation.params["axes"], equation.inputs, equation.outputs
        if not self.sums_in_stages and after.size > 1 and before.size > _LONGEST_UNROLLED:
            # If the result is sliced, XLA would otherwise launch a reduction for each slice.
            return lax.optimization_barrier(over(value.array, axes))
        if not self.sums_in_stages or before.size <= _LONGEST_UNROLLED * after.size:
            return over(value.array, axes)
        values = value.array
        for index, axis in enumerate(sorted(axes, reverse=True)):
            values = in_stages(lax.optimization_barrier(values) if index else values, axis)
        return values

    def _while(self, equation: Equation, arguments: list[Lanes]) -> list[Lanes]:
        (test, step), fixed = equation.bodies, len(arguments) - len(equation.outputs)
        marked = graphs.fixed_point(step, [each.is_batched for each in arguments])
        flags = marked[fixed:]

        def apply(batcher: Batcher, body: Graph, carry: Sequence[Array]) -> list[Lanes]:
            return batcher.run(body, [*arguments[:fixed], *map(Lanes, carry, flags)])

        start = self.arrays(flags, arguments[fixed:])
        if not graphs.depends(test, marked)[0]:
            end = lax.while_loop(
                lambda carry: apply(self, test, carry)[0].array,
                lambda carry: self.arrays(flags, apply(self, step, carry)),
                start,
            )
            return list(map(Lanes, end, flags))

        # The runs leave the loop at different turns. A part of the carry that depends on no run's
        # data, such as a counter, is still the same in all the lanes that go on. The loop computes
        # with one `shared` value of it, and each lane keeps a copy of the last that it saw.
        def carry(shared: list, by_lane: list) -> list:
            return [mine if one is None else one for one, mine in zip(shared, by_lane, strict=True)]

        def turn(state: tuple) -> tuple:
            active, shared, by_lane = state
            inner = dataclasses.replace(self, active=active, masked=[])
            results = apply(inner, step, carry(shared, by_lane))
            by_lane = [inner.kept(new, old) for new, old in zip(results, by_lane, strict=True)]
            shared = [None if flag else new.array for new, flag in zip(results, flags, strict=True)]
            return active & apply(inner, test, carry(shared, by_lane))[0].array, shared, by_lane

        active = self._among_active(apply(self, test, start)[0].array)
        shared = [None if flag else one for one, flag in zip(start, flags, strict=True)]
        by_lane = list(map(self.full, arguments[fixed:]))
        _, _, end = lax.while_loop(lambda state: state[0].any(), turn, (active, shared, by_lane))
        return [Lanes(array, True) for array in end]

    def _cond(self, equation: Equation, arguments: list[Lanes]) -> list[Lanes]:
        (index, *operands), bodies = arguments, equation.bodies
        flags = graphs.marked_outputs(equation, [each.is_batched for each in arguments])
        if not index.is_batched:
            branches = [lambda b=body: self.arrays(flags, self.run(b, operands)) for body in bodies]
            return list(map(Lanes, lax.switch(index.array, branches), flags))

        def take(
            number: int, chosen: Array, before: list[Array], results: list[Array]
        ) -> list[Array]:
            # An operand that is also a result is read from the loop, or XLA would copy it.
            inside = {id(old): Lanes(new, True) for old, new in zip(before, results, strict=True)}
            given = [inside.get(id(each.array), each) for each in operands]
            if results and any(each.name == "dot_general" for each in bodies[number].equations):
                # XLA would move a product out of the loop below, and so always compute it.
                given = [_tied(each, results[0]) if each.is_batched else each for each in given]
            inner = dataclasses.replace(self, active=chosen, masked=[])
            pairs = zip(inner.run(bodies[number], given), results, strict=True)
            return [inner.kept(new, old) for new, old in pairs]

        # The cheapest branch gives every lane a result, and each other one overwrites its lanes'.
        first, *others = sorted(range(len(bodies)), key=lambda number: _work(bodies[number]))
        if _work(bodies[first]) < _CHEAP_BRANCH:
            results = list(map(self.full, self.run(bodies[first], operands)))
        else:
            others.append(first)
            results = [jnp.zeros((*out.shape, self.width), out.dtype) for out in equation.outputs]
        for number in others:
            chosen = self._among_active(index.array == number)
            branch = functools.partial(take, number, chosen, results)
            if _work(bodies[number]) < _CHEAP_BRANCH:
                results = branch(results)
            else:
                # XLA runs a loop of one turn in place, where a conditional copies its operands.
                _, results = lax.while_loop(
                    lambda at: at[0],
                    lambda at, branch=branch: (jnp.array(False), branch(at[1])),  # type: ignore[misc]
                    (chosen.any(), results),
                )
        return [Lanes(array, True) for array in results]

    def arrays(self, flags: Sequence[bool], values: Sequence[Lanes]) -> list[Array]:
        return [
            self.full(one) if flag else one.array for one, flag in zip(values, flags, strict=True)
        ]

    def kept(self, new: Lanes, old: Array) -> Array:
        """`new` in the active lanes, and `old` in the others."""
        if self.active is None or any(new.array is a and old is b for a, b in self.masked):
            return self.full(new)
        lanes = lax.broadcast_in_dim(self.active, old.shape, [old.ndim - 1])
        return lax.select(lanes, self.full(new), old)

    def _among_active(self, lanes: Array) -> Array:
        return lanes if self.active is None else lanes & self.active


def _tied(value: Lanes, other: Array) -> Lanes:
    """The value, which the compiler now takes to depend on the other."""
    return Lanes(lax.optimization_barrier((value.array, other))[0], value.is_batched)


def _work(body: Graph) -> float:
    """Roughly how many operations a branch takes for one run."""
    if any(each.bodies or graphs.needs_real_values(each) for each in body.equations):
        return float("inf")
    return sum(value.size for equation in body.equations for value in equation.outputs)


def _broadcast(batcher: Batcher, equation: Equation, value: Lanes) -> Array:
    shape, axes = equation.outputs[0].shape, equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(value.array, (*shape, batcher.width), (*axes, len(shape)))


def _reshape(batcher: Batcher, equation: Equation, value: Lanes) -> Array:
    order = equation.params["dimensions"]
    shape = (*equation.outputs[0].shape, batcher.width)
    return lax.reshape(value.array, shape, order and (*order, len(order)))


def _transpose(batcher: Batcher, equation: Equation, value: Lanes) -> Array:
    return lax.transpose(value.array, (*equation.params["permutation"], len(value.shape)))


def _slice(batcher: Batcher, equation: Equation, value: Lanes) -> Array:
    starts, limits, strides = map(
        equation.params.get, ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(value.array, (*starts, 0), (*limits, batcher.width), strides and (*strides, 1))  # type: ignore[misc]


def _pad(batcher: Batcher, equation: Equation, value: Lanes, padding: Lanes) -> Any:
    if padding.is_batched:
        return NotImplemented
    return lax.pad(value.array, padding.array, [*equation.params["padding_config"], (0, 0, 0)])


def _wrap(batcher: Batcher, equation: Equation, words: Lanes) -> Any:
    return graphs.bind(equation, [jnp.moveaxis(words.array, -1, len(equation.outputs[0].shape))])


def _unwrap(batcher: Batcher, equation: Equation, keys: Lanes) -> Array:
    return jnp.moveaxis(jax.random.key_data(keys.array), len(keys.shape), -1)


_RULES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    **dict.fromkeys(REDUCTIONS, Batcher._reduce),
    **dict.fromkeys(
        ("squeeze", "rev", "concatenate", "sort", "cumsum", "cumprod", "cummax", "cummin"),
        Batcher._along_leading_axes,
    ),
    **indexing.RULES,
}
