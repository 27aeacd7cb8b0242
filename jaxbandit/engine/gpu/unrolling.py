"""A round with no decision on data, for a device that would have to ask the host about each.

    before:  while far(x): x = step(x)
    after:   x = select(far(x), step(x), x), twice;  overran = far(x)

Every branch is computed, and one is selected. A solver takes its usual number of steps, and the
round says whether that was too few. So the round must not be one that `needs_real_values`.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.engine.trace.graph import Equation, Graph, Value, bind, evaluate

# A solver's step of more operations than this ends its kernel. XLA would otherwise take minutes to
# fuse the steps, and then compute the last in many kernels.
_WORTH_A_KERNEL = 500


def unrolled(graph: Graph, arguments: Sequence, taken: Mapping[Value, int]) -> tuple[list, Array]:
    """Replay the graph. Returns its results, and whether a solver needed more steps than it got.

    `taken` gives the branch for each cond whose index is known.
    """
    overruns: list[Array] = []

    def rule(equation: Equation, arguments: list, is_kept: Any = True) -> Sequence:
        def run(body: Graph, given: Sequence, also: Any = True) -> list:
            return evaluate(body, given, functools.partial(rule, is_kept=is_kept & also))

        if equation.name == "cond":
            (index, *operands), bodies = arguments, equation.bodies
            if equation.inputs[0] in taken:
                return run(bodies[taken[equation.inputs[0]]], operands)
            results = (run(body, operands, index == n) for n, body in enumerate(bodies))
            return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]
        if _is_solver(equation):
            (test, step), fixed = equation.bodies, len(arguments) - len(equation.outputs)
            constants, carry = arguments[:fixed], arguments[fixed:]
            for _ in range(equation.params["usually"]):
                (is_far,) = run(test, constants + carry)
                moved = run(step, constants + carry, is_far)
                carry = [lax.select(is_far, *pair) for pair in zip(moved, carry, strict=True)]
                if _work(step) > _WORTH_A_KERNEL:
                    carry = list(lax.optimization_barrier(carry))
            overruns.append(is_kept & run(test, constants + carry)[0])
            return carry
        return bind(equation, arguments)

    results = evaluate(graph, arguments, rule)
    return results, functools.reduce(jnp.logical_or, overruns, jnp.array(False))


def has_solver(graph: Graph) -> bool:
    return any(map(_is_solver, graph.walk()))


def _work(body: Graph) -> int:
    return sum(value.size for equation in body.equations for value in equation.outputs)


def _is_solver(equation: Equation) -> bool:
    return equation.name == "while" and equation.params.get("usually") is not None
