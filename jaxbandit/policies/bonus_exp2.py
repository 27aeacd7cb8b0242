"""Algorithm 2: adversarial heavy-tailed linear bandits."""

import math
import warnings
from dataclasses import KW_ONLY, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxbandit.core import checks
from jaxbandit.core.pytree import RenewsDefaults
from jaxbandit.numerics.least_squares import products_and_variances
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.shannon import solve_shannon
from jaxbandit.policies.base import About
from jaxbandit.policies.framework import BonusFTRL, Plan
from jaxbandit.policies.geometry import Geometry, prepare_arms
from jaxbandit.policies.practical import practical_knobs


class BonusExp2(BonusFTRL, RenewsDefaults):
    r"""Algorithm 2 of Zhao, Ito and Li (arXiv:2508.13679), for a known horizon T.

    With d the rank of the features, A the arm played, and losses in units of sigma^(1/epsilon):

    .. math::
        \beta &= (d^{\epsilon/2} T / \log K)^{1/\epsilon}, \quad s = \beta / 2 \\
        q_t &= \text{FTRL with the Shannon entropy} \\
        p_t &= (1 - \gamma) q_t + \gamma p_0, \quad \gamma = \min(1, d / s^2) \\
        S &= \sum_a p_a \phi_a \phi_a^\top \\
        \hat\ell_a &= \phi_a^\top S^{-1} \phi_A \ell, \text{ and zero if its size is over } s \\
        b_a &= s^{1 - \epsilon} (\phi_a^\top S^{-1} \phi_a)^{\epsilon/2}

    The cap on gamma is ours; at the defaults it acts only for a tiny T. Off default, the proofs do
    not apply.

    Args:
        features: [K, columns], one row an arm. Columns may be dependent or badly scaled.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        horizon: T, which sets beta. Playing past it warns, except in your own compiled code.
        exploration: p_0; by default the G-optimal design.
        learning_rate_scale: multiplies the learning rate 1/beta.
        threshold_scale: multiplies s; gamma and the bonus follow from the scaled s.
        bonus_scale: multiplies the bonus; 0 turns it off.

    >>> policy = jb.BonusExp2([[1, 0], [0, 1], [0.5, 0.5]], epsilon=1.5, sigma=1.0, horizon=10**4)
    >>> policy.exploration
    array([0.5, 0.5, 0. ])
    """

    features: npt.ArrayLike
    epsilon: float | Array
    sigma: float | Array
    horizon: float | Array
    _: KW_ONLY
    exploration: npt.ArrayLike | None = None
    _geometry: Geometry = field(init=False)

    _about = About(
        regime="adversarial",
        knows="epsilon, sigma, T",
        assumes="raw moment, linear means",
        regret="(log K)^(1-1/e) d^(1/2) T^(1/e)",
        cost="K d^2",
        source="Zhao, Ito, Li 2025, Algorithm 2",
        caveats="gamma is capped at 1.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        features, geometry = prepare_arms(self.features, self.exploration, affine=False)
        self._set(features=features, exploration=geometry.exploration, _geometry=geometry)
        self._set(horizon=checks.traceable_horizon(self.horizon))

    @classmethod
    def practical(
        cls,
        features: npt.ArrayLike,
        epsilon: float | Array,
        sigma: float | Array,
        horizon: float | Array,
        **options: Any,
    ) -> Self:
        """The algorithm with tuned knobs, which `options` override. The proofs do not cover it."""
        return cls(
            features, epsilon, sigma, horizon, **practical_knobs("BonusExp2", epsilon) | options
        )

    @property
    def num_arms(self) -> int:
        return np.shape(self.features)[0]

    def check_horizon(self, horizon: int) -> None:
        if not checks.is_traced(self.horizon) and horizon > (planned := int(np.min(self.horizon))):
            warnings.warn(
                f"this {type(self).__name__} is playing past its horizon of {planned:,}, at a "
                "learning rate that is too high for longer; build it with the horizon that it will "
                "play",
                stacklevel=2,
            )

    def plan_round(
        self, round: Array, cumulative_loss: Array, rate_state: Any, last: Plan | None
    ) -> Plan:
        if last is not None:
            # Line 3: q_t.
            return last._replace(solution=solve_shannon(cumulative_loss, last.beta))
        # Line 1: beta, s and gamma, which never change.
        dimension = self._geometry.dimension
        beta = dimension**0.5 * (self.horizon / math.log(self.num_arms)) ** (1 / self.epsilon)
        beta = beta / self.learning_rate_scale
        threshold = self.threshold_scale * beta / 2
        return Plan(solve_shannon(cumulative_loss, beta), beta, threshold, dimension / threshold**2)

    def exploration_distribution(self) -> float | Array:
        return jnp.asarray(self.exploration, float)

    def estimate_and_bonus(
        self, plan: Plan, p: Array, arm: Array, loss: Array
    ) -> tuple[Array, Array]:
        # Line 6, from phi_a' S^-1 phi_A and phi_a' S^-1 phi_a.
        products, variances = products_and_variances(self._geometry.vectors, p, arm)
        bonus = plan.threshold * power(variances * (1 / plan.threshold**2), self.epsilon / 2)
        return products * loss, bonus
