"""Each arm's mean and spread, with its two most extreme losses set aside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core.pytree import Numeric
from jaxbandit.numerics.compensated import CompensatedSum


class TrimmedMoments(NamedTuple):
    """One entry an arm. A wild loss is set aside with no need of a scale, even if it is first."""

    pulls: Array
    lowest: Array
    highest: Array
    mean: CompensatedSum  # of the losses between those two, or 0 while there are none
    squares: CompensatedSum  # the sum of their squared deviations

    @classmethod
    def empty(cls, num_arms: int) -> "TrimmedMoments":
        far, zeros = jnp.full(num_arms, jnp.inf, float), CompensatedSum.zeros(num_arms)
        return cls(jnp.zeros(num_arms, jnp.int32), far, -far, zeros, zeros)

    @property
    def kept(self) -> Array:
        """How many losses the mean is of."""
        return jnp.maximum(self.pulls - 2, 0).astype(float)

    def of_arm(self, arm: Array) -> "TrimmedMoments":
        return jax.tree.map(lambda values: values[arm], self)

    def added(self, loss: Array, reach: Numeric) -> tuple["TrimmedMoments", Array]:
        """One arm's moments with one more loss, and by how much its `squares` grew.

        What joins the mean counts as at most `reach` above it.
        """
        # A new extreme is set aside, and the one that it replaces joins the mean.
        joining = jnp.clip(loss, self.lowest, self.highest)
        surprise = (joining - self.mean.value) - self.mean.error
        surprise = jnp.where(self.pulls > 2, jnp.minimum(surprise, reach), surprise)
        surprise = jnp.where(self.pulls < 2, 0, surprise)
        step = surprise / (self.kept + 1)
        growth = self.kept * step * surprise
        extremes = jnp.minimum(self.lowest, loss), jnp.maximum(self.highest, loss)
        sums = self.mean.add(step), self.squares.add(growth)
        return TrimmedMoments(self.pulls + 1, *extremes, *sums), growth

    def pooled_variance(self) -> Array:
        """The variance of the kept losses about their own arms' means."""
        return self.squares.value.sum() / jnp.maximum(self.kept.sum(), 1)
