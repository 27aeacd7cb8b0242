"""A traced function as a flat list of equations, and the ways to walk one.

This is a jaxpr with its calls inlined, its repeats merged and its dead code dropped. Loops and
branches keep their bodies, in one form whatever the version of JAX.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

_CALLS = frozenset(
    {"jit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
)


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Equation(NamedTuple):
    """`bodies` is empty except in these, whose bodies take what follows the colon.

    while: (test, step), each from the inputs, of which the last are carried.
    cond:  the branches, each from the inputs after the index.
    scan:  (step,), from the constants, the carry and a row of each of the other inputs.
    """

    name: str
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    bodies: tuple["Graph", ...] = ()
    has_effects: bool = False


class Graph(NamedTuple):
    inputs: tuple[Value, ...]
    equations: tuple[Equation, ...]
    outputs: tuple[Value, ...]

    def between(
        self, inputs: Iterable[Value], outputs: Iterable[Value], *, effects: bool = True
    ) -> "Graph":
        """Just the equations that lead from these values to those."""
        inputs, outputs = tuple(inputs), tuple(outputs)
        given, kept = set(inputs), []
        needed = set(outputs) - given
        for equation in reversed(self.equations):
            if (effects and equation.has_effects) or not needed.isdisjoint(equation.outputs):
                kept.append(equation)
                needed.update(value for value in equation.inputs if value not in given)
        return Graph(inputs, tuple(reversed(kept)), outputs)

    def walk(self) -> Iterator[Equation]:
        """Every equation, at any depth."""
        for equation in self.equations:
            yield equation
            for body in equation.bodies:
                yield from body.walk()


Rule = Callable[[Equation, list], Sequence]


def like(tree: Any) -> Any:
    """Shapes and dtypes in place of arrays, or of Values."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def trace(function: Callable, *arguments: Any) -> tuple[Graph, Any]:
    """The graph from the arguments' leaves to the result's, and the result's shapes."""
    # JAX remembers the trace of a function that it has seen, though a global may have changed.
    jaxpr, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return flatten(jaxpr), result


def flatten(jaxpr: Any) -> Graph:
    inputs = [_value_of(variable) for variable in _opened(jaxpr)[0].invars]
    return _body(jaxpr, inputs, inputs)


def evaluate(graph: Graph, arguments: Sequence, rule: Rule, lift: Callable = lambda x: x) -> list:
    """Interpret each equation by `rule`. `lift` turns a constant into what the rule takes."""
    known = dict(zip(graph.inputs, arguments, strict=True))

    def read(value: Value) -> Any:
        return known[value] if value.constant is None else lift(value.constant)

    for equation in graph.equations:
        results = rule(equation, [read(value) for value in equation.inputs])
        known.update(zip(equation.outputs, results, strict=True))
    return [read(value) for value in graph.outputs]


def replay(graph: Graph, arguments: Sequence) -> list:
    return evaluate(graph, arguments, bind)


