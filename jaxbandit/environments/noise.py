"""What every noise law offers, and the symmetric ones."""

import abc
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks, compat
from jaxbandit.core.arrays import AnyArray, Scalar
from jaxbandit.core.pytree import Pytree, static
from jaxbandit.environments.moments import half_line_moment
from jaxbandit.numerics.powers import log2, power
from jaxbandit.numerics.randomness import RandomBits, Words, sign, tail_uniform, uniform

# One number, or one for each arm.
type Scale = float | Sequence[float] | AnyArray


class Noise(Pytree):
    """The law of a loss about its mean. Subclass it to write your own.

    A subclass is a frozen dataclass and a pytree: annotate its fields, and write `sample_loss`.
    Write `moment` too if environments are to have a `moment_bound`.

    >>> class Laplace(jb.Noise):
    ...     scale: float
    ...     def sample_loss(self, key, mean, arm):
    ...         return mean + self.scale * jax.random.laplace(key)
    >>> env = jb.Stochastic([0.0, 0.5], noise=Laplace(0.2))
    """

    # Whether the losses, and so the means, must lie in an interval.
    _is_bounded: ClassVar[bool] = False

    def sample_loss(self, key: Array, mean: ArrayLike, arm: ArrayLike) -> Array:
        """One loss of `arm`, whose expectation is `mean`."""
        raise NotImplementedError(f"{type(self).__name__} must define sample_loss")

    def moment(self, epsilon: float, mean: float, arm: int) -> float:
        """E|loss|^epsilon or a bound on it, on the host. It is math.inf if the tail is too heavy.

        It is asked only at each arm's least and greatest mean, so it must not be larger between
        them. That holds for any noise that is added to the mean.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define moment")

    def _check_arms(self, num_arms: int) -> None:
        """Raise if the law was made for another number of arms."""

    def _check_means(self, lowest: AnyArray, highest: AnyArray) -> None:
        """Raise if the losses cannot have means between these limits."""

    def _moment_bound(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        """The largest E|loss|^epsilon, with each arm's mean between its two limits."""
        moments = [
            float(self.moment(epsilon, mean, arm))
            for arm, limits in enumerate(zip(lowest, highest, strict=True))
            for mean in set(map(float, limits))
        ]
        if not np.min(moments) >= 0:
            raise ValueError(
                f"{type(self).__name__}.moment must be at least 0, got {np.min(moments)} at "
                f"epsilon={epsilon:g}; return math.inf where the moment is infinite"
            )
        if max(moments) == math.inf:
            raise ValueError(self._too_heavy(epsilon))
        return max(moments)

    def _too_heavy(self, epsilon: float) -> str:
        return (
            f"the tail of {self!r} is too heavy for epsilon={epsilon:g}: E|loss|^epsilon is "
            "infinite unless epsilon is below the tail index"
        )


class ScaledNoise(Noise, abc.ABC):
    """`scale` times a standard law of mean zero. The scale is one number, or one for each arm."""

    _per_arm: bool = static(init=False)

    if TYPE_CHECKING:
        # Each law declares this as its last field.
        @property
        def scale(self) -> Scale: ...

    def __post_init__(self) -> None:
        per_arm = isinstance(self.scale, list | tuple) or np.ndim(self.scale) > 0
        scale = checks.array("scale", self.scale, *(["arms"] if per_arm else []))[()]
        if not checks.is_traced(scale):
            checks.number("scale", scale.min(), at_least=0)
        self._set(scale=scale, _per_arm=per_arm)

    def sample_loss(self, key: Array, mean: ArrayLike, arm: ArrayLike) -> Array:
        return self._draw_loss(RandomBits.from_key(key), jnp.asarray(mean, float), arm)

    def moment(self, epsilon: float, mean: float, arm: int) -> float:
        compat.refuse_stale_moment(self, "moment", "sample_loss")
        epsilon, mean = float(checks.epsilon(epsilon)), float(mean)
        scale = float(np.asarray(self.scale)[arm if self._per_arm else ()])
        if scale and epsilon >= self._tail_index:
            return math.inf
        # Noise this small is lost in rounding, and the ratio's powers could overflow.
        if scale <= 1e-40 * abs(mean):
            return abs(mean) ** epsilon
        return scale**epsilon * self._standard_moment(mean / scale, epsilon)

    @property
    def _tail_index(self) -> float:
        """Moments are finite exactly below this order."""
        return math.inf

    @abc.abstractmethod
    def _standard(self, bits: RandomBits) -> Array:
        """Draws at scale 1, from the first two streams of `bits`."""

    @abc.abstractmethod
    def _standard_moment(self, shift: float, epsilon: float) -> float:
        """E|shift + X|^epsilon at scale 1."""

    def _scale_of(self, arm: ArrayLike) -> Array:
        return jnp.asarray(self.scale)[arm] if self._per_arm else jnp.asarray(self.scale)

    def _draw_loss(self, bits: RandomBits, mean: Array, arm: ArrayLike) -> Array:
        """A faster `sample_loss`, which environments call unless a subclass overrides that."""
        return mean + self._standard(bits) * self._scale_of(arm)

    def _check_arms(self, num_arms: int) -> None:
        if self._per_arm and (scales := np.size(self.scale)) != num_arms:
            raise ValueError(f"noise has {scales} scales, but there are {num_arms} arms")

    def _moment_bound(self, lowest: AnyArray, highest: AnyArray, epsilon: float) -> float:
        if compat.rewritten(self, "moment"):
            return super()._moment_bound(lowest, highest, epsilon)
        # Each moment costs an integral. It is convex in the mean, so among the arms that share a
        # scale, only the least and the greatest mean need one.
        lowest, highest, scales = np.broadcast_arrays(lowest, highest, self.scale)
        bound = max(
            self.moment(epsilon, mean, int(arm))
            for scale, arm in zip(*np.unique(scales, return_index=True), strict=True)
            for mean in {lowest[scales == scale].min(), highest[scales == scale].max()}
        )
        if bound == math.inf:
            raise ValueError(f"{self._too_heavy(epsilon)}, {self._tail_index:g}")
        return bound


