"""Every algorithm as users get it, with no tuning, in every regime and on the same draws."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.colors import LogNorm

import jaxbandit as jb
from jaxbandit import environments as envs
from jaxbandit.analysis import catalogue
from jaxbandit.results.intervals import estimate_mean
from studies.notebook import Notebook, by_name
from studies.problems import OURS, Problem, sphere

HORIZON, RUNS, FEATURE_RUNS, SEED = 100_000, 32, 8, 1
BOUNDED = "AutoINF with a bound"
# Their rounds pass over a history or a large buffer.
_SHORT_HORIZONS = {"AdaRUCB": 5000, "APE2": 2000}
_OPTIONS = {"BetaThompson": {"clip": True}, "KLUCB": {"clip": True}}
_PHASES = 100
_ROWS_DRAWN = 14


class _Blend(jb.Noise):
    """A Pareto tail plus rare gains, or else a coin: one law, so regimes share a compilation."""

    tail: Any
    gains: Any
    is_coin: float

    def sample_loss(self, key: jax.Array, mean: Any, arm: Any) -> jax.Array:
        first, second = jax.random.split(key)
        noisy = self.gains.sample_loss(first, self.tail.sample_loss(second, mean, arm), arm)
        coin = envs.BernoulliNoise().sample_loss(first, mean, arm)
        return jnp.where(self.is_coin > 0, coin, noisy)

    def moment(self, epsilon: float, mean: float, arm: int) -> float:
        if self.is_coin:
            return mean
        chance, size = float(self.gains.probability), float(self.gains.scale[arm])
        usual, rare = (
            self.tail.moment(epsilon, mean + chance * size - gain, arm) for gain in (0, size)
        )
        return (1 - chance) * usual + chance * rare


def regimes(horizon: int) -> dict[str, Problem]:
    """No best arm is arm 0, or breaking ties toward it would win the league."""
    means, best = np.array([1, -1, 1, 1]) / 8, np.array([0.0, 1.0, 0.0, 0.0])
    coins, decoy = [0.25, 0.05, 0.25, 0.25], [0.9, 0.95, 0.9, 0.9]
    levels = [0.5 * (j % 2 == 0) for j in range(9) for _ in range(math.ceil(1.6**j))]

    def phased(
        rows: Any,
        epsilon: float,
        index: float = 1.9,
        scale: float = 0.2,
        skew: float = 0.0,
        chance: float = 0.5,
        gain: float = 0.0,
        is_coin: float = 0.0,
    ) -> Problem:
        tail = envs.SkewedPareto(index, scale, skew=skew)
        noise = _Blend(tail, envs.RareDrop(chance, gain * best), is_coin)
        env = envs.Switching(np.resize(rows, (_PHASES, 4)), horizon // _PHASES, noise)
        return Problem(env, epsilon, np.eye(4))

    punisher = envs.Punisher(2 * means, 0.3, jb.SymmetricPareto(1.9, 0.2), memory=1000)
    flights = jb.data.flight_carriers()
    return {
        "Symmetric": phased(means, 1.6),
        "Skewed losses": phased(means, 1.4, index=1.5, skew=1.0),
        "Skewed gains": phased(means, 1.4, index=1.5, skew=-1.0),
        "Rare gains": phased(-0.3 * best, 1.5, scale=0.0, chance=0.05, gain=10.0),
        "Hidden gains": phased(-0.3 * best, 1.5, scale=0.1, chance=0.05, gain=10.0),
        "Jackpots": phased(-0.3 * best, 1.5, scale=0.1, chance=0.002, gain=250.0),
        "High level": phased(means + 5, 1.6),
        "Coins": phased(coins, 2.0, is_coin=1.0),
        "False start": phased([decoy] * 2 + [coins] * 98, 2.0, is_coin=1.0),
        "Switch": phased([-means] * 20 + [means] * 80, 1.6),
        "Moving level": phased([means + level for level in levels], 1.6),
        "Punisher": Problem(punisher, 1.6, np.eye(4)),
        "Flights": Problem(jb.Bootstrap(flights.values), 1.5, flights.features),
    }


def feature_regimes(horizon: int) -> dict[str, Problem]:
    features, means = (np.roll(each, 1, axis=0) for each in sphere(64, 3, seed=300))

    def phased(rows: Any, skew: float) -> Problem:
        noise = envs.SkewedPareto(2.3, 0.5, skew=skew)
        return Problem(envs.Switching(np.resize(rows, (5, 64)), horizon // 5, noise), 2.0, features)

    groups = jb.data.flight_groups()
    return {
        "Sphere": phased(means, 0.0),
        "Sphere, skewed gains": phased(means, -1.0),
        "Sphere, switch": phased([-means] + [means] * 4, 0.0),
        "Flight groups": Problem(envs.Empirical(groups.samples), 2.0, groups.features),
    }


def change_regimes(horizon: int) -> dict[str, Problem]:
    means = np.array([1, -1, 1, 1]) / 8
    down = means + np.array([0, 100, 0, 0])

    def phased(rows: Any, shares: list[float]) -> Problem:
        periods = [math.ceil(share * horizon) for share in shares]
        env = envs.Switching(np.array(rows), periods, jb.SymmetricPareto(1.9, 0.2))
        return Problem(env, 1.6, np.eye(4))

    uneven = [0.13, 0.31, 0.07, 0.22, 0.27]
    return {
        "Calm": phased([means] * 5, uneven),
        "Outage": phased([means, down, means, means, means], [0.1, 0.002, 0.3, 0.3, 0.3]),
        "Uneven changes": phased([np.roll(means, step) for step in (0, 1, 2, 0, 3)], uneven),
    }


def builder(name: str) -> Callable:
    if name != BOUNDED:
        return by_name(name, **_OPTIONS.get(name, {}))
    return lambda problem: jb.AutoINF(
        problem.env.num_arms, problem.epsilon, problem.env.moment_bound(problem.epsilon)
    )


def entrants(*, with_features: bool) -> list[str]:
    """The paper's algorithms and the main rivals play in both leagues, and the rest in one."""
    everywhere = "AutoINF", "GaussianThompson", *OURS
    return [
        name
        for name in catalogue.policy_names()
        if name.partition(".")[0] in everywhere
        or (name != "Uniform" and ("features" in catalogue.parameters_of(name)) == with_features)
    ] + [BOUNDED, *["AutoLinear"] * with_features]


