"""Noise laws, the regimes that choose the mean losses, and random instances."""

from jaxbandit.environments.base import Environment
from jaxbandit.environments.contextual import ChangingArms, Sleeping
from jaxbandit.environments.corruption import Corrupted
from jaxbandit.environments.empirical import Empirical
from jaxbandit.environments.generators import (
    LinearInstance,
    random_gaps,
    random_hypercube,
    random_one_hot,
    random_sphere,
)
from jaxbandit.environments.noise import Gaussian, StudentT, SymmetricPareto
from jaxbandit.environments.oblivious import (
    Drifting,
    Oblivious,
    StochasticallyConstrained,
    Switching,
)
from jaxbandit.environments.punisher import Punisher
from jaxbandit.environments.skewed import LogNormal, Pareto, SkewedPareto, Stable
from jaxbandit.environments.stochastic import Stochastic
from jaxbandit.environments.tables import Bootstrap, Replay
from jaxbandit.environments.two_point import (
    Bernoulli,
    BernoulliNoise,
    LowerBound,
    NegativeTail,
    RareDrop,
    SpikeNoise,
    TwoPoint,
)

__all__ = [
    "Bernoulli",
    "BernoulliNoise",
    "Bootstrap",
    "ChangingArms",
    "Corrupted",
    "Drifting",
    "Empirical",
    "Environment",
    "Gaussian",
    "LinearInstance",
    "LogNormal",
    "LowerBound",
    "NegativeTail",
    "Oblivious",
    "Pareto",
    "Punisher",
    "RareDrop",
    "Replay",
    "SkewedPareto",
    "Sleeping",
    "SpikeNoise",
    "Stable",
    "Stochastic",
    "StochasticallyConstrained",
    "StudentT",
    "Switching",
    "SymmetricPareto",
    "TwoPoint",
    "random_gaps",
    "random_hypercube",
    "random_one_hot",
    "random_sphere",
]
