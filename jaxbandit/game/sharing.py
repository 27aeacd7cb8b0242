"""Tracing several objects at once, where that computes what each would compute alone."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbandit.core import jaxprs
from jaxbandit.game import numbers
from jaxbandit.game.numbers import Template
from jaxbandit.game.tracing import Traced

_CAN_OVERFLOW = frozenset({"mul", "integer_pow", "pow", "shift_left", "square"})
# Sums of smaller integers stay far from the end of an int32.
_LARGEST_SHARED_INTEGER = 2**24


class Shared[Kind: Traced](NamedTuple):
    """One trace, and the numbers with which it plays each member."""

    template: Template
    traced: Kind
    numbers: list[list[np.ndarray]]  # one row, if all the members are the same object


class CannotShareError(Exception):
    """The members need several traces. `parts` has the places of those that can share one."""

    def __init__(self, members: Sequence[Any], distinction: Callable[[Any], Hashable]) -> None:
        parts: dict[Hashable, list[int]] = {}
        for place, member in enumerate(members):
            parts.setdefault(distinction(member), []).append(place)
        self.parts = list(parts.values())


def trace_together[Kind: Traced](
    members: Sequence[Any], trace: Callable[[Template], Kind], *, trusts_integers: bool = False
) -> Shared[Kind]:
    """Trace objects of one shape, with their numbers as data if their code allows it.

    Code that needs a field's value, as `if self.rate > 0` does, gets its fields as constants. So
    does code that multiplies integer fields, which never overflow in Python but would as data.
    """
    if all(member is members[0] for member in members):
        members = members[:1]
    if numbers.reads_only_fields(members[0]):
        template, rows = numbers.separate(members)
        return Shared(template, trace(template), rows)

    columns = zip(*map(numbers.integers_of, members), strict=True)
    swept = [
        each for column in columns if None not in column and len({*column}) > 1 for each in column
    ]
    are_plain = (type(each) is not bool and abs(each) < _LARGEST_SHARED_INTEGER for each in swept)
    if trusts_integers or all(are_plain):
        template, rows = numbers.separate(members)
        # If the fault is not with the fields, the trace below raises it again.
        with contextlib.suppress(Exception):
            traced = trace(template)
            if trusts_integers or not (swept and _multiplies_python_integers(traced)):
                return Shared(template, traced, rows)
    if swept:
        raise CannotShareError(members, numbers.integers_of)
    if len(set(map(numbers.values_of, members))) > 1:
        raise CannotShareError(members, numbers.values_of)
    template = numbers.as_constants(members[0])
    return Shared(template, trace(template), [[]])


def _multiplies_python_integers(traced: Traced) -> bool:
    """JAX marks a value as weakly typed for as long as it comes from Python's numbers alone."""
    return any(
        equation.primitive.name in _CAN_OVERFLOW
        and equation.outvars[0].aval.weak_type
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
        for method in traced.methods.values()
        for equation in jaxprs.walk(method.jaxpr)
    )
