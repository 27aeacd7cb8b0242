"""The paper's framework (section 3.2): FTRL on clipped loss estimates less a bonus.

Losses are divided by sigma^(1/epsilon) on the way in, so every formula here and in the three
instances is the paper's with sigma = 1.
"""

import abc
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.numerics.arms import or_nan
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import Policy
from jaxbandit.policies.sleeping import leader_among


class Plan(NamedTuple):
    """The part of a round that is computed before its arm is drawn."""

    solution: Any  # the solver's answer: q_t as `.q`, and its warm start for the next round
    beta: Array  # the inverse learning rate
    threshold: Array  # s_t, one number or [K]
    gamma: Array  # the share of exploration


class State(NamedTuple):
    round: Array  # the coming round, from 1
    cumulative_loss: CompensatedSum  # of clipped estimates less bonuses, shifted to have minimum 0
    plan: Plan
    rate_state: Any  # what an adaptive learning rate has accumulated


class Info(NamedTuple):
    """The round just played, in the units of the loss."""

    beta: Array  # the inverse learning rate
    gamma: Array  # the share of exploration
    threshold: Array  # [K]
    bonus: Array  # [K]
    estimate: Array  # [K], before clipping
    clipped: Array  # whether any arm's estimate was zeroed
    residual: Array  # the solver's relative error in q_t


