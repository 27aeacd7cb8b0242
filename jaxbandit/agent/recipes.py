"""A policy as its class's name and its constructor's arguments, from which it can be rebuilt."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxbandit.core.context import Context
from jaxbandit.core.jaxprs import is_key
from jaxbandit.core.pytree import arguments
from jaxbandit.core.registry import built_in_classes, is_built_in
from jaxbandit.policies.base import AnyPolicy

_ARGUMENTS = "arguments/"
_BUILD_AS_BEFORE = "build the policy as before, or start a new Agent"


def recipe_of(
    policy: Any, folder: str = _ARGUMENTS
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The part for JSON, and the arrays by name. A wrapped policy has a recipe of its own."""
    given, arrays, parts = _arguments(policy), {}, {}
    plain = {name: value for name, value in given.items() if _is_plain(value)}
    for name, value in given.items():
        if isinstance(value, np.ndarray):
            arrays[folder + name] = value
        elif isinstance(value, AnyPolicy | Context):
            parts[name], inner = recipe_of(value, f"{folder}{name}/")
            arrays |= inner
    is_whole = all(name in plain or name in parts or folder + name in arrays for name in given)
    are_parts_whole = all(part["can_be_rebuilt"] for part in parts.values())
    recipe = {
        "type": type(policy).__name__,
        "can_be_rebuilt": is_built_in(policy) and is_whole and are_parts_whole,
        "arguments": plain,
        "parts": parts,
    }
    return recipe, arrays


def rebuilt(recipe: dict[str, Any], arrays: dict, source: str, folder: str = _ARGUMENTS) -> Any:
    name = recipe["type"]
    if not recipe["can_be_rebuilt"]:
        raise ValueError(
            f"the {name} in {source} has code of your own, which no file holds; "
            "build it as before, and pass it: Agent.load(path, policy)"
        )
    known: dict[str, Any] = built_in_classes(AnyPolicy) | {"Context": Context}
    if name not in known:
        raise ValueError(f"this jaxbandit has no {name}, which {source} holds; upgrade it")
    parts = {
        argument: rebuilt(part, arrays, source, f"{folder}{argument}/")
        for argument, part in recipe.get("parts", {}).items()
    }
    return known[name](**_stored(recipe, arrays, folder), **parts)


def check_same(
    policy: Any, recipe: dict[str, Any], arrays: dict, source: str, folder: str = _ARGUMENTS
) -> None:
    """Refuse another policy than the saved one, to which the state would mean another thing."""
    if (name := type(policy).__name__) != recipe["type"]:
        raise ValueError(f"{source} holds a {recipe['type']}, but policy is a {name}")
    stored, parts = _stored(recipe, arrays, folder), recipe.get("parts", {})
    for name, new in _arguments(policy).items():
        if name in parts:
            check_same(new, parts[name], arrays, source, f"{folder}{name}/")
        elif name in stored and not _is_same(old := stored[name], new):
            raise ValueError(
                f"{source} was saved with {name}={old!r:.80}, but policy has {name}={new!r:.80}; "
                + _BUILD_AS_BEFORE
            )


def _stored(recipe: dict[str, Any], arrays: dict, folder: str) -> dict[str, Any]:
    inside = {name.removeprefix(folder): x for name, x in arrays.items() if name.startswith(folder)}
    return recipe["arguments"] | {name: x for name, x in inside.items() if "/" not in name}


def _arguments(policy: Any) -> dict[str, Any]:
    """The constructor's arguments, with numbers as Python's or as NumPy arrays."""

    def on_host(value: Any) -> Any:
        if is_key(value):
            value = jax.random.key_data(value)
        if not isinstance(value, np.ndarray | np.generic | jax.Array):
            return value
        array = np.asarray(value)
        if array.dtype.kind == "V":  # such as bfloat16
            array = array.view(f"u{array.dtype.itemsize}")
        return array.item() if not array.ndim else array if array.dtype.kind in "biuf" else ...

    given: Any = arguments(policy) if dataclasses.is_dataclass(policy) else ()
    if isinstance(policy, Context):
        given = policy._asdict().items()
    return {name: on_host(value) for name, value in given}


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, int | float | str)


def _is_same(old: Any, new: Any) -> bool:
    if not all(isinstance(value, int | float | np.ndarray) for value in (old, new)):
        return _is_plain(old) and _is_plain(new) and old == new
    if np.shape(old) != np.shape(new):
        return False
    # A design that was found on another machine differs in its last digits.
    tolerance = 1e-7 if np.asarray(old).dtype.kind == "f" else 0
    return np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)
