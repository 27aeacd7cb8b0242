"""Losses that take two values: Bernoulli's, and the instances that are hard in theory."""

from dataclasses import KW_ONLY, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.arrays import AnyArray, ArrayField, Scalar
from jaxbandit.core.pytree import static
from jaxbandit.environments.base import NoisyEnvironment, StationaryEnvironment
from jaxbandit.environments.noise import Noise, Scale, ScaledNoise
from jaxbandit.numerics.randomness import RandomBits, tail_uniform

# A mean that is a sum may be rounded just past its limit.
_SLACK = 1e-6


class SpikeNoise(ScaledNoise):
    """The loss is sign(mean) * scale with probability |mean| / scale, and otherwise 0."""

    scale: Scale = 1.0

    _is_bounded = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.scale):
            checks.positive("scale", float(np.min(self.scale)))

    @property
    def _least_share(self) -> float:
        """The least mean allowed, as a share of the scale."""
        return -1.0

    def _allows(self, share: AnyArray) -> AnyArray:
        return (share >= self._least_share - _SLACK) & (share <= 1 + _SLACK)

    def _check_means(self, lowest: AnyArray, highest: AnyArray) -> None:
        for means in (lowest, highest):
            for arm in np.flatnonzero(~self._allows(means / np.asarray(self.scale)))[:1]:
                scale = np.broadcast_to(self.scale, means.shape)[arm]
                raise ValueError(
                    f"with {self!r} the means must stay in [{self._least_share * scale:g}, "
                    f"{scale:g}], but that of arm {arm} reaches {means[arm]:g}"
                )

    def _standard(self, bits: RandomBits) -> Array:
        return tail_uniform(bits.words())

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        standard, scale = self._standard(bits), self._scale_of(arm)
        share = mean / scale
        loss = jnp.where(standard <= jnp.abs(share), jnp.sign(mean) * scale, 0)
        return jnp.where(self._allows(share), loss, jnp.nan)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        return abs(shift)


class BernoulliNoise(SpikeNoise):
    """The loss is 1 with probability equal to its mean, and otherwise 0."""

    scale: Scale = field(default=1.0, init=False)

    @property
    def _least_share(self) -> float:
        return 0.0


class RareDrop(ScaledNoise):
    """scale * (probability - B), where B is 1 with that probability and otherwise 0."""

    probability: Scalar
    scale: Scale = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(probability=checks.number("probability", self.probability, above=0, below=1))

    def _standard(self, bits: RandomBits) -> Array:
        return self.probability - (tail_uniform(bits.words()) <= self.probability).astype(float)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        rare = float(self.probability)
        return (1 - rare) * abs(shift + rare) ** epsilon + rare * abs(shift + rare - 1) ** epsilon


class Bernoulli(StationaryEnvironment, NoisyEnvironment):
    """Arm a loses 1 with probability means[a], and otherwise 0.

    >>> jb.environments.Bernoulli([0.375, 0.625]).moment_bound(2.0)
    0.625
    """

    means: ArrayField
    noise: Noise = field(init=False)

    def __post_init__(self) -> None:
        self._set(means=checks.array("means", self.means, "arms"), noise=BernoulliNoise())
        self._accept_noise()


class TwoPoint(StationaryEnvironment, NoisyEnvironment):
    """Each loss is 0 or a spike, which is as large and rare as E|loss|^epsilon <= sigma allows.

    The spike has the sign of the arm's mean and the size (sigma / max|means|)^(1/(epsilon - 1)).
    This is `LowerBound` for any means, such as those of a linear instance.
    """

    means: ArrayField
    epsilon: Scalar
    sigma: Scalar = 1.0
    noise: Noise = field(init=False)

    def __post_init__(self) -> None:
        means = checks.array("means", self.means, "arms")
        largest = checks.array_module(means).abs(means).max()
        self._set(means=means, **_spikes(largest, "max|means|", self.epsilon, self.sigma))


class LowerBound(StationaryEnvironment, NoisyEnvironment):
    """The lower-bound instance of Bubeck, Cesa-Bianchi and Lugosi (2013), with rewards negated.

    With gamma = (2 gap / sigma)^(1/(epsilon - 1)), each loss is -1/gamma or 0. The best arm has
    mean -2 gap and E|loss|^epsilon = sigma, and the others have mean -gap. These formulas have
    not been compared with the printed bits; the means and the moment are tested.

    >>> env = jb.environments.LowerBound(num_arms=3, epsilon=1.5, gap=0.125)
    >>> env.means, float(env.noise.scale), env.moment_bound(1.5)
    (array([-0.25 , -0.125, -0.125]), 16.0, 1.0)
    """

    num_arms: int = static()
    epsilon: Scalar
    gap: Scalar
    sigma: Scalar = 1.0
    _: KW_ONLY
    best_arm: int | Array = 0
    means: AnyArray = field(init=False)
    noise: Noise = field(init=False)

    def __post_init__(self) -> None:
        arms, gap = checks.num_arms(self.num_arms), checks.positive("gap", self.gap)
        best: ArrayLike
        if checks.is_traced(self.best_arm):
            best = jnp.asarray(self.best_arm).astype(jnp.int32)
        else:
            best = np.int32(checks.integer("best_arm", self.best_arm, at_least=0, at_most=arms - 1))
        is_best = best == np.arange(arms, dtype=np.int32)
        means = checks.array_module(best, gap).where(is_best, -2 * gap, -gap)
        self._set(num_arms=arms, gap=gap, best_arm=best, means=means)
        self._set(**_spikes(2 * gap, "2 * gap", self.epsilon, self.sigma))


class NegativeTail(StationaryEnvironment, NoisyEnvironment):
    """The best arm owes its lead to rare large gains, which breaks truncated non-negativity.

    Its loss is usually its mean plus probability * drop, and with that probability is lower by
    `drop`. The other arms lose exactly their means. By default the best arm loses 0.2, or -9.8
    once in 20 rounds, and the other loses 0.

    >>> round(jb.environments.NegativeTail().moment_bound(1.5), 2)
    1.62
    """

    means: AnyArray = (-0.3, 0.0)  # type: ignore[assignment]
    drop: Scalar = 10.0
    probability: Scalar = 0.05
    noise: Noise = field(init=False)

    def __post_init__(self) -> None:
        means, drop = (
            checks.array("means", self.means, "arms"),
            checks.positive("drop", self.drop),
        )
        is_best = means.argmin() == np.arange(len(means))
        noise = RareDrop(self.probability, drop * is_best.astype(float))
        self._set(means=means, drop=drop, probability=noise.probability, noise=noise)


def _spikes(largest_mean: Scalar, name: str, epsilon: Any, sigma: Any) -> dict[str, Any]:
    """The checked `epsilon` and `sigma`, and the `noise` that takes `largest_mean` to the bound."""
    epsilon, sigma = checks.epsilon(epsilon), checks.positive("sigma", sigma)
    with np.errstate(over="ignore", divide="ignore"):
        size = (sigma / largest_mean) ** (1 / (epsilon - 1))
    if not checks.is_traced(size):
        if largest_mean > sigma ** (1 / epsilon) * (1 + 1e-12):
            raise ValueError(
                f"{name} must be at most sigma^(1/epsilon) = {sigma ** (1 / epsilon):g}, "
                f"got {largest_mean:g}; lower it or raise sigma"
            )
        if np.isinf(size):
            raise ValueError(
                f"with {name} = {largest_mean:g} and epsilon={epsilon:g} the spike is too large "
                "for a float; raise either"
            )
    return {"epsilon": epsilon, "sigma": sigma, "noise": SpikeNoise(size)}
