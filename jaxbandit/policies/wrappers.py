"""Policies that play another policy: on a fixed context, or with a short memory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbandit.core import checks, compat
from jaxbandit.core.context import Context, among, checked_context
from jaxbandit.core.jaxprs import is_key
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.policies import calls, waiting
from jaxbandit.policies.base import AnyPolicy, ContextualPolicy, Policy

# No less likely arm is ever drawn, but a log may play one.
_LEAST_PROBABILITY = 2.0**-60


def with_context(policy: ContextualPolicy, context: Context) -> Policy:
    """An ordinary policy that shows `policy` the same context in every round.

    Use it for arms whose features are fixed.

    >>> features = np.array([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
    >>> policy = jb.AutoLinear(3, feature_dimension=2)
    >>> jb.with_context(policy, jb.Context(features=features)).num_arms
    3
    """
    return WithContext(policy, context)


def forgetful(policy: Any, window: int) -> Any:
    """`policy`, made to forget: it plays from its last `window` to 2 `window` losses alone.

    Two copies of the state learn side by side, and the older one plays. After every `window`
    losses the younger takes its place, and a new one starts. The result is contextual if `policy`
    is. A policy that needs a horizon needs one of 2 `window`.

    >>> jb.forgetful(jb.AutoINF(3), window=5000).num_arms
    3
    """
    kind = ForgetfulContextual if isinstance(policy, ContextualPolicy) else Forgetful
    return kind(policy, window)


class _Wrapper(AnyPolicy):
    policy: Any

    @property
    def num_arms(self) -> int:
        return self.policy.num_arms

    @property
    def failure_causes(self) -> str:  # type: ignore[override]
        return getattr(self.policy, "failure_causes", AnyPolicy.failure_causes)

    def check_horizon(self, horizon: int) -> None:
        if hasattr(self.policy, "check_horizon"):
            self.policy.check_horizon(horizon)

    def _first_state(self, key: Array | None) -> Any:
        return compat.initial_state(self.policy, _or_default(key))


class WithContext(_Wrapper, Policy):
    """What `with_context` returns."""

    context: Context

    def __post_init__(self) -> None:
        if not isinstance(self.policy, ContextualPolicy):
            raise ValueError(
                f"policy must be a jb.ContextualPolicy, got {self.policy!r:.80}; an ordinary "
                "policy needs no context"
            )
        self._set(context=checked_context(self.context, getattr(self.policy, "num_arms", None)))

    @property
    def features(self) -> Array | None:
        return self.context.features

    def init(self, key: Array | None = None) -> Any:
        return self._first_state(key)

    def probabilities(self, state: Any) -> Array:
        return calls.probabilities(self.policy, state, self._shown)

    def select_from_bits(self, state: Any, bits: RandomBits) -> Array:
        return calls.select(self.policy, state, bits, self._shown)

    def update(
        self, state: Any, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[Any, Any]:
        return calls.update(self.policy, state, arm, loss, self._shown, probability)

    def is_sound(self, state: Any) -> Array:
        return calls.is_sound(self.policy, state)

    def _probabilities_among(self, state: Any, available: Array) -> Array:
        return calls.probabilities(self.policy, state, among(self._shown, available))

    def _select_among(self, state: Any, bits: RandomBits, available: Array) -> Array:
        return calls.select(self.policy, state, bits, among(self._shown, available))

    @property
    def _shown(self) -> Context:
        return jax.tree.map(jnp.asarray, self.context)


class ForgetfulState(NamedTuple):
    older: Any
    younger: Any
    age: Array  # the losses that the younger has seen
    key: Array  # for the next `init`
    sound: Array  # a copy that went wrong is dropped in time, but its run has failed


class _Forgetting(_Wrapper):
    window: int

    def __post_init__(self) -> None:
        methods = "init", "select", "update"
        if isinstance(self.policy, type) or not all(hasattr(self.policy, x) for x in methods):
            raise ValueError(f"policy must be one policy, got {self.policy!r:.80}")
        if not checks.is_traced(self.window):
            most = checks.MAX_HORIZON
            self._set(window=checks.integer("window", self.window, at_least=1, at_most=most))

    def init(self, key: Array | None = None) -> ForgetfulState:
        first, following = self._first_state(key), jax.random.fold_in(_or_default(key), 1)
        return ForgetfulState(first, first, jnp.int32(0), following, jnp.array(True))

    def is_sound(self, state: ForgetfulState) -> Array:
        return state.sound

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(min(horizon, 2 * self.window))

    def _learn(
        self,
        state: ForgetfulState,
        arm: ArrayLike,
        loss: ArrayLike,
        context: Context | None,
        probability: ArrayLike | None,
    ) -> tuple[ForgetfulState, Any]:
        older, info = calls.update(self.policy, state.older, arm, loss, context, probability)
        # The younger did not choose this arm, so it must weight the loss as the older would.
        try:
            p = jnp.asarray(calls.probabilities(self.policy, state.older, context), float)
            if probability is None:
                probability = jnp.clip(p[arm], _LEAST_PROBABILITY, 1)
        except NotImplementedError:
            probability = None
        younger, _ = calls.update(self.policy, state.younger, arm, loss, context, probability)
        sound = state.sound & calls.is_sound(self.policy, older)
        sound &= calls.is_sound(self.policy, younger)

        def go_on() -> tuple:
            return older, younger, state.age + 1, state.key

        def hand_over() -> tuple:
            key, following = jax.random.split(state.key)
            return younger, self._first_state(key), jnp.int32(0), following

        # `init` may say 0 where `update` gives a float, and both branches need the same types.
        types = jax.tree.map(_wider, jax.eval_shape(hand_over)[1], younger)

        def typed(parts: tuple) -> ForgetfulState:
            copies = (jax.tree.map(_as_type, copy, types) for copy in parts[:2])
            return ForgetfulState(next(copies), next(copies), parts[2], parts[3], sound)

        is_due = state.age + 1 >= self.window
        return lax.cond(is_due, lambda: typed(hand_over()), lambda: typed(go_on())), info


class Forgetful(_Forgetting, Policy):
    """What `forgetful` returns for an ordinary policy."""

    def probabilities(self, state: ForgetfulState) -> Array:
        return calls.probabilities(self.policy, state.older, None)

    def select_from_bits(self, state: ForgetfulState, bits: RandomBits) -> Array:
        return calls.select(self.policy, state.older, bits, None)

    def update(
        self, state: Any, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[ForgetfulState, Any]:
        return self._learn(state, arm, loss, None, probability)

    def _probabilities_among(self, state: ForgetfulState, available: Array) -> Array:
        return calls.probabilities(self.policy, state.older, Context(available=available))

    def _select_among(self, state: ForgetfulState, bits: RandomBits, available: Array) -> Array:
        return calls.select(self.policy, state.older, bits, Context(available=available))

    def _starting_arms(self, state: ForgetfulState) -> Array | None:
        return waiting.starting_arms(self.policy, state.older)


class ForgetfulContextual(_Forgetting, ContextualPolicy):
    """What `forgetful` returns for a contextual policy."""

    def probabilities(self, state: ForgetfulState, context: Context) -> Array:
        return calls.probabilities(self.policy, state.older, context)

    def select_from_bits(self, state: ForgetfulState, bits: RandomBits, context: Context) -> Array:
        return calls.select(self.policy, state.older, bits, context)

    def update(
        self,
        state: ForgetfulState,
        arm: ArrayLike,
        loss: ArrayLike,
        context: Context,
        probability: ArrayLike | None = None,
    ) -> tuple[ForgetfulState, Any]:
        return self._learn(state, arm, loss, context, probability)

    def _context_shapes(self) -> Context | None:
        return self.policy._context_shapes()


def _or_default(key: Array | None) -> Array:
    return jax.random.key(0, impl="threefry2x32") if key is None else key


def _wider(first: Any, later: Any) -> Any:
    """A type for a leaf of the state that holds both its first value and its later ones."""
    if is_key(later) or jnp.issubdtype(jnp.result_type(later), jnp.floating):
        return jnp.result_type(later) if not is_key(later) else later.dtype
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(first.dtype, later)


def _as_type(leaf: Any, dtype: Any) -> Array:
    return leaf if is_key(leaf) else lax.convert_element_type(leaf, dtype)
