"""Agrawal and Goyal, 2013."""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive
from jaxbandit.baselines.base import Linear, least_available
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid
from jaxbandit.baselines.multi_armed.thompson import several
from jaxbandit.environments.noise import standard_normal
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.policies.base import About


class State(NamedTuple):
    ellipsoid: Ellipsoid
    sound: Array


class LinearThompson(Linear):
    """Thompson sampling for linear means (Agrawal and Goyal, ICML 2013).

    With B = lambda I + sum x x', each round draws theta from N(B^-1 sum y x, v^2 B^-1), and plays
    the arm with the least <x, theta>. It has no guarantee under heavy tails.

    `info` has the `estimates` [K] of the means.

    Args:
        features: [K, d], one row an arm. Columns may be dependent.
        posterior_scale: v. The noise's standard deviation gives the Bayesian posterior. For
            R-sub-Gaussian noise the theorem has the far larger R sqrt(24 d ln(1/delta) ln T).
        ridge: lambda, which is 1 in the paper.
    """

    _: KW_ONLY
    posterior_scale: Positive = 1.0
    ridge: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("posterior_scale",)
    _about = About(
        regime="stochastic",
        knows="noise level",
        assumes="sub-Gaussian noise, linear means",
        regret="d^2 T^(1/2), up to logs",
        cost="K d",
        source="Agrawal, Goyal 2013",
        caveats="No guarantee under heavy tails. The default v is far below the theorem's.",
    )

    def init(self) -> State:
        return State(Ellipsoid.start(self.features, self.ridge, fits=1), jnp.array(True))

    def select_from_bits(self, state: State, bits: RandomBits) -> Array:
        return self._select_among(state, bits, None)

    def _select_among(self, state: State, bits: RandomBits, available: Array | None) -> Array:
        ellipsoid = self._checked(state).ellipsoid
        # In the ellipsoid's coordinates the posterior is a sphere.
        noise = self.posterior_scale * standard_normal(several(bits, self.features.shape[1]))
        return least_available(ellipsoid.predict(ellipsoid.fits()[:, 0] + noise), available)

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        ellipsoid = state.ellipsoid.add(arm, losses=loss[None])
        estimates = ellipsoid.predict(ellipsoid.fits()[:, 0])
        sound = state.sound & jnp.isfinite(loss) & jnp.isfinite(estimates).all()
        return State(ellipsoid, sound), {"estimates": estimates}
