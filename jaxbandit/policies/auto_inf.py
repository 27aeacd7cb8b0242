"""A policy with no knobs: it follows a posterior, and the paper's FTRL audits it."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.pytree import static
from jaxbandit.numerics.arms import is_arm, or_nan, stop_gradient_unless, with_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import power
from jaxbandit.policies import floors
from jaxbandit.policies.base import About, Policy
from jaxbandit.policies.drift import Drift
from jaxbandit.policies.trimmed import Spread, TrimmedMoments

# These were found by search, and rounded; docs/auto-inf.md says on what. None has a unit.
# The posterior.
_LOSS_CAP = 8.0  # a loss counts as at most this many betas above its arm's mean
_PRIOR_PULLS = 16.0  # an arm's variance starts as if from this many pulls at the pooled variance
_SHARPNESS = 1.25  # divides the posterior's variance
_MOST_WIDENING = 4.0  # and when several arms share the lead, up to this multiplies it
_POSTERIOR_POWER = 4  # an arm's weight falls as this power of its squared gap
# The audit.
_REGRET_BUDGET = 5.0  # the estimated regret at which the posterior is half trusted, in betas
_TRUST_POWER = 4  # past that budget, trust falls as this power of the regret
_AUDIT_SHARE = 0.05  # FTRL's weight while the posterior is wholly trusted
_GAIN_CLIP, _LOSS_CLIP = 0.125, 4.0  # how far an estimate may go down and up, in thresholds
_BONUS_SCALE = 0.125  # multiplies the paper's bonus
# The test that an arm has overtaken the leader. The last two are in standard deviations: the clip
# moves a mean by at most 1/24, under half the margin, so skewed losses cannot pass for a change.
_POOLED_SHARE = 0.125  # of the pooled variance, added to the arm's so that it is never 0
_CHANGE_MARGIN = 0.1  # the lead that the test looks for
_CHANGE_CLIP = 6.0  # the largest surprise that it counts


class Belief(NamedTuple):
    """One entry for each arm. Only that of the arm played changes, which keeps a round cheap."""

    mean: Array  # the trimmed mean, less a share of the best gain; infinite before the third pull
    variance: Array  # of that mean
    suspicion: Array  # the odds that the arm has overtaken the leader, and at least 1
    least_weight: Array  # the arm's highest floor, as a weight before normalising


class Plan(NamedTuple):
    """The part of a round that is computed before its arm is drawn."""

    p: Array
    total_weight: Array  # what the weights were divided by to give p
    least_mean: Array  # the leader's
    variance: Array  # V, pooled over the arms
    beta: Array
    trust: Array


class State(NamedTuple):
    round: Array  # the coming round, from 1
    moments: TrimmedMoments
    belief: Belief
    squares: CompensatedSum  # the sum of `moments.squares` over the arms
    leader: Spread
    drift: Drift
    cumulative_loss: CompensatedSum  # of clipped estimates less bonuses, shifted to have minimum 0
    regret: Array  # of always playing the posterior's leader, by those estimates; at least 0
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

    It is a heuristic with no proof, and its constants were found by search. docs/auto-inf.md
    explains the idea, gives the whole rule, and says where it loses. If an arm may fail for a while
    and then recover, wrap the policy in `jb.forgetful`.

    With V the variance within arms, beta = sqrt(t V), and n_a and D_a an arm's pulls and
    apparent gap:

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
    epsilon: float | Array | None = None
    sigma: float | Array | None = None
    _: KW_ONLY
    variance_scale: float | Array = 1.0
    floor_scale: float | Array = 1.0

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
        if self.epsilon is not None and self.sigma is not None:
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
        self, state: State, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[State, Info]:
        """Learn that `arm` lost `loss`. Returns the next state, and `info` on this round.

        For a loss that comes late, `probability` is the arm's when it was chosen.
        """
        arm, loss = self._feedback(arm, loss, probability)
        state = self._checked(state)
        plan, is_played = state.plan, is_arm(arm, self.num_arms)
        arm_moments = state.moments.of_arm(arm)
        t, mean = state.round.astype(float), state.belief.mean[arm]
        propensity = plan.p[arm] if probability is None else jnp.asarray(probability, float)
        gaps, gap = _gaps(state.belief.mean, plan.least_mean), _gaps(mean, plan.least_mean)
        surprise = jnp.where(arm_moments.has_mean, loss - mean - state.drift.value, 0)

        # The audit. Each arm's estimate is its gap, and the arm played adds its importance-weighted
        # surprise. That is unbiased even if the gaps are wrong.
        totals = state.cumulative_loss
        threshold, correction = totals.value[arm] + plan.beta / 2, surprise / propensity
        kept = jnp.clip(correction, -_GAIN_CLIP * threshold, _LOSS_CLIP * threshold)
        # The paper's bonus at epsilon = 2 is V / (q s), which here is 4 s / t. The beta / 2 in s is
        # the same for every arm, so it is left out.
        bonus = 4 * _BONUS_SCALE / t * totals.value
        totals = totals.add(gaps + jnp.where(is_played, kept, 0) - bonus)
        # The played arm's gap is left out, so that exploring does not count against the posterior.
        regret = or_nan(jnp.maximum(state.regret + kept * propensity - totals.value.min(), 0), loss)
        totals = totals.less_minimum()

        # The posterior, in which only the arm played changes.
        noise = arm_moments.squares.value / (arm_moments.kept + 2) + _POOLED_SHARE * plan.variance
        suspicion = _test_for_change(state.belief.suspicion[arm], surprise, gap, noise)
        cap = jnp.where(plan.variance > _least_variance(), _LOSS_CAP * plan.beta, jnp.inf)
        level = state.drift.shared_level(plan.variance, self.num_arms)
        arm_moments, growth = arm_moments.added(loss - level, cap)
        spread, is_leader = arm_moments.spread(), mean == plan.least_mean
        leader = jax.tree.map(lambda new, old: jnp.where(is_leader, new, old), spread, state.leader)
        arm_belief = self._belief(t, plan, arm_moments, suspicion, spread, leader)
        moments, belief = with_arm((state.moments, state.belief), arm, (arm_moments, arm_belief))

        round, squares = state.round + 1, state.squares.add(growth)
        drift = state.drift.added(jnp.clip(surprise, -plan.beta, plan.beta))
        next_plan = self._plan(round, belief, squares, totals, regret)
        estimate = gaps + jnp.where(is_played, correction, 0)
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
        has_scale = variance > _least_variance()
        if self.epsilon is not None and self.sigma is not None:
            unit = self.sigma ** (1 / self.epsilon)
            beta, has_scale = jnp.maximum(beta, unit * power(t, 1 / self.epsilon)), jnp.array(True)

        least_mean = belief.mean.min()
        posterior = _posterior(belief.variance, _gaps(belief.mean, least_mean))
        audit, trust = _audit(
            *stop_gradient_unless(has_scale, (beta, cumulative_loss.value, regret))
        )
        weights = jnp.maximum(trust * posterior, (1 + _AUDIT_SHARE - trust) * audit)
        weights = jnp.maximum(weights, belief.least_weight)
        total = weights.sum()
        return Plan(weights * (1 / total), total, least_mean, variance, beta, trust)

    def _belief(
        self,
        t: Array,
        plan: Plan,
        moments: TrimmedMoments,
        suspicion: Array,
        spread: Spread,
        leader: Spread,
    ) -> Belief:
        """The entry of the arm just played, from its new `moments`."""
        pulls, best_gain = moments.pulls.astype(float), moments.best_gain
        # Be optimistic: leave out the arm's worst loss, but count its best gain, up to beta.
        mean = moments.mean.value - jnp.minimum(best_gain, plan.beta) / pulls
        mean = jnp.where(moments.has_mean, mean, jnp.inf)
        # When several arms share the lead, the least of their means is too low by luck, and every
        # gap looks too large. The total weight counts those arms, and widens the posterior.
        widening = jnp.clip(2 * plan.total_weight - 2, 1, _MOST_WIDENING)
        squares = moments.squares.value + _PRIOR_PULLS * plan.variance
        variance = self.variance_scale / _SHARPNESS * widening * squares / pulls**2

        gap = jnp.maximum(_gaps(mean, plan.least_mean), 0)
        base = floors.base_floor(t, self.floor_scale)
        search = floors.search_floor(t, self.floor_scale, self.num_arms, gap, spread, leader)
        suspicion = jnp.clip(suspicion, 1, jnp.maximum(1 / base, 1))
        floor = jnp.maximum(search, floors.change_floor(suspicion, search, base))
        floor = jnp.maximum(floor, floors.flat_floor(t, gap, spread))
        floor = jnp.maximum(floor, floors.gain_floor(t, gap, moments, spread, leader))
        if self.epsilon is not None and self.sigma is not None:
            bound = floors.bound_floor(self.epsilon, self.sigma, self.num_arms, gap, pulls)
            floor = jnp.maximum(floor, bound)
        least_weight = jnp.where(moments.has_mean, jnp.minimum(floor * plan.total_weight, 1), 1)
        return Belief(mean, jnp.maximum(variance, _least_variance()), suspicion, least_weight)

    def _checked(self, state: State) -> State:
        """The state as JAX arrays. Raises if it was made for another number of arms."""
        self._check_arms(state.cumulative_loss.value)
        return jax.tree.map(jnp.asarray, state)


def _gaps(means: Array, least_mean: Array) -> Array:
    """How far each mean is above the leader's, or 0 for an arm that has no mean yet."""
    return jnp.where(means < jnp.inf, means - least_mean, 0)


