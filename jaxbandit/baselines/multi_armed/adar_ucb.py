"""Genalti, Marsigli, Gatti and Metelli (2024)."""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.baselines.arguments import Size, StaticHorizon
from jaxbandit.baselines.base import divisor
from jaxbandit.baselines.multi_armed.index import IndexPolicy, Info, State
from jaxbandit.core import checks
from jaxbandit.core.pytree import static
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About

_C = (1 + math.sqrt(2)) ** 2


class Pairs(NamedTuple):
    """An arm's pairs of losses (x, y). Each field has a first axis of arms in the state."""

    largest_x: Array  # by size, the largest first
    other_x: CompensatedSum  # [2], the sum of the rest and of their squares
    largest_other_x: Array  # the largest size among the rest
    largest_y: Array  # squares, the largest first
    other_y: CompensatedSum  # entry i sums the squares of all but the i largest
    nonzero_y: Array

    def add(self, x: Array, y: Array) -> "Pairs":
        largest_x, displaced = _insert(self.largest_x, x)
        largest_y, squares = _insert(self.largest_y, y * y)
        evicted = displaced[-1]
        return Pairs(
            largest_x,
            self.other_x.add(jnp.stack([evicted, evicted * evicted])),
            jnp.maximum(self.largest_other_x, jnp.abs(evicted)),
            largest_y,
            self.other_y.add(squares[:-1]),
            self.nonzero_y + (y != 0).astype(jnp.int32),
        )


class Samples(NamedTuple):
    unpaired: Array  # [K], the last loss of each arm
    pairs: Pairs
    assessment: Info  # as of the last pair


class AdaRUCB(IndexPolicy):
    r"""AdaR-UCB of Genalti, Marsigli, Gatti and Metelli (COLT 2024), for i.i.d. losses.

    Decision s plays the arm of least :math:`m_a - w_a` twice, for a pair of losses (x, y). With
    :math:`g = 3 \ln s`, :math:`c = (1 + \sqrt 2)^2`, and N pairs:

    .. math::
        c g &= \sum_j \min(y_j^2 / M^2, 1), \text{ which fixes } M \\
        m, V &= \text{the mean and the sample variance of } x_j \mathbb{1}[|x_j| \le M] \\
        w &= \sqrt{2 V g / N} + 10 M g / N

    An arm with at most c g non-zero y is played first, so one that always loses exactly 0 is played
    for ever. That guard departs from the printed algorithm, whose own is a negative number; it is
    the paper's condition for M to exist. The guarantee needs truncated non-negativity, as `HTINF`'s
    does.

    Only the largest losses are kept one by one, which is exact unless more than `capacity` of an
    arm's x exceed M. That marks the run.

    Args:
        num_arms: K, at least 2.
        horizon: the most rounds that it can play. It never changes a decision, but saves memory and
            time.
        capacity: by default twice the largest c g, which i.i.d. losses are very unlikely to need.
        radius_scale: multiplies w.
    """

    _: KW_ONLY
    horizon: StaticHorizon | None = static(default=None, kw_only=True)
    capacity: Size | None = static(default=None, kw_only=True)

    failure_causes = (
        "a non-finite loss or state, or more large losses than AdaRUCB's buffer holds; "
        "raise capacity"
    )
    _about = About(
        regime="stochastic",
        knows="nothing",
        assumes="raw moment, truncated non-negativity",
        regret="(K log T)^(1-1/e) T^(1/e); sum_a D_a^(-1/(e-1)) log T",
        cost="K log T",
        source="Genalti, Marsigli, Gatti, Metelli 2024",
        caveats="Forced exploration uses the paper's condition for its threshold to exist, in "
        "place of the printed guard, which is negative. An arm that always loses 0 is played for "
        "ever.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_memory(self.num_arms * sum(self._sizes()), "lower capacity")

    def _sizes(self) -> tuple[int, int]:
        """How many of an arm's x, and of its y, are kept."""
        decisions = (self.horizon or checks.MAX_HORIZON) // 2 + 1
        ranks = math.ceil(3 * _C * math.log(decisions)) + 1
        return self.capacity or 2 * ranks, ranks

    def _no_samples(self) -> Samples:
        arms, (capacity, ranks) = self.num_arms, self._sizes()
        zeros = jnp.zeros(arms)
        pairs = Pairs(
            jnp.zeros((arms, capacity)),
            CompensatedSum.zeros(arms, 2),
            zeros,
            jnp.zeros((arms, ranks)),
            CompensatedSum.zeros(arms, ranks),
            jnp.zeros(arms, jnp.int32),
        )
        return Samples(zeros, pairs, Info(zeros, zeros, jnp.ones(arms, bool)))

    def _observe(self, state: State, arm: Array, loss: Array) -> State:
        unpaired, pairs, assessment = state.samples
        is_second = state.pulls[arm] % 2 == 0
        # A pair of zeros changes nothing.
        pair = jnp.where(is_second, jnp.stack([unpaired[arm], loss]), 0)
        of_arm = jax.tree.map(lambda leaf: leaf[arm], pairs).add(*pair)
        pairs = jax.tree.map(lambda leaf, row: leaf.at[arm].set(row), pairs, of_arm)
        assessment = lax.cond(
            is_second, lambda _: self._assess_pairs(state, pairs), lambda old: old, assessment
        )
        samples = Samples(unpaired.at[arm].set(loss), pairs, assessment)
        return state._replace(samples=samples)

    def _assess(self, state: State) -> Info:
        return state.samples.assessment

    def _assess_pairs(self, state: State, pairs: Pairs) -> Info:
        confidence = 3 * jnp.log(divisor((state.round + 1) // 2))
        forced = pairs.nonzero_y.astype(float) <= _C * confidence
        # If exactly i squares are over M^2, the rest sum to M^2 (c g - i). Any other i gives more.
        room = _C * confidence - jnp.arange(pairs.largest_y.shape[1], dtype=float)
        ratios = jnp.where(room[None] > 0, pairs.other_y.value / room[None], jnp.inf)
        threshold = jnp.sqrt(ratios.min(1))
        kept = jnp.where(jnp.abs(pairs.largest_x) <= threshold[:, None], pairs.largest_x, 0)
        count = divisor(state.pulls // 2)
        mean = (pairs.other_x.value[:, 0] + kept.sum(1)) / count
        squares = pairs.other_x.value[:, 1] + (kept * kept).sum(1)
        variance = jnp.maximum(squares - count * mean * mean, 0) / jnp.maximum(count - 1, 1)
        radius = jnp.sqrt(2 * variance * confidence / count) + 10 * threshold * confidence / count
        # A threshold of 0 means that the squares underflowed.
        is_exact = (pairs.largest_other_x <= threshold) & (threshold > 0)
        return Info(jnp.where(is_exact | forced, mean, jnp.nan), radius, forced)

    def _commit(self, state: State, played: Array, best: Array) -> Array:
        return jnp.where(state.pulls[played] % 2 == 1, played, best)


def _insert(largest: Array, new: Array) -> tuple[Array, Array]:
    """The list with `new` in its place by size, and for each i, what the first i leave out."""
    displaced = jnp.append(new, jnp.where(jnp.abs(largest) < jnp.abs(new), largest, new))
    return jnp.where(jnp.abs(largest) < jnp.abs(new), displaced[:-1], largest), displaced
