"""AutoINF's floors: the least probability of one arm in round t, each for a different reason.

The constants were found by search, and have no unit. `gap` is the arm's apparent gap.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.numerics.arms import stop_gradient_unless
from jaxbandit.numerics.powers import power
from jaxbandit.policies.trimmed import Spread, TrimmedMoments

_BASE_FLOOR, _FLAT_FLOOR, _GAIN_FLOOR = 0.005, 1.5, 5.0  # each is divided by sqrt(t)
_SEARCH_FLOOR = 20.0  # divided by t^(3/4), and shared among the arms
_SEARCH_WIDTH = 3.0  # an arm is searched less once its gap is this many standard deviations
_SEARCH_ODDS = 4.0  # and more once the odds that it has overtaken the leader pass this
_FLAT_SHARE = 2e-5  # losses that differ by less than this share of the gap count as equal
_GAINS_WAITED, _ERRORS_WAITED = 5.0, 3.0  # the budget for waiting, in gains and standard errors
_NOISE_SWINGS = 4.0  # a gain of up to this many swings is put down to noise
_BOUND_GAINS = 4.0  # an arm is dropped once the bound would have shown about this many gains


def base_floor(t: Array, scale: float | Array) -> Array:
    """No arm is ever given up."""
    return scale * _BASE_FLOOR * lax.rsqrt(t)


def search_floor(
    t: Array, scale: float | Array, num_arms: int, gap: Array, spread: Spread, leader: Spread
) -> Array:
    """Give the arm pulls in which to show a rare gain."""
    noise = jnp.minimum(spread.variance, leader.variance)
    noise = jnp.where(leader.variance > 0, noise, spread.variance)
    decay, width = lax.rsqrt(t), _SEARCH_WIDTH * jnp.sqrt(stop_gradient_unless(noise > 0, noise))
    floor = scale * _SEARCH_FLOOR / num_arms * decay * jnp.sqrt(decay)
    # If the gap is many times the noise, a full search would cost far more than all other regret.
    width, gap = stop_gradient_unless(gap > width, (width, gap))
    return floor * jnp.where(gap > width, width / gap, 1)


def change_floor(odds: Array, search: Array, base: Array) -> Array:
    """Raise the two floors above with the `odds` that the arm has overtaken the leader."""
    return odds * jnp.maximum(search / _SEARCH_ODDS, base)


def flat_floor(t: Array, gap: Array, spread: Spread) -> Array:
    """Keep trying an arm whose losses, but for one, are all equal: its noise is still unknown."""
    return jnp.where(spread.swing <= _FLAT_SHARE * gap, _FLAT_FLOOR * lax.rsqrt(t), 0)


def gain_floor(
    t: Array, gap: Array, moments: TrimmedMoments, spread: Spread, leader: Spread
) -> Array:
    """Wait for a large gain to come again, until the regret of waiting has used up a budget."""
    gain, regret = moments.best_gain, moments.pulls.astype(float) * gap
    budget = _GAINS_WAITED * gain + _ERRORS_WAITED * jnp.sqrt(moments.squares.value)
    # The budget is scaled by beyond_noise / gain, the share of the gain that noise cannot explain.
    beyond_noise = gain - _NOISE_SWINGS * jnp.maximum(spread.swing, leader.swing)
    is_in_budget = regret * gain < budget * beyond_noise
    # A larger gain makes up the gap at less than once in t rounds, which is too rare to check.
    can_be_checked = gain < t * gap
    return jnp.where(is_in_budget & can_be_checked, _GAIN_FLOOR * lax.rsqrt(t), 0)


def bound_floor(
    epsilon: float | Array, sigma: float | Array, num_arms: int, gap: Array, pulls: Array
) -> Array:
    """Try the arm until no gain that E|loss|^epsilon <= sigma allows is likely to be unseen."""
    gap, unit = stop_gradient_unless(gap > 0, gap), sigma ** (1 / epsilon)
    # Under the bound, gains that make up the gap come at least this often.
    frequency = power(jnp.minimum(gap / unit, 1), epsilon / (epsilon - 1))
    return (1 + pulls * frequency / _BOUND_GAINS) ** -4 / (2 * num_arms)
