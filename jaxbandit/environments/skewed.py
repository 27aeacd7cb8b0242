"""Noise laws whose two tails may differ. Each is centred to have mean zero."""

import math
from dataclasses import KW_ONLY

import jax.numpy as jnp
import scipy.integrate
from jax import Array

from jaxbandit.core import checks
from jaxbandit.core.arrays import Scalar
from jaxbandit.environments.moments import stable_moment
from jaxbandit.environments.noise import (
    ParetoNoise,
    Scale,
    ScaledNoise,
    log_uniform,
    normal_moment,
    standard_normal,
)
from jaxbandit.numerics.powers import exp2, log2
from jaxbandit.numerics.randomness import RandomBits, sign, tail_uniform


class Pareto(ParetoNoise):
    """scale * (U^(-1/tail_index) - its mean), for U uniform: rare large losses, no large gains."""

    def _standard(self, bits: RandomBits) -> Array:
        return self._size(bits.words()) - 1 / (self.tail_index - 1)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        return self._skewed_moment(shift, epsilon, 1.0)


class SkewedPareto(ParetoNoise):
    """`SymmetricPareto` with a sign that is positive with probability (1 + skew)/2, less its mean.

    A skew of 1 is `Pareto`, and -1 is its mirror image: rare large gains.
    """

    _: KW_ONLY
    skew: Scalar

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(skew=_checked_skew(self.skew))

    def _standard(self, bits: RandomBits) -> Array:
        size = self._size(bits.words())
        is_positive = tail_uniform(bits.words(1)) <= (1 + self.skew) / 2
        return jnp.where(is_positive, size, -size) - self.skew / (self.tail_index - 1)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        return self._skewed_moment(shift, epsilon, float(self.skew))


class Stable(ScaledNoise):
    """`scale` times the alpha-stable law with alpha = tail_index in [1.01, 2] and beta = skew.

    Its characteristic function is exp(-|t|^alpha (1 - i beta sign(t) tan(pi alpha / 2))), as in
    scipy.stats.levy_stable. At alpha = 2 it is normal, with variance 2.
    """

    tail_index: Scalar
    scale: Scale = 1.0
    _: KW_ONLY
    skew: Scalar = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        # Nearer to 1, the bulk of a skewed law runs off to infinity.
        index = checks.number("tail_index", self.tail_index, at_least=1.01, at_most=2)
        self._set(tail_index=index, skew=_checked_skew(self.skew))

    @property
    def _tail_index(self) -> float:
        return float(self.tail_index) if self.tail_index < 2 else math.inf

    def _standard(self, bits: RandomBits) -> Array:
        # The transform of Chambers, Mallows and Stuck. The tails come from an angle near +-pi/2, so
        # it is written in the distance from that end, which keeps its precision.
        alpha, words = self.tail_index, bits.words()
        side, distance = sign(words), math.pi / 2 * tail_uniform(words)
        slope = jnp.tan(math.pi / 2 * (2 - alpha))
        rightward, leftward = (
            jnp.arctan2((1 + skew) * slope, 1 - skew * slope**2) for skew in (self.skew, -self.skew)
        )
        angle = jnp.where(side > 0, rightward, leftward) + (alpha - 1) * distance
        exponential = jnp.abs(log_uniform(bits.words(1)))
        log_size = (
            log2(1 + (self.skew * slope) ** 2) / 2
            + (alpha - 1) * (log2(exponential) - log2(jnp.sin(angle)))
            - log2(jnp.sin(distance))
        )
        return side * jnp.sin(angle + distance) * exp2(log_size / alpha)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        if self.tail_index == 2:
            return 2 ** (epsilon / 2) * normal_moment(shift / math.sqrt(2), epsilon)
        return stable_moment(self._tail_index, float(self.skew), shift, epsilon)


class LogNormal(ScaledNoise):
    """scale * (exp(log_std * Z) - its mean), for Z standard normal. All its moments are finite."""

    log_std: Scalar = 1.0
    scale: Scale = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        # The mean comes from Z near log_std, and 64 random bits reach only Z = 9.4.
        self._set(log_std=checks.number("log_std", self.log_std, above=0, at_most=5))

    def _standard(self, bits: RandomBits) -> Array:
        log_mean = self.log_std**2 / 2
        return jnp.exp(log_mean) * jnp.expm1(self.log_std * standard_normal(bits) - log_mean)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        spread = float(self.log_std)
        log_mean = spread**2 / 2
        relative = shift * math.exp(-log_mean)

        def weighted(z: float) -> float:
            size = abs(relative + math.expm1(spread * z - log_mean))
            return size**epsilon * math.exp(epsilon * log_mean - z * z / 2)

        kink = (math.log1p(-relative) + log_mean) / spread if relative < 1 else 0.0
        breaks = sorted({0.0, epsilon * spread, min(max(kink, -12.0), 22.0)})
        total, _ = scipy.integrate.quad(
            weighted, -15, 25, points=breaks, epsabs=0, epsrel=1e-9, limit=200
        )
        return total / math.sqrt(2 * math.pi)


def _checked_skew(value: Scalar) -> Scalar:
    return checks.number("skew", value, at_least=-1, at_most=1)
