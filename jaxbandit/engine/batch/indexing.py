"""The batching rules for reading and writing at an index.

    before:  x.at[i].set(y), with another i in each run
    after:   where(arange(n)[:, None] == i, y, x)

XLA gathers and scatters one element at a time, so on a short axis each run's own index becomes a
mask. `jax.vmap` would transpose the whole array around each access, where these leave it in place.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.core.jaxprs import is_key
from jaxbandit.engine.trace.graph import Equation
from jaxbandit.engine.trace.operations import Lanes

_MOST_SELECTED, _MOST_MASKED = 16, 64
_CLIP = lax.GatherScatterMode.CLIP

_COMBINATIONS: dict[str, tuple[Callable, Callable]] = {
    "scatter": (lambda old, new: new, lax.scatter),
    "scatter-add": (lax.add, lax.scatter_add),
    "scatter-sub": (lax.sub, lax.scatter_sub),
    "scatter-mul": (lax.mul, lax.scatter_mul),
    "scatter-min": (lax.min, lax.scatter_min),
    "scatter-max": (lax.max, lax.scatter_max),
}


def _dynamic_slice(batcher: Any, equation: Equation, table: Lanes, *starts: Lanes) -> Array:
    sizes = equation.outputs[0].shape
    if not any(start.is_batched for start in starts):
        places = [*(start.array for start in starts), np.zeros((), starts[0].array.dtype)]
        return lax.dynamic_slice(
            table.array, places, (*sizes, batcher.width), allow_negative_indices=False
        )
    axes = _narrowed(equation)

    def gather(table: Array, *starts: Array) -> Array:
        numbers = lax.GatherDimensionNumbers(tuple(range(len(sizes))), (), axes)
        return lax.gather(table, _index([starts[a] for a in axes]), numbers, sizes, mode=_CLIP)

    is_short = math.prod(table.shape[axis] for axis in axes) <= _MOST_SELECTED
    read = functools.partial(_select_window, sizes) if is_short else gather
    return batcher.full(*batcher.call(read, table, *starts))


def by_selecting(equation: Equation) -> Callable | None:
    """A function of one run that does what the equation does, with selects in place of indices."""
    if equation.name == "dynamic_slice":
        return functools.partial(_select_window, equation.outputs[0].shape)
    if equation.name in _COMBINATIONS and (place := _one_place(equation)):
        return functools.partial(_write_one, *place, True)
    return None


def _narrowed(equation: Equation) -> tuple[int, ...]:
    sizes = zip(equation.inputs[0].shape, equation.outputs[0].shape, strict=True)
    return tuple(axis for axis, (whole, part) in enumerate(sizes) if whole != part)


def _select_window(sizes: tuple[int, ...], table: Array, *starts: Array) -> Array:
    for axis, size in enumerate(sizes):
        firsts = range(table.shape[axis] - size + 1)
        table, *others = [lax.slice_in_dim(table, n, n + size, axis=axis) for n in firsts]
        for first, window in enumerate(others, 1):
            table = lax.select(starts[axis] >= first, window, table)
    return table


def _dynamic_update(
    batcher: Any, equation: Equation, table: Lanes, new: Lanes, *starts: Lanes
) -> Array:
    if not any(start.is_batched for start in starts):
        places = [*(start.array for start in starts), np.zeros((), starts[0].array.dtype)]
        return lax.dynamic_update_slice(
            batcher.full(table), batcher.full(new), places, allow_negative_indices=False
        )
    axes = tuple(range(len(table.shape)))

    def write(table: Array, new: Array, *starts: Array) -> Array:
        narrowed = tuple(axis for axis in axes if new.shape[axis] != table.shape[axis]) or axes
        numbers = lax.ScatterDimensionNumbers(axes, (), narrowed)
        index = _index([starts[axis] for axis in narrowed])
        return lax.scatter(table, index, new, numbers, mode=_CLIP)

    return batcher.full(*batcher.call(write, table, new, *starts))


def _gather(batcher: Any, equation: Equation, table: Lanes, index: Lanes) -> Array:
    params, rank = equation.params, len(table.shape)
    numbers, sizes, places = params["dimension_numbers"], params["slice_sizes"], index.array
    if not index.is_batched:
        numbers = numbers._replace(
            offset_dims=(*numbers.offset_dims, len(equation.outputs[0].shape))
        )
        sizes = (*sizes, batcher.width)
    else:
        places = jnp.swapaxes(places, -1, -2)
        if table.is_batched:
            sizes = (*sizes, 1)
            numbers = numbers._replace(
                operand_batching_dims=(*numbers.operand_batching_dims, rank),
                start_indices_batching_dims=(*numbers.start_indices_batching_dims, places.ndim - 2),
            )
    return lax.gather(
        table.array, places, numbers, sizes, mode=params["mode"], fill_value=params["fill_value"]
    )


def _scatter(batcher: Any, equation: Equation, table: Lanes, index: Lanes, new: Lanes) -> Any:
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    if _applies_a_function(equation):
        return NotImplemented
    if place := _one_place(equation):
        is_short = math.prod(table.shape[axis] for axis in place[0]) <= _MOST_MASKED
        if is_short or not index.is_batched:
            write = functools.partial(_write_one, *place, index.is_batched)
            return batcher.full(*batcher.call(write, table, index, new))
    places, scatter = index.array, _COMBINATIONS[equation.name][1]
    can_drop = mode == lax.GatherScatterMode.FILL_OR_DROP and places.dtype.kind == "i"
    # In a branch or a loop, lanes that are not active write out of bounds, which is dropped. That
    # spares selecting between the whole old and new arrays afterwards.
    is_masked = index.is_batched and batcher.active is not None and can_drop
    if is_masked:
        places = jnp.where(jnp.broadcast_to(batcher.active, places.shape), places, -1)
    if index.is_batched:
        places = jnp.swapaxes(places, -1, -2)
        numbers = numbers._replace(
            operand_batching_dims=(*numbers.operand_batching_dims, len(table.shape)),
            scatter_indices_batching_dims=(*numbers.scatter_indices_batching_dims, places.ndim - 2),
        )
    else:
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, len(new.shape)))
    result = scatter(batcher.full(table), places, batcher.full(new), numbers, mode=mode)
    if is_masked:
        batcher.masked.append((result, table.array))
    return result


def _applies_a_function(equation: Equation) -> bool:
    return equation.name == "scatter" and equation.params["update_jaxpr"] is not None


def _one_place(equation: Equation) -> tuple[tuple, tuple, Callable, Any] | None:
    """For a scatter to one element, row or column, as by `x.at[i]`: what `_write_one` needs."""
    (table, index, new), numbers = equation.inputs, equation.params["dimension_numbers"]
    axes = numbers.scatter_dims_to_operand_dims
    window = tuple(1 if axis in axes else size for axis, size in enumerate(table.shape))
    written = [size for axis, size in enumerate(window) if axis not in numbers.inserted_window_dims]
    is_one = index.size == len(axes) > 0 and not numbers.operand_batching_dims
    is_whole = [new.shape[axis] for axis in numbers.update_window_dims] == written
    if not (is_one and is_whole and table.size) or is_key(table) or _applies_a_function(equation):
        return None
    return axes, window, _COMBINATIONS[equation.name][0], equation.params["mode"]


def _write_one(
    axes: tuple[int, ...],
    window: tuple[int, ...],
    combine: Callable,
    mode: Any,
    by_mask: bool,
    table: Array,
    index: Array,
    new: Array,
) -> Array:
    index, new = index.reshape(-1).astype(int), new.reshape(window)
    starts: list[Any] = [np.zeros((), index.dtype)] * table.ndim
    for number, axis in enumerate(axes):
        place = lax.index_in_dim(index, number, keepdims=False)
        starts[axis] = jnp.clip(place, 0, table.shape[axis] - 1) if mode == _CLIP else place
    if by_mask:
        hits = (lax.broadcasted_iota(index.dtype, table.shape, a) == starts[a] for a in axes)
        changed = combine(table, jnp.broadcast_to(new, table.shape))
        return lax.select(functools.reduce(operator.and_, hits), changed, table)
    inside = ((starts[axis] >= 0) & (starts[axis] < table.shape[axis]) for axis in axes)
    old = lax.dynamic_slice(table, starts, window, allow_negative_indices=False)
    new = lax.select(functools.reduce(operator.and_, inside), combine(old, new), old)
    return lax.dynamic_update_slice(table, new, starts, allow_negative_indices=False)


def _index(starts: list[Array]) -> Array:
    return lax.concatenate([start[None] for start in starts], 0)


RULES: dict[str, Callable] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **dict.fromkeys(_COMBINATIONS, _scatter),
}
