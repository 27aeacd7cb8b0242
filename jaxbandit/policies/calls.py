"""One way to call any policy: ours or a user's, with contexts or without, with arms asleep or not.

The contract in game/ traces these calls, and a policy that wraps another makes them too.

Among sleeping arms, an ordinary policy's distribution is renormalised over the available ones. Our
own policies can do better by one of two methods, which raise ValueError to refuse:
`_probabilities_among(state, available)`, or for a sampler `_select_among(state, bits, available)`.
"""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import compat
from jaxbandit.core.context import Context
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.numerics.sampling import draw_arm
from jaxbandit.policies.base import ContextualPolicy, Policy, is_finite_since, renormalised

# Whether the arms are drawn from `probabilities`: by construction, on its author's word, or not.
Follows = Literal["surely", "claimed", "no"]


def follows(cls: type) -> Follows:
    base = _base(cls)
    chooser = "select_from_bits" if selects_from_bits(cls) else "select"
    is_default_chooser = getattr(cls, chooser, None) is base.select_from_bits
    if getattr(cls, "probabilities", base.probabilities) is base.probabilities:
        if is_default_chooser:
            raise NotImplementedError(f"{cls.__name__} must define probabilities or select")
        return "no"
    if not is_default_chooser and compat.is_newer(cls, chooser, "probabilities"):
        return "no"
    return "claimed" if chooser == "select" else "surely"


def selects_from_bits(cls: type) -> bool:
    return getattr(cls, "select", None) is _base(cls).select


def takes_probability(cls: type) -> bool:
    return any(compat.updates_that_take_probability(cls)[:1])


def seen_by(is_contextual: bool, context: Context | None) -> Context | None:
    """The part of a context that matters to a policy. An ordinary one heeds only availability."""
    if is_contextual:
        return context or Context()
    available = None if context is None else context.available
    return None if available is None else Context(available=available)


def probabilities(policy: Any, state: Any, context: Context | None) -> Array:
    """The distribution that is played. Raises NotImplementedError if the policy states none."""
    cls, context = type(policy), seen_by(isinstance(policy, ContextualPolicy), context)
    if follows(cls) == "no":
        raise NotImplementedError(f"{cls.__name__} has no closed-form distribution")
    if context is None:
        return policy.probabilities(state)
    if isinstance(policy, ContextualPolicy):
        return renormalised(policy.probabilities(state, context), context.available)
    if _has_current(cls, "_probabilities_among"):
        return policy._probabilities_among(state, context.available)
    return renormalised(policy.probabilities(state), context.available)


def select(policy: Any, state: Any, randomness: Any, context: Context | None) -> Array:
    """The arm, from a round's `RandomBits` or from a key."""
    cls, context = type(policy), seen_by(isinstance(policy, ContextualPolicy), context)
    is_bits = isinstance(randomness, RandomBits)
    given = () if context is None else (context,)
    if context is None or isinstance(policy, ContextualPolicy):
        if is_bits and selects_from_bits(cls):
            return policy.select_from_bits(state, randomness, *given)
        return policy.select(state, randomness.key() if is_bits else randomness, *given)
    bits = randomness if is_bits else RandomBits.from_key(randomness)
    if _has_current(cls, "_select_among"):
        return policy._select_among(state, bits, context.available)
    try:
        return draw_arm(probabilities(policy, state, context), bits.words())
    except NotImplementedError:
        raise ValueError(
            f"{cls.__name__} cannot play among sleeping arms: it states no probabilities to "
            "renormalise, and its select cannot be told which arms are available. Define "
            "probabilities, or subclass jb.ContextualPolicy and read context.available"
        ) from None


def update(
    policy: Any,
    state: Any,
    arm: ArrayLike,
    loss: ArrayLike,
    context: Context | None,
    probability: ArrayLike | None,
) -> Any:
    """The policy is told the `probability` if there is one, and its `update` takes it."""
    given = (context or Context(),) if isinstance(policy, ContextualPolicy) else ()
    if probability is None or not takes_probability(type(policy)):
        return policy.update(state, arm, loss, *given)
    return policy.update(state, arm, loss, *given, probability=probability)


def is_sound(policy: Any, state: Any) -> Array:
    if hasattr(policy, "is_sound"):
        return jnp.asarray(policy.is_sound(state), bool)
    return is_finite_since(compat.initial_state(policy, jax.random.key(0)), state)


def _base(cls: type) -> Any:
    return ContextualPolicy if issubclass(cls, ContextualPolicy) else Policy


def _has_current(cls: type, method: str) -> bool:
    """Whether the class has the method, and no subclass has since changed how it plays."""
    newer = ("probabilities", "select", "select_from_bits")
    return hasattr(cls, method) and not any(compat.is_newer(cls, name, method) for name in newer)
