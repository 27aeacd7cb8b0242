"""The labels of a result's instances: writing them, finding them, and pairing them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Label = dict[str, Any]


def plain(value: Any) -> Any:
    """A scalar array as a Python value. A float32 becomes the decimal that it is printed as."""
    if getattr(value, "shape", None) != ():
        return value
    scalar = np.asarray(value)[()]
    return float(str(scalar)) if isinstance(scalar, np.floating) else value.item()


def axes_of(labels: Sequence[Label]) -> dict[str, list[Any]]:
    """Each axis's values, in their order."""
    first = labels[0] if labels else {}
    return {axis: list(dict.fromkeys(label[axis] for label in labels)) for axis in first}


def values_of(labels: Sequence[Label], axis: str) -> list[Any]:
    axes = axes_of(labels)
    if axis not in axes:
        raise ValueError(f"there is no axis {axis!r}; this result has {list(axes)}")
    return axes[axis]


def texts(values: Sequence[Any]) -> dict[Any, str]:
    """The values of an axis with six digits, or as many more as tell them apart."""
    for digits in range(6, 18):
        shown = {v: f"{v:.{digits}g}" if isinstance(v, float) else str(v) for v in values}
        if len(set(shown.values())) == len(shown):
            break
    return shown


def names(labels: Sequence[Label], axes: Iterable[str] | None = None) -> list[str]:
    """Each instance in words, by all its axes or by those given."""
    values = axes_of(labels)
    shown = {axis: texts(values[axis]) for axis in (values if axes is None else axes)}
    return [
        ", ".join(_phrase(axis, text[label[axis]]) for axis, text in shown.items())
        for label in labels
    ]


def groups(labels: Sequence[Label], axes: Sequence[str]) -> list[list[int]]:
    """The places of the instances, gathered by their values on `axes`."""
    places: dict[tuple, list[int]] = {}
    for place, label in enumerate(labels):
        places.setdefault(tuple(label[axis] for axis in axes), []).append(place)
    return list(places.values())


def find(labels: Sequence[Label], axis: str, wanted: Any) -> Any:
    """The value of an axis that `wanted` is: exactly, as it is printed, or up to rounding."""
    values, wanted = values_of(labels, axis), plain(wanted)
    if np.ndim(wanted) == 0 and wanted in values:
        return values[values.index(wanted)]
    if isinstance(wanted, int | float):
        numbers = {value: text for value, text in texts(values).items() if type(value) is float}
        printed = [value for value, text in numbers.items() if float(text) == wanted]
        rounded = [value for value in numbers if math.isclose(value, wanted, rel_tol=2**-23)]
        if len(near := printed or rounded) == 1:
            return near[0]
    raise ValueError(f"no instance has {axis}={wanted!r}; the values are {values}")


def partners(own: Sequence[Label], others: Sequence[Label]) -> list[int]:
    """For each instance of `own`, the place of its namesake in `others`."""
    mine, theirs = axes_of(own), axes_of(others)
    # The members of a stack have places and no names.
    is_stack = {"instance": list(range(len(own)))} in (mine, theirs)
    if is_stack and len(own) == len(others) and ("instance" in mine) != ("instance" in theirs):
        return list(range(len(own)))
    shared = [axis for axis in mine if axis in theirs and len(mine[axis] + theirs[axis]) > 2]
    places = {tuple(label[axis] for axis in shared): place for place, label in enumerate(others)}
    try:
        if len(places) < len(others):
            raise ValueError(f"one result has the axes {list(mine)} and the other {list(theirs)}")
        same = {axis: {v: find(others, axis, v) for v in mine[axis]} for axis in shared}
    except ValueError as error:
        raise ValueError(
            f"cannot pair the instances by their labels: {error}. Use select on each result first"
        ) from None
    return [places[tuple(same[axis][label[axis]] for axis in shared)] for label in own]


def _phrase(axis: str, text: str) -> str:
    return text if axis in ("policy", "env") else f"{axis}={text}"
