"""Frozen dataclasses that JAX can trace: numbers are leaves, shapes and functions are static."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, dataclass_transform

import jax
import numpy as np

from jaxbandit.core.annotations import signature_of
from jaxbandit.core.jaxprs import is_key


def static(*, default: Any = dataclasses.MISSING, init: bool = True, kw_only: Any = False) -> Any:
    """Declare a field that is part of the program, not of its data: a size, a flag or a function.

    A new value of a static field compiles anew, and the members of a stack must agree on it.
    """
    return dataclasses.field(default=default, init=init, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field)
)
class Pytree:
    """Makes each subclass a frozen dataclass registered with JAX.

    JAX rebuilds an object without calling its constructor, so `__post_init__` may check and
    convert arguments on the host.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))  # type: ignore[arg-type]
        fields = tuple(field for field in fields if not field.metadata.get("hidden"))
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(self: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return leaves, tuple(getattr(self, name) for name in fixed)

        def unflatten(constants: tuple[Any, ...], leaves: Any) -> Pytree:
            self = object.__new__(cls)
            self._set(**dict(zip(fixed + traced, (*constants, *leaves), strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **values: Any) -> None:
        """Store checked or derived values during construction."""
        vars(self).update(values)

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in arguments(self, skip_defaults=True))
        return f"{type(self).__name__}({', '.join(shown)})"


# The default of an argument that `__post_init__` works out, so that the field is never None.
DERIVED: Any = None


class RenewsDefaults(Pytree):
    """For a class whose `__post_init__` works out the arguments that were left at None.

    `dataclasses.replace` passes every field to the constructor, so a default that was worked out
    from the old arguments would stay. The hidden field `_derived` lists those defaults, and the
    constructor resets them to None so that they are worked out again.
    """

    _derived: Any = dataclasses.field(default=None, kw_only=True, metadata={"hidden": True})

    def __init_subclass__(cls) -> None:
        is_generated = "__init__" not in vars(cls)
        super().__init_subclass__()
        if not is_generated:
            return
        construct: Any = cls.__init__
        signature = signature_of(construct)
        shown = [each for each in signature.parameters.values() if each.name != "_derived"]
        optional = [each.name for each in shown if each.default is None]
        positional = [each.name for each in shown[1:] if each.kind is not each.KEYWORD_ONLY]

        def __init__(self: Any, *values: Any, _derived: Any = None, **named: Any) -> None:
            for name, old in (_derived or {}).items():
                if named.get(name) is old or (type(old) is int and named.get(name) == old):
                    named[name] = None
            construct(self, *values, **named)
            given = dict(zip(positional, values, strict=False)) | named
            unset = (name for name in optional if given.get(name) is None)
            self._set(_derived={name: getattr(self, name) for name in unset})

        __init__.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        cls.__init__ = __init__  # type: ignore[method-assign]


def arguments(instance: Any, *, skip_defaults: bool = False) -> Iterator[tuple[str, Any]]:
    """The constructor arguments of a dataclass, positional ones first."""
    for field in sorted(dataclasses.fields(instance), key=lambda field: field.kw_only is True):
        if field.init and not field.metadata.get("hidden"):
            value = getattr(instance, field.name)
            is_default = value is field.default or (np.isscalar(value) and value == field.default)
            if not (skip_defaults and is_default):
                yield field.name, value


def rebuild(like: Any, leaves: Iterable[Any]) -> Any:
    """A pytree of the same structure, with other leaves."""
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def named_leaves(state: Any, *, keys_as_words: bool = True) -> dict[str, Any]:
    """A state's arrays under names such as "state.plan.beta"."""

    def plain(leaf: Any) -> Any:
        return jax.random.key_data(leaf) if is_key(leaf) and keys_as_words else leaf

    leaves = jax.tree.leaves_with_path(state)
    return {"state" + jax.tree_util.keystr(path): plain(leaf) for path, leaf in leaves}


def _brief(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.6g}"
    if getattr(value, "ndim", 0):
        return f"<array {list(value.shape)}>"
    return getattr(value, "__name__", None) or repr(value)
