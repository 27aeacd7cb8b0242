"""Each arm's mean and spread, with its two most extreme losses set aside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.numerics.compensated import CompensatedSum


class Spread(NamedTuple):
    """Two measures of one arm's noise."""

    variance: Array
    swing: Array  # the lesser of the distances from the mean to the lowest and the highest loss


class TrimmedMoments(NamedTuple):
    """One entry for each arm. Trimming needs no scale, so it guards even against the first loss."""

    pulls: Array
    lowest: Array
    highest: Array
    mean: CompensatedSum  # of the losses between those two, or 0 while there are none
    squares: CompensatedSum  # the sum of their squared deviations

    @classmethod
    def empty(cls, num_arms: int) -> "TrimmedMoments":
        infinite, zeros = jnp.full(num_arms, jnp.inf, float), CompensatedSum.zeros(num_arms)
        return cls(jnp.zeros(num_arms, jnp.int32), infinite, -infinite, zeros, zeros)

    @property
    def kept(self) -> Array:
        """How many losses are in the mean."""
        return jnp.maximum(self.pulls - 2, 0).astype(float)

    @property
    def has_mean(self) -> Array:
        return self.pulls > 2

    @property
    def best_gain(self) -> Array:
        """How far the lowest loss is below the mean."""
        return self.mean.value - self.lowest

    def spread(self) -> Spread:
        # Add the squared range for the two trimmed losses. Otherwise a few similar losses would
        # give a variance near 0.
        squares = self.squares.value + (self.highest - self.lowest) ** 2
        swing = jnp.minimum(self.highest - self.mean.value, self.best_gain)
        return Spread(squares / self.pulls.astype(float), jnp.where(self.has_mean, swing, 0))

    def of_arm(self, arm: Array) -> "TrimmedMoments":
        return jax.tree.map(lambda values: values[arm], self)

    def added(self, loss: Array, cap: float | Array) -> tuple["TrimmedMoments", Array]:
        """One arm's moments with one more loss, and by how much its `squares` grew.

        A loss that joins the mean counts as at most `cap` above that mean.
        """
        # A new extreme is set aside, and the one that it replaces joins the mean.
        joining = jnp.clip(loss, self.lowest, self.highest)
        surprise = (joining - self.mean.value) - self.mean.error
        surprise = jnp.where(self.has_mean, jnp.minimum(surprise, cap), surprise)
        surprise = jnp.where(self.pulls < 2, 0, surprise)
        step = surprise / (self.kept + 1)
        growth = self.kept * step * surprise
        extremes = jnp.minimum(self.lowest, loss), jnp.maximum(self.highest, loss)
        sums = self.mean.add(step), self.squares.add(growth)
        return TrimmedMoments(self.pulls + 1, *extremes, *sums), growth

    def pooled_variance(self) -> Array:
        """The variance of the kept losses about their own arms' means."""
        return self.squares.value.sum() / jnp.maximum(self.kept.sum(), 1)
