"""Auer, Cesa-Bianchi and Fischer (2002)."""

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.base import divisor
from jaxbandit.baselines.multi_armed.index import IndexPolicy, Info, State
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About


class UCB1(IndexPolicy):
    r"""UCB1 of Auer, Cesa-Bianchi and Fischer (2002), for i.i.d. losses in [0, 1].

    It plays each arm once, and then in round t the arm with the least

    .. math::
        \text{mean}_a - \sqrt{2 \ln(t - 1) / n_a}

    Losses outside [0, 1] are used as they are, with no guarantee. The rule was checked against
    restatements, not the paper.

    Args:
        num_arms: K, at least 2.
        radius_scale: multiplies the square root. For losses in a range of length R, use R.
    """

    _about = About(
        regime="stochastic",
        knows="nothing",
        assumes="losses in [0, 1]",
        regret="sum_a log T / D_a",
        cost="K",
        source="Auer, Cesa-Bianchi, Fischer 2002",
        caveats="Checked against restatements, not the paper.",
    )

    def _no_samples(self) -> CompensatedSum:
        return CompensatedSum.zeros(self.num_arms)

    def _observe(self, state: State, arm: Array, loss: Array) -> State:
        totals = state.samples.add(jnp.where(is_arm(arm, self.num_arms), loss, 0))
        return state._replace(samples=totals)

    def _assess(self, state: State) -> Info:
        confidence = 2 * jnp.log(divisor(state.round - 1))
        pulls = divisor(state.pulls)
        return Info(state.samples.value / pulls, jnp.sqrt(confidence / pulls), state.pulls == 0)
