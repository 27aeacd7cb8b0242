"""Running sums that stay accurate in float32 over billions of rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbandit.numerics.named import named


class CompensatedSum(NamedTuple):
    """Kahan's sum: `value` is the rounded total and `error` is what the rounding left out."""

    value: Array
    error: Array

    @classmethod
    def of(cls, start: ArrayLike) -> "CompensatedSum":
        """A sum that begins at `start`, a number or an array."""
        value = jnp.asarray(start, float)
        return cls(value, jnp.zeros_like(value))

    @classmethod
    def zeros(cls, *shape: int) -> "CompensatedSum":
        return cls.of(jnp.zeros(shape))

    def add(self, term: ArrayLike) -> "CompensatedSum":
        """The sum with one more term."""
        # XLA would compute the term once for each field, perhaps with different rounding.
        term = lax.optimization_barrier(jnp.asarray(term, jnp.result_type(self.value)) + self.error)
        value = _running_total(self.value, term)
        return CompensatedSum(value, term - (value - self.value))

    def less_minimum(self) -> "CompensatedSum":
        """Shift all arms so that the least value is exactly 0."""
        shift = self.value.min(0)
        value = self.value - shift
        return CompensatedSum(value, self.error + ((self.value - value) - shift))

    def minus(self, other: "CompensatedSum") -> Array:
        """The difference of two sums, without the cancellation of their rounded values."""
        return (self.value - other.value) + (self.error - other.error)


@jax.custom_jvp
@named
def _running_total(total: Array, term: Array) -> Array:
    return total + term


_running_total.defjvp(lambda primals, tangents: jax.jvp(jnp.add, primals, tangents))
