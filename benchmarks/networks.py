"""The CPU time of a user's network under `simulate`, over that in their own vmap and loop."""

import functools
import statistics
import time
from collections.abc import Callable

import jax.numpy as jnp

import jaxbandit as jb
from benchmarks import workloads
from benchmarks.yardsticks.own_network import Network, by_hand

_RUNS, _TURNS = 64, 5
# Arms, features, hidden layers, and a horizon that takes a fraction of a second.
_SIZES = [(10, 8, (32,), 3000), (20, 16, (64, 64), 1000), (100, 32, (128, 128), 100)]


def measure(quick: bool) -> list[dict]:
    rows = []
    for arms, dimension, hidden, horizon in [(10, 8, (32,), 10)] if quick else _SIZES:
        features = workloads.unit_features(arms, dimension)
        policy, means = Network(jnp.asarray(features, float), hidden), 0.5 * features[:, 0]
        workload = workloads.Workload(policy, workloads.environment(means), _RUNS)
        ours = functools.partial(workload.simulate, record=jb.Record(points=1))
        players = ours, by_hand(policy, jnp.asarray(means, float), _RUNS)
        for player in players:
            player(1)
        turns = [[_cpu_seconds(each, horizon) for each in players] for _ in range(_TURNS)]
        rows.append(
            {
                "arms": arms,
                "layers": " ".join(map(str, (dimension, *hidden, 1))),
                "CPU us a round": 1e6 * statistics.median(t for t, _ in turns) / _RUNS / horizon,
                "simulate / own": statistics.median(ours / own for ours, own in turns),
            }
        )
    return rows


def _cpu_seconds(player: Callable, horizon: int) -> float:
    began = time.process_time()
    player(horizon)
    return time.process_time() - began
