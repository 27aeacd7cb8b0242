"""Questions about a jaxpr, JAX's record of what a function computes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

_CALLS = frozenset(
    {"jit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
)
_COPIES = frozenset({"convert_element_type", "copy", "stop_gradient"})


def like(tree: Any) -> Any:
    """Shapes and dtypes in place of arrays."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def size_in_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def opened(jaxpr: Any) -> tuple[Any, Sequence]:
    """The jaxpr itself and its constants, which some versions of JAX keep in a wrapper."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def called(equation: Any) -> Any:
    """The jaxpr that an equation simply calls, as one of `jit` does, or None."""
    if equation.primitive.name in _CALLS:
        return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return None


def is_copy(equation: Any) -> bool:
    return (
        equation.primitive.name in _COPIES
        and equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
    )


def inner(equation: Any) -> list:
    """The jaxprs inside an equation: a loop's body, a cond's branches, and so on."""
    return [each for each in jax.tree.leaves(dict(equation.params)) if hasattr(each, "eqns")]


def walk(jaxpr: Any, enters: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """Every equation, and at any depth those inside the equations that it `enters`."""
    for equation in jaxpr.eqns:
        yield equation
        for body in inner(equation) if enters(equation) else ():
            yield from walk(body, enters)


def depends(jaxpr: Any, marked: Sequence[bool]) -> list[bool]:
    """Which outputs can depend on the marked inputs."""

    def rule(equation: Any, flags: list[bool]) -> Sequence[bool]:
        name, params = equation.primitive.name, equation.params
        if (body := called(equation)) is not None:
            return depends(body, flags)
        if name == "optimization_barrier":
            return flags
        if name == "cond" and not flags[0]:
            each = (depends(branch, flags[1:]) for branch in inner(equation))
            return list(map(any, zip(*each, strict=True)))
        if name == "while" and {"cond_nconsts", "cond_jaxpr", "body_jaxpr"} <= params.keys():
            tested = params["cond_nconsts"]
            inside = fixed_point(lambda now: depends(params["body_jaxpr"], now), flags[tested:])
            carried = inside[len(inside) - len(equation.outvars) :]
            if not depends(params["cond_jaxpr"], flags[:tested] + carried)[0]:
                return carried
        return [any(flags)] * len(equation.outvars)

    return _propagate(jaxpr, marked, rule, False)


def fixed_point(step: Callable[[list[bool]], list[bool]], marked: Sequence[bool]) -> list[bool]:
    """Which inputs of a loop are marked after any number of turns.

    `step` maps the marks on the inputs to those on the outputs, which become the last inputs.
    """
    marked = list(marked)
    while True:
        after = step(marked)
        after = [False] * (len(marked) - len(after)) + after
        wider = [old or new for old, new in zip(marked, after, strict=True)]
        if wider == marked:
            return marked
        marked = wider


def forwarded(jaxpr: Any) -> list[int | None]:
    """For each output, the place of the input that it returns unchanged, or None."""

    def rule(equation: Any, places: list) -> Sequence:
        if (body := called(equation)) is not None:
            return _propagate(body, places, rule, None)
        return places if is_copy(equation) else [None] * len(equation.outvars)

    return _propagate(jaxpr, range(len(opened(jaxpr)[0].invars)), rule, None)


def _propagate(jaxpr: Any, facts: Sequence, rule: Callable, of_constants: Any) -> list:
    """Carry a fact about each input through to the outputs."""
    jaxpr, _ = opened(jaxpr)
    known = dict(zip(jaxpr.invars, facts, strict=True))

    def read(atom: Any) -> Any:
        return of_constants if isinstance(atom, Literal) else known.get(atom, of_constants)

    for equation in jaxpr.eqns:
        results = rule(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
