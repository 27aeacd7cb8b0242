"""Bubeck, Cesa-Bianchi and Lugosi (2013)."""

import math
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Epsilon, Positive, Size, StaticHorizon
from jaxbandit.baselines.base import divisor, implied_central_moment
from jaxbandit.baselines.multi_armed.index import IndexPolicy, Info, State
from jaxbandit.baselines.multi_armed.robust_means import CatoniMean, MedianOfMeans, TruncatedMean
from jaxbandit.core import checks
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.pytree import static
from jaxbandit.numerics.powers import power
from jaxbandit.policies.base import About


class RobustUCB(IndexPolicy):
    r"""Robust UCB of Bubeck, Cesa-Bianchi and Lugosi (arXiv:1209.1727), for i.i.d. losses.

    In round t it plays the least :math:`m_a - w_a`. With :math:`g = 2 \ln t` and n losses
    :math:`x_j`, the estimator "truncated" has

    .. math::
        m = \frac1n \sum_j x_j \mathbb{1}[|x_j|^\epsilon \le \sigma j / g],
        \quad w = 4 \sigma^{1/\epsilon} (g / n)^{1 - 1/\epsilon}.

    "median_of_means" first plays any arm with n < 2 + 16 g, and has

    .. math::
        m &= \text{the median of the means of } \lfloor \min(1 + 8 g, n / 2) \rfloor
            \text{ blocks} \\
        w &= (12 v)^{1/\epsilon} ((2 + 16 g) / n)^{1 - 1/\epsilon}.

    "catoni" first plays any arm with n < 4 g, and its m solves

    .. math::
        0 &= \sum_j \psi(\alpha (x_j - m)),
            \quad \psi(y) = \operatorname{sign}(y) \ln(1 + |y| + y^2 / 2) \\
        \alpha^2 &= 2 g / (n (v + 2 v g / (n - 2 g))), \quad w = \sqrt{4 v g / n}.

    The truncated mean is exact in memory that does not grow with T. The median of means keeps
    2 K T numbers a run. Catoni's keeps 2 T, and does K T work in every round.

    All three were checked once against the paper. An even number of blocks averages the middle two,
    and Catoni's psi is one of those that the paper allows.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2]; 2 for "catoni".
        sigma: the bound on E|loss|^epsilon.
        estimator: one of the three above.
        horizon: the most rounds that it can play. The last two estimators need it, to size their
            history. It never changes a decision.
        central_moment: v, a bound on E|loss - mean|^epsilon, for the last two estimators. By
            default 2^(2 - epsilon) sigma, which always is one.
        capacity: for "truncated", how many of an arm's losses can wait to be dropped. With a valid
            sigma, fewer than 43 are expected to. An overflow marks the run.
        radius_scale: multiplies w.
    """

    epsilon: Epsilon
    sigma: Positive
    _: KW_ONLY
    estimator: str = static(default="truncated", kw_only=True)
    horizon: StaticHorizon | None = static(default=None, kw_only=True)
    central_moment: Positive | None = None
    capacity: Size = static(default=128, kw_only=True)

    failure_causes = (
        "a non-finite loss or state, or more large losses than RobustUCB's buffer holds; "
        "raise sigma if it is below the losses' moment, or else capacity"
    )
    _about = About(
        regime="stochastic",
        knows="epsilon, sigma",
        assumes="raw moment",
        regret="sum_a D_a^(-1/(e-1)) log T",
        cost="K (truncated, median of means); K T (Catoni)",
        source="Bubeck, Cesa-Bianchi, Lugosi 2013",
        caveats="The central moment is by default 2^(2-e) sigma. Catoni's estimator needs e = 2. "
        "It and the median of means keep the whole history.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("estimator", self.estimator, "truncated", "median_of_means", "catoni")
        if self.estimator == "truncated":
            if self.central_moment is not None:
                raise ValueError(
                    f"central_moment is {self.central_moment}, but the truncated mean uses sigma "
                    "alone; leave it out, or choose another estimator"
                )
            self._require_memory(2 * self.num_arms * self.capacity, "lower capacity")
            return
        if self.horizon is None:
            raise ValueError(
                f"estimator={self.estimator!r} keeps every loss, so it needs horizon, got None; "
                "pass the number of rounds that it will play"
            )
        is_catoni = self.estimator == "catoni"
        if is_catoni and not checks.is_traced(self.epsilon) and self.epsilon != 2:
            raise ValueError(
                f"estimator='catoni' needs a finite variance, so epsilon must be 2, got "
                f"{self.epsilon}; for heavier tails use 'truncated' or 'median_of_means'"
            )
        self._require_memory(
            (self.num_arms + 2 if is_catoni else 2 * self.num_arms) * self.horizon,
            "lower the horizon, or use estimator='truncated'",
        )

    def _last_round(self) -> int:
        return self.horizon or checks.MAX_HORIZON

    def _no_samples(self) -> Any:
        if self.estimator == "truncated":
            return TruncatedMean.empty(self.num_arms, self.capacity)
        kind = CatoniMean if self.estimator == "catoni" else MedianOfMeans
        return kind.empty(self.num_arms, self._last_round())

    def _observe(self, state: State, arm: Array, loss: Array) -> State:
        confidence = _confidence(state)
        if self.estimator == "truncated":
            unit = self.sigma ** (1 / self.epsilon)
            limit = divisor(state.pulls[arm]) * power(jnp.abs(loss) / unit, -self.epsilon)
            last_confidence = 2 * math.log(self._last_round() + 1)
            samples = state.samples.add(arm, loss, limit, confidence, last_confidence)
            is_sound = ~samples.pending.overflowed
        elif self.estimator == "median_of_means":
            samples = state.samples.add(arm, loss, state.pulls, confidence)
            # The sort would hide an overflowed sum.
            is_sound = jnp.isfinite(samples.prefixes.value[arm, state.pulls[arm]])
        else:
            pulls, forced = _catoni_pulls(state)
            variance = self._central_moment()
            alpha = jnp.sqrt(2 * confidence * (pulls - 2 * confidence) / variance) / pulls
            samples = state.samples.add(state.round - 1, arm, loss, alpha, ~forced)
            # A traced epsilon could not be checked on the host.
            is_sound = self.epsilon == 2
        return state._replace(samples=samples, sound=state.sound & is_sound)

    def _assess(self, state: State) -> Info:
        confidence, exponent = _confidence(state), 1 - 1 / self.epsilon
        if self.estimator == "truncated":
            unit = self.sigma ** (1 / self.epsilon)
            radius = 4 * unit * power(confidence / divisor(state.pulls), exponent)
            return Info(state.samples.mean(state.pulls), radius, state.pulls == 0)
        if self.estimator == "median_of_means":
            unit = (12 * self._central_moment()) ** (1 / self.epsilon)
            least_pulls = 2 + 16 * confidence
            radius = unit * power(least_pulls / divisor(state.pulls), exponent)
            return Info(state.samples.mean, radius, state.pulls.astype(float) < least_pulls)
        pulls, forced = _catoni_pulls(state)
        radius = jnp.sqrt(4 * self._central_moment() * confidence / pulls)
        return Info(state.samples.mean, radius, forced)

    def _central_moment(self) -> Scalar:
        if self.central_moment is not None:
            return self.central_moment
        return implied_central_moment(self.epsilon, self.sigma)


def _confidence(state: State) -> Array:
    """g."""
    return 2 * jnp.log(state.round.astype(float))


def _catoni_pulls(state: State) -> tuple[Array, Array]:
    """The pulls, raised to the 4 g that Catoni's estimator needs, and the arms that have fewer."""
    pulls, least = state.pulls.astype(float), 4 * _confidence(state)
    return jnp.maximum(pulls, least), pulls < least
