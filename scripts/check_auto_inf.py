"""Measure AutoINF beside Thompson sampling and BonusINF.practical, for docs/auto-inf.md.

Run `python -m scripts.check_auto_inf tables A.csv B.csv`, or name another study; see --help.
"""

import argparse
import collections
from typing import Any

import jax
import numpy as np

import jaxbandit as jb
from benchmarks.yardsticks.own_policies import Thompson
from jaxbandit import environments

MEANS = np.array([-1, 1, 1, 1]) / 8
NOISE = jb.SymmetricPareto(1.9, 0.2)


def regrets(policy: Any, env: Any, horizon: int, runs: int) -> np.ndarray:
    result = jb.simulate(policy, env, horizon, runs=runs, seed=1, check_moments=False)
    return np.asarray(result.regret)[:, -1]


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mean_and_worst(regrets: np.ndarray) -> str:
    return f"{regrets.mean():,.0f} / {regrets.max():,.0f}"


def bad_start(rounds: float, excess: float, noise: Any = NOISE) -> Any:
    """The best arm alone is worse by `excess` at first: a trap for those that trust old means."""
    decoy = MEANS + excess * (MEANS < 0)
    return environments.Corrupted(jb.Stochastic(MEANS, noise), rounds * excess, decoy=decoy)


def hidden_gains(chance: float, noise: float) -> Any:
    """The first arm is the best by 0.3, but the worst by 0.2 in a round without its gain."""
    jitter = np.random.default_rng(0).normal(size=(4000, 4))
    losses = noise * (jitter - jitter.mean(0))
    losses[:, 0] += 0.2 - 0.5 / chance * (np.arange(4000) < round(4000 * chance))
    return jb.Bootstrap(losses)


def tables(paths: list[str], horizon: int, runs: int) -> None:
    def both(losses: np.ndarray) -> list[float]:
        env, builders = jb.Bootstrap(losses), (jb.AutoINF, Thompson)
        return [regrets(build(env.num_arms), env, horizon, runs).mean() for build in builders]

    named = {path: jb.read_table(path).values for path in paths}
    row("Table", "AutoINF", "Thompson", "Ratio", "Four columns", "Negated")
    for name, losses in (named | {"flights": jb.data.flight_carriers().values}).items():
        random = np.random.default_rng(0)
        subsets = (losses[:, random.permutation(losses.shape[1])[:4]] for _ in range(3))
        found = np.array([both(each) for each in (losses, -losses, *subsets)])
        whole, negated, *parts = found[:, 0] / found[:, 1]
        ratios = whole, np.exp(np.log(parts).mean()), negated
        row(name, *(f"{mean:,.0f}" for mean in found[0]), *(f"{each:.2f}" for each in ratios))


