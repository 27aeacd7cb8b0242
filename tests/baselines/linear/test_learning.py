"""Each linear baseline in float32, on features that would break a plain matrix inverse."""

import jax
import numpy as np
import pytest

import jaxbandit as jb
from tests.baselines.linear.helpers import NAMES

pytestmark = pytest.mark.optimised

EPSILON = 1.8
THETA = np.array([-0.5, 0.1, 0.4, 0.0])
# Regret over the second half of the rounds, as a share of uniform play's, in the worst run.
LIMIT = 0.25
KNOBS = {
    "TOFU": {"radius_scale": 0.1},
    "MENU": {"radius_scale": 0.05},
    "SupBTC": {"radius_scale": 0.03},
    "SupBMM": {"radius_scale": 0.03},
    "HeavyOFUL": {"radius_scale": 1e-3},
    "HvtUCB": {"radius_scale": 1e-3},
    "MEDPEVariant": {"radius_scale": 0.3},
    "OFUL": {},
    "Exp2": {},
}


def feature_sets() -> dict[str, np.ndarray]:
    """Six arms in four columns each, so that one compiled program serves all."""
    one_hot = np.column_stack([np.eye(3), np.ones(3)])
    rng = np.random.default_rng(0)
    line = np.outer([1.0, -1.0, -0.8, 0.2, -0.3, -0.6], [-0.7, 0.2, 0.6, 0.3])
    return {
        "one-hot and intercept, each arm twice": np.vstack([one_hot, one_hot])[::-1] / 2**0.5,
        "collinear to 1e-3": line + 1e-3 * rng.normal(size=line.shape),
        "collinear to 1e-6": line + 1e-6 * rng.normal(size=line.shape),
    }


def build(name: str, features: np.ndarray, sigma: float, horizon: int) -> jb.Policy:
    policy, knobs = getattr(jb.baselines, name), KNOBS[name]
    if name == "Exp2":
        return policy(features, horizon, **knobs)
    if name == "MEDPEVariant":
        return policy(features, EPSILON, sigma, **knobs)
    # Just above the true norm, so that the two Huber regressions have to project.
    bound = 1.01 * np.linalg.norm(THETA)
    arguments = () if name == "OFUL" else (EPSILON, sigma, horizon)
    return policy(features, *arguments, parameter_bound=bound, **knobs)


def late_regret(name: str, horizon: int, runs: int) -> np.ndarray:
    """[feature sets, runs], as a share of uniform play's; NaN for a failed run."""
    sets = list(feature_sets().values())
    envs = [jb.Stochastic(x @ THETA, noise=jb.StudentT(df=2.5, scale=0.1)) for x in sets]
    policies = [
        build(name, x, env.moment_bound(EPSILON), horizon)
        for x, env in zip(sets, envs, strict=True)
    ]
    with jax.enable_x64(False):
        result = jb.simulate(jb.stack(policies), jb.stack(envs), horizon, runs, on_failure="mark")
    middle = np.searchsorted(result.rounds, horizon // 2)
    uniform = np.array([env.means.mean() - env.means.min() for env in envs])
    late = result.regret[..., -1] - result.regret[..., middle]
    return late / (uniform[:, None] * (horizon - result.rounds[middle]))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_learns_in_float32_on_dependent_duplicate_and_collinear_features(name):
    assert (late_regret(name, 20_000, runs=2) <= LIMIT).all()
