"""The habits of earlier releases that users' programs and files rely on.

Each function here looks at who wrote a method, at its signature or at the name of a field. New code
should not: it declares what it needs on a base class.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbandit.core.annotations import annotations_of, signature_of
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


def drop_stale_shortcut(cls: type, base: type, shortcut: str, stands_for: str) -> None:
    """Give a class the `shortcut` of `base` if it has rewritten the method that it `stands_for`.

    A subclass may write `probabilities` or `step` alone. The `select_from_bits` or `step_from_bits`
    that it inherits would ignore that method, whereas the one in `base` calls it.
    """
    if is_newer(cls, stands_for, than=shortcut):
        setattr(cls, shortcut, getattr(base, shortcut))


def draws_through_key(environment: Any) -> bool:
    """Whether a subclass of one of our environments must turn a round's bits into a key first.

    Ours draw from the bits directly. Users' subclasses have always drawn from the key, which gives
    other numbers, and a seed must keep giving the same losses.
    """
    return not is_built_in(environment)


def rewritten(instance: Any, *methods: str) -> list[str]:
    """Those of `methods` that come from a user's class and not from ours."""
    bases = type(instance).__mro__
    owners = {name: next(base for base in bases if name in vars(base)) for name in methods}
    return [name for name, owner in owners.items() if not is_built_in(owner)]


def refuse_stale_moment(instance: Any, moment: str, *methods: str) -> None:
    """Raise if a user's subclass changed the losses in one of `methods`, but inherits `moment`."""
    cls = type(instance)
    for method in rewritten(instance, *methods):
        if is_newer(cls, method, than=moment):
            raise NotImplementedError(
                f"{cls.__name__} has its own {method}, so the {moment} that it inherits may be "
                f"false; define {moment} too"
            )


def built_in_base(policy: Any, base: type) -> Any:
    """Our subclass of `base` that a policy is, or that its class extends.

    A user's subclass may wrap our state in a larger one, and pass the inner one to `super()`. Only
    our class's `init` then tells what our methods should expect.
    """
    return next(cls for cls in type(policy).__mro__ if is_built_in(cls) and issubclass(cls, base))


def played_probabilities(policy: Any, base: type, state: Any) -> Array:
    """The distribution that was played from a state that our `update` was given.

    That is `policy.probabilities`, unless a user's subclass has wrapped our state (see
    `built_in_base`): its method then takes the outer state, so ours is asked instead.
    """
    cls, ours = type(policy), built_in_base(policy, base)
    if cls.init != ours.init and cls.probabilities != ours.probabilities:
        outer = jax.eval_shape(lambda key: initial_state(policy, key), jax.random.key(0))
        if type(outer) is not type(state):
            return ours.probabilities(policy, state)
    return policy.probabilities(state)


def initial_state(policy: Any, key: Array) -> Any:
    """`policy.init`, with the key if it has a parameter for one."""
    parameters = signature_of(policy.init).parameters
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
            for each in signature_of(update).parameters.values()
        )
        for update in updates
    ]


def moment_order(policy: Any) -> float | None:
    """The order of the moment that a policy assumes to be finite, if it names one.

    That is its field `epsilon`. In a user's class with no `sigma`, an `epsilon` is as likely to be
    a share of exploration.
    """
    declaring = (cls for cls in type(policy).__mro__ if "epsilon" in annotations_of(cls))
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


def may_have_another_design(policy: Any, differs: Callable[[str], Any]) -> bool:
    """Whether a checkpoint may hold the design of a search that 0.2.0 ran for longer.

    `differs(name)` says whether that argument of the policy is another in the checkpoint.
    """
    is_default = "exploration" in (getattr(policy, "_derived", None) or {})
    return bool(is_default and differs("exploration") and not differs("features"))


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
