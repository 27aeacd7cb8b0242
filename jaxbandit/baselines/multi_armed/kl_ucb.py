"""Garivier and Cappe (2011)."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import NonNegative
from jaxbandit.baselines.base import divisor
from jaxbandit.baselines.multi_armed.index import IndexPolicy, Info, State
from jaxbandit.baselines.multi_armed.unit_losses import UnitLosses
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About

_NEWTON_STEPS = 3
_TINY = 1e-20


class KLUCB(IndexPolicy, UnitLosses):
    r"""KL-UCB (Garivier and Cappe, COLT 2011), for i.i.d. losses in [0, 1].

    It plays each arm once, and then in round t the arm with the least

    .. math::
        \min \{q \in [0, \text{mean}_a] :
            n_a \operatorname{kl}(\text{mean}_a, q) \le \ln t + c \ln \ln t\}

    where kl is the divergence between Bernoulli laws.

    Args:
        num_arms: K, at least 2.
        log_log_weight: c. The theorem has 3, and the authors advise and run 0.
        radius_scale: multiplies the distance from the mean to that bound.
        clip: whether to clip losses to [0, 1]. Otherwise one outside is an error.
    """

    _: KW_ONLY
    log_log_weight: NonNegative = 0.0

    _about = About(
        regime="stochastic",
        knows="nothing",
        assumes="losses in [0, 1]",
        regret="sum_a D_a log T / kl_a",
        cost="K",
        source="Garivier, Cappe 2011",
        caveats="Refuses a loss outside [0, 1] unless clip=True.",
    )

    def _no_samples(self) -> CompensatedSum:
        return CompensatedSum.zeros(self.num_arms)

    def _observe(self, state: State, arm: Array, loss: Array) -> State:
        totals = state.samples.add(jnp.where(is_arm(arm, self.num_arms), loss, 0))
        return state._replace(samples=totals)

    def _assess(self, state: State) -> Info:
        log_round, pulls = jnp.log(divisor(state.round)), divisor(state.pulls)
        confidence = log_round + self.log_log_weight * jnp.log(jnp.maximum(log_round, 1))
        mean = state.samples.value / pulls
        return Info(mean, kl_radius(mean, confidence / pulls), state.pulls == 0)


def kl_radius(mean: Array, divergence: Array) -> Array:
    """mean - q, for the q below the mean at which kl(mean, q) is the given positive divergence."""
    ones, zeros = jnp.maximum(mean, _TINY), jnp.maximum(1 - mean, _TINY)
    # kl is convex in depth = ln(mean / q), and Bernstein's bound starts Newton near the root.
    depth = jnp.sqrt(2 * divergence * zeros / ones) + divergence / ones
    for _ in range(_NEWTON_STEPS):
        radius = -ones * jnp.expm1(-depth)
        excess = ones * depth - zeros * jnp.log1p(radius / zeros) - divergence
        depth -= excess * (zeros + radius) / radius
    return -mean * jnp.expm1(-depth)
