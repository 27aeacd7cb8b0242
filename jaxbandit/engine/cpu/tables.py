"""Making the tables of trace/products.py once for a simulation.

    before:  in each call for each block:  table = outer(vectors);  play(inputs, table)
    after:   table = outer(vectors), once;  in each call:  play(inputs, table)

On a CPU, filling a large table takes as long as many rounds, and threads that read one copy of it
also share it in the cache.
"""

import functools
import hashlib
import threading
import weakref
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbandit.engine.trace import graph as graphs
from jaxbandit.engine.trace.graph import Graph
from jaxbandit.engine.trace.loop_graphs import LoopGraphs


def with_tables_as_inputs(loop_graphs: LoopGraphs) -> tuple[Graph | None, LoopGraphs]:
    """The graph from the loop's inputs to its tables, and a loop that is given them as well."""
    step, fixed = loop_graphs.step, len(loop_graphs.start.inputs)
    if not loop_graphs.tabled:
        return None, loop_graphs
    sources = {step.inputs[place] for place in loop_graphs.tabled}
    of_sources = graphs.reached(step, [value in sources for value in step.inputs])
    of_others = graphs.reached(step, [value not in sources for value in step.inputs])
    factors = (each.inputs for each in step.equations if each.name in ("dot_general", "cond"))
    tables = dict.fromkeys(
        value
        for pair in factors
        for value in pair
        if value in of_sources and value not in of_others and value not in sources
    )

    def given_tables(graph: Graph) -> Graph:
        return graph.between([*graph.inputs[:fixed], *tables, *graph.inputs[fixed:]], graph.outputs)

    start, given_step, snapshot = map(given_tables, loop_graphs[:3])
    making = step.between(step.inputs[:fixed], tables, effects=False)
    return making, loop_graphs._replace(start=start, step=given_step, snapshot=snapshot)


class _Tables(list):
    """A list that can be referred to weakly."""


class TableMaker:
    """Blocks with equal sources get the same tables, which are freed with the blocks' inputs."""

    def __init__(self, making: Graph, sharding: Any) -> None:
        read = {value for equation in making.equations for value in equation.inputs}
        self._places = [place for place, value in enumerate(making.inputs) if value in read]
        making = making._replace(inputs=tuple(making.inputs[place] for place in self._places))
        self._make = jax.jit(functools.partial(graphs.replay, making), out_shardings=sharding)
        self._by_content: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
        self._by_identity: dict[tuple, _Tables] = {}
        self._lock = threading.Lock()

    def __call__(self, inputs: Any) -> list[Array]:
        leaves = jax.tree.leaves(inputs)
        sources = [leaves[place] for place in self._places]
        identity = tuple(map(id, sources))
        with self._lock:
            if identity not in self._by_identity:
                self._by_identity[identity] = self._tables(sources)
                for source in sources:
                    weakref.finalize(source, self._by_identity.pop, identity, None)
            return list(self._by_identity[identity])

    def _tables(self, sources: list[Array]) -> _Tables:
        content = hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in sources)).digest()
        if (tables := self._by_content.get(content)) is None:
            with jax.enable_x64(True):
                tables = self._by_content[content] = _Tables(self._make(sources))
        return tables
