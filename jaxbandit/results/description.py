"""A policy or an environment as JSON: to say what a result came from, and to tell two apart."""

import dataclasses
import functools
import hashlib
import inspect
import math
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbandit.core.pytree import Pytree, arguments

_LARGEST_INLINE = 2048
_DEPTH = 12
# Format 1 knew code by its bytecode, and named no comparator.
_OF_ONE_FORMAT = "code", "uses", "comparator"


def describe(value: Any, depth: int = _DEPTH) -> Any:
    """Numbers as they are; large arrays as digests; code by its name."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _describe_array(np.asarray(value))
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if depth == 0:
        return "..."
    inner = functools.partial(describe, depth=depth - 1)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return {"function": inner(value.func), "bound": inner([value.args, value.keywords])}
    if isinstance(value, types.MethodType):
        return {"function": inner(value.__func__), "bound": inner(value.__self__)}
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if isinstance(value, types.FunctionType) or hasattr(value, "__wrapped__"):
        return {"function": getattr(inspect.unwrap(value), "__name__", type(value).__name__)}
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return [inner(item) for item in value]
    fields = {str(name): inner(item) for name, item in _fields(value).items()}
    return {"type": type(value).__name__, **fields}


def first_difference(old: Any, new: Any, place: str = "") -> str | None:
    """Where two descriptions first differ, in words. Rounding between machines does not count."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = [
            key
            for key in {**old, **new}
            if not (_is_trace(old.get(key)) or _is_trace(new.get(key)))
            and (key not in _OF_ONE_FORMAT or (key in old and key in new))
        ]
        pairs = [(f"{place}.{key}", old.get(key), new.get(key)) for key in keys]
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return f"the length of {place.lstrip('.')} was {len(old)} and is now {len(new)}"
        pairs = [(f"{place}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    else:
        both_floats = isinstance(old, float) and isinstance(new, float)
        if old == new or (both_floats and math.isclose(old, new, rel_tol=1e-11)):
            return None
        old, new = ("the default" if side is None else f"{side!r:.80}" for side in (old, new))
        return f"{place.lstrip('.')} was {old} and is now {new}"
    differences = (first_difference(before, after, name) for name, before, after in pairs)
    found = next(filter(None, differences), None)
    if (
        not found
        and isinstance(old, dict)
        and can_compare_code(old, new)
        and first_difference(trace_of(old), trace_of(new))
    ):
        return f"the code of {place.lstrip('.')}, or a constant that it reads, has changed"
    return found


def describe_derived(value: Any) -> list[Any]:
    """The fields that a user's classes work out for themselves, which no trace shows."""
    if isinstance(value, type) or not dataclasses.is_dataclass(value):
        return []
    ours = {
        name
        for base in type(value).__mro__
        if _ours(base)
        for name in inspect.get_annotations(base)
    }
    fields = [(field, getattr(value, field.name, None)) for field in dataclasses.fields(value)]
    derived = [
        describe(item) for field, item in fields if not field.init and field.name not in ours
    ]
    return derived + [each for _, item in fields for each in describe_derived(item)]


def trace_key(description: dict[str, Any]) -> str:
    """Where an object's description is to hold its trace: "trace", unless it has such a field."""
    return "trace of the code" if "trace" in description else "trace"


def trace_of(description: dict[str, Any]) -> dict[str, Any] | None:
    return next(filter(_is_trace, description.values()), None)


def _is_trace(entry: Any) -> bool:
    return isinstance(entry, dict) and {"digest", "by"} <= entry.keys()


def can_compare_code(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two objects' descriptions hold traces that would be equal for the same code."""
    first, second = trace_of(old), trace_of(new)
    if first is None or second is None:
        return False
    return bool(first.get("digest") and second.get("digest")) and first["by"] == second["by"]


def _describe_array(array: np.ndarray) -> Any:
    if jax.dtypes.issubdtype(array.dtype, np.floating):  # bfloat16 too
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        return str(array)
    if array.size <= _LARGEST_INLINE and np.isfinite(array).all():
        return array.tolist()
    return {"shape": list(array.shape), "sha256": _digest(array.astype("<f8").tobytes())}


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        # Leaving out our defaults lets a later release add an argument and still match.
        return dict(
            arguments(value, skip_defaults=isinstance(value, Pytree) and _ours(type(value)))
        )
    # A logger or a lock is no setting, and leads to half the interpreter.
    if _is_standard(type(value)) and not type(value).__name__.endswith("Namespace"):
        return {}
    return value._asdict() if hasattr(value, "_asdict") else getattr(value, "__dict__", {})


def _ours(definition: Any) -> bool:
    return (definition.__module__ or "").partition(".")[0] in ("jaxbandit", "jax", "numpy")


def _is_standard(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in sys.stdlib_module_names


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
