"""Agrawal and Goyal, 2013, for features that change."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive
from jaxbandit.baselines.contextual._ridge import Ridge, State
from jaxbandit.baselines.multi_armed.thompson import several
from jaxbandit.core.context import Context
from jaxbandit.environments.noise import standard_normal
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.policies.base import About
from jaxbandit.policies.linear_contextual import least_available


class LinTS(Ridge):
    """Thompson sampling with linear means and contexts (Agrawal and Goyal, ICML 2013).

    With A = ridge I + sum x x' and b = sum loss x, each round draws theta from
    N(A^-1 b, v^2 A^-1), and plays the available arm with the least <x, theta>. With a model for
    each arm, each has its own draw. It has no guarantee under heavy tails, and states no
    probabilities.

    `info` has the loss that it `predicted` for the arm played.

    Args:
        num_arms: K.
        shared_dimension: d, for a model of each arm on `context.shared`.
        feature_dimension: d, for one model of all the arms on `context.features`, as in the paper.
        ridge: the penalty, which is 1 in the paper.
        intercept: whether to append a constant 1 to the features.
        posterior_scale: v. The noise's standard deviation gives the Bayesian posterior.
    """

    _: KW_ONLY
    posterior_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("posterior_scale",)
    _about = About(
        regime="contextual",
        knows="noise level, scale of features",
        assumes="sub-Gaussian noise, linear means",
        regret="d^2 T^(1/2), up to logs",
        cost="K d^2",
        source="Agrawal, Goyal 2013",
        caveats="No guarantee under heavy tails. The default v is far below the theorem's.",
    )

    def select_from_bits(self, state: State, bits: RandomBits, context: Context) -> Array:
        state, (x, available) = self._checked(state), self._read(context)
        whitened = self._whitened(state, x)
        if self._has_model_per_arm:
            # Only <x, theta> matters, so one number for each arm does in place of d.
            widths = jnp.sqrt(jnp.square(whitened).sum(1))
            noise = widths * standard_normal(several(bits, self.num_arms))
        else:
            noise = (whitened * standard_normal(several(bits, x.shape[1]))[None]).sum(1)
        drawn = self._predictions(state, x) + self.posterior_scale * noise
        return least_available(drawn, available)
