"""Huang, Dai and Huang (2022): Tsallis-INF that skips large losses."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Epsilon, Horizon, Positive
from jaxbandit.baselines.multi_armed.leader import Leader, SkipInfo, State
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.tsallis import solve_tsallis
from jaxbandit.policies.base import About

_ASSUMES = "raw moment, truncated non-negativity"


class _SkippingINF(Leader):
    """The rule at epsilon = 2 and sigma = 1."""

    _: KW_ONLY
    threshold_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = "learning_rate_scale", "threshold_scale"

    def _learning_rate(self, round: Array, rate_state: Any) -> Array:
        return 1 / jnp.sqrt(round)

    def _largest_step(self, p: Array) -> Array:
        """theta p^(1/epsilon): the most that eta |loss| may be."""
        return (1 - 2 ** (-1 / 3)) * jnp.sqrt(p)

    def _learn(
        self, state: State, arm: Array, loss: Array, p: Array
    ) -> tuple[Array, Any, SkipInfo]:
        threshold = self.threshold_scale * self._largest_step(p) / state.learning_rate
        skipped = jnp.abs(loss) > threshold
        estimate = jnp.where(is_arm(arm, self.num_arms) & ~skipped, loss / p, 0)
        return estimate, (), SkipInfo(state.learning_rate, threshold, skipped)


class HTINF(_SkippingINF):
    r"""HTINF of Huang, Dai and Huang (arXiv:2201.11921). With u = sigma^(1/epsilon):

    .. math::
        \eta_t &= 1 / (u t^{1/\epsilon}) \\
        p &= \arg\min_p \eta_t \langle L, p \rangle - \epsilon \sum_a p_a^{1/\epsilon} \\
        L_A &\gets L_A + \ell / p_A, \text{ unless } |\ell| > \theta p_A^{1/\epsilon} / \eta_t \\
        \theta &= \min(1 - 2^{-(\epsilon - 1)/(2 \epsilon - 1)},
            (2 - 2/\epsilon)^{1/(2 - \epsilon)})

    The guarantee needs truncated non-negativity: E[loss; |loss| > M] >= 0 on the best arm, for all
    M. The rule was checked against an implementation, not the paper. Using one t for both p and the
    threshold, and having no warm-up, are unconfirmed.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon. The paper's sigma is u.
        learning_rate_scale: multiplies eta; the threshold follows from the scaled eta.
        threshold_scale: multiplies the threshold.
    """

    epsilon: Epsilon
    sigma: Positive

    _about = About(
        regime="both",
        knows="epsilon, sigma",
        assumes=_ASSUMES,
        regret="K^(1-1/e) T^(1/e); sum_a D_a^(-1/(e-1)) log T",
        cost="K",
        source="Huang, Dai, Huang 2022",
        caveats="Checked against an implementation, not the paper. One t for both the distribution "
        "and the threshold, and no warm-up, are unconfirmed.",
    )

    def _learning_rate(self, round: Array, rate_state: Any) -> Array:
        return power(round, -1 / self.epsilon) / self.sigma ** (1 / self.epsilon)

    def _follow(self, scaled_loss: Array, offset: Any) -> tuple[Array, Any]:
        return solve_tsallis(scaled_loss, self.epsilon / (self.epsilon - 1), offset)

    def _largest_step(self, p: Array) -> Array:
        e = self.epsilon
        # At e = 2 the second term is 1 to any power, and the first is the smaller.
        second = (2 - 2 / e) ** (1 / jnp.maximum(2 - e, 1e-6))
        theta = jnp.minimum(1 - 2 ** ((1 - e) / (2 * e - 1)), second)
        return theta * power(p, 1 / e)


class OptHTINF(_SkippingINF):
    """The optimistic HTINF of Huang, Dai and Huang (arXiv:2201.11921), also called OptTINF.

    It is `HTINF` with epsilon = 2 and sigma = 1, whatever the truth, so its play depends on the
    unit of loss. That definition is unconfirmed; the order of its regret agrees with Table 1 of
    Genalti, Marsigli, Gatti and Metelli (COLT 2024).

    Args:
        num_arms: K, at least 2.
        learning_rate_scale, threshold_scale: as in `HTINF`.
    """

    _about = About(
        regime="both",
        knows="nothing",
        assumes=_ASSUMES,
        regret="K^((e-1)/2) T^((3-e)/2); sum_a D_a^(-(3-e)/(e-1)) log T",
        cost="K",
        source="Huang, Dai, Huang 2022",
        caveats="Its definition, as HTINF with epsilon = 2 and sigma = 1, is unconfirmed.",
    )


class Budget(NamedTuple):
    doublings: Array  # J
    spent: CompensatedSum  # S


class AdaTINF(_SkippingINF):
    r"""AdaTINF of Huang, Dai and Huang (arXiv:2201.11921): `OptHTINF` with a doubling trick.

    .. math::
        \eta_t &= 1 / (2^J \sqrt t), \text{ from } J = 0 \\
        c &= \ell \text{ if it was skipped, and otherwise } 2 \eta_t \ell^2 / \sqrt{p_A} \\
        S &\gets S + c \\
        J &\gets \max(J + 1, \lceil \log_2(c / W) \rceil + 1) \text{ and } S \gets c,
            \text{ if } S > 2^J W \\
        W &= \sqrt{K (T + 1)}

    The rule was checked against an implementation, not the paper. The jump in J is unconfirmed:
    that implementation divides by W^2, which would let the restarted S exceed its new budget. The
    caveats of `HTINF` apply too.

    Args:
        num_arms: K, at least 2.
        horizon: T.
        learning_rate_scale: multiplies eta; the threshold and the cost follow from the scaled eta.
        threshold_scale: multiplies the threshold.
    """

    horizon: Horizon

    _about = About(
        regime="adversarial",
        knows="T",
        assumes=_ASSUMES,
        regret="K^(1-1/e) T^(1/e)",
        cost="K",
        source="Huang, Dai, Huang 2022",
        caveats="Checked against an implementation, not the paper. The size of a jump in the "
        "doubling trick, one t for both the distribution and the threshold, and no warm-up, are "
        "unconfirmed.",
    )

    def _first_rate_state(self) -> Budget:
        return Budget(jnp.int32(0), CompensatedSum.zeros())

    def _learning_rate(self, round: Array, rate_state: Budget) -> Array:
        return jnp.exp2(-rate_state.doublings.astype(float)) / jnp.sqrt(round)

    def _learn(
        self, state: State, arm: Array, loss: Array, p: Array
    ) -> tuple[Array, Budget, SkipInfo]:
        estimate, _, info = super()._learn(state, arm, loss, p)
        doublings, spent = state.rate_state
        stability = 2 * state.learning_rate * loss * loss / jnp.sqrt(p)
        cost = jnp.where(info.clipped, loss, stability)
        spent, allowance = spent.add(cost), jnp.sqrt(self.num_arms * (self.horizon + 1))
        is_over = spent.value > jnp.exp2(doublings.astype(float)) * allowance
        jump = jnp.ceil(jnp.log2(jnp.maximum(cost / allowance, 1))).astype(jnp.int32) + 1
        budget = Budget(
            jnp.where(is_over, jnp.maximum(doublings + 1, jump), doublings),
            CompensatedSum(
                jnp.where(is_over, cost, spent.value), jnp.where(is_over, 0, spent.error)
            ),
        )
        return estimate, budget, info
