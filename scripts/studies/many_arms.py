"""Thousands of arms: regret against K, the constants for the leader's bonus, and a league."""

from collections.abc import Callable

import numpy as np

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.policies.practical import practical_knobs
from studies.notebook import (
    COLOURS,
    CONSTANTS,
    Notebook,
    by_name,
    finals,
    legend_below,
)
from studies.problems import Problem, pareto, sphere, training_set

HORIZON, DIMENSION = 50_000, 4
SIZES = 16, 128, 2048, 16_384
LEADER, UNSCALED = "LinearHTSPM.practical, leader", "The same, with the pairs' constants"


def leader(*kept: str) -> Callable:
    """`LinearHTSPM.practical` with the leader's bonus, and the `kept` knobs as for the pairs."""

    def build(problem: Problem, horizon: int) -> jb.Policy:
        of_pairs = practical_knobs("LinearHTSPM", problem.epsilon)
        knobs = {name: of_pairs[name] for name in kept}
        return problem.policy("LinearHTSPM.practical", horizon, bonus="leader", **knobs)

    return build


def regret_against_arms(notebook: Notebook) -> None:
    sizes, horizon = notebook.few(SIZES), notebook.horizon(HORIZON)
    # Each policy's builder, its panel, and how its line is drawn.
    entries = {
        LEADER: (leader(), 1, COLOURS["LinearHTSPM"], "o-"),
        UNSCALED: (leader("beta_bar_scale", "threshold_scale"), 1, COLOURS["LinearHTSPM"], "x:"),
        "BonusExp2.practical": (by_name("BonusExp2.practical"), 1, COLOURS["BonusExp2"], "o-"),
        "BonusINF.practical": (by_name("BonusINF.practical"), 1, COLOURS["BonusINF"], "o-"),
        "AutoINF": (by_name("AutoINF"), 1, "#CC79A7", "o-"),
        "LinearHTSPM, leader": (
            by_name("LinearHTSPM", bonus="leader"),
            0,
            COLOURS["LinearHTSPM"],
            "o-",
        ),
        "BonusExp2": (by_name("BonusExp2"), 0, COLOURS["BonusExp2"], "o-"),
        "BonusINF": (by_name("BonusINF"), 0, COLOURS["BonusINF"], "o-"),
    }
    names = notebook.few(entries)
    regret: dict[str, list[np.ndarray]] = {name: [] for name in names}
    uniform = []
    for num_arms in sizes:
        features, means = sphere(num_arms, DIMENSION, seed=400)
        problem = Problem(jb.Stochastic(means, pareto(1.5)), 1.5, features)
        builders = {name: entries[name][0] for name in names}
        for name, runs in _play(notebook, "arms", builders, {"sphere": problem}, horizon).items():
            regret[name].append(runs[0])
        uniform.append(horizon * (means.mean() - means.min()))

    with notebook.figure("arms", 2, sharey=True) as axes:
        for name in names:
            _, panel, colour, style = entries[name]
            mean, low, high = np.array([(r.mean(), r.min(), r.max()) for r in regret[name]]).T
            label = name.replace(".practical", "").replace(
                UNSCALED, "LinearHTSPM, pairs' constants"
            )
            bars = mean - low, high - mean
            axes[panel].errorbar(
                sizes, mean, bars, fmt=style, color=colour, ms=4, lw=1.3, label=label
            )
        for ax, title in zip(axes, CONSTANTS.values(), strict=True):
            ax.plot(sizes, uniform, "--", color="0.5", lw=1, label="Uniform play")
            ax.set(xscale="log", yscale="log", xlabel="Arms, K", title=title)
            ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
            ax.set_xticks([], minor=True)
        axes[0].set_ylabel(f"Regret after {horizon:,} rounds")
        legend_below(axes, columns=3)

    curves = {name: [runs.mean() for runs in regret[name]] for name in names}
    rows = [
        [name, *(f"{each:,.0f}" for each in curve), f"{curve[-1] / curve[0]:.1f}"]
        for name, curve in (curves | {"Uniform play": uniform}).items()
    ]
    notebook.table("arms", ["K", *(f"{size:,}" for size in sizes), "Last over first"], rows)


def leader_choices(notebook: Notebook) -> None:
    """What each of the two changes to the knobs gains, on the training instances at 256 arms."""
    horizon, num_arms = notebook.horizon(HORIZON), SIZES[0] if notebook.quick else 256
    training = notebook.few(training_set(horizon, num_arms))
    problems = {f"{type(each.env).__name__}, e = {each.epsilon}": each for each in training}
    builders = {
        "The pairs' constants": leader("beta_bar_scale", "threshold_scale"),
        "Smaller beta-bar": leader("threshold_scale"),
        "Smaller beta-bar and higher threshold": leader(),
    }
    regret = _play(notebook, "leader-choices", builders, problems, horizon)
    before, *after = (runs.mean(1) for runs in regret.values())
    rows = []
    for name, own in zip(list(builders)[1:], after, strict=True):
        # Following a switch can beat every fixed arm, and a negative regret gives no ratio.
        counts = (before > 0) & (own > 0)
        gains, regimes = (before / own)[counts], np.array(list(problems))[counts]
        mean = f"{np.exp(np.log(gains).mean()):.2f} over {len(gains)} instances"
        rows.append([name, mean, f"{gains.min():.2f} ({regimes[gains.argmin()]})"])
    notebook.table("leader-choices", ["Change", "Gain, geometric mean", "Least gain"], rows)