def bind(equation: Equation, arguments: list, run: Callable = replay) -> Sequence:
    """Do what the equation does. `run(body, arguments)` does what a loop or a branch holds."""
    if equation.name == "while" and equation.bodies:
        (test, step), fixed = equation.bodies, len(arguments) - len(equation.outputs)
        with usual_steps(equation.params["usually"]):
            return lax.while_loop(
                lambda carry: run(test, [*arguments[:fixed], *carry])[0],
                lambda carry: run(step, [*arguments[:fixed], *carry]),
                arguments[fixed:],
            )
    if equation.name == "cond" and equation.bodies:
        branches = [lambda body=body: run(body, arguments[1:]) for body in equation.bodies]
        return lax.switch(arguments[0], branches)
    results = equation.primitive.bind(*arguments, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def usual_steps(count: int | None) -> Any:
    """The mark that `numerics.iterate` leaves on a loop."""
    return contextlib.nullcontext() if count is None else jax.named_scope(f"usually_{count}")


def reached(graph: Graph, marked: Sequence[bool]) -> set[Value]:
    """The values that can depend on the marked inputs."""
    found = {value for value, is_marked in zip(graph.inputs, marked, strict=True) if is_marked}
    for equation in graph.equations:
        if not found.isdisjoint(equation.inputs):
            flags = passed_on(equation, [value in found for value in equation.inputs])
            found.update(value for value, flag in zip(equation.outputs, flags, strict=True) if flag)
    return found


def depends(graph: Graph, marked: Sequence[bool]) -> list[bool]:
    """Which outputs can depend on the marked inputs."""
    found = reached(graph, marked)
    return [value in found for value in graph.outputs]


def settled(step: Graph, marked: Sequence[bool]) -> list[bool]:
    """Which inputs are marked after any number of turns, if the outputs become the last inputs."""
    marked, fixed = list(marked), len(marked) - len(step.outputs)
    while True:
        after = [False] * fixed + depends(step, marked)
        wider = [old or new for old, new in zip(marked, after, strict=True)]
        if wider == marked:
            return marked
        marked = wider


def passed_on(equation: Equation, marked: Sequence[bool]) -> list[bool]:
    """Which of an equation's outputs can depend on its marked inputs."""
    count = len(equation.outputs)
    if equation.name == "optimization_barrier":
        return list(marked)
    if equation.name == "while" and equation.bodies:
        inside = settled(equation.bodies[1], marked)
        if not depends(equation.bodies[0], inside)[0]:
            return inside[len(inside) - count :]
    elif equation.name == "cond" and equation.bodies and not marked[0]:
        each = (depends(body, marked[1:]) for body in equation.bodies)
        return list(map(any, zip(*each, strict=True)))
    return [any(marked)] * count


def is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _opened(jaxpr: Any) -> tuple[Any, Sequence]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def _value_of(variable: Any) -> Value:
    return Value(tuple(getattr(variable.aval, "shape", ())), getattr(variable.aval, "dtype", None))


def _body(jaxpr: Any, inputs: Sequence[Value], arguments: Sequence[Value]) -> Graph:
    builder = _Builder()
    outputs = builder.inline(jaxpr, arguments)
    return Graph((), tuple(builder.equations), ()).between(inputs, outputs)


class _Builder:
    def __init__(self) -> None:
        self.equations: list[Equation] = []
        self._seen: dict[Any, Any] = {}
        self._makers: dict[Value, Equation] = {}

    def inline(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, constants = _opened(closed)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            known[variable] = self._constant(variable, constant)

        def read(atom: Any) -> Value:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

        for source in jaxpr.eqns:
            results = self._add(source, tuple(map(read, source.invars)))
            known.update(zip(source.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, variable: Any, content: Any) -> Value:
        value = _value_of(variable)
        # A copy, since the array may be the caller's own.
        value.constant = content if is_key(value) else np.array(content, value.dtype)
        if value.shape or is_key(value):
            return value
        return self._seen.setdefault((value.dtype, value.constant.tobytes()), value)

    def _add(self, source: Any, inputs: tuple[Value, ...]) -> Sequence[Value]:
        name, params = source.primitive.name, source.params
        if name in _CALLS and (called := params.get("jaxpr", params.get("call_jaxpr"))):
            return self.inline(called, inputs)
        outputs = tuple(map(_value_of, source.outvars))
        if name in ("convert_element_type", "copy", "stop_gradient") and (
            inputs[0].dtype == outputs[0].dtype
        ):
            return inputs
        if earlier := self._undone(name, params, inputs):
            return [earlier]
        identity = source.primitive, inputs, *params.items()
        if not source.effects and self._seen.setdefault(identity, outputs) is not outputs:
            return self._seen[identity]
        bodies: Sequence[Graph] = ()
        scope = str(source.source_info.name_stack) if name in ("while", "cond") else ""
        if name == "while" and "body_jaxpr" in params:
            own = [Value(value.shape, value.dtype) for value in inputs]
            tested, carry = params["cond_nconsts"], own[len(own) - len(outputs) :]
            test = _body(params["cond_jaxpr"], own, own[:tested] + carry)
            bodies = test, _body(params["body_jaxpr"], own, own[tested:])
            hint = re.search(r"usually_(\d+)\W*$", scope)
            params = {"usually": hint and int(hint[1])}
        elif name == "cond" and "branches" in params:
            if scope.endswith("outside_the_engine"):
                return self.inline(params["branches"][-1], inputs[1:])
            bodies = [flatten(branch) for branch in params["branches"]]
            params = {"platforms": params.get("branches_platforms")}
        elif name == "scan" and "jaxpr" in params:
            bodies = [flatten(params["jaxpr"])]
        equation = Equation(name, source.primitive, params, inputs, outputs, tuple(bodies))
        self.equations.append(equation._replace(has_effects=bool(source.effects)))
        self._makers.update(dict.fromkeys(outputs, equation))
        return outputs

    def _undone(self, name: str, params: dict, inputs: tuple[Value, ...]) -> Value | None:
        """What an equation only takes back out of a key, or out of a concatenation."""
        if not inputs or (maker := self._makers.get(inputs[0])) is None:
            return None
        if (name, maker.name) == ("random_unwrap", "random_wrap"):
            return maker.inputs[0]
        if (name, maker.name) == ("slice", "concatenate") and set(params["strides"] or ()) <= {1}:
            axis, corner = maker.params["dimension"], np.zeros(len(inputs[0].shape), int)
            for part in maker.inputs:
                if (*corner, *corner + part.shape) == (
                    *params["start_indices"],
                    *params["limit_indices"],
                ):
                    return part
                corner[axis] += part.shape[axis]
        return None
