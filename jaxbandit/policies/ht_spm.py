"""Algorithm 3 in general: FTRL with two Tsallis regularisers and the HT-SPM learning rate."""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.pytree import RenewsDefaults, static
from jaxbandit.numerics.arms import largest_and_rest
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.hybrid import Regularisers, hybrid_residual, solve_hybrid
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.tsallis import tsallis_entropy
from jaxbandit.policies.framework import BonusFTRL, Plan, State

CONSTANT_LIMITS: dict[str, dict[str, float]] = {
    "alpha": {"above": 0, "below": 1},
    "alpha_bar": {"above": 0, "below": 1},
    "beta_1": {"above": 0},
    "beta_bar": {"at_least": 0},
}


class Algorithm3(BonusFTRL):
    """The round of the paper's Algorithm 3, line by line. Its `rate_state` is beta_t.

    The paper leaves lines 1, 4, 7 and 8 to each instance. They are the three abstract methods
    below and `estimate_and_bonus`.
    """

    _: KW_ONLY
    beta_bar_scale: float | Array = 1.0

    _knobs = (*BonusFTRL._knobs, "beta_bar_scale")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(beta_bar_scale=checks.number("beta_bar_scale", self.beta_bar_scale, at_least=0))

    def first_rate_state(self) -> CompensatedSum:
        # Line 1: beta_1. Its later steps can be too small for a plain float32 sum.
        return CompensatedSum.of(self._first_regularisers().beta)

    def plan_round(
        self, round: Array, cumulative_loss: Array, rate_state: CompensatedSum, last: Plan | None
    ) -> Plan:
        # Line 3: q_t, by FTRL with beta_t psi + beta_bar psi_bar.
        beta = rate_state.value / self.learning_rate_scale
        guess = None if last is None else last.solution
        solution = solve_hybrid(cumulative_loss, self._regularisers(beta), guess)
        # Line 4: s_t and gamma_t.
        threshold, gamma = self._threshold_and_gamma(beta, solution.q)
        return Plan(solution, beta, threshold, gamma)

    # Lines 5 to 7 are the same in all three algorithms, so `BonusFTRL` has them: it mixes p_t,
    # draws the arm, and adds the clipped estimate less the bonus to the cumulative loss.

    def next_rate_state(self, state: State, p: Array) -> CompensatedSum:
        # Line 8: z_t, w_t, and the entropy h_t = -psi(q_t).
        z, w = self._z_and_w(state.plan, p)
        solution, alpha = state.plan.solution, self._first_regularisers().alpha
        entropy = tsallis_entropy(solution.q, solution.log2_q, alpha)
        # Line 9: beta_{t+1}.
        beta = state.rate_state
        return beta.add(stability_penalty_matching(beta.value, self.epsilon, z, w, entropy))

    def solver_residual(self, cumulative_loss: Array, plan: Plan) -> Array:
        return hybrid_residual(cumulative_loss, self._regularisers(plan.beta), plan.solution)

    def _regularisers(self, beta: Array) -> Regularisers:
        first = self._first_regularisers()
        return first._replace(beta=beta, beta_bar=self.beta_bar_scale * first.beta_bar)

    @abc.abstractmethod
    def _first_regularisers(self) -> Regularisers:
        """Line 1: alpha, beta_1, alpha-bar and beta-bar, in units of sigma^(1/epsilon)."""

    @abc.abstractmethod
    def _threshold_and_gamma(self, beta: Array, q: Array) -> tuple[Array, Array]:
        """Line 4: s_t times `threshold_scale`, and the gamma_t that follows from it."""

    @abc.abstractmethod
    def _z_and_w(self, plan: Plan, p: Array) -> tuple[Array, Array]:
        """Line 8: the factors in the round's costs of stability and of exploration."""


def stability_penalty_matching(
    beta: Array, epsilon: float | Array, z: Array, w: Array, entropy: Array
) -> Array:
    """beta_{t+1} - beta_t under HT-SPM, the paper's learning rate for heavy tails.

    A round adds three terms to the bound on regret. Stability (with the bias of clipping) and
    exploration both fall as beta grows, but raising beta costs a penalty: the rise times the
    entropy of q. HT-SPM raises beta by the step whose penalty equals the other two terms.
    """
    stability, exploration = power(beta, 1 - epsilon) * z, w / beta**2
    return (stability + exploration) / entropy


def q_star(q: Array) -> Array:
    """The paper's q_*, which is min(max q, 1 - max q)."""
    return jnp.minimum(*largest_and_rest(q))


class BeforeThreshold(NamedTuple):
    """What the part `threshold` of `HTSPM` may read, in units of sigma^(1/epsilon)."""

    epsilon: float | Array
    alpha: float | Array
    parameters: Any
    beta: Array
    q: Array
    q_star: Array


class BeforeGamma(NamedTuple):
    """What the part `gamma` may read."""

    epsilon: float | Array
    alpha: float | Array
    parameters: Any
    beta: Array
    q: Array
    q_star: Array
    threshold: Array


