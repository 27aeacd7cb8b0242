"""AutoINF beside Thompson sampling and BonusINF.practical, for docs/auto-inf.md."""

import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.baselines import UCB1, GaussianThompson
from studies.notebook import Notebook

HORIZON, RUNS, SEED = 200_000, 256, 1
MEANS = np.array([-1, 1, 1, 1]) / 8
NOISE = jb.SymmetricPareto(1.9, 0.2)
THOMPSON, PRACTICAL = "`GaussianThompson`", "`BonusINF.practical`"
# The file of each table, and whether the search for AutoINF's constants saw it. Their licences keep
# them out of this repository.
TABLES = {
    "Currency returns": ("currency_returns.csv.gz", False),
    "Power forecast errors": ("power_forecast_errors_de.csv.gz", False),
    "Seattle latencies": ("seattle_latencies.csv.gz", False),
    "Flight delays": (None, False),
    "Solver runtimes": ("asp_runtimes.csv.gz", True),
    "Server loads": ("server_cpu_load.csv.gz", True),
    "Tweet counts": ("tweet_counts.csv.gz", True),
}


def real_tables(notebook: Notebook) -> None:
    """Reads the files of `TABLES` from the folder "tables" in the notebook's folder."""
    folder = notebook.folder / "tables"
    tables = {"Flight delays": TABLES["Flight delays"]} if notebook.quick else TABLES
    if missing := [file for file, _ in tables.values() if file and not (folder / file).exists()]:
        print(f"The real tables are left as they are, since {folder} lacks {', '.join(missing)}.")
        return
    rows, ratios = [], []
    for name, (file, was_searched) in tables.items():
        losses = (jb.read_table(folder / file) if file else jb.data.flight_carriers()).values
        random = np.random.default_rng(0)
        subsets = [losses[:, random.permutation(losses.shape[1])[:4]] for _ in range(3)]
        means = np.zeros((5, 2))
        for row, each in enumerate([losses, -losses, *subsets]):
            env = jb.Bootstrap(each[:, :4] if notebook.quick else each)
            for column, kind in enumerate([jb.AutoINF, GaussianThompson]):
                label, policy = f"{name}-{row}-{column}", kind(env.num_arms)
                means[row, column] = _regrets(notebook, label, policy, env, 100_000, 32).mean()
        whole, negated, *parts = means[:, 0] / means[:, 1]
        ratios.append([whole, _geometric_mean(parts), negated])
        rows.append([name, "yes" if was_searched else "no", *(f"{x:,.0f}" for x in means[0])])
    rows += [[f"Geometric mean of {which}", "", "", ""] for which in ("the first four", "all")]
    ratios += [_geometric_mean(ratios[:4]), _geometric_mean(ratios)]
    notebook.table(
        "auto-inf-tables",
        ["Table", "In the search", "`AutoINF`", THOMPSON, "Ratio", "Four arms", "Negated"],
        ([*row, *(f"{x:.2f}" for x in found)] for row, found in zip(rows, ratios, strict=True)),
    )


