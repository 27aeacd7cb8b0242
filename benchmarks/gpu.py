"""What a GPU is given, and whether it plays it right.

    python -m benchmarks.gpu check      # on a GPU: its results against the CPU's, and both speeds
    python -m benchmarks.gpu counts     # with no GPU: the kernels of a round, compiled for an H100
    python -m benchmarks.gpu replays    # with no GPU: how many chunks are replayed

`counts` needs XLA's GPU compiler: pip install jax-cuda12-plugin jax-cuda12-pjrt
nvidia-cuda-nvcc-cu12, at the version of jax.
"""

import argparse
import functools
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbandit as jb
from benchmarks import workloads
from benchmarks.timing import median_seconds, timed
from benchmarks.workloads import EPSILON, FEATURES, SIGMA, Workload
from benchmarks.yardsticks.own_policies import Thompson
from jaxbandit.core import display
from jaxbandit.engine.batch.program import CHUNK
from jaxbandit.engine.gpu.unrolling import unrolled
from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import trace

_RUNS, _HORIZON = 4096, 10**6
# The published figures of an H100 SXM with 80 GB.
_H100 = f"""
gpu_device_info {{
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 threads_per_warp: 32
  threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: {48 << 10} shared_memory_per_block_optin: {227 << 10}
  shared_memory_per_core: {228 << 10}
  block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
  l2_cache_size: {50 << 20} memory_bandwidth: {3350 * 10**9} device_memory_size: {79 << 30}
  cuda_compute_capability {{ major: 9 }}
}}
platform_name: "CUDA" dnn_version_info {{ major: 9 }} runtime_version {{ major: 12 minor: 9 }}
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def _workloads(*, practical: bool = False) -> dict[str, Workload]:
    tabular, linear = workloads.tabular(_RUNS), workloads.linear(_RUNS)
    arms, facts = tabular.env.num_arms, (FEATURES, EPSILON, SIGMA)

    def built(cls: Any, *arguments: Any) -> Any:
        return (cls.practical if practical else cls)(*arguments)

    return {
        "BonusINF": tabular._replace(policy=built(jb.BonusINF, arms, EPSILON, SIGMA)),
        "BonusExp2": linear._replace(policy=built(jb.BonusExp2, *facts, _HORIZON)),
        "LinearHTSPM": linear._replace(policy=built(jb.LinearHTSPM, *facts)),
        "AutoINF": tabular._replace(policy=jb.AutoINF(arms)),
        "UCB1": tabular._replace(policy=jb.baselines.UCB1(arms)),
        "Thompson": tabular._replace(policy=Thompson(arms)),
    }


def _with_many_arms() -> dict[str, Workload]:
    found = {}
    for arms, dimension in (1024, 8), (128, 24), (4096, 32):
        workload = workloads.many_arms(arms, dimension, 1024, _HORIZON)
        features, sigma = workload.policy.features, workload.policy.sigma
        options = {"bonus": "leader", "exploration": workload.policy.exploration}
        leader = workload._replace(policy=jb.LinearHTSPM(features, EPSILON, sigma, **options))
        found |= {f"BonusExp2-{arms}": workload, f"leader-{arms}": leader}
    return found


def check(names: list[str]) -> Iterator[dict]:
    """Rounding now and then flips an arm, so most runs must be equal and the means close."""
    sides = {"GPU": jax.local_devices(backend="gpu"), "CPU": jax.local_devices(backend="cpu")}
    for name, workload in (_workloads() | _with_many_arms()).items():
        if name not in names:
            continue
        row: dict[str, Any] = {"policy": name}
        horizon = 2000 if name in _workloads() else 100
        gpu, cpu = (workload.simulate(horizon, devices=each).regret for each in sides.values())
        row["runs equal"] = float(np.isclose(gpu[:, 50], cpu[:, 50], 1e-3).mean())
        error = np.sqrt(2 / workload.runs) * cpu[:, -1].std() + 1e-4 * abs(cpu[:, -1].mean())
        is_close = abs(gpu[:, -1].mean() - cpu[:, -1].mean()) < 4 * error
        row["agrees"] = bool(row["runs equal"] > 0.95 and is_close)
        for side, devices in sides.items():
            rounds = (20_000 if side == "GPU" else 2000) // -(-workload.env.num_arms // 100)
            play = functools.partial(workload.simulate, devices=devices, record=jb.Record(points=1))
            seconds = median_seconds(play, rounds)
            row[f"{side} M rounds/s"] = workload.runs * rounds / seconds / 1e6
        yield row


def counts(names: list[str]) -> Iterator[dict]:
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    jax.config.update("jax_platforms", "cpu")
    from jax.experimental import topologies

    h100 = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    for name, (policy, env, runs) in (_workloads() | _with_many_arms()).items():
        if name not in names:
            continue
        explain = functools.partial(jb.explain, devices=h100.devices, check_moments=False)
        seconds, plan = timed(explain, policy, env, _HORIZON, runs)
        launches, waits = _in_a_round(plan.programs[0].as_text())
        yield {
            "policy": name,
            "fusions and copies": launches,
            "waits for the host": waits,
            "compile s": seconds,
            "MB": plan.groups[0].memory / 1e6,
            "estimate / compiler": plan.groups[0].estimate / plan.groups[0].memory,
        }


def _in_a_round(program: str) -> tuple[int, int]:
    """The launches, and the branches and loops, in the body of the loop over a chunk's rounds."""
    bodies = dict(re.findall(r"^%?([\w.\-]+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))
    loops = re.findall(rf'body=%?([\w.\-]+).*known_trip_count":{{"n":"{CHUNK}"', program)
    return max(
        (
            len(re.findall(r" (?:fusion|copy|custom-call)\(", bodies[name])),
            len(re.findall(r" (?:while|conditional)\(", bodies[name])),
        )
        for name in loops
    )


class _CountsOverruns(jb.Policy):
    """Plays as `inner`, and counts the rounds whose solver needs more steps than a GPU gives it."""

    inner: jb.Policy

    def init(self) -> Any:
        return self.inner.init(), jnp.int32(0)

    def probabilities(self, state: Any) -> jax.Array:
        return self.inner.probabilities(state[0])

    def update(self, state: Any, arm: jax.Array, loss: jax.Array) -> Any:
        def step(policy: jb.Policy, *arguments: Any) -> Any:
            return policy.update(*arguments)[0]

        arguments = self.inner, state[0], arm, loss
        leaves, traced = jax.tree.leaves(arguments), trace(step, *arguments)[0]
        expanded, _ = trace(lambda *own: expand(traced, own, "cpu"), *leaves)
        count = state[1] + unrolled(expanded, leaves, {})[1].astype(jnp.int32)
        return (step(*arguments), count), {"overruns": count}


def replays(names: list[str], chunks: int = 512) -> Iterator[dict]:
    """A chunk is replayed if any run overran in it. A CPU finds those sooner by its own program."""
    record = jb.Record(range(CHUNK, (chunks + 2) * CHUNK, CHUNK), info="overruns")
    for constants in ("paper", "practical"):
        for name, workload in _workloads(practical=constants == "practical").items():
            if name in names and name in ("BonusINF", "LinearHTSPM"):
                counting = workload._replace(policy=_CountsOverruns(workload.policy))
                totals = counting.simulate((chunks + 1) * CHUNK, record=record).recorded["overruns"]
                first, *later = np.diff(totals.sum(0), prepend=0) > 0
                yield {
                    "policy": name,
                    "constants": constants,
                    "first": int(first),
                    "later": int(sum(later)),
                    "of": chunks,
                }


def main() -> int:
    commands: dict[str, Any] = {"check": check, "counts": counts, "replays": replays}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("command", choices=commands)
    parser.add_argument("policies", nargs="*", default=[*_workloads(), *_with_many_arms()])
    options = parser.parse_args()
    if options.command == "check" and jax.default_backend() != "gpu":
        parser.error('JAX finds no GPU; pip install ".[cuda]" on a machine that has one')
    rows = list(commands[options.command](options.policies))
    cells = [
        [display.amount(x) if isinstance(x, float) else str(x) for x in row.values()]
        for row in rows
    ]
    print(display.aligned([list(rows[0]), *cells]))
    return int(any(row.get("agrees") is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
