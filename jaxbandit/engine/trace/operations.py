"""What the engine's passes agree on: kinds of operation, and a value in a block of runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax

from jaxbandit.engine.trace.graph import Equation

# Roughly how many vector instructions each takes.
ELEMENTWISE_COSTS = {
    name: cost
    for cost, names in {
        1: """abs add add_any and bitcast_convert_type ceil clamp clz convert_element_type eq floor
            ge gt is_finite le lt max min mul ne neg not or population_count select_n shift_left
            shift_right_arithmetic shift_right_logical sign square sub xor fma fmuladd""",
        3: "div integer_pow mulhi nextafter one_minus_square rem round rsqrt sqrt",
        20: """acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma erf erf_inv erfc exp
            exp2 expm1 igamma igammac lgamma log log1p log2 logistic pow sin sinh tan tanh""",
    }.items()
    for name in names.split()
}
# These compute nothing. They only say where the numbers are to be read.
VIEWS = frozenset(
    "broadcast_in_dim iota random_unwrap random_wrap reshape rev slice squeeze transpose".split()  # noqa: SIM905
)
REDUCTIONS: dict[str, Callable] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def is_elementwise(equation: Equation) -> bool:
    if equation.name == "bitcast_convert_type":
        return equation.inputs[0].shape == equation.outputs[0].shape
    return equation.name in ELEMENTWISE_COSTS


class Lanes(NamedTuple):
    """An array with a last axis of runs, or one that all the runs share."""

    array: Any
    is_batched: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """For one run."""
        return self.array.shape[:-1] if self.is_batched else self.array.shape
