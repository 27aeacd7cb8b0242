"""What the engine puts in the place of the functions that `numerics.named` marks.

before:  y = named[exp2](x)
after:   y = a polynomial in x, on a CPU
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.engine.trace import pairs, powers
from jaxbandit.engine.trace.graph import Equation, Value

# An array of no more entries is checked whole.
_FEW_ENTRIES = 128


def fast_form(equation: Equation, platform: str) -> Callable | None:
    """A function of the equation's inputs, or None to keep the plain body.

    Under a user's `vmap` a function keeps its name but gains axes, so the shapes are checked.
    """
    is_cpu, is_float32 = platform == "cpu", equation.outputs[0].dtype == np.float32
    ranks = [len(value.shape) for value in equation.inputs]
    are_alike = len(set(ranks) - {0}) <= 1
    match equation.params["function"]:
        case "log2" if is_cpu:
            return powers.log2
        case "exp2" if is_cpu and is_float32:
            return powers.exp2
        case "moment_power" if is_cpu and is_float32 and ranks[1] == 0:
            return powers.moment_power
        case "power_near_one" if is_float32 and ranks[1] == 0:
            return powers.power_near_one
        case "sums_over_pairs" if ranks == [2, 1, 0]:
            return pairs.sums_over_pairs
        case "running_total" if are_alike and ranks[0] == ranks[1]:
            # Without a constant in it, this kernel would go to a much slower CPU emitter.
            return lambda total, term: total + term + 0 * term
        case "after":
            # XLA orders kernels by what they read, and cannot drop a product that might be NaN.
            return lambda value, earlier: value + 0 * earlier
    return None


def written_entries(
    equation: Equation, makers: dict[Value, tuple[Equation, list]]
) -> Callable | None:
    """The fast form of `stays_finite`, if its values come from `before` by writes at indices.

    `makers` has the equation that made each earlier value, with the arrays that it was given.
    """
    values, _, before = equation.inputs
    if values.size <= _FEW_ENTRIES:
        return None
    readers = []
    while values is not before:
        if values not in makers or (reader := _reader_of_write(*makers[values])) is None:
            return None
        readers.append(reader)
        values = makers[values][0].inputs[0]

    def stays_finite(values: Array, initial: Array, before: Array) -> Array:
        # No round checked the first state. This depends on no state, and so is computed once.
        is_sound = (initial == initial).all()
        for read in readers:
            written = read(values)
            is_sound &= (jnp.isfinite(written) | (written == read(initial))).all()
        return is_sound

    return stays_finite


def _reader_of_write(write: Equation, arguments: list) -> Callable | None:
    """A function that reads, from an array of the same shape, the entries that were written."""
    if write.name == "dynamic_update_slice":
        starts, sizes = arguments[2:], write.inputs[1].shape
        return lambda array: lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)
    if not write.name.startswith("scatter"):
        return None
    (table, _, new), numbers = write.inputs, write.params["dimension_numbers"]
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    window = (new.shape[axis] for axis in numbers.update_window_dims)
    sizes = tuple(1 if axis in single else next(window) for axis in range(len(table.shape)))
    mirrored = lax.GatherDimensionNumbers(*numbers)
    return lambda array: lax.gather(array, arguments[1], mirrored, sizes, mode="clip")
