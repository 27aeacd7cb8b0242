"""Xue, Wang, Wang and Zhang, 2020."""

import math
from dataclasses import KW_ONLY, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.baselines.arguments import Positive, Size
from jaxbandit.baselines.linear._backlog import OVERFLOW, Backlog
from jaxbandit.baselines.linear._blocks import Block, block_length, play_block
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid, matmul
from jaxbandit.baselines.linear._optimism import HeavyTailedOptimistic, first_least, log
from jaxbandit.baselines.linear._selection import middle_value
from jaxbandit.core import checks, memory
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.pytree import DERIVED, static
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import power
from jaxbandit.policies.base import About


class Levels(NamedTuple):
    """Each leaf has a first axis of levels. Losses are in units of L S."""

    ellipsoid: Ellipsoid
    estimates: Array  # [levels, K]
    deviations: Array  # [levels, K]


class _Descent(NamedTuple):
    depth: Array
    accuracy: Array
    is_open: Array
    active: Array  # [K]
    arm: Array
    level: Array


class _Levelled(HeavyTailedOptimistic):
    """The rule that keeps the samples of each level independent of its own losses."""

    _num_levels: int = static(init=False)
    _radius_slope: Scalar = field(init=False)  # alpha_1

    def __post_init__(self) -> None:
        horizon = checks.integer("horizon", self.horizon, at_least=3)
        super().__post_init__()
        self._set(_num_levels=math.ceil(math.log2(horizon) / 2))

    def _probabilities_among(self, state: Any, available: Array) -> Array:
        self._refuse_sleeping_arms(
            "it eliminates arms level by level, and plans which level stores the next loss",
            "TOFU or HvtUCB",
        )

    def _confidence(self) -> Scalar:
        """G."""
        return log(2 * self.num_arms * self.horizon * log(self.horizon) / self.delta)

    def _unit(self) -> Scalar:
        return self._longest * self.parameter_bound

    def _first_levels(self, fits: int) -> Levels:
        ellipsoid = Ellipsoid.start(self.features / self._longest, 1.0, fits=fits)
        level = Levels(ellipsoid, jnp.zeros(self.num_arms), ellipsoid.deviations())
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self._num_levels, 0), level)

    def _decide(self, levels: Levels, decision: Array) -> tuple[Array, Array]:
        """The arm, and the level that is to store its loss; one past the last for none."""
        radius = self.radius_scale * (self._radius_slope * self._growth(decision) + 1)

        def descend(at: _Descent) -> _Descent:
            widths = jnp.where(at.active, radius * levels.deviations[at.depth], 0)
            bounds = jnp.where(at.active, levels.estimates[at.depth] - widths, jnp.inf)
            exploits = widths.max() <= self.horizon**-0.5
            explores = ~exploits & (widths.max() > at.accuracy)
            return _Descent(
                depth=at.depth + 1,
                accuracy=at.accuracy / 2,
                is_open=~exploits & ~explores,
                active=bounds <= bounds.min() + 2 * at.accuracy,
                arm=first_least(jnp.where(explores, -widths, bounds)),
                level=jnp.where(explores, at.depth, self._num_levels),
            )

        zero, active = jnp.int32(0), jnp.ones(self.num_arms, bool)
        start = _Descent(zero, jnp.asarray(0.5, float), jnp.array(True), active, zero, zero)
        end = lax.while_loop(lambda at: at.is_open & (at.depth < self._num_levels), descend, start)
        return end.arm, end.level

    def _info(self, state: Any) -> dict[str, Array]:
        return {"estimates": self._unit() * state.levels.estimates, "level": state.level}


def _at_level(stacked: Any, level: Array) -> Any:
    return jax.tree.map(lambda leaves: leaves[level], stacked)


def _with_level(stacked: Any, level: Array, new: Any) -> Any:
    """A level past the last stores nothing."""

    def store(leaves: Array, leaf: Array) -> Array:
        return jnp.where(
            lax.broadcasted_iota(jnp.int32, leaves.shape, 0) == level, leaf[None], leaves
        )

    return jax.tree.map(store, stacked, new)


class Sample(NamedTuple):
    level: Array
    arm: Array
    loss: Array


class SupBTCState(NamedTuple):
    arm: Array
    level: Array  # where the coming loss is stored
    sound: Array
    round: Array  # the coming round, from 1
    levels: Levels
    counts: Array  # [levels, K]
    totals: CompensatedSum  # [levels, K], of the losses that can never again be truncated
    backlog: Backlog  # the others


