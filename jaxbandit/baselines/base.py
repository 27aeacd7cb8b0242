"""What the baselines share: the checks of their arguments, states and feedback."""

import abc
import dataclasses
import functools
import warnings
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.baselines.arguments import NumArms, checked_arguments
from jaxbandit.core import checks, compat, memory
from jaxbandit.core.arrays import AnyArray, Scalar
from jaxbandit.core.pytree import static
from jaxbandit.policies.base import Policy
from jaxbandit.policies.geometry import Geometry, prepare_arms

# Bounds the importance weight. No arm this unlikely is ever drawn, but a replayed log may hold one.
_LEAST_PROBABILITY = 2.0**-60


class Baseline(Policy, abc.ABC):
    """Checks its arguments by their types in `arguments.py`, and each state that it is given.

    Unless a subclass overrides `is_sound`, its state has a flag `sound` that turns false for good.
    """

    def __post_init__(self) -> None:
        self._set(**checked_arguments(self))

    def update(
        self, state: Any, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[Any, Any]:
        """Learn that `arm` lost `loss`. A late loss needs the `probability` of its draw."""
        arm, loss = self._feedback(arm, loss, probability)
        if probability is not None:
            probability = jnp.asarray(probability, float)
        return self._update(self._checked(state), arm, loss, probability)

    def is_sound(self, state: Any) -> Array:
        return self._checked(state).sound

    @abc.abstractmethod
    def _update(
        self, state: Any, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[Any, Any]:
        """`update`, given checked arrays. `probability` comes with late losses or sleeping arms."""

    def _checked(self, state: Any) -> Any:
        """The state as JAX arrays. Raises if it was made for other sizes."""
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]
        if shapes != self._state_shapes:
            raise ValueError(
                f"the state does not have the shapes of this {type(self).__name__}, which has "
                f"{self.num_arms} arms. It was made for other arms, columns, horizon or buffers, "
                "or holds several runs; start from its own init(), and batch with jax.vmap"
            )
        return jax.tree.map(jnp.asarray, state)

    @functools.cached_property
    def _state_shapes(self) -> list[tuple[int, ...]]:
        blank = jax.eval_shape(lambda: compat.built_in_base(self, Baseline).init(self))
        return [leaf.shape for leaf in jax.tree.leaves(blank)]

    def _played_probabilities(self, state: Any) -> Array:
        return jnp.asarray(compat.played_probabilities(self, Baseline, state), float)

    def _when_drawn(self, state: Any, arm: Array, probability: Array | None) -> Array:
        """The probability that `arm` had when it was drawn, for its importance weight."""
        if probability is not None:
            return probability
        return jnp.maximum(self._played_probabilities(state)[arm], _LEAST_PROBABILITY)

    def _past_horizon(self, rounds: int) -> str | None:
        """What to tell someone who asks for more rounds than the policy was built for."""
        horizon = getattr(self, "horizon", None)
        if horizon is None or rounds <= horizon:
            return None
        return (
            f"this {type(self).__name__} was built for a horizon of {int(horizon):,}, shorter than "
            f"the {rounds:,} rounds asked for; build it with horizon={rounds}"
        )

    def _refuse_sleeping_arms(self, reason: str, instead: str) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} cannot play among sleeping arms: {reason}. Use {instead}, or "
            "keep every arm available"
        )

    def _require_memory(self, numbers: float, remedy: str) -> None:
        size = numbers * jnp.result_type(float).itemsize
        memory.require(size, f"one run of this {type(self).__name__}", remedy)


class MultiArmed(Baseline):
    num_arms: NumArms = static()

    def check_horizon(self, horizon: int) -> None:
        if message := self._past_horizon(horizon):
            raise ValueError(message)

    def _is_within_horizon(self, rounds: Array) -> Array:
        """Whether a state that was sized for the horizon can hold this many rounds."""
        return rounds <= (getattr(self, "horizon", None) or checks.MAX_HORIZON)

    def _require_horizon(self, at_least: int) -> None:
        """Refuse a horizon so short that the algorithm's constants have no meaning."""
        horizon = vars(self)["horizon"]
        if not checks.is_traced(horizon):
            checks.integer("horizon", horizon, at_least=at_least)


class Linear(Baseline):
    features: AnyArray
    _geometry: Geometry = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        features, geometry = prepare_arms(self.features, None, affine=False)
        self._set(features=features, _geometry=geometry)

    @property
    def num_arms(self) -> int:
        return len(self.features)

    def check_horizon(self, horizon: int) -> None:
        # The horizon only sets constants here, so play can go on, with no guarantee.
        if message := self._past_horizon(horizon):
            warnings.warn(message, stacklevel=2)


def divisor(counts: Array) -> Array:
    """Counts as floats, with 1 for 0."""
    return jnp.maximum(counts, 1).astype(float)


def least_available(values: Array, available: Array | None) -> Array:
    """The arm of least value, of all the arms or of the available ones."""
    if available is not None:
        values = jnp.where(available, values, jnp.inf)
    return values.argmin().astype(jnp.int32)


def implied_central_moment(epsilon: Scalar, sigma: Scalar) -> Scalar:
    """A bound on E|loss - mean|^epsilon."""
    # Centring has norm at most 2 on L1 and 1 on L2, and this interpolates between them.
    return 2 ** (2 - epsilon) * sigma
