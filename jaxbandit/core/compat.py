"""The habits of earlier releases that users' programs and files rely on.

Each function here looks at who wrote a method, at its signature or at the name of a field. New code
should not: it declares what it needs on a base class.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxbandit.core.registry import is_built_in

_NAMES_IN_FORMAT_1 = {".cumulative_loss": ".gaps", ".rate_state": ".pace"}


def is_newer(cls: type, method: str, than: str) -> bool:
    """Whether a subclass wrote `method` after the class that wrote `than`.

    An inherited method cannot know of one that a subclass has replaced, so the newer one decides.
    """

    def depth(name: str) -> int:
        bases = cls.__mro__
        return next((depth for depth, base in enumerate(bases) if name in vars(base)), len(bases))

    return depth(method) < depth(than)


def initial_state(policy: Any, key: Array) -> Any:
    """`policy.init`, with the key if it has a parameter for one."""
    parameters = inspect.signature(policy.init).parameters
    if "key" in parameters and parameters["key"].kind is not inspect.Parameter.POSITIONAL_ONLY:
        return policy.init(key=key)
    # An optional parameter of another name is the policy's own business.
    wants_key = any(
        each.name == "key" or (each.default is each.empty and each.kind < each.VAR_POSITIONAL)
        for each in parameters.values()
    )
    return policy.init(key) if wants_key else policy.init()


def updates_that_take_probability(cls: type) -> list[bool]:
    """For each `update` in the class and its bases, newest first: can it be told a probability?"""
    updates = (vars(base)["update"] for base in cls.__mro__ if "update" in vars(base))
    return [
        any(
            each.name == "probability" or each.kind is each.VAR_KEYWORD
            for each in inspect.signature(update).parameters.values()
        )
        for update in updates
    ]


def moment_order(policy: Any) -> float | None:
    """The order of the moment that a policy assumes to be finite, if it names one.

    That is its field `epsilon`. In a user's class with no `sigma`, an `epsilon` is as likely to be
    a share of exploration.
    """
    declaring = (cls for cls in type(policy).__mro__ if "epsilon" in inspect.get_annotations(cls))
    is_order = getattr(policy, "sigma", None) is not None or any(map(is_built_in, declaring))
    epsilon = getattr(policy, "epsilon", None)
    return float(epsilon) if is_order and epsilon is not None else None


def earlier_defaults(policy: Any, described: dict[str, Any]) -> dict[str, Any]:
    """The arguments with which a checkpoint began, where their default has changed since.

    In 0.1.0 the default `central_moment` of the linear baselines was 2^epsilon sigma.
    """
    stored = described.get("central_moment")
    default = (getattr(policy, "_derived", None) or {}).get("central_moment")
    if not (default and stored) or np.isclose(default, stored):
        return {}
    is_earlier = np.isclose(stored, 2**policy.epsilon * policy.sigma)
    return {"central_moment": stored} if is_earlier else {}


def name_in_format_1(name: str) -> str:
    """What a checkpoint of format 1 calls an array of a policy's state."""
    for new, old in _NAMES_IN_FORMAT_1.items():
        name = name.replace(new, old)
    return name


def asks_for_regret_by_arm(environment: Any) -> bool | None:
    """What the environment's `adaptive` says, or None if its author did not set it.

    A user's environment that does not set it used to get the regret against every arm in any case.
    """
    owners = (cls for cls in type(environment).__mro__ if "adaptive" in vars(cls))
    owner = next(owners, None)
    if "adaptive" in getattr(environment, "__dict__", {}) or (owner and not is_built_in(owner)):
        return bool(environment.adaptive)
    if not getattr(environment, "adaptive", True):
        return False
    return True if is_built_in(environment) else None


def means_to_resolve(environment: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The means [..., K] whose gaps must survive rounding to float32, each with a name.

    Our environments declare them. In a user's class they are recognised by the names that ours
    give those fields, and a field `env` is taken for a wrapped environment.
    """
    if is_built_in(environment):
        yield from environment._means_to_resolve().items()
        return
    shift = getattr(environment, "shift", None)
    for name in ("means", "table", "decoy"):
        given = getattr(environment, "__dict__", {}).get(name)
        if isinstance(given, np.ndarray | list | tuple) and np.asarray(given).dtype.kind in "fi":
            yield name, np.asarray(given)
            if isinstance(shift, float):
                yield name, np.asarray(given, np.float64) + shift
    if (wrapped := getattr(environment, "env", None)) is not None:
        yield from means_to_resolve(wrapped)
