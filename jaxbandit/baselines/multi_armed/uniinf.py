"""Chen, Huang, Dai and Huang (2025)."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Horizon, Positive
from jaxbandit.baselines.multi_armed.leader import Leader, SkipInfo, State
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.tsallis import solve_tsallis
from jaxbandit.policies.base import About


class UniINF(Leader):
    r"""uniINF of Chen, Huang, Dai and Huang (arXiv:2410.03284). It knows neither epsilon nor sigma.

    .. math::
        p &= \arg\min_p \langle L, p \rangle - S \sum_a \ln p_a, \text{ from } S = 4 \\
        C &= S / (4 (1 - p_A)) \\
        L_A &\gets L_A + \ell / p_A, \text{ unless } |\ell| \ge C \\
        S^2 &\gets S^2 + (\min(|\ell|, C) (1 - p_A))^2 / (K \ln T)

    The guarantee needs truncated non-negativity, as `HTINF`'s does. The rule was checked once
    against the paper.

    Args:
        num_arms: K, at least 2.
        horizon: T, at least 2.
        learning_rate_scale: multiplies the learning rate 1/S; C follows from the scaled rate.
        threshold_scale: multiplies C.
    """

    horizon: Horizon
    _: KW_ONLY
    threshold_scale: Positive = 1.0

    _knobs = "learning_rate_scale", "threshold_scale"
    _about = About(
        regime="both",
        knows="T",
        assumes="raw moment, truncated non-negativity",
        regret="K^(1-1/e) T^(1/e) polylog T; K D_min^(-1/(e-1)) log T log(1/D_min)",
        cost="K",
        source="Chen, Huang, Dai, Huang 2025",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_horizon(2)

    def _first_rate_state(self) -> CompensatedSum:
        """S^2."""
        return CompensatedSum.of(16)

    def _learning_rate(self, round: Array, rate_state: CompensatedSum) -> Array:
        return 1 / jnp.sqrt(rate_state.value)

    def _follow(self, scaled_loss: Array, offset: Any) -> tuple[Array, Any]:
        # The log barrier is the Tsallis regulariser's limit as alpha goes to 0.
        return solve_tsallis(scaled_loss, 1.0, offset)

    def _learn(
        self, state: State, arm: Array, loss: Array, p: Array
    ) -> tuple[Array, Any, SkipInfo]:
        # This is 1 - p, which for a loss that comes on time would cancel, and may be 0.
        played, now = is_arm(arm, self.num_arms), state.probabilities
        rest = jnp.maximum(jnp.where(played, now - p, now).sum(), 0)
        size, limit = jnp.abs(loss) * rest, self.threshold_scale / (4 * state.learning_rate)
        skipped = size >= limit
        growth = jnp.minimum(size, limit) ** 2 / (self.num_arms * jnp.log(self.horizon))
        estimate = jnp.where(played & ~skipped, loss / p, 0)
        info = SkipInfo(state.learning_rate, limit / rest, skipped)
        return estimate, state.rate_state.add(growth), info
