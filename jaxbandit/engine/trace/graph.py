"""A traced function as a flat list of equations, and the ways to walk one.

A graph is a jaxpr with its calls inlined, its repeats merged and its dead code dropped. Loops and
branches keep their bodies, in one form whatever the version of JAX. flattening.py makes graphs.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jax import lax

from jaxbandit.core import jaxprs
from jaxbandit.numerics.iteration import solver_loop


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Equation(NamedTuple):
    """One operation. Four kinds have `bodies`:

    while: (test, step). Each takes all the inputs, of which the last are the loop's carry.
           params["usually"] is a solver's usual number of steps, and None for any other loop.
           params["always_ends"] says whether it is sure to end, whatever values it is given.
    cond:  the branches. Each takes the inputs after the first, which is the index.
    scan:  (step,). It takes the constants, the carry and a row of each of the other inputs.
    named: (body,), of the function params["function"], which `numerics.named` marked.
    """

    name: str
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    bodies: tuple["Graph", ...] = ()
    has_effects: bool = False

    def walk(self) -> Iterator["Equation"]:
        """This equation, and those inside it at any depth."""
        yield self
        for body in self.bodies:
            yield from body.walk()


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
            yield from equation.walk()


Rule = Callable[[Equation, list], Sequence]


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
    if equation.name == "while":
        (test, step), fixed = equation.bodies, len(arguments) - len(equation.outputs)
        loop = (
            lambda carry: run(test, [*arguments[:fixed], *carry])[0],
            lambda carry: run(step, [*arguments[:fixed], *carry]),
            arguments[fixed:],
        )
        usually = equation.params["usually"]
        return lax.while_loop(*loop) if usually is None else solver_loop(*loop, usually)
    if equation.name == "cond":
        branches = [lambda body=body: run(body, arguments[1:]) for body in equation.bodies]
        return lax.switch(arguments[0], branches)
    if equation.name == "named":
        return run(equation.bodies[0], arguments)
    results = equation.primitive.bind(*arguments, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def needs_real_values(equation: Equation) -> bool:
    """Whether it could be seen to run on values that the program would never give it.

    That is so for a callback, and for a loop that may not end.
    """
    return any(
        each.has_effects
        or "callback" in each.name
        or (each.name == "while" and not each.params["always_ends"])
        for each in equation.walk()
    )


def reached(graph: Graph, marked: Sequence[bool]) -> set[Value]:
    """The values that can depend on the marked inputs."""
    found = {value for value, is_marked in zip(graph.inputs, marked, strict=True) if is_marked}
    for equation in graph.equations:
        if not found.isdisjoint(equation.inputs):
            flags = marked_outputs(equation, [value in found for value in equation.inputs])
            found.update(value for value, flag in zip(equation.outputs, flags, strict=True) if flag)
    return found


def depends(graph: Graph, marked: Sequence[bool]) -> list[bool]:
    """Which outputs can depend on the marked inputs."""
    found = reached(graph, marked)
    return [value in found for value in graph.outputs]


def fixed_point(step: Graph, marked: Sequence[bool]) -> list[bool]:
    """Which inputs are marked after any number of turns, if the outputs become the last inputs."""
    return jaxprs.fixed_point(lambda now: depends(step, now), marked)


def marked_outputs(equation: Equation, marked: Sequence[bool]) -> list[bool]:
    """Which of an equation's outputs can depend on its marked inputs."""
    count = len(equation.outputs)
    if equation.name == "optimization_barrier":
        return list(marked)
    if equation.name == "while":
        inside = fixed_point(equation.bodies[1], marked)
        if not depends(equation.bodies[0], inside)[0]:
            return inside[len(inside) - count :]
    elif equation.name == "cond" and not marked[0]:
        each = (depends(body, marked[1:]) for body in equation.bodies)
        return list(map(any, zip(*each, strict=True)))
    return [any(marked)] * count
