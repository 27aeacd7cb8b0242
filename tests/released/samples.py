"""The simulations and agents that were recorded with 0.2.0, by `record.py`.

The simulations of 0.1.0 cover each baseline and environment. These cover what came later, and most
join several features, since each costs a compilation.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbandit as jb
from jaxbandit import baselines as b
from jaxbandit import environments as e
from tests.released import users_classes as users

SEED = 11
HORIZON, LONG_HORIZON = 200, 3000
MEANS = np.array([0.25, -0.25, 0.5, 0.0])
NOISE = jb.SymmetricPareto(1.8, 0.2)
ENV = jb.Stochastic(MEANS, NOISE)
COINS = jb.Bernoulli([0.5, 0.25, 0.75, 0.4])
SWITCHING = e.Switching([MEANS, -MEANS], 60, NOISE)


def _on_grid(values):
    """A checkpoint knows a large array by its digest, so every machine must get the same bits."""
    return np.round(values * 256) / 256 + 0.0


def _features(arms, dimension):
    """With an intercept. Unlike NumPy's newer generators, RandomState never changes its draws."""
    slopes = np.random.RandomState(arms).uniform(-0.5, 0.5, (arms, dimension - 1))
    return _on_grid(np.column_stack([np.full(arms, 0.5), slopes]))


def _linear_env(features):
    return jb.Stochastic(features @ np.resize([0.25, -0.5, 0.5], features.shape[1]), NOISE)


def _regimes():
    """Tables that between them call on each of AutoINF's floors, its audit and its drift."""
    random = np.random.RandomState(0)
    shape, rounds = (LONG_HORIZON, 4), np.arange(LONG_HORIZON)[:, None]
    normal, heavy = random.normal(size=shape), random.standard_t(1.5, shape)
    rare_gains = -40.0 * (random.uniform(size=shape) < [0, 0, 0.03, 0])
    early_gains = -16.0 * np.isin(rounds, [14, 20, 45]) * [1, 0, 1, 1]
    tables = {
        "heavy tails": MEANS + heavy / 2,
        "close arms, in another unit": 1000 + 10 * MEANS + 50 * normal,
        "gaps far out of the noise": 8 * MEANS + normal / 8,
        "a change of leader": np.where(rounds < 800, MEANS, -MEANS) + normal / 4,
        "flat losses with rare gains": MEANS + rare_gains,
        "noisy losses with rare gains": MEANS + rare_gains + normal / 2,
        "gains that never come again": MEANS + early_gains + normal / 4,
        "gains that may be flukes": MEANS + early_gains + normal,
        "a shared level": MEANS + 3 * np.sin(rounds / 100) + normal / 4,
    }
    return jb.stack(jb.Replay(_on_grid(table)) for table in tables.values())


FEW, TWENTY, HUNDRED = _features(4, 3), _features(20, 4), _features(100, 5)


class Simulation(NamedTuple):
    policy: Any
    env: Any
    options: dict[str, Any] | None = None  # for `jb.simulate`
    record: dict[str, Any] | None = None  # for `jb.Record`
    horizon: int = HORIZON
    runs: int = 3
    stops: tuple[int, ...] = (105,)  # a checkpoint was left after each of these rounds
    starts_from: str | None = None  # the simulation whose recorded result gives `state=`
    x64: bool = False


