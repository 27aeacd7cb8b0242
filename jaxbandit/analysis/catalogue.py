"""Every algorithm by name: how to build it, and its row in the table of algorithms."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from jaxbandit import baselines
from jaxbandit.core import checks
from jaxbandit.core.context import Context
from jaxbandit.core.registry import built_in_classes
from jaxbandit.policies.base import About, AnyPolicy, ContextualPolicy, Policy
from jaxbandit.policies.wrappers import with_context

_PRACTICAL = ".practical"
_SIZES, _MOMENTS = ("num_arms", "features", "horizon"), ("epsilon", "sigma")


def policy_classes(kind: type[AnyPolicy] = Policy) -> dict[str, type[AnyPolicy]]:
    """Those with a row in the table: our multi-armed, linear and contextual, then the baselines.

    By default they are the ordinary ones. Pass `ContextualPolicy`, or `AnyPolicy` for both kinds.
    """
    listed = {name: cls for name, cls in built_in_classes(kind).items() if "_about" in vars(cls)}

    def rank(name: str) -> tuple[int, str]:
        if name in baselines.__all__:
            return 3 + baselines.__all__.index(name), name
        if issubclass(listed[name], ContextualPolicy):
            return 2, name
        return int("features" in inspect.signature(listed[name]).parameters), name

    return {name: listed[name] for name in sorted(listed, key=rank)}


def policy_names(kind: type[AnyPolicy] = Policy) -> list[str]:
    classes = policy_classes(kind)
    practical = (name + _PRACTICAL for name, cls in classes.items() if hasattr(cls, "practical"))
    return [*classes, *practical]


def policy_class(name: str) -> type[AnyPolicy]:
    if name not in (names := policy_names(AnyPolicy)):
        raise ValueError(f"there is no algorithm {name!r}; {suggestion(name, names)}")
    return policy_classes(AnyPolicy)[name.removesuffix(_PRACTICAL)]


def is_contextual(name: str) -> bool:
    return issubclass(policy_class(name), ContextualPolicy)


def constructor_of(name: str) -> Callable:
    cls: Any = policy_class(name)
    return cls.practical if name.endswith(_PRACTICAL) else cls


def parameters_of(name: str) -> list[str]:
    return list(inspect.signature(policy_class(name)).parameters)


def facts_for(name: str) -> list[str]:
    """The facts about the problem that the algorithm is told without being asked."""
    # One that can do without a moment bound is meant to, even where a bound is at hand.
    return [
        fact
        for fact, parameter in inspect.signature(policy_class(name)).parameters.items()
        if fact in _SIZES or (fact in _MOMENTS and parameter.default is parameter.empty)
    ]


def build_policy(
    name: str,
    *,
    num_arms: int,
    features: ArrayLike | None = None,
    context: Context | None = None,
    epsilon: float | None,
    sigma: float | None,
    horizon: int,
    **options: Any,
) -> Any:
    """The named algorithm, given whichever of the facts about the problem it needs.

    `context` is an example of what the environment shows; only its shapes are read. Where that has
    no features, a contextual algorithm is shown the fixed `features`, and so becomes ordinary.
    """
    facts = {
        "num_arms": num_arms,
        "features": features,
        "epsilon": epsilon,
        "sigma": sigma,
        "horizon": horizon,
    }
    taken = {fact: facts[fact] for fact in facts_for(name)}
    if missing := [fact for fact, value in taken.items() if value is None]:
        raise ValueError(f"{name} needs {missing[0]}")
    if is_contextual(name):
        return build_contextual(name, context, features, **taken, **options)
    return constructor_of(name)(**taken, **options)


def build_contextual(
    name: str, context: Context | None, features: ArrayLike | None, /, **arguments: Any
) -> Any:
    """The named contextual algorithm, with its dimension filled in unless `arguments` has one."""
    context, takes = context or Context(), parameters_of(name)
    shown = {"shared_dimension": context.shared, "feature_dimension": context.features}
    sizes = {
        key: part.shape[-1] for key, part in shown.items() if part is not None and key in takes
    }
    if context.shared is not None and not sizes:
        raise ValueError(f"{name} reads the arms' own features, but only shared ones are shown")
    is_fixed = not sizes and features is not None
    if is_fixed:
        sizes = {"feature_dimension": checks.array("features", features, "arms", "d").shape[-1]}
    if all(arguments.get(key) is None for key in shown):
        if not sizes:
            raise ValueError(f"{name} needs features, or an environment that shows a context")
        if len(sizes) > 1:
            raise ValueError(
                f"the environment shows both shared features and the arms' own, and {name} reads "
                f"one kind; give it {' or '.join(f'{key}={size}' for key, size in sizes.items())}"
            )
        arguments |= sizes
    policy = constructor_of(name)(**arguments)
    return with_context(policy, Context(features=features)) if is_fixed else policy


def algorithm_table() -> list[tuple[str, About]]:
    return [(name, cls._about) for name, cls in policy_classes(AnyPolicy).items()]


def suggestion(word: str, valid: Iterable[str]) -> str:
    by_lowercase = {name.lower(): name for name in valid}
    nearest = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean {by_lowercase[nearest[0]]!r}?"
    return f"choose from {', '.join(by_lowercase.values())}"
