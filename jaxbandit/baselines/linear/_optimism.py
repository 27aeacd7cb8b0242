"""What the deterministic linear baselines share: their arguments, and the optimistic choice."""

from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Epsilon, Horizon, Positive, Probability
from jaxbandit.baselines.base import Linear, implied_central_moment
from jaxbandit.core import checks, memory
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.pytree import DERIVED, RenewsDefaults
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.randomness import RandomBits


class Optimistic(Linear, RenewsDefaults):
    """Its state has `arm`, the coming choice."""

    _: KW_ONLY
    parameter_bound: Positive = DERIVED
    delta: Probability = 0.05
    radius_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("radius_scale",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.parameter_bound is None:
            # The least theta that gives the means has theta' M(p) theta <= max mean^2 for any p.
            xp, geometry = checks.array_module(self.features), self._geometry
            weighted = xp.sqrt(geometry.exploration)[:, None] * self.features
            singular = xp.linalg.svd(weighted, compute_uv=False)
            least = singular[geometry.dimension.astype(int) - 1]
            self._default("parameter_bound", self._mean_bound() / least)

    def probabilities(self, state: Any) -> Array:
        return is_arm(self._checked(state).arm, self.num_arms).astype(float)

    def select_from_bits(self, state: Any, bits: RandomBits) -> Array:
        return self._checked(state).arm

    def _probabilities_among(self, state: Any, available: Array) -> Array:
        state = self._checked(state)
        estimates, widths = self._assess(state)
        best = first_least(jnp.where(available, estimates - widths, jnp.inf))
        return is_arm(jnp.where(available[state.arm], state.arm, best), self.num_arms).astype(float)

    def _assess(self, state: Any) -> tuple[Array, Array]:
        """The estimates and the widths [K] on which the coming choice rests."""
        raise NotImplementedError

    @property
    def _dimension(self) -> int:
        return self.features.shape[1]

    def _mean_bound(self) -> Scalar:
        return 1.0

    def _default(self, name: str, value: Scalar) -> None:
        if getattr(self, name) is None:
            self._set(**{name: checks.positive(name, value)})


class HeavyTailedOptimistic(Optimistic):
    """Adds the moment bound and the horizon."""

    epsilon: Epsilon
    sigma: Positive
    horizon: Horizon
    _longest: Scalar = field(init=False)  # L, the length of the longest arm

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(_longest=(self.features**2).sum(1).max() ** 0.5)

    def _mean_bound(self) -> Scalar:
        return self.sigma ** (1 / self.epsilon)

    def _growth(self, count: Array) -> Array:
        """count^q, where q = 1/epsilon - 1/2 and 0^0 = 1."""
        exponent = 1 / self.epsilon - 0.5
        return jnp.where(count > 0, power(count, exponent), jnp.asarray(exponent == 0, float))

    def _set_central_moment(self) -> None:
        self._default("central_moment", implied_central_moment(self.epsilon, self.sigma))

    def _set_buffer_size(self, default: int) -> None:
        size = vars(self)["buffer_size"] or default
        memory.require(16 * size, f"one run with buffer_size={size:,}", "lower buffer_size")
        self._set(buffer_size=size)


def log(value: Scalar) -> Scalar:
    return checks.array_module(value).log(value)


def first_least(values: Array) -> Array:
    """The first arm within rounding of the least value, so that arms of one length do tie."""
    least = values.min()
    slack = 4 * float(jnp.finfo(values.dtype).eps) * jnp.abs(least)
    return (values <= least + slack).argmax().astype(jnp.int32)


def choose(estimates: Array, widths: Array, loss: Array) -> tuple[Array, Array]:
    """The arm with the least lower bound, and whether the bounds and the last loss are finite."""
    bounds = estimates - widths
    return first_least(bounds), jnp.isfinite(bounds).all() & jnp.isfinite(loss)
