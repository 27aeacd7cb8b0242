"""Contextual policies on a table of 20 features and 10 arms, in rounds a CPU second."""

import functools
import importlib.util
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxbandit as jb

_ROWS, _DIMENSION, _ARMS = 2000, 20, 10
_PORT = "LinUCB, plain vmap and scan"


def measure(quick: bool) -> list[dict]:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(_ROWS, _DIMENSION))
    losses = x @ generator.normal(size=(_DIMENSION, _ARMS)) / _DIMENSION**0.5
    losses += 0.3 * generator.normal(size=losses.shape)
    env = jb.Bootstrap(losses, contexts=x)

    def ours(cls: type, runs: int, horizon: int) -> float:
        policy, record = cls(_ARMS, shared_dimension=_DIMENSION), jb.Record(points=1)
        result = jb.simulate(policy, env, horizon, runs, record=record, progress=False)
        return float(result.regret[..., -1].mean())

    def port(runs: int, horizon: int) -> float:
        keys = jax.random.split(jax.random.key(0), runs)
        return float(_plain_lin_ucb(x, losses, keys, horizon).mean())

    rows = []
    for runs, horizon in [(2, 20)] if quick else [(1, 50_000), (16, 5000), (256, 500)]:
        players: dict[str, Callable[[int], float]] = {
            _PORT: functools.partial(port, runs),
            "LinUCB": functools.partial(ours, jb.baselines.LinUCB, runs),
            "AutoLinear": functools.partial(ours, jb.AutoLinear, runs),
        }
        rows += _in_turns(players, runs, horizon, turns=1 if quick else 3)
    if importlib.util.find_spec("vowpalwabbit"):
        peer = {"Vowpal Wabbit": functools.partial(_vowpal_wabbit, x, losses)}
        rows += _in_turns(peer, 1, 20 if quick else 5000, turns=1)
    return rows


def _in_turns(players: dict[str, Callable], runs: int, horizon: int, turns: int) -> list[dict]:
    """Whole calls are timed, after a first one that compiles."""
    regret = {name: play(horizon) for name, play in players.items()}
    seconds: dict[str, list[float]] = {name: [] for name in players}
    for name, play in list(players.items()) * turns:
        began = time.process_time()
        play(horizon)
        seconds[name].append(time.process_time() - began)
    return [
        {
            "player": name,
            "runs": runs,
            "rounds a CPU second": runs * horizon / statistics.median(seconds[name]),
            "regret a round": regret[name] / horizon,
        }
        for name in players
    ]


@functools.partial(jax.jit, static_argnums=3)
def _plain_lin_ucb(x: jax.Array, losses: jax.Array, keys: jax.Array, horizon: int) -> jax.Array:
    """LinUCB as one would first write it in JAX, with Sherman and Morrison's update."""

    def step(state: tuple, row: jax.Array) -> tuple[tuple, None]:
        inverses, thetas, regret = state
        gains, predicted = inverses @ x[row], thetas @ x[row]
        variances = gains @ x[row]
        arm = (predicted - jnp.sqrt(variances)).argmin()
        move = gains[arm] / (1 + variances[arm])
        inverses = inverses.at[arm].add(-jnp.outer(move, gains[arm]))
        thetas = thetas.at[arm].add(move * (losses[row, arm] - predicted[arm]))
        return (inverses, thetas, regret + losses[row, arm] - losses[row].min()), None

    def run(key: jax.Array) -> jax.Array:
        first = jnp.tile(jnp.eye(_DIMENSION), (_ARMS, 1, 1)), jnp.zeros((_ARMS, _DIMENSION)), 0.0
        return jax.lax.scan(step, first, jax.random.randint(key, (horizon,), 0, len(x)))[0][2]

    return jax.vmap(run)(keys)


def _vowpal_wabbit(x: np.ndarray, losses: np.ndarray, horizon: int) -> float:
    """Its default learner with a model for each arm, fed lines of text through Python."""
    workspace = importlib.import_module("vowpalwabbit").Workspace("--cb_explore_adf -q sa --quiet")
    contexts = ["shared |s " + " ".join(f"{i}:{v:.4g}" for i, v in enumerate(row)) for row in x]
    generator, regret = np.random.default_rng(0), 0.0
    for row, draw in zip(
        generator.integers(len(x), size=horizon), generator.random(horizon), strict=True
    ):
        lines = [contexts[row], *(f"|a arm{arm}" for arm in range(_ARMS))]
        p = workspace.predict(lines)
        arm = min(int(np.searchsorted(np.cumsum(p), draw)), _ARMS - 1)
        lines[arm + 1] = f"0:{losses[row, arm]}:{p[arm]} {lines[arm + 1]}"
        workspace.learn(lines)
        regret += losses[row, arm] - losses[row].min()
    return float(regret)