class SupBTC(_Levelled):
    r"""SupBTC (Xue, Wang, Wang and Zhang, arXiv:2004.13465): truncation, in levels.

    Features are divided by L, the length of the longest, and losses by L S. Level s = 1, 2, ... has
    its own samples, A = I + sum x x', estimates m and widths w = (alpha_t + 1) ||x||_(A^-1).
    Each decision starts at level 1 with all arms:

        if every w <= 1/sqrt(T): play the least m - w, and store the loss nowhere
        else if some w > 2^-s:   play the widest arm, and store the loss in level s
        else:                    keep the arms with m - w within 2^(1-s) of the least, and go on

    With :math:`G = \log(2 K T \log(T) / \delta)` and :math:`C_i = x^\top A^{-1} x_i`:

    .. math::
        \alpha_t &= (2 G / 3 + \sqrt{2 G \sigma} + \sigma) t^{1/\epsilon - 1/2} \\
        m &= \sum_i C_i y_i, \text{ with a term zeroed if it is over }
            \Big(\sum_i |C_i|^\epsilon\Big)^{1/\epsilon}

    The rule was checked against third-party code and not the paper, and its assumptions are
    unconfirmed. The rescaling is ours, and so is having log2(T)/2 levels, all that can be reached.
    Of the arms that are too wide the widest is played, so that their order does not matter.

    A loss under n^(1/epsilon), for n samples of its arm in its level, is never truncated again and
    joins a running sum, which is exact. The others stay in a buffer, and a full one marks the run.

    `info` has the `estimates` [levels, K], the `level` that will store the next loss (from 0, and
    the number of levels for none), and the number of samples `buffered`.

    Args:
        features: [K, d], one row an arm. Columns may be dependent.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        horizon: T, at least 3. It fixes a shape, so it cannot be traced.
        parameter_bound: S >= ||theta||; by default what sigma and the features imply.
        delta: the probability that the confidence bounds may fail.
        radius_scale: multiplies the widths.
        buffer_size: by default 8 K + 128.
    """

    _: KW_ONLY
    buffer_size: Size = static(default=None, kw_only=True)

    failure_causes = OVERFLOW
    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="raw moment, linear means",
        regret="d^(1/2) T^(1/e), up to logs",
        cost="K d log T; K^2 d more while a sample is buffered",
        source="Xue, Wang, Wang, Zhang 2020",
        caveats="Checked against third-party code and not the paper; the assumptions are "
        "unconfirmed. Rescales to unit norms, with log2(T)/2 levels. A full buffer marks the run.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_buffer_size(8 * self.num_arms + 128)
        confidence, sigma = self._confidence(), self.sigma / self._unit() ** self.epsilon
        self._set(_radius_slope=2 * confidence / 3 + (2 * confidence * sigma) ** 0.5 + sigma)

    def init(self) -> SupBTCState:
        levels, one, shape = self._first_levels(0), jnp.int32(1), (self._num_levels, self.num_arms)
        return SupBTCState(
            *self._decide(levels, one),
            sound=jnp.array(True),
            round=one,
            levels=levels,
            counts=jnp.zeros(shape, jnp.int32),
            totals=CompensatedSum.zeros(*shape),
            backlog=Backlog.empty(self.buffer_size, Sample(one, one, jnp.zeros(()))),
        )

    def _update(
        self, state: SupBTCState, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[SupBTCState, dict]:
        level, stacked = state.level, (state.levels, state.counts, state.totals)
        current, counts, totals = _at_level(stacked, level)
        ellipsoid = current.ellipsoid.add(arm)
        counts += is_arm(arm, self.num_arms).astype(jnp.int32)
        safe_size = power(counts[arm], 1 / self.epsilon)

        def may_be_truncated(sample: Sample) -> Array:
            # No other sample's count has changed.
            is_alike = (sample.level == level) & (sample.arm == arm)
            return ~is_alike | (jnp.abs(sample.loss) > safe_size)

        stored = jnp.where(level < self._num_levels, loss / self._unit(), 0)
        backlog, totals = state.backlog.admit(Sample(level, arm, stored), may_be_truncated, totals)
        estimates = ellipsoid.predict(ellipsoid.response(totals.value))
        waiting = backlog.sum(lambda sample: jnp.int32(sample.level == level), jnp.int32(0))
        estimates = lax.cond(
            waiting > 0,
            lambda settled: settled + self._truncated_sum(ellipsoid, counts, backlog, level),
            lambda settled: settled,
            estimates,
        )
        current = Levels(ellipsoid, estimates, ellipsoid.deviations())
        levels, counts, totals = _with_level(stacked, level, (current, counts, totals))

        sound = state.sound & jnp.isfinite(estimates + loss).all() & ~backlog.overflowed
        round = state.round + 1
        state = SupBTCState(
            *self._decide(levels, round), sound, round, levels, counts, totals, backlog
        )
        return state, self._info(state) | {"buffered": backlog.load}

    def _truncated_sum(
        self, ellipsoid: Ellipsoid, counts: Array, backlog: Backlog, level: Array
    ) -> Array:
        products = matmul(ellipsoid.arms.value.T, ellipsoid.arms.value)
        moments = (power(jnp.abs(products), self.epsilon) * counts[:, None].astype(float)).sum(0)
        thresholds = power(moments, 1 / self.epsilon)

        def truncated(sample: Sample) -> Array:
            term = sample.loss * products[sample.arm]
            return jnp.where((sample.level == level) & (jnp.abs(term) <= thresholds), term, 0)

        return backlog.sum(truncated, jnp.zeros_like(thresholds))


class SupBMMState(NamedTuple):
    arm: Array
    level: Array  # where the coming block is stored
    sound: Array
    decision: Array  # the number of the coming block, from 1
    levels: Levels
    block: Block


class SupBMM(_Levelled):
    r"""SupBMM (Xue, Wang, Wang and Zhang, arXiv:2004.13465): a median of means, in levels.

    It has the rescaling and the levels of `SupBTC`, but plays each choice r times. The j-th losses
    of a level's blocks feed its j-th ridge regression. At the t-th decision:

    .. math::
        \alpha_t &= (12 c)^{1/\epsilon} t^{1/\epsilon - 1/2} \\
        m &= \operatorname*{median}_j \langle x, \theta_j \rangle

    The rule was checked against third-party code and not the paper, and its assumptions are
    unconfirmed. Rounds after the last whole block play one more choice.

    `info` has the `estimates` [levels, K], the `level` that will store the coming block (from 0,
    and the number of levels for none), and whether the round was `used`, as in `MENU`.

    Args:
        features, epsilon, horizon, parameter_bound, delta, radius_scale: as in `SupBTC`.
        sigma, central_moment: as in `MENU`.
        block_length: r; by default 8 log(2 K T log(T) / delta), rounded up.
    """

    _: KW_ONLY
    central_moment: Positive = DERIVED
    block_length: Size = static(default=None, kw_only=True)

    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="central moment, linear means",
        regret="d^(1/2) T^(1/e), up to logs",
        cost="K d + d log T, on average",
        source="Xue, Wang, Wang, Zhang 2020",
        caveats="Checked against third-party code and not the paper; the assumptions are "
        "unconfirmed. Rescales to unit norms, with log2(T)/2 levels.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_central_moment()
        length = block_length(self.block_length, 8 * self._confidence())
        size = 4 * length * (2 * self._num_levels * self._dimension + self.num_arms)
        memory.require(size, f"one run with block_length={length:,}", "lower it")
        slope = (12 * self.central_moment) ** (1 / self.epsilon) / self._unit()
        self._set(block_length=length, _radius_slope=slope)

    def init(self) -> SupBMMState:
        levels, one = self._first_levels(self.block_length), jnp.int32(1)
        block = Block.empty(self.block_length)
        return SupBMMState(*self._decide(levels, one), jnp.array(True), one, levels, block)

    def _update(
        self, state: SupBMMState, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[SupBMMState, dict]:
        state, used = play_block(state, arm, loss, probability, self._finish_block)
        return state, self._info(state) | {"used": used}

    def _finish_block(self, state: SupBMMState) -> SupBMMState:
        ellipsoid = _at_level(state.levels.ellipsoid, state.level)
        ellipsoid = ellipsoid.add(state.arm, losses=state.block.losses / self._unit())
        predictions = matmul(ellipsoid.fits().T, ellipsoid.arms.value)
        current = Levels(ellipsoid, middle_value(predictions), ellipsoid.deviations())
        levels, decision = _with_level(state.levels, state.level, current), state.decision + 1
        sound = state.sound & jnp.isfinite(predictions).all()
        block = state.block.cleared()
        return SupBMMState(*self._decide(levels, decision), sound, decision, levels, block)
