"""A contextual policy with no knobs: clipped least squares, and a heavy-tailed posterior."""

import functools
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.context import Context
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.regression import Regression, least_variance
from jaxbandit.policies.base import About, renormalised
from jaxbandit.policies.linear_contextual import LinearContextual, least_available

# None of these has a unit. docs/auto-linear.md says how they were chosen.
_RIDGE = 1.0  # each standardised slope is drawn to 0 as if by this many samples
_LEAST_RIDGE = 1e-5  # and by this share of all samples, so float32 can solve dependent features
_PRIOR_PULLS = 16.0  # a model's variance and clip start as if after this many pulls
_CLIP_GROWTH = 1 / 3  # the clip widens as this power of the pulls, so the fit tends to the mean
_POWER = 6  # an arm's weight falls as this power of its squared gap
_FLOOR = 0.25  # about this over sqrt(t) of the play is uniform, so no arm is given up for good


class Model(NamedTuple):
    regression: Regression
    squares: CompensatedSum  # of its clipped errors of prediction


class State(NamedTuple):
    models: Model  # stacked
    seen: Array  # the number of losses
    lowest: Array  # [2]: the least loss so far, and the next
    highest: Array  # [2]: the greatest, and the next
    origin: Array  # is taken off each loss, so that a high level costs no digits
    sound: Array


class Info(NamedTuple):
    """The loss just learnt."""

    predicted: Array
    kept: Array  # the loss after clipping


class AutoLinear(LinearContextual):
    """Needs no epsilon, sigma or horizon, and plays the same in any unit of loss or of feature.

    The level of the losses and of each feature does not matter either. It has no proof, and
    docs/auto-linear.md says where it loses.

    It fits ridge regression with an intercept on standardised features. Before a loss is learnt,
    it is clipped to the range of the earlier losses, and then to within (n + 16)^(1/3) standard
    deviations of its prediction, after n pulls of its model. With z an arm's predicted gap to the
    best available arm in standard errors, round t plays that arm with probability in proportion to
    max((1 + z^2)^-6, 1 / (4 K sqrt(t))).

    Args:
        num_arms: K, at least 2.
        shared_dimension: d, for a model of each arm on `context.shared`.
        feature_dimension: d, for one model of all the arms on `context.features`.
        variance_scale: divides z^2. A larger one explores more.

    >>> policy = jb.AutoLinear(2, shared_dimension=1)
    >>> state, update = policy.init(), jax.jit(policy.update)
    >>> for size in np.tile([10.0, 20.0, 30.0, 40.0], 10):
    ...     state, _ = update(state, 0, 3 * size, jb.Context(shared=np.array([size])))
    ...     state, _ = update(state, 1, 50 + size, jb.Context(shared=np.array([size])))
    >>> [int(policy.probabilities(state, jb.Context(shared=[x])).argmax()) for x in (15, 35)]
    [0, 1]
    """

    _: KW_ONLY
    variance_scale: float | Array = 1.0

    failure_causes = "a non-finite loss or feature, or ones whose squares overflow"
    _knobs = ("variance_scale",)
    _about = About(
        regime="contextual",
        knows="nothing",
        assumes="linear means, gains not too rare to be seen",
        regret="no proof",
        cost="K d^2 + d^3",
        source="ours",
        caveats="It is not meant for drift or for an adversary.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(variance_scale=checks.positive("variance_scale", self.variance_scale))

    def init(self) -> State:
        models = self._stacked(Model(Regression.empty(self._dimension), CompensatedSum.zeros()))
        unseen = jnp.full(2, jnp.inf, float)
        return State(models, jnp.int32(0), unseen, -unseen, jnp.zeros(()), jnp.array(True))

    def probabilities(self, state: State, context: Context) -> Array:
        state, (x, available) = self._checked(state), self._read(context)
        fits, noise = state.models.regression, _noise_variances(state.models)
        if self._has_model_per_arm:
            predicted = jax.vmap(lambda fit: fit.predict(x))(fits)
            leader = least_available(predicted, available)
            variances = noise * jax.vmap(lambda fit: fit.leverage(x))(fits)
            variances += variances[leader]
        else:
            fit = self._model_of(fits, 0)
            predicted = jax.vmap(fit.predict)(x)
            leader = least_available(predicted, available)
            variances = noise[0] * jax.vmap(fit.contrast)(x - x[leader][None])
        variances = jnp.maximum(self.variance_scale * variances, least_variance())
        weights = (variances / (variances + (predicted - predicted[leader]) ** 2)) ** _POWER
        floor = _FLOOR / (self.num_arms * jnp.sqrt(state.seen.astype(float) + 1))
        return renormalised(jnp.maximum(weights, floor), available)

    def update(
        self,
        state: State,
        arm: ArrayLike,
        loss: ArrayLike,
        context: Context,
        probability: ArrayLike | None = None,
    ) -> tuple[State, Info]:
        """Learn that `arm`, chosen in `context`, lost `loss`. It needs no importance weight."""
        arm, loss = self._feedback(arm, loss, probability)
        state, x = self._checked(state), self._features_of(self._read(context)[0], arm)
        model, noise = self._model_of((state.models, _noise_variances(state.models)), arm)
        fit, squares = model

        # The most extreme loss at each end counts as the next one, so one wild loss does no harm
        # even before the noise is known. The first two losses only start this range.
        lowest, highest = _two_least(state.lowest, loss), -_two_least(-state.highest, -loss)
        has_range = state.seen >= 2
        low, high = jnp.where(has_range, lowest[1], loss), jnp.where(has_range, highest[1], loss)
        origin = jnp.where(state.seen <= 2, low, state.origin)
        predicted = jnp.clip(fit.predict(x), low - origin, high - origin)
        deviation = jnp.where(noise > 0, jnp.sqrt(noise) * jnp.sqrt(1 + fit.leverage(x)), jnp.inf)
        reach = deviation * (fit.samples.astype(float) + _PRIOR_PULLS) ** _CLIP_GROWTH
        kept = jnp.clip(jnp.clip(loss, low, high) - origin, predicted - reach, predicted + reach)

        fit, squares = (
            fit.added(x, kept, _RIDGE, _LEAST_RIDGE),
            squares.add((kept - predicted) ** 2),
        )
        sound = state.sound & jnp.isfinite(loss) & jnp.isfinite(squares.value + fit.slopes.sum())
        model = jax.tree.map(functools.partial(jnp.where, has_range), Model(fit, squares), model)
        models = self._with_model(state.models, arm, model)
        state = State(models, state.seen + 1, lowest, highest, origin, sound)
        return state, Info(origin + predicted, origin + kept)


def _two_least(pair: Array, value: Array) -> Array:
    """The two least of a sorted pair and one more value."""
    return jnp.stack([jnp.minimum(pair[0], value), jnp.clip(value, pair[0], pair[1])])


def _noise_variances(models: Model) -> Array:
    """Each model's variance of the noise, drawn towards that of all the models together."""
    squares, pulls = models.squares.value, models.regression.samples.astype(float)
    pooled = squares.sum() / jnp.maximum(pulls.sum(), 1)
    return (squares + _PRIOR_PULLS * pooled) / (pulls + _PRIOR_PULLS)