def checked_noise(noise: Any, num_arms: int) -> Noise:
    """An environment's `noise` argument. None means that the loss is its mean."""
    if noise is None:
        return NoNoise()
    if not isinstance(noise, Noise):
        raise ValueError(
            f"noise must be a noise law, such as jb.SymmetricPareto(1.8, 0.2), got {noise!r}"
        )
    if type(noise).sample_loss is Noise.sample_loss:
        raise ValueError(f"{type(noise).__name__} must define sample_loss(self, key, mean, arm)")
    noise._check_arms(num_arms)
    return noise


def _checked_tail_index(name: str, value: Any) -> Scalar:
    index = checks.number(name, value)
    if not checks.is_traced(index) and index <= 1:
        raise ValueError(f"{name} must be above 1, got {index}: so heavy a tail has no mean")
    return index


def standard_normal(bits: RandomBits) -> Array:
    """Box and Muller's transform."""
    return jnp.sqrt(-2 * log_uniform(bits.words())) * _cosine(bits)


def student_t(bits: RandomBits, df: Scalar) -> Array:
    # Bailey's radius sqrt(df (U^(-2/df) - 1)), arranged so that no square overflows.
    exponent = log_uniform(bits.words()) / df
    return jnp.exp(-exponent) * jnp.sqrt(-df * jnp.expm1(2 * exponent)) * _cosine(bits)


class NoNoise(ScaledNoise):
    scale: Scale = 0.0

    def _standard(self, bits: RandomBits) -> Array:
        return jnp.zeros(())

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        return abs(shift) ** epsilon


class ParetoNoise(ScaledNoise):
    """The laws made of a sign and the size U^(-1/tail_index) - 1, for U uniform."""

    tail_index: Scalar
    scale: Scale = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(tail_index=_checked_tail_index("tail_index", self.tail_index))

    @property
    def _tail_index(self) -> float:
        return float(self.tail_index)

    def _size(self, words: Words) -> Array:
        return power(tail_uniform(words), -1 / self.tail_index) - 1

    def _skewed_moment(self, shift: float, epsilon: float, skew: float) -> float:
        """`_standard_moment` where the sign has mean `skew`, and the law is centred."""
        index = self._tail_index
        centre = shift - skew / (index - 1)

        def log_density(x: float) -> float:
            return math.log(index) - (index + 1) * math.log1p(x)

        return sum(
            (1 + side * skew) / 2 * half_line_moment(log_density, side * centre, epsilon, index)
            for side in (1, -1)
        )


class SymmetricPareto(ParetoNoise):
    """A random sign times scale * (U^(-1/tail_index) - 1), for U uniform."""

    def _standard(self, bits: RandomBits) -> Array:
        words = bits.words()
        return sign(words) * self._size(words)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        return self._skewed_moment(shift, epsilon, 0.0)


class StudentT(ScaledNoise):
    """`scale` times Student's t with `df` degrees of freedom. Its tail index is `df`."""

    df: Scalar
    scale: Scale = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(df=_checked_tail_index("df", self.df))

    @property
    def _tail_index(self) -> float:
        return float(self.df)

    def _standard(self, bits: RandomBits) -> Array:
        return student_t(bits, self.df)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        df = self._tail_index
        constant = -math.log(df) / 2 - float(scipy.special.betaln(df / 2, 0.5))

        def log_density(x: float) -> float:
            return constant - (df + 1) / 2 * math.log1p(x * x / df)

        return sum(half_line_moment(log_density, side, epsilon, df) for side in (shift, -shift))


class Gaussian(ScaledNoise):
    """Normal noise with standard deviation `scale`."""

    scale: Scale = 1.0

    def _standard(self, bits: RandomBits) -> Array:
        return standard_normal(bits)

    def _standard_moment(self, shift: float, epsilon: float) -> float:
        return normal_moment(shift, epsilon)


def normal_moment(shift: float, order: float) -> float:
    """E|shift + Z|^order."""
    centred = 2 ** (order / 2) * math.gamma((order + 1) / 2) / math.sqrt(math.pi)
    return centred * float(scipy.special.hyp1f1(-order / 2, 0.5, -(shift**2) / 2))


def log_uniform(words: Words) -> Array:
    return math.log(2) * log2(tail_uniform(words))


def _cosine(bits: RandomBits) -> Array:
    return jnp.cos(math.pi * uniform(bits.words(1)[0]))