def league(notebook: Notebook) -> None:
    draw(notebook, *rank(notebook, "league", regimes, _builders(with_features=False), RUNS))


def feature_league(notebook: Notebook) -> None:
    rank(notebook, "feature-league", feature_regimes, _builders(with_features=True), FEATURE_RUNS)


def change_league(notebook: Notebook) -> None:
    names = "AutoINF", "BonusINF.practical", "EpsilonGreedy", "GaussianThompson", "TsallisINF"
    builders = {name: builder(name) for name in names}
    for window in (1000, 5000):
        builders[f"forgetful(AutoINF, {window})"] = forgetting(builder("AutoINF"), window)
    rank(notebook, "change-league", change_regimes, builders, RUNS, comparator="round")


def forgetting(build: Callable, window: int) -> Callable:
    return lambda problem, horizon: jb.forgetful(build(problem, horizon), window)


def _builders(*, with_features: bool) -> dict[str, Callable]:
    return {name: builder(name) for name in entrants(with_features=with_features)}


def rank(
    notebook: Notebook,
    table: str,
    problems_at: Callable,
    builders: dict[str, Callable],
    runs: int,
    rounds: int = HORIZON,
    **settings: Any,
) -> tuple[list[str], list[list[str]]]:
    """Write a league's table, and return its header and rows."""

    def final_regret(name: str, horizon: int) -> np.ndarray:
        """[regimes, runs], from a file of its own: delete that to measure one policy again."""
        result = notebook.play(
            f"{table}-{name}-{horizon}",
            {name: builders.get(name) or builder(name)},
            dict(notebook.few(problems_at(horizon).items(), 2)),
            horizon=horizon,
            runs=runs,
            seed=SEED,
            record=jb.Record(points=1),
            on_failure="mark",
            **settings,
        )
        return result.regret[..., -1]

    full = notebook.horizon(rounds)
    columns, ranked = notebook.few(problems_at(full), 2), []
    for name in notebook.few(name for name in builders if name != "Uniform"):
        horizon = min(_SHORT_HORIZONS.get(name, full), full)
        own, uniform = (final_regret(each, horizon) for each in (name, "Uniform"))
        shares = 100 * own / uniform.mean(1, keepdims=True)
        means = shares.mean(1)
        # Beating every fixed arm in one regime makes up for nothing in another.
        overall = np.maximum(means, 0).mean()
        label = name if horizon == full else f"{name}, T = {horizon:,}"
        worst = f"{_percent(means.max())} {columns[means.argmax()]}"
        row = [label, _percent(overall), worst, _percent(shares.max()), *map(_cell, shares)]
        ranked.append(((horizon < full, np.nan_to_num(overall, nan=np.inf)), row))
    uniform = final_regret("Uniform", full).mean(1)
    rows = [row for _, row in sorted(ranked)]
    rows.append(["100% is a regret of", "", "", "", *(f"{each:,.0f}" for each in uniform)])
    header = ["Policy", "Mean", "Worst regime", "Worst run", *columns]
    notebook.table(table, header, rows)
    return header, rows


def draw(notebook: Notebook, header: list[str], rows: list[list[str]]) -> None:
    """The first rows of a league's table, with each cell shaded by its regret."""
    rows = rows[:-1][:_ROWS_DRAWN]
    cells = [[cell.rstrip("~") for cell in row[4:]] for row in rows]
    shares = np.array([[float(cell.replace("fails", "100")) for cell in row] for row in cells])
    with notebook.figure("league", 1) as (ax,):
        ax.figure.set_size_inches(9.5, 5.2)
        shades = ax.imshow(shares.clip(1, 100), "Oranges", LogNorm(1, 100), aspect="auto")
        for (row, column), share in np.ndenumerate(shares):
            colour = "white" if share > 25 else "black"
            ax.text(column, row, cells[row][column], ha="center", va="center", color=colour, size=8)
        names = [name.replace(" ", "\n") for name in header[4:]]
        ax.set_xticks(np.arange(len(names)), names, size=7)
        ax.set_yticks(np.arange(len(rows)), [row[0] for row in rows], size=9)
        ax.xaxis.tick_top()
        ax.tick_params(length=0, grid_linestyle="none")
        ax.figure.colorbar(shades, label="Regret, as % of uniform play's", format="%g", aspect=30)


def _cell(shares: np.ndarray) -> str:
    mean, _, high = estimate_mean(shares, 0, 0.95)
    return _percent(mean) + ("~" if high - mean > abs(mean) / 4 else "")


def _percent(share: float) -> str:
    if np.isnan(share):
        return "fails"
    return f"{share:.0f}" if abs(share) >= 10 else f"{share:#.2g}"
