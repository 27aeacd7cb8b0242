"""Thompson sampling: draw each arm's mean from its posterior, and play the least."""

import math
from dataclasses import KW_ONLY
from typing import Annotated, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import NonNegative, Positive, number
from jaxbandit.baselines.base import MultiArmed, divisor, least_available
from jaxbandit.baselines.multi_armed.index import choose
from jaxbandit.baselines.multi_armed.unit_losses import UnitLosses
from jaxbandit.core.arrays import Scalar
from jaxbandit.environments.noise import standard_normal, student_t
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.iteration import iterate
from jaxbandit.numerics.powers import log2
from jaxbandit.numerics.randomness import RandomBits, Words, tail_uniform, uniform
from jaxbandit.policies.base import About


class BetaState(NamedTuple):
    ones: Array  # [K]
    zeros: Array  # [K]
    coins: Words  # the key of the coins that round the losses
    sound: Array


class BetaThompson(UnitLosses):
    """Thompson sampling for i.i.d. losses in [0, 1] (Agrawal and Goyal, COLT 2012, Algorithm 2).

    Each loss is replaced by a coin with that mean. Each round draws from Beta(1 + ones, 1 + zeros)
    for every arm, and plays the least.

    Args:
        num_arms: K, at least 2.
        clip: whether to clip losses to [0, 1]. Otherwise one outside is an error.
    """

    _about = About(
        regime="stochastic",
        knows="nothing",
        assumes="losses in [0, 1]",
        regret="sum_a log T / D_a",
        cost="K",
        source="Agrawal, Goyal 2012",
        caveats="Refuses a loss outside [0, 1] unless clip=True.",
    )

    def init(self, key: Array | None = None) -> BetaState:
        """`key` seeds the coins, which matter only for losses other than 0 and 1."""
        coins = RandomBits.from_key(jax.random.key(0) if key is None else key).words()
        counts = jnp.zeros(self.num_arms, jnp.int32)
        return BetaState(counts, counts, coins, jnp.array(True))

    def select_from_bits(self, state: BetaState, bits: RandomBits) -> Array:
        return self._select_among(state, bits, None)

    def _select_among(self, state: BetaState, bits: RandomBits, available: Array | None) -> Array:
        state = self._checked(state)
        shapes = 1 + jnp.concatenate([state.ones, state.zeros]).astype(float)
        ones, zeros = jnp.split(gamma(several(bits, len(shapes)), shapes), 2)
        # The Beta draw is ones / (ones + zeros), which rises with this ratio.
        return least_available(ones / zeros, available)

    def _update(
        self, state: BetaState, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[BetaState, dict]:
        seen = (state.ones + state.zeros).sum()
        is_one = tail_uniform(RandomBits(state.coins, seen).words()) <= loss
        played = is_arm(arm, self.num_arms)
        return state._replace(
            ones=state.ones + (played & is_one).astype(jnp.int32),
            zeros=state.zeros + (played & ~is_one).astype(jnp.int32),
            sound=state.sound & jnp.isfinite(loss),
        ), {}


class GaussianState(NamedTuple):
    pulls: Array
    means: CompensatedSum
    squares: CompensatedSum  # of the deviations from the mean
    sound: Array


class GaussianThompson(MultiArmed):
    r"""Thompson sampling for normal losses of unknown variance (Honda and Takemura, AISTATS 2014).

    The prior density of (mean, variance) is variance^(-1 - alpha). It plays each arm
    max(2, 3 - floor(2 alpha)) times, and then the arm with the least

    .. math::
        \text{mean}_a + \sqrt{S_a / (n_a v_a)} X_a, \quad v_a = n_a + 2 \alpha - 1

    where S_a is the sum of squared deviations, and X_a is Student's t on v_a degrees of freedom.
    Its play does not depend on the unit or the level of the losses. An arm whose losses have all
    been equal is taken to be constant, so on losses with few values give a `noise_level`.

    While losses are awaited, in an `Agent` or under `delay=`, the first pulls are not made in turn.
    Each arm that still lacks them is played with probability 1/K instead.

    Args:
        num_arms: K, at least 2.
        alpha: any value below 0 has optimal regret, and 0 or more does not.
        noise_level: the standard deviation s, if it is known. The rule is then one pull of each
            arm, and the least mean_a + s Z_a / sqrt(n_a), for standard normal Z_a.
        posterior_scale: multiplies the random term.
    """

    _: KW_ONLY
    alpha: Annotated[Scalar, number()] = -0.5
    noise_level: NonNegative | None = None
    posterior_scale: Positive = 1.0

    _knobs: ClassVar[tuple[str, ...]] = ("posterior_scale",)
    _about = About(
        regime="stochastic",
        knows="nothing",
        assumes="normal losses",
        regret="sum_a D_a log T / log(1 + D_a^2 / variance_a)",
        cost="K",
        source="Honda, Takemura 2014",
        caveats="No guarantee under heavy tails. Takes an arm whose losses all tie to be constant.",
    )

    def init(self) -> GaussianState:
        zeros = CompensatedSum.zeros(self.num_arms)
        return GaussianState(jnp.zeros(self.num_arms, jnp.int32), zeros, zeros, jnp.array(True))

    def select_from_bits(self, state: GaussianState, bits: RandomBits) -> Array:
        return self._select_among(state, bits, None)

    def _select_among(
        self, state: GaussianState, bits: RandomBits, available: Array | None
    ) -> Array:
        state, bits = self._checked(state), several(bits, self.num_arms)
        pulls = divisor(state.pulls)
        if self.noise_level is None:
            freedom = jnp.maximum(pulls + 2 * self.alpha - 1, 1)
            noise = jnp.sqrt(state.squares.value / (pulls * freedom)) * student_t(bits, freedom)
        else:
            noise = self.noise_level / jnp.sqrt(pulls) * standard_normal(bits)
        # Measured from the least, the means keep their small differences at any level.
        gaps = (state.means.value - state.means.value.min()) + state.means.error
        draws = gaps + self.posterior_scale * noise
        return choose(draws, self._starting_arms(state), state.pulls, available)

    def _starting_arms(self, state: GaussianState) -> Array:
        if self.noise_level is not None:
            return state.pulls == 0
        return divisor(state.pulls) < jnp.maximum(2, 3 - jnp.floor(2 * self.alpha))

    def _update(
        self, state: GaussianState, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[GaussianState, dict]:
        played = is_arm(arm, self.num_arms)
        pulls = state.pulls + played.astype(jnp.int32)
        # Welford's recurrence.
        surprise = jnp.where(played, (loss - state.means.value) - state.means.error, 0)
        step = surprise / divisor(pulls)
        means, squares = state.means.add(step), state.squares.add(surprise * (surprise - step))
        sound = state.sound & jnp.isfinite(loss) & jnp.isfinite(squares.value).all()
        return GaussianState(pulls, means, squares, sound), {"mean": means.value}


def several(bits: RandomBits, count: int) -> RandomBits:
    """Streams for `count` independent draws, from the one stream that a policy has in a round."""
    return RandomBits(bits.words(), jnp.arange(count, dtype=jnp.uint32))


def gamma(bits: RandomBits, shapes: Array) -> Array:
    """Gamma draws for shapes of 1 or more, by Marsaglia and Tsang's rejection method."""
    centre = shapes - 1 / 3

    def attempt(streams: Array) -> Array:
        """A draw, or 0 where it is rejected, which is at most one time in 20."""
        fresh = RandomBits(bits.run, bits.round, streams)  # type: ignore[arg-type]
        w = standard_normal(fresh) / jnp.sqrt(9 * centre)
        # The log of the acceptance probability is 3 centre (ln(1 + w) - w + w^2/2 - w^3/3).
        # At a small w its terms cancel, so a series is used there.
        series = w**4 * (-1 / 4 + w * (1 / 5 + w * (-1 / 6 + w / 7)))
        direct = math.log(2) * log2(jnp.maximum(1 + w, 0)) - w * (1 - w * (1 / 2 - w / 3))
        acceptance = jnp.exp(3 * centre * jnp.where(jnp.abs(w) < 0.1, series, direct))
        # The normal draw left the second word of stream 1 unused.
        is_accepted = (w > -1) & (uniform(fresh.words(1)[1]) < acceptance)
        return jnp.where(is_accepted, centre * (1 + w) ** 3, 0)

    def retry(progress: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, streams = progress
        return jnp.where(draws > 0, draws, attempt(streams)), streams + 2

    start = jnp.zeros_like(shapes), jnp.uint32(0)
    return iterate(retry, lambda progress: (progress[0] == 0).any(), start, most=20, usually=3)[0]
