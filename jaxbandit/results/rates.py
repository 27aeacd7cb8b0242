"""The formulas of `jb.bounds`, and which of them a result's instance has."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.registry import built_in_classes
from jaxbandit.environments.base import Environment
from jaxbandit.policies.base import Policy

_THE_PAPER = "Zhao, Ito, Li 2025"


def multi_armed_worst_case(
    horizon: ArrayLike, num_arms: int, epsilon: float, sigma: float
) -> np.ndarray:
    r"""BonusINF's upper bound (Theorem 1), and the lower bound.

    .. math:: \sigma^{1/\epsilon} K^{1 - 1/\epsilon} T^{1/\epsilon}

    >>> jb.bounds.multi_armed_worst_case([100, 400], num_arms=4, epsilon=2.0, sigma=1.0)
    array([20., 40.])
    """
    return _worst_case(horizon, checks.num_arms(num_arms), epsilon, sigma)


def multi_armed_stochastic(
    horizon: ArrayLike, means: ArrayLike, epsilon: float, sigma: float, *, corruption: float = 0.0
) -> np.ndarray:
    r"""BonusINF's upper bound under a corruption C (Theorem 1). At C = 0, also the lower bound.

    .. math::
        R + C^{1/\epsilon} R^{1 - 1/\epsilon},
        \quad R = \sum_a (\sigma / \Delta_a)^{1/(\epsilon - 1)} \log T
    """
    return _corrupted(horizon, _hardness(means, epsilon, sigma).sum(), epsilon, corruption)


def linear_upper(
    horizon: ArrayLike, num_arms: int, dimension: int, epsilon: float, sigma: float
) -> np.ndarray:
    r"""The linear algorithms' worst case.

    .. math:: \sigma^{1/\epsilon} (\log K)^{1 - 1/\epsilon} d^{1/2} T^{1/\epsilon}
    """
    size = math.log(checks.num_arms(num_arms))
    return _dimension(dimension) ** 0.5 * _worst_case(horizon, size, epsilon, sigma)


def linear_lower(
    horizon: ArrayLike, num_arms: int, dimension: int, epsilon: float, sigma: float
) -> np.ndarray:
    r"""The lower bound in the paper's Table 2.

    .. math:: \sigma^{1/\epsilon} (d \log K)^{1 - 1/\epsilon} T^{1/\epsilon}
    """
    size = _dimension(dimension) * math.log(checks.num_arms(num_arms))
    return _worst_case(horizon, size, epsilon, sigma)


def linear_stochastic(
    horizon: ArrayLike,
    means: ArrayLike,
    dimension: int,
    epsilon: float,
    sigma: float,
    *,
    corruption: float = 0.0,
) -> np.ndarray:
    r"""LinearHTSPM's upper bound under a corruption C (the paper's Table 2).

    .. math::
        R + C^{1/\epsilon} R^{1 - 1/\epsilon},
        \quad R = (d^{\epsilon/2} \sigma / \Delta_{\min})^{1/(\epsilon - 1)}
        \log K \log T / (\epsilon - 1)
    """
    hardness = _hardness(means, epsilon, sigma).max()
    slope = (
        _dimension(dimension) ** (epsilon / 2 / (epsilon - 1)) * hardness * math.log(np.size(means))
    )
    return _corrupted(horizon, slope / (epsilon - 1), epsilon, corruption)


def of(instance: dict[str, Any], rounds: np.ndarray, regime: str) -> np.ndarray:
    """The paper's upper bound for an instance of `Result.config`, and NaN where it has none."""
    if "members" in instance:  # It is pooled, and the mean of the bounds bounds the mean.
        return np.mean([of(member, rounds, regime) for member in instance["members"]], 0)
    policy, env, corruption = instance["policy"], instance["environment"], 0.0
    about = getattr(built_in_classes(Policy).get(policy["type"]), "_about", None)
    no_bound = np.full(len(rounds), np.nan)
    if about is None or not about.source.startswith(_THE_PAPER) or "sigma" not in policy:
        return no_bound
    epsilon, sigma, features = policy["epsilon"], policy["sigma"], policy.get("features")
    if features is not None:  # A large array is described by its shape.
        arms, dimension = features["shape"] if isinstance(features, dict) else np.shape(features)
    if regime == "worst-case":
        if features is None:
            return multi_armed_worst_case(rounds, policy["num_arms"], epsilon, sigma)
        return linear_upper(rounds, arms, dimension, epsilon, sigma)
    if env["type"] in built_in_classes(Environment) and "budget" in env:
        env, corruption = env["env"], env["budget"]
    if about.regime != "both" or not has_fixed_gaps(env):
        return no_bound
    means = env["means"]
    try:
        if features is None:
            return multi_armed_stochastic(rounds, means, epsilon, sigma, corruption=corruption)
        return linear_stochastic(rounds, means, dimension, epsilon, sigma, corruption=corruption)
    except ValueError:  # Two arms tie for best.
        return no_bound


def has_fixed_gaps(env: dict[str, Any]) -> bool:
    """Whether it is one of ours with a single row of means, and no state with which to react."""
    cls: Any = built_in_classes(Environment).get(env["type"])
    return cls is not None and np.ndim(env.get("means", 0)) == 1 and cls.init is Environment.init


def _worst_case(horizon: ArrayLike, size: float, epsilon: float, sigma: float) -> np.ndarray:
    root = 1 / checks.epsilon(epsilon)
    return size ** (1 - root) * (checks.positive("sigma", sigma) * _rounds(horizon)) ** root


def _corrupted(horizon: ArrayLike, slope: float, epsilon: float, corruption: float) -> np.ndarray:
    clean = slope * np.log(_rounds(horizon))
    corruption = checks.number("corruption", corruption, at_least=0)
    return clean + corruption ** (1 / epsilon) * clean ** (1 - 1 / epsilon)


def _hardness(means: ArrayLike, epsilon: float, sigma: float) -> np.ndarray:
    """(sigma / gap)^(1/(e - 1)) for each arm but the best."""
    best, *others = np.sort(checks.array("means", means, "arms"))
    gaps = np.array(others) - best
    if gaps[0] == 0:
        raise ValueError("the gap-dependent rates need one best arm, but two means tie for least")
    return (checks.positive("sigma", sigma) / gaps) ** (1 / (checks.epsilon(epsilon) - 1))


def _dimension(dimension: int) -> int:
    return checks.integer("dimension", dimension, at_least=1)


def _rounds(horizon: ArrayLike) -> np.ndarray:
    rounds = np.asarray(horizon, float)
    if not (rounds >= 1).all():
        raise ValueError(f"horizon must be at least 1, got {rounds.min():g}")
    return rounds
