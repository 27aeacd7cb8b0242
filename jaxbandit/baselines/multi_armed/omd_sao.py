"""Cheng, Zhou and Ji (2024): heavy tails without truncated non-negativity."""

import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.baselines.arguments import Epsilon, Horizon, Positive, Probability
from jaxbandit.baselines.base import MultiArmed, divisor
from jaxbandit.baselines.multi_armed.leader import SkipInfo
from jaxbandit.baselines.multi_armed.log_barrier import project
from jaxbandit.numerics.arms import is_arm, or_nan
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import power
from jaxbandit.policies.base import About

_C1 = 6


class Descent(NamedTuple):
    """The state of OMD-LB-HT. Its constants are here because a switch sets their horizon."""

    probabilities: Array
    inverses: CompensatedSum  # 1 / p
    speedups: Array  # [K], eta_a / eta_0
    triggers: Array  # [K], rho
    learning_rate: Array  # eta_0
    threshold: Array  # M
    ceiling: Array  # 1 / the least probability
    growth: Array  # kappa

    def step(self, arm: Array, loss: Array, p: Array) -> "Descent":
        kept = jnp.where(jnp.abs(loss) > self.threshold, 0, loss) * self.learning_rate
        played = is_arm(arm, len(self.speedups))
        push = or_nan(jnp.where(played, self.speedups * kept / p, 0), loss)
        inverses = project(self.inverses.add(push), self.speedups, self.ceiling)
        is_triggered, weights = inverses.value > self.triggers, 1 / inverses.value
        return self._replace(
            probabilities=weights / weights.sum(),
            inverses=inverses,
            speedups=jnp.where(is_triggered, self.growth * self.speedups, self.speedups),
            triggers=jnp.where(is_triggered, 2 * inverses.value, self.triggers),
        )


class _HighProbability(MultiArmed):
    """The arguments of both algorithms."""

    epsilon: Epsilon
    sigma: Positive
    horizon: Horizon
    _: KW_ONLY
    failure_probability: Probability | None = None
    learning_rate_scale: Positive = 1.0
    threshold_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = "learning_rate_scale", "threshold_scale"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_horizon(max(self.num_arms, 3))

    def probabilities(self, state: Any) -> Array:
        return self._checked(state).probabilities

    def _confidence(self) -> Array:
        """ln(1 / zeta)."""
        if self.failure_probability is None:
            return jnp.log(self.horizon)
        return -jnp.log(self.failure_probability)

    def _start_descent(self, rounds: Array) -> Descent:
        arms, e, log_rounds = self.num_arms, self.epsilon, jnp.log(rounds)
        threshold = self.sigma ** (1 / e) * (rounds / arms) ** (1 / e)
        logs = log_rounds * (math.log(8 * arms) + log_rounds + self._confidence())
        ones = jnp.ones(arms)
        return Descent(
            probabilities=ones / arms,
            inverses=CompensatedSum.of(arms * ones),
            speedups=ones,
            triggers=2 * arms * ones,
            learning_rate=self.learning_rate_scale / (40 * threshold * logs),
            threshold=self.threshold_scale * threshold,
            ceiling=rounds ** (1 - 1 / e) * arms ** (1 + 1 / e),
            growth=jnp.exp(1 / log_rounds),
        )


