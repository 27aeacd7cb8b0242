"""A contextual policy with no knobs: clipped least squares, and a heavy-tailed posterior."""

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

_RIDGE = 1.0
_LEAST_RIDGE = 1e-5
_CLIP = 0.5
_PRIOR_PULLS = 16.0
_POWER = 4
_FLOOR = 0.25


class Model(NamedTuple):
    regression: Regression
    squares: CompensatedSum  # of the clipped residuals, each divided by 1 + its leverage


class State(NamedTuple):
    models: Model  # stacked
    seen: Array  # the number of losses
    lowest: Array
    highest: Array
    origin: Array  # is taken off each loss, so that a high level costs no digits
    sound: Array


class Info(NamedTuple):
    """The loss just learnt."""

    predicted: Array
    kept: Array  # the loss after clipping


class AutoLinear(LinearContextual):
    """Needs no epsilon, sigma or horizon, and plays the same in any unit of loss or feature.

    >>> jb.AutoLinear(3, shared_dimension=2).num_arms
    3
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
        zero = jnp.zeros(())
        return State(models, jnp.int32(0), zero, zero, zero, jnp.array(True))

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
        floor = _FLOOR / (self.num_arms * jnp.sqrt(state.seen + 1.0))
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

        bounded = jnp.clip(loss, state.lowest, state.highest)
        origin = jnp.where(state.seen == 2, bounded, state.origin)
        predicted, spread = fit.predict(x), 1 + fit.leverage(x)
        reach = _CLIP * jnp.sqrt(noise) * jnp.sqrt(spread * (fit.count + _PRIOR_PULLS))
        reach = jnp.where(noise > 0, reach, jnp.inf)
        kept = jnp.clip(bounded - origin, predicted - reach, predicted + reach)
        learnt = Model(
            fit.added(x, kept, _RIDGE, _LEAST_RIDGE), squares.add((kept - predicted) ** 2 / spread)
        )
        sound = jnp.isfinite(0 * loss + learnt.squares.value + learnt.regression.slopes.sum())
        model = jax.tree.map(lambda new, old: jnp.where(state.seen < 2, old, new), learnt, model)

        lowest = jnp.where(state.seen > 0, jnp.minimum(state.lowest, loss), loss)
        highest = jnp.where(state.seen > 0, jnp.maximum(state.highest, loss), loss)
        models = self._with_model(state.models, arm, model)
        state = State(models, state.seen + 1, lowest, highest, origin, state.sound & sound)
        return state, Info(origin + predicted, origin + kept)


def _noise_variances(models: Model) -> Array:
    """Each model's variance of the noise, drawn towards that of all the models together."""
    squares, pulls = models.squares.value, models.regression.count.astype(float)
    pooled = squares.sum() / jnp.maximum(pulls.sum(), 1)
    return (squares + _PRIOR_PULLS * pooled) / (pulls + _PRIOR_PULLS)
