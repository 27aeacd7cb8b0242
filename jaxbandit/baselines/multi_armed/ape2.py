"""Lee, Yang, Lim and Oh (2020)."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Epsilon, Positive, StaticHorizon
from jaxbandit.baselines.base import MultiArmed, divisor
from jaxbandit.baselines.multi_armed.index import History, Info, choose
from jaxbandit.core import checks
from jaxbandit.core.pytree import static
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.powers import power
from jaxbandit.numerics.randomness import RandomBits, Words, as_key, tail_uniform
from jaxbandit.policies.base import About

_PERTURBATIONS = "gumbel", "gev", "weibull", "gamma", "pareto", "frechet"


class State(NamedTuple):
    round: Array  # the coming round, from 1
    pulls: Array
    history: History
    mean: Array
    sound: Array


class APE2(MultiArmed):
    r"""APE^2 of Lee, Yang, Lim and Oh (arXiv:2010.12866): perturbed exploration, for i.i.d. losses.

    It plays each arm once, and then the least :math:`m_a - \lambda \beta_a G_a`, for fresh random
    :math:`G_a`. With n losses :math:`x_j`:

    .. math::
        m &= \beta \sum_j \psi(x_j / (c n^{1/\epsilon})), \quad \beta = c / n^{1 - 1/\epsilon} \\
        \psi(y) &= \operatorname{sign}(y) \ln(1 + |y| + b |y|^\epsilon) \\
        b &= (2 r^{1 - 2/\epsilon} + r^{2 - 2/\epsilon})^{-\epsilon/2},
            \quad r = (2 - \epsilon) / (\epsilon - 1)

    Every loss is rescaled when n grows, so it keeps 2 T numbers a run and does T work a round. Its
    distribution has no closed form, so regret is counted on the arms played. While losses are
    awaited, each arm that has none yet is played with probability 1/K, and not in turn.

    The estimator, the index and five of the perturbations agree with the first author's code; the
    paper's text was not at hand. The paper tunes c, and 1 is that code's default.

    Args:
        num_arms: K, at least 2.
        epsilon: the order of the bounded moment, in (1, 2].
        horizon: the most rounds that it can play. It never changes a decision.
        perturbation: the law of G. For U uniform, E = -ln U and k = `shape`: "gumbel" is -ln E,
            "gev" (E^-k - 1) / k, "weibull" E^(1/k), "gamma" Gamma(k), "pareto" U^(-1/k), and
            "frechet" E^(-1/k).
        shape: k > 0, for every law but "gumbel".
        loss_scale: c, in the units of the loss.
        radius_scale: lambda.
    """

    epsilon: Epsilon
    horizon: StaticHorizon = static()
    _: KW_ONLY
    perturbation: str = static(default="gumbel", kw_only=True)
    shape: Positive | None = None
    loss_scale: Positive = 1.0
    radius_scale: Positive = 1.0

    _knobs = "loss_scale", "radius_scale"
    _about = About(
        regime="stochastic",
        knows="epsilon",
        assumes="raw moment",
        regret="K^(1-1/e) T^(1/e) log K",
        cost="K + T",
        source="Lee, Yang, Lim, Oh 2020",
        caveats="Checked against the first author's code, not the paper. The paper tunes c, which "
        "is 1 by default. Keeps the whole history.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("perturbation", self.perturbation, *_PERTURBATIONS)
        if (self.shape is None) != (self.perturbation == "gumbel"):
            raise ValueError(
                "shape must be given for every perturbation but 'gumbel', which has none; got "
                f"shape={self.shape} with perturbation={self.perturbation!r}"
            )
        self._require_memory(2 * self.horizon, "lower the horizon")

    def init(self) -> State:
        pulls, history = jnp.zeros(self.num_arms, jnp.int32), History.empty(self.horizon)
        return State(jnp.int32(1), pulls, history, jnp.zeros(self.num_arms), jnp.array(True))

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, Info]:
        history, played = state.history.add(state.round, arm, loss), is_arm(arm, self.num_arms)
        pulls, e = state.pulls + played.astype(jnp.int32), self.epsilon
        count = divisor(pulls[arm])
        size = jnp.abs(history.losses) / (self.loss_scale * count ** (1 / e))
        ratio = (2 - e) / (e - 1)
        weight = (2 * ratio ** (1 - 2 / e) + ratio ** (2 - 2 / e)) ** (-e / 2)
        influence = jnp.sign(history.losses) * jnp.log1p(size + weight * power(size, e))
        estimate = self._beta(count) * jnp.where(history.arms == arm, influence, 0).sum()
        mean = jnp.where(played, estimate, state.mean)
        sound = state.sound & jnp.isfinite(estimate + loss) & self._is_within_horizon(state.round)
        info = Info(mean, self.radius_scale * self._beta(divisor(pulls)), pulls == 0)
        return State(state.round + 1, pulls, history, mean, sound), info

    def select_from_bits(self, state: State, bits: RandomBits) -> Array:
        return self._select_among(state, bits, None)

    def _select_among(self, state: State, bits: RandomBits, available: Array | None) -> Array:
        state = self._checked(state)
        radius = self.radius_scale * self._beta(divisor(state.pulls))
        draws = state.mean - radius * self._perturbations(bits.words())
        return choose(draws, self._starting_arms(state), state.pulls, available)

    def _starting_arms(self, state: State) -> Array:
        return state.pulls == 0

    def _beta(self, pulls: Array) -> Array:
        return self.loss_scale * power(pulls, 1 / self.epsilon - 1)

    def _perturbations(self, words: Words) -> Array:
        shape = 1.0 if self.shape is None else self.shape  # Gumbel's law has none
        if self.perturbation == "gamma":
            return jax.random.gamma(as_key(words), shape, (self.num_arms,), float)
        # The probability of a larger draw, which has full precision where the draw is large.
        tail = tail_uniform(RandomBits(words, 0).words(jnp.arange(self.num_arms)))
        if self.perturbation == "weibull":
            return (-jnp.log(tail)) ** (1 / shape)
        if self.perturbation == "pareto":
            return tail ** (-1 / shape)
        gumbel = -jnp.log(-jnp.log1p(-tail))
        if self.perturbation == "gev":
            return jnp.expm1(shape * gumbel) / shape
        return jnp.exp(gumbel / shape) if self.perturbation == "frechet" else gumbel
