"""An object in two parts: its numbers, which are data, and a template, which is compiled in.

Objects that differ only in their numbers share one template, and so one compiled program.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit.core.jaxprs import is_key
from jaxbandit.core.pytree import Pytree
from jaxbandit.core.registry import is_built_in

# Outside a trace, arithmetic on these does not overflow at 2^31, and they can be sizes.
_INTEGERS = int, bool, np.int64


class _SameObject:
    """A constant that is compared by identity, since it may be unhashable or changed in place."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


@dataclasses.dataclass(frozen=True)
class _EqualValue:
    value: Any


@dataclasses.dataclass(frozen=True)
class _Key:
    """Stands for a random key, whose words travel as numbers."""

    generator: Any


class Template(NamedTuple):
    """All of an object but its numbers."""

    kind: type
    structure: Any
    constants: tuple[Any, ...]  # one for each leaf, and None where a number goes
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of the numbers
    reads_only_fields: bool  # known of our classes alone; a user's may read a global too

    def fill(self, numbers: Sequence) -> Any:
        remaining = iter(numbers)

        def leaf(constant: Any) -> Any:
            if isinstance(constant, _Key):
                return jax.random.wrap_key_data(next(remaining), impl=constant.generator)
            return next(remaining) if constant is None else constant.value

        return self.structure.unflatten(list(map(leaf, self.constants)))


def separate(members: Sequence[Any]) -> tuple[Template, list[list[np.ndarray]]]:
    """The members' common template, and each member's numbers in working precision."""
    columns = list(zip(*map(jax.tree.leaves, members), strict=True))
    constants = tuple(map(_constant, columns))
    shapes: list[jax.ShapeDtypeStruct] = []
    numbers: list[list[np.ndarray]] = [[] for _ in members]
    for column, constant in zip(columns, constants, strict=True):
        if isinstance(constant, _Key):
            column = tuple(map(jax.random.key_data, column))
        elif constant is not None:
            continue
        # Members often share a large table, which must not be copied for each.
        distinct = {id(leaf): np.asarray(leaf) for leaf in column}
        # One member may say 0 where another says 0.5.
        dtype = np.result_type(*{leaf.dtype for leaf in distinct.values()})
        converted = {key: _in_working_precision(leaf, dtype) for key, leaf in distinct.items()}
        for row, leaf in zip(numbers, column, strict=True):
            row.append(converted[id(leaf)])
        first, is_weak = numbers[0][-1], all(map(_is_weakly_typed, column))
        shapes.append(jax.ShapeDtypeStruct(first.shape, first.dtype, weak_type=is_weak))
    return _template(members[0], constants, tuple(shapes)), numbers


def as_constants(member: Any) -> Template:
    """A template with every field compiled in."""
    return _template(member, tuple(map(_compiled_in, jax.tree.leaves(member))), ())


def shape_of(member: Any) -> tuple:
    """Equal for objects that differ only in their numbers."""
    leaves, structure = jax.tree.flatten(member)
    shapes = (np.shape(leaf) if _is_number(leaf) else _compiled_in(leaf) for leaf in leaves)
    return structure, *shapes


def integers_of(member: Any) -> tuple:
    """The fields that are plain integers or flags, with None for each other leaf."""
    return tuple(leaf if type(leaf) in _INTEGERS else None for leaf in jax.tree.leaves(member))


def values_of(member: Any) -> tuple:
    """Equal for objects of one shape whose numbers are equal too."""
    leaves = (jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(member))
    return tuple(np.asarray(leaf).tobytes() for leaf in leaves if _is_number(leaf))


def _template(member: Any, constants: tuple, shapes: tuple) -> Template:
    structure = jax.tree.structure(member)
    return Template(type(member), structure, constants, shapes, reads_only_fields(member))


def reads_only_fields(member: Any) -> bool:
    return is_built_in(member) and all(
        reads_only_fields(part) if isinstance(part, Pytree) else not callable(part)
        for part in vars(member).values()
    )


def _constant(column: Sequence[Any]) -> Any:
    """What the template holds for one leaf, given that leaf of every member."""
    first = column[0]
    if isinstance(first, jax.Array) and is_key(first):
        return _Key(jax.random.key_impl(first))
    is_one_integer = all(type(leaf) in _INTEGERS and leaf == first for leaf in column)
    return _compiled_in(first) if is_one_integer or not _is_number(first) else None


def _compiled_in(leaf: Any) -> _SameObject | _EqualValue:
    return _EqualValue(leaf) if isinstance(leaf, int | np.int64 | str) else _SameObject(leaf)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | np.number | np.bool_ | np.ndarray | jax.Array)


def _is_weakly_typed(leaf: Any) -> bool:
    """In JAX, a Python number takes the type of the array that it meets."""
    return type(leaf) in (int, float, np.int64) or getattr(leaf, "weak_type", False)


def _in_working_precision(leaf: np.ndarray, common: np.dtype) -> np.ndarray:
    given = np.asarray(leaf, common)
    is_full_float = common.kind == "f" and common.itemsize >= 4
    dtype = jax.dtypes.canonicalize_dtype(float if is_full_float else common)
    if dtype == np.float32:
        size = float(np.abs(given).max(initial=0, where=np.isfinite(given)))
        limits = np.finfo(dtype)
        if size and not float(limits.tiny) <= size <= float(limits.max):
            raise ValueError(
                f"the number {size:g} is too {'large' if size > 1 else 'small'} for float32; "
                'rescale the losses, or use float64: jax.config.update("jax_enable_x64", True)'
            )
    elif dtype.kind in "iu" and (given.astype(dtype) != given).any():
        raise ValueError(f"the integer {given.max()} is too large for {dtype}; make it a float")
    return given.astype(dtype)
