"""Foster and Rakhlin, 2020."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive
from jaxbandit.baselines.contextual._ridge import Ridge, State
from jaxbandit.core.context import Context
from jaxbandit.numerics.arms import is_arm
from jaxbandit.policies.base import About
from jaxbandit.policies.linear_contextual import least_available


class SquareCB(Ridge):
    """SquareCB (Foster and Rakhlin, ICML 2020), on ridge regression.

    The regression predicts a loss y_a for each arm, and b is the arm of the least. Each other arm
    has probability 1 / (K + gamma (y_a - y_b)), and b has the rest. K counts the available arms.
    After n losses gamma = gamma_scale sqrt(n), as in Foster's code for Vowpal Wabbit; the paper
    fixes gamma from the horizon. It has no guarantee under heavy tails.

    `info` has the loss that it `predicted` for the arm played.

    Args:
        num_arms: K.
        shared_dimension: d, for a model of each arm on `context.shared`.
        feature_dimension: d, for one model of all the arms on `context.features`.
        ridge: the regression's penalty.
        intercept: whether to append a constant 1 to the features.
        gamma_scale: in the unit of 1 / loss. A larger one explores less.
    """

    _: KW_ONLY
    gamma_scale: Positive = 10.0

    _knobs: ClassVar[tuple[str, ...]] = ("gamma_scale",)
    _about = About(
        regime="contextual",
        knows="scale of losses and features",
        assumes="bounded losses, linear means",
        regret="(K d T)^(1/2), up to logs",
        cost="K d + d^2",
        source="Foster, Rakhlin 2020",
        caveats="No guarantee under heavy tails. The rule and the growing gamma follow Foster's "
        "code, and were not checked against the paper.",
    )

    def probabilities(self, state: State, context: Context) -> Array:
        state, (x, available) = self._checked(state), self._read(context)
        predicted = self._predictions(state, x)
        leader = least_available(predicted, available)
        gamma = self.gamma_scale * jnp.sqrt(state.seen.astype(float))
        others = 1 / (available.sum().astype(float) + gamma * (predicted - predicted[leader]))
        is_leader = is_arm(leader, self.num_arms)
        others = jnp.where(available & ~is_leader, others, 0)
        return jnp.where(is_leader, 1 - others.sum(), others)
