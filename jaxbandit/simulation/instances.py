"""A policy paired with an environment, and the checks that they suit each other."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxbandit.core import checks, compat
from jaxbandit.core.context import Context
from jaxbandit.environments.precision import check_gaps
from jaxbandit.game.contract import TracedPolicy, check_interface, warning_for_late_losses


class Instance(NamedTuple):
    policy: Any
    environment: Any
    # Random streams follow the environment, so that policies see the same noise.
    stream: int
    delay: int = 0


def check_instances(
    instances: Sequence[Instance], horizon: int, *, check_moments: bool
) -> list[Instance]:
    for policy, environment, *_ in instances:
        check_interface("policy", policy)
        check_interface("environment", environment)
        arms = [getattr(side, "num_arms", None) for side in (policy, environment)]
        if None not in arms and arms[0] != arms[1]:
            raise ValueError(
                f"the policy has {arms[0]} arms and the environment has {arms[1]}; "
                "they need the same number of arms"
            )
        for side in (policy, environment):
            if hasattr(side, "check_horizon"):
                side.check_horizon(horizon)
    for environment in {id(each.environment): each.environment for each in instances}.values():
        check_gaps(environment)
    if check_moments:
        _check_moments(instances)
    return [
        each._replace(
            delay=checks.integer(
                "delay", each.delay, at_least=0, at_most=checks.MAX_HORIZON - horizon
            )
        )
        for each in instances
    ]


def warn_of_mismatch(
    policy: Any, traced: TracedPolicy, context: Context | None, delay: int
) -> None:
    """Warn where a policy will play, but not as its author meant. `context` has shapes."""
    shown = context or Context()
    is_off_policy = delay > 0 or shown.available is not None
    if is_off_policy and (text := warning_for_late_losses(type(policy), traced)):
        warnings.warn(text, stacklevel=2)
    has_fixed_features = getattr(policy, "features", None) is not None
    if shown.features is not None and has_fixed_features and not traced.learns_from(shown):
        warnings.warn(
            f"{type(policy).__name__} was built on fixed features, and ignores those that the "
            "environment shows in each round; use a jb.ContextualPolicy, such as jb.AutoLinear",
            stacklevel=2,
        )


def _check_moments(instances: Sequence[Instance]) -> None:
    bounds: dict[tuple[int, float], float] = {}
    too_small = []
    for policy, environment, *_ in instances:
        epsilon, sigma = compat.moment_order(policy), getattr(policy, "sigma", None)
        if epsilon is None or not hasattr(environment, "moment_bound"):
            continue
        key = id(environment), epsilon
        try:
            if key not in bounds:
                bounds[key] = environment.moment_bound(epsilon)
        except NotImplementedError:
            continue
        except ValueError as error:
            raise ValueError(f"{error}. To run it anyway, pass check_moments=False") from None
        if sigma is not None and sigma < bounds[key] * (1 - 1e-6):
            too_small.append((sigma, bounds[key], epsilon))
    if too_small:
        sigma, bound, epsilon = too_small[0]
        others = f" (and in {len(too_small) - 1} more instances)" if too_small[1:] else ""
        warnings.warn(
            f"sigma={sigma:.6g} is below the environment's moment bound of {bound:.6g}{others}, so "
            f"the regret guarantees do not apply; use sigma=env.moment_bound({epsilon:g})",
            stacklevel=6,
        )
