"""Long runs in float32 against float64: `python -m benchmarks.accuracy`.

With --longest, which goes on to 1e8 rounds, it takes about five minutes on two cores. --billion
plays two runs to 1e9 rounds in each precision instead, in about twenty. --many-arms plays 1,024
arms instead, and takes about as long.
"""

import argparse
import functools
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxbandit as jb
from benchmarks import workloads
from benchmarks.timing import timed

# Mean regret of 32 runs on the tabular workload, from a separate float64 implementation.
REFERENCE = {10**6: 8139, 10**7: 12143, 10**8: 16344}


def checks(longest: bool) -> Iterator[tuple[str, bool]]:
    rounds = [horizon for horizon in REFERENCE if longest or horizon < 10**8]
    means = workloads.tabular(32).simulate(rounds[-1], record=jb.Record(rounds)).mean()
    for horizon, mean in zip(rounds, means, strict=True):
        error = mean / REFERENCE[horizon] - 1
        yield (
            f"BonusINF, T = {horizon:.0e}: {mean:,.0f}, {error:+.2%} from {REFERENCE[horizon]:,}",
            abs(error) < 0.01,
        )

    finals = []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            finals.append(workloads.linear(16).simulate(3 * 10**6).mean()[-1])
    error = finals[0] / finals[1] - 1
    yield (
        f"LinearHTSPM, T = 3e+06: {finals[0]:,.0f} against {finals[1]:,.0f} ({error:+.2%})",
        abs(error) < 0.03,
    )

    for build in (workloads.tabular, workloads.linear):
        workload = build(32, threshold_scale=32)
        result = workload.simulate(10**6, record=jb.Record(points=1, worst=["residual"]))
        worst = result.recorded["worst_residual"].max()
        name = type(workload.policy).__name__
        yield f"{name}, threshold_scale = 32, T = 1e+06: worst residual {worst:.1e}", worst < 1e-4


def billion() -> Iterator[tuple[str, bool]]:
    means, reports = [], []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            seconds, result = timed(workloads.tabular(2).simulate, 10**9)
        means.append(result.mean()[-1])
        runs = " and ".join(f"{regret:,.1f}" for regret in result.regret[:, -1])
        reports.append(f"float{64 if x64 else 32} {runs}, in {seconds:,.0f} s")
    yield f"BonusINF, T = 1e+09: {'; '.join(reports)}", abs(means[0] / means[1] - 1) < 0.01


def many_arms(horizon: int = 10**6) -> Iterator[tuple[str, bool]]:
    """1,024 arms in 4 dimensions, at the paper's constants."""
    features = jb.environments.random_sphere(1024, 4, seed=0).features
    means = 0.5 * features[:, 0]
    # The best arm's mirror image ties with it, in place of the worst arm.
    tied = features.copy()
    tied[means.argmax()] = features[means.argmin()] * [1, -1, -1, -1]
    dependent = np.column_stack([features[:, :3], features[:, 2] + 1e-4 * features[:, 3]])
    builders = {
        "BonusExp2": functools.partial(jb.BonusExp2, horizon=horizon),
        "LinearHTSPM with the leader": functools.partial(jb.LinearHTSPM, bonus="leader"),
    }
    for case, x in {"two best arms": tied, "nearly dependent features": dependent}.items():
        env = jb.Stochastic(0.5 * x[:, 0], jb.SymmetricPareto(1.8, 0.2))
        for name, build in builders.items():
            finals = []
            for x64 in (False, True):
                with jax.enable_x64(x64):
                    policy = build(x, 1.5, env.moment_bound(1.5))
                    finals.append(jb.simulate(policy, env, horizon, runs=2).mean()[-1])
            error = finals[0] / finals[1] - 1
            report = f"{name}, {case}: {finals[0]:,.0f} against {finals[1]:,.0f} ({error:+.2%})"
            yield report, abs(error) < 0.01


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--longest", action="store_true")
    parser.add_argument("--billion", action="store_true")
    parser.add_argument("--many-arms", action="store_true")
    options, failures = parser.parse_args(), 0
    chosen = billion() if options.billion else checks(options.longest)
    for line, holds in many_arms() if options.many_arms else chosen:
        print("ok    " if holds else "FAILED", line, flush=True)
        failures += not holds
    return failures


if __name__ == "__main__":
    sys.exit(main())
