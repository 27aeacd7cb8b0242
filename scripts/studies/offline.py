"""Whether the intervals of `jb.evaluate` cover the truth, on logs made from full tables."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import jaxbandit as jb
from jaxbandit.data.table import Log
from studies.notebook import Notebook

_ARMS, _TABLE_ROWS, _LOG_ROWS, _RUNS = 3, 200_000, 3000, 16
_NOISES = {
    "Gaussian": lambda rng, means: means + rng.normal(size=means.shape),
    "Student's t, 1.8": lambda rng, means: means + 0.5 * rng.standard_t(1.8, means.shape),
    "Pareto, 1.6": lambda rng, means: means + 0.5 * rng.pareto(1.6, means.shape),
    "Clicks": lambda rng, means: -1.0 * (rng.random(means.shape) < 0.1 * np.exp(-means)),
}
# Each gives the probabilities [rows, K]. Arm 0 is the best on average, and when x[0] is low.
_LOGGERS = {
    "uniform": lambda x: np.full((len(x), _ARMS), 1 / _ARMS),
    "uneven": lambda x: np.tile([0.05, 0.15, 0.8], (len(x), 1)),
    "by context": lambda x: 0.04 + 0.88 * np.eye(_ARMS)[np.digitize(-x[:, 0], [-0.3, 0.3])],
}
_SETTINGS = [
    ("Gaussian", "uniform"),
    ("Gaussian", "uneven"),
    ("Student's t, 1.8", "by context"),
    ("Pareto, 1.6", "uniform"),
    ("Pareto, 1.6", "uneven"),
    ("Clicks", "by context"),
]
_ESTIMATORS = "self-normalised", "plain", "doubly robust"


def _table(noise: str) -> jb.Table:
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (_TABLE_ROWS, 2))
    means = np.array([0.0, 0.2, 0.4]) + x @ np.array([[0.6, 0.0, -0.6], [0.3, 0.5, 0.3]])
    return jb.Table(("0", "1", "2"), _NOISES[noise](rng, means), contexts=x)


def _log(table: jb.Table, logger: str, rng: np.random.Generator) -> jb.Table:
    rows = rng.integers(len(table), size=_LOG_ROWS)
    p = _LOGGERS[logger](table.contexts[rows])
    arms = (rng.random((_LOG_ROWS, 1)) > p.cumsum(1)[:, :-1]).sum(1)
    log = Log(arms, table.values[rows, arms], p[np.arange(_LOG_ROWS), arms])
    return jb.Table(table.names, table.values[:1], contexts=table.contexts[rows], log=log)


def _live_loss(policy: Any, table: jb.Table, rounds: int, runs: int) -> float:
    env = jb.Bootstrap(table.values, contexts=table.contexts)
    regret = jb.simulate(policy, env, rounds, runs, seed=1).regret[:, -1].mean()
    return float(regret / rounds + table.values.min(1).mean())


def _coverages(noise: str, logger: str, policies: list, logs: int, live_runs: int) -> list[float]:
    table, rng = _table(noise), np.random.default_rng(1)
    agent = jb.Agent(jb.AutoLinear(_ARMS, shared_dimension=2))
    agent.learn(_log(table, "uniform", rng))
    play = functools.partial(agent.policy.probabilities, agent.state)
    p = jax.jit(jax.vmap(play))(jb.Context(shared=table.contexts))
    truths = [float((np.asarray(p) * table.values).sum(1).mean())] * len(_ESTIMATORS)
    rounds = round(_LOG_ROWS * _LOGGERS[logger](table.contexts[:100]).min())
    truths += [_live_loss(policy, table, rounds, live_runs) for policy in policies]

    covered = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for seed in range(logs):
            judge = functools.partial(jb.evaluate, log=_log(table, logger, rng), seed=seed)
            found = [judge(agent.policy, state=agent.state, estimator=one) for one in _ESTIMATORS]
            found += [judge(policy, runs=_RUNS) for policy in policies]
            pairs = zip(found, truths, strict=True)
            covered.append([each.low <= truth <= each.high for each, truth in pairs])
    return np.mean(covered, 0).tolist()


def offline(notebook: Notebook) -> None:
    learners = {
        "AutoLinear": jb.AutoLinear(_ARMS, shared_dimension=2),
        "AutoINF": jb.AutoINF(_ARMS),
        "greedy": jb.baselines.LinUCB(_ARMS, shared_dimension=2, alpha=0.01),
    }
    learners = dict(notebook.few(learners.items()))
    sizes = (2, 8) if notebook.quick else (200, 4096)
    rows, shares = [], []
    for number, setting in enumerate(notebook.few(_SETTINGS)):
        find = functools.partial(_coverages, *setting, list(learners.values()), *sizes)
        shares.append(notebook.remember(f"offline-{number}", find))
        rows.append([*setting, *(f"{share:.1%}" for share in shares[-1])])
    rows.append(["All", "", *(f"**{share:.1%}**" for share in np.mean(shares, 0))])
    columns = [f"Fixed, {name}" for name in _ESTIMATORS] + [f"Replay, {name}" for name in learners]
    notebook.table("offline", ["Losses", "Logger", *columns], rows)
