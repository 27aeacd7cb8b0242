"""The baselines against their published regret, and among sleeping arms."""

from typing import Any, NamedTuple

import numpy as np

import jaxbandit as jb
from jaxbandit import baselines as b
from jaxbandit import environments as envs
from jaxbandit.results.intervals import estimate_mean
from studies.notebook import Notebook


class Published(NamedTuple):
    policy: Any
    env: Any
    runs: int
    regret: dict[int, float]  # by round


def published_standard(notebook: Notebook) -> None:
    coins = jb.Bernoulli([0.1, 0.2])
    equal = jb.Stochastic([0.0, 0.5], jb.Gaussian())
    unequal = jb.Stochastic([0.0, 1.0], jb.Gaussian([3.0, 0.3]))
    figures = {
        ("`KLUCB`", "Bernoulli 0.1 and 0.2", "Garivier, Cappe 2011, Figure 1"): Published(
            b.KLUCB(2), coins, 8000, {5000: 12.8}
        ),
        (
            "`BetaThompson`",
            "Bernoulli 0.1 and 0.2",
            "Baudry, Kaufmann, Maillard 2020, Table 1",
        ): Published(b.BetaThompson(2), coins, 2000, {20_000: 11.2}),
        (
            "`GaussianThompson`, `noise_level=1`",
            "N(0, 1) and N(0.5, 1)",
            "Baudry, Kaufmann, Maillard 2020, Table 2",
        ): Published(b.GaussianThompson(2, noise_level=1.0), equal, 2000, {20_000: 24.4}),
        (
            "`GaussianThompson`",
            "N(0, 3^2) and N(1, 0.3^2)",
            "Honda, Takemura 2014, Figure 1",
        ): Published(b.GaussianThompson(2), unequal, 40_000, {100: 18.0, 1000: 24.5}),
    }
    _compare(notebook, "published-standard", ["Policy", "Arms", "Source"], figures)


def published_multi_armed(notebook: Notebook) -> None:
    gaps = 0.125 * (np.arange(8) > 0)
    fixed = jb.Bernoulli(0.4375 + gaps)
    moving = envs.StochasticallyConstrained(gaps, envs.BernoulliNoise())
    figures = {}
    for estimator, regime, env, regrets in [
        ("importance_weighted", "stochastic", fixed, [138, 226, 294]),
        ("importance_weighted", "constrained", moving, [150, 238, 306]),
        ("reduced_variance", "stochastic", fixed, [101, 147, 184]),
        ("reduced_variance", "constrained", moving, [101, 143, 177]),
    ]:
        by_round = dict(zip([2000, 5000, 10_000], regrets, strict=True))
        policy = b.TsallisINF(8, estimator=estimator)
        figures[f"`TsallisINF`, `{estimator}`", regime] = Published(policy, env, 200, by_round)
    # Generalised Pareto rewards of location -1 and shape 0.2 are these losses.
    scales = np.array([2.0, 1.0])
    pareto = jb.Stochastic(1 - scales / 0.8, envs.SkewedPareto(5.0, 5 * scales, skew=-1.0))
    figures["`RobustUCB`", "generalised Pareto"] = Published(
        b.RobustUCB(2, 1.7, 7.0), pareto, 100, {2500: 683, 5000: 1087, 10_000: 1612}
    )
    _compare(notebook, "published-multi-armed", ["Policy", "Losses"], figures)


def sleeping_arms(notebook: Notebook) -> None:
    """Regret against each round's best available arm, as a share of uniform play's."""
    env = jb.Stochastic([0.6, 0.2, 0.8, 0.4], jb.Gaussian(0.2))
    awake = {
        "Always awake": [1, 1, 1, 1],
        "Each awake 70% of the time": [0.7] * 4,
        "The best is down": [1, 1e-9, 1, 1],
        "The worst is awake 10% of the time": [1, 1, 0.1, 1],
    }
    stack = jb.stack(envs.Sleeping(env, each) for each in awake.values())
    policies = {
        "Uniform": b.Uniform(4),
        "GaussianThompson": b.GaussianThompson(4),
        "UCB1": b.UCB1(4),
        "AutoINF": jb.AutoINF(4),
        "TsallisINF": b.TsallisINF(4),
        "BonusINF.practical": jb.BonusINF.practical(4, 2.0, env.moment_bound(2.0)),
    }
    regrets = {}
    for name, policy in notebook.few(policies.items()):

        def find(policy: Any = policy) -> list[float]:
            return (
                jb.simulate(policy, stack, notebook.horizon(50_000), 32, 1).mean()[:, -1].tolist()
            )

        regrets[name] = np.array(notebook.remember(f"sleeping-{name}", find))
    uniform = regrets.pop("Uniform")
    rows = ([f"`{name}`", *(f"{x:.1%}" for x in own / uniform)] for name, own in regrets.items())
    notebook.table("sleeping-arms", ["Policy", *awake], rows)


STUDIES = published_standard, published_multi_armed, sleeping_arms


def _compare(
    notebook: Notebook, table: str, header: list[str], figures: dict[tuple, Published]
) -> None:
    rows = []
    for number, (labels, figure) in enumerate(notebook.few(figures.items())):
        published = dict(notebook.few(figure.regret.items()))

        def find(figure: Published = figure, published: dict = published) -> list[str]:
            rounds = list(map(notebook.horizon, published))
            record = jb.Record(rounds)
            result = jb.simulate(figure.policy, figure.env, rounds[-1], figure.runs, record=record)
            means, _, highs = estimate_mean(result.regret, 0, 0.95)
            return [f"{x:,.1f} ± {high - x:.1f}" for x, high in zip(means, highs, strict=True)]

        found = notebook.remember(f"{table}-{number}", find)
        cells = (f"{each:,}" for each in published), found, map("{:,g}".format, published.values())
        rows.append([*labels, f"{figure.runs:,}", *map("; ".join, cells)])
    notebook.table(table, [*header, "Runs", "Rounds", "Our regret", "Published"], rows)
