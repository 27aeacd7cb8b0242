"""Types for a baseline's fields, each of which carries the check of its argument."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, get_args

from jaxbandit.core import checks
from jaxbandit.core.annotations import annotations_of
from jaxbandit.core.arrays import Scalar


class Check(NamedTuple):
    """Goes in `Annotated`. `convert(field, value)` returns the value to store, or raises."""

    description: str
    convert: Callable[[dataclasses.Field, Any], Any]

    def __repr__(self) -> str:
        return repr(self.description)


def number(**limits: float) -> Check:
    """A finite number, within limits as in `checks.number`."""
    description = ", ".join(f"{side} {limit}" for side, limit in limits.items()) or "finite"
    return Check(description, lambda field, value: checks.number(field.name, value, **limits))


def _horizon(field: dataclasses.Field, value: Any) -> Scalar:
    is_size = field.metadata.get("static")
    return checks.horizon(value) if is_size else checks.traceable_horizon(value)


Positive = Annotated[Scalar, number(above=0)]
NonNegative = Annotated[Scalar, number(at_least=0)]
Epsilon = Annotated[Scalar, number(above=1, at_most=2)]
Probability = Annotated[Scalar, number(above=0, below=1)]
Horizon = Annotated[Scalar, Check("rounds", _horizon)]
StaticHorizon = Annotated[int, Check("rounds", _horizon)]
NumArms = Annotated[int, Check("at_least 2", lambda _, value: checks.num_arms(value))]
Size = Annotated[
    int, Check("at_least 1", lambda field, value: checks.integer(field.name, value, at_least=1))
]


def checked_arguments(policy: Any) -> dict[str, Any]:
    """The fields whose types carry a check, apart from optional ones that were left at None.

    A subclass that declares a field again, to change its default, keeps the check.
    """
    declared = {
        name: check
        for cls in reversed(type(policy).__mro__)
        for name, annotation in annotations_of(cls).items()
        if (check := _check_in(annotation))
    }
    return {
        field.name: declared[field.name].convert(field, getattr(policy, field.name))
        for field in dataclasses.fields(policy)
        if field.init and field.name in declared
        if not (field.default is None and getattr(policy, field.name) is None)
    }


def _check_in(annotation: Any) -> Check | None:
    """The check in a type such as `Positive` or `Positive | None`."""
    if isinstance(annotation, Check):
        return annotation
    return next(filter(None, map(_check_in, get_args(annotation))), None)
