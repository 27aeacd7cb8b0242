"""Checks of arguments on the host. Of a traced value, only the shape can be checked."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit.core.arrays import AnyArray, Scalar

# Rounds are counted in int32, and a state holds the number of the round after the last.
MAX_HORIZON = 2**31 - 2
# A probability that was computed in float32 may be rounded just past 1.
MAX_PROBABILITY = 1 + 1e-5


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def array_module(*values: Any) -> ModuleType:
    """NumPy, which keeps a constructor's arithmetic in float64, unless a value is traced."""
    return jnp if is_traced(*values) else np


# A number that is known to be on the host stays there, and one that may be traced stays so.
def number[Number: (float, Scalar)](
    name: str,
    value: Number,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Number:
    """One finite number within the given limits, as a float64."""
    checked: Any = _floats(name, value)
    if checked.ndim:
        raise ValueError(
            f"{name} must be one number, got shape {checked.shape}; "
            "to try several values, build one object for each and use jb.stack"
        )
    if is_traced(checked):
        return checked
    low = next((limit for limit in (above, at_least) if limit is not None), -math.inf)
    high = next((limit for limit in (below, at_most) if limit is not None), math.inf)
    if not (low < checked < high or checked in (at_least, at_most)):
        opening, closing = "(" if at_least is None else "[", ")" if at_most is None else "]"
        raise ValueError(f"{name} must be in {opening}{low:g}, {high:g}{closing}, got {checked}")
    return checked[()]


def positive[Number: (float, Scalar)](name: str, value: Number) -> Number:
    return number(name, value, above=0)


def epsilon[Number: (float, Scalar)](value: Number) -> Number:
    return number("epsilon", value, above=1, at_most=2)


def loss[Number: (float, Scalar)](value: Number) -> Number:
    """A loss that stays finite in the precision that JAX is set to."""
    checked, limits = number("loss", value), jnp.finfo(jnp.result_type(float))
    if not is_traced(checked) and abs(float(checked)) > float(limits.max):
        raise ValueError(f"a loss of {checked:g} does not fit in {limits.dtype}; use a larger unit")
    return checked


def probability(value: Any) -> Scalar:
    """The probability of an arm that was drawn, and so not 0 in JAX's precision."""
    checked = number("probability", value, above=0, at_most=MAX_PROBABILITY)
    limits = jnp.finfo(jnp.result_type(float))
    if not is_traced(checked) and checked < limits.tiny:
        raise ValueError(f"a probability of {checked:g} is 0 in {limits.dtype}; enable x64 in JAX")
    return checked


def integer(name: str, value: Any, *, at_least: int, at_most: int | None = None) -> int:
    """A concrete whole number; 1e6 counts as one."""
    if is_traced(value):
        raise ValueError(f"{name} fixes a shape, so it cannot be traced; pass a Python integer")
    unmasked(name, value)
    given = np.asarray(value)
    is_number = type(value) is int or (given.ndim == 0 and given.dtype.kind in "iuf")
    if not is_number or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if value < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}")
    if at_most is not None and value > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}, got {int(value):,}")
    return int(value)


def horizon(value: Any) -> int:
    rounds = integer("horizon", value, at_least=1)
    if rounds > MAX_HORIZON:
        raise ValueError(
            f"horizon must be at most {MAX_HORIZON:,}, which is all that the 32-bit round counter "
            f"holds, got {rounds:,}"
        )
    return rounds


def traceable_horizon(value: Any) -> Scalar:
    """A horizon that only sets constants, as a float."""
    return number("horizon", value) if is_traced(value) else np.float64(horizon(value))


def num_arms(value: Any, source: str = "num_arms") -> int:
    count = integer(source, value, at_least=0)
    if count < 2:
        raise ValueError(f"a bandit needs at least 2 arms, but {source} is {count}")
    return count


@overload
def array(name: str, value: np.ndarray | Sequence, *axes: str) -> np.ndarray: ...
@overload
def array(name: str, value: object, *axes: str) -> AnyArray: ...
def array(name: str, value: object, *axes: str) -> AnyArray:
    """A finite, non-empty float64 array with the named axes; an axis "arms" needs 2 or more."""
    checked = _floats(name, value)
    if checked.ndim != len(axes):
        raise ValueError(f"{name} must have shape [{', '.join(axes)}], got {list(checked.shape)}")
    if "arms" in axes:
        num_arms(checked.shape[axes.index("arms")], f"the number of arms in {name}")
    if not checked.size:
        raise ValueError(f"{name} must not be empty, got shape {list(checked.shape)}")
    if isinstance(checked, np.ndarray) and not np.isfinite(checked).all():
        place = np.argwhere(~np.isfinite(checked))[0]
        raise ValueError(
            f"{name} must be finite, but {name}{place.tolist()} is {checked[tuple(place)]}"
        )
    return checked


def distribution(name: str, value: Any, arms: int) -> AnyArray:
    """Probabilities for each arm, rescaled only to remove rounding."""
    weights = array(name, value, "arms")
    if len(weights) != arms:
        raise ValueError(f"{name} must have one entry for each of {arms} arms, got {len(weights)}")
    if not is_traced(weights) and (weights.min() < 0 or abs(weights.sum() - 1) > 1e-5):
        raise ValueError(
            f"{name} must be non-negative and sum to 1, "
            f"got least entry {weights.min():g} and sum {weights.sum():g}"
        )
    return weights / weights.sum()


def choice(name: str, value: Any, *allowed: str) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def unmasked(name: str, value: Any) -> None:
    """NumPy and JAX drop a mask as they convert, and use whatever lies under it."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
            raise ValueError(f"{name} has masked values; leave them out, or fill them in")


def _floats(name: str, value: Any) -> AnyArray:
    unmasked(name, value)
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        # A copy, so that a later change to the caller's array cannot reach a frozen object.
        floats = given.astype(np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be made of real numbers, got {value!r:.80}") from None
    floats.flags.writeable = False
    return floats
