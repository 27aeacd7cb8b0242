"""The CPU time to make, load and use an agent, and the memory of many."""

import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxbandit as jb


def _cpu_seconds(job: Callable[[], Any], repeats: int) -> float:
    """The median of five turns, after a first call that compiles."""
    job()
    turns = []
    for _ in range(5):
        began = time.process_time()
        for _ in range(repeats):
            job()
        turns.append((time.process_time() - began) / repeats)
    return float(np.median(turns))


def _row(policy: Any, context: Any, path: Path, count: int) -> dict[str, Any]:
    agent, losses = jb.Agent(policy), iter(np.random.default_rng(0).pareto(1.8, 10**5).tolist())

    def serve(agent: jb.Agent = agent) -> jb.Agent:
        agent.observe(agent.choose(context), next(losses))
        return agent

    row = {
        "policy": type(policy).__name__,
        "choice and loss, us": 1e6 * _cpu_seconds(serve, count // 20),
    }
    agent.save(path)
    row["make, ms"] = 1e3 * _cpu_seconds(lambda: jb.Agent(policy), count // 200)
    row["load, ms"] = 1e3 * _cpu_seconds(lambda: jb.Agent.load(path), count // 200)
    many = [serve(jb.Agent(policy, seed)) for seed in range(count)]
    row[f"peak MB with {len(many):,}"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return row


def measure(quick: bool) -> list[dict[str, Any]]:
    cases = [
        (jb.AutoINF(3), None),
        (jb.baselines.GaussianThompson(3), None),
        (jb.AutoLinear(3, shared_dimension=8), jb.Context(shared=np.linspace(0, 1, 8))),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path, count = Path(folder, "agent.npz"), 200 if quick else 10_000
        return [_row(policy, context, path, count) for policy, context in cases]
