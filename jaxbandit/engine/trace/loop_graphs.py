"""A loop as graphs that are ready to batch, and what they will ask of a device."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jaxbandit.core.jaxprs import like, size_in_bytes
from jaxbandit.engine.loop import Footprint, Loop, trace_loop
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace import hoisting
from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import flatten, trace
from jaxbandit.engine.trace.graph import Equation, Graph, Value
from jaxbandit.engine.trace.operations import REDUCTIONS, VIEWS


class LoopGraphs(NamedTuple):
    start: Graph
    step: Graph  # from (inputs, round, carry), as is `snapshot`
    snapshot: Graph
    footprint: Footprint


def loop_graphs(loop: Loop, platform: str) -> LoopGraphs:
    return _loop_graphs(loop, platform, jax.enable_x64.value)


@functools.lru_cache(maxsize=128)
def _loop_graphs(loop: Loop, platform: str, x64: bool) -> LoopGraphs:
    def expanded(jaxpr: Any) -> Graph:
        graph = flatten(jaxpr)
        return trace(lambda *given: expand(graph, given, platform), *like(graph.inputs))[0]

    traced = trace_loop(loop)
    start, step, snapshot = map(expanded, (traced.start, traced.step, traced.snapshot))
    fixed = len(start.inputs)
    is_carry = [False] * (fixed + 1) + [True] * len(step.outputs)
    working = max(size_in_bytes(step.outputs), 2 * _largest_stored(step, is_carry))
    ahead = hoisting.split(step, step.inputs[:fixed], step.inputs[fixed]).ahead.outputs
    footprint = Footprint(working, size_in_bytes(ahead), _longest_sum(step, is_carry))
    return LoopGraphs(start, step, snapshot, footprint)


def _equations(
    graph: Graph, marked: Sequence[bool], *, rare: bool
) -> Iterator[tuple[Equation, set[Value]]]:
    """Each equation at any depth, with the values of its graph that depend on the marked inputs.

    With `rare`, also visit cond branches whose predicate depends on them.
    """
    dependent = graphs.reached(graph, marked)
    for equation in graph.equations:
        yield equation, dependent
        flags = [value in dependent for value in equation.inputs]
        if equation.name == "cond" and not rare and flags[0]:
            continue
        for body in equation.bodies:
            inside = flags[1:] if equation.name == "cond" else flags
            if equation.name == "while":
                inside = graphs.fixed_point(equation.bodies[1], flags)
            yield from _equations(body, inside, rare=rare)


def _largest_stored(graph: Graph, marked: Sequence[bool]) -> int:
    """The bytes of the largest per-run array that XLA must store.

    That leaves out those that are only summed or sliced, and mere views of others.
    """
    found = list(_equations(graph, marked, rare=True))
    sums, views = {*REDUCTIONS, "slice"}, {*VIEWS, "gather"}
    stored = {value for each, _ in found if each.name not in sums for value in each.inputs}
    made = (
        set(each.outputs) & per_run & stored for each, per_run in found if each.name not in views
    )
    return max((size_in_bytes(value) for values in made for value in values), default=0)


def _longest_sum(graph: Graph, marked: Sequence[bool]) -> int:
    return max(
        (
            equation.inputs[0].size
            for equation, per_run in _equations(graph, marked, rare=False)
            if equation.name in REDUCTIONS and equation.inputs[0] in per_run
        ),
        default=0,
    )
