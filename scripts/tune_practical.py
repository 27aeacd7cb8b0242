"""Find the knobs of the `practical` constructors, and print them for policies/practical.py.

python scripts/tune_practical.py [ALGORITHM ...]
"""

import sys

from studies.problems import OURS, training_set

import jaxbandit as jb
from jaxbandit.policies.practical import between

# A round of the linear two costs several times as much.
HORIZONS = {"BonusINF": 200_000, "BonusExp2": 100_000, "LinearHTSPM": 100_000}
# Two limits guard against failures too rare for a short search to meet. The bonus is not tuned:
# any smaller, and a best arm whose rare gains are clipped can stay behind for good. And the
# threshold stays under 0.6 of the size at which one loss can put any arm in the lead, which is
# 8 / (1 - alpha) times the paper's; in BonusExp2, one loss may move the log-odds by 3 at most.
# Each knob's least value, and its greatest at epsilon = 1.2 and at 2:
LIMITS = {
    "BonusINF": {"learning_rate_scale": (0.5, 8, 4), "threshold_scale": (6, 28.8, 9.6)},
    "BonusExp2": {"learning_rate_scale": (0.5, 16, 8), "threshold_scale": (2, 6, 6)},
    "LinearHTSPM": {
        "learning_rate_scale": (1.2, 16, 4),
        "threshold_scale": (8, 9.6, 9.6),
        "beta_bar_scale": (3e-4, 0.003, 0.003),
    },
}


def tune(name: str) -> None:
    horizon, ranges = HORIZONS[name], LIMITS[name]
    problems = {id(problem.env): problem for problem in training_set(horizon)}
    sigmas = {key: each.env.moment_bound(each.epsilon) for key, each in problems.items()}
    ends = {
        f"{knob} at {end}": (low, high)
        for knob, (low, *highs) in ranges.items()
        for end, high in zip((1.2, 2), highs, strict=True)
    }

    def pairs(found: dict[str, float]) -> dict[str, tuple[float, float]]:
        return {knob: (found[f"{knob} at 1.2"], found[f"{knob} at 2"]) for knob in ranges}

    def build(env: jb.Environment, **found: float) -> jb.Policy:
        problem = problems[id(env)]
        knobs = {knob: between(pair, problem.epsilon) for knob, pair in pairs(found).items()}
        return problem.policy(name, horizon, sigma=sigmas[id(env)], **knobs)

    training = [problem.env for problem in problems.values()]
    tuning = jb.tune(build, training, horizon=horizon, knobs=ends, runs=1, steps=5, population=16)
    rounded = {
        knob: tuple(float(f"{v:.2g}") for v in pair) for knob, pair in pairs(tuning.knobs).items()
    }
    print(f'{tuning}\n"{name}": {rounded},\n', flush=True)


if __name__ == "__main__":
    for algorithm in sys.argv[1:] or OURS:
        tune(algorithm)
