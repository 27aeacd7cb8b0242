"""A loop as graphs that are ready to batch, and what they will ask of a device."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from jaxbandit.core.jaxprs import like, size_in_bytes
from jaxbandit.engine.loop import Footprint, Loop, can_vmap, trace_loop
from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace import hoisting, products
from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import flatten, trace
from jaxbandit.engine.trace.graph import Equation, Graph, Value
from jaxbandit.engine.trace.operations import REDUCTIONS, VIEWS

# With fewer multiplications in a round, vector loops over the runs beat a library.
_FEWEST_MULTIPLIED = 20_000
# Beside the rest of the round. It is low because runs last make large products very slow.
_SHARE_MULTIPLIED = 0.1


class LoopGraphs(NamedTuple):
    start: Graph
    step: Graph  # from (inputs, round, carry), as is `snapshot`
    snapshot: Graph
    footprint: Footprint
    tabled: tuple[int, ...]  # the places of the inputs from which the step makes tables


def loop_graphs(loop: Loop, platform: str, tables: bool = True) -> LoopGraphs:
    """With `tables`, the runs of a block share their inputs, and any table made from them."""
    return _loop_graphs(loop, platform, tables, jax.enable_x64.value)


@functools.lru_cache(maxsize=128)
def _loop_graphs(loop: Loop, platform: str, tables: bool, x64: bool) -> LoopGraphs:
    traced = trace_loop(loop)
    jaxprs = traced.start, traced.step, traced.snapshot
    start, step, snapshot = map(flatten, jaxprs)
    fixed = len(start.inputs)
    is_carry = [False] * (fixed + 1) + [True] * len(step.outputs)
    runs_first = (
        platform == "cpu"
        and _is_mostly_products(step, is_carry)
        and all(can_vmap(jaxpr) and not jaxpr.effects for jaxpr in jaxprs)
    )
    tabled = {
        each.inputs[0]: size
        for each in step.equations
        if tables and products.multiplications(each, platform)
        if each.inputs[0] in step.inputs[:fixed] and (size := products.table_bytes(each))
    }

    def expanded(graph: Graph) -> Graph:
        rewrite = functools.partial(expand, platform=platform, runs_first=runs_first, tabled=tabled)
        return trace(lambda *given: rewrite(graph, given), *like(graph.inputs))[0]

    places = tuple(map(step.inputs.index, tabled))
    start, step, snapshot = map(expanded, (start, step, snapshot))
    working = max(size_in_bytes(step.outputs), 2 * _largest_stored(step, is_carry))
    ahead = hoisting.split(step, step.inputs[:fixed], step.inputs[fixed]).ahead.outputs
    sizes = working, size_in_bytes(ahead), _longest_sum(step, is_carry)
    footprint = Footprint(*sizes, runs_first, sum(tabled.values()))
    return LoopGraphs(start, step, snapshot, footprint, places)


def _is_mostly_products(step: Graph, marked: Sequence[bool]) -> bool:
    """Whether matrix products decide a round's cost. Only work on the marked inputs counts."""
    multiplied = rest = 0
    for equation, per_run in _equations(step, marked, rare=True):
        if products.multiplications(equation, "cpu"):
            return True
        if per_run.isdisjoint(equation.inputs) or equation.bodies or equation.name in VIEWS:
            continue
        size = sum(value.size for value in equation.outputs)
        if equation.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            multiplied += size * math.prod(equation.inputs[0].shape[axis] for axis in summed)
        else:
            rest += size
    return multiplied >= max(_FEWEST_MULTIPLIED, rest * _SHARE_MULTIPLIED)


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
