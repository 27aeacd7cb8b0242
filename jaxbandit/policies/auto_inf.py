"""A policy with no knobs: it follows a posterior, and the paper's FTRL audits it."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core import checks
from jaxbandit.core.pytree import Numeric, static
from jaxbandit.numerics.arms import is_arm, with_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import power
from jaxbandit.policies.base import About, Policy
from jaxbandit.policies.drift import Drift
from jaxbandit.policies.trimmed import TrimmedMoments

# Found by search, and rounded; docs/auto-inf.md says on what. None has a unit.
_REACH = 8.0  # how far above its arm's mean a loss can count, in betas
_PRIOR_PULLS = 16.0  # the weight of the pooled variance in an arm's own
_SHARPNESS = 1.25  # of the posterior
_DOUBT = 4.0  # the most that a shared lead multiplies its variance by
_BUDGET = 5.0  # the estimated regret at which the posterior is half trusted, in betas
_AUDIT_SHARE = 0.05  # FTRL's weight while the posterior is wholly trusted
_GAIN_CLIP, _LOSS_CLIP = 0.125, 4.0  # in thresholds
_BONUS = 0.125
_FLOOR, _FLAT_FLOOR, _GAIN_FLOOR = 0.005, 1.5, 5.0  # least probabilities, times sqrt(t)
_SEARCH = 20.0  # the share of rounds that looks for rare gains, times t^(3/4)
_SEARCH_WIDTH = 3.0  # the gap beyond which an arm is searched less, in standard deviations
_SEARCH_ODDS = 4.0  # and the suspicion beyond which it is searched more
_FLAT = 2e-5  # losses that differ by this share of their arm's gap count as equal
# The regret spent on waiting for a gain to come again: such gains, and standard errors of a sum.
_GAIN_BUDGET, _GAIN_ERRORS = 5.0, 3.0
_FLUKE = 4.0  # the size of a gain that is put down to noise, in swings
# In standard deviations. The clip moves a mean by at most 1/24, which is under half the margin,
# so skewed losses cannot pass for a change.
_CHANGE_MARGIN, _CHANGE_CLIP = 0.1, 6.0


class Belief(NamedTuple):
    """One entry an arm. It changes only when that arm is played, which keeps a round cheap."""

    mean: Array  # trimmed, but for its best gain; infinite before the third pull
    variance: Array  # of that mean
    suspicion: Array  # the odds that the arm has overtaken the leader, or at least 1
    least_weight: Array


class Spread(NamedTuple):
    """What an arm's losses say of the noise."""

    variance: Array
    swing: Array  # how far they have gone to both sides of their mean


class Plan(NamedTuple):
    """What is settled before a round is played."""

    p: Array
    total_weight: Array
    least_mean: Array
    variance: Array  # V
    beta: Array
    trust: Array


class State(NamedTuple):
    round: Array  # the coming round, from 1
    moments: TrimmedMoments
    belief: Belief
    squares: CompensatedSum  # those of all the arms
    leader: Spread
    drift: Drift
    cumulative_loss: CompensatedSum  # of clipped estimates less bonuses, shifted to have minimum 0
    regret: Array  # of the posterior's leader, as those estimates have it, and never below 0
    plan: Plan


class Info(NamedTuple):
    """The round just played, in the units of the loss."""

    beta: Array  # the scale of a sum of losses
    trust: Array  # the posterior's weight, from 1 down to 0 where FTRL has taken over
    bonus: Array  # [K]
    estimate: Array  # [K], of each loss less the level, before clipping
    clipped: Array


