"""Auer, Cesa-Bianchi, Freund and Schapire (2002)."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Horizon
from jaxbandit.baselines.multi_armed.leader import Leader
from jaxbandit.numerics.arms import or_nan
from jaxbandit.numerics.powers import exp2
from jaxbandit.policies.base import About


class Exp3(Leader):
    r"""Exp3 of Auer, Cesa-Bianchi, Freund and Schapire (2002), for losses in [0, 1].

    This is the form on losses, with no uniform mixing (Bubeck and Cesa-Bianchi 2012):

    .. math::
        p &= \operatorname{softmax}(-\eta_t L), \text{ then } L_A \gets L_A + \ell / p_A \\
        \eta_t &= \sqrt{\ln K / (t K)}, \text{ or } \sqrt{2 \ln K / (T K)} \text{ given a horizon}

    Losses outside [0, 1] are used as they are, with no guarantee. The rate for a known horizon was
    checked against a restatement; the update and the anytime rate are unconfirmed.

    Args:
        num_arms: K, at least 2.
        horizon: T, for the constant rate.
        learning_rate_scale: multiplies eta.
    """

    _: KW_ONLY
    horizon: Horizon | None = None

    _about = About(
        regime="adversarial",
        knows="nothing",
        assumes="losses in [0, 1]",
        regret="sqrt(K T log K)",
        cost="K",
        source="Auer, Cesa-Bianchi, Freund, Schapire 2002",
        caveats="The form on losses, with no uniform mixing. The update and the anytime rate are "
        "unconfirmed.",
    )

    def _learning_rate(self, round: Array, rate_state: Any) -> Array:
        rounds = round if self.horizon is None else self.horizon / 2
        return jnp.sqrt(math.log(self.num_arms) / self.num_arms / rounds)

    def _follow(self, scaled_loss: Array, offset: Any) -> tuple[Array, Any]:
        # An overflowed total must mark the run, but its exponential would be a harmless 0.
        weights = or_nan(exp2(-scaled_loss / math.log(2)), scaled_loss)
        return weights * (1 / weights.sum()), ()
