"""Every algorithm by name: how to build it, and its row in the table of algorithms."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from jaxbandit import baselines
from jaxbandit.core.registry import built_in_classes
from jaxbandit.policies.base import About, Policy

_PRACTICAL = ".practical"
_SIZES, _MOMENTS = ("num_arms", "features", "horizon"), ("epsilon", "sigma")


def policy_classes() -> dict[str, type[Policy]]:
    """Those with a row in the table: the multi-armed of policies/, its linear, then baselines."""
    listed = {name: cls for name, cls in built_in_classes(Policy).items() if "_about" in vars(cls)}

    def rank(name: str) -> tuple[int, str]:
        if name in baselines.__all__:
            return 2 + baselines.__all__.index(name), name
        return int("features" in inspect.signature(listed[name]).parameters), name

    return {name: listed[name] for name in sorted(listed, key=rank)}


def policy_names() -> list[str]:
    classes = policy_classes()
    practical = (name + _PRACTICAL for name, cls in classes.items() if hasattr(cls, "practical"))
    return [*classes, *practical]


def policy_class(name: str) -> type[Policy]:
    if name not in policy_names():
        raise ValueError(f"there is no algorithm {name!r}; {suggestion(name, policy_names())}")
    return policy_classes()[name.removesuffix(_PRACTICAL)]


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
    epsilon: float | None,
    sigma: float | None,
    horizon: int,
    **options: Any,
) -> Any:
    """The named algorithm, given whichever of the facts about the problem it needs."""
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
    return constructor_of(name)(**taken, **options)


def algorithm_table() -> list[tuple[str, About]]:
    return [(name, cls._about) for name, cls in policy_classes().items()]


def suggestion(word: str, valid: Iterable[str]) -> str:
    by_lowercase = {name.lower(): name for name in valid}
    nearest = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean {by_lowercase[nearest[0]]!r}?"
    return f"choose from {', '.join(by_lowercase.values())}"
