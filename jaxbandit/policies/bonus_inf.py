"""Algorithm 1: best of both worlds for heavy-tailed multi-armed bandits."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core import checks
from jaxbandit.core.pytree import static
from jaxbandit.numerics.arms import is_arm, largest_and_rest
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.tsallis import solve_tsallis, tsallis_residual
from jaxbandit.policies.base import About
from jaxbandit.policies.framework import BonusFTRL, Plan
from jaxbandit.policies.practical import practical_knobs


class BonusINF(BonusFTRL):
    r"""Algorithm 1 of Zhao, Ito and Li (arXiv:2508.13679). It needs no horizon.

    With :math:`\alpha = 1/\epsilon`, :math:`r = 1/(1 - \alpha)`, A the arm played, and losses in
    units of sigma^(1/epsilon), so that the paper's sigma is 1:

    .. math::
        \beta_t &= \max(8 r K^{1/r}, t^\alpha) \\
        q_t &= \text{FTRL with the $\alpha$-Tsallis entropy} \\
        q_* &= \min(\max q, 1 - \max q) \\
        s_a &= (1 - \alpha) \beta_t \min(q_a, q_*)^{\alpha - 1} / 8 \\
        p_t &= (1 - \gamma_t) q_t + \gamma_t / K, \quad \gamma_t = K (\min_a s_a)^{-r} \\
        \hat\ell_a &= \mathbb{1}[a = A] \ell / p_a, \text{ and zero if its size is over } s_a \\
        b_a &= (p_a s_a)^{1 - \epsilon}

    `BonusFTRL` does the mixing, the clipping and the sums. The defaults play the paper's
    distributions. Off default, the proofs do not apply, and gamma_t is capped at 1.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        learning_rate_scale: multiplies the learning rate 1/beta_t.
        threshold_scale: multiplies s; gamma and the bonus follow from the scaled s.
        bonus_scale: multiplies the bonus; 0 turns it off.
        beta_schedule: an optax schedule in place of beta_t. It gets the count of past rounds, from
            0, and gives beta in units of sigma^(1/epsilon).

    >>> policy = jb.BonusINF(num_arms=2, epsilon=2.0, sigma=1.0)
    >>> state, info = policy.update(policy.init(), arm=0, loss=0.5)
    >>> print(f"{info.gamma:.2f} {policy.probabilities(state)[0]:.3f}")
    0.50 0.492
    """

    num_arms: int = static()
    epsilon: float | Array
    sigma: float | Array
    _: KW_ONLY
    beta_schedule: Callable[[Array], float | Array] | None = static(default=None, kw_only=True)

    _about = About(
        regime="both",
        knows="epsilon, sigma",
        assumes="raw moment",
        regret="K^(1-1/e) T^(1/e); sum_a D_a^(-1/(e-1)) log T",
        cost="K",
        source="Zhao, Ito, Li 2025, Algorithm 1",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(num_arms=checks.num_arms(self.num_arms))
        if self.beta_schedule is not None:
            if not callable(self.beta_schedule):
                raise ValueError(
                    "beta_schedule must be a function of the count of rounds, such as "
                    f"optax.constant_schedule(100.0), got {self.beta_schedule!r}"
                )
            checks.positive("beta_schedule(0)", _call_schedule(self.beta_schedule, jnp.int32(0)))

    @classmethod
    def practical(
        cls, num_arms: int, epsilon: float | Array, sigma: float | Array, **options: Any
    ) -> Self:
        """The algorithm with tuned knobs, which `options` override. The proofs do not cover it."""
        return cls(num_arms, epsilon, sigma, **practical_knobs("BonusINF", epsilon) | options)

    def plan_round(
        self, round: Array, cumulative_loss: Array, rate_state: Any, last: Plan | None
    ) -> Plan:
        r = self._tsallis_order()
        # Line 3: beta_t.
        beta = self._beta(round) / self.learning_rate_scale

        # Line 4: q_t, whose conditions for a minimum are q^(alpha - 1) = L / beta_t + offset.
        scaled_loss = cumulative_loss * (1 / beta)
        solution = solve_tsallis(scaled_loss, r, 1.0 if last is None else last.solution.offset)

        # Line 5: s_t. The power alpha - 1 = -1/r is negative, so min(q, q_*) becomes a max.
        q_star = jnp.minimum(*largest_and_rest(solution.q))
        q_power, q_star_power = scaled_loss + solution.offset, power(q_star, -1 / r)
        scale = self.threshold_scale * beta / (8 * r)
        threshold = scale * jnp.maximum(q_power, q_star_power)

        # Line 6: gamma_t, from the threshold of the leading arm, which is the least.
        # The cap only prevents an overflow.
        gamma = self.num_arms * q_star * jnp.minimum(power(scale, -r), 1e30)
        return Plan(solution, beta, threshold, gamma)

    def estimate_and_bonus(
        self, plan: Plan, p: Array, arm: Array, loss: Array
    ) -> tuple[Array, Array]:
        # Line 8, with one division in place of K.
        is_played = is_arm(arm, self.num_arms)
        estimate = jnp.where(is_played, loss / jnp.where(is_played, p, 0).sum(), 0)
        return estimate, power(p * plan.threshold, 1 - self.epsilon)

    def solver_residual(self, cumulative_loss: Array, plan: Plan) -> Array:
        return tsallis_residual(cumulative_loss / plan.beta, self._tsallis_order(), plan.solution)

    def _tsallis_order(self) -> float | Array:
        """r = 1/(1 - alpha)."""
        return self.epsilon / (self.epsilon - 1)

    def _beta(self, round: Array) -> Array:
        if self.beta_schedule is not None:
            beta = jnp.asarray(_call_schedule(self.beta_schedule, round - 1), float)
            return jnp.where(beta > 0, beta, jnp.nan)
        r = self._tsallis_order()
        return jnp.maximum(8 * r * self.num_arms ** (1 / r), power(round, 1 / self.epsilon))


def _call_schedule(schedule: Callable[[Array], float | Array], count: Array) -> float | Array:
    # optax mixes the integer count with floats, which strict promotion forbids.
    with jax.numpy_dtype_promotion("standard"):
        return schedule(count)
