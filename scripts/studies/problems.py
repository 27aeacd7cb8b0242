"""Instances of every regime, each with the facts that its policies are told."""

from typing import Any, NamedTuple

import numpy as np

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.analysis.catalogue import build_policy

OURS = "BonusINF", "BonusExp2", "LinearHTSPM"


class Problem(NamedTuple):
    env: Any
    epsilon: float
    features: np.ndarray

    def policy(self, name: str, horizon: int, **options: Any) -> Any:
        facts = {"epsilon": self.epsilon, "sigma": self.env.moment_bound(self.epsilon)}
        return build_policy(
            name,
            num_arms=self.env.num_arms,
            features=self.features,
            horizon=horizon,
            **facts | options,
        )


def pareto(epsilon: float, scale: float = 0.2) -> Any:
    """Noise whose moments end a little past epsilon."""
    return jb.SymmetricPareto(epsilon + 0.3, scale)


def one_best(num_arms: int, gap: float) -> np.ndarray:
    return gap * (np.arange(num_arms) > 0) - gap / 2


def sphere(num_arms: int, dimension: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Features on the unit sphere, and means from -0.5 to 0.5 that are least at the first arm."""
    features = envs.random_sphere(num_arms, dimension, seed=seed).features
    return features, -0.5 * features @ features[0]


def training_set(horizon: int, num_arms: int = 6) -> list[Problem]:
    """The instances on which the practical constants were chosen: six regimes at each epsilon."""
    features, means = sphere(num_arms, 3, seed=100)
    problems = []
    for epsilon in (1.25, 1.6, 2.0):
        noise = pareto(epsilon, 0.15)
        stochastic = jb.Stochastic(means, noise)
        regimes = [
            stochastic,
            envs.NegativeTail(0.5 * means, drop=20.0, probability=0.02),
            envs.Corrupted(stochastic, horizon / 2000, features=features),
            envs.Switching([-means, means, means], max(horizon // 1000, 1), noise),
            envs.Punisher(means, 0.1, noise, features=features),
            envs.TwoPoint(0.4 * means, epsilon, sigma=0.5),
        ]
        problems += [Problem(env, epsilon, features) for env in regimes]
    return problems