class BonusFTRL(Policy, abc.ABC):
    r"""The framework of Zhao, Ito and Li (arXiv:2508.13679). Subclass it for a new algorithm.

    Each round it plays and learns as follows, with losses in units of sigma^(1/epsilon):

    .. math::
        p_t &= (1 - \gamma_t) q_t + \gamma_t p_0, \quad \gamma_t \text{ capped at } 1 \\
        L_a &\gets L_a + \hat\ell_a \mathbb{1}[|\hat\ell_a| \le s_a] - b_a

    `plan_round` gives :math:`q_t`, :math:`s` and :math:`\gamma_t` from the cumulative loss L, and
    `estimate_and_bonus` gives :math:`\hat\ell` and :math:`b` from the arm and its loss.

    A subclass declares `num_arms`, `epsilon` and `sigma`, and writes those two methods for
    sigma = 1. docs/extending.md builds one.

    Args:
        learning_rate_scale: for `plan_round` to divide beta_t by.
        threshold_scale: for `plan_round` to multiply s_t by.
        bonus_scale: multiplies the bonus; 0 turns it off.
    """

    _: KW_ONLY
    learning_rate_scale: float | Array = 1.0
    threshold_scale: float | Array = 1.0
    bonus_scale: float | Array = 1.0

    _knobs: ClassVar[tuple[str, ...]] = "learning_rate_scale", "threshold_scale", "bonus_scale"

    if TYPE_CHECKING:
        # Each instance declares these as fields, after its first argument.
        @property
        def epsilon(self) -> float | Array: ...
        @property
        def sigma(self) -> float | Array: ...

    def __post_init__(self) -> None:
        for name in ("epsilon", "sigma"):
            if not hasattr(self, name):
                raise ValueError(f"{type(self).__name__} must declare a field `{name}: float`")
        self._set(
            epsilon=checks.epsilon(self.epsilon),
            sigma=checks.positive("sigma", self.sigma),
            learning_rate_scale=checks.positive("learning_rate_scale", self.learning_rate_scale),
            threshold_scale=checks.positive("threshold_scale", self.threshold_scale),
            bonus_scale=checks.number("bonus_scale", self.bonus_scale, at_least=0),
        )

    @abc.abstractmethod
    def plan_round(
        self, round: Array, cumulative_loss: Array, rate_state: Any, last: Plan | None
    ) -> tuple[Any, ArrayLike, ArrayLike, ArrayLike]:
        """q_t, beta_t, s_t and gamma_t, as the tuple `(solution, beta, threshold, gamma)`.

        `round` counts from 1, and the least entry of `cumulative_loss` is 0. `last` is the plan of
        the round before, to start a solver from, or None in the first round.
        """

    @abc.abstractmethod
    def estimate_and_bonus(
        self, plan: Plan, p: Array, arm: Array, loss: Array
    ) -> tuple[Array, ArrayLike]:
        """The estimate [K] of the losses before clipping, and b_t, for an `arm` drawn from `p`."""

    def exploration_distribution(self) -> float | Array:
        """p_0, by default uniform."""
        return 1 / self.num_arms

    def first_rate_state(self) -> Any:
        """What an adaptive learning rate starts from: any pytree of arrays."""
        return ()

    def next_rate_state(self, state: State, p: Array) -> Any:
        """`state.rate_state` after the round of `state.plan`, whose arm was drawn from `p`."""
        return state.rate_state

    def solver_residual(self, cumulative_loss: Array, plan: Plan) -> Array:
        """How far q_t is from solving its problem, for `info`. By default, from summing to 1."""
        return jnp.abs(plan.solution.q.sum() - 1)

    def init(self) -> State:
        no_loss = CompensatedSum.zeros(checks.num_arms(self.num_arms))
        return self._state_for_round(jnp.int32(1), no_loss, self.first_rate_state(), None)

    def probabilities(self, state: State) -> Array:
        plan = self._checked(state).plan
        return (1 - plan.gamma) * plan.solution.q + plan.gamma * self.exploration_distribution()

    def update(
        self, state: State, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[State, Info]:
        """Learn that `arm` lost `loss`. Returns the next state, and `info` on this round.

        For a loss that comes late, `probability` is the arm's when it was chosen. The estimate is
        then multiplied by p_t[arm] / probability, which gives it the mean that it has on time. It
        is clipped at the present threshold, which is what keeps the present step stable. Among
        sleeping arms, `probability` is the renormalised one that the arm was drawn with.
        """
        arm, loss = self._feedback(arm, loss, probability)
        round, state, unit = state.round, self._checked(state), self._unit()
        if not checks.is_traced(round):
            self.check_horizon(int(round))
        # Logged data can hold an arm whose probability here has underflowed to 0.
        plan, p = state.plan, jnp.maximum(self.probabilities(state), jnp.finfo(loss.dtype).tiny)

        estimate, bonus = self.estimate_and_bonus(plan, p, arm, loss / unit)
        estimate = self._shaped("the estimate", estimate, p.shape)
        bonus = self.bonus_scale * self._shaped("the bonus", bonus, (), p.shape)
        if probability is not None:
            estimate *= p[arm] / jnp.minimum(jnp.asarray(probability, float), 1)
        is_clipped = jnp.abs(estimate) > plan.threshold
        kept = or_nan(jnp.where(is_clipped, 0, estimate), loss)
        cumulative_loss = state.cumulative_loss.add(kept - bonus).less_minimum()

        info = Info(
            beta=unit * plan.beta,
            gamma=plan.gamma,
            threshold=jnp.broadcast_to(unit * plan.threshold, p.shape),
            bonus=jnp.broadcast_to(unit * bonus, p.shape),
            estimate=unit * estimate,
            clipped=is_clipped.any(),
            residual=self.solver_residual(state.cumulative_loss.value, plan),
        )
        rate_state = self.next_rate_state(state, p)
        return self._state_for_round(state.round + 1, cumulative_loss, rate_state, plan), info

    def is_sound(self, state: State) -> Array:
        plan = self._checked(state).plan
        # Normalising q spreads a NaN in any arm's total to every arm.
        return jnp.isfinite(plan.solution.q[0] + plan.gamma + plan.beta)

    def _probabilities_among(self, state: State, available: Array) -> Array:
        scaled_loss = self._checked(state).cumulative_loss.value / state.plan.beta
        return leader_among(self.probabilities(state), scaled_loss, available)

    def _unit(self) -> float | Array:
        return self.sigma ** (1 / self.epsilon)

    def _state_for_round(
        self, round: Array, cumulative_loss: CompensatedSum, rate_state: Any, last: Plan | None
    ) -> State:
        """Call `plan_round`, check its shapes, and cap gamma at 1."""
        solution, beta, threshold, gamma = self.plan_round(
            round, cumulative_loss.value, rate_state, last
        )
        per_arm = (self.num_arms,)
        if jnp.shape(getattr(solution, "q", 0)) != per_arm:
            raise ValueError(
                f"the solution in the plan of {type(self).__name__} must have a field q of shape "
                f"{per_arm}, as the answers of the solvers in jb.numerics do"
            )
        gamma = self._shaped("gamma", gamma, ())
        plan = Plan(
            solution,
            self._shaped("beta", beta, ()),
            self._shaped("the threshold", threshold, (), per_arm),
            jnp.where(gamma >= 0, jnp.minimum(gamma, 1), jnp.nan),
        )
        return State(round, cumulative_loss, plan, rate_state)

    def _checked(self, state: State) -> State:
        """The state as JAX arrays. Raises if it was made for another number of arms."""
        self._check_arms(state.cumulative_loss.value)
        return jax.tree.map(jnp.asarray, state)

    def _shaped(self, name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
        if jnp.shape(value) not in shapes:
            raise ValueError(
                f"in {type(self).__name__}, {name} must have shape "
                f"{' or '.join(map(str, shapes))}, got {jnp.shape(value)}"
            )
        return jnp.asarray(value, float)