class Round(NamedTuple):
    """What the parts `estimator`, `bonus`, `z` and `w` may read."""

    epsilon: float | Array
    alpha: float | Array
    parameters: Any
    beta: Array
    q: Array
    q_star: Array
    threshold: Array
    gamma: Array
    p: Array


# A function that serves as several parts may ask whether a later field is None.
for _stage in (BeforeThreshold, BeforeGamma):
    for _later in Round._fields[len(_stage._fields) :]:
        setattr(_stage, _later, None)


class HTSPM(Algorithm3, RenewsDefaults):
    r"""Algorithm 3 of Zhao, Ito and Li (arXiv:2508.13679), with its parts supplied by the caller.

    .. math::
        q_t &= \text{FTRL with } \beta_t \psi_\alpha + \bar\beta \psi_{\bar\alpha} \\
        p_t &= (1 - \gamma_t) q_t + \gamma_t p_0, \quad \gamma_t \text{ capped at } 1 \\
        \beta_{t+1} &= \beta_t + (\beta_t^{1 - \epsilon} z_t + w_t / \beta_t^2) / h_t \\
        h_t &= \Big(\sum_a q_a^\alpha - 1\Big) / \alpha

    Each part is a function of one run's `round`, which has the fields epsilon, alpha, parameters,
    beta, q and q_star, and then threshold, gamma and p once each is known. Write the parts for
    sigma = 1: the losses, beta_1 and beta_bar are all in units of sigma^(1/epsilon).
    docs/extending.md builds a whole instance.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        alpha, alpha_bar: the orders of the two Tsallis entropies, in (0, 1).
        beta_1, beta_bar: the first weight of the one, and the fixed weight of the other.
        threshold: round -> s_t, one number or [K].
        gamma: round -> gamma_t, the share of exploration.
        estimator: (round, arm, loss) -> [K], before clipping.
        bonus: round -> [K].
        z, w: round -> the stability and exploration terms.
        exploration: p_0; by default uniform.
        parameters: any pytree of numbers, handed to the parts and traced like the other numbers.
        learning_rate_scale, threshold_scale, bonus_scale, beta_bar_scale: as in `LinearHTSPM`.
    """

    num_arms: int = static()
    epsilon: float | Array
    sigma: float | Array
    _: KW_ONLY
    alpha: float | Array
    alpha_bar: float | Array
    beta_1: float | Array
    beta_bar: float | Array
    threshold: Callable[[BeforeThreshold], ArrayLike] = static(kw_only=True)
    gamma: Callable[[BeforeGamma], ArrayLike] = static(kw_only=True)
    estimator: Callable[[Round, Array, Array], Array] = static(kw_only=True)
    bonus: Callable[[Round], Array] = static(kw_only=True)
    z: Callable[[Round], ArrayLike] = static(kw_only=True)
    w: Callable[[Round], ArrayLike] = static(kw_only=True)
    exploration: npt.ArrayLike | None = None
    parameters: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        arms = checks.num_arms(self.num_arms)
        exploration = np.full(arms, 1 / arms) if self.exploration is None else self.exploration
        self._set(num_arms=arms, exploration=checks.distribution("exploration", exploration, arms))
        for name in CONSTANT_LIMITS:
            self._set(**{name: checks.number(name, getattr(self, name), **CONSTANT_LIMITS[name])})
        for name in ("threshold", "gamma", "estimator", "bonus", "z", "w"):
            if not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function, got {getattr(self, name)!r}")

    def _first_regularisers(self) -> Regularisers:
        return Regularisers(self.alpha, self.beta_1, self.alpha_bar, self.beta_bar)

    def exploration_distribution(self) -> Array:
        return jnp.asarray(self.exploration, float)

    def _threshold_and_gamma(self, beta: Array, q: Array) -> tuple[Array, Array]:
        known = self._before_threshold(beta, q)
        threshold = self._shaped("threshold", self.threshold(known), (), (self.num_arms,))
        threshold = self.threshold_scale * threshold
        return threshold, self._shaped("gamma", self.gamma(BeforeGamma(*known, threshold)), ())

    def estimate_and_bonus(
        self, plan: Plan, p: Array, arm: Array, loss: Array
    ) -> tuple[Array, Array]:
        round = self._played_round(plan, p)
        return self.estimator(round, arm, loss), self.bonus(round)

    def _z_and_w(self, plan: Plan, p: Array) -> tuple[Array, Array]:
        round = self._played_round(plan, p)
        return self._shaped("z", self.z(round), ()), self._shaped("w", self.w(round), ())

    def _before_threshold(self, beta: Array, q: Array) -> BeforeThreshold:
        return BeforeThreshold(self.epsilon, self.alpha, self.parameters, beta, q, q_star(q))

    def _played_round(self, plan: Plan, p: Array) -> Round:
        return Round(
            *self._before_threshold(plan.beta, plan.solution.q), plan.threshold, plan.gamma, p
        )
