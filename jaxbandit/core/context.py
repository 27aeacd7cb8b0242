"""What a policy is shown before it chooses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbandit.core import checks


class Context(NamedTuple):
    """What is known of a round before its arm is chosen. It is a pytree, and any part may be None.

    Attributes:
        shared: [d], features of the round itself, such as those of the customer.
        features: [K, d], a row for each arm.
        available: [K] of bool, the arms that may be played.
    """

    shared: Any = None
    features: Any = None
    available: Any = None


def checked_context(context: Context, num_arms: int | None) -> Context:
    """The context with each part as an array. On the host, the values are checked too."""
    if not isinstance(context, Context):
        raise ValueError(
            f"a context must be a jb.Context, such as jb.Context(shared=x), got {context!r:.80}"
        )
    parts = {}
    for name, part in context._asdict().items():
        if part is None:
            continue
        checks.unmasked(f"context.{name}", part)
        is_traced = checks.is_traced(part)
        part = parts[name] = jnp.asarray(part) if is_traced else np.asarray(part)
        axes = {"shared": ["d"], "features": ["K", "d"], "available": ["K"]}[name]
        has_arms = name == "shared" or num_arms is None or part.shape[:1] == (num_arms,)
        if part.ndim != len(axes) or not has_arms:
            raise ValueError(
                f"context.{name} must have shape [{', '.join(axes)}]"
                f"{'' if has_arms else f' with K = {num_arms}'}, got {list(part.shape)}"
            )
        if name == "available" and part.dtype != bool:
            raise ValueError(
                f"context.available must be True or False for each arm, got {part.dtype}"
            )
        if part.dtype != bool and not jnp.issubdtype(part.dtype, jnp.number):
            raise ValueError(f"context.{name} must hold numbers, got {part!r:.80}")
        if not is_traced and name == "available" and not part.any():
            raise ValueError("no arm is available; at least one must be")
        if not is_traced and not np.isfinite(np.asarray(part)).all():
            raise ValueError(f"context.{name} must be finite, got {part!r:.80}")
    return Context(**parts)


def among(context: Context, available: Any) -> Context:
    """The context, with only those arms available that `available` allows too."""
    if context.available is not None:
        available = available & context.available
    return context._replace(available=available)
