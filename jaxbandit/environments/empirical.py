"""Arms that each have their own sample of losses."""

from collections.abc import Sequence
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.arrays import AnyArray
from jaxbandit.environments.base import StationaryEnvironment
from jaxbandit.numerics.randomness import RandomBits, fine_integer_below, uniform


class Empirical(StationaryEnvironment):
    """Arm a draws its loss at random from `samples[a]`: `Bootstrap` for samples of unequal size.

    With `weights`, it draws `samples[a][i]` with a probability proportional to `weights[a][i]`.
    For a log of decisions these are the inverse propensities, as `read_table` gives them.

    >>> jb.environments.Empirical([[1.0, 3.0], [0.0, 0.0, 6.0, 6.0]]).means
    array([2., 3.])
    >>> jb.environments.Empirical([[1.0, 3.0], [0.0, 6.0]], weights=[[3, 1], [1, 2]]).means
    array([1.5, 4. ])
    """

    samples: Sequence[AnyArray | Sequence[float]]
    weights: Sequence[AnyArray | Sequence[float]] | None = None
    means: AnyArray = field(init=False)
    _losses: AnyArray = field(init=False)
    _starts: AnyArray = field(init=False)
    _sizes: AnyArray = field(init=False)
    _aliases: tuple[AnyArray, AnyArray] | None = field(init=False)

    def __post_init__(self) -> None:
        if self.samples is None:
            raise ValueError("samples is None, as for a table with common rounds; use jb.Bootstrap")
        checks.num_arms(len(self.samples), "the number of samples")
        samples = _checked("samples", self.samples)
        arrays = checks.array_module(samples)
        sizes = np.array([len(sample) for sample in samples], np.int32)
        means, weights, aliases = [sample.mean() for sample in samples], None, None
        if self.weights is not None:
            weights = _checked_weights(self.weights, sizes)
            means = [x @ (w / w.sum()) for x, w in zip(samples, weights, strict=True)]
            aliases = tuple(map(np.concatenate, zip(*map(_alias_table, weights), strict=True)))
        self._set(
            samples=samples,
            weights=weights,
            means=arrays.stack(means),
            _losses=arrays.concatenate(samples),
            _starts=sizes.cumsum(dtype=np.int32) - sizes,
            _sizes=sizes,
            _aliases=aliases,
        )

    def _largest_moment(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        weights: Sequence = self.weights or [None] * self.num_arms
        return max(
            float(np.average(np.abs(np.add(sample, shift)) ** epsilon, weights=weight))
            for limit in (lowest, highest)
            for sample, weight, shift in zip(self.samples, weights, limit - self.means, strict=True)
        )

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        words = bits.words()
        start, size = jnp.asarray(self._starts)[arm], jnp.asarray(self._sizes)[arm]
        place = start + fine_integer_below(words, size)
        if self._aliases is not None:
            # The second word only breaks ties in the place, so it is free to decide this too.
            kept, alias = (jnp.asarray(column)[place] for column in self._aliases)
            place = jnp.where(uniform(words[1]) < kept, place, start + alias)
        return jnp.asarray(self._losses)[place] + (mean - jnp.asarray(self.means)[arm])


def _checked(name: str, arrays: Sequence) -> tuple[AnyArray, ...]:
    if any(map(np.ma.is_masked, arrays)):
        raise ValueError(f"{name} has masked values; leave them out with .compressed()")
    return tuple(checks.array(f"{name}[{arm}]", each, "losses") for arm, each in enumerate(arrays))


def _checked_weights(given: Sequence, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    if checks.is_traced(given):
        raise ValueError("weights cannot be traced; build the environment outside jit and vmap")
    weights = tuple(map(np.asarray, _checked("weights", given)))
    if (lengths := [len(each) for each in weights]) != sizes.tolist():
        raise ValueError(f"weights must have the samples' lengths {sizes.tolist()}, got {lengths}")
    if any(each.min() < 0 or each.max() == 0 for each in weights):
        raise ValueError("weights must be non-negative, and not all 0 for any arm")
    return weights


def _alias_table(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's method: a uniform place is kept with some probability, or gives way to its alias."""
    kept = (weights * (len(weights) / weights.sum())).tolist()
    aliases = list(range(len(kept)))
    light = [place for place, share in enumerate(kept) if share < 1]
    heavy = [place for place, share in enumerate(kept) if share >= 1]
    while light and heavy:
        place = light.pop()
        aliases[place] = heavy[-1]
        kept[heavy[-1]] -= 1 - kept[place]
        if kept[heavy[-1]] < 1:
            light.append(heavy.pop())
    return np.array(kept), np.array(aliases, np.int32)
