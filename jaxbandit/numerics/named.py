"""Functions that the engine knows by name, so that it can put faster forms in their place.

The body of such a function is its meaning. It is what runs in your own `jit`, in an `Agent` and in
the plain engine. engine/trace/fast_forms.py has the replacements.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

_PREFIX = "jaxbandit_"


def named(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, as one call in any trace."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = _PREFIX + function.__name__.lstrip("_")
    call.__doc__ = function.__doc__
    return jax.jit(call)


def name_of(equation: Any) -> str | None:
    """The name of the function that an equation of a jaxpr calls, if `named` made it."""
    name = equation.params.get("name") if equation.primitive.name == "jit" else None
    return name.removeprefix(_PREFIX) if name and name.startswith(_PREFIX) else None


@named
def after(value: Array, earlier: Array) -> Array:
    """`value`. The engine computes `earlier` before anything that uses this."""
    return value


@named
def stays_finite(values: Array, initial: Array, before: Array) -> Array:
    """Whether each entry is finite or is what `initial` has there, given that `before` passed.

    If `values` is `before` with a few entries replaced, the engine looks at those entries alone.
    """
    return (jax.numpy.isfinite(values) | (values == initial)).all()