def regimes(horizon: int, runs: int) -> None:
    stochastic = jb.Stochastic(MEANS, NOISE)
    cases = {
        "rare gains": (environments.NegativeTail((-0.3, 0, 0, 0)), 1.5),
        "constrained": (environments.StochasticallyConstrained(MEANS, NOISE, shift=0.5), 1.6),
        "switching": (environments.Switching([-MEANS, *[MEANS] * 4], horizon // 5, NOISE), 1.6),
        "corrupted": (environments.Corrupted(stochastic, horizon / 100), 1.6),
        "punisher": (environments.Punisher(2 * MEANS, 0.3, NOISE, memory=1000), 1.6),
        "punisher, by over the gap": (environments.Punisher(MEANS, 0.3, NOISE, memory=1000), 1.6),
        "tail index 1.3": (jb.Stochastic(MEANS, jb.SymmetricPareto(1.3, 0.2)), 1.2),
        "skewed gains": (jb.Stochastic(MEANS, environments.SkewedPareto(1.5, 0.2, skew=-1)), 1.4),
        "skewed losses": (jb.Stochastic(MEANS, environments.Pareto(1.5, 0.2)), 1.4),
        "bad start": (bad_start(300, 1.125), 1.6),
    }
    for chance, noise in [(0.05, 0.2), (0.05, 0.02), (0.01, 0.2), (0.01, 1), (0.002, 0.2)]:
        cases[f"gains of chance {chance}, noise {noise}"] = hidden_gains(chance, noise), 1.5
    row("Mean / worst run", "AutoINF", "with the bound", "Thompson", "BonusINF.practical")
    for name, (env, epsilon) in cases.items():
        bound = epsilon, env.moment_bound(epsilon)
        practical = jb.BonusINF.practical(4, *bound)
        policies = jb.AutoINF(4), jb.AutoINF(4, *bound), Thompson(4), practical
        row(name, *(mean_and_worst(regrets(each, env, horizon, runs)) for each in policies))


def drawn_instances(random: np.random.Generator) -> dict[str, tuple[Any, float]]:
    """One instance of each family, with the epsilon that `practical` is told."""
    uniform = random.uniform
    means = random.permutation([0, *uniform(0.1, 0.5, random.integers(1, 8))])
    tail, scale, chance = uniform(1.5, 2.2), uniform(0.1, 0.4), uniform(0.02, 0.1)
    noise, epsilon = jb.SymmetricPareto(tail, scale), tail - 0.2
    skewed = environments.SkewedPareto(tail, scale, skew=uniform(-1, 1))
    constrained = environments.StochasticallyConstrained(means, noise, shift=uniform(0.2, 2))
    punisher = environments.Punisher(means, uniform(0.1, 1), noise, memory=10 ** uniform(1, 4))
    return {
        "rare gains": (environments.NegativeTail(means, uniform(0.4, 1) / chance, chance), 1.5),
        "skewed tails": (jb.Stochastic(means, skewed), epsilon),
        "constrained": (constrained, epsilon),
        "punisher": (punisher, epsilon),
    }


def drawn(horizon: int, runs: int) -> None:
    """AutoINF over `practical`, on instances that had no part in the search for constants."""
    random, ratios = np.random.default_rng(1), collections.defaultdict(list)
    for _ in range(12):
        for name, (env, epsilon) in drawn_instances(random).items():
            practical = jb.BonusINF.practical(env.num_arms, epsilon, env.moment_bound(epsilon))
            policies = jb.AutoINF(env.num_arms), practical
            ours, theirs = (regrets(each, env, horizon, runs) for each in policies)
            ratios[name].append([ours.mean() / theirs.mean(), ours.max() / theirs.max()])
    row("Family", "Mean: median, largest", "Over 1", "Worst run: median, largest", "Over 1")
    for name, found in ratios.items():
        columns = [
            (f"{np.median(each):.2f}, {each.max():.2f}", (each > 1).sum())
            for each in np.transpose(found)
        ]
        row(name, *columns[0], *columns[1])


def unseen(horizon: int, runs: int) -> None:
    """Part the runs on the rarest gains by whether they ever drew one."""
    env, record = hidden_gains(0.002, 0.2), jb.Record(points=1, state=True)
    result = jb.simulate(jb.AutoINF(4), env, horizon, runs=runs, seed=1, record=record)
    has_seen = np.asarray(result.state.moments.lowest)[:, 0] < -100
    ends_right = np.asarray(result.state.plan.p)[:, 0] > 0.5
    row("Saw a gain", "Runs", "End on the best arm", "Mean / worst run")
    for name, own in {"yes": has_seen, "no": ~has_seen}.items():
        if own.any():
            row(name, own.sum(), ends_right[own].sum(), mean_and_worst(result.regret[own, -1]))


def attack(horizon: int, runs: int) -> None:
    """Let `worst_case` choose the trap, and try the other policies in it."""

    def trap(rounds: float, excess: float, noise: float) -> Any:
        return bad_start(rounds, excess, jb.Gaussian(noise))

    ranges = {"rounds": (10, horizon / 50), "excess": (0.3, 30), "noise": (0.01, 1)}
    row("Aimed at", "Trap", "AutoINF", "Thompson", "UCB1", "BonusINF.practical")
    for target in (jb.AutoINF(4), Thompson(4), jb.baselines.UCB1(4)):
        found = jb.worst_case(target, trap, ranges, horizon=horizon, steps=4, population=8)
        practical = jb.BonusINF.practical(4, 2.0, found.env.moment_bound(2.0))
        policies = jb.AutoINF(4), Thompson(4), jb.baselines.UCB1(4), practical
        numbers = ", ".join(f"{name} {value:.3g}" for name, value in found.numbers.items())
        means = (regrets(each, found.env, horizon, runs).mean() for each in policies)
        row(type(target).__name__, numbers, *(f"{mean:,.0f}" for mean in means))


def linear(horizon: int, runs: int) -> None:
    features = np.column_stack([np.ones(8), np.random.default_rng(0).uniform(-1, 1, (8, 2))])
    means = features @ [0, 0.3, -0.2]
    cases = {
        "level 0": (jb.Stochastic(means, NOISE), 1.6),
        "level 5": (jb.Stochastic(means + 5, NOISE), 1.6),
        "tail index 1.3": (jb.Stochastic(means, jb.SymmetricPareto(1.3, 0.2)), 1.2),
        "rare gains": (environments.NegativeTail(means - means.max()), 1.5),
    }
    row("Mean / worst run", "LinearHTSPM", "standardised", "BonusExp2", "standardised")
    for name, (env, epsilon) in cases.items():
        policies = []
        for cls, more in [(jb.LinearHTSPM, ()), (jb.BonusExp2, (horizon,))]:
            policies.append(cls.practical(features, epsilon, env.moment_bound(epsilon), *more))
            policies.append(jb.standardise(cls.practical(features, 2.0, 1.0, *more)))
        row(name, *(mean_and_worst(regrets(each, env, horizon, runs)) for each in policies))


def precision(horizon: int, runs: int) -> None:
    for name in ("float32", "float64"):
        jax.config.update("jax_enable_x64", name == "float64")
        found = regrets(jb.AutoINF(4), jb.Stochastic(MEANS, NOISE), horizon, runs)
        row(name, mean_and_worst(found))


def main() -> None:
    sizes = {
        tables: (100_000, 32),
        regimes: (200_000, 256),
        drawn: (200_000, 256),
        unseen: (200_000, 256),
        attack: (50_000, 32),
        linear: (20_000, 16),
        precision: (10_000_000, 8),
    }
    studies: dict[str, Any] = {study.__name__: study for study in sizes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("paths", nargs="*", help="tables of losses, for the study `tables`")
    parser.add_argument("--horizon", type=int)
    parser.add_argument("--runs", type=int)
    given = parser.parse_args()
    study = studies[given.study]
    if given.paths and study is not tables:
        parser.error("only the study `tables` takes tables")
    horizon, runs = sizes[study]
    paths = [given.paths] if study is tables else []
    study(*paths, given.horizon or horizon, given.runs or runs)


if __name__ == "__main__":
    main()
