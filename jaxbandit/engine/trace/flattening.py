"""From a jaxpr to a graph.

    before:  a = jit[sin](x);  b = sin(x);  c = cos(x);  return a + b
    after:   a = sin(x);  return a + a

This is the one file of the fast engine that reads how JAX spells a loop or a branch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxbandit.core import jaxprs
from jaxbandit.engine.trace.graph import Equation, Graph, Value, replay
from jaxbandit.numerics.named import name_of


def trace(function: Callable, *arguments: Any) -> tuple[Graph, Any]:
    """The graph from the arguments' leaves to the result's, and the result's shapes."""
    # A new function each time, or JAX would give the trace that it remembers.
    jaxpr, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return flatten(jaxpr), result


def flatten(jaxpr: Any) -> Graph:
    inputs = [_value_of(variable) for variable in jaxprs.opened(jaxpr)[0].invars]
    return _body(jaxpr, inputs, inputs)


def _body(jaxpr: Any, inputs: Sequence[Value], arguments: Sequence[Value]) -> Graph:
    """A graph that takes `inputs`, and calls the jaxpr on those of them in `arguments`."""
    builder = _Builder()
    outputs = builder.inline(jaxpr, arguments)
    return Graph((), tuple(builder.equations), ()).between(inputs, outputs)


def _value_of(variable: Any) -> Value:
    return Value(tuple(getattr(variable.aval, "shape", ())), getattr(variable.aval, "dtype", None))


class _Builder:
    def __init__(self) -> None:
        self.equations: list[Equation] = []
        self._seen: dict[Any, Any] = {}
        self._makers: dict[Value, Equation] = {}

    def inline(
        self, closed: Any, arguments: Sequence[Value], usually: int | None = None
    ) -> list[Value]:
        """Add a jaxpr's equations. `usually` is given if its loop is a solver's."""
        jaxpr, constants = jaxprs.opened(closed)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            known[variable] = self._constant(variable, constant)

        def read(atom: Any) -> Value:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

        for source in jaxpr.eqns:
            results = self._add(source, tuple(map(read, source.invars)), usually)
            known.update(zip(source.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, variable: Any, content: Any) -> Value:
        value = _value_of(variable)
        # A copy, since the caller may change the array later.
        value.constant = content if jaxprs.is_key(value) else np.array(content, value.dtype)
        if value.shape or jaxprs.is_key(value):
            return value
        return self._seen.setdefault((value.dtype, value.constant.tobytes()), value)

    def _add(self, source: Any, inputs: tuple[Value, ...], usually: int | None) -> Sequence[Value]:
        name, params, function = source.primitive.name, source.params, name_of(source)
        called = jaxprs.called(source)
        if function == "solver":
            # Its last operand is the usual number of steps, unless JAX has added derivatives.
            last = inputs[-1]
            is_count = last.constant is not None and last.dtype.kind == "i" and not last.shape
            return self.inline(called, inputs, int(last.constant) if is_count else None)
        if called is not None and function is None:
            return self.inline(called, inputs)
        if jaxprs.is_copy(source):
            return inputs
        if earlier := self._undone(name, params, inputs):
            return [earlier]
        outputs = tuple(map(_value_of, source.outvars))
        identity = source.primitive, inputs, *params.items()
        if not source.effects and identity in self._seen:
            return self._seen[identity]

        bodies: Sequence[Graph] = ()
        if function is not None:
            name, params, bodies = "named", {"function": function}, [flatten(called)]
        elif name == "while":
            test, step = bodies = _loop_bodies(params, inputs, len(outputs))
            if test.outputs[0].shape:
                return self.inline(_with_one_test(test, step), inputs, usually)
            always_ends = usually is not None or _counts_to_a_constant(test, step, inputs)
            params = {"usually": usually, "always_ends": always_ends}
        elif name == "cond":
            bodies = [flatten(branch) for branch in params["branches"]]
            params = {"platforms": params.get("branches_platforms")}
        elif name == "scan":
            bodies = [flatten(params["jaxpr"])]
        has_effects = bool(source.effects)
        equation = Equation(
            name, source.primitive, params, inputs, outputs, (*bodies,), has_effects
        )
        self.equations.append(equation)
        self._makers.update(dict.fromkeys(outputs, equation))
        self._seen[identity] = outputs
        return outputs

    def _undone(self, name: str, params: dict, inputs: tuple[Value, ...]) -> Value | None:
        """What an equation only takes back out of a key, or out of a concatenation."""
        if not inputs or (maker := self._makers.get(inputs[0])) is None:
            return None
        if (name, maker.name) == ("random_unwrap", "random_wrap"):
            return maker.inputs[0]
        if (name, maker.name) == ("slice", "concatenate") and set(params["strides"] or ()) <= {1}:
            axis, corner = maker.params["dimension"], np.zeros(len(inputs[0].shape), int)
            wanted = *params["start_indices"], *params["limit_indices"]
            for part in maker.inputs:
                if (*corner, *corner + part.shape) == wanted:
                    return part
                corner[axis] += part.shape[axis]
        return None


def _loop_bodies(params: dict, inputs: Sequence[Value], carried: int) -> tuple[Graph, Graph]:
    inside = [Value(value.shape, value.dtype) for value in inputs]
    tested, carry = params["cond_nconsts"], inside[len(inside) - carried :]
    return (
        _body(params["cond_jaxpr"], inside, inside[:tested] + carry),
        _body(params["body_jaxpr"], inside, inside[tested:]),
    )


def _with_one_test(test: Graph, step: Graph) -> Any:
    """The jaxpr of a loop that a user's `vmap` has given an array of tests.

    It goes on while any test holds, and changes only the entries whose test does.
    """
    fixed = len(step.inputs) - len(step.outputs)

    def loop(*inputs: Any) -> list:
        def goes_on(carry: list) -> Any:
            return replay(test, [*inputs[:fixed], *carry])[0]

        def turn(carry: list) -> list:
            flags, stepped = goes_on(carry), replay(step, [*inputs[:fixed], *carry])
            return [
                lax.select(lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old)
                for new, old in zip(stepped, carry, strict=True)
            ]

        return lax.while_loop(lambda carry: goes_on(carry).any(), turn, list(inputs[fixed:]))

    return jax.make_jaxpr(loop)(*jaxprs.like(step.inputs))


def _counts_to_a_constant(test: Graph, step: Graph, inputs: Sequence[Value]) -> bool:
    """Whether the loop is `for i in range(start, end, stride)`, with all three known."""
    if len(test.equations) != 1 or test.equations[0].name != "lt":
        return False
    counter, end = test.equations[0].inputs
    carry = step.inputs[len(step.inputs) - len(step.outputs) :]
    if end.constant is None or counter not in carry or counter.dtype.kind != "i":
        return False
    start, following = inputs[step.inputs.index(counter)], step.outputs[carry.index(counter)]
    return start.constant is not None and any(
        each.name == "add"
        and each.outputs[0] is following
        and each.inputs[0] is counter
        and each.inputs[1].constant is not None
        and each.inputs[1].constant > 0
        for each in step.equations
    )
