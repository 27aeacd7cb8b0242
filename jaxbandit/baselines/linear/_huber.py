"""The arguments and constants that HEAVY-OFUL and Hvt-UCB share."""

from dataclasses import KW_ONLY, field

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive
from jaxbandit.baselines.linear._optimism import HeavyTailedOptimistic, log
from jaxbandit.core import checks
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.pytree import DERIVED


class HuberRegression(HeavyTailedOptimistic):
    """Each sample gets a scale s_t and a Huber threshold tau_t when it arrives."""

    _: KW_ONLY
    central_moment: Positive = DERIVED
    ridge: Positive = DERIVED
    least_deviation: Positive = DERIVED
    _floor: Scalar = field(init=False)  # max(nu, s_min)
    _first_threshold: Scalar = field(init=False)  # tau_0
    _radius_slope: Scalar = field(init=False)
    _radius_offset: Scalar = field(init=False)

    def _prepare(self, default_ridge: Scalar, damping: Scalar) -> tuple[Scalar, Scalar]:
        """Set the shared defaults and tau_0. Returns G and kappa."""
        self._set_central_moment()
        self._default("ridge", default_ridge)
        self._default("least_deviation", self.horizon**-0.5)
        confidence = log(2 * self.horizon**2 / self.delta)
        information = self.horizon * (self._longest / self.least_deviation) ** 2
        xp = checks.array_module(
            information, self.ridge, damping, self.central_moment, self.epsilon
        )
        kappa = self._dimension * xp.log1p(information / (self.ridge * damping * self._dimension))
        threshold = (2 * kappa) ** 0.5 * log(3 * self.horizon) ** (1 / self.epsilon - 0.5)
        self._set(
            _floor=xp.maximum(self.central_moment ** (1 / self.epsilon), self.least_deviation),
            _first_threshold=threshold / confidence ** (1 / self.epsilon),
        )
        return confidence, kappa

    def _radius(self, count: Array) -> Array:
        """beta after `count` rounds."""
        return self.radius_scale * (self._radius_slope * self._growth(count) + self._radius_offset)

    def _limit(self, round: Array, scale: Array, leverage: Array) -> Array:
        """s_t tau_t, the residual at which the loss turns linear. `leverage` is w."""
        return scale * self._first_threshold * self._growth(round) * jnp.sqrt(1 + leverage**-2)
