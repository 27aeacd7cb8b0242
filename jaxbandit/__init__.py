"""Heavy-tailed bandits as pure JAX state transitions.

The public interface is the names in `__all__`, here and in the submodules listed there.
"""

from jaxbandit import baselines, data, environments, numerics, testing
from jaxbandit._version import __version__
from jaxbandit.agent import Agent
from jaxbandit.analysis import bounds
from jaxbandit.analysis.comparison import compare
from jaxbandit.analysis.evaluation import evaluate
from jaxbandit.analysis.tails import estimate_tails
from jaxbandit.analysis.tuning import tune, worst_case
from jaxbandit.core.context import Context
from jaxbandit.core.pytree import static
from jaxbandit.data import Table, read_features, read_table
from jaxbandit.environments.base import Environment
from jaxbandit.environments.noise import Gaussian, Noise, StudentT, SymmetricPareto
from jaxbandit.environments.stochastic import Stochastic
from jaxbandit.environments.tables import Bootstrap, Replay
from jaxbandit.environments.two_point import Bernoulli
from jaxbandit.policies.auto_inf import AutoINF
from jaxbandit.policies.auto_linear import AutoLinear
from jaxbandit.policies.base import ContextualPolicy, Policy
from jaxbandit.policies.bonus_exp2 import BonusExp2
from jaxbandit.policies.bonus_inf import BonusINF
from jaxbandit.policies.framework import BonusFTRL
from jaxbandit.policies.ht_spm import HTSPM
from jaxbandit.policies.linear_ht_spm import LinearHTSPM
from jaxbandit.policies.standardised import standardise
from jaxbandit.policies.wrappers import forgetful, with_context
from jaxbandit.results.result import Result, load, merge
from jaxbandit.simulation.experiment import SimulationError
from jaxbandit.simulation.explain import explain
from jaxbandit.simulation.recording import Record
from jaxbandit.simulation.simulate import simulate
from jaxbandit.simulation.stacking import stack
from jaxbandit.simulation.sweep import sweep

__all__ = [
    "HTSPM",
    "Agent",
    "AutoINF",
    "AutoLinear",
    "Bernoulli",
    "BonusExp2",
    "BonusFTRL",
    "BonusINF",
    "Bootstrap",
    "Context",
    "ContextualPolicy",
    "Environment",
    "Gaussian",
    "LinearHTSPM",
    "Noise",
    "Policy",
    "Record",
    "Replay",
    "Result",
    "SimulationError",
    "Stochastic",
    "StudentT",
    "SymmetricPareto",
    "Table",
    "__version__",
    "baselines",
    "bounds",
    "compare",
    "data",
    "environments",
    "estimate_tails",
    "evaluate",
    "explain",
    "forgetful",
    "load",
    "merge",
    "numerics",
    "read_features",
    "read_table",
    "simulate",
    "stack",
    "standardise",
    "static",
    "sweep",
    "testing",
    "tune",
    "with_context",
    "worst_case",
]