def hard_regimes(notebook: Notebook) -> None:
    horizon, stochastic = notebook.horizon(HORIZON), jb.Stochastic(MEANS, NOISE)
    cases = {
        "Tail index 1.3": (jb.Stochastic(MEANS, jb.SymmetricPareto(1.3, 0.2)), 1.2),
        "Skewed gains": (jb.Stochastic(MEANS, envs.SkewedPareto(1.5, 0.2, skew=-1)), 1.4),
        "Skewed losses": (jb.Stochastic(MEANS, envs.Pareto(1.5, 0.2)), 1.4),
        "Moving level": (envs.StochasticallyConstrained(MEANS, NOISE, shift=0.5), 1.6),
        "Switch": (envs.Switching([-MEANS, *[MEANS] * 4], horizon // 5, NOISE), 1.6),
        "Corruption": (envs.Corrupted(stochastic, horizon / 100), 1.6),
        "The best arm starts badly": (_bad_start(300, 1.125, NOISE), 1.6),
        "Punisher, by less than the gap": (envs.Punisher(2 * MEANS, 0.3, NOISE, memory=1000), 1.6),
        "Punisher, by more than the gap": (envs.Punisher(MEANS, 0.3, NOISE, memory=1000), 1.6),
        "Gains of chance 0.05, no noise": (envs.NegativeTail((-0.3, 0, 0, 0)), 1.5),
    }
    for chance, noise in [(0.05, 0.2), (0.05, 0.02), (0.01, 0.2), (0.01, 1), (0.002, 0.2)]:
        cases[f"Gains of chance {chance}, noise {noise}"] = _hidden_gains(chance, noise), 1.5
    rows = []
    for name, (env, epsilon) in notebook.few(cases.items()):
        bound = epsilon, env.moment_bound(epsilon)
        practical = jb.BonusINF.practical(4, *bound)
        policies = jb.AutoINF(4), jb.AutoINF(4, *bound), GaussianThompson(4), practical
        rows.append([name, *_cells(notebook, name, policies, env, HORIZON, RUNS)])
    header = ["Regime", "`AutoINF`", "`AutoINF` with the bound", THOMPSON, PRACTICAL]
    notebook.table("auto-inf-regimes", header, rows)


def unseen_gains(notebook: Notebook) -> None:
    """Part the runs on the rarest gains by whether they ever drew one."""

    def find() -> list:
        env, record = _hidden_gains(0.002, 0.2), jb.Record(points=1, state=True)
        horizon = notebook.horizon(HORIZON)
        result = jb.simulate(jb.AutoINF(4), env, horizon, RUNS, SEED, record=record)
        has_seen = np.asarray(result.state.moments.lowest)[:, 0] < -100
        ends_right = np.asarray(result.state.plan.p)[:, 0] > 0.5
        return [
            [name, int(own.sum()), int(ends_right[own].sum()), _mean_and_worst(regrets)]
            for name, own in {"yes": has_seen, "no": ~has_seen}.items()
            if len(regrets := result.regret[own, -1])
        ]

    header = ["Drew a gain", "Runs", "Runs that end on the best arm", "Mean / worst regret"]
    notebook.table("auto-inf-unseen", header, notebook.remember("auto-inf-unseen", find))


def drawn_instances(notebook: Notebook) -> None:
    """AutoINF over `practical`, on instances that had no part in the search for constants."""
    random, ratios = np.random.default_rng(1), collections.defaultdict(list)
    for number in notebook.few(range(12)):
        for name, (env, epsilon) in notebook.few(_one_of_each_family(random).items()):
            practical = jb.BonusINF.practical(env.num_arms, epsilon, env.moment_bound(epsilon))
            ours, theirs = (
                _regrets(notebook, f"drawn-{name}-{number}-{column}", policy, env, HORIZON, RUNS)
                for column, policy in enumerate([jb.AutoINF(env.num_arms), practical])
            )
            ratios[name].append([ours.mean() / theirs.mean(), ours.max() / theirs.max()])

    def cells(found: list) -> Iterator[Any]:
        for each in np.transpose(found):
            yield from (f"{np.median(each):.2f}, {each.max():.2f}", (each > 1).sum())

    header = ["Family", "Mean regret: median, largest", "Instances over 1"]
    header += ["Worst run: median, largest", "Instances over 1"]
    notebook.table("auto-inf-drawn", header, ([name, *cells(x)] for name, x in ratios.items()))


def traps(notebook: Notebook) -> None:
    """Let `worst_case` choose a trap for one policy, and try the other policies in it."""
    ranges = {"rounds": (10, 1000), "excess": (0.3, 30), "noise": (0.01, 1)}
    targets, rows = (jb.AutoINF(4), GaussianThompson(4), UCB1(4)), []

    def trap(rounds: float, excess: float, noise: float) -> Any:
        return _bad_start(rounds, excess, jb.Gaussian(noise))

    for target in notebook.few(targets):
        name = type(target).__name__

        def search(target: Any = target) -> dict[str, float]:
            horizon = notebook.horizon(50_000)
            found = jb.worst_case(target, trap, ranges, horizon=horizon, steps=4, population=8)
            return {name: float(value) for name, value in found.numbers.items()}

        numbers = notebook.remember(f"auto-inf-trap-{name}", search)
        env = trap(**numbers)
        policies = *targets, jb.BonusINF.practical(4, 2.0, env.moment_bound(2.0))
        means = (
            _regrets(notebook, f"trap-{name}-{column}", policy, env, 50_000, 32).mean()
            for column, policy in enumerate(notebook.few(policies))
        )
        found = ", ".join(f"{name} {value:.3g}" for name, value in numbers.items())
        rows.append([f"`{name}`", found, *(f"{mean:,.0f}" for mean in means)])
    header = ["Aimed at", "Trap", "`AutoINF`", THOMPSON, "`UCB1`", PRACTICAL]
    notebook.table("auto-inf-traps", header, rows)


def outage(notebook: Notebook) -> None:
    """Three servers, with latencies in milliseconds. Regret a round, from round 12,000 on."""
    calm, noise = np.array([85.0, 55.0, 115.0]), envs.Pareto(1.8, 20.0)
    timeouts = np.array([85.0, 30_000.0, 115.0])
    phases = {
        "Calm": ([calm] * 5, [12_000] * 5),
        "An outage": ([calm, timeouts, *[calm] * 3], [10_000, 200, *[16_600] * 3]),
        "Four changes": (
            [np.roll(calm, n) for n in range(5)],
            [9000, 14_000, 8000, 16_000, 13_000],
        ),
    }
    stack = jb.stack(envs.Switching(means, lengths, noise) for means, lengths in phases.values())
    # The bound holds while the servers are up, which is all that their owner could know.
    sigma = jb.Stochastic(calm, noise).moment_bound(1.5)
    policies = {
        "`AutoINF`": jb.AutoINF(3),
        "`forgetful(AutoINF, 1000)`": jb.forgetful(jb.AutoINF(3), 1000),
        "`forgetful(AutoINF, 5000)`": jb.forgetful(jb.AutoINF(3), 5000),
        THOMPSON: GaussianThompson(3),
        PRACTICAL: jb.BonusINF.practical(3, 1.5, sigma),
    }
    start, end, rows = notebook.horizon(12_000), notebook.horizon(60_000), []
    for number, (name, policy) in enumerate(notebook.few(policies.items())):

        def find(policy: Any = policy) -> list[float]:
            options = {"record": jb.Record([start, end]), "check_moments": False}
            result = jb.simulate(policy, stack, end, 64, SEED, comparator="round", **options)
            return (np.diff(result.mean())[:, 0] / (end - start)).tolist()

        found = notebook.remember(f"auto-inf-outage-{number}", find)
        rows.append([name, *(f"{each:.1f}" for each in found)])
    notebook.table("auto-inf-outage", ["Policy", *phases], rows)


def standardised(notebook: Notebook) -> None:
    features = np.column_stack([np.ones(8), np.random.default_rng(0).uniform(-1, 1, (8, 2))])
    means, rows = features @ [0, 0.3, -0.2], []
    cases = {
        "Means near 0": (jb.Stochastic(means, NOISE), 1.6),
        "Means near 5": (jb.Stochastic(means + 5, NOISE), 1.6),
        "Tail index 1.3": (jb.Stochastic(means, jb.SymmetricPareto(1.3, 0.2)), 1.2),
        "Rare gains": (envs.NegativeTail(means - means.max()), 1.5),
    }
    for name, (env, epsilon) in notebook.few(cases.items()):
        policies = []
        for cls, more in [(jb.LinearHTSPM, ()), (jb.BonusExp2, (20_000,))]:
            policies.append(cls.practical(features, epsilon, env.moment_bound(epsilon), *more))
            policies.append(jb.standardise(cls.practical(features, 2.0, 1.0, *more)))
        rows.append([name, *_cells(notebook, f"standardised-{name}", policies, env, 20_000, 16)])
    header = ["Regime", "`LinearHTSPM`", "Standardised", "`BonusExp2`", "Standardised"]
    notebook.table("standardised", header, rows)


STUDIES = real_tables, hard_regimes, unseen_gains, drawn_instances, traps, outage, standardised


def _bad_start(rounds: float, excess: float, noise: Any) -> Any:
    """The best arm alone is worse by `excess` at first: a trap for those that trust old means."""
    decoy = MEANS + excess * (MEANS < 0)
    return envs.Corrupted(jb.Stochastic(MEANS, noise), rounds * excess, decoy=decoy)


def _hidden_gains(chance: float, noise: float) -> Any:
    """The first arm is the best by 0.3, but the worst by 0.2 in a round without its gain."""
    jitter = np.random.default_rng(0).normal(size=(4000, 4))
    losses = noise * (jitter - jitter.mean(0))
    losses[:, 0] += 0.2 - 0.5 / chance * (np.arange(4000) < round(4000 * chance))
    return jb.Bootstrap(losses)


def _one_of_each_family(random: np.random.Generator) -> dict[str, tuple[Any, float]]:
    """Each instance comes with the epsilon that `practical` is told."""
    uniform = random.uniform
    means = random.permutation([0, *uniform(0.1, 0.5, random.integers(1, 8))])
    tail, scale, chance = uniform(1.5, 2.2), uniform(0.1, 0.4), uniform(0.02, 0.1)
    noise, epsilon = jb.SymmetricPareto(tail, scale), tail - 0.2
    skewed = envs.SkewedPareto(tail, scale, skew=uniform(-1, 1))
    constrained = envs.StochasticallyConstrained(means, noise, shift=uniform(0.2, 2))
    punisher = envs.Punisher(means, uniform(0.1, 1), noise, memory=10 ** uniform(1, 4))
    return {
        "Rare gains": (envs.NegativeTail(means, uniform(0.4, 1) / chance, chance), 1.5),
        "Skewed tails": (jb.Stochastic(means, skewed), epsilon),
        "Moving level": (constrained, epsilon),
        "Punisher": (punisher, epsilon),
    }


def _regrets(
    notebook: Notebook, name: str, policy: Any, env: Any, horizon: int, runs: int
) -> np.ndarray:
    """Each run's final regret."""

    def find() -> list[float]:
        result = jb.simulate(
            policy, env, notebook.horizon(horizon), runs, SEED, check_moments=False
        )
        return result.regret[:, -1].tolist()

    return np.array(notebook.remember(f"auto-inf-{name}", find))


def _cells(notebook: Notebook, name: str, policies: Any, *setting: Any) -> Iterator[str]:
    for column, policy in enumerate(notebook.few(policies)):
        yield _mean_and_worst(_regrets(notebook, f"{name}-{column}", policy, *setting))


def _mean_and_worst(regrets: np.ndarray) -> str:
    return f"{regrets.mean():,.0f} / {regrets.max():,.0f}"


def _geometric_mean(values: Any) -> Any:
    return np.exp(np.log(values).mean(0))
