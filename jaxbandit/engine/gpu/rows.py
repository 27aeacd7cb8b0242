"""Rewriting one run's graph with each small array as separate numbers.

    before:  y = exp(x);  s = sum(y), for x of f32[3]
    after:   y0 = exp(x0);  y1 = exp(x1);  y2 = exp(x2);  s = y0 + y1 + y2

Batched, those are rows of lanes, and every operation on them is elementwise. XLA's GPU compiler
then fuses a whole round into a kernel or two. Large arrays, and operations with no rule here, stay
as they are.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxbandit.core.jaxprs import is_key, like
from jaxbandit.engine.batch import indexing
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace.flattening import trace
from jaxbandit.engine.trace.graph import Equation, Graph, Value
from jaxbandit.engine.trace.operations import REDUCTIONS, is_elementwise

_LARGEST = 128
# XLA gives a kernel at most 96 arrays, its results among them.
_MOST_OPERANDS = 64


class TooLargeError(Exception):
    """The rows would take too long to compile."""


def in_rows(graph: Graph, apart: Sequence[bool], most_equations: int) -> Graph:
    """The graph, with the inputs and the outputs that are flagged `apart` given number by number.

    The flags are for the last inputs, and equally for the outputs.
    """
    writer, arguments = _Writer(most_equations), []
    inputs: list[Value] = []
    for value, is_apart in zip(
        graph.inputs, [*[False] * (len(graph.inputs) - len(apart)), *apart], strict=True
    ):
        array: Any = value
        if is_apart:
            array = _cells([Value((), value.dtype) for _ in range(value.size)], value.shape)
        inputs += array.ravel().tolist() if is_apart else [array]
        arguments.append(array)
    outputs: list[Value] = []
    for result, is_apart in zip(writer.run(graph, arguments), apart, strict=True):
        outputs += writer.apart(result).ravel().tolist() if is_apart else [writer.whole(result)]
    return Graph((), tuple(writer.equations), ()).between(inputs, outputs)


def is_small(value: Any) -> bool:
    return 0 < value.size <= _LARGEST and not is_key(value)


class _Writer:
    """An array is a Value, or an array of objects that holds a scalar Value in each cell."""

    def __init__(self, most_equations: int) -> None:
        self.equations: list[Equation] = []
        self._room = most_equations
        self._seen: dict[Any, Any] = {}
        # Cells that are too many to be a kernel's operands, and the array that now holds them.
        self._joined: dict[tuple, Value] = {}
        # The results of operations that were left whole. Elementwise work on them stays whole too.
        self._computed: set[int] = set()

    def run(self, graph: Graph, arguments: Sequence) -> list:
        return graphs.evaluate(graph, arguments, self._rule, self._constant)

    def apart(self, array: Any) -> np.ndarray:
        if isinstance(array, np.ndarray):
            joined = self._joined.get(tuple(array.flat))
            return array if joined is None else self.apart(joined).reshape(array.shape)
        if not array.shape:
            return _cells([array], ())
        if array not in self._seen:
            if array.constant is not None:
                cells = [self._constant(number) for number in array.constant.ravel()]
            else:
                cells = self._paste(lambda x: [x[place] for place in np.ndindex(x.shape)], array)
            self._seen[array] = _cells(cells, array.shape)
        return self._seen[array]

    def whole(self, array: Any) -> Value:
        if isinstance(array, Value):
            return array
        cells = array.ravel().tolist()
        if not array.shape:
            return cells[0]
        if all(cell.constant is not None for cell in cells):
            return self._constant(np.array([cell.constant for cell in cells]).reshape(array.shape))

        if isinstance(parent := array.base, np.ndarray) and array.size < parent.size <= _LARGEST:
            # The rows of one matrix are often wanted in turn, and each join is a kernel.
            start = next(n for n, cell in enumerate(parent.flat) if cell is cells[0])
            if parent.ravel().tolist()[start : start + array.size] == cells:
                part = slice(start, start + array.size)
                return self._paste(
                    lambda x: x.ravel()[part].reshape(array.shape), self.whole(parent)
                )[0]

        def join(*numbers: Any) -> Any:
            # Without barriers, XLA would compute the rows again in each kernel that reads them.
            numbers = lax.optimization_barrier(numbers)
            joined = lax.concatenate([number[None] for number in numbers], 0)
            return lax.optimization_barrier(joined.reshape(array.shape))

        (joined,) = self._paste(join, *cells)
        if array.size > _MOST_OPERANDS:
            self._joined[tuple(cells)] = joined
        return joined

    def _rule(self, equation: Equation, arguments: list) -> Sequence:
        name, values = equation.name, equation.inputs + equation.outputs
        if name == "optimization_barrier":
            # A barrier on one value keeps it from being computed twice, which rows never are.
            return arguments if len(arguments) == 1 else self._barrier(arguments)
        arrays = [each for each in arguments if each.shape]
        stays_whole = (
            is_elementwise(equation) and arrays and all(id(x) in self._computed for x in arrays)
        )
        if stays_whole or equation.has_effects or equation.bodies or not all(map(is_small, values)):
            results = self._emit(equation, tuple(map(self.whole, arguments)))
            self._computed.update(map(id, results))
            return results
        # Indices must be known, to say which cells an operation moves.
        if equation.outputs[0].dtype.kind != "f" and all(map(_is_constant, arguments)):
            known = [self.whole(each).constant for each in arguments]
            return [self._constant(result) for result in _now(equation, known)]
        if is_elementwise(equation):
            cell = np.frompyfunc(
                lambda *cells: self._emit(equation, cells, ())[0], len(arguments), 1
            )
            return [np.asarray(cell(*map(self.apart, arguments)), object)]
        if name in REDUCTIONS:
            return [self._reduce(equation, self.apart(arguments[0]))]
        if name in _VIEWS:
            return [np.asarray(_VIEWS[name](equation, *map(self.apart, arguments)), object)]
        if name in ("gather", "dynamic_slice") and all(map(_is_constant, arguments[1:])):
            moved = self._read_at_constants(equation, arguments)
            if moved is not None:
                return [moved]
        if function := indexing.by_selecting(equation):
            return self.run(trace(function, *like(equation.inputs))[0], arguments)
        return self._emit(equation, tuple(map(self.whole, arguments)))

    def _barrier(self, arrays: list) -> list:
        parts = [np.asarray(each, object) for each in arrays]  # a whole array is one cell
        cells = (cell for part in parts for cell in part.flat)
        kept = iter(self._paste(lambda *numbers: lax.optimization_barrier(numbers), *cells))
        return [_cells([next(kept) for _ in part.flat], part.shape)[()] for part in parts]

    def _reduce(self, equation: Equation, cells: np.ndarray) -> np.ndarray:
        (out,), axes = equation.outputs, equation.params["axes"]
        (combine,) = _traced(REDUCTIONS[equation.name], out.dtype).equations
        terms = np.moveaxis(cells, axes, range(-len(axes), 0)).reshape(out.size, -1)
        folded = (
            functools.reduce(lambda *pair: self._emit(combine, pair, ())[0], row) for row in terms
        )
        return _cells(list(folded), out.shape)

    def _read_at_constants(self, equation: Equation, arguments: list) -> np.ndarray | None:
        table, *indices = arguments
        cells = self.apart(table)
        if equation.name == "gather":
            equation = equation._replace(params=equation.params | {"fill_value": -1})
        numbered = np.arange(cells.size, dtype=np.int32).reshape(cells.shape)
        (places,) = _now(equation, [numbered, *(self.whole(each).constant for each in indices)])
        return None if (places < 0).any() else np.asarray(cells.ravel()[places], object)

    def _emit(self, equation: Equation, inputs: tuple, shape: tuple | None = None) -> tuple:
        """Add the equation on other inputs, unless it is there already. Gives its outputs."""
        identity = equation.primitive, inputs, *equation.params.items(), *map(id, equation.bodies)
        if equation.has_effects or identity not in self._seen:
            shapes = (out.shape if shape is None else shape for out in equation.outputs)
            outputs = tuple(
                Value(sizes, out.dtype) for sizes, out in zip(shapes, equation.outputs, strict=True)
            )
            self.equations.append(equation._replace(inputs=inputs, outputs=outputs))
            self._seen[identity] = outputs
            if len(self.equations) > self._room:
                raise TooLargeError
        return self._seen[identity]

    def _paste(self, function: Callable, *inputs: Value) -> list[Value]:
        """Emit the equations of a function of these values."""
        graph, _ = trace(function, *like(inputs))
        return graphs.evaluate(
            graph,
            inputs,
            lambda equation, given: self._emit(equation, tuple(given)),
            self._constant,
        )

    def _constant(self, content: Any) -> Value:
        if is_key(content):
            return Value(content.shape, content.dtype, content)
        content = np.asarray(content)
        value = Value(content.shape, content.dtype, content)
        return self._seen.setdefault((content.dtype, content.shape, content.tobytes()), value)


def _cells(values: Sequence[Value], shape: tuple[int, ...]) -> np.ndarray:
    return np.array(values, object).reshape(shape)


def _is_constant(array: Any) -> bool:
    return all(cell.constant is not None for cell in np.ravel(np.asarray(array, object)))


def _now(equation: Equation, arguments: list) -> list[np.ndarray]:
    with jax.core.eval_context():
        return list(map(np.asarray, graphs.bind(equation, arguments)))


@functools.cache
def _traced(combine: Callable, dtype: Any) -> Graph:
    return trace(combine, *[jax.ShapeDtypeStruct((), dtype)] * 2)[0]


def _broadcast(equation: Equation, cells: np.ndarray) -> np.ndarray:
    shape = equation.outputs[0].shape
    sizes = dict(zip(equation.params["broadcast_dimensions"], cells.shape, strict=True))
    return np.broadcast_to(cells.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(equation: Equation, cells: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * cells.ndim
    return cells[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _reshape(equation: Equation, cells: np.ndarray) -> np.ndarray:
    order = equation.params.get("dimensions") if equation.name == "reshape" else None
    return (cells.transpose(order) if order else cells).reshape(equation.outputs[0].shape)


_VIEWS: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda equation, *parts: np.concatenate(parts, equation.params["dimension"]),
    "reshape": _reshape,
    "rev": lambda equation, cells: np.flip(cells, equation.params["dimensions"]),
    "slice": _slice,
    "squeeze": _reshape,
    "transpose": lambda equation, cells: cells.transpose(equation.params["permutation"]),
}