class AutoINF(Policy):
    r"""Needs no epsilon, sigma or horizon, and plays the same in any unit and at any level of loss.

    It has no proof. docs/auto-inf.md gives the whole rule, and says where it loses. With V the
    variance within arms, beta = sqrt(t V), and n_a and D_a an arm's pulls and apparent gap:

    .. math::
        w_a &= (1 + 1.25 n_a D_a^2 / \text{the arm's variance})^{-4} \\
        q_a &= (1 + 2 L_a / \beta)^{-2} \\
        \text{trust} &= 1 / (1 + (\text{the regret that $L$ shows} / (5 \beta))^4) \\
        p_a &\propto \max(\text{trust} \cdot w_a, (1.05 - \text{trust}) q_a,
            \text{a floor})

    w is the posterior. q is the audit: FTRL with the 1/2-Tsallis entropy on the sum L of centred,
    importance-weighted and clipped losses less a bonus.

    The floor gives an arm about 80 t^(1/4) / K pulls in which to show a rare gain, or fewer if its
    gap is many times its noise. It is higher for an arm whose losses have not varied yet, for one
    that has shown a large gain, and for one whose latest losses are better than the leader's.
    Where all the losses rise and fall together, most of that level is taken off the arms' means.

    Args:
        num_arms: K, at least 2.
        epsilon, sigma: a bound E|loss - c|^epsilon <= sigma, for any one level c, if you know one.
            An arm is then tried until no gain that the bound allows is likely to have gone unseen.
        variance_scale: multiplies the posterior's variance.
        floor_scale: multiplies the floors that every arm has.

    >>> policy = jb.AutoINF(num_arms=2)
    >>> state, update = policy.init(), jax.jit(policy.update)
    >>> for loss in [1e9, *[500, 520] * 200]:
    ...     state, _ = update(state, 0, loss)
    ...     state, _ = update(state, 1, loss % 100 + 530)
    >>> print(f"{policy.probabilities(state)[0]:.2f}")
    0.93
    """

    num_arms: int = static()
    epsilon: Numeric = None
    sigma: Numeric = None
    _: KW_ONLY
    variance_scale: Numeric = 1.0
    floor_scale: Numeric = 1.0

    failure_causes = "a non-finite loss, or losses whose squares overflow"
    _knobs = "variance_scale", "floor_scale"
    _about = About(
        regime="both",
        knows="nothing",
        assumes="gains not too rare to be seen",
        regret="no proof",
        cost="K",
        source="ours, on the framework of Zhao, Ito, Li 2025",
        caveats="Its constants were found by search. It also takes a bound.",
    )

    def __post_init__(self) -> None:
        self._set(
            num_arms=checks.num_arms(self.num_arms),
            variance_scale=checks.positive("variance_scale", self.variance_scale),
            floor_scale=checks.positive("floor_scale", self.floor_scale),
        )
        if (self.epsilon is None) != (self.sigma is None):
            raise ValueError(
                "a bound on E|loss|^epsilon needs epsilon and sigma; give both or neither"
            )
        if self.sigma is not None:
            self._set(
                epsilon=checks.epsilon(self.epsilon), sigma=checks.positive("sigma", self.sigma)
            )

    def init(self) -> State:
        arms, zero, ones = self.num_arms, jnp.zeros(()), jnp.ones(self.num_arms)
        first, belief = jnp.int32(1), Belief(jnp.inf * ones, ones, ones, ones)
        squares, totals = CompensatedSum.zeros(), CompensatedSum.zeros(arms)
        plan = self._plan(first, belief, squares, totals, zero)
        moments, leader, drift = TrimmedMoments.empty(arms), Spread(zero, zero), Drift(zero, zero)
        return State(first, moments, belief, squares, leader, drift, totals, zero, plan)

    def probabilities(self, state: State) -> Array:
        return self._checked(state).plan.p

    def update(
        self, state: State, arm: Numeric, loss: Numeric, probability: Numeric = None
    ) -> tuple[State, Info]:
        """Learn that `arm` lost `loss`. Returns the next state, and `info` on this round.

        For a loss that comes late, `probability` is the arm's when it was chosen.
        """
        arm, loss = self._feedback(arm, loss, probability)
        state = self._checked(state)
        plan, played, own = state.plan, is_arm(arm, self.num_arms), state.moments.of_arm(arm)
        t, mean = state.round.astype(float), state.belief.mean[arm]
        chance = plan.p[arm] if probability is None else jnp.asarray(probability, float)
        gaps, gap = _gaps(state.belief.mean, plan.least_mean), _gaps(mean, plan.least_mean)
        surprise = jnp.where(own.pulls > 2, loss - mean - state.drift.value, 0)

        # The audit. Only the surprise is weighted, so the estimate is unbiased whatever the gaps.
        totals = state.cumulative_loss
        threshold, correction = totals.value[arm] + plan.beta / 2, surprise / chance
        kept = jnp.clip(correction, -_GAIN_CLIP * threshold, _LOSS_CLIP * threshold)
        # The paper's V / (q s) at epsilon = 2, which here is 4 s / t, less what the arms share.
        bonus = 4 * _BONUS / t * totals.value
        totals = totals.add(gaps + jnp.where(played, kept, 0) - bonus)
        # The gap of the arm played is left out: the floors and the audit must not cost trust.
        # 0 * loss carries a NaN into the state even if it was set aside.
        regret = jnp.maximum(state.regret + kept * chance - totals.value.min(), 0) + 0 * loss
        totals = totals.less_minimum()

        noise = own.squares.value / (own.kept + 2) + plan.variance / 8
        suspicion = state.belief.suspicion[arm] * _odds_of_change(surprise, gap, noise)
        reach = jnp.where(plan.variance > _least_variance(), _REACH * plan.beta, jnp.inf)
        level = state.drift.shared_level(plan.variance, self.num_arms)
        own, growth = own.added(loss - level, reach)
        spread, is_leader = _spread(own), mean == plan.least_mean
        leader = jax.tree.map(lambda new, old: jnp.where(is_leader, new, old), spread, state.leader)
        own_belief = self._belief(t, plan, own, suspicion, spread, leader)
        moments, belief = with_arm((state.moments, state.belief), arm, (own, own_belief))

        round, squares = state.round + 1, state.squares.add(growth)
        drift = state.drift.added(jnp.clip(surprise, -plan.beta, plan.beta))
        next_plan = self._plan(round, belief, squares, totals, regret)
        estimate = gaps + jnp.where(played, correction, 0)
        return (
            State(round, moments, belief, squares, leader, drift, totals, regret, next_plan),
            Info(plan.beta, plan.trust, bonus, estimate, kept != correction),
        )

    def is_sound(self, state: State) -> Array:
        # Normalising p spreads a NaN from anywhere to every arm.
        return jnp.isfinite(self.probabilities(state)[0])

    def _plan(
        self,
        round: Array,
        belief: Belief,
        squares: CompensatedSum,
        cumulative_loss: CompensatedSum,
        regret: Array,
    ) -> Plan:
        t = round.astype(float)
        variance = jnp.maximum(squares.value / t, _least_variance())
        beta = jnp.sqrt(t) * jnp.sqrt(variance)
        if self.sigma is not None:
            beta = jnp.maximum(beta, self._unit * power(t, 1 / self.epsilon))

        least_mean = belief.mean.min()
        posterior = (belief.variance / (belief.variance + _gaps(belief.mean, least_mean) ** 2)) ** 4
        audit = (beta / (beta + 2 * cumulative_loss.value)) ** 2
        trust = 1 / (1 + (regret / (_BUDGET * beta)) ** 4)
        weights = jnp.maximum(trust * posterior, (1 + _AUDIT_SHARE - trust) * audit)
        weights = jnp.maximum(weights, belief.least_weight)
        total = weights.sum()
        return Plan(weights * (1 / total), total, least_mean, variance, beta, trust)

    def _belief(
        self,
        t: Array,
        plan: Plan,
        own: TrimmedMoments,
        suspicion: Array,
        spread: Spread,
        leader: Spread,
    ) -> Belief:
        """The entry of the arm just played, whose moments are now `own`."""
        pulls, is_known = own.pulls.astype(float), own.pulls > 2
        # An arm's worst loss is forgiven, and its best gain counts up to beta.
        gain = own.mean.value - own.lowest
        mean = jnp.where(is_known, own.mean.value - jnp.minimum(gain, plan.beta) / pulls, jnp.inf)
        squares = own.squares.value + _PRIOR_PULLS * plan.variance
        # Where several arms share the lead, the least mean flatters, and outsiders get less play.
        doubt = self.variance_scale / _SHARPNESS * jnp.clip(2 * plan.total_weight - 2, 1, _DOUBT)
        variance = jnp.maximum(doubt * squares / pulls**2, _least_variance())
        gap = jnp.maximum(_gaps(mean, plan.least_mean), 0)

        noise, swing = spread
        noise = jnp.where(leader.variance > 0, jnp.minimum(noise, leader.variance), noise)
        # Far out of the noise the search would cost many times all other regret, so it falls away.
        decay, width = jax.lax.rsqrt(t), _SEARCH_WIDTH * jnp.sqrt(noise)
        search = self.floor_scale * _SEARCH / self.num_arms * decay * jnp.sqrt(decay)
        search *= jnp.where(gap > width, width / gap, 1)
        least = self.floor_scale * _FLOOR * decay
        suspicion = jnp.clip(suspicion, 1, jnp.maximum(1 / least, 1))
        floor = jnp.maximum(search, suspicion * jnp.maximum(search / _SEARCH_ODDS, least))

        # Losses that have all been equal, but for one, say nothing of what the arm can do.
        floor = jnp.maximum(floor, jnp.where(swing <= _FLAT * gap, _FLAT_FLOOR * decay, 0))
        # Wait for a large gain to come again, unless the run is too short to tell it from a fluke.
        budget = _GAIN_BUDGET * gain + _GAIN_ERRORS * jnp.sqrt(own.squares.value)
        beyond_noise = gain - _FLUKE * jnp.maximum(swing, leader.swing)
        may_recur = (pulls * gap * gain < budget * beyond_noise) & (gain < t * gap)
        floor = jnp.maximum(floor, jnp.where(may_recur, _GAIN_FLOOR * decay, 0))
        if self.sigma is not None:
            # Under the bound, gains that make up a gap come at least this often.
            frequency = power(jnp.minimum(gap / self._unit, 1), self.epsilon / (self.epsilon - 1))
            floor = jnp.maximum(floor, (1 + pulls * frequency / 4) ** -4 / (2 * self.num_arms))
        least_weight = jnp.where(is_known, jnp.minimum(floor * plan.total_weight, 1), 1)
        return Belief(mean, variance, suspicion, least_weight)

    @property
    def _unit(self) -> Numeric:
        return self.sigma ** (1 / self.epsilon)

    def _checked(self, state: State) -> State:
        """The state as JAX arrays, unless it was made for other arms."""
        self._check_arms(state.cumulative_loss.value)
        return jax.tree.map(jnp.asarray, state)


def _spread(own: TrimmedMoments) -> Spread:
    # The range stands for the two losses set aside, so that a few close ones claim no calm.
    variance = (own.squares.value + (own.highest - own.lowest) ** 2) / own.pulls.astype(float)
    swing = jnp.minimum(own.highest - own.mean.value, own.mean.value - own.lowest)
    return Spread(variance, jnp.where(own.pulls > 2, swing, 0))


def _gaps(means: Array, least_mean: Array) -> Array:
    return jnp.where(means < jnp.inf, means - least_mean, 0)


def _odds_of_change(surprise: Array, gap: Array, noise: Array) -> Array:
    """A step of Page's test: is this loss more like a new leader's than the arm's own?"""
    deviation = jnp.sqrt(noise)
    change = gap / deviation + _CHANGE_MARGIN
    clipped = jnp.clip(surprise / deviation, -_CHANGE_CLIP - change, _CHANGE_CLIP)
    return jnp.exp(-change * (2 * clipped + change))


def _least_variance() -> float:
    """Stands for a variance of 0, with room to be scaled down and stay a normal number."""
    return 1024 * float(jnp.finfo(jnp.result_type(float)).tiny)
