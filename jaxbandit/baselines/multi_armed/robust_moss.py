"""Wei and Srivastava (2021)."""

import math
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.baselines.arguments import Epsilon, Positive, StaticHorizon, number
from jaxbandit.baselines.base import divisor
from jaxbandit.baselines.multi_armed.index import IndexPolicy, Info, State
from jaxbandit.core import checks
from jaxbandit.core.pytree import static
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import log2, power
from jaxbandit.policies.base import About


class Large(NamedTuple):
    """The losses that were over their arm's threshold when they came."""

    by_level: CompensatedSum  # [levels, K], their sums when clipped at each level's threshold
    total: Array  # [K], that sum at the arm's level
    threshold: Array  # [K]
    level_end: Array  # [K], the most pulls at the arm's level


class SaturatedMean(NamedTuple):
    """An arm's threshold only rises, so a loss that is under it will never be clipped."""

    small: CompensatedSum
    large: Large


class RobustMOSS(IndexPolicy):
    r"""Robust MOSS of Wei and Srivastava (arXiv:2007.10493), for i.i.d. losses.

    It plays each arm once, and then the least :math:`m_a - w_a`. With u = sigma^(1/epsilon), and n
    losses :math:`x_j`:

    .. math::
        \phi(n) &= \max(1, \ln(T / (K n))) / n \\
        B &= u \phi(h)^{-1/\epsilon}, \text{ where $h$ is the least power of $a$ above $n$} \\
        m &= \frac1n \sum_j \operatorname{clip}(x_j, -B, B) \\
        w &= (1 + \eta) u \phi(n)^{1 - 1/\epsilon}

    B takes about ln T / ln a values, so a sum for each keeps this exact without a history.

    The whole rule and its defaults are unconfirmed: only the paper's abstract was at hand.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        horizon: T.
        level_ratio: a > 1.
        margin: eta > 0, with eta f(2 eta / a) >= 2 a for f(y) = (1 + 1/y) ln(1 + y) - 1.
        radius_scale: multiplies w.
        threshold_scale: multiplies B.
    """

    epsilon: Epsilon
    sigma: Positive
    horizon: StaticHorizon = static()
    _: KW_ONLY
    level_ratio: Annotated[float, number(above=1)] = static(default=1.1, kw_only=True)
    margin: Positive = 2.2
    threshold_scale: Positive = 1.0

    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="raw moment",
        regret="K^(1-1/e) T^(1/e); sum_a D_a^(-1/(e-1)) log T",
        cost="K",
        source="Wei, Srivastava 2021",
        caveats="The whole rule and its defaults are unconfirmed.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.is_traced(self.level_ratio):
            raise ValueError("level_ratio fixes a shape, so it cannot be traced; pass a float")
        ratio = float(self.level_ratio)
        self._set(level_ratio=ratio)
        if not checks.is_traced(self.margin):
            y = 2 * self.margin / ratio
            if self.margin * ((1 + 1 / y) * math.log1p(y) - 1) < 2 * ratio:
                raise ValueError(
                    f"margin={self.margin:g} is too small for level_ratio={ratio:g}; raise it, and "
                    "use radius_scale for a narrower radius"
                )
        self._require_memory(2 * self.num_arms * self._num_levels(), "raise level_ratio")

    def _num_levels(self) -> int:
        return int(math.log(self.horizon) / math.log(self.level_ratio)) + 2

    def _no_samples(self) -> SaturatedMean:
        by_level = CompensatedSum.zeros(self._num_levels(), self.num_arms)
        zeros = jnp.zeros(self.num_arms)
        large = Large(by_level, zeros, zeros, zeros.astype(jnp.int32))
        return SaturatedMean(CompensatedSum.of(zeros), large)

    def _observe(self, state: State, arm: Array, loss: Array) -> State:
        small, large = state.samples
        unit, played = self.sigma ** (1 / self.epsilon), is_arm(arm, self.num_arms)
        is_large = played & (jnp.abs(loss) > large.threshold)

        def revise(large: Large) -> Large:
            # On the host, because rounding must not move a whole number of pulls to another level.
            h = self.level_ratio ** np.arange(1.0, self._num_levels() + 1)
            ends = jnp.asarray(np.minimum(np.ceil(h) - 1, 2**31 - 1).astype(np.int32))
            heights = power(self._phi(jnp.asarray(h, float)), -1 / self.epsilon)
            thresholds = self.threshold_scale * unit * heights
            clipped = jnp.clip(loss, -thresholds, thresholds)
            # Even adding 0 can round a compensated sum anew.
            added = large.by_level.add(clipped[:, None])
            by_level = jax.tree.map(partial(jnp.where, is_large[None]), added, large.by_level)
            level = (ends[:, None] < state.pulls[None]).sum(0)
            is_level = jnp.arange(len(h))[:, None] == level[None]
            tables = by_level.value, thresholds[:, None], ends[:, None]
            return Large(
                by_level, *(jnp.where(is_level, each, 0).sum(0, each.dtype) for each in tables)
            )

        is_stale = (is_large | (state.pulls > large.level_end)).any()
        large = lax.cond(is_stale, revise, lambda large: large, large)
        small = small.add(jnp.where(played & ~is_large, loss, 0))
        return state._replace(samples=SaturatedMean(small, large))

    def _assess(self, state: State) -> Info:
        (small, large), pulls = state.samples, divisor(state.pulls)
        unit = self.sigma ** (1 / self.epsilon)
        radius = (1 + self.margin) * unit * power(self._phi(pulls), 1 - 1 / self.epsilon)
        return Info((small.value + large.total) / pulls, radius, state.pulls == 0)

    def _phi(self, pulls: Array) -> Array:
        return jnp.maximum(1, math.log(2) * log2(self.horizon / self.num_arms / pulls)) / pulls
