"""Choosing where a batched program is cut into CPU kernels.

    before:  y = exp(x);  return y * 2, y * 3        (two kernels, and each computes exp)
    after:   y = barrier(exp(x));  return y * 2, y * 3

A CPU kernel has one output, and XLA copies into it everything cheap that leads there. So a costly
value that two kernels read, or that is broadcast, would be computed again and again. An
optimization barrier makes it a kernel of its own.
"""

import collections
from collections.abc import Sequence

import numpy as np
from jax import Array, lax

from jaxbandit.engine.trace.graph import Equation, Graph, Value, bind, evaluate
from jaxbandit.engine.trace.operations import ELEMENTWISE_COSTS, REDUCTIONS, VIEWS, is_elementwise

# These four count vector instructions.
_CHEAP = 2  # cheaper to compute again than to store
_REDUCIBLE = 10  # the most work that a reduction can absorb and still be vectorised
_LONGEST = 26  # the longest loop body whose turns the processor still overlaps
_WORTH_A_KERNEL = 10  # the least work that pays for one more kernel
# A kernel that reads through one of these is not vectorised, or copies the table.
_OBSTACLES = frozenset({"concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "pad"})


def with_barriers(graph: Graph, arguments: Sequence) -> list:
    """Replay the graph, with barriers."""
    cuts = _cuts(graph)

    def rule(equation: Equation, arguments: list) -> Sequence:
        if equation.name == "optimization_barrier" and _are_words(arguments):
            arguments = _from_one_kernel(arguments)
        results = bind(equation, arguments, with_barriers)
        if equation.name == "gather" and equation.outputs[0] in cuts:
            # Store it flat. Otherwise XLA may put the lanes first, and no reader is vectorised.
            return [lax.optimization_barrier(results[0].ravel()).reshape(results[0].shape)]
        pairs = zip(equation.outputs, results, strict=True)
        return [lax.optimization_barrier(new) if old in cuts else new for old, new in pairs]

    return evaluate(graph, arguments, rule)


def with_words_paired(tables: Sequence[Array]) -> list[Array]:
    """Ask `with_barriers` to compute a hash once for both its words, and not once for each."""
    paired = list(tables)
    places = [index for index, table in enumerate(tables) if table.dtype == np.uint32]
    for first, second in zip(places[::2], places[1::2], strict=False):
        if _are_words(words := (tables[first], tables[second])):
            paired[first], paired[second] = lax.optimization_barrier(words)
    return paired


def _are_words(arrays: Sequence[Array]) -> bool:
    kinds = [(array.dtype, array.shape) for array in arrays]
    return kinds == [(np.uint32, arrays[0].shape)] * 2


def _from_one_kernel(words: Sequence[Array]) -> list[Array]:
    """The same two words, as the outputs of one kernel.

    Only a reduction can have two outputs. It takes each word twice, since XLA would remove a
    reduction over one term.
    """
    doubled = [lax.broadcast(word, (2,)) for word in words]
    return lax.reduce(doubled, [np.uint32(0)] * 2, lambda *both: [*map(lax.max, *both)], (0,))


def _barriered(graph: Graph) -> set[Value]:
    return {e.inputs[0] for e in graph.equations if e.name == "optimization_barrier"}


def _is_view(equation: Equation) -> bool:
    if equation.name == "gather":
        # A gather that takes whole rows of lanes only says where to read.
        last = len(equation.outputs[0].shape) - 1
        return last in equation.params["dimension_numbers"].offset_dims
    return equation.name in VIEWS


def _allowances(graph: Graph) -> dict[Value, int]:
    """For each value at which a kernel could end, how much work it may take before one does.

    The allowance is small if several kernels read the value, or if one reads it many times.
    """
    kernels: dict[Value, set] = collections.defaultdict(set)  # those that would compute it
    limits: dict[Value, int] = {}
    viewed: dict[Value, int] = collections.defaultdict(int)  # numbers read, over all its views
    for value in graph.outputs:
        kernels[value].add(None)
    for equation in reversed(graph.equations):
        if not equation.outputs:
            continue
        out = equation.outputs[0]
        readers, limit = {out}, _REDUCIBLE if equation.name in REDUCTIONS else None
        if _is_view(equation):
            readers, limit = kernels[out], limits.pop(out, None)
        elif is_elementwise(equation):
            # Cutting inside a hash does not help, as its work is spread over two words.
            if len(kernels[out]) > 1 and out.dtype != np.uint32:
                limits[out] = _CHEAP
            if out not in limits and None not in kernels[out]:
                readers = kernels[out]
        elif equation.name in _OBSTACLES:
            limit = _CHEAP
        for value in equation.inputs:
            kernels[value] |= readers
            viewed[value] += out.size * _is_view(equation)
            is_repeated = value.size < max(viewed[value], out.size * is_elementwise(equation))
            if is_repeated or limit is not None:
                limits[value] = min(limits.get(value, _LONGEST), _CHEAP if is_repeated else limit)  # type: ignore[type-var,assignment]
    return limits


def _exclusive(work: dict[Value, int], readers: dict[Value, set]) -> int:
    """The cost of the last of these values, and of those that lead nowhere else."""
    last, *earlier = reversed(work)
    exclusive = {last}
    for value in earlier:
        if readers[value] <= exclusive:
            exclusive.add(value)
    return sum(work[value] for value in exclusive)


def _cuts(graph: Graph) -> set[Value]:
    """The values that get a barrier."""
    limits = _allowances(graph)
    readers: dict[Value, set] = collections.defaultdict(set)
    for equation in graph.equations:
        for value in equation.inputs:
            readers[value].update(equation.outputs)
    # How long a chain of work follows each value in its kernel.
    after: dict[Value, int] = collections.defaultdict(int)
    for equation in reversed(graph.equations):
        if is_elementwise(equation) or equation.name in VIEWS:
            (out,) = equation.outputs
            chain = ELEMENTWISE_COSTS.get(equation.name, 0) + (0 if out in limits else after[out])
            for value in equation.inputs:
                after[value] = max(after[value], chain)
    uses = collections.Counter(v for e in graph.equations if is_elementwise(e) for v in e.inputs)
    cuts: set[Value] = set()
    gathered: set[Value] = set()  # whose kernel would read through a gather
    # What a kernel would have to compute to get each value, with the costs.
    work: dict[Value, dict[Value, int]] = {}
    for equation in graph.equations:
        if not (_is_view(equation) or is_elementwise(equation)):
            if equation.name in _OBSTACLES and equation.outputs[0].size > 1:
                cuts.update(equation.outputs)
            continue
        (out,) = equation.outputs
        needed: dict[Value, int] = {}
        for value in equation.inputs:
            needed |= work.get(value, {})
        needed[out] = ELEMENTWISE_COSTS.get(equation.name, 0)
        cost = sum(needed.values())
        is_long = (
            cost > _LONGEST
            and after[out] > _WORTH_A_KERNEL
            and len(out.shape) > 1
            and not _is_view(equation)
            and _exclusive(needed, readers) > max(_LONGEST, cost - _WORTH_A_KERNEL)
        )
        gathers = equation.name == "gather" or not gathered.isdisjoint(equation.inputs)
        # LLVM does not overlap the turns of a loop that gathers, so keep such a kernel short.
        is_slow = gathers and cost and uses[out] > 1 and after[out] > _WORTH_A_KERNEL
        if is_long or is_slow or cost > limits.get(out, cost):
            cuts.add(out)
            continue
        if cost:
            work[out] = needed
        if gathers:
            gathered.add(out)
    return {value for value in cuts - _barriered(graph) if readers[value]}
