"""Li, Chu, Langford and Schapire, 2010."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import NonNegative
from jaxbandit.baselines.contextual._ridge import Ridge, State
from jaxbandit.core.context import Context
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.policies.base import About
from jaxbandit.policies.linear_contextual import least_available


class LinUCB(Ridge):
    """LinUCB (Li, Chu, Langford and Schapire, WWW 2010, Algorithm 1).

    With A = ridge I + sum x x' and b = sum loss x, it plays the available arm with the least
    x' A^-1 b - alpha sqrt(x' A^-1 x), and the first of them in a tie. It has no guarantee under
    heavy tails. Its prior mean is 0, so the level of the losses matters, as does every unit.

    `info` has the loss that it `predicted` for the arm played.

    Args:
        num_arms: K.
        shared_dimension: d, for a model of each arm on `context.shared`, as in the paper.
        feature_dimension: d, for one model of all the arms on `context.features`.
        ridge: the penalty, which is 1 in the paper.
        intercept: whether to append a constant 1 to the features.
        alpha: the width of the bonus, in the unit of the losses. The paper derives
            1 + sqrt(ln(2 / delta) / 2), and then tunes it.

    >>> policy, context = jb.baselines.LinUCB(2, shared_dimension=1), jb.Context(shared=[1.0])
    >>> state, _ = policy.update(policy.init(), 0, 0.5, context)
    >>> print(policy.probabilities(state, context))
    [0. 1.]
    """

    _: KW_ONLY
    alpha: NonNegative = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("alpha",)
    _about = About(
        regime="contextual",
        knows="scale of losses and features",
        assumes="bounded losses, linear means",
        regret="no proof for a constant alpha",
        cost="K d^2",
        source="Li, Chu, Langford, Schapire 2010",
        caveats="No guarantee under heavy tails. The level of the losses changes its play.",
    )

    def probabilities(self, state: State, context: Context) -> Array:
        return is_arm(self._best(state, context), self.num_arms).astype(float)

    def select_from_bits(self, state: State, bits: RandomBits, context: Context) -> Array:
        return self._best(state, context)

    def _best(self, state: State, context: Context) -> Array:
        state, (x, available) = self._checked(state), self._read(context)
        widths = jnp.sqrt(jnp.square(self._whitened(state, x)).sum(1))
        return least_available(self._predictions(state, x) - self.alpha * widths, available)
