"""Bubeck, Cesa-Bianchi and Kakade, 2012."""

import math
from dataclasses import KW_ONLY, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Horizon, Positive
from jaxbandit.baselines.base import Linear
from jaxbandit.core.arrays import Scalar
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.least_squares import products_and_variances
from jaxbandit.numerics.powers import exp2
from jaxbandit.policies.base import About
from jaxbandit.policies.sleeping import leader_among


class State(NamedTuple):
    cumulative_loss: CompensatedSum  # eta times the sum of the estimates, shifted to have minimum 0
    probabilities: Array


class Exp2(Linear):
    r"""Exp2 with G-optimal exploration, as in Lattimore and Szepesvari (2020), Theorem 27.1.

    With d the rank of the features, pi the optimal design, and losses in units of `loss_bound`:

    .. math::
        \eta &= \sqrt{\log K / (3 d T)}, \quad \gamma = \min(1, \eta d) \\
        p_t &= (1 - \gamma) \operatorname{softmax}\Big(-\eta \sum \hat\ell\Big) + \gamma \pi \\
        \hat\ell_a &= x_a^\top S^{-1} x_A \ell, \quad S = \sum_a p_a x_a x_a^\top

    The guarantee needs |loss| <= loss_bound. A larger loss is used as it is, not clipped. The cap
    on gamma is ours. The rule was checked against a formalisation of the theorem, not the book.

    A late loss is multiplied by its arm's probability now over that when it was drawn, which keeps
    the estimate unbiased.

    `info` has the round's `estimate` [K], in the units of the loss, and `gamma`.

    Args:
        features: [K, columns], one row an arm. Columns may be dependent or badly scaled.
        horizon: T, which sets eta.
        loss_bound: the bound on |loss|.
        learning_rate_scale: multiplies eta; gamma follows.
    """

    horizon: Horizon
    _: KW_ONLY
    loss_bound: Positive = 1.0
    learning_rate_scale: Positive = 1.0
    _rate: Scalar = field(init=False)

    _knobs = ("learning_rate_scale",)
    _about = About(
        regime="adversarial",
        knows="T, a bound on the loss",
        assumes="bounded losses, linear means",
        regret="(d T log K)^(1/2)",
        cost="K d^2",
        source="Bubeck, Cesa-Bianchi, Kakade 2012; Lattimore, Szepesvari 2020, Theorem 27.1",
        caveats="No guarantee under heavy tails, and losses are not clipped. gamma is capped at 1. "
        "Checked against a formalisation of the theorem; the 2012 citation is unconfirmed.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        rate = (math.log(self.num_arms) / (3 * self._geometry.dimension * self.horizon)) ** 0.5
        self._set(_rate=self.learning_rate_scale * rate)

    def init(self) -> State:
        return self._state(CompensatedSum.zeros(self.num_arms))

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        p = self._played_probabilities(state)
        if probability is not None:
            loss *= p[arm] / probability
        estimate = products_and_variances(self._geometry.vectors, p, arm)[0] * loss
        cumulative_loss = state.cumulative_loss.add(self._rate / self.loss_bound * estimate)
        return self._state(cumulative_loss.less_minimum()), {
            "estimate": estimate,
            "gamma": self._gamma(),
        }

    def probabilities(self, state: State) -> Array:
        return self._checked(state).probabilities

    def _probabilities_among(self, state: State, available: Array) -> Array:
        state = self._checked(state)
        return leader_among(state.probabilities, state.cumulative_loss.value, available)

    def is_sound(self, state: State) -> Array:
        # Normalising spreads a NaN in any arm's total to every arm.
        return jnp.isfinite(self._checked(state).probabilities[0])

    def _gamma(self) -> Array:
        return jnp.minimum(self._rate * self._geometry.dimension, 1)

    def _state(self, cumulative_loss: CompensatedSum) -> State:
        weights = exp2(-math.log2(math.e) * cumulative_loss.value)
        gamma = self._gamma()
        mixed = weights * ((1 - gamma) / weights.sum()) + gamma * self._geometry.exploration
        return State(cumulative_loss, mixed)
