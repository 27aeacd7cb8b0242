"""jaxbandit beside its yardsticks. They take turns, so that they meet the same noise."""

import contextlib
import dataclasses
import functools
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxbandit as jb
from benchmarks import workloads
from benchmarks.timing import REPEATS, fresh_process, peak_megabytes, timed
from benchmarks.yardsticks import batched_numpy, plain_jax

_C_FLAGS = {
    "C, scalar": "-O2 -DLANES=1 -fopenmp {} -lm",
    "C, vector": "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp {} -lm -lmvec",
    "C, arms": "-O3 -march=native -ffast-math -fopenmp {} -lm -lmvec",
}
_TURNS = 3


class Entry(NamedTuple):
    workload: str
    name: str
    runs: int
    horizon: int  # each gets a few seconds' work
    size: tuple[int, ...] = ()  # the arms and the dimension of a workload with many arms


_ENTRIES = [
    Entry("tabular", "jaxbandit", 4096, 20_000),
    Entry("tabular", "C, vector", 4096, 20_000),
    Entry("tabular", "C, scalar", 4096, 2000),
    Entry("one run", "jaxbandit", 1, 2_000_000),
    Entry("one run", "C, scalar", 1, 2_000_000),
    Entry("tabular", "NumPy", 4096, 500),
    Entry("tabular", "plain JAX", 4096, 500),
    Entry("linear", "jaxbandit", 1024, 4000),
    Entry("linear", "jaxbandit BonusExp2", 1024, 4000),
    Entry("linear", "plain JAX", 1024, 300),
    *(
        Entry(f"K = {arms}, d = {dimension}", name, 32, horizon, (arms, dimension))
        for arms, dimension, horizon in [(1024, 8, 3000), (128, 24, 2000), (4096, 32, 200)]
        for name in ("jaxbandit", "C, arms")
    ),
]


def measure(quick: bool) -> list[dict]:
    entries = _ENTRIES
    if quick:
        small = (each for each in entries if each.runs > 1 and each.size in ((), (128, 24)))
        entries = [each._replace(runs=64, horizon=each.horizon // 10) for each in small]
    rows, turns = {}, {}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        processes = {}
        for entry in entries:
            process = stack.enter_context(fresh_process())
            seconds = process.submit(_prepare, entry, folder).result()
            if seconds is not None:
                processes[entry], turns[entry] = process, []
                again = [_prepare_afresh(entry, folder) for _ in range(0 if quick else REPEATS - 1)]
                rows[entry] = entry._asdict() | {"compile s": statistics.median([seconds, *again])}
        for _ in range(1 if quick else _TURNS):
            for entry, process in processes.items():
                turns[entry].append(process.submit(_take_turn, entry, folder).result())
        for entry, process in processes.items():
            speeds, regrets = zip(*turns[entry], strict=True)
            is_c = entry.name in _C_FLAGS
            rows[entry] |= {
                "peak MB": None if is_c else process.submit(peak_megabytes).result(),
                "M rounds/s": statistics.median(speeds),
                "mean regret": regrets[0],
            }
    ours = {e.workload: row["M rounds/s"] for e, row in rows.items() if e.name == "jaxbandit"}
    for entry, row in rows.items():
        row["jaxbandit / this"] = ours[entry.workload] / row["M rounds/s"]
        is_compared = "jaxbandit" not in entry.name and entry.runs > 1
        row["agrees"] = None if not is_compared else _agrees(entry, row["mean regret"])
    return list(rows.values())


def _workload(entry: Entry) -> workloads.Workload:
    if entry.size:
        return workloads.many_arms(*entry.size, entry.runs, entry.horizon)
    workload = (workloads.linear if entry.workload == "linear" else workloads.tabular)(entry.runs)
    if "BonusExp2" in entry.name:
        facts = workloads.FEATURES, workloads.EPSILON, workloads.SIGMA, entry.horizon
        return workload._replace(policy=jb.BonusExp2(*facts))
    return workload


def _agrees(entry: Entry, mean_regret: float) -> bool:
    """Within four standard errors of jaxbandit on the same policy, and C's rounding."""
    workload = _workload(entry)
    if entry.workload == "linear":
        uniform = np.full(workload.env.num_arms, 1 / workload.env.num_arms)
        workload = workload._replace(
            policy=dataclasses.replace(workload.policy, exploration=uniform)
        )
    regret = workload.simulate(entry.horizon).regret[:, -1]
    allowed = 4 * regret.std() * (2 / entry.runs) ** 0.5 + 0.05 * (entry.name in _C_FLAGS)
    return bool(abs(regret.mean() - mean_regret) < allowed)


def _prepare(entry: Entry, folder: Path) -> float | None:
    """Seconds to compile, or None if the entry cannot run here."""
    if "JAX" in entry.name or "jaxbandit" in entry.name:
        jax.devices()
    seconds, player = timed(_player, entry, folder)
    return None if player is None else seconds


def _prepare_afresh(entry: Entry, folder: Path) -> float | None:
    with fresh_process() as process:
        return process.submit(_prepare, entry, folder).result()


def _take_turn(entry: Entry, folder: Path) -> tuple[float, float]:
    """Millions of rounds a second, and mean regret."""
    seconds, outcome = timed(_player(entry, folder))
    if entry.name in _C_FLAGS:
        regret, speed = map(float, outcome.split())
        return speed, regret
    return entry.runs * entry.horizon / seconds / 1e6, float(outcome.mean())


@functools.cache
def _player(entry: Entry, folder: Path) -> Callable | None:
    if entry.name in _C_FLAGS:
        return _c_player(entry, folder)
    if entry.name == "NumPy":
        return functools.partial(batched_numpy.bonus_inf, entry.runs, entry.horizon)
    if entry.name == "plain JAX":
        run = plain_jax.bonus_inf if entry.workload == "tabular" else plain_jax.linear_ht_spm
        return plain_jax.compiled(run, entry.runs, entry.horizon)
    workload = _workload(entry)
    workload.simulate(1)
    return lambda: workload.simulate(entry.horizon).regret[:, -1]


def _c_player(entry: Entry, folder: Path) -> Callable | None:
    source = Path(__file__).parent / "yardsticks" / ("arms.c" if entry.size else "lanes.c")
    program = folder / f"{entry.workload} {entry.name}"
    flags = [flag.format(source) for flag in _C_FLAGS[entry.name].split()]
    numbers, instance = [entry.runs, entry.horizon, workloads.EPSILON], b""
    if entry.size:
        policy, env, _ = _workload(entry)
        flags += "-DK={} -DD={}".format(*entry.size).split()
        numbers.append(policy.sigma)
        arrays = policy.features.T.ravel(), env.means, policy.exploration
        instance = np.concatenate(arrays).astype(np.float32).tobytes()
    compiler = shutil.which("cc")
    if not compiler or subprocess.run([compiler, *flags, "-o", program]).returncode:
        print(
            f"Skipping {entry.name}: it needs cc, with OpenMP and glibc's libmvec.", file=sys.stderr
        )
        return None
    return lambda: subprocess.check_output([program, *map(str, numbers)], input=instance).decode()