def _posterior(variances: Array, gaps: Array) -> Array:
    """w: a weight for each arm, which is 1 for the leader."""
    variances, gaps = stop_gradient_unless(gaps > 0, (variances, gaps))
    return (variances / (variances + gaps**2)) ** _POSTERIOR_POWER


def _audit(beta: Array, cumulative_loss: Array, regret: Array) -> tuple[Array, Array]:
    """FTRL's weights q, and the trust that its estimates leave in the posterior."""
    weights = (beta / (beta + 2 * cumulative_loss)) ** 2
    return weights, 1 / (1 + (regret / (_REGRET_BUDGET * beta)) ** _TRUST_POWER)


def _test_for_change(odds: Array, surprise: Array, gap: Array, noise: Array) -> Array:
    """A step of Page's test: the odds that the arm now leads, after one more of its losses."""
    surprise, gap, noise = stop_gradient_unless(noise > _least_variance(), (surprise, gap, noise))
    deviation = jnp.sqrt(noise)
    change = gap / deviation + _CHANGE_MARGIN
    clipped = jnp.clip(surprise / deviation, -_CHANGE_CLIP - change, _CHANGE_CLIP)
    log_ratio = -change * (2 * clipped + change)
    # Odds that overflow are capped by the caller.
    odds, log_ratio = stop_gradient_unless(jnp.exp(log_ratio) < jnp.inf, (odds, log_ratio))
    return odds * jnp.exp(log_ratio)


def _least_variance() -> float:
    """What replaces a variance of 0. It can be divided by 1024 and still not underflow."""
    return 1024 * float(jnp.finfo(jnp.result_type(float)).tiny)