def held_out_problems(num_arms: int, horizon: int) -> dict[str, Problem]:
    """Other features, noise and orders than those on which the constants were chosen."""
    random = np.random.default_rng(num_arms)
    cloud, cube = random.normal(size=(num_arms, DIMENSION)), random.random((num_arms, DIMENSION))
    ball = cloud / np.linalg.norm(cloud, axis=1, keepdims=True)

    def phased(features: np.ndarray, epsilon: float, skew: float, first: int = 1) -> Problem:
        means = features[:, 0] - features[:, 0].mean()
        means = 0.5 * means / np.abs(means).max()
        noise = envs.SkewedPareto(epsilon + 0.3, 0.2, skew=skew)
        env = envs.Switching([first * means, *[means] * 9], horizon // 10, noise)
        return Problem(env, epsilon, features)

    return {
        "Sphere, e = 1.5": phased(ball, 1.5, 0.0),
        "Sphere, skewed gains, e = 1.2": phased(ball, 1.2, -1.0),
        "Gaussian cloud, skewed losses, e = 1.8": phased(cloud, 1.8, 1.0),
        "Cube, switch, e = 1.5": phased(cube, 1.5, 0.0, first=-1),
    }


def leader_held_out(notebook: Notebook) -> None:
    horizon, sizes = notebook.horizon(HORIZON), notebook.few([SIZES[0], SIZES[-1]])

    def play(name: str, builder: Callable, num_arms: int) -> np.ndarray:
        problems = dict(notebook.few(held_out_problems(num_arms, horizon).items()))
        return _play(notebook, "leader-held-out", {name: builder}, problems, horizon)[name].mean(1)

    pairs = play("pairs", by_name("LinearHTSPM.practical"), sizes[0])
    fewest, most = (play("leader", leader(), size) for size in (sizes[0], sizes[-1]))
    rows = []
    for name, *regrets in zip(held_out_problems(2, horizon), pairs, fewest, most, strict=False):
        ratio = f"{regrets[2] / regrets[1]:.2f}" if min(regrets) > 0 else "none"
        rows.append([name, *(f"{each:,.0f}" for each in regrets), ratio])
    header = ["", "Pairs, K = 16", "Leader, K = 16", "Leader, K = 16,384", "Most arms over fewest"]
    notebook.table("leader-held-out", header, rows)


def many_arms_regimes(horizon: int, num_arms: int = 2048) -> dict[str, Problem]:
    """Two regimes of the league for features, with thousands of arms in place of 64."""
    features, means = (np.roll(each, 1, axis=0) for each in sphere(num_arms, 3, seed=300))

    def phased(first: np.ndarray) -> Problem:
        noise = envs.SkewedPareto(2.3, 0.5, skew=0.0)
        return Problem(envs.Switching([first, *[means] * 4], horizon // 5, noise), 2.0, features)

    return {f"{num_arms:,} arms": phased(means), f"{num_arms:,} arms, switch": phased(-means)}


def many_arms_league(notebook: Notebook) -> None:
    horizon = notebook.horizon(100_000)
    problems = (
        many_arms_regimes(horizon, SIZES[0]) if notebook.quick else many_arms_regimes(horizon)
    )
    names = (
        "AutoINF",
        "GaussianThompson",
        "BonusExp2.practical",
        "LinearHTSPM.practical",
        "Exp2",
        "LinearThompson",
        "OFUL",
    )
    builders = dict(notebook.few(({LEADER: leader()} | {n: by_name(n) for n in names}).items()))
    regret = _play(notebook, "many-arms-league", builders, problems, horizon)
    # Uniform play has the same regret in every run, and the switch cancels a fifth of the rounds.
    means = np.asarray(next(iter(problems.values())).env.means[-1])
    uniform = horizon * (means.mean() - means.min()) * np.array([1, 3 / 5])
    shares = {name: 100 * runs / uniform[:, None] for name, runs in regret.items()}
    ranked = sorted(shares, key=lambda name: np.maximum(shares[name].mean(1), 0).mean())
    rows = [[name, *(f"{share:.1f}" for share in shares[name].mean(1))] for name in ranked]
    rows.append(["100% is a regret of", *(f"{each:,.0f}" for each in uniform)])
    notebook.table("many-arms-league", ["Policy", *problems], rows)


def _play(
    notebook: Notebook,
    study: str,
    builders: dict[str, Callable],
    problems: dict[str, Problem],
    horizon: int,
) -> dict[str, np.ndarray]:
    """Each policy's final regret [problems, runs]: 8 runs, or fewer with thousands of arms."""
    num_arms = next(iter(problems.values())).env.num_arms
    runs = min(max(4096 // num_arms, 1), 8)
    settings = {"horizon": horizon, "runs": runs, "seed": 1, "record": jb.Record(points=1)}
    return {
        name: finals(
            notebook.play(f"{study}-{num_arms}-{name}", {name: build}, problems, **settings), name
        )
        for name, build in builders.items()
    }
