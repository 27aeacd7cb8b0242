"""The instances on which speed and accuracy are measured."""

from typing import Any, NamedTuple

import numpy as np

import jaxbandit as jb
from jaxbandit.analysis.catalogue import build_policy

EPSILON, SIGMA = 1.5, 0.47
TAIL_INDEX, NOISE_SCALE = 1.8, 0.2
TABULAR_MEANS = np.array([-0.25] + [0.25] * 9)


def unit_features(num_arms: int, dimension: int) -> np.ndarray:
    features = np.random.default_rng(0).normal(size=(num_arms, dimension))
    return features / np.linalg.norm(features, axis=1, keepdims=True)


FEATURES = unit_features(20, 5)
LINEAR_MEANS = -0.5 * FEATURES @ FEATURES[0]


def environment(means: np.ndarray) -> jb.Stochastic:
    return jb.Stochastic(means, jb.SymmetricPareto(TAIL_INDEX, NOISE_SCALE))


class Workload(NamedTuple):
    policy: Any
    env: Any
    runs: int

    def simulate(self, horizon: int, **options: Any) -> jb.Result:
        # SIGMA is part of the workloads' definition, and is a little under their moment bounds.
        return jb.simulate(
            self.policy,
            self.env,
            horizon,
            self.runs,
            check_moments=False,
            progress=False,
            **options,
        )


def tabular(runs: int = 4096, **knobs: Any) -> Workload:
    policy = jb.BonusINF(len(TABULAR_MEANS), EPSILON, SIGMA, **knobs)
    return Workload(policy, environment(TABULAR_MEANS), runs)


def linear(runs: int = 1024, **knobs: Any) -> Workload:
    return Workload(
        jb.LinearHTSPM(FEATURES, EPSILON, SIGMA, **knobs), environment(LINEAR_MEANS), runs
    )


def many_arms(num_arms: int, dimension: int, runs: int, horizon: int) -> Workload:
    """`BonusExp2` at the paper's constants. It explores evenly, as that spares finding a design."""
    features = unit_features(num_arms, dimension)
    env, evenly = environment(0.5 * features[:, 0]), np.full(num_arms, 1 / num_arms)
    policy = jb.BonusExp2(features, EPSILON, env.moment_bound(EPSILON), horizon, exploration=evenly)
    return Workload(policy, env, runs)


def sized(
    name: str, num_arms: int, dimension: int, runs: int, epsilon: float = EPSILON
) -> Workload:
    """The linear instance at another size, for the algorithm of this name."""
    features = unit_features(num_arms, dimension)
    policy = build_policy(
        name, num_arms=num_arms, features=features, epsilon=epsilon, sigma=1.0, horizon=10**6
    )
    return Workload(policy, environment(-0.5 * features @ features[0]), runs)
