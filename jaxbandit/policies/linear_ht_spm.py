"""Algorithm 3 with the variance-reduced estimator: best of both worlds for linear bandits."""

import math
from dataclasses import KW_ONLY, field
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxbandit.core import checks
from jaxbandit.core.pytree import RenewsDefaults, static
from jaxbandit.core.registry import is_built_in
from jaxbandit.numerics.arms import largest_and_rest
from jaxbandit.numerics.hybrid import Regularisers
from jaxbandit.numerics.least_squares import products_and_leader_moments
from jaxbandit.numerics.pairwise import absolute_moments
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.whitening import centre, products_with, whiten
from jaxbandit.policies.base import About
from jaxbandit.policies.framework import Plan
from jaxbandit.policies.geometry import Geometry, prepare_arms
from jaxbandit.policies.ht_spm import CONSTANT_LIMITS, Algorithm3, q_star
from jaxbandit.policies.practical import linear_ht_spm_knobs

# Past this many arms the sums over pairs take most of a round's time.
_MOST_ARMS_FOR_PAIRS = 256


class LinearHTSPM(Algorithm3, RenewsDefaults):
    r"""Algorithm 3 of Zhao, Ito and Li (arXiv:2508.13679) for linear bandits. It needs no horizon.

    This is `HTSPM` with the parts below. Losses are in units of u = sigma^(1/epsilon), the features
    are centred at their mean under :math:`p_t`, V is their covariance, A is the arm played, and
    :math:`c_{ab} = \phi_a^\top V^{-1} \phi_b`:

    .. math::
        s &= (1 - \alpha) \beta_t q_*^{\alpha - 1} / 8, \quad \gamma_t = 4 d / s^2 \\
        \hat\ell_a &= c_{aA} \ell, \text{ and zero if its size is over } s \\
        b_a &= s^{1 - \epsilon} \sum_b p_b |c_{ab}|^\epsilon \\
        z &= (1 - \alpha)^{1 - \epsilon} q_*^{(\epsilon - 1)(1 - \alpha)} d^{\epsilon/2}
            (1 - \max p)^{2 - \epsilon} \\
        w &= d q_*^{2 - 2 \alpha} / (1 - \alpha)^2

    Two departures from the paper. V is singular for one-hot features or an intercept, so we work in
    the affine hull of the arms, and d is its dimension. And for sigma > 1, rescaling the losses
    replaces max(sigma^(3/epsilon), sigma) in beta-bar by sigma. Off default, the proofs do not
    apply, and gamma_t is capped at 1.

    The sum in the bonus runs over all pairs of arms. Past a few hundred arms, use `bonus="leader"`,
    which costs K d^2 a round. With L the likeliest arm and P its probability, it takes this bound
    on the sum in its place. It is ours and not the paper's; docs/many-arms.md has the argument.

    .. math::
        P |c_{aL}|^\epsilon + (1 - P)^{1 - \epsilon/2} (c_{aa} - P c_{aL}^2)^{\epsilon/2}

    Args:
        features: [K, columns], one row an arm. Columns may be dependent or badly scaled.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        bonus: "pairs", the paper's, or "leader". They are equal at epsilon = 2.
        exploration: p_0; by default the design that maximises log det of the covariance.
        alpha: by default max(1/2, 1 - 1/log K).
        alpha_bar: by default (epsilon - 1)(1 - alpha).
        beta_1: in units of u. By default sqrt(512 d) 2^(alpha - 1) / (1 - alpha), the least that
            keeps gamma_t <= 1/2 whatever q is.
        beta_bar: in units of u. By default 64 (1 - alpha)^-3 d^epsilon beta_1^(1 - epsilon).
        learning_rate_scale: multiplies the learning rate 1/beta_t. The recursion for beta_t runs
            on the unscaled value.
        threshold_scale: multiplies s; gamma and the bonus follow from the scaled s.
        bonus_scale: multiplies the bonus; 0 turns it off.
        beta_bar_scale: multiplies beta-bar; 0 leaves one regulariser.

    >>> policy = jb.LinearHTSPM(np.eye(3), epsilon=2.0, sigma=1.0)
    >>> state, info = policy.update(policy.init(), arm=0, loss=1.0)
    >>> print(f"{info.beta:.2f} {info.gamma:.3f}")
    45.25 0.333
    """

    features: npt.ArrayLike
    epsilon: float | Array
    sigma: float | Array
    _: KW_ONLY
    exploration: npt.ArrayLike | None = None
    alpha: float | Array | None = None
    alpha_bar: float | Array | None = None
    beta_1: float | Array | None = None
    beta_bar: float | Array | None = None
    bonus: Literal["pairs", "leader"] = static(default="pairs", kw_only=True)
    _geometry: Geometry = field(init=False)

    _about = About(
        regime="both",
        knows="epsilon, sigma",
        assumes="raw moment, linear means",
        regret="(log K)^(1-1/e) d^(1/2) T^(1/e); (d^(e/2) / D)^(1/(e-1)) log K log T",
        cost="K^2 d; K d^2 at e = 2 or with the leader bonus",
        source="Zhao, Ito, Li 2025, Algorithm 3",
        caveats="Works in the affine hull of the arms; beta-bar is that of the rescaled losses.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_built_in(self) and self.bonus in ("pairs", None):
            # A checkpoint lists every field of a user's subclass, and those from before this field
            # lack it. They still match, because None counts as absent.
            self._set(bonus=None)
        else:
            checks.choice("bonus", self.bonus, "pairs", "leader")
        features, geometry = prepare_arms(self.features, self.exploration, affine=True)
        self._set(features=features, exploration=geometry.exploration, _geometry=geometry)
        for name, limits in CONSTANT_LIMITS.items():
            if getattr(self, name) is not None:
                self._set(**{name: checks.number(name, getattr(self, name), **limits)})
        self._set(alpha=self._alpha_or_default())

    @classmethod
    def practical(
        cls, features: npt.ArrayLike, epsilon: float | Array, sigma: float | Array, **options: Any
    ) -> Self:
        """The algorithm with tuned knobs, which `options` override. The proofs do not cover it.

        With `bonus="leader"` the knobs depend on the number of arms, and hold up to many thousands.
        """
        knobs = linear_ht_spm_knobs(features, epsilon, options.get("bonus"))
        return cls(features, epsilon, sigma, **knobs | options)

    @property
    def num_arms(self) -> int:
        return np.shape(self.features)[0]

    def _advice(self) -> str | None:
        """What `jb.explain` suggests, if anything."""
        is_quadratic = self.bonus != "leader" and np.any(self.epsilon != 2)
        if not is_quadratic or self.num_arms <= _MOST_ARMS_FOR_PAIRS:
            return None
        return (
            f"The bonus sums over all pairs of the {self.num_arms:,} arms in every round. "
            'Pass bonus="leader" for one whose cost is linear in the arms (docs/many-arms.md).'
        )

    def _alpha_or_default(self) -> float | Array:
        if self.alpha is None:
            return np.float64(max(0.5, 1 - 1 / math.log(self.num_arms)))
        return self.alpha

    def _first_regularisers(self) -> Regularisers:
        alpha_bar, beta_1, beta_bar = self.alpha_bar, self.beta_1, self.beta_bar
        alpha, epsilon, dimension = self._alpha_or_default(), self.epsilon, self._geometry.dimension
        if alpha_bar is None:
            alpha_bar = (epsilon - 1) * (1 - alpha)
        if beta_1 is None:
            beta_1 = (512 * dimension) ** 0.5 * 2 ** (alpha - 1) / (1 - alpha)
        if beta_bar is None:
            beta_bar = 64 / (1 - alpha) ** 3 * dimension**epsilon * beta_1 ** (1 - epsilon)
        return Regularisers(alpha, beta_1, alpha_bar, beta_bar)

    def exploration_distribution(self) -> Array:
        return jnp.asarray(self.exploration, float)

    def _threshold_and_gamma(self, beta: Array, q: Array) -> tuple[Array, Array]:
        alpha = self._alpha_or_default()
        threshold = self.threshold_scale * ((1 - alpha) * beta * power(q_star(q), alpha - 1) / 8)
        return threshold, 4 * self._geometry.dimension / threshold**2

    def estimate_and_bonus(
        self, plan: Plan, p: Array, arm: Array, loss: Array
    ) -> tuple[Array, Array]:
        # Line 7. The inner products of the centred and whitened features are the c_ab.
        vectors = self._geometry.vectors
        if self.bonus == "leader":
            products, moments = products_and_leader_moments(vectors, p, arm, self.epsilon)
        else:
            whitened = whiten(centre(vectors, p), p)
            products = products_with(whitened, arm)
            moments = absolute_moments(whitened, p, self.epsilon)
        return products * loss, power(plan.threshold, 1 - self.epsilon) * moments

    def _z_and_w(self, plan: Plan, p: Array) -> tuple[Array, Array]:
        alpha, epsilon, dimension = self._alpha_or_default(), self.epsilon, self._geometry.dimension
        # z and w are both powers of this, which is beta_t / (8 s) before `threshold_scale`.
        ratio = power(q_star(plan.solution.q), 1 - alpha) / (1 - alpha)
        _, rest = largest_and_rest(p)
        z = power(ratio, epsilon - 1) * dimension ** (epsilon / 2) * power(rest, 2 - epsilon)
        return z, dimension * ratio**2