PROBABILITIES = {"probabilities": True}
SIMULATIONS = {
    "AutoINF-regimes": Simulation(
        jb.AutoINF(4),
        _regimes(),
        record={**PROBABILITIES, "info": ["beta", "trust"]},
        horizon=LONG_HORIZON,
        runs=2,
        stops=(1505,),
    ),
    "AutoINF-bound-float64": Simulation(
        jb.AutoINF(4, 1.5, 1.0, variance_scale=1.5, floor_scale=0.5),
        e.Punisher(MEANS, 0.5, NOISE),
        record=PROBABILITIES,
        horizon=LONG_HORIZON,
        stops=(1505,),
        x64=True,
    ),
    "standardise": Simulation(
        jb.standardise(jb.BonusExp2(FEW, 2.0, 1.0, HORIZON, learning_rate_scale=4.0)),
        _linear_env(FEW),
        record=PROBABILITIES,
    ),
    "BetaThompson": Simulation(b.BetaThompson(4, clip=True), ENV),
    "GaussianThompson": Simulation(b.GaussianThompson(4), ENV),
    "LinearThompson": Simulation(b.LinearThompson(FEW), _linear_env(FEW)),
    "KLUCB": Simulation(b.KLUCB(4), COINS),
    "EpsilonGreedy-comparator-round": Simulation(
        b.EpsilonGreedy(4, 0.5, decay_after=50), SWITCHING, {"comparator": "round"}, PROBABILITIES
    ),
    "LinearHTSPM-20": Simulation(
        jb.LinearHTSPM.practical(TWENTY, 1.5, 1.0),
        _linear_env(TWENTY),
        record={**PROBABILITIES, "info": ["beta", "gamma"]},
    ),
    "LinearHTSPM-100": Simulation(
        jb.LinearHTSPM.practical(HUNDRED, 1.5, 1.0),
        _linear_env(HUNDRED),
        record={**PROBABILITIES, "info": ["beta", "gamma"]},
        runs=2,
    ),
    "BonusExp2-100": Simulation(
        jb.BonusExp2(HUNDRED, 1.5, 1.0, HORIZON, learning_rate_scale=4.0),
        _linear_env(HUNDRED),
        record=PROBABILITIES,
        runs=2,
    ),
    "BonusINF-delay": Simulation(
        jb.BonusINF.practical(4, 1.5, 1.0),
        ENV,
        {"delay": 12},
        {**PROBABILITIES, "info": ["beta"], "worst": ["threshold"]},
        stops=(7, 105),
    ),
    "BonusINF-given-state": Simulation(
        jb.BonusINF.practical(4, 1.5, 1.0),
        COINS,
        record=PROBABILITIES,
        starts_from="BonusINF-delay",
    ),
    "user-delay": Simulation(
        users.Weighted(4), COINS, {"delay": 12}, {"state": True}, stops=(7, 105)
    ),
    "user-stack-of-ints": Simulation(
        jb.stack(users.Restarting(4, period) for period in (3, 16, 50)),
        COINS,
        record={"state": True},
    ),
    "user-stack-of-floats": Simulation(
        jb.stack(users.Greedy(4, explore) for explore in (0.1, 0.3)),
        jb.stack(jb.Bernoulli(MEANS + level) for level in (0.375, 0.5)),
        record={"info": ["surprise"], "worst": ["surprise"]},
        runs=17,
    ),
    "user-key-in-state-comparator-average": Simulation(
        users.Perturbed(4), users.Seasons(0.5), {"comparator": "average"}, {"state": True}
    ),
    "user-environment": Simulation(users.Duck(), users.Seasons(0.5)),
    "user-BonusFTRL-comparator-run": Simulation(
        users.BarrierINF(4, 2.0, 1.0), users.Crowded(), {"comparator": "run"}, PROBABILITIES
    ),
    "user-HTSPM": Simulation(users.own_htspm(4), COINS, record={**PROBABILITIES, "info": ["beta"]}),
    "user-subclasses": Simulation(
        users.Cautious(4), users.Fading(MEANS, NOISE), record=PROBABILITIES
    ),
}


def play(name: str, folder: Path, **options: Any) -> jb.Result:
    """`folder` holds the recorded files, and `options` go to `jb.simulate`."""
    simulation = SIMULATIONS[name]
    rounds = range(simulation.horizon // 20, simulation.horizon + 1, simulation.horizon // 20)
    record = jb.Record(rounds, pulls=True, arms=True, losses=True, **simulation.record or {})
    if simulation.starts_from:
        options["state"] = jb.load(folder / simulation.starts_from / "result.npz").state
    with jax.enable_x64(simulation.x64):
        return jb.simulate(
            simulation.policy,
            simulation.env,
            simulation.horizon,
            simulation.runs,
            SEED,
            record=record,
            check_moments=False,
            **(simulation.options or {}) | options,
        )


class LiveUse(NamedTuple):
    policy: Any
    is_rebuilt: bool = False  # whether `Agent.load` needs only the file
    x64: bool = False


AGENTS = {
    "AutoINF": LiveUse(jb.AutoINF(4), is_rebuilt=True),
    "BonusINF-float64": LiveUse(jb.BonusINF.practical(4, 1.5, 1.0), is_rebuilt=True, x64=True),
    "LinearHTSPM": LiveUse(jb.LinearHTSPM.practical(FEW, 1.5, 1.0), is_rebuilt=True),
    "GaussianThompson": LiveUse(b.GaussianThompson(4), is_rebuilt=True),
    "standardise": LiveUse(SIMULATIONS["standardise"].policy),
    "user-late-losses": LiveUse(users.Weighted(4)),
    "user-key-in-state": LiveUse(users.Perturbed(4)),
    "user-python-numbers": LiveUse(users.Restarting(4, 16)),
}
BEFORE_SAVE, AFTER_SAVE = range(50), range(50, 100)
_PROMPT_STEPS = 20
_LOSSES = _on_grid(0.5 + MEANS / 2 + np.random.RandomState(1).uniform(-0.375, 0.25, (100, 4)))


def new_agent(name: str) -> jb.Agent:
    with jax.enable_x64(AGENTS[name].x64):
        return jb.Agent(AGENTS[name].policy, seed=2**40 + SEED)


def serve(agent: jb.Agent, steps: range) -> list[tuple[int, float | None]]:
    """The arm and the probability of each choice.

    The first losses come at once. Later, three choices stay open, and they close out of order.
    """
    chosen = []
    for step in steps:
        choice = agent.choose()
        chosen.append((choice.arm, choice.probability))
        waiting = agent.open_choices
        if step < _PROMPT_STEPS or len(waiting) > 3:
            closing = waiting[step % 3 % len(waiting)]
            if step % 29 == 0 and step >= _PROMPT_STEPS:
                agent.discard(closing)
            else:
                agent.observe(closing.id, _LOSSES[step, closing.arm])
    return chosen
