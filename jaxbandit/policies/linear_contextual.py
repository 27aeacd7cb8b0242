"""The two forms of a policy whose mean losses are linear in a context."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core import checks, compat, memory
from jaxbandit.core.context import Context, checked_context
from jaxbandit.core.pytree import static
from jaxbandit.policies.base import ContextualPolicy


class LinearContextual(ContextualPolicy):
    """Has a model for each arm on `context.shared`, or one for all arms on `context.features`.

    A state holds its models stacked on a first axis, of length K or 1. Its flag `sound` turns
    false for good.
    """

    num_arms: int = static()
    shared_dimension: int | None = static(default=None, kw_only=True)
    feature_dimension: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.shared_dimension is None) == (self.feature_dimension is None):
            raise ValueError(
                f"{type(self).__name__} needs exactly one of shared_dimension, for a model of each "
                "arm on context.shared, and feature_dimension, for one model on context.features"
            )
        name = "shared_dimension" if self._has_model_per_arm else "feature_dimension"
        dimension = checks.integer(name, getattr(self, name), at_least=1)
        self._set(num_arms=checks.num_arms(self.num_arms), **{name: dimension})
        size = self._num_models * dimension**2 * jnp.result_type(float).itemsize
        memory.require(size, f"one run of this {type(self).__name__}", "use fewer features")

    def is_sound(self, state: Any) -> Array:
        return self._checked(state).sound

    @property
    def _has_model_per_arm(self) -> bool:
        return self.shared_dimension is not None

    @property
    def _num_models(self) -> int:
        return self.num_arms if self._has_model_per_arm else 1

    @property
    def _dimension(self) -> int:
        return self.shared_dimension or self.feature_dimension or 0

    def _read(self, context: Context) -> tuple[Array, Array]:
        """The features, which are [d] or [K, d] by the form, and which arms are available."""
        context = checked_context(context, self.num_arms)
        part, other = ("shared", "features")[:: 1 if self._has_model_per_arm else -1]
        x = getattr(context, part)
        if x is None or x.shape[-1] != self._dimension:
            found = "the context has none" if x is None else f"it has {x.shape[-1]}"
            if x is None and (given := getattr(context, other)) is not None:
                found += f"; for context.{other}, build it with {other.rstrip('s')}_dimension="
                found += str(given.shape[-1])
            raise ValueError(
                f"this {type(self).__name__} needs context.{part} with {self._dimension} "
                f"features, but {found}"
            )
        available = (
            jnp.ones(self.num_arms, bool) if context.available is None else context.available
        )
        return jnp.asarray(x, float), jnp.asarray(available)

    def _features_of(self, x: Array, arm: Array) -> Array:
        return x if self._has_model_per_arm else x[arm]

    def _model_of[Tree](self, models: Tree, arm: Array | int) -> Tree:
        return jax.tree.map(lambda leaf: leaf[arm if self._has_model_per_arm else 0], models)

    def _with_model[Tree](self, models: Tree, arm: Array, model: Tree) -> Tree:
        if not self._has_model_per_arm:
            return jax.tree.map(lambda new: new[None], model)
        return jax.tree.map(lambda old, new: old.at[arm].set(new), models, model)

    def _stacked[Tree](self, model: Tree) -> Tree:
        """As many copies of a first model as the form needs."""
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self._num_models, 0), model)

    def _checked[Tree](self, state: Tree) -> Tree:
        """The state as JAX arrays. Raises if it was made for other sizes."""
        if [jnp.shape(leaf) for leaf in jax.tree.leaves(state)] != self._state_shapes:
            raise ValueError(
                f"the state does not have the shapes of this {type(self).__name__}. It was made "
                "for other arms or features, or holds several runs; start from its own init(), "
                "and batch with jax.vmap"
            )
        return jax.tree.map(jnp.asarray, state)

    @functools.cached_property
    def _state_shapes(self) -> list[tuple[int, ...]]:
        blank = jax.eval_shape(lambda: compat.built_in_base(self, LinearContextual).init(self))
        return [leaf.shape for leaf in jax.tree.leaves(blank)]


def least_available(values: Array, available: Array) -> Array:
    """The available arm of least value, and the first of them in a tie."""
    return jnp.where(available, values, jnp.inf).argmin().astype(jnp.int32)