class OMDLBHT(_HighProbability):
    r"""OMD-LB-HT of Cheng, Zhou and Ji (NeurIPS 2024): mirror descent with a log barrier.

    From :math:`p_a = 1/K`, :math:`\rho_a = 2 K` and :math:`\eta_a = \eta_0`:

    .. math::
        M &= (\sigma T / K)^{1/\epsilon}, \quad \eta_0 = 1 / (40 M \ln T \ln(8 K T / \zeta)) \\
        \hat\ell_a &= \mathbb{1}[a = A] \mathbb{1}[|\ell| \le M] \ell / p_a \\
        p &\gets \text{the step on } \hat\ell \text{ with the barrier } \sum_a -\ln(p_a) / \eta_a,
            \text{ among } p_a \ge T^{1/\epsilon - 1} K^{-1 - 1/\epsilon} \\
        \rho_a &\gets 2 / p_a \text{ and } \eta_a \gets \eta_a \exp(1 / \ln T),
            \text{ where } 1 / p_a > \rho_a

    At the published eta_0 it plays nearly uniformly at any horizon that can be simulated.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        horizon: T, at least K and 3.
        failure_probability: zeta. By default 1/T, which bounds the expected regret.
        learning_rate_scale: multiplies eta_0.
        threshold_scale: multiplies M where it skips a loss, and not in eta_0.
    """

    _about = About(
        regime="adversarial",
        knows="epsilon, sigma, T",
        assumes="raw moment",
        regret="K^(1-1/e) T^(1/e) log^3 T",
        cost="K",
        source="Cheng, Zhou, Ji 2024, Algorithm 1",
        caveats="Plays nearly uniformly at the published learning rate.",
    )

    def init(self) -> Descent:
        return self._start_descent(jnp.asarray(self.horizon, float))

    def is_sound(self, state: Descent) -> Array:
        return jnp.isfinite(self._checked(state).probabilities[0])

    def _update(
        self, state: Descent, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[Descent, SkipInfo]:
        rate = state.learning_rate * state.speedups[arm]
        info = SkipInfo(rate, state.threshold, jnp.abs(loss) > state.threshold)
        return state.step(arm, loss, self._when_drawn(state, arm, probability)), info


class State(NamedTuple):
    round: Array  # the coming round, from 1
    probabilities: Array
    pulls: Array
    weighted: CompensatedSum  # L
    plain: CompensatedSum  # S
    dropped_at: Array  # [K], tau, or 0 for an active arm
    dropped_with: Array  # [K], the arm's probability in round tau
    switched: Array
    descent: Descent


class Info(NamedTuple):
    """After the round just played."""

    radius: Array  # Width(t)
    active: Array  # [K]
    switched: Array


class SAOHT(_HighProbability):
    r"""SAO-HT of Cheng, Zhou and Ji (NeurIPS 2024): elimination, until the losses look adversarial.

    With u = sigma^(1/epsilon), L_a sums loss / p_a over the losses of size at most M(t), and S_a
    sums those of size at most B(n_a):

    .. math::
        M(t) &= u (t / K)^{1/\epsilon} / \ln(\ln T / \zeta)^{1/(3 \epsilon - 2)} \\
        B(n) &= u (n / \ln(2 T / \zeta))^{1/\epsilon} \\
        \text{Width}(t) &= 12 u K^{1 - 1/\epsilon} t^{1/\epsilon}
            g^{(3 \epsilon - 3)/(3 \epsilon - 2)}, \quad g = \ln(12 T^2 K \ln T / \zeta)

    It plays each arm once, then the active arms alike. An arm whose L leads the least active one by
    more than 6 Width(t) is dropped, at a round tau, and its probability then decays as 1/t. It
    switches for good to `OMDLBHT` if, with tau = t for an active arm,

    .. math::
        &\text{some } |L_a / t - S_a / n_a|
            > 9 u (g / n_a)^{1 - 1/\epsilon} + \text{Width}(t) / \tau, \text{ or} \\
        &\text{some dropped arm's lead} / t
            \notin (2 \text{Width}(t) / \tau, 10 \text{Width}(t) / (\tau - 1)].

    At the published Width it plays exactly uniformly for millions of rounds. Two choices are ours:
    the first K rounds are weighted as if p were 1/K, and after a switch in round t the horizon is
    max(T - t, K, 3). While the first loss of an arm is late, the arm is played again; those repeats
    are left out, for no other arm could have been drawn.

    Args:
        num_arms, epsilon, sigma, horizon, failure_probability: as in `OMDLBHT`.
        radius_scale: multiplies Width.
        learning_rate_scale: multiplies the learning rate after a switch.
        threshold_scale: multiplies M(t), B(n), and the threshold after a switch.
    """

    _: KW_ONLY
    radius_scale: Positive = 1.0

    _knobs = "radius_scale", "learning_rate_scale"
    _about = About(
        regime="both",
        knows="epsilon, sigma, T",
        assumes="raw moment",
        regret="K^(1-1/e) T^(1/e) log K log^4 T; K log K D_min^(-1/(e-1)) log^4 T",
        cost="K",
        source="Cheng, Zhou, Ji 2024, Algorithm 2",
        caveats="Plays uniformly for millions of rounds at the published width. The weight 1/K in "
        "the first K rounds, and the horizon max(T - t, K, 3) after a switch, are our choices.",
    )

    def init(self) -> State:
        zeros = CompensatedSum.zeros(self.num_arms)
        counts = jnp.zeros(self.num_arms, jnp.int32)
        return State(
            round=jnp.int32(1),
            probabilities=is_arm(0, self.num_arms).astype(float),
            pulls=counts,
            weighted=zeros,
            plain=zeros,
            dropped_at=counts,
            dropped_with=zeros.value,
            switched=jnp.array(False),
            descent=self._start_descent(jnp.asarray(self.horizon, float)),
        )

    def _probabilities_among(self, state: State, available: Array) -> Array:
        self._refuse_sleeping_arms(
            "it eliminates arms for good, and its tests assume that all are drawn alike", "OMDLBHT"
        )

    def is_sound(self, state: State) -> Array:
        state = self._checked(state)
        return jnp.isfinite(state.weighted.value + state.probabilities).all()

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, Info]:
        p, is_opening = self._when_drawn(state, arm, probability), state.round <= self.num_arms
        if probability is None:
            return self._learn(state, arm, loss, jnp.where(is_opening, 1 / self.num_arms, p))
        # After the opening, only rounding can give an arm probability 1.
        was_forced = (p >= 1) & (is_opening | (state.probabilities[arm] < 0.999))
        learnt, info = self._learn(state, arm, loss, jnp.where(was_forced, 1 / self.num_arms, p))
        is_repeat = was_forced & (state.pulls[arm] > 0) & jnp.isfinite(loss)
        state = jax.tree.map(lambda old, new: jnp.where(is_repeat, old, new), state, learnt)
        return state, Info(info.radius, state.dropped_at == 0, state.switched)

    def _learn(self, state: State, arm: Array, loss: Array, p: Array) -> tuple[State, Info]:
        state, width, is_inconsistent = self._eliminate(self._accumulate(state, arm, loss, p))
        arms, t, active = self.num_arms, state.round.astype(float), state.dropped_at == 0

        def restart(_: Descent) -> Descent:
            return self._start_descent(jnp.maximum(self.horizon - t, max(arms, 3)))

        descent = lax.cond(
            state.switched, lambda old: old.step(arm, loss, p), lambda old: old, state.descent
        )
        descent = lax.cond(is_inconsistent, restart, lambda old: old, descent)
        switched = state.switched | is_inconsistent

        decayed = state.dropped_with * state.dropped_at.astype(float) / (t + 1)
        coming = jnp.where(active, (1 - decayed.sum()) / active.sum(dtype=float), decayed)
        coming = jnp.where(t < arms, is_arm(state.pulls.argmin(), arms).astype(float), coming)
        state = state._replace(
            round=state.round + 1,
            probabilities=jnp.where(switched, descent.probabilities, coming),
            switched=switched,
            descent=descent,
        )
        return state, Info(width, active, switched)

    def _accumulate(self, state: State, arm: Array, loss: Array, p: Array) -> State:
        arms, e, played = self.num_arms, self.epsilon, is_arm(arm, self.num_arms)
        pulls, log_horizon = state.pulls + played.astype(jnp.int32), jnp.log(self.horizon)
        unit = self.threshold_scale * self.sigma ** (1 / e)
        damping = (jnp.log(log_horizon) + self._confidence()) ** (1 / (3 * e - 2))
        logs = math.log(2) + log_horizon + self._confidence()
        thresholds = (
            power(divisor(state.round) / arms, 1 / e) / damping,
            power(divisor(pulls[arm]) / logs, 1 / e),
        )
        weighted, plain = (jnp.where(jnp.abs(loss) > unit * each, 0, loss) for each in thresholds)
        return state._replace(
            pulls=pulls,
            weighted=state.weighted.add(or_nan(jnp.where(played, weighted / p, 0), loss)),
            plain=state.plain.add(jnp.where(played, plain, 0)),
        )

    def _eliminate(self, state: State) -> tuple[State, Array, Array]:
        """The state less the arms that fell behind, Width(t), and whether a test calls a switch."""
        arms, e, t = self.num_arms, self.epsilon, state.round.astype(float)
        unit, log_horizon = self.sigma ** (1 / e), jnp.log(self.horizon)
        g = math.log(12 * arms) + 2 * log_horizon + jnp.log(log_horizon) + self._confidence()
        factor = 12 * unit * arms ** (1 - 1 / e) * g ** ((3 * e - 3) / (3 * e - 2))
        width = self.radius_scale * factor * power(t, 1 / e)

        totals, active = state.weighted.value, state.dropped_at == 0
        is_testing = (state.round > arms) & ~state.switched
        lead = totals - jnp.where(active, totals, jnp.inf).min()
        drops = is_testing & active & (lead > _C1 * width)
        state = state._replace(
            dropped_at=jnp.where(drops, state.round, state.dropped_at),
            dropped_with=jnp.where(drops, state.probabilities, state.dropped_with),
        )

        is_dropped, pulls = state.dropped_at > 0, divisor(state.pulls)
        tau = jnp.where(is_dropped, state.dropped_at.astype(float), t)
        slack = 9 * unit * power(g / pulls, 1 - 1 / e) + width / tau
        disagrees = jnp.abs(totals / t - state.plain.value / pulls) > slack
        strays = (lead / t > (_C1 + 4) * width / (tau - 1)) | (lead / t <= (_C1 - 4) * width / tau)
        return state, width, is_testing & (disagrees | (is_dropped & strays)).any()
